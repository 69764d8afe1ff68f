"""The grid solver for diffusions with jumps or a cycle, where a coordinate may have no noise.

Their shape cannot be read off the drift, so the box is found by growing it where it leaks.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf

from ldstop_tf._numerics.statistics import grows_without_bound
from ldstop_tf.controls import grids
from ldstop_tf.core.solving import Allowance, Outcome, Solution
from ldstop_tf.processes.fields import Fields
from ldstop_tf.processes.holding import features_of, rate_of_staying
from ldstop_tf.sampling.grid import false_phases, framing, perron
from ldstop_tf.sampling.grid.mesh import Mesh
from ldstop_tf.sampling.grid.perron import SCGF, A, Driven
from ldstop_tf.sampling.grid.policy import HYBRID_POLICIES, UnresolvedError
from ldstop_tf.sampling.grid.rate_steps import errors_from_steps
from ldstop_tf.sampling.grid.reachable import reachable_interval
from ldstop_tf.sampling.grid.sheets import Layout, Sheet, landings, stacked_chain
from ldstop_tf.sampling.grid.solver import solution_of, stages_of
from ldstop_tf.sampling.grid.spline import spline_weights
from ldstop_tf.sampling.grid.verdict import Verdict, extrapolate
from ldstop_tf.sampling.grid.walls import find_faces

_BEARABLE, _GROWTH, _WIDER = 1e-10, 0.5, 2  # a leak, against the rates; shares of the box
_TYPICAL_STATES, _NEGLIGIBLE = 512, 1e-4  # the latter is a share of the driven law
_RISES, _FAR = 8, 1e6  # λ is infinite if it still rises ever faster in a box so many times larger
_MOST_LEAK = 1e-7  # of λ, once the pilot's box has a finer grid
_FINENESS = {1: (1, 4, 16), 2: (1, 2)}  # multiples of the nodes that are tried, by the axes


class _RunawayError(UnresolvedError):
    """The box grows without end. Cells that are too wide make that happen at a finite λ."""


def hybrid_solver(fields: Fields, diverges: Callable[[float], bool]) -> "HybridSolver | None":
    """None beyond two coordinates that move continuously, the phase included."""
    return HybridSolver(fields, layout, diverges) if (layout := Layout.of(fields)) else None


class HybridSolver:
    """Where a coordinate has no noise its moves are upwind, so errors come in powers of h."""

    def __init__(self, fields: Fields, layout: Layout, diverges: Callable[[float], bool]) -> None:
        self._diverges = diverges
        self._features = features_of(fields)
        self.fields, self.layout, self.start = fields, layout, fields.x0[layout.axes]
        self.sheets = [Sheet(fields, layout.axes, mode) for mode in layout.modes]
        self.model, self.policy = self.sheets[0], HYBRID_POLICIES[len(layout.axes)]
        if fields.killing:
            with np.errstate(all="ignore"):
                faces = [find_faces(sheet, self.start) for sheet in self.sheets]
            for sheet in self.sheets:
                sheet.faces = np.array([np.min(faces, axis=0)[0], np.max(faces, axis=0)[1]])
        z = (
            self.start
            + np.random.RandomState(0).normal(size=(8, len(self.start))) * 1e-3 * self._length
        )
        z = z.clip(*self.model.faces)
        noisy = np.array([np.any(sheet.variances(z), axis=0) for sheet in self.sheets])
        self.power, self._is_smeared = 2.0 if noisy.all() else 1.0, noisy.any(axis=1).all()

        self._inferred_ends = np.zeros(2, bool)
        if len(layout.axes) == 1 and not (noisy.any() or self.model.periods.any()):
            self._keep_to_reachable_states()

    def _keep_to_reachable_states(self) -> None:
        """End the grid where paths cannot pass, as if the user had given `bounds` there."""
        ends = reachable_interval(self.sheets, self.start[0], self._length[0])[:, None]
        is_inferred = ends != self.model.faces
        self._inferred_ends = is_inferred[:, 0]
        for sheet in self.sheets:
            sheet.faces = ends
            sheet.walls = np.where(is_inferred, ends, sheet.walls)

    @functools.cached_property
    def _length(self) -> np.ndarray:
        """A rough one for each axis: how far it moves in a hundred steps, or in one jump."""
        time, x = 100 * self.fields.step_time, self.fields.x0[None]
        lengths = [
            np.abs(s.drift(self.start)) * time + np.sqrt(s.variances(self.start) * time)
            for s in self.sheets
        ]
        if self.fields.jumps:
            following = self.fields.jumps.terms(tf.constant(x)).following.numpy()[0]
            lengths += list(np.abs(following - x)[:, self.layout.axes])
        found = np.nanmax(lengths, axis=0)
        return np.where(found > 0, found, np.maximum(np.abs(self.start), 1.0))

    def _mesh(self, box: np.ndarray, multiple: int) -> Mesh:
        core = box.mean(axis=0) + [[-5], [5]] * np.ptp(box, axis=0)  # so the spacing is nearly even
        axes = framing.axes_for(self.model, self.model.faces, box, core)
        base = [
            self.policy.fewest_nodes // (1 + (axis.periodic and len(axes) > 1)) for axis in axes
        ]
        return Mesh(axes, tuple(count * multiple for count in base))

    def _solved(self, mesh: Mesh, k: float, before: Driven | None = None) -> Driven:
        chain = stacked_chain(self.layout, self.sheets, mesh, self.policy.most_splits // 4)
        is_closed = self._inferred_ends & mesh.axes[0].faced
        if chain.exits[:2][is_closed].any():
            raise UnresolvedError("a jump leaves the states that seemed to be the reachable ones")
        if before is None:
            return perron.solve(chain, k, np.zeros(len(chain.f)), np.inf, self._pace(chain.rates))
        parts = np.split(before.potential, len(self.sheets))
        start = np.concatenate(
            [before.chain.mesh.resample(p, mesh.lines(), 1).ravel() for p in parts]
        )
        return perron.solve(chain, k, start, before.values[SCGF], 0.05 * self._scale(before))

    def _pace(self, rates: np.ndarray) -> float:
        return float(np.median(rates.sum(axis=0))) / self.policy.fewest_nodes

    def _scale(self, driven: Driven) -> float:
        """Of λ: itself, or if it is 0 about the rate at which the box is crossed."""
        crossing = driven.law @ driven.rates.sum(axis=0) / max(driven.chain.mesh.shape) ** 2
        return float(abs(driven.values[SCGF]) or crossing)

    def _fluxes(self, driven: Driven, axis: int, side: int) -> np.ndarray:
        """Through each layer of nodes, from that side inward. The first is the leak."""
        chain, shape = driven.chain, (len(self.sheets), *driven.chain.mesh.shape)
        leaving = driven.rates.sum(axis=0) + chain.killing * chain.alive
        layers = np.moveaxis((driven.law * leaving).reshape(shape), axis + 1, 0)
        layers = layers.reshape(len(layers), -1).sum(axis=1)[:: 1 - 2 * side]
        return np.append(driven.law @ chain.exits[2 * axis + side], layers) * len(layers)

    def _framed(self, k: float, box: np.ndarray, fineness: int) -> Driven | None:
        """A pilot in a box that holds the driven process; None if λ is infinite."""
        values, first, trims, widenings = [], np.ptp(box, axis=0), 0, 0
        for _ in range(self.policy.most_framings):
            pilot = self._solved(self._mesh(box, fineness * self.policy.multiples[0]), k)
            axes, bearable = pilot.chain.mesh.axes, _BEARABLE * self._scale(pilot)
            box = np.array([[axis.low, axis.high] for axis in axes]).T
            moves = np.zeros_like(box)  # outward, as shares of the box
            for (i, axis), side in ((each, side) for each in enumerate(axes) for side in (0, 1)):
                fluxes = self._fluxes(pilot, i, side)
                spare = max(int(np.argmax(fluxes[1:] > bearable / 30)) - 2, 0) / len(fluxes)
                if axis.leaks(side):  # a coarse grid may hold the process at its rim, with no leak
                    is_tight = max(fluxes[0], fluxes[1] / 1e3) > bearable
                    moves[side, i] = _GROWTH / (1 + trims) if is_tight else -spare
            if (moves > 0).any():
                values.append(pilot.values[SCGF])
                rises = np.diff(values[-_RISES:])
                is_rising = (
                    len(rises) == _RISES - 1
                    and np.all(rises[1:] > 1.05 * rises[:-1])
                    and rises[0] > 0
                )
                if is_rising and np.max(np.ptp(box, axis=0) / first) > _FAR:
                    if self._earns_without_bound(k, pilot):
                        return None
                    raise _RunawayError("the driven process does not stay in any box")
                moves = np.maximum(moves, 0) * (8 if is_rising else 1)
            elif moves.sum(axis=0).min() < -0.2 and trims < 6:
                trims += moves.sum(axis=0).min() > -0.8
            elif (wider := self._wider(k, pilot, box)) is not None:
                if widenings == 3:
                    raise UnresolvedError("another phase shows only on grids that are too fine")
                moves, trims, widenings = wider, 0, widenings + 1
            else:
                return pilot
            box += [[-1], [1]] * moves * np.ptp(box, axis=0)
        raise UnresolvedError("the driven process does not stay in any box")

    def _earns_without_bound(self, k: float, pilot: Driven) -> bool:
        """By the fields themselves, since on a coarse grid it costs too little to stay far out."""
        far = self._states_on(pilot.chain.mesh)[pilot.law.argmax()]
        is_open = np.isin(np.arange(len(far)), self.layout.axes) & (self.fields.periods == 0)
        way = np.where(is_open, self.fields.x0 - far, 0.0)
        rates = [rate_of_staying(self.fields, far + share * way, k) for share in (0.99, 0.9, 0.0)]
        return grows_without_bound(np.array(rates)[:, None])

    def _holds_when_finer(self, k: float, pilot: Driven) -> bool:
        """A coarse grid may keep the driven process nearer than it is, or further."""
        mesh = pilot.chain.mesh
        fine = self._solved(Mesh(mesh.axes, tuple(4 * count for count in mesh.shape)), k, pilot)
        return framing.leak(fine) < _MOST_LEAK * self._scale(fine) and not self._is_steep(fine)

    def _pilot(self, k: float) -> tuple[Driven | None, int]:
        """On the coarsest grid that holds the driven process, and how fine that is."""
        box = self.start + [[-3], [3]] * self._length
        *coarser, finest = _FINENESS[len(self.start)]
        for fineness in coarser:
            with contextlib.suppress(_RunawayError):
                pilot = self._framed(k, box, fineness)
                if pilot is None or len(self.start) > 1 or self._holds_when_finer(k, pilot):
                    return pilot, fineness
        return self._framed(k, box, finest), finest

    def _wider(self, k: float, pilot: Driven, box: np.ndarray) -> np.ndarray | None:
        """How to widen the box, if the driven process then goes elsewhere."""
        leaks = np.array([[axis.leaks(side) for axis in pilot.chain.mesh.axes] for side in (0, 1)])
        if not leaks.any():
            return None
        tries = [_WIDER * leaks]
        if len(far := self._distant_features(k, pilot, box)):
            beyond = np.array([box[0] - far.min(axis=0), far.max(axis=0) - box[1]])
            tries.insert(0, np.maximum(beyond / np.ptp(box, axis=0) + _GROWTH, 0) * leaks)
        found = next((moves for moves in tries if self._goes_elsewhere(k, pilot, moves)), None)

        # The grids would average a narrow well away.
        cell = np.ptp(box, axis=0) / pilot.chain.mesh.shape
        heights = [sheet.detail("drift", far - cell, far + cell) for sheet in self.sheets]
        if found is None and any(each is not None and each.any() for each in heights):
            raise UnresolvedError("the drift has a distant feature that is too narrow for it")
        return found

    def _distant_features(self, k: float, pilot: Driven, box: np.ndarray) -> np.ndarray:
        """Places outside the box at which paths may stay with profit."""
        states = self._states_on(pilot.chain.mesh)
        typical = np.random.RandomState(0).choice(
            len(states), _TYPICAL_STATES, p=pilot.law / pilot.law.sum()
        )
        search = self._features.search(states[typical]) if self._features else None
        if search is None:
            return box[:0]
        z = search.profitable(k, 1 / self._scale(pilot), pilot.values[SCGF])[:, self.layout.axes]
        is_inside = np.all((self.model.faces[0] < z) & (z < self.model.faces[1]), axis=1)
        return z[is_inside & np.any((z < box[0]) | (z > box[1]), axis=1)]

    def _goes_elsewhere(self, k: float, pilot: Driven, moves: np.ndarray) -> bool:
        box = np.array([[axis.low, axis.high] for axis in pilot.chain.mesh.axes]).T
        mesh = self._mesh(box + [[-1], [1]] * moves * np.ptp(box, axis=0), self.policy.multiples[0])
        counts = pilot.chain.mesh.shape * np.minimum(
            1 + moves.sum(axis=0), 5 if len(box.T) == 1 else 3
        )
        try:
            wide = self._solved(Mesh(mesh.axes, tuple(counts.astype(int).tolist())), k)
        except UnresolvedError:  # the fields need not be defined so far out
            return False
        z = np.tile(wide.chain.mesh.at(wide.chain.mesh.indices()), (len(self.sheets), 1))
        return bool(wide.law @ ((z < box[0]) | (z > box[1])).any(axis=1) > _NEGLIGIBLE)

    def _states_on(self, mesh: Mesh) -> np.ndarray:
        return np.concatenate([sheet.states(mesh.at(mesh.indices())) for sheet in self.sheets])

    def stages(self, k: float, start: np.ndarray, allowance: Allowance) -> Iterator[Solution]:
        return stages_of(self._stages(float(k), allowance))

    def _stages(self, k: float, allowance: Allowance) -> Iterator[Solution]:
        policy = self.policy
        pilot, fineness = (None, 1) if k and self._diverges(k) else self._pilot(k)
        if pilot is None:
            yield Solution(Outcome.INFINITE, "λ grows without bound with the box")
            return
        box, found = np.array([[axis.low, axis.high] for axis in pilot.chain.mesh.axes]).T, [pilot]
        for multiple in policy.multiples[1:]:
            found.append(fine := self._solved(self._mesh(box, fineness * multiple), k, found[-1]))
            if len(found) < policy.fewest_grids:
                continue
            table, noise = (
                np.array([getattr(each, name) for each in found]) for name in ("values", "noise")
            )
            used = np.array(policy.multiples[: len(found)])
            values, errors = extrapolate(used, table, noise, policy.highest_order, self.power)
            errors *= 1 if self._is_smeared else 2  # a fixed point's place in its cell is erratic
            if k and not self._is_smeared:  # there, the grids' values of a may agree by chance
                errors[A] = max(errors[A], errors[SCGF] * min(fine.response, 1 / abs(k)))
            if jumps := self.fields.jumps:
                count, shares = jumps.rule.count, landings(fine.chain.mesh)
                errors += errors_from_steps(fine, k, len(self.sheets), count, count * shares)
            errors += framing.leak(fine) * np.array(
                [not fine.chain.is_plain(k), fine.response, 1 + abs(k) * fine.response, 0]
            )
            wanted = framing.aims(fine, k, self._scale(fine), allowance, policy.best_accuracy)
            is_last = multiple == policy.multiples[-1] or fine.law.size > policy.most_nodes
            outcome = (
                Outcome.SETTLED
                if is_last or np.all(errors <= wanted + 4 * fine.noise)
                else Outcome.REFINING
            )
            sizes = abs(values[SCGF]) + abs(k * values[A]), abs(values[A]) + fine.a_spread
            if is_last and not np.all(
                errors[:2] <= policy.worst_error * np.array(sizes) + 100 * fine.noise[:2]
            ):
                raise UnresolvedError("the grids disagree")
            if self._is_point_mass(found) and false_phases.sits_on_a_repeller(self.sheets, fine):
                raise UnresolvedError("the driven process collapses on to a point that repels")
            if outcome is Outcome.SETTLED and self._is_coarse(found):
                if is_last:
                    raise UnresolvedError("the finest is too coarse")
                outcome = Outcome.REFINING
            yield self._solution(k, Verdict(outcome, values, errors, "", False), found)

    def _is_coarse(self, found: list[Driven]) -> bool:
        """Where there is noise, the heaviest node must lose weight as the cells shrink."""
        return (self._is_smeared and self._is_point_mass(found)) or self._is_steep(found[-1])

    def _is_point_mass(self, found: list[Driven]) -> bool:
        return bool(found[-1].law.max() > 0.98 * found[-3].law.max())

    def _is_steep(self, driven: Driven) -> bool:
        return false_phases.peclet_number(self.sheets, driven) > self.policy.coarseness

    def _solution(self, k: float, verdict: Verdict, found: list[Driven]) -> Solution:
        mesh, to_axes = found[-1].chain.mesh, np.eye(len(self.fields.x0))[self.layout.axes]

        def part(driven: Driven, place: int) -> Driven:
            own = slice(place * driven.chain.mesh.size, (place + 1) * driven.chain.mesh.size)
            chain = driven.chain._replace(alive=driven.chain.alive[own])
            return driven._replace(chain=chain, potential=driven.potential[own])

        weights = [
            (
                to_axes,
                spline_weights(
                    sheet,
                    part(found[-2], place),
                    part(found[-1], place),
                    self.policy.most_knots,
                    self.power,
                ),
            )
            for place, sheet in enumerate(self.sheets)
        ]
        return solution_of(k, verdict, found[-1], grids.join(weights), self._states_on(mesh))
