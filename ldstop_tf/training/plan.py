"""The one place that chooses the default control, and the way to take the mean."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ldstop_tf import controls
from ldstop_tf._backend.runtime import Runtime
from ldstop_tf._numerics.ledger import Budget
from ldstop_tf.controls.grids import GridPotential, SheetedPotential
from ldstop_tf.controls.matrix_product import MatrixProductPotential
from ldstop_tf.controls.regions import RegionPotential
from ldstop_tf.controls.widened import RidgePotential, WidenedPotential
from ldstop_tf.core.dynamics import Dynamics, Simulator
from ldstop_tf.core.events import Start, Sums
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.solving import Solver
from ldstop_tf.core.space import Space
from ldstop_tf.errors import InputError
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.black_box import BlackBoxDynamics
from ldstop_tf.processes.diffusion import DiffusionDynamics
from ldstop_tf.processes.distant_features import DistantFeatures
from ldstop_tf.processes.holding import HeldCounts, features_of
from ldstop_tf.processes.iid import IIDDynamics
from ldstop_tf.processes.kernel_chain import KernelDynamics
from ldstop_tf.processes.lattice import LatticeProcess
from ldstop_tf.processes.listed import ListedDynamics
from ldstop_tf.processes.local import RuleDynamics
from ldstop_tf.processes.locality import all_functions
from ldstop_tf.processes.particles import ParticleDynamics
from ldstop_tf.processes.rule import Rule
from ldstop_tf.processes.survey import Survey
from ldstop_tf.processes.tables import UnsuitableError
from ldstop_tf.processes.unvisited import UnvisitedAmongAlike, UnvisitedPatterns, UnvisitedStates
from ldstop_tf.sampling.absorbed import KilledMatrixSolver
from ldstop_tf.sampling.draws import DrawnMean
from ldstop_tf.sampling.finite.grids import GridSums
from ldstop_tf.sampling.finite.lists import DrawSums, MatrixSums, RuleSums
from ldstop_tf.sampling.gaussian import GaussianSolver
from ldstop_tf.sampling.grid import grid_solver, separated_solver
from ldstop_tf.sampling.grid.hybrid import hybrid_solver
from ldstop_tf.sampling.grid.model import Model
from ldstop_tf.sampling.grid.sheets import Layout
from ldstop_tf.sampling.grid.walls import has_singular_end
from ldstop_tf.sampling.guided import GuidedMean
from ldstop_tf.sampling.listed import BracketedMean, TableMean
from ldstop_tf.sampling.matrix_product import MatrixProductSolver, read_chain
from ldstop_tf.sampling.region import most_listed, region_solver
from ldstop_tf.sampling.region.growing import KilledRuleSolver
from ldstop_tf.sampling.region.listing import Reader
from ldstop_tf.sampling.sampled import SampledMean

_FOURIER_MODES = {1: 32, 2: 7}  # by the dimension of the torus
_MOST_QUADRATIC_COORDINATES = 24  # beside a network
_FOR_PARTICLES = (controls.MessagePotential, controls.ParticlePotential)
GRID, REGION, WIDENED = "GridPotential", "RegionPotential", "WidenedPotential"  # stored in points
MATRIX_PRODUCT, TABLE = "MatrixProductPotential", "TablePotential"
SHEETS = f"{GRID} on sheets"
_HARD_TRAININGS = 30
_MOST_EXAMINED_AXES = 8  # for a singular end
_RESOLUTION, _FINE_RESOLUTION = 0.02, 1e-4  # as shares of the way from x0 to an end
_TABULATED = "windows"


class Choices(NamedTuple):
    """What the user's calls have settled."""

    newton: bool
    sampled: bool  # sums are forbidden
    whole: bool  # all is left to the library, which then owes the true λ and its whole error


def default_control(process: Process, dynamics: Dynamics, for_newton: bool) -> controls.Control:
    """The process's own suggestion; else one for its kind; else a potential for its space."""
    suggested = process.default_potential() if for_newton else process.default_path_control()
    if suggested is not None:
        return suggested
    space = dynamics.space
    match dynamics:
        case IIDDynamics():
            return controls.Tilted()
        case ListedDynamics() if for_newton:
            return controls.TablePotential()
        case ListedDynamics():
            return controls.RateTable() if space.continuous_time else controls.TransitionTable()
        case DiffusionDynamics(fields=fields) if fields.is_linear_quadratic():
            return controls.QuadraticPotential() if for_newton else controls.LinearDrift()
        case DiffusionDynamics() if not (for_newton or dynamics.checks.why_no_bound(False)):
            return controls.NeuralDrift()
        case BlackBoxDynamics() if space.size <= _MOST_QUADRATIC_COORDINATES:
            return controls.QuadraticPotential()  # its steps, unlike a network's, bear a noisy Λ
    if dynamics.traits.is_lattice:
        # What version 0.1 could express keeps its control, which its stored results rest on.
        is_plane = isinstance(process, LatticeProcess) and _axes(space) > 1
        is_new = is_plane or not space.levels
        return controls.DeepLatticePotential(depth=0) if is_new else controls.LatticePotential()
    if space.kind == "local":
        one_count = for_newton and space.size == 1 and dynamics.traits.whole_numbers
        return controls.SplinePotential() if one_count else controls.CountPotential()
    if space.periods and all(space.periods) and space.size in _FOURIER_MODES:
        return controls.FourierPotential(_FOURIER_MODES[space.size])
    return controls.NeuralPotential(quadratic=space.size <= _MOST_QUADRATIC_COORDINATES)


