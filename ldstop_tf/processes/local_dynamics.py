"""Simulating a chain or jump process given by a rule."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf import controls
from ldstop_tf._backend import rows
from ldstop_tf._backend.rows import choose, pick, where_rows
from ldstop_tf._backend.tracing import traced
from ldstop_tf.core.dynamics import Controlled, Local, Move, Simulator
from ldstop_tf.core.space import Space
from ldstop_tf.inputs import options
from ldstop_tf.processes import choices
from ldstop_tf.processes.rule import Rule
from ldstop_tf.processes.survey import Survey

_MOST_NEIGHBOUR_NUMBERS = 2**24
_MOST_COUNTS_WITH_TAILS, _LONGEST_TAIL = 6, 128


class LocalSimulator(Simulator):
    """Only the moves out of the walkers' own states are ever looked at."""

    def __init__(self, rule: Rule, suggestion: Callable[[], Any]) -> None:
        options.within_limit(
            "The number of moves times the size of a state",
            rule.count * rule.x0.size,
            "Use a smaller system.",
            _MOST_NEIGHBOUR_NUMBERS,
        )
        self.rule, self._suggestion = rule, suggestion
        self.survey = Survey(rule)
        translation, inversion = self.survey.symmetries()
        self.space = Space(
            "local",
            rule.shape,
            rule.precision,
            continuous_time=rule.timed,
            levels=self.survey.levels,
            translation=translation,
            inversion=inversion,
        )
        self.start, self.moves = rule.x0, rule.count
        self.bounded, self.observable_varies = self.survey.bounded, self.survey.observable_varies
        self.fast_differences = False

    def default_control(self, potential: bool) -> controls.Control:
        suggested = self._suggestion()
        if suggested is not None:
            return suggested
        if self.space.levels:
            return controls.LatticePotential()
        one_integer = self.space.size == 1 and not np.mod(self.survey.states, 1).any()
        if potential and one_integer:
            return controls.SplinePotential()
        return controls.CountPotential()

    def attach(self, control: controls.Control, seed: int) -> None:
        super().attach(control, seed)
        flips = self.rule.flips
        self.fast_differences = (
            flips is not None and self.control.flip_differences(flips) is not None
        )

    @property
    def footprint(self) -> int:
        rule, own = self.rule, super().footprint
        if not self.fast_differences:
            return rule.count * own
        lists_neighbours = rule.g_on_pairs or not rule.timed
        return 16 * (rule.count + self.space.size) + lists_neighbours * rule.count * self.space.size

    @property
    def jacobian_footprint(self) -> int:
        return super().jacobian_footprint + self.control.footprint

    def noise(self, seed: tf.Tensor, steps: Any, batch: Any) -> tf.Tensor:
        return rows.uniforms(seed, steps, batch, self.rule.timed, self.space.precision)

    def at(self, k: tf.Tensor) -> "_ControlledRule":
        return _ControlledRule(self, tf.cast(k, self.space.precision))

    def terms(self, x: tf.Tensor) -> dict[str, tf.Tensor]:
        rule = self.rule
        weights = rule.weights(x)
        terms = {"weights": weights, "on_move": rule.g(x, weights), "in_state": rule.f(x)}
        if not self.fast_differences:
            terms["neighbours"] = rule.neighbours(x)
        if not rule.timed:
            terms["weights"] = weights / tf.reduce_sum(weights, axis=1, keepdims=True)
            terms["on_move"] += rule.on_each(rule.f, rule.neighbours(x))
        return terms

    def views(self) -> dict[str, Any]:
        def moves(k: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            return self.rule.neighbours(x), self.at(k).tilt(x, self.terms(x))[0]

        return {"moves": moves}

    def fingerprint(self) -> dict[str, str]:
        return self.survey.fingerprint()

    def inspect(self, states: np.ndarray) -> None:
        self.rule.require_valid(states[np.isfinite(states).reshape(len(states), -1).all(axis=1)])

    def diverges(self, k: float) -> bool:
        return self.survey.diverges(k)

    def tail_states(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        """Each repeats one move while it can, which goes far and reaches only possible states."""
        if self.space.levels or self.space.size > _MOST_COUNTS_WITH_TAILS:
            return None
        count, reach = len(states) // 4, np.clip(6 * states.std(axis=0).max(), 4, _LONGEST_TAIL)
        moves = random.integers(self.rule.count, size=count, dtype=np.int32)
        lengths = random.integers(1, reach + 1, size=count, dtype=np.int32)
        starts = states[random.integers(len(states), size=count)]
        return self._repeat(*map(tf.constant, (starts, moves, lengths))).numpy()

    @functools.cached_property
    def _repeat(self) -> Any:
        def repeat(x: tf.Tensor, moves: tf.Tensor, lengths: tf.Tensor) -> tf.Tensor:
            def step(t: tf.Tensor, x: tf.Tensor) -> Any:
                landed = pick(self.rule.neighbours(x), moves)
                return t + 1, where_rows(t < lengths, landed, x)

            return tf.while_loop(lambda t, x: tf.reduce_any(t < lengths), step, (0, x))[1]

        return traced(repeat)

    def scattered(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        reached = self.survey.states[4:].reshape(-1, *self.space.shape)
        return reached[random.integers(len(reached), size=len(states))]


class _ControlledRule(Controlled):
    def __init__(self, simulator: LocalSimulator, k: tf.Tensor) -> None:
        self.simulator, self.rule, self.k = simulator, simulator.rule, k
        self.control = simulator.control
        if simulator.fast_differences:
            self.differences = self.control.flip_differences(self.rule.flips)

    def tilt(self, x: tf.Tensor, terms: dict[str, tf.Tensor]) -> tuple[tf.Tensor, ...]:
        """The controlled weights, their log ratio to the original ones, and the local SCGF."""
        weights = terms["weights"]
        if self.simulator.fast_differences:
            factor = self.differences(x)
        else:
            both = tf.concat([x[:, None], terms["neighbours"]], axis=1)
            values = self.control.value(tf.reshape(both, [-1, *self.rule.shape]))
            values = tf.reshape(values, [-1, self.rule.count + 1])
            factor = values[:, 1:] - values[:, :1]
        factor = tf.where(weights > 0, factor + self.k * terms["on_move"], tf.zeros_like(weights))
        if self.rule.timed:
            tilted = weights * tf.exp(factor)
            return tilted, factor, tf.reduce_sum(tilted - weights, 1) + self.k * terms["in_state"]
        top = tf.reduce_max(tf.where(weights > 0, factor, factor.dtype.min), 1, keepdims=True)
        top = tf.stop_gradient(top)
        tilted = weights * tf.exp(tf.where(weights > 0, factor - top, factor))
        total = tf.reduce_sum(tilted, axis=1, keepdims=True)
        scgf = top + tf.math.log(total)
        return tilted / total, factor - scgf, scgf[:, 0]

    def local(self, x: tf.Tensor, terms: dict[str, tf.Tensor]) -> Local:
        tilted, _, scgf = self.tilt(x, terms)
        a = tf.reduce_sum(tilted * terms["on_move"], axis=1)
        if not self.rule.timed:
            return Local(scgf, a, tf.ones_like(a))
        return Local(scgf, a + terms["in_state"], 1 / tf.reduce_sum(tilted, axis=1))

    def move(self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool = False) -> Move:
        terms = self.simulator.terms(x)
        tilted, log_ratios, _ = self.tilt(x, terms)
        choice = choose(tf.stop_gradient(tilted), noise[:, 0])
        total = tf.reduce_sum(tilted, axis=1)
        # A walker at a faulty state stays there, so that the fault can be named.
        sound = tf.reshape(total > 0, [-1] + [1] * len(self.rule.shape))
        state = tf.where(sound, self.rule.land(x, choice), x)
        log_prob = tf.math.log(pick(tilted, choice) / total)
        log_ratio, on_move = (
            pick(log_ratios, choice),
            pick(terms["on_move"], choice),
        )
        if not self.rule.timed:
            return choices.chain_move(state, log_prob, log_ratio, on_move)
        escape = tf.reduce_sum(terms["weights"], axis=1), total
        observable = terms["in_state"], on_move
        return choices.jump_move(state, log_prob, log_ratio, escape, observable, noise[:, 1])
