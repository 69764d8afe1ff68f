"""What windows and thresholds that no draw has reached may add to a mean over independent draws.

The traced f shows where they are. The integral of p exp(k f) along the line across each is compared
with that along a parallel line through the typical draws. That is their ratio of weights for a
threshold on a normal law, and too much for a region that is small in other directions too.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy import special

from ldstop_tf.processes.distant_features import ACROSS
from ldstop_tf.processes.unvisited import Oversight, UnvisitedStates
from ldstop_tf.structure.switches import Unseen, find_switches

_NEARBY = np.linspace(-4, 4, 33)  # along a line, in standard deviations
_MOST_NUMBERS = 2**22  # in the variables along all lines
_FEWEST_LINES = 16
_MOST_SHARE = 0.01  # of the weight; a line gives a larger one too roughly for an error bar


class DistantDraws(UnvisitedStates):
    """For a law whose draws have this shape.

    Args:
        log_density: Of a batch of draws; −∞ outside the support.
        ends: Of the support, as `[2, size]`. Without them the draws are whole numbers.
    """

    def __init__(
        self,
        f: Callable[[tf.Tensor], tf.Tensor],
        log_density: Callable[[tf.Tensor], tf.Tensor],
        shape: tuple[int, ...],
        precision: str,
        ends: np.ndarray | None,
    ) -> None:
        super().__init__(f, shape, precision, (-np.inf, np.inf) if ends is None else ends)
        self._log_density = log_density
        self._is_discrete = ends is None

    @np.errstate(all="ignore")
    def oversight(self, states: np.ndarray, k: float, relaxation: float = 1.0) -> Oversight:
        rows = self._rows(states)
        if (unseen := self._unseen(rows)) is None:
            return Oversight()

        switches = find_switches(unseen.expression, unseen.variables, rows)
        room = max(_MOST_NUMBERS // (len(ACROSS) * unseen.expression.width), _FEWEST_LINES)
        count = len(switches.states)
        if not count:
            return super().oversight(states, k, relaxation)
        kept = np.linspace(0, count - 1, min(count, room)).astype(int)
        directions = switches.directions[kept, None]

        far = self._placed(switches.states[kept, None] + ACROSS[:, None] * directions)
        near = self._placed(switches.starts[kept, None] + _NEARBY[:, None] * directions)
        effect, shares = self._shares(unseen, far, near, k)
        if shares.sum(axis=1).max() > _MOST_SHARE:
            state = far.reshape(-1, far.shape[2])[shares.argmax()]
            shown = np.array2string(state, precision=4, threshold=8, max_line_width=999)
            return Oversight(doubt=f"draws near x = {shown} may weigh as much")

        # A term that changes f by S changes the weight there by a share of at most |k| S.
        on_scgf = shares * np.minimum(np.abs(k * effect), 1.0)
        on_a = shares * (np.abs(effect) + np.std(unseen.expression(rows)) * (on_scgf > 0))
        return Oversight(2 * on_scgf.sum(axis=1).max(), 2 * on_a.sum(axis=1).max())

    def _placed(self, states: np.ndarray) -> np.ndarray:
        return np.rint(states) if self._is_discrete else states

    def _shares(
        self, unseen: Unseen, far: np.ndarray, near: np.ndarray, k: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """At each far point, what the unseen terms add to f, and its share of the weight."""
        effect = unseen.effect_at(far.reshape(-1, far.shape[2])).reshape(far.shape[:2])
        effect = np.where(np.isfinite(effect), effect, 0.0)

        # Where a term lowers the weight, the draws have counted what it takes away.
        weights = self._log_weights(unseen, far, ACROSS, k) + np.maximum(-k * effect, 0.0)
        usual = special.logsumexp(self._log_weights(unseen, near, _NEARBY, k), axis=1)
        shares = np.exp(np.minimum(weights - usual[:, None], 0.0))
        return effect, np.where((effect != 0) & np.isfinite(usual)[:, None], shares, 0.0)

    def _log_weights(
        self, unseen: Unseen, lines: np.ndarray, offsets: np.ndarray, k: float
    ) -> np.ndarray:
        rows = lines.reshape(-1, lines.shape[2])
        inside = np.all((unseen.limits[0] <= rows) & (rows <= unseen.limits[1]), axis=1)
        density = np.full(len(rows), -np.inf)
        if inside.any():
            x = tf.constant(rows[inside].reshape(-1, *self._shape), self._precision)
            density[inside] = self._log_density(x)
        values = (density + k * unseen.expression(rows)[:, 0]).reshape(lines.shape[:2])
        return np.where(np.isfinite(values), values, -np.inf) + np.log(np.gradient(offsets))
