"""The jumps of a diffusion: a local rule, whose part of Λ adds to that of the continuous motion."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import tensorflow as tf

from ldstop_tf._backend.calculus import Field
from ldstop_tf._backend.rows import choose, pick, where_rows
from ldstop_tf.processes.observable import Observable
from ldstop_tf.processes.rule import Rule


class JumpTerms(NamedTuple):
    following: tf.Tensor
    rates: tf.Tensor
    gains: tf.Tensor
    loss: tf.Tensor


class Jumps:
    """`placed` takes a state into the space: between the walls, and within the periods."""

    def __init__(
        self, process: Any, jump: object, precision: str, check: bool, placed: Field
    ) -> None:
        own = {"moves": process.jump_rule, "x0": process.x0, "ends": getattr(process, "ends", ())}
        rule = SimpleNamespace(**own, continuous_time=True, changes=None)
        self.rule = Rule(rule, Observable(f=0.0, g=jump), precision, check)
        self._placed = placed

    def terms(self, x: tf.Tensor) -> JumpTerms:
        rates, following = self.rule.weights(x), self.rule.neighbours(x)
        following = self._placed(tf.reshape(following, [-1, x.shape[1]]))
        following = tf.reshape(following, [-1, self.rule.count, x.shape[1]])
        return JumpTerms(following, rates, self.rule.g(x, rates), self.rule.loss(x))

    def tilted(
        self, x: tf.Tensor, terms: JumpTerms, potential: Field, k: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The controlled rates, and their log ratios to the original ones."""
        both = tf.reshape(tf.concat([x[:, None], terms.following], axis=1), [-1, x.shape[1]])
        values = tf.reshape(potential(both), [-1, self.rule.count + 1])
        factors = k * terms.gains + values[:, 1:] - values[:, :1]
        factors = tf.where(terms.rates > 0, factors, tf.zeros_like(factors))
        return terms.rates * tf.exp(factors), factors

    def step(
        self,
        x: tf.Tensor,
        normal: tf.Tensor,
        dt: tf.Tensor | float,
        tilted: Callable[[tf.Tensor, JumpTerms], tuple[tf.Tensor, tf.Tensor]],
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """At most one jump: the state, what it adds, and the log ratio to the original step."""
        terms = self.terms(x)
        rates, factors = tilted(x, terms)
        uniform = tf.math.erfc(normal * 0.5**0.5) / 2
        total, original = (
            tf.reduce_sum(rates, 1) * dt,
            (tf.reduce_sum(terms.rates, 1) + terms.loss) * dt,
        )
        chance = -tf.math.expm1(-total)
        jumps = uniform < chance
        choice = choose(rates, tf.math.divide_no_nan(uniform, chance))
        if_jump = pick(factors, choice) + tf.math.log(_once(total) / _once(original))
        return (
            where_rows(jumps, pick(terms.following, choice), x),
            tf.where(jumps, pick(terms.gains, choice), 0),
            tf.where(jumps, if_jump, original - total),
        )


def _once(expected: tf.Tensor) -> tf.Tensor:
    """The chance of any jump, over their expected number."""
    expected = tf.maximum(expected, 1e-30)
    return -tf.math.expm1(-expected) / expected
