"""Sums over the whole support of a scalar law, which see what draws are too few to reach."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special

from ldstop_tf._backend import distributions, pieces
from ldstop_tf._backend.distributions import tfb, tfd
from ldstop_tf.structure import Expression, UnreadableError, expression_of

Function = Callable[[tf.Tensor], tf.Tensor]
Detail = Callable[[np.ndarray], np.ndarray]  # from `[panels, points]` to whether f has a feature

_PANELS, _REACH = 8192, 35.0  # in t, where the unconstrained value is a multiple of sinh t
_SPLITS, _PARTS, _MOST_SPLIT = 11, 8, 128
_BLOCK = 192  # nodes, from whose weights the tail beyond a cut is extrapolated
_COUNTS = 2**15  # on each side of the median
_ROUNDING, _MOST_ERROR, _MOST_LOST = 1e-12, 1e-4, 1e-9


class Nodes(NamedTuple):
    """A law on finitely many values."""

    x: np.ndarray
    f: np.ndarray
    log_weight: np.ndarray

    def tilted(self, k: float) -> tuple[np.ndarray, np.ndarray]:
        """λ, a, I and λ''; and the tilted probabilities."""
        logits = self.log_weight + k * self.f
        centre = self.f[logits.argmax()]
        logits = self.log_weight + k * (self.f - centre)
        scgf, law = special.logsumexp(logits), special.softmax(logits)
        offset = np.where(law > 0, self.f - centre, 0.0)
        a = law @ offset
        return np.array([scgf + k * centre, a + centre, k * a - scgf, law @ (offset - a) ** 2]), law


class Sums(NamedTuple):
    """λ, a, I and λ'', with their errors."""

    values: np.ndarray
    errors: np.ndarray
    resolved: bool  # whether the nodes are close enough together
    contained: bool  # whether they reach far enough


class Quadrature(NamedTuple):
    """Two rules, whose difference gives the error."""

    fine: Nodes
    coarse: Nodes
    rim: np.ndarray  # marks the fine nodes where the support was cut off
    cells: np.ndarray | None = None  # the two ends of the values that each fine node stands for
    blocks: np.ndarray | None = None  # 1 for the fine nodes next to a cut, 2 for the next ones

    @np.errstate(all="ignore")
    def at(self, k: float) -> Sums:
        (values, law), (rough, _) = self.fine.tilted(k), self.coarse.tilted(k)
        spread = np.sqrt(values[3])
        sizes = np.abs(values)
        sizes[:3] += abs(k) * spread + (k != 0), spread, abs(values[0]) + (k != 0)
        errors = np.abs(values - rough) + _ROUNDING * sizes
        distance = np.where(law > 0, np.abs(self.fine.f - values[1]), 0.0)
        resolved = errors[0] <= _MOST_ERROR and errors[1] <= _MOST_ERROR * (spread + abs(values[1]))
        # A tail may hold little of the probability and still much of the mean.
        outer, deviation = law[self.rim] @ distance[self.rim], law @ distance
        contained = law[self.rim].sum() <= 1e-10 and outer <= 1e-7 * deviation + errors[1]
        if law[self.rim] @ distance[self.rim] ** 2 > 1e-6 * values[3] > 0:
            values[3] = errors[3] = np.inf
        if contained:
            on_scgf = (self._beyond(law) + self._beyond(np.exp(self.fine.log_weight))) * (k != 0)
            on_a = self._beyond(law * distance)
            errors[:3] += on_scgf, on_a, on_scgf + abs(k) * on_a
        return Sums(values, errors, bool(resolved), bool(contained))

    def _beyond(self, terms: np.ndarray) -> float:
        """A bound on the rest of a sum over the fine nodes, for tails up to a power law.

        It is twice the geometric series that the last two blocks of nodes begin.
        """
        if self.blocks is None:
            return 0.0
        last, before = (terms[self.blocks == place].sum() for place in (1, 2))
        return float(2 * last**2 / (before - last) if last < before else last)

    def draw(self, k: tf.Tensor, count: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Draws from the tilted law, λ, and whether the nodes serve at this k."""
        k = tf.cast(k, tf.float64)
        logits, rough = (nodes.log_weight + k * nodes.f for nodes in (self.fine, self.coarse))
        scgf = tf.reduce_logsumexp(logits)
        law = tf.exp(logits - scgf)
        serves = tf.abs(scgf - tf.reduce_logsumexp(rough)) <= _MOST_ERROR
        serves &= tf.reduce_sum(tf.gather(law, np.flatnonzero(self.rim))) <= 1e-10
        uniform = tf.random.stateless_uniform([2, count], seed, dtype=tf.float64)
        x = self.fine.x
        index = tf.minimum(tf.searchsorted(tf.cumsum(law), uniform[0], side="right"), len(x) - 1)
        low, high = (
            tf.gather(end, index) for end in ((x, x) if self.cells is None else self.cells)
        )
        return low + uniform[1] * (high - low), scgf, serves


