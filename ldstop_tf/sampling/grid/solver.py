"""The stages of one k: rule out an infinite λ, choose a box, refine and extrapolate."""

import functools
from collections.abc import Iterator

import numpy as np

from ldstop_tf.core.solving import Allowance, Outcome, Solution, Solver
from ldstop_tf.processes.fields import Fields
from ldstop_tf.sampling.grid import framing, landmarks, perron
from ldstop_tf.sampling.grid.chain import build_chain, rough_drifts
from ldstop_tf.sampling.grid.divergence import diverges
from ldstop_tf.sampling.grid.extrapolation import extrapolate
from ldstop_tf.sampling.grid.mesh import Mesh
from ldstop_tf.sampling.grid.model import Model, uncorrelating_basis
from ldstop_tf.sampling.grid.perron import CURVATURE, RATE, SCGF, A, Driven
from ldstop_tf.sampling.grid.policy import POLICIES, UnresolvedError
from ldstop_tf.sampling.grid.spline import spline_weights
from ldstop_tf.sampling.grid.walls import find_walls, widths

_STATES = 256


@np.errstate(all="ignore")
def grid_solver(fields: Fields) -> Solver | None:
    """None beyond three dimensions, for degenerate noise, and for walls that form no box."""
    size = len(fields.x0)
    if size not in POLICIES:
        return None
    model, start = Model(fields, np.eye(size)), fields.x0.astype(float)
    silent = model.variances(start) == 0
    if silent.any():  # x0 may be on a wall, from which the drift leads in
        inward = np.sign(model.drift(start)) * np.nan_to_num(
            widths(model, start[None])[0], posinf=0
        )
        start = start + 0.01 * silent * inward
    covariance, root = model.covariance(start), np.sqrt(model.variances(start))
    if not (root.all() and np.linalg.eigvalsh(covariance / np.outer(root, root))[0] > 1e-10):
        return None
    width = widths(model, start[None])[0]
    walls: np.ndarray | None = np.outer([-np.inf, np.inf], np.ones(size))
    if np.isfinite(width).all():
        walls = find_walls(model, start, width)
    if walls is None:
        return None
    if not fields.noise_varies and np.isinf(walls).all():
        model = Model(fields, uncorrelating_basis(covariance, fields.periods))
    return GridSolver(model, walls, model.inverse @ start)


