"""The one place that chooses the default control, and the way to take the mean."""

from ldstop_tf import controls
from ldstop_tf._backend.runtime import Runtime
from ldstop_tf.core.dynamics import Dynamics, Simulator
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.diffusion import DiffusionDynamics
from ldstop_tf.processes.iid import IIDDynamics
from ldstop_tf.processes.listed import ListedDynamics
from ldstop_tf.sampling.draws import DrawnMean
from ldstop_tf.sampling.listed import BracketedMean, TableMean
from ldstop_tf.sampling.sampled import SampledMean

_FOURIER_MODES = {1: 32, 2: 7}  # by the dimension of the torus
_MOST_QUADRATIC_COORDINATES = 24  # beside a network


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
        case DiffusionDynamics() if not for_newton:
            return controls.NeuralDrift()
    if space.levels:
        return controls.LatticePotential()
    if space.kind == "local":
        one_count = for_newton and space.size == 1 and dynamics.traits.whole_numbers
        return controls.SplinePotential() if one_count else controls.CountPotential()
    if space.periods and all(space.periods) and space.size in _FOURIER_MODES:
        return controls.FourierPotential(_FOURIER_MODES[space.size])
    return controls.NeuralPotential(quadratic=space.size <= _MOST_QUADRATIC_COORDINATES)


def mean_for(simulator: Simulator, runtime: Runtime, seed: int, for_newton: bool) -> SampledMean:
    """Summed where it can be, and otherwise over walkers, which serve any process."""
    match simulator.dynamics:
        case IIDDynamics() as dynamics:
            return DrawnMean(dynamics, simulator, runtime, seed)
        case ListedDynamics(table=table):
            summed = for_newton and type(simulator.control) is controls.TablePotential
            return (TableMean if summed else BracketedMean)(table, simulator, runtime, seed)
    return SampledMean(simulator, runtime, seed)