@np.errstate(all="ignore")
def quadrature_for(parts: Sequence[pieces.Piece], f: Function) -> Quadrature | None:
    """The rules, or None if they do not hold all the probability of these pieces.

    Each piece has its own nodes, so none is missed for being narrow, far or rare, and the ends of
    its support are no jumps.
    """
    expression = None
    with contextlib.suppress(UnreadableError):
        expression = expression_of(f, ())

    fine, coarse, rims, cells = [], [], [], []
    for piece in parts:
        rules = _rules(piece, f, expression)
        if rules is None:
            return None
        z = rules.fine.x
        edges = np.concatenate([z[:1], z[1:] / 2 + z[:-1] / 2, z[-1:]])
        ends = (z, z) if distributions.unconstrainer(piece.law) is None else (edges[:-1], edges[1:])
        cells.append([piece.forward(end) for end in ends])
        fine.append((piece.forward(z), rules.fine.f, rules.fine.log_weight + piece.log_weight))
        z, values, log_weight = rules.coarse
        coarse.append((piece.forward(z), values, log_weight + piece.log_weight))
        rims.append(rules.rim)
    return Quadrature(
        Nodes(*np.hstack(fine)),
        Nodes(*np.hstack(coarse)),
        np.hstack(rims),
        np.hstack(cells),
        np.hstack([_blocks(rim) for rim in rims]),
    )


def _blocks(is_cut: np.ndarray) -> np.ndarray:
    place = np.arange(len(is_cut)) // _BLOCK + 1
    place = np.where(place <= 2, place, 0)
    return np.maximum(place * is_cut[0], place[::-1] * is_cut[-1])


def _rules(
    piece: pieces.Piece, of_whole: Function, expression: Expression | None
) -> Quadrature | None:
    """In rising order of the piece's own variable."""

    def f(z: tf.Tensor) -> tf.Tensor:
        return of_whole(piece.forward(z))

    def has_feature(z: np.ndarray) -> np.ndarray:
        if expression is None or expression.is_polynomial:
            return np.zeros(len(z), bool)
        ends = np.sort(piece.forward(z[:, [0, -1]]), axis=1)
        heights = expression.detail(ends[:, :1], ends[:, 1:])[:, 0]
        return (heights > 0) & (heights < np.inf)

    law, draws = piece.law, piece.draws()
    bijector = pieces.free_coordinates(law, draws)
    try:
        if bijector is None:
            rules = _counts(law, f, draws)
        else:
            rules = _panels(law, f, has_feature, draws, bijector)
    except (tf.errors.InvalidArgumentError, ValueError, IndexError, NotImplementedError):
        # The law or f refuses far values, or the law has no CDF.
        return None
    totals = [special.logsumexp(nodes.log_weight) for nodes in rules[:2]]
    if not abs(totals[0]) < _MOST_LOST:
        return None
    fine, coarse = (
        nodes._replace(log_weight=nodes.log_weight - total)
        for nodes, total in zip(rules[:2], totals, strict=True)
    )
    return Quadrature(fine, coarse, rules.rim)


def _usable(nodes: Nodes) -> Nodes:
    usable = np.isfinite(nodes).all(axis=0)
    if not usable.any():
        raise ValueError("no node has a finite weight")
    return Nodes(*(part[usable] for part in nodes))