def _axes(space: Space) -> int:
    return sum(length > 1 for length in space.shape)


def other_control(name: str, process: Process, dynamics: Dynamics) -> controls.Control:
    """A control that the default fit turns to, by the name that its points carry."""
    if (
        name == SHEETS
        and isinstance(dynamics, DiffusionDynamics)
        and (layout := Layout.of(dynamics.fields))
    ):
        return SheetedPotential(layout.axes.tolist(), layout.modes.tolist())
    if name.startswith(GRID):  # followed by the sizes of its parts, if it has any
        return GridPotential(tuple(map(int, name.split()[1:])))
    if name.startswith(f"{WIDENED} "):  # followed by its layers, the innermost first
        base = default_control(process, dynamics, for_newton=True)
        for layer in name.split()[1:]:
            is_table = layer == _TABULATED
            extra = (
                controls.ConvPotential() if is_table else controls.DeepLatticePotential(int(layer))
            )
            base = WidenedPotential(base, extra)
        return base
    if name == TABLE:
        return controls.TablePotential()
    if name != WIDENED:
        return RegionPotential() if name == REGION else MatrixProductPotential()
    extra = controls.ConvPotential() if dynamics.space.levels else RidgePotential()
    if isinstance(dynamics, ParticleDynamics) and process.default_potential() is not None:
        extra = controls.MessagePotential()
    return WidenedPotential(default_control(process, dynamics, for_newton=True), extra)


def can_widen(process: Process, dynamics: Dynamics) -> bool:
    """Not a table, which is exact, nor a control that was made for the model."""
    if type(process.default_potential()) in _FOR_PARTICLES:
        return isinstance(dynamics, ParticleDynamics)
    if isinstance(dynamics, BlackBoxDynamics):  # its gap is mostly the noise of its draws
        return False
    return process.default_potential() is None and dynamics.space.kind in ("local", "continuous")


def lattice_layers(simulator: Simulator) -> list[dict[str, float]]:
    """What may be added in turn to a lattice's default control; empty for chains of two values.

    Each turn offers some layers, with the most by which each is expected to cut the gap.
    """
    dynamics, control, space = simulator.dynamics, simulator.control, simulator.space
    if not (isinstance(dynamics, RuleDynamics) and dynamics.rule.changes):
        return []
    if space.levels and _axes(space) < 2:
        return []
    turns = [{str(depth): 4.0**depth for depth in (1, 2, 3)}]
    if space.levels and len(space.shape) == 2:
        turns.insert(0, {_TABULATED: 4.0})
    if isinstance(control, controls.LatticePotential) and not control.has_all_pairs:
        turns.insert(0, {"0": 8.0})
    return turns


def widening_cost(plain: Simulator, wide: Callable[[], Simulator]) -> float:
    """In trainings of the plain control; or 0 if it is small enough to need no budget."""
    is_dear = isinstance(plain.dynamics, ParticleDynamics) and plain.dynamics.arrangement.count > 1
    # Hard particles take so many steps that the populations under it cost far more again.
    trainings = _HARD_TRAININGS if is_dear and plain.stepper() else 2
    return trainings * wide().footprint / plain.footprint if is_dear else 0.0


def solver_for(process: Process, simulator: Simulator) -> tuple[Solver, str] | None:
    """What sums over the states with no sampling, and the name of the control that it fills."""
    if simulator.space.precision != "float64":
        return None
    if simulator.exact and isinstance(simulator.dynamics, DiffusionDynamics):
        return GaussianSolver(simulator.dynamics.fields), ""
    if simulator.exact or process.default_potential() is not None:
        return None
    solver: Solver | None = None
    name = ""
    match simulator.dynamics:
        case DiffusionDynamics(fields=fields) if fields.jumps or fields.cycle:
            solver, name = hybrid_solver(fields, simulator.dynamics.search.diverges), SHEETS
        case DiffusionDynamics(fields=fields):
            solver, name = grid_solver(fields), GRID
            if solver is None and (separated := separated_solver(fields)):
                solver, name = separated, " ".join(map(str, (GRID, *separated.sizes)))
        case RuleDynamics(rule=rule) if rule.killing:
            solver, name = (
                KilledRuleSolver(Reader(rule), simulator.dynamics.search.diverges),
                REGION,
            )
        case ListedDynamics() as listed if listed.traits.killed:
            solver, name = KilledMatrixSolver(listed.ledger, listed.alive, listed.starts), TABLE
        case RuleDynamics(rule=rule):
            solver, name = _solver_for_rule(rule)
    return None if solver is None else (solver, name)


