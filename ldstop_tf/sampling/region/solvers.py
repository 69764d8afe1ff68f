"""The two solvers: on all the states of a rule, and on the region that the driven process needs."""

import functools
from collections.abc import Generator, Iterator

import numpy as np

from ldstop_tf.controls import regions
from ldstop_tf.core.solving import Allowance, Outcome, Solution
from ldstop_tf.sampling.region.basin import Basin
from ldstop_tf.sampling.region.listing import Listing, Reader, UnlistableError, spread
from ldstop_tf.sampling.region.peaks import Outlook, survey
from ldstop_tf.sampling.region.policy import POLICY
from ldstop_tf.sampling.region.terrain import Terrain, several_classes
from ldstop_tf.sampling.region.whole import EPS, Eigenpair, factorises_cheaply, solve_whole


class ListSolver:
    """Solves the closed class of a complete listing, in one stage."""

    def __init__(self, reader: Reader, listing: Listing) -> None:
        reader.require_valid(listing)
        labels = listing.classes()
        exits = ((listing.targets >= 0) & (labels[listing.targets] != labels[:, None])).any(axis=1)
        closed = np.setdiff1d(labels, labels[exits])
        if len(closed) > 1:
            one, other = (listing.states[(labels == label).argmax()] for label in closed[:2])
            raise several_classes(one.reshape(reader.rule.shape), other.reshape(reader.rule.shape))
        self.reader, self.listing = reader, listing.only(labels == closed[0])
        self._cheap = factorises_cheaply(self.listing)
        self._index = regions.Index(self.listing.states)

    def stages(self, k: float, start: np.ndarray, allowance: Allowance) -> Iterator[Solution]:
        listing, timed = self.listing, self.reader.rule.timed
        pair = solve_whole(listing, timed, k, self._index.potential(start), self._cheap)
        method = f"all {len(listing.f):,} states listed"
        if not pair.is_sound:
            yield Solution(Outcome.UNRESOLVED, f"{method}, but too weakly linked to solve")
            return
        yield _solution(Outcome.SETTLED, method, self.reader, k, listing, pair, self._index)


class RegionSolver:
    """Grows a region at each place where the driven process may settle, and keeps the best."""

    def __init__(self, terrain: Terrain) -> None:
        self.terrain, self.reader = terrain, terrain.reader

    @functools.cached_property
    def _whole(self) -> ListSolver | None:
        if np.ptp(self.terrain.near, axis=0).max() > self.reader.capacity or len(self.terrain.far):
            return None
        home = self.terrain.home[None] * self.terrain.unit
        listing, complete = spread(self.reader, home, self.reader.capacity)
        return ListSolver(self.reader, listing) if complete else None

    def stages(self, k: float, start: np.ndarray, allowance: Allowance) -> Iterator[Solution]:
        """`start` is not used: a region that followed k could stay in the wrong basin."""
        try:
            outlook = survey(self.terrain, k)
            if outlook.infinite:
                yield Solution(Outcome.INFINITE, "paths held ever further out gain without bound")
                return
            fault = yield from self._grow(k, outlook, allowance)
            if fault and self._whole is not None:
                yield from self._whole.stages(k, np.zeros(0), allowance)
                return
        except UnlistableError:
            fault = "the rule cannot be read at the states that the driven process needs"
        if fault:
            yield Solution(Outcome.UNRESOLVED, f"no region would do: {fault}")

    def _grow(
        self, k: float, outlook: Outlook, allowance: Allowance
    ) -> Generator[Solution, None, str]:
        """Returns why it failed, if it did."""
        basins = _enclose(self.terrain, k, outlook)
        if not basins:
            return "the driven process does not stay within one that can be listed"
        while True:
            basins.sort(key=lambda basin: -basin.pair.values[0])
            best = basins[0]
            basins[1:] = [other for other in basins[1:] if not best.holds(other.mode)]
            doubts = np.array([_doubt(best, other) for other in basins[1:]])
            errors, wanted = best.errors, _wanted(k, best.pair, allowance)
            excess = np.max((errors - best.pair.errors) / np.maximum(wanted, best.pair.errors))
            unsure = best.depth < 10 * POLICY.visited and _may_run_off(best, outlook)
            tight = best.is_cold and excess <= 1 and not unsure
            if not (tight or best.spent):
                if best.is_cold:
                    yield self._report(Outcome.REFINING, best, errors)
                best.deepen(max(np.log(excess) + 2, 4.0) if best.is_cold and excess > 1 else np.inf)
                continue
            rivals = [
                b for b, d in zip(basins[1:], doubts, strict=True) if d > max(wanted[1], errors[1])
            ]
            vague = [b for b in rivals if k and not b.spent and b.errors[0] > 10 * errors[0]]
            if vague:
                vague[0].deepen(np.inf)
            elif rivals and not best.spent:
                best.share_with(np.array([*best.rivals, *(rival.mode for rival in rivals)]))
                basins = [basin for basin in basins if basin not in rivals]
            else:
                break
        errors[1] += doubts.sum()
        if not (best.is_cold and best.pair._replace(errors=errors).is_sound):
            return "the driven process needs too many states, or its basins are too weakly linked"
        if outlook.beyond > best.pair.values[0] + errors[0] or _may_run_off(best, outlook):
            return "paths that run off to ever larger counts may set λ"
        yield self._report(Outcome.SETTLED, best, errors)
        return ""

    def _report(self, outcome: Outcome, basin: Basin, errors: np.ndarray) -> Solution:
        listing, pair = basin.listing, basin.pair._replace(errors=errors)
        method = f"region of {len(listing.f):,} states, grown where the driven process goes"
        index = regions.Index(listing.states)
        return _solution(outcome, method, self.reader, basin.k, listing, pair, index)


