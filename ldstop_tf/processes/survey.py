"""What a local rule's state space is like, found by walks that ignore the rates."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import ranges
from ldstop_tf._backend.graphs import Reading
from ldstop_tf._backend.rows import choose, pick, where_rows
from ldstop_tf._backend.tracing import traced
from ldstop_tf._numerics.statistics import grows_without_bound
from ldstop_tf.core.dynamics import Fingerprint, Search
from ldstop_tf.errors import FunctionError, ReducibleError
from ldstop_tf.processes import details
from ldstop_tf.processes.outward_moves import OutwardMoves
from ldstop_tf.processes.rule import Rule

_WALKERS = 64
_MOST_COUNTS_WITH_TAILS, _LONGEST_TAIL = 6, 128
_MOST_DETAIL = 2**16  # numbers in the neighbours of the states that a fingerprint looks at
_MOST_RELEASED = 2**24  # moves times sites, in version 0.1
_LEGS = (1, 1, 2, 4, 8, 16, 32, 64, 128, 256, 512)


class Survey(Search):
    """Each walker favours its own moves, so it heads for some extreme of the space.

    Attributes:
        states: `[legs, walkers, *state]`, further and further from x0. All can be reached.
        levels: The values that sites take, if there are just two.
    """

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.states = self._explore()
        values = np.unique(self.states)
        self.levels = tuple(values.tolist()) if len(values) == 2 else ()
        if rule.changes is not None:
            self.levels = (0.0, 1.0) if rule.changes.values == 2 else ()
        self.sample = self.states[-3:, :8].reshape(-1, *rule.shape)
        self._probes = np.concatenate([rule.x0[None], self.states[3, :8], self.sample])
        self._tables = rule.read(self._probes)
        weights, f, g = rule.read(self.states[:4, :4].reshape(-1, *rule.shape))
        if not (np.isfinite(f).all() and np.isfinite(g).all() and np.isfinite(weights).all()):
            raise FunctionError(
                "A weight, `f` or `g` is NaN or infinite at a state near x0. Give every state and "
                "every possible move a finite value."
            )
        rule.require_by_row(self.states[3:5, :11].reshape(-1, *rule.shape))

    def _explore(self) -> np.ndarray:
        rule = self.rule
        random = np.random.RandomState(0)  # a stream that NumPy never changes
        favour = np.exp(2 * random.standard_normal((_WALKERS, rule.count))).astype(rule.precision)

        @traced
        def walk(x: tf.Tensor, uniforms: tf.Tensor, steps: tf.Tensor) -> tf.Tensor:
            def advance(step: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                weights = rule.weights(x)
                allowed = tf.cast(weights > 0, x.dtype)
                sound = tf.reduce_all(weights >= 0, 1) & tf.reduce_any(weights > 0, 1)
                moved = rule.land(x, choose(allowed * favour, uniforms[step]))
                stay = tf.reshape(~sound, [-1] + [1] * len(rule.shape))
                return step + 1, tf.ensure_shape(tf.where(stay, x, moved), x.shape)

            return tf.while_loop(lambda step, x: step < steps, advance, (0, x))[1]

        x = np.broadcast_to(rule.x0, (_WALKERS, *rule.shape)).astype(rule.precision)
        rule.require_valid(x[:1])
        visited = []
        for steps in _LEGS:
            uniforms = random.uniform(size=(_LEGS[-1], _WALKERS)).astype(rule.precision)
            x = walk(tf.constant(x), tf.constant(uniforms), tf.constant(steps)).numpy()
            rule.require_valid(x)
            self._require_movement(x)
            visited.append(x)
        return np.array(visited, float)

    def _require_movement(self, states: np.ndarray) -> None:
        if self.rule.changes is not None or self.rule.killing:
            return
        following = self.rule.neighbours(tf.constant(states)).numpy()
        stuck = (following == states[:, None]).reshape(len(states), -1).all(axis=1)
        if stuck.any():
            raise ReducibleError(
                f"The rule reaches the state {states[stuck.argmax()]}, which has no way out: its "
                "only moves stay put. Add a move that leaves it, or forbid those that enter it. "
                "To study the time until it is reached, use `process.killed(where)`."
            )

    @property
    def bounded(self) -> bool:
        """Whether the walks stopped finding new extremes."""
        extent = np.abs(self.states - self.rule.x0).reshape(len(_LEGS), -1).max(axis=1)
        return bool(self.levels or self.rule.changes) or extent[-1] <= extent[:-2].max()

    @property
    def observable_varies(self) -> bool:
        return bool(np.ptp(self._tables[1]) > 0)

    def fingerprint(self) -> Fingerprint:
        rule = self.rule
        weights, f, g = (table.astype(rule.precision) for table in self._tables)
        walkers = max(1, _MOST_DETAIL // (len(_LEGS) * rule.count * rule.x0.size))
        probes = self.states[:, :walkers].astype(rule.precision)
        batch = tf.constant(probes[:, 0])

        def detail(*parts: Callable[[tf.Tensor], tf.Tensor]) -> str:
            return details.detail([Reading(lambda x: [p(x) for p in parts], batch)], parts, probes)

        def of_moves(x: tf.Tensor) -> tf.Tensor:
            return rule.g(x, rule.weights(x))

        own = [rule.neighbours] * (rule.changes is None) + [rule.loss] * bool(rule.killing)
        return details.fingerprint(
            [rule.timed, rule.x0, self._following, weights],
            [f, g],
            detail(rule.weights, *own),
            detail(rule.f, of_moves) if rule.has_g else detail(rule.f),
        )

    def _following(self) -> Iterator[np.ndarray]:
        """The next states, which released files rest on; for other lattices, the moves."""
        rule, size = self.rule, self.rule.count * self.rule.x0.size
        if rule.changes and (size > _MOST_RELEASED or not hasattr(rule.process, "flips")):
            yield from rule.changes[:2]
            return
        for part in np.array_split(self._probes, len(self._probes) if size > _MOST_DETAIL else 1):
            yield rule.neighbours(tf.constant(part, rule.precision)).numpy()

    def symmetries(self) -> tuple[bool, bool]:
        """Whether process and observable are unchanged by shifts, and by swapping the levels."""
        if not (self.levels or self.rule.changes) or not self.rule.shape:
            return False, False
        shifts = all(
            self.is_symmetric(functools.partial(np.roll, shift=1, axis=axis))
            for axis in range(-len(self.rule.shape), 0)
        )
        inverted = sum(self.levels) - self.sample, -self._marks
        return shifts, bool(self.levels) and self._is_like_original(*inverted)

    def is_symmetric(self, moved: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Whether they are unchanged by this rearrangement of the last axes."""
        return self._is_like_original(moved(self.sample), moved(self._marks))

    def _is_like_original(self, states: np.ndarray, marks: np.ndarray) -> bool:
        scale = np.abs(self._original).max(axis=1, keepdims=True)
        return bool(np.all(np.abs(self._signature(states, marks) - self._original) <= 1e-5 * scale))

    @functools.cached_property
    def _marks(self) -> np.ndarray:
        return np.random.RandomState(0).standard_normal(self.rule.shape)

    @functools.cached_property
    def _original(self) -> np.ndarray:
        return self._signature(self.sample, self._marks)

    def _signature(self, states: np.ndarray, marks: np.ndarray) -> np.ndarray:
        rule, marks, flat = self.rule, marks.ravel(), states.reshape(len(states), -1)
        weights, f, g = rule.read(states)
        if rule.changes is None:
            places = rule.tabulate(states)[0].reshape(*weights.shape, -1) @ marks
        else:
            sites, shifts, values = rule.changes
            change = (flat[:, sites] + shifts) % values - flat[:, sites]
            places = (flat @ marks)[:, None] + np.sum(change * marks[sites], axis=2)
        moves = weights * (2 + np.sin(places - sum(self.levels) / 2 * marks.sum()))
        return np.array([f, moves.sum(axis=1), (moves * g).sum(axis=1)])

    def _open_heading(self, allowed: np.ndarray) -> np.ndarray:
        """Each walker's last leg, or zero where it has met a wall or is heading for one at 0."""
        middle, end = self.states[-2:]
        heading = np.where(np.abs(end - middle) > _LEGS[-1] / 8, end - middle, 0.0)
        following = self.rule.neighbours(tf.constant(end, self.rule.precision)).numpy()
        onward = ((following - end[:, None]) * heading[:, None] > 0).reshape(*allowed.shape, -1)
        outward = (end * heading > 0).reshape(len(end), -1)
        free = (onward & allowed[:, :, None]).any(axis=1) & outward
        blocked = ((heading != 0).reshape(free.shape) & ~free).any(axis=1)
        heading[blocked] = 0.0
        return heading

    def open_moves(self, states: np.ndarray) -> float:
        if self.rule.changes is None:
            return np.inf
        weights = self.rule.weights(tf.constant(states[:: -(-len(states) // _WALKERS)]))
        return float(np.mean(np.count_nonzero(weights, axis=1)))

    def diverges(self, k: float) -> bool:
        """Staying at x costs its escape rate, so λ is infinite if k f outgrows that."""
        rule = self.rule
        if self.bounded or not rule.timed:
            return False
        end = self.states[-1]
        allowed = rule.weights(tf.constant(end, rule.precision)).numpy() > 0
        heading = self._open_heading(allowed)
        gains = []
        for stretch in (1e4, 1e5, 1e6):
            x = tf.constant(end + stretch * heading, rule.precision)
            weights = rule.weights(x).numpy()
            reachable = ((weights > 0) == allowed).all(axis=1) & (weights >= 0).all(axis=1)
            with np.errstate(all="ignore"):
                gain = k * rule.f(x).numpy() - weights.sum(axis=1) * (1 + 1e-6)
                gain -= rule.loss(x).numpy()
            gains.append(np.where(reachable, gain, np.nan))
        return grows_without_bound(np.array(gains))

    def explodes(self, k: float) -> bool:
        if self.bounded or not self.rule.timed:
            return False
        return OutwardMoves(self.rule, self.states[3]).explodes(k)

    def runaway_paths(self, typical: np.ndarray) -> OutwardMoves | None:
        return None if self.bounded or not self.rule.has_g else OutwardMoves(self.rule, typical)

    def extent(self) -> tuple[float, float]:
        rule, x = self.rule, tf.constant(self.rule.x0[None], self.rule.precision)
        values = (0.0, rule.changes.values - 1.0) if rule.changes else ranges.ANY
        f = ranges.range_of(rule.f, values, x)
        g = ranges.range_of(lambda x: rule.g(x, rule.weights(x)), values, x)
        return ranges.total(f, ranges.product(g, (0.0, np.inf)) if rule.timed else g)

    def is_alive(self, states: np.ndarray) -> np.ndarray:
        if not self.rule.killing:
            return super().is_alive(states)
        return ~self.rule.killing(tf.constant(states, self.rule.precision)).numpy()

    def tail_states(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        """Each repeats one move while it can, which goes far and reaches only possible states."""
        if self.levels or self.rule.changes or self.rule.x0.size > _MOST_COUNTS_WITH_TAILS:
            return None
        count, reach = len(states) // 4, np.clip(6 * states.std(axis=0).max(), 4, _LONGEST_TAIL)
        moves = random.integers(self.rule.count, size=count, dtype=np.int32)
        lengths = random.integers(1, reach + 1, size=count, dtype=np.int32)
        starts = states[random.integers(len(states), size=count)]
        return self._repeat(*map(tf.constant, (starts, moves, lengths))).numpy()

    @functools.cached_property
    def _repeat(self) -> Callable[..., tf.Tensor]:
        def repeat(x: tf.Tensor, moves: tf.Tensor, lengths: tf.Tensor) -> tf.Tensor:
            def step(t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                landed = pick(self.rule.neighbours(x), moves)
                return t + 1, where_rows(t < lengths, landed, x)

            return tf.while_loop(lambda t, x: tf.reduce_any(t < lengths), step, (0, x))[1]

        return traced(repeat)

    def scattered(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        reached = self.states[4:].reshape(-1, *self.rule.shape)
        return reached[random.integers(len(reached), size=len(states))]
