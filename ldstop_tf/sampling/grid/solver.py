"""The stages of one k: rule out an infinite λ, choose a box, refine and extrapolate."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from ldstop_tf.core.solving import Allowance, Outcome, Solution, until_final
from ldstop_tf.processes.distant_features import FeatureSearch
from ldstop_tf.processes.fields import Fields
from ldstop_tf.sampling.grid import framing, landmarks, perron
from ldstop_tf.sampling.grid.chain import build_chain, rough_drifts
from ldstop_tf.sampling.grid.divergence import diverges, falls_into_a_pole
from ldstop_tf.sampling.grid.mesh import Mesh
from ldstop_tf.sampling.grid.model import Model, uncorrelating_basis
from ldstop_tf.sampling.grid.perron import CURVATURE, RATE, SCGF, A, Driven
from ldstop_tf.sampling.grid.policy import POLICIES, Policy, UnresolvedError
from ldstop_tf.sampling.grid.spline import spline_weights
from ldstop_tf.sampling.grid.verdict import Verdict, judge
from ldstop_tf.sampling.grid.walls import find_faces, find_walls, widths

_STATES = 256


@np.errstate(all="ignore")
def grid_solver(fields: Fields) -> "GridSolver | None":
    """None beyond three dimensions, for degenerate noise, and for walls that form no box."""
    size = len(fields.x0)
    if size not in POLICIES or fields.jumps or fields.cycle:
        return None
    model, start = Model(fields, np.eye(size)), fields.x0.astype(float)
    if (on_wall := (start == model.walls[0]) * 1.0 - (start == model.walls[1])).any():
        start = start + 0.1 * on_wall * np.nan_to_num(widths(model, start[None])[0], posinf=1e-6)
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
    if fields.killing:
        model.faces = find_faces(model, start)
    walls = np.array([np.maximum(walls[0], model.faces[0]), np.minimum(walls[1], model.faces[1])])
    if np.isinf(walls).all():
        model = Model(fields, uncorrelating_basis(covariance, fields.periods))
    return GridSolver(model, walls, model.inverse @ start)


class GridSolver:
    """It has no use for `start`: a search from scratch costs little, and trusts no other k."""

    def __init__(self, model: Model, walls: np.ndarray, origin: np.ndarray) -> None:
        self.model, self.walls, self.origin = model, walls, origin
        self.policy = POLICIES[model.size]

    @functools.cached_property
    def _terrain(self) -> landmarks.Terrain:
        return landmarks.explore(self.model, self.walls, self.origin)

    @functools.cached_property
    def _features(self) -> FeatureSearch | None:
        return landmarks.distant_features(self._terrain)

    @functools.cached_property
    def _wells(self) -> np.ndarray:
        return landmarks.wells(self._terrain, self._features, self.policy)

    @functools.cached_property
    def _charted(self) -> tuple[landmarks.Terrain, np.ndarray]:
        """The terrain in the grid's coordinates, and its wells."""
        return landmarks.aligned(self._terrain, self._wells)

    def landmarks(self, k: float) -> np.ndarray:
        """Where paths may stay for long: the wells, and the peaks of the merit that beat them."""
        with contextlib.suppress(UnresolvedError):  # at a finite time nothing need confine them
            terrain, wells = self._terrain, self._wells
            if not k or self.is_infinite(k):
                return wells
            merit = self.model.merit(wells, k).max()
            rivals = landmarks.rivals(terrain, self._features, k, merit, self.policy)
            rivals = landmarks.apart(terrain, rivals, wells, k)
            return (
                np.vstack([wells, landmarks.spread_out(terrain, rivals, self.policy)])
                if len(rivals)
                else wells
            )
        return self.origin[None]

    def is_infinite(self, k: float) -> bool:
        with contextlib.suppress(UnresolvedError):
            return diverges(self._terrain, k)
        return False

    @np.errstate(all="ignore")
    def explodes(self, k: float) -> bool:
        """Whether a pole of f makes E[exp(k T A)] infinite at every time."""
        width = widths(self.model, self.origin[None])[0]
        return falls_into_a_pole(landmarks.Terrain(self.model, self.walls, self.origin, width), k)

    def stages(self, k: float, start: np.ndarray, allowance: Allowance) -> Iterator[Solution]:
        for stage in stages_of(self._stages(float(k), allowance)):
            if stage.outcome is Outcome.UNRESOLVED and not (k or self.model.fields.killing):
                stage = self._within_first_well(allowance) or stage
            yield stage

    @np.errstate(all="ignore")
    def _within_first_well(self, allowance: Allowance) -> Solution | None:
        """For k = 0 where the wells cannot be weighed. At other k, the tilt chooses one."""
        try:
            terrain, wells = self._charted
        except UnresolvedError:
            return None
        if len(wells) < 2:
            return None
        *_, found = stages_of(self._stages(0.0, allowance, wells[:1]))
        if found.outcome is not Outcome.SETTLED:
            return None

        # The wells that this solution has left out lie beyond its states, and a may be theirs.
        model = terrain.model
        z = found.states @ model.inverse.T
        is_left_out = np.any(np.abs(wells - z.mean(axis=0)) > np.ptp(z, axis=0), axis=1)
        if not is_left_out.any():
            return None
        a_err = np.abs(model.f(wells[is_left_out]) - found.a).max() + found.a_spread
        return found._replace(outcome=Outcome.ONE_BASIN, a_err=a_err, curvature_err=np.inf)

    def _stages(
        self, k: float, allowance: Allowance, wells: np.ndarray | None = None
    ) -> Iterator[Solution]:
        if diverges(self._terrain, k):
            yield Solution(Outcome.INFINITE, "λ is unbounded along ever more extreme paths")
            return
        policy = self.policy
        for retries in range(policy.most_retries, -1, -1):
            frame = self._frame(k, self._charted[1] if wells is None else wells, allowance, policy)
            meshes = _meshes(frame, policy)
            for grids in self._refine(k, frame, meshes):
                verdict = judge(k, allowance, frame, grids, len(grids) == len(meshes), policy)
                if verdict.is_cramped and retries:
                    break
                yield self._solution(k, verdict, grids)
            policy = policy.warier(self.model.size)

    def _frame(
        self, k: float, wells: np.ndarray, allowance: Allowance, policy: Policy
    ) -> framing.Frame:
        terrain = self._charted[0]
        frame = framing.frame(terrain, wells, k, allowance, policy)
        if k:
            rivals = landmarks.rivals(terrain, self._features, k, frame.pilot.values[SCGF], policy)
            weight = frame.importance[frame.pilot.chain.mesh.nearest(rivals)]
            unseen = rivals[weight < 1e-3 * frame.importance.max()]
            unseen = landmarks.apart(terrain, unseen, wells, k)
            if len(unseen):
                places = np.vstack([wells, landmarks.spread_out(terrain, unseen, policy)])
                return framing.frame(terrain, places, k, allowance, policy)
        return frame

    def _refine(self, k: float, frame: framing.Frame, meshes: list[Mesh]) -> Iterator[list[Driven]]:
        """The solutions so far, from when there are enough to extrapolate."""
        pilot, splits = frame.pilot.chain.mesh, self.policy.most_splits
        rough = rough_drifts(self._charted[0].model, pilot, np.sqrt(frame.importance), splits)
        grids: list[Driven] = []
        for mesh in meshes:
            importance = pilot.resample(np.sqrt(frame.importance), mesh.lines(), 1).ravel()
            chain = build_chain(self._charted[0].model, mesh, importance, rough, splits)
            last = grids[-1] if grids else frame.pilot
            start = last.chain.mesh.resample(last.potential, mesh.lines(), 3).ravel()
            grids.append(perron.solve(chain, k, start, *_forecast(frame, grids, mesh)))
            if len(grids) >= self.policy.fewest_grids - 1:
                yield grids

    def _solution(self, k: float, verdict: Verdict, grids: list[Driven]) -> Solution:
        model, mesh = self._charted[0].model, grids[-1].chain.mesh
        weights = spline_weights(model, grids[-2], grids[-1], self.policy.most_knots)
        return solution_of(k, verdict, grids[-1], weights, model.states(mesh.at(mesh.indices())))


