"""A diffusion's windows, thresholds and wells that lie beyond its typical states.

The traced functions show where they are. Each is then examined along the line across it. Holding
the coordinate n · x still costs (n · F)² / (2 n · D n) in unit time, whatever the others do. So
paths can gain by staying at a feature only where k f, less that cost, is as high as it is nearby
the typical states. This is the leading order of λ for weak noise.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ldstop_tf.processes import unvisited
from ldstop_tf.processes.fields import Fields
from ldstop_tf.processes.unvisited import Oversight, UnvisitedStates
from ldstop_tf.processes.walls import Walls
from ldstop_tf.structure.switches import Switches, Unseen, find_switches

# Along a line, in standard deviations: around a switch, and around a typical state.
_BESIDE = np.geomspace(1e-7, 1e4, 52)
_ACROSS = np.concatenate([-_BESIDE[::-1], [0.0], _BESIDE])
_NEARBY = np.linspace(-3, 3, 13)
_MOST_NUMBERS = 2**22  # in the variables, or the noise matrices, along all lines
_FLUCTUATIONS = 0.05  # of the relaxation rate: what the next order in the noise may add
_WALL_CHECKS = 8


class _Lines(NamedTuple):
    """Arrays are `[lines, points, …]`."""

    states: np.ndarray
    f: np.ndarray
    cost: np.ndarray  # of staying at each point or between it and the next, whichever is less
    slope: np.ndarray  # of the drift along the line; where it is positive, paths are thrown off
    circulation: np.ndarray  # the most that going along g could earn, divided by k²
    current: np.ndarray  # g · F, without its part across the line


class Candidates(NamedTuple):
    """States where paths may stay with profit, the best first."""

    states: np.ndarray
    rates: np.ndarray  # what staying there may earn in unit time


class DistantFeatures(UnvisitedStates):
    """The same as its base class, but it rules out features that cost too much to stay at."""

    def __init__(self, fields: Fields) -> None:
        self.fields = fields
        is_closed = fields.periods > 0
        low = np.where(is_closed, 0.0, fields.bounds[0])
        high = np.where(is_closed, fields.periods, fields.bounds[1])
        super().__init__(self._all_fields, fields.x0.shape, fields.precision, (low, high))

    def _all_fields(self, x: tf.Tensor) -> list[tf.Tensor]:
        fields = self.fields
        return [fields.f(x), fields.drift(x), fields.g(x)]

    def _unseen(self, rows: np.ndarray) -> Unseen | None:
        forms = [self.fields.reading(name).form for name in ("f", "drift", "g")]
        if all(form.degree < np.inf for form in forms) or self._expression is None:
            return None
        unseen = Unseen(self._expression, rows, self._limits, with_kinks=True)
        return unseen if len(unseen.variables) else None

    def search(self, states: np.ndarray) -> "Search | None":
        """For the features that these typical states miss, if there are any."""
        rows = self._rows(states)
        unseen = self._unseen(rows)
        return None if unseen is None else Search(self.fields, unseen, rows)

    def oversight(self, states: np.ndarray, k: float, relaxation: float) -> Oversight:
        if (search := self.search(states)) is None:
            return Oversight()

        found = search.candidates(k, relaxation)
        walls, centre = Walls(self.fields), search.typical[0]
        for state in found.states[:_WALL_CHECKS]:
            if walls.is_open(centre, state):
                shown = np.array2string(state, precision=4, threshold=8, max_line_width=999)
                return Oversight(doubt=f"paths that stay near x = {shown} may earn as much")

        fall, rise = unvisited.reach_of_f(search.unseen, search.typical)
        gain = abs(k) * (rise if k > 0 else fall) if k else 0.0
        if gain * relaxation > 1 and not search.has_found_all:
            return Oversight(doubt=unvisited.too_rare(gain))
        return unvisited.errors_of(k, search.change_in_mean(k, relaxation))


class Search:
    """The lines across the switches of the unseen variables."""

    def __init__(self, fields: Fields, unseen: Unseen, typical: np.ndarray) -> None:
        self.fields = fields
        self.unseen = unseen
        self.typical = typical

        switches = find_switches(unseen.expression, unseen.variables, typical)
        size = typical.shape[1]
        room = _MOST_NUMBERS // (len(_ACROSS) * max(unseen.expression.width, size**2))
        count = len(switches.states)
        kept = np.linspace(0, count - 1, min(count, max(room, 16))).astype(int)
        self._switches = Switches(*(part[kept] for part in switches))
        self._far = self._lines(self._switches.states, _ACROSS)
        self._near = self._lines(self._switches.starts, _NEARBY)
        self._changes = unseen.changes_at(self._far.states.reshape(-1, size))
        self._is_active = self._changes.any(axis=0).reshape(self._far.f.shape)

    @np.errstate(all="ignore")
    def _lines(self, centres: np.ndarray, offsets: np.ndarray) -> _Lines:
        fields, (_, _, directions, normals) = self.fields, self._switches
        states = centres[:, None] + offsets[:, None] * directions[:, None]
        if not len(states):
            return _Lines(states, *[np.zeros(states.shape[:2])] * 5)
        x = fields.wrapped(tf.constant(states.reshape(-1, states.shape[2]), fields.precision))
        f, drift, g, noise, is_killed = (
            np.reshape(part, states.shape[:2] + tuple(part.shape[1:]))
            for part in (
                fields.f(x),
                fields.drift(x),
                fields.g(x),
                fields.spread(x)[0],
                fields.is_killed(x),
            )
        )
        is_inside = np.all((fields.bounds[0] <= states) & (states <= fields.bounds[1]), axis=2)

        # In units of the noise, the cost is half the square of the push that holds a path.
        speed = np.einsum("lpi,li->lp", drift, normals)
        kick = np.einsum("lpim,li->lpm", noise, normals)
        variance = np.sum(kick**2, axis=2)
        push = (speed / np.sqrt(variance))[..., None]
        if not fields.noise_varies:
            # A position with no noise is held through the velocity that has some.
            inverse = np.linalg.pinv(noise[0, 0])
            spread = np.linalg.norm(directions @ inverse.T, axis=1)
            is_noisy = (
                variance[:, 0] * spread**2 > 1e-2 if noise[0, 0].any() else variance[:, 0] > 0
            )
            is_noisy |= np.linalg.matrix_rank(noise[0, 0]) == len(normals[0])
            across = np.pad(push, ((0, 0), (0, 0), (0, len(inverse) - 1)))
            push = np.where(is_noisy[:, None, None], across, drift @ inverse.T)
        cost = _least_cost(push)

        # The part of g along the normal is a gradient, and earns nothing from a path that is held.
        along = np.einsum("lpim,lpi->lpm", noise, g)
        share = np.nan_to_num(np.sum(along * kick, axis=2) / variance, posinf=0.0, neginf=0.0)
        circulation = np.sum((along - share[..., None] * kick) ** 2, axis=2) / 2
        current = np.sum(g * drift, axis=2) - share * speed

        cost = np.where(is_inside & ~is_killed & np.isfinite(cost + f + current), cost, np.inf)
        slope = np.diff(speed, axis=1, append=np.nan) / np.diff(offsets, append=np.nan)
        return _Lines(np.reshape(x, states.shape), f, cost, slope, circulation, current)

    @staticmethod
    @np.errstate(all="ignore")
    def _rates(lines: _Lines, k: float) -> np.ndarray:
        """Staying on a point that repels costs half its rate of repulsion, at the next order."""
        repulsion = np.maximum(np.nan_to_num(lines.slope), 0.0) / 2
        rates = k * (lines.f + lines.current) + k * k * lines.circulation - lines.cost - repulsion
        return np.where(np.isfinite(rates), rates, -np.inf)

    def candidates(self, k: float, relaxation: float, scgf: float | None = None) -> Candidates:
        """The best point of each line, if it comes close to `scgf`.

        Without `scgf`, a line is compared with a parallel one through the typical states.
        """
        rates = np.where(self._is_active, self._rates(self._far, k), -np.inf)
        lines, best = np.arange(len(rates)), rates.argmax(axis=1)
        usual = self._rates(self._near, k).max(axis=1) if scgf is None else scgf
        excess = rates[lines, best] - usual
        chosen = lines[np.argsort(-excess)]
        chosen = chosen[excess[chosen] > -_FLUCTUATIONS / relaxation]
        return Candidates(self._far.states[chosen, best[chosen]], rates[chosen, best[chosen]])

    @functools.cached_property
    def has_found_all(self) -> bool:
        """Whether each unseen variable that f needs was made to change somewhere."""
        expression, variables = self.unseen.expression, self.unseen.variables
        needed = expression.needed_by(expression.outputs[[0]])[variables]
        return bool(self._changes[needed].any(axis=1).all())

    @np.errstate(all="ignore")
    def change_in_mean(self, k: float, relaxation: float) -> float:
        """A bound on what the features add to the mean of f, for tails up to exponential."""
        states, switches = self._far.states, self._switches
        effect = np.abs(self.unseen.effect_at(states.reshape(-1, states.shape[2]))[:, 0])
        effect = np.minimum(effect, 1 / (abs(k) * relaxation)) if k else effect
        effect = effect.reshape(self._far.f.shape)

        to_switch = np.sum((switches.states - self.typical.mean(axis=0)) * switches.normals, axis=1)
        tail = np.exp(-np.abs(to_switch[:, None] + _ACROSS))
        probability = np.minimum(tail, unvisited.probability_of(self.unseen, self.typical))
        counts = self._is_active & (self._far.cost < np.inf) & np.isfinite(effect)
        return float(np.max(effect * probability, where=counts, initial=0.0))


def _least_cost(push: np.ndarray) -> np.ndarray:
    """|push|² / 2, at its least between each point and the next: a narrow well lies between two."""
    change = np.diff(push, axis=1, append=push[:, -1:])
    share = -np.sum(push * change, axis=2) / np.sum(change**2, axis=2)
    share = np.where((share > 0) & (share < 1), share, 0.0)
    return np.sum((push + share[..., None] * np.nan_to_num(change)) ** 2, axis=2) / 2