def _enclose(terrain: Terrain, k: float, outlook: Outlook) -> list[Basin]:
    """A cold region for each distinct peak that might set λ; none if one cannot be enclosed."""
    cold: list[Basin] = []
    ceiling, grown = -np.inf, 0
    for peak in outlook.peaks:
        if any(basin.holds(peak.state) for basin in cold):
            continue
        best = max((basin.pair.values[0] for basin in cold), default=-np.inf)
        grown += 1
        if grown > POLICY.most_basins:
            ceiling = max(ceiling, peak.rate)
            break
        basin = Basin(terrain, k, peak)
        while not basin.is_cold and not any(other.holds(basin.mode) for other in cold):
            if basin.hope < best:
                break
            if basin.spent or (
                len(basin.listing.f) > POLICY.few_states and _is_open(basin, outlook)
            ):
                return []
            basin.deepen(np.inf)
        if basin.is_cold:
            cold.append(basin)
    return cold if any(basin.pair.values[0] > ceiling for basin in cold) else []


def _doubt(best: Basin, other: Basin) -> float:
    """How far the other basin might move a, by second-order perturbation theory."""
    gap = best.pair.values[0] - other.pair.values[0]
    own, its = best.errors[0], other.errors[0]
    apart = abs(best.pair.values[1] - other.pair.values[1])
    if gap > 3 * (own + its) and not (len(best.rivals) and not best.k):
        return apart * (own / gap) * (its / gap)
    return apart + other.errors[1] if best.k else np.inf  # λ'' needs the rate of crossing


def _is_open(basin: Basin, outlook: Outlook) -> bool:
    """Whether far states cost no more than near ones, as in a queue."""
    scgf, rates = basin.pair.values[0], basin.listing.weights.sum(axis=1).max()
    return bool(outlook.beyond >= scgf or outlook.farthest >= scgf - POLICY.near * rates)


def _may_run_off(basin: Basin, outlook: Outlook) -> bool:
    """In an open space the eigenvalue is λ only if the law of a path's last state decays."""
    if not _is_open(basin, outlook):
        return False
    last = basin.pair.log_law - basin.pair.potential
    return (
        last[basin.listing.leaving.any(axis=1)].max(initial=-np.inf) > last.max() - POLICY.visited
    )


def _wanted(k: float, pair: Eigenpair, allowance: Allowance) -> np.ndarray:
    """Errors in λ, a and λ''. The last two get λ's relative error, at the scale of k a."""
    scgf, a, curvature = pair.values
    if k:
        size = max(abs(scgf), abs(k * a))
        return np.array([allowance(scgf), allowance(size) / abs(k), np.inf]) + 1e-300
    share = POLICY.at_zero
    return np.array([np.inf, share * abs(a), share * abs(curvature)]) + 1e-300


def _solution(
    outcome: Outcome,
    method: str,
    reader: Reader,
    k: float,
    listing: Listing,
    pair: Eigenpair,
    index: regions.Index,
) -> Solution:
    (scgf, a, curvature), (scgf_err, a_err, curvature_err) = pair.values, pair.errors
    potential = pair.potential - pair.potential[pair.log_law.argmax()]
    if not k:
        scgf, scgf_err, potential = 0.0, 0.0, np.zeros_like(potential)
    law = np.exp(pair.log_law)
    typical = np.random.RandomState(0).choice(len(law), POLICY.typical_states, p=law / law.sum())
    return Solution(
        outcome,
        method,
        scgf=float(scgf),
        scgf_err=float(scgf_err),
        a=float(a),
        a_err=float(a_err),
        rate=float(max(k * a - scgf, 0.0)),
        rate_err=float(abs(k) * a_err + scgf_err + EPS * abs(scgf)),
        curvature=float(curvature if not k else np.nan),
        curvature_err=float(curvature_err if not k else np.nan),
        a_spread=pair.a_spread,
        weights=index.weights(potential, np.asarray(listing.leaving.any(axis=1))),
        states=listing.states[typical].reshape(-1, *reader.rule.shape),
        mean_state=(law @ listing.states / law.sum()).reshape(reader.rule.shape),
    )