def _counts(law: tfd.Distribution, f: Function, draws: np.ndarray) -> Quadrature:
    values, is_cut = distributions.outcomes(law, most=2 * _COUNTS), [False, False]
    if values is None:
        middle = np.sort(draws)[len(draws) // 2]
        below, above = (distributions.room(law, middle, side, _COUNTS) for side in (-1, 1))
        values, is_cut = middle + np.arange(-below, above + 1), [below == _COUNTS, above == _COUNTS]
    x = tf.constant(values, tf.float64)
    nodes = _usable(Nodes(values, f(x).numpy(), distributions.log_density(law, x).numpy()))
    rim = np.zeros(len(nodes.x), bool)
    rim[0] = is_cut[0]
    rim[-1] |= is_cut[1]
    return Quadrature(nodes, nodes, rim)


def _panels(
    law: tfd.Distribution,
    f: Function,
    has_feature: Detail,
    draws: np.ndarray,
    bijector: tfb.Bijector,
) -> Quadrature:
    free = bijector.inverse(tf.constant(draws, law.dtype)).numpy().astype(float)
    low, centre, high = np.percentile(free[np.isfinite(free)], [25, 50, 75])

    def evaluate(t: np.ndarray) -> Nodes:
        u = tf.constant(centre + (high - low) * np.sinh(t.ravel()), law.dtype)
        x = tf.cast(tf.identity(bijector.forward(u)), tf.float64)
        stretch = np.asarray(bijector.forward_log_det_jacobian(u, event_ndims=0), float)
        density = distributions.log_density(law, x).numpy() + stretch
        density += np.log((high - low) * np.cosh(t.ravel()))
        return Nodes(*(part.reshape(t.shape) for part in (x.numpy(), f(x).numpy(), density)))

    edges = _refined_edges(evaluate, has_feature)
    rules = _gauss(evaluate, edges)
    if abs(special.logsumexp(rules.fine.log_weight)) < _MOST_LOST:
        return rules
    return _with_lumped_ends(law, f, evaluate, edges)


def _with_lumped_ends(
    law: tfd.Distribution, f: Function, evaluate: Callable[[np.ndarray], Nodes], edges: np.ndarray
) -> Quadrature:
    """For a density with a pole at an end, such as Beta(½, ½), where x runs out of digits."""
    ends = np.asarray(distributions.support_ends(law))
    x = evaluate(edges).x
    clear = np.abs(x - ends[:, None]) > 1e-8 * np.abs(x) + 1e-250
    cuts = x[clear.all(axis=0)][[0, -1]]
    masses = np.array([law.cdf(cuts[0]), law.survival_function(cuts[1])])
    lumped = np.isfinite(ends) & (masses > 1e-11)
    fine, coarse, rim, *_ = _gauss(evaluate, edges[clear[lumped].all(axis=0)])
    for side in np.flatnonzero(lumped):
        place = side * len(fine.x), side * len(coarse.x)
        # One rule has the lump at the cut and the other at the end, so the error covers both.
        lumps = [
            (at, f(tf.constant([at], tf.float64)).numpy()[0], np.log(masses[side]))
            for at in (cuts[side], ends[side])
        ]
        fine, coarse = (
            Nodes(*np.insert(np.array(nodes), at, lump, axis=1))
            for nodes, at, lump in zip((fine, coarse), place, lumps, strict=True)
        )
        rim = np.append(rim[:-3], [False] * 4) if side else np.append([False] * 4, rim[3:])
    return Quadrature(fine, coarse, rim)


def _gauss(evaluate: Callable[[np.ndarray], Nodes], edges: np.ndarray) -> Quadrature:
    middle, half = (edges[1:, None] + edges[:-1, None]) / 2, np.diff(edges)[:, None] / 2
    rules = []
    for order in (3, 2):
        places, weights = np.polynomial.legendre.leggauss(order)
        x, values, density = evaluate(middle + half * places)
        log_weight = density + np.log(half * weights)
        rules.append(_usable(Nodes(x.ravel(), values.ravel(), log_weight.ravel())))
    place = np.arange(len(rules[0].x))
    return Quadrature(rules[0], rules[1], np.minimum(place, place[::-1]) < 3)


def _refined_edges(evaluate: Callable[[np.ndarray], Nodes], has_feature: Detail) -> np.ndarray:
    """Panels are split again and again around the jumps and kinks of f and of the density.

    Interval arithmetic shows the features of f that lie between the samples.
    """
    starts, width = np.linspace(-_REACH, _REACH, _PANELS, endpoint=False, retstep=True)
    edges = [starts, np.array([_REACH])]
    for _ in range(_SPLITS):
        z, f, density = evaluate(starts[:, None] + width * np.linspace(0, 1, 5))
        top = np.nan_to_num(density, nan=-np.inf).max(axis=1)
        rough = _is_rough(f, 0.0) | _is_rough(np.maximum(density, top[:, None] - 50), 1e-9)
        kinds = (
            np.flatnonzero(rough & (top > -1e4)),
            np.flatnonzero(has_feature(z) & (top > -np.inf)),
        )
        chosen = np.union1d(*(own[np.argsort(-top[own])[:_MOST_SPLIT]] for own in kinds))
        if not chosen.size:
            break
        width /= _PARTS
        starts = (starts[chosen, None] + width * np.arange(_PARTS)).ravel()
        edges.append(starts)
    return np.unique(np.concatenate(edges))


def _is_rough(values: np.ndarray, noise: float) -> np.ndarray:
    allowed = 1e-4 * np.ptp(values, axis=1) + 1e-12 * np.abs(values).max(axis=1) + noise
    return np.abs(np.diff(values, 4, axis=1)[:, 0]) > allowed
