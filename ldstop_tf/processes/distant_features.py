"""Windows, thresholds and wells that lie beyond the typical states of a process.

The traced functions show where they are. Each is then examined along the line across it. Paths can
gain by staying at a feature only where k f, less the cost of holding them there, is as high as it
is among the typical states. That difference is the leading order of λ for weak noise.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from ldstop_tf.processes import unvisited
from ldstop_tf.processes.unvisited import Oversight, UnvisitedStates
from ldstop_tf.structure.switches import Switches, Unseen, find_switches

# Along a line, in standard deviations: around a switch, and around a typical state.
_BESIDE = np.geomspace(1e-7, 1e4, 52)
ACROSS = np.concatenate([-_BESIDE[::-1], [0.0], _BESIDE])
_NEARBY = np.linspace(-3, 3, 13)
_MOST_NUMBERS = 2**22  # in the variables, or in the noise or the moves, along all lines
_FEWEST_LINES = 16
_FLUCTUATIONS = 0.05  # of the relaxation rate: what the next order in the noise may add
_MOST_CHECKED = 8  # features, for a wall in front of them


class Held(NamedTuple):
    """Paths that are kept from moving along a line. Arrays are `[lines, points, …]`."""

    gain: np.ndarray  # in unit time, were holding free; not finite at an impossible state
    push: np.ndarray  # that holds them, in units of the noise; it costs half its square
    speed: np.ndarray  # along the line, if they were let go


class Holding(Protocol):
    """What the search needs of a kind of process. States are flat."""

    shape: tuple[int, ...]
    precision: str
    limits: np.ndarray  # `[2, size]`: the lowest and the highest value of each entry
    numbers: int  # about how many `held` needs for one state

    def functions(self, x: tf.Tensor) -> list[tf.Tensor]:
        """f, and then all else that may have features."""

    def placed(self, states: np.ndarray) -> np.ndarray:
        """The nearest states that the process can have."""

    def held(self, states: np.ndarray, switches: Switches, k: float) -> Held:
        """At `[lines, points, size]`, with one line for each of the switches."""


class DistantFeatures(UnvisitedStates):
    """The same as its base class, but it rules out features that cost too much to stay at.

    Args:
        is_open: Whether there is no wall between two states.
    """

    def __init__(
        self,
        holding: Holding,
        is_open: Callable[[np.ndarray, np.ndarray], bool] = lambda start, end: True,
    ) -> None:
        super().__init__(holding.functions, holding.shape, holding.precision, holding.limits)
        self._holding = holding
        self._is_open = is_open

    def _unseen(self, rows: np.ndarray) -> Unseen | None:
        if self._expression is None or self._expression.is_polynomial:
            return None
        unseen = Unseen(self._expression, rows, self._limits, with_kinks=True)
        return unseen if len(unseen.variables) else None

    def search(self, states: np.ndarray) -> "FeatureSearch | None":
        """For the features that these typical states miss, if there are any."""
        rows = self._rows(states)
        unseen = self._unseen(rows)
        return None if unseen is None else FeatureSearch(self._holding, unseen, rows)

    def oversight(self, states: np.ndarray, k: float, relaxation: float) -> Oversight:
        if (search := self.search(states)) is None:
            return Oversight()

        for state in search.profitable(k, relaxation)[:_MOST_CHECKED]:
            if self._is_open(search.typical[0], state):
                shown = np.array2string(state, precision=4, threshold=8, max_line_width=999)
                return Oversight(doubt=f"paths that stay near x = {shown} may earn as much")

        low, high = unvisited.mean_reach(search.unseen, search.typical)
        gain = max(k * low[0], k * high[0]) if k else 0.0
        if gain * relaxation > 1 and not search.has_found_all:
            return Oversight(doubt=unvisited.TOO_RARE)
        return unvisited.errors_of(k, search.change_in_mean(k, relaxation))


class FeatureSearch:
    """The lines across the switches of the unseen variables."""

    def __init__(self, holding: Holding, unseen: Unseen, typical: np.ndarray) -> None:
        self.holding = holding
        self.unseen = unseen
        self.typical = typical

        switches = find_switches(unseen.expression, unseen.variables, typical)
        count = len(switches.states)
        room = _MOST_NUMBERS // (len(ACROSS) * max(unseen.expression.width, holding.numbers))
        kept = np.linspace(0, count - 1, min(count, max(room, _FEWEST_LINES))).astype(int)
        self._switches = Switches(*(part[kept] for part in switches))

        self._far = self._lines(self._switches.states, ACROSS)
        self._near = self._lines(self._switches.starts, _NEARBY)
        self._changes = unseen.changes_at(self._far.reshape(-1, typical.shape[1]))
        self._is_active = self._changes.any(axis=0).reshape(self._far.shape[:2])

    def _lines(self, centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        directions = self._switches.directions
        return self.holding.placed(centres[:, None] + offsets[:, None] * directions[:, None])

    @np.errstate(all="ignore")
    def _rates(self, states: np.ndarray, offsets: np.ndarray, k: float) -> np.ndarray:
        """What staying at each point, or between it and the next, may earn in unit time."""
        if not len(states):
            return np.zeros(states.shape[:2])
        gain, push, speed = self.holding.held(states, self._switches, k)

        # The bottom of a narrow well, where no push is needed, lies between two points.
        change = np.diff(push, axis=1, append=push[:, -1:])
        share = -np.sum(push * change, axis=2) / np.sum(change**2, axis=2)
        share = np.where((share > 0) & (share < 1), share, 0.0)
        cost = np.sum((push + share[..., None] * np.nan_to_num(change)) ** 2, axis=2) / 2

        # At the next order, staying on a point that repels costs half its rate of repulsion.
        slope = np.diff(speed, axis=1, append=np.nan) / np.diff(offsets, append=np.nan)
        rates = gain - cost - np.maximum(np.nan_to_num(slope), 0.0) / 2
        return np.where(np.isfinite(rates), rates, -np.inf)

    def profitable(self, k: float, relaxation: float, scgf: float | None = None) -> np.ndarray:
        """The best state of each line at which paths may earn about `scgf`, the best first."""
        states, excess = self.best_states(k, scgf)
        return states[excess > -_FLUCTUATIONS / relaxation]

    def best_states(self, k: float, scgf: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """That of each line, the best first; and how much more than `scgf` paths may earn there.

        Without `scgf`, a line is compared with a parallel one through the typical states.
        """
        rates = np.where(self._is_active, self._rates(self._far, ACROSS, k), -np.inf)
        usual = self._rates(self._near, _NEARBY, k).max(axis=1) if scgf is None else scgf
        with np.errstate(invalid="ignore"):
            excess = rates.max(axis=1) - usual
        lines = np.argsort(-excess)
        return self._far[lines, rates[lines].argmax(axis=1)], excess[lines]

    @functools.cached_property
    def has_found_all(self) -> bool:
        """Whether each unseen variable that f needs was made to change somewhere."""
        expression, variables = self.unseen.expression, self.unseen.variables
        needed = expression.needed_by(expression.outputs[[0]])[variables]
        return bool(self._changes[needed].any(axis=1).all())

    @np.errstate(all="ignore")
    def change_in_mean(self, k: float, relaxation: float) -> float:
        """A bound on what the features add to the mean of f, for tails up to exponential."""
        states, switches = self._far, self._switches
        effect = np.abs(self.unseen.effect_at(states.reshape(-1, states.shape[2]))[:, 0])
        effect = np.minimum(effect, 1 / (abs(k) * relaxation)) if k else effect
        effect = effect.reshape(states.shape[:2])

        to_switch = np.sum((switches.states - self.typical.mean(axis=0)) * switches.normals, axis=1)
        tail = np.exp(-np.abs(to_switch[:, None] + ACROSS))
        probability = np.minimum(tail, unvisited.probability_of(self.unseen, self.typical))
        is_possible = self._rates(states, ACROSS, 0.0) > -np.inf
        counts = self._is_active & is_possible & np.isfinite(effect)
        return float(np.max(effect * probability, where=counts, initial=0.0))