def sums_for(simulator: Simulator, start: Start, budget: Budget) -> Sums | None:
    """What sums over the states up to a finite time."""
    if simulator.space.precision != "float64":
        return None
    match simulator.dynamics:
        case ListedDynamics() as listed:
            return MatrixSums(listed.ledger, listed.alive, start, budget)
        case RuleDynamics(rule=rule):
            return RuleSums(Reader(rule), start, budget)
        case IIDDynamics(quadrature=quadrature) if quadrature is not None:
            return DrawSums(quadrature, budget)
        case DiffusionDynamics(fields=fields) if len(fields.x0) <= 2:
            return GridSums(solver, start, budget) if (solver := grid_solver(fields)) else None
    return None


def unvisited_states(dynamics: Dynamics) -> UnvisitedStates | None:
    """What bounds the effect of the states that walkers miss."""
    match dynamics:
        case ParticleDynamics(fields=fields):
            return UnvisitedAmongAlike(fields.f, fields.x0.shape, fields.precision)
        case DiffusionDynamics(fields=fields):
            return features_of(fields)
        case RuleDynamics(rule=rule) if dynamics.traits.is_lattice:
            limits = (0, rule.changes.values - 1) if rule.changes else dynamics.space.levels
            functions = functools.partial(all_functions, rule)
            return UnvisitedPatterns(functions, rule.shape, rule.precision, limits)
        case RuleDynamics(rule=rule, search=Survey() as survey) if dynamics.traits.whole_numbers:
            return DistantFeatures(HeldCounts(rule, survey.states, survey.bounded))
        case RuleDynamics(rule=rule):
            return UnvisitedStates(rule.f, rule.shape, rule.precision)
        case KernelDynamics() | BlackBoxDynamics():
            return dynamics.unvisited_steps()
    return None


def singular_end(dynamics: Dynamics, is_fine: bool) -> Fault | None:
    """The fault if paths of a diffusion end at a singular place.

    Only the grids for long times are fine enough to tell it from a regular place nearby.
    """
    if not (isinstance(dynamics, DiffusionDynamics) and dynamics.fields.killing):
        return None
    start = dynamics.fields.x0.astype(float)
    if len(start) > _MOST_EXAMINED_AXES:
        return None
    model = Model(dynamics.fields, np.eye(len(start)))
    closest = _FINE_RESOLUTION if is_fine else _RESOLUTION
    return Fault.SINGULAR_END if has_singular_end(model, start, closest) else None


def own_starts(dynamics: Dynamics) -> np.ndarray:
    """The states in which paths start, unless the user gives others."""
    return dynamics.starts if isinstance(dynamics, ListedDynamics) else dynamics.traits.start[None]


def _solver_for_rule(rule: Rule) -> tuple[Solver | None, str]:
    log_most = math.log(max(most_listed(rule), 1))
    if rule.changes is not None and rule.x0.size * math.log(rule.changes.values) > log_most:
        with contextlib.suppress(UnsuitableError):
            if (chain := read_chain(rule)).sector.log_count > log_most:
                return MatrixProductSolver(chain), MATRIX_PRODUCT
    return region_solver(rule), REGION


def forced_solver(simulator: Simulator, control: MatrixProductPotential) -> tuple[Solver, str]:
    """The solver for a control that the user gave."""
    try:
        if not isinstance(simulator.dynamics, RuleDynamics):
            raise UnsuitableError("it is no lattice")
        if simulator.traits.killed:
            raise UnsuitableError("its paths are killed")
        if simulator.space.precision != "float64":
            raise UnsuitableError("it is simulated in float32")
        chain = read_chain(simulator.dynamics.rule)
    except UnsuitableError as error:
        raise InputError(
            f"MatrixProductPotential does not suit this problem: {error}. Leave `control` out."
        ) from None
    return MatrixProductSolver(chain, control.bond_dimension), MATRIX_PRODUCT


def mean_for(simulator: Simulator, runtime: Runtime, seed: int, choices: Choices) -> SampledMean:
    """Summed where it can be and may be, and otherwise over walkers, which serve any process."""
    match simulator.dynamics:
        case IIDDynamics() as dynamics:
            return DrawnMean(dynamics, simulator, runtime, seed, sums=not choices.sampled)
        case ListedDynamics(table=table) if not (choices.sampled or simulator.traits.killed):
            summed = choices.newton and type(simulator.control) is controls.TablePotential
            return (TableMean if summed else BracketedMean)(table, simulator, runtime, seed)
    guided = choices.whole and not simulator.exact
    return (GuidedMean if guided else SampledMean)(simulator, runtime, seed)
