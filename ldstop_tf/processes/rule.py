"""A local rule and its observable, checked and in one form."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.rows import batch_size, pick
from ldstop_tf.core.space import Changes
from ldstop_tf.errors import FunctionError, InputError, ReducibleError
from ldstop_tf.inputs import functions, options
from ldstop_tf.inputs.combinations import Combination
from ldstop_tf.inputs.lifting import lifted
from ldstop_tf.inputs.messages import warn_of_repair
from ldstop_tf.inputs.sums import PRINTED_ROUNDING
from ldstop_tf.processes.killing import Killing
from ldstop_tf.processes.observable import Observable


class Rule:
    """The moves of a `LocalChain` or `LocalJumpProcess`, with f and g."""

    def __init__(
        self, process: Any, observable: Observable, precision: str, check: bool = True
    ) -> None:
        self.process, self.observable, self.precision = process, observable, precision
        self.x0, self.timed = process.x0, process.continuous_time
        self.changes: Changes | None = process.changes
        self.shape = self.x0.shape
        self._f = lifted(observable.f, is_discrete=True)
        self._g = lifted(observable.g, is_discrete=True)
        self._moves = process.moves if self.changes else lifted(process.moves, is_discrete=True)
        self._warned = False
        self.count = self._count_moves(check)
        self.killing = Killing.of(process, precision, check, is_discrete=True)
        self.g_on_pairs = callable(self._g) and functions.required_arguments(self._g) != 1
        self._terms: Combination | None = None
        if isinstance(self._g, Combination):  # whose terms may have different forms
            own = [(c, Rule(process, Observable(g=g), precision, check)) for c, g in self._g.terms]
            self._terms, self.g_on_pairs = Combination(own), any(r.g_on_pairs for _, r in own)
        if not callable(self._f):
            if np.size(self._f) > 1:
                raise InputError(
                    "For a local rule, `f` is a number or a function of the states, not an array. "
                    "For a weight a site, write `lambda x: (x * weights).sum(axis=1)`."
                )
            self._f = options.number("For a local rule, `f`, if not a function,", self._f or 0.0)
        if not callable(self._g):
            self._g = self._constant_g()
        if check:
            self._check_observable()

    def _count_moves(self, check: bool) -> int:
        batch = functions.probe_batch(self.x0, self.precision)
        if self.changes is not None:
            count = len(self.changes.sites)
            if check and callable(self.process.rates):
                rates = lifted(self.process.rates, is_discrete=True)
                found = functions.trace("`rates`", rates, batch)
                if found not in ((), (len(batch), count)):
                    wanted = self.shape if count == self.x0.size else (count,)
                    functions.require_shape("`rates`", found, wanted, batch)
            return count
        if not check:
            return int(np.prod(tf.convert_to_tensor(self._moves(batch)[1]).shape[1:]))
        found = functions.trace("`moves`", self._moves, batch)
        if not isinstance(found, list) or len(found) != 2:
            raise FunctionError(
                f"`moves` returned shape {found}. It must return a pair: the next states "
                "[batch, m, *state] and their weights [batch, m]."
            )
        count = found[0][1] if len(found[0]) > 1 else 1
        functions.require_shape(
            "`moves`, for the next states,", found[0], (count, *self.shape), batch
        )
        functions.require_shape("`moves`, for the weights,", found[1], (count,), batch)
        return count

    def _constant_g(self) -> np.ndarray:
        g = options.finite_array("`g`, if not a function,", 0.0 if self._g is None else self._g)
        if g.size not in (1, self.count):
            raise InputError(
                f"`g` has shape {g.shape}, and the rule has {self.count} moves. Give one value a "
                "move, a number, or a function g(x, y)."
            )
        return np.broadcast_to(g.ravel(), self.count)

    def _check_observable(self) -> None:
        batch = functions.probe_batch(self.x0, self.precision, avoid=[self.count])
        if callable(self._f):
            functions.check("`f`", self._f, (), batch)
        if self._terms:
            return
        if self.g_on_pairs:
            functions.check("`g`", self._g, (), batch, batch)
        elif callable(self._g):
            found = functions.trace("`g`", self._g, batch)
            if found != tuple(batch.shape) or self.x0.size != self.count:
                functions.require_shape("`g`", found, (self.count,), batch)

    def _given_weights(self, x: tf.Tensor) -> tf.Tensor:
        if self.changes is not None:
            return self.process.move_rates(x)
        return functions.tidy(self._moves(x)[1], x, [self.count])

    def weights(self, x: tf.Tensor) -> tf.Tensor:
        """`[batch, moves]`, as the user gives them; but zero for a move that ends the path."""
        weights = self._given_weights(x)
        if not self.killing:
            return weights
        ends = self.on_each(self.killing, self._following(x, weights)) > 0
        return tf.where(ends, tf.zeros_like(weights), weights)

    def loss(self, x: tf.Tensor) -> tf.Tensor:
        """The weight of the moves that end the path."""
        if not self.killing:
            return tf.zeros([batch_size(x)], x.dtype)
        return tf.reduce_sum(self._given_weights(x) - self.weights(x), axis=1)

    def neighbours(self, x: tf.Tensor) -> tf.Tensor:
        """`[batch, moves, *state]`. A move that is not possible stays put, where all is defined."""
        return self._following(x, self.weights(x) if self.killing else None)

    def _following(self, x: tf.Tensor, weights: tf.Tensor | None) -> tf.Tensor:
        following, given = self._moves(x)
        following = functions.tidy(following, x, [self.count, *self.shape])
        weights = given if weights is None else weights
        possible = functions.tidy(weights, x, [self.count] + [1] * len(self.shape)) > 0
        return tf.where(possible, following, x[:, None])

    def land(self, x: tf.Tensor, choice: tf.Tensor) -> tf.Tensor:
        """The state after the chosen move."""
        if self.changes is None:
            return pick(self.neighbours(x), choice)
        sites, shifts, values = self.changes
        every = tf.range(self.x0.size)
        for column, by in zip(sites.T.astype(np.int32), shifts.T, strict=True):
            hit = tf.equal(every, tf.gather(column, choice)[:, None])
            moved = (
                tf.reshape(x, [-1, self.x0.size])
                + tf.gather(tf.constant(by, x.dtype), choice)[:, None]
            )
            moved = tf.where(moved < values, moved, moved - values)
            x = tf.where(
                tf.reshape(hit, [-1, *self.shape]), tf.reshape(moved, [-1, *self.shape]), x
            )
        return x

    def on_each(self, function: Callable[..., tf.Tensor], *states: tf.Tensor) -> tf.Tensor:
        """`[batch, moves]` from a function of batches, given `[batch, moves, *state]`."""
        flat = [tf.reshape(part, [-1, *self.shape]) for part in states]
        return tf.reshape(functions.tidy(function(*flat), flat[0]), [-1, self.count])

    def f(self, x: tf.Tensor) -> tf.Tensor:
        return functions.tidy(self._f(x) if callable(self._f) else self._f, x)

    def g(self, x: tf.Tensor, weights: tf.Tensor, following: tf.Tensor | None = None) -> tf.Tensor:
        """`[batch, moves]`, and zero on moves that are not possible.

        `following` are the next states, if they are known already.
        """
        if self._terms:
            return self._terms.total(lambda rule: rule.g(x, weights, following))
        if self.g_on_pairs:
            following = self.neighbours(x) if following is None else following
            g = self.on_each(self._g, x[:, None] + tf.zeros_like(following), following)
        elif callable(self._g):
            g = functions.tidy(self._g(x), x, [self.count])
        else:
            g = tf.constant(self._g, x.dtype)
        return tf.where(weights > 0, g, tf.zeros_like(weights))

    @property
    def has_g(self) -> bool:
        return callable(self._g) or bool(self._g.any())

    def read(self, states: np.ndarray) -> tuple[np.ndarray, ...]:
        """Weights, f and g, as arrays."""
        x = tf.constant(states, self.precision)
        weights = self.weights(x)
        return tuple(
            part.numpy().astype(float) for part in (weights, self.f(x), self.g(x, weights))
        )

    def tabulate(self, states: np.ndarray) -> tuple[np.ndarray, ...]:
        """The next states, and then the same."""
        following = self.neighbours(tf.constant(states, self.precision))
        return following.numpy().astype(float), *self.read(states)

    def require_by_row(self, states: np.ndarray) -> None:
        """Raise if one of the user's functions mixes these reachable states with one another."""
        x = tf.constant(states, self.precision)
        if self.changes is None:
            functions.require_by_row("`moves`", lambda x: (self.weights(x), self.neighbours(x)), x)
        else:
            functions.require_by_row("`rates`", self.weights, x)
        functions.require_by_row("`f`", self.f, x)
        functions.require_by_row("`g`", lambda x: self.g(x, self.weights(x)), x)

    def require_valid(self, states: np.ndarray) -> None:
        """Raise if the rule is at fault at any of these reachable states."""
        x = tf.constant(states, self.precision)
        weights = self._given_weights(x).numpy()

        def first(faulty: np.ndarray) -> str:
            return np.array2string(states[faulty.argmax()], threshold=32, max_line_width=999)

        invalid = ~(weights >= 0).all(axis=1)
        if invalid.any():
            raise FunctionError(
                f"The rule gives a negative or NaN weight at the state {first(invalid)}. Give "
                "moves that cannot happen the weight 0."
            )
        totals = weights.sum(axis=1)
        if not totals.all():
            raise ReducibleError(
                f"The rule reaches the state {first(totals == 0)}, which has no way out. Add a "
                "move that leaves it, or forbid the moves that enter it. To study the time until "
                "it is reached, use `process.killed(where)`."
            )
        if self.timed:
            return
        error = np.abs(totals - 1)
        fault = (
            f"at the state {first(error == error.max())} they sum to {totals[error.argmax()]:.8g}"
        )
        if error.max() > PRINTED_ROUNDING:
            raise FunctionError(
                f"A LocalChain's probabilities must sum to 1, but {fault}. Add a move that stays "
                "put, or use LocalJumpProcess for rates."
            )
        if error.max() > 1e-6 and not self._warned:
            self._warned = True
            warn_of_repair(f"The rule's probabilities were renormalised: {fault}.")


def following(changes: Changes, x: tf.Tensor) -> tf.Tensor:
    """`[batch, moves, *lattice]`: the state after each move, possible or not."""
    x = tf.convert_to_tensor(x, dtype_hint=tf.float64)
    shape = x.shape[1:].as_list()
    shifts = tf.add_n(
        [
            tf.one_hot(sites, math.prod(shape), dtype=x.dtype) * by[:, None]
            for sites, by in zip(changes.sites.T, changes.shifts.T, strict=True)
        ]
    )
    return (x[:, None] + tf.reshape(shifts, [len(changes.sites), *shape])) % changes.values
