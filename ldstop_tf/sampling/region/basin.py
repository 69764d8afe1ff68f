"""A region that grows, stage by stage, where the driven process touches its rim."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial, special
from scipy.sparse import csgraph

from ldstop_tf.sampling.region.balanced import solve_balanced
from ldstop_tf.sampling.region.listing import Listing, positions, spread
from ldstop_tf.sampling.region.peaks import Peak
from ldstop_tf.sampling.region.policy import POLICY
from ldstop_tf.sampling.region.terrain import Terrain
from ldstop_tf.sampling.region.whole import Eigenpair, factorises_cheaply, solve_whole

_FIRST_STATES = 100


class _Stage(NamedTuple):
    values: np.ndarray
    depth: float


class Basin:
    """Paths that leave the region end, so its λ is a lower bound that rises as it grows.

    Attributes:
        depth: Minus the logarithm of the flux through the rim, over the rate at which the driven
            process mixes: within the region, or between `rivals`.
        rivals: The modes of basins that share the driven process with this one.
        spent: Whether it can grow no further.
    """

    def __init__(self, terrain: Terrain, k: float, peak: Peak) -> None:
        self.terrain, self.reader, self.k, self.peak = terrain, terrain.reader, k, peak
        self.rivals = np.zeros((0, self.reader.size))
        self.stages: list[_Stage] = []
        self.spent, self._boldness, self._rounds, self.depth = False, 1.0, 0, 0.0
        radius = np.abs(terrain.steps).max() * _FIRST_STATES ** (1 / terrain.species) / 2

        def admits(x: np.ndarray) -> np.ndarray:
            return np.abs((x - peak.state) / terrain.unit).max(axis=1, initial=0) <= radius

        listing = spread(self.reader, peak.state[None], POLICY.few_states, admits)[0]
        self.reader.require_valid(listing)
        labels = listing.classes()
        listing = listing.only(labels == np.bincount(labels).argmax())
        potential = (listing.states - peak.state) @ peak.slope
        level = peak.rate if np.isfinite(peak.rate) else k * listing.f[0]
        self.listing, self._log_mixing, blank = listing, -np.inf, np.full(3, np.inf)
        self.pair = Eigenpair(potential, np.zeros_like(potential), np.full(3, level), blank, 0.0)
        self._solve(listing, self.pair, POLICY.cold)

    @property
    def mode(self) -> np.ndarray:
        return self.listing.states[self.pair.log_law.argmax()]

    @property
    def hope(self) -> float:
        """What λ may yet reach, for a region that is still hot."""
        scgfs = [stage.values[0] for stage in self.stages]
        if len(scgfs) < 2:  # if growing finds no way back here, it is no basin
            return self.peak.rate if self._rounds > 2 else np.inf
        return max(self.peak.rate, 2 * scgfs[-1] - scgfs[-2])

    @property
    def is_cold(self) -> bool:
        """A rim that ends paths is shunned, so one n steps wide has a depth of ln n for nothing."""
        if len(self.stages) < 2:
            return self.depth >= POLICY.deepest
        width = 0.0 if len(self.rivals) else special.logsumexp(self._log_flux) - self._log_mixing
        return bool(self.depth >= POLICY.cold + max(width / 2 - 1, 0.0))

    def find(self, states: np.ndarray) -> np.ndarray:
        return positions(self.reader.keys(self.listing.states), self.reader.keys(states))

    def holds(self, state: np.ndarray) -> bool:
        """Whether the state is among those that the driven process often visits."""
        index, log_law = self.find(state[None])[0], self.pair.log_law
        return bool(index >= 0 and log_law[index] > log_law.max() - POLICY.visited)

    def share_with(self, rivals: np.ndarray) -> None:
        self.rivals, self.stages, self._rounds = np.vstack([self.mode, rivals]), [], 0
        self._solve(self.listing, self.pair, self.depth)

    @property
    def errors(self) -> np.ndarray:
        """Of λ, a and λ''. Truncation's fall with the flux, so earlier stages give their size."""
        errors = np.abs(self.pair.values) + np.array([0.0, self.pair.a_spread, 0.0])
        errors = errors * np.exp(-self.depth)
        errors[0] = np.exp(self._log_leak)
        for stage in self.stages[-3:-1]:
            fall = np.exp(min(stage.depth - self.depth + np.log(POLICY.safety), 1.0))
            errors = np.maximum(errors, fall * np.abs(self.pair.values - stage.values))
        return np.maximum(errors, np.exp(-POLICY.deepest)) + self.pair.errors

    def _solve(self, listing: Listing, guess: Eigenpair, aim: float) -> None:
        timed, cheap, pair = self.reader.rule.timed, factorises_cheaply(listing), None
        if not len(self.rivals):  # between rivals, only elimination keeps the rare crossings
            tolerance = 0.03 * np.exp(self._log_mixing - max(aim, POLICY.visited))
            pair = solve_balanced(listing, timed, self.k, guess, cheap, tolerance)
        small = len(listing.f) < POLICY.few_states
        failed = pair is None or not pair.is_sound
        if (failed and (cheap or small)) or (cheap and small and pair and not pair.is_sharp):
            # At k = 0 the rim ends paths only while it is hot: the exact V = 0 has no rounding.
            k = self.k or (0.0 if len(self.rivals) or self.is_cold else 1e-100)
            careful = solve_whole(listing, timed, k, (pair or guess).potential, cheap)
            if pair is None or not pair.errors[1] <= careful.errors[1]:
                pair = careful
        if pair is None or not np.isfinite(pair.values).all():
            self.spent = True
            if not self.stages:
                self._log_leak = np.inf
            return
        pair = pair._replace(log_law=np.maximum(pair.log_law, -2 * POLICY.deepest))
        self.listing, self.pair = listing, pair
        rates = self._driven_rates()
        lost = (listing.weights * listing.leaving).sum(axis=1)
        self._log_flux = pair.log_law + np.log(rates.sum(axis=1) + lost)
        self._rim = lost > 0
        self._log_leak = max(special.logsumexp(self._log_flux[self._rim]), -2 * POLICY.deepest)
        self._log_mixing = self._log_crossing() if len(self.rivals) else self._log_relaxation(rates)
        self.depth = min(self._log_mixing - self._log_leak, POLICY.deepest)
        self.stages.append(_Stage(pair.values, self.depth))
        self.spent |= self.depth >= POLICY.deepest

    def _driven_rates(self) -> np.ndarray:
        listing, potential = self.listing, self.pair.potential
        logs = self.k * listing.g + potential[listing.targets] - potential[:, None]
        if not self.reader.rule.timed:
            logs += self.k * listing.f[listing.targets] - self.pair.values[0]
        moving = (listing.targets >= 0) & (listing.targets != np.arange(len(logs))[:, None])
        return listing.weights * moving * np.exp(np.minimum(logs, POLICY.deepest))

    def _log_relaxation(self, rates: np.ndarray) -> float:
        """The rate at which the driven process diffuses across its own width, where slowest."""
        law = np.exp(self.pair.log_law)
        x = (self.listing.states - self.mode) / self.terrain.unit
        centred, diffusion = x - law @ x, np.zeros((x.shape[1],) * 2)
        for targets, rate in zip(self.listing.targets.T, rates.T, strict=True):
            step = x[targets] - x
            diffusion += (step.T * (law * rate)) @ step / 2
        covariance = (centred.T * law) @ centred
        slowest = np.linalg.eigvals(np.linalg.pinv(diffusion, 1e-13) @ covariance).real.max()
        return float(-np.log(slowest)) if slowest > 0 else min(self._log_leak, 0.0)

    def _log_crossing(self) -> float:
        """The flux at the narrowest point of the widest path between the rivals."""
        ends = self.find(self.rivals)
        if ends.min() < 0:
            return self._log_leak
        graph, top = self.listing.graph().tocoo(), self._log_flux.max() + 1
        narrowness = top - np.minimum(self._log_flux[graph.row], self._log_flux[graph.col])
        tree = csgraph.minimum_spanning_tree(
            sparse.csr_array((narrowness, graph.coords), graph.shape)
        )
        parents = csgraph.breadth_first_order(tree, ends[0], directed=False)[1]
        least = self._log_flux[ends[0]]
        for state in ends:
            while state >= 0:
                least, state = min(least, self._log_flux[state]), parents[state]
        return float(least)

    def deepen(self, by: float) -> None:
        """One stage, which aims to cut the flux through the rim by a factor exp(`by`)."""
        states, flux, top = self.listing.states, self._log_flux, self._log_flux.max()
        by = min(by, max(special.logsumexp(flux) - self._log_leak, 2 * POLICY.visited))
        floor = self._log_leak - by - np.log(self._rim.sum())
        # Shed what the region has left behind; but a narrow pass between rivals must stay.
        kept = flux > floor - (4 * POLICY.visited if len(flux) > 20 * _FIRST_STATES else np.inf)
        kept |= bool(len(self.rivals))
        hot = self._rim & (flux > floor)
        scaled = states[kept] / self.terrain.unit
        covariance = np.atleast_2d(np.cov(scaled.T, bias=True)) + np.eye(self.reader.size)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T / self.terrain.unit[:, None]
        centres = np.vstack([self.mode, self.rivals]) @ whiten
        distance = spatial.distance.cdist(states[hot] @ whiten, centres).min(axis=1)
        # The depth grows as the distance to a power between 1 and 2.
        stretch = np.minimum(((top - floor) / np.maximum(top - flux[hot], 1)) ** 0.6, 2.0)
        step = np.linalg.norm(self.terrain.steps * self.terrain.unit @ whiten, axis=1)
        radius = distance * np.minimum(self._boldness * (stretch - 1), 1.0)
        radius = np.maximum(radius, self._boldness * 1.01 * np.median(step))
        admits = _within_balls(states[hot] @ whiten, radius, whiten)
        exits = self.reader.read(states[hot]).following[self.listing.leaving[hot]]
        starts = np.concatenate([states[kept], exits])
        if len(np.unique(self.reader.keys(starts))) > self.reader.capacity:
            self.spent = True
            return
        listing, complete = spread(self.reader, starts, self.reader.capacity, admits)
        self.reader.require_valid(listing)
        labels, before = listing.classes(), self.find(listing.states)
        inside = labels == labels[np.where(before >= 0, flux[before], -np.inf).argmax()]
        listing, before = listing.only(inside), before[inside]
        self._rounds += 1
        self.spent = not complete or self._rounds >= POLICY.most_stages
        if before.min() >= 0:  # none of the new states leads back yet
            self._boldness *= 2
            return
        guess = self._extend(listing, before, kept, whiten)
        depth = self.depth
        self._solve(listing, guess, depth + by)
        slow = not len(self.rivals) and depth > POLICY.cold and self.depth < depth + by / 4
        self._boldness = 2 * self._boldness if slow else 1.0

    def _extend(
        self, listing: Listing, before: np.ndarray, kept: np.ndarray, whiten: np.ndarray
    ) -> Eigenpair:
        """A guess on new states: the nearest old one's, and the change in a quadratic fit."""
        old, new = (self.listing.states[kept] - self.mode) @ whiten, before < 0
        points = (listing.states[new] - self.mode) @ whiten
        known = np.c_[self.pair.potential - self.pair.log_law / 2, self.pair.log_law]
        some = slice(None, None, 1 + len(old) // 4000)
        fit = np.linalg.lstsq(_quadratic(old[some]), known[kept][some], rcond=1e-8)[0]
        nearest = spatial.KDTree(old, compact_nodes=False).query(points, eps=0.25)[1]
        change = (_quadratic(points) - _quadratic(old[nearest])) @ fit
        change[:, 1] = np.minimum(change[:, 1], 0.0)
        guess = known[before]
        guess[new] = known[kept][nearest] + change
        guess[:, 1] = np.maximum(guess[:, 1], -POLICY.deepest)
        return self.pair._replace(potential=guess @ [1.0, 0.5], log_law=guess[:, 1])


def _within_balls(
    centres: np.ndarray, radii: np.ndarray, whiten: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Whether states lie in a union of balls, which an extra coordinate makes a nearest search."""
    order, size = np.argsort(-radii, kind="stable"), 2 ** np.floor(np.log2(radii))[:, None]
    cells = np.c_[size, np.round(centres / size)][order]  # one ball stands for its like neighbours
    some, most = order[np.unique(cells, axis=0, return_index=True)[1]], radii.max()
    tree = spatial.KDTree(np.c_[centres, np.sqrt((most - radii) * (most + radii))][some])
    return lambda x: tree.query(np.c_[x @ whiten, np.zeros(len(x))], 1, 0, 2, most)[0] < np.inf


def _quadratic(x: np.ndarray) -> np.ndarray:
    rows, columns = np.triu_indices(x.shape[1] + 1)
    x = np.c_[np.ones(len(x)), x]
    return x[:, rows] * x[:, columns]
