"""The noise that a chain has from being counted in observed sequences, by the delta method.

The derivative of λ with respect to ln P(x, y) is the stationary flux q(x, y) of the driven chain.
So one more observed transition from x to y moves λ by q(x, y)/N(x, y) − q(x)/N(x), where N counts
them, and the variance of λ is the sum of the squares of these influences. Those on a and λ″ are
their derivatives in k.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from ldstop_tf._numerics.ledger import Ledger
from ldstop_tf._numerics.table import Table, Tilt
from ldstop_tf.core.counts import Counts
from ldstop_tf.core.dynamics import Checks
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point

_FEWEST_INFLUENTIAL = 25  # counts that must share the variance, which is otherwise too uncertain
_SKEW = 3.0  # errors, by which the true counts may exceed those that were seen
_STEP = 1e-2  # in k, as a share of the distance over which the flux changes


class CountChecks(Checks):
    """For a counted chain whose paths begin in `starts`."""

    counts: Counts

    def __init__(self, counts: Counts, starts: np.ndarray) -> None:
        self.counts, self._starts = counts, starts

    @functools.cached_property
    def _classes(self) -> list["_Class"]:
        """Those that living paths can reach, and in which they can go on for ever."""
        ledger, alive, visits = self.counts
        living = ledger.without(~alive[ledger.targets])
        graph = living.matrix(living.weights)
        labels = csgraph.connected_components(graph, connection="strong")[1]

        has_cycle = (np.bincount(labels)[labels] > 1) | (graph.diagonal() > 0)
        lasting = np.unique(labels[has_cycle & living.reached(self._starts)])
        return [_Class(ledger, visits, labels == each) for each in lasting]

    def _dominant(self, k: float) -> tuple[Tilt, "_Class"]:
        solved = [(each.table.solved(0 * each.visits, k), each) for each in self._classes]
        return max(solved, key=lambda pair: pair[0].top + k * pair[1].level)

    @np.errstate(all="ignore")
    def errors_of_means(self, others: Sequence[Counts]) -> np.ndarray:
        """Of the means of other observables on the same chain, when this one is tilted by 1."""
        tilt, own = self._dominant(1.0)
        slopes = (own.slope_along(tilt, each.ledger) for each in others)
        return np.array([own.error(own.influences(slope)) for slope in slopes])

    @np.errstate(all="ignore")
    def with_input_errors(self, point: Point) -> Point:
        """The errors hold only while many counts share the weight and the variance."""
        if not np.isfinite(point.scgf):
            return point

        tilt, own = self._dominant(point.k)
        flux, slope, bend = own.flux_and_derivatives(tilt, point.curvature)
        on_scgf = own.influences(flux) * bool(point.k or own.ledger.loss.any())
        on_a = own.influences(slope)
        influences = {
            "scgf_err": on_scgf,
            "a_err": on_a,
            "rate_err": point.k * on_a - on_scgf,
            "curvature_err": own.influences(bend),
        }
        errors = {
            name: math.hypot(getattr(point, name), own.error(influence))
            for name, influence in influences.items()
        }
        point = point.replace(**errors)

        effective = 1 / np.sum(flux**2 / own.counts[: len(flux)])
        total = self.counts.total
        if self.counts.are_too_few(effective):
            return point.doubted(Fault.FEW_COUNTS, effective, total)

        influential = min(own.influential(on_scgf), own.influential(on_a / own.spread))
        is_thin = influential < min(_FEWEST_INFLUENTIAL, total / 4)
        return point.doubted(Fault.FEW_COUNTS if is_thin else None, influential, total)


class _Class:
    """States that can all reach one another, with the observable measured from its `level`."""

    def __init__(self, ledger: Ledger, visits: np.ndarray, states: np.ndarray) -> None:
        ledger, visits = ledger.only(states), visits[states]
        self.ledger, self.visits, self.states = ledger, visits, states
        self.level = float(np.mean(ledger.gains))
        self.spread = float(np.ptp(ledger.gains)) or 1.0

        # Of each move within the class, and then of all those that leave it from each state.
        self.counts = np.append(ledger.weights * visits[ledger.sources], ledger.loss * visits)
        self.table = Table(
            ledger.matrix(ledger.weights), ledger.f, ledger.gains - self.level, False, ledger.loss
        )

    def _flux(self, tilt: Tilt) -> np.ndarray:
        return self.table.averages(tilt).probabilities[self.ledger.sources] * tilt.entries

    def flux_and_derivatives(self, tilt: Tilt, curvature: float) -> tuple[np.ndarray, ...]:
        """The derivatives are in k. A slow chain has a large λ″, and responds sooner."""
        step = _STEP / np.fmax(self.spread, curvature / self.spread)
        here = self._flux(tilt)
        ahead, behind = (
            self._flux(self.table.solved(tilt.potential, tilt.k + way * step)) for way in (1, -1)
        )
        return here, (ahead - behind) / (2 * step), (ahead - 2 * here + behind) / step**2

    def slope_along(self, tilt: Tilt, other: Ledger) -> np.ndarray:
        """The derivative of the flux with respect to the k of the observable in `other`."""
        gains, table = other.only(self.states).gains, self.table
        step = _STEP**2 / (np.ptp(gains) or 1.0)

        def flux(change: float) -> np.ndarray:
            moved = tilt.k * table.on_move + change * (gains - gains.mean())
            near = Table(table.matrix, self.ledger.f, moved, False, table.loss)
            driven = near.solved(tilt.potential, 1.0)
            return near.averages(driven).probabilities[self.ledger.sources] * driven.entries

        return (flux(step) - flux(-step)) / (2 * step)

    def influences(self, flux: np.ndarray) -> np.ndarray:
        """Of one more transition of each kind in `counts`."""
        on_row = self.ledger.by_state(flux) / self.visits
        on_move = flux / self.counts[: len(flux)]
        return np.append(on_move - on_row[self.ledger.sources], -on_row)

    def error(self, influences: np.ndarray) -> float:
        """A count that came out low understates its own noise, so few counts get a margin."""
        margin = 1 + _SKEW / math.sqrt(self.influential(influences))
        return margin * math.sqrt(self.counts @ influences**2)

    def influential(self, influences: np.ndarray) -> float:
        """How many equal terms their variance is worth; infinite if it is only rounding."""
        variance = self.counts @ influences**2
        return variance**2 / (self.counts @ influences**4) if variance > 1e-24 else math.inf