class GridSolver:
    """It has no use for `start`: a search from scratch costs little, and trusts no other k."""

    def __init__(self, model: Model, walls: np.ndarray, origin: np.ndarray) -> None:
        self.model, self.walls, self.origin = model, walls, origin
        self.policy = POLICIES[model.size]

    @functools.cached_property
    def _terrain(self) -> landmarks.Terrain:
        width = widths(self.model, self.origin[None])[0]
        if not np.isfinite(width).all():
            raise UnresolvedError("nothing confines the process")
        return landmarks.explore(self.model, self.walls, self.origin, width)

    @functools.cached_property
    def _wells(self) -> np.ndarray:
        return landmarks.wells(self._terrain, self.policy)

    def stages(self, k: float, start: np.ndarray, allowance: Allowance) -> Iterator[Solution]:
        steps = self._stages(float(k), allowance)
        while True:
            try:
                with np.errstate(all="ignore"):  # not held while the caller runs
                    solution = next(steps)
            except UnresolvedError as error:
                solution = Solution(Outcome.UNRESOLVED, f"no grid: {error}")
            yield solution
            if solution.outcome is not Outcome.REFINING:
                return

    def _frame(self, k: float, allowance: Allowance) -> framing.Frame:
        terrain, policy = self._terrain, self.policy
        frame = framing.frame(terrain, self._wells, k, allowance, policy)
        if k:
            rivals = landmarks.rivals(terrain, k, frame.pilot.values[SCGF], policy)
            weight = frame.importance[frame.pilot.chain.mesh.nearest(rivals)]
            unseen = rivals[weight < 1e-3 * frame.importance.max()]
            if len(unseen):
                places = np.vstack([self._wells, landmarks.spread_out(terrain, unseen, policy)])
                return framing.frame(terrain, places, k, allowance, policy)
        return frame

    def _meshes(self, frame: framing.Frame) -> list[Mesh]:
        """Multiples of one base grid, coarser than the pilot asks if too few would fit."""
        policy, counts = self.policy, frame.counts
        if len(frame.pilot.rates) > 2 * len(counts):
            counts = counts * max(policy.fewest_nodes / counts.min(), 1.0)
        base = np.ceil(np.maximum(counts, policy.fewest_nodes) / policy.multiples[0])
        room = policy.most_nodes / policy.multiples[policy.fewest_grids - 1] ** len(base)
        if base.prod() > room:
            base = np.maximum(np.floor(base * (room / base.prod()) ** (1 / len(base))), 2)
        axes = frame.pilot.chain.mesh.axes
        meshes = [Mesh(axes, tuple(int(n * m) for n in base)) for m in policy.multiples]
        fitting = sum(mesh.size <= policy.most_nodes for mesh in meshes)
        return meshes[: max(fitting, policy.fewest_grids)]

    def _stages(self, k: float, allowance: Allowance) -> Iterator[Solution]:
        model, policy = self.model, self.policy
        if diverges(self._terrain, k):
            yield Solution(Outcome.INFINITE, "paths further and further out gain without bound")
        frame = self._frame(k, allowance)
        pilot, meshes = frame.pilot.chain.mesh, self._meshes(frame)
        rough = rough_drifts(model, pilot, np.sqrt(frame.importance), policy.most_splits)
        grids: list[Driven] = []
        for mesh in meshes:
            importance = pilot.resample(np.sqrt(frame.importance), mesh.lines(), 1).ravel()
            chain = build_chain(model, mesh, importance, rough, policy.most_splits)
            last = grids[-1] if grids else frame.pilot
            start = last.chain.mesh.resample(last.potential, mesh.lines(), 3).ravel()
            grids.append(perron.solve(chain, k, start, *_forecast(frame, grids, mesh)))
            if len(grids) >= policy.fewest_grids - 1:
                yield self._judge(k, allowance, frame, grids, is_last=mesh is meshes[-1])

    def _judge(
        self,
        k: float,
        allowance: Allowance,
        frame: framing.Frame,
        grids: list[Driven],
        is_last: bool,
    ) -> Solution:
        policy, fine, mesh = self.policy, grids[-1], grids[-1].chain.mesh
        multiples = np.array(policy.multiples[: len(grids)])
        table, noise = np.array([g.values for g in grids]), np.array([g.noise for g in grids])
        values, errors = extrapolate(multiples, table, noise, policy.highest_order)
        wanted = framing.aims(fine, k, frame.pace, allowance, policy.best_accuracy)
        is_done = len(grids) >= policy.fewest_grids and np.all(errors <= wanted + 8 * fine.noise)
        response = 2 * fine.response
        reach = [1, response, 1 + abs(k) * response, 0] if k else [0, response, 0, response**2]
        errors += framing.leak(fine) * np.array(reach)
        outcome = Outcome.SETTLED if is_done or is_last else Outcome.REFINING
        method = f"grid of {' × '.join(map(str, mesh.shape))} points, extrapolated"
        if outcome is Outcome.SETTLED and (flaw := self._flaw(k, frame, grids, errors)):
            outcome = Outcome.UNRESOLVED if is_last else Outcome.REFINING
            method += f", but {flaw}"
        quantiles = (np.arange(_STATES) + 0.5) / _STATES
        nodes = np.random.RandomState(0).choice(
            mesh.size, len(quantiles), p=fine.law / fine.law.sum()
        )
        return Solution(
            outcome,
            method,
            scgf=float(values[SCGF]),
            scgf_err=float(errors[SCGF]),
            a=float(values[A]),
            a_err=float(errors[A]),
            rate=max(float(values[RATE]), 0.0),
            rate_err=float(errors[RATE]),
            curvature=np.nan if k else max(float(values[CURVATURE]), 0.0),
            curvature_err=np.nan if k else float(errors[CURVATURE]),
            a_spread=float(fine.a_spread),
            weights=spline_weights(self.model, grids[-2], fine, policy.most_knots),
            states=self.model.states(mesh.at(mesh.indices()[nodes])),
        )

    def _flaw(self, k: float, frame: framing.Frame, grids: list[Driven], errors: np.ndarray) -> str:
        """Why the errors cannot be vouched for, if so."""
        policy, fine = self.policy, grids[-1]
        if framing.coarseness(fine, fine.law).max() > policy.coarseness:
            return "the finest is too coarse"
        if fine.law @ fine.chain.misfit > 1e-12:
            return "the noise is too strongly correlated for it"
        # On a grid that resolves the law, the heaviest node loses weight as the cells shrink.
        if fine.law.max() > 0.95 * grids[-3].law.max():
            return "the driven process collapses on to a point"
        sizes = framing.aims(fine, k, frame.pace, abs, 1.0)
        size = sizes[SCGF] + abs(k * fine.values[A]) if k else sizes[A]
        column = SCGF if k else A
        if not errors[column] <= policy.worst_error * size + 100 * fine.noise[column]:
            return "the grids disagree"
        return ""


def _forecast(frame: framing.Frame, grids: list[Driven], mesh: Mesh) -> tuple[float, float]:
    """λ on the next mesh, and a margin that is likely to cover it."""
    if len(grids) < 2:
        return (grids or [frame.pilot])[-1].values[SCGF], 0.02 * frame.pace
    older, old = (grid.values[SCGF] for grid in grids[-2:])
    first, second, third = (
        each.shape[0] ** -2.0 for each in (*(g.chain.mesh for g in grids[-2:]), mesh)
    )
    change = (old - older) * (third - second) / (second - first)
    return old + change, abs(change) + 1e-7 * frame.pace
