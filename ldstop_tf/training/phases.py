"""Finding the phase that sets λ(k), where an outward sweep may follow a metastable one."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import PHASES
from ldstop_tf.sampling import homes
from ldstop_tf.training.branches import Branch

_PURPOSE = 2**11


class Contest(NamedTuple):
    """What the search has shown at one k."""

    winner: Point
    losers: list[Point]  # of other phases
    rivals: list[Point]  # all points trained on the way, as starts for later k
    floor: float  # a bound on λ from sitting still
    searched: bool  # whether there was time for every start


def highest_tangent(point: Point, others: Iterable[Point]) -> Point | None:
    """The point whose tangent lies furthest above this one beyond doubt, which proves it wrong."""

    def excess(other: Point) -> float:
        value, error = other.tangent_at(point.k)
        rounding = 1e-9 * (abs(value) + abs(other.scgf))
        doubt = PHASES.errors_apart * (error + point.scgf_err) + rounding
        return float(np.nan_to_num(value - point.scgf - doubt, nan=-1.0))

    return max((other for other in others if excess(other) > 0), key=excess, default=None)


def differ(one: Point, other: Point, typical: float) -> bool:
    """Whether two points at one k are in different phases."""
    usual = 0.3 * (abs(one.a - typical) + abs(other.a - typical))
    return abs(one.a - other.a) > max(usual, 0.5 * min(one.a_spread, other.a_spread))


class PhaseSearch:
    """Trains from other basins, from far out in k, and from where the process can sit still.

    Args:
        branch: What trains.
        start: The walkers at k = 0, with weights at which V = 0.
        blank: Such weights that have not learned their units yet.
    """

    def __init__(self, branch: Branch, start: Point, blank: np.ndarray) -> None:
        self.branch, self.mean, self.start, self.blank = branch, branch.mean, start, blank

    def find_homes(self) -> list[Point]:
        self.mean.restart(0.0, _PURPOSE)
        return homes.other_basins(self.mean, self.start)

    def contest(
        self, draft: Point, basins: list[Point], known: list[Point], rivals: list[Point], far: float
    ) -> Contest:
        """`known` are finished points, `rivals` from earlier contests, `far` the outermost k."""
        k, clock = draft.k, self.mean.clock
        self.mean.restart(k, _PURPOSE)
        still = homes.stillest(self.mean, self.start, k)
        entrants, trained, searched = [draft], [], True
        starts = list(self._starts(draft, basins, known, rivals, far, still))
        for place, start in enumerate(starts):
            if clock.is_out:
                searched = False
                break
            with clock.share(1 / (len(starts) - place)):
                path = (
                    self.branch.walk(start, k)
                    if start.k * k <= 0 or start.is_usable
                    else self._inward(start, k)
                )
            trained += path
            entrants += [point for point in path[-1:] if point.k == k]
        winner = draft
        for entrant in entrants[1:]:
            if entrant.scgf - winner.scgf > 2 * np.hypot(entrant.scgf_err, winner.scgf_err):
                winner = entrant
        losers = [point for point in entrants if differ(point, winner, self.start.a)]
        # Inward points lie ahead of the sweep. Those at this k matter only if they lost.
        ahead = [point for point in (*rivals, *trained) if point.k * k < 0 or abs(point.k) > abs(k)]
        floor = -np.inf if still is None else still.scgf
        return Contest(winner, losers, [*ahead, *losers], floor, searched)

    def _inward(self, start: Point, k: float) -> list[Point]:
        first = self.branch.train(start.k, start)
        if first is None:
            return []
        return [first] if first.k == k else [first, *self.branch.walk(first, k)]

    def _starts(
        self,
        draft: Point,
        basins: list[Point],
        known: list[Point],
        rivals: list[Point],
        far: float,
        still: Point | None,
    ) -> Iterator[Point]:
        k, typical = draft.k, self.start.a
        rivals = [point for point in rivals if point.k * k > 0]
        # One epoch's a is only as good as its sample.
        rough = [p.replace(a_err=p.a_spread / np.sqrt(self.mean.count)) for p in rivals]
        if (above := highest_tangent(draft, [*known, *rough])) is not None:
            yield above
        yield from (point for point in rivals if abs(point.k) < abs(k))
        ahead = min((p for p in rivals if abs(p.k) >= abs(k)), key=lambda p: abs(p.k), default=None)
        if ahead is not None and ahead is not above and differ(ahead, draft, typical):
            yield ahead
        gain = PHASES.most_gain * abs(draft.scgf - k * typical)
        followed = [draft, *rivals]
        for home in sorted(basins, key=lambda home: -k * home.a)[: PHASES.most_homes]:
            is_followed = any(abs(p.a - home.a) < home.a_spread for p in followed[1:])
            if k * home.a + gain > draft.scgf and not is_followed:
                yield self._in_own_units(home)
        if still is not None and still.scgf > draft.scgf - PHASES.still_margin * draft.scale:
            yield still.replace(scgf=np.nan)
        outside = PHASES.far * far
        if (
            ahead is None
            and outside
            and self._is_dragged(outside)
            and not self.mean.simulator.dynamics.search.diverges(outside)
        ):
            yield self.start.replace(k=outside, a=draft.a, a_spread=abs(draft.a) + draft.a_spread)

    def _in_own_units(self, home: Point) -> Point:
        control, search = self.branch.control, self.mean.simulator.dynamics.search
        control.set_flat(self.blank)
        control.adapt(home.walkers, search.diffusivity(home.walkers))
        return home.replace(weights=control.get_flat())

    def _is_dragged(self, k: float) -> bool:
        """Whether a phase may be no basin of the process: on a lattice, or by a current."""
        if self.mean.simulator.traits.is_lattice:
            return True
        plain, tilted = (
            self.mean.local(self.start.walkers, self.start.weights, each) for each in (0.0, k)
        )
        return not np.array_equal(plain.a, tilted.a)