def stages_of(steps: Iterator[Solution]) -> Iterator[Solution]:
    """Up to the first that is final, or that finds no grid."""
    return until_final(steps, lambda: np.errstate(all="ignore"), UnresolvedError, "no grid")


def solution_of(
    k: float, verdict: Verdict, fine: Driven, weights: np.ndarray, states: np.ndarray
) -> Solution:
    """`states` are those of the nodes."""
    values, errors = verdict.values, verdict.errors
    method = f"grid of {' × '.join(map(str, fine.chain.mesh.shape))} points, extrapolated"
    nodes = np.random.RandomState(0).choice(len(states), _STATES, p=fine.law / fine.law.sum())
    return Solution(
        verdict.outcome,
        f"{method}, but {verdict.flaw}" if verdict.flaw else method,
        scgf=float(values[SCGF]),
        scgf_err=float(errors[SCGF]),
        a=float(values[A]),
        a_err=float(errors[A]),
        rate=max(float(values[RATE]), 0.0),
        rate_err=float(errors[RATE]),
        curvature=np.nan if k else max(float(values[CURVATURE]), 0.0),
        curvature_err=np.nan if k else float(errors[CURVATURE]),
        a_spread=float(fine.a_spread),
        weights=weights,
        states=states[nodes],
    )


def _meshes(frame: framing.Frame, policy: Policy) -> list[Mesh]:
    """Multiples of one base grid, coarser than the pilot asks if too few would fit."""
    counts, axes = frame.counts, frame.pilot.chain.mesh.axes
    if frame.pilot.chain.is_correlated:
        counts = counts * max(policy.fewest_nodes / counts.min(), 1.0)
    base = np.ceil(np.maximum(counts, policy.fewest_nodes) / policy.multiples[0])
    room = policy.most_nodes / policy.multiples[policy.fewest_grids - 1] ** len(base)
    for _ in base:
        base = np.maximum(base * min(room / base.prod(), 1.0) ** (1 / len(base)), 2)
    base = np.floor(base + 1e-9)
    largest = int((policy.most_nodes / base.prod()) ** (1 / len(base)) + 1e-9)
    fitting = max(sum(m <= largest for m in policy.multiples), policy.fewest_grids)
    multiples = list(policy.multiples[:fitting])
    if fitting < len(policy.multiples) and largest >= 1.2 * multiples[-1]:
        multiples.append(largest)
    return [Mesh(axes, tuple(int(n) * m for n in base)) for m in multiples]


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
