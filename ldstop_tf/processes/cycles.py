"""A periodically driven diffusion, as one that is not: the phase is a coordinate."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf.errors import FunctionError
from ldstop_tf.inputs import functions, options
from ldstop_tf.inputs.combinations import Combination
from ldstop_tf.inputs.lifting import lifted
from ldstop_tf.processes.observable import Observable


def require_timeless(process: Any, observable: Observable) -> None:
    """Raise if a function takes the time, and there is no cycle."""
    given = {"drift": process.drift, "noise": process.noise, "f": observable.f, "g": observable.g}
    for name, whole in given.items():
        for _, part in whole.terms if isinstance(whole, Combination) else [(1, whole)]:
            if callable(part) and functions.required_arguments(part) == 2:
                pairs = " For a value on each jump, use `Observable(jump=...)`." * (name == "g")
                raise FunctionError(
                    f"`{name}` takes two arguments, as for (x, t). For driving that repeats, give "
                    f"the Diffusion its period in time: `cycle=tau`.{pairs}"
                )


class Phased:
    """Stands in for the process and for its observable. The last coordinate is t modulo `cycle`."""

    def __init__(self, process: Any, observable: Observable, precision: str) -> None:
        self.cycle, self._size = process.time_period, len(process.x0)
        self.x0, self.periods = np.append(process.x0, 0.0), np.append(process.periods, self.cycle)
        self.reflecting_walls = np.column_stack([process.reflecting_walls, [-np.inf, np.inf]])
        self._batch = functions.probe_batch(self.x0, precision)
        self.drift = self._vector("drift", process.drift, 1.0)
        self.noise = self._noise(process.noise)
        self.ends = tuple(map(self._timed, process.ends))
        self.jump_rule = process.jump_rule and self._moves(self._timed(process.jump_rule))
        parts = (
            _each(observable.f, lambda f: self._timed(f) if callable(f) else f),
            _each(observable.g, lambda g: self._vector("g", g, 0.0)),
        )
        self.observable = Observable(*parts, jump=_each(observable.jump, self._on_states))

    def _timed(self, function: Callable[..., Any]) -> Callable[[tf.Tensor], Any]:
        function = lifted(function)
        if functions.required_arguments(function) == 2:
            return lambda z: function(z[:, :-1], z[:, -1:])
        return lambda z: function(z[:, :-1])

    def _on_states(self, jump: Any) -> Any:
        if not callable(jump):
            return jump
        jump = lifted(jump)
        if functions.required_arguments(jump) == 1:
            return lambda z: jump(z[:, :-1])
        return lambda z, later: jump(z[:, :-1], later[:, :-1])

    def _vector(self, name: str, given: Any, last: float) -> Any:
        if not callable(given):
            value = options.finite_array(f"`{name}`", given).ravel()
            return np.append(np.repeat(value, self._size if value.size == 1 else 1), last)
        function = self._timed(given)
        functions.check(f"`{name}`", function, (self._size,), self._batch)
        padding = [[0, 0], [0, 1]]
        return lambda z: tf.pad(
            functions.tidy(function(z), z, [self._size]), padding, constant_values=last
        )

    def _noise(self, given: Any) -> Any:
        if not callable(given):
            value = options.finite_array("`noise`", given)
            value = np.full(self._size, value.item()) if value.size == 1 else value
            return np.pad(np.diag(value) if value.ndim == 1 else value, [(0, 1), (0, 0)])
        function = self._timed(given)
        shape = functions.trace("`noise`", function, self._batch)
        if shape[:1] != self._batch.shape[:1]:
            return self._noise(function(self._batch))

        def noise(z: tf.Tensor) -> tf.Tensor:
            matrix = functions.tidy(function(z), z, shape[1:] if len(shape) == 3 else [-1, 1])
            matrix = matrix if len(shape) == 3 else matrix * tf.eye(self._size, dtype=z.dtype)
            return tf.pad(matrix, [[0, 0], [0, 1], [0, 0]])

        return noise

    def _moves(self, moves: Callable[[tf.Tensor], Any]) -> Callable[[tf.Tensor], Any]:
        def with_phase(z: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            following, rates = moves(z)
            count = tf.convert_to_tensor(following).shape[1]
            phases = tf.tile(z[:, None, -1:], [1, count, 1])
            return tf.concat([functions.tidy(following, z, [count, self._size]), phases], 2), rates

        return with_phase


def _each(given: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(given, Combination):
        return Combination([(factor, change(part)) for factor, part in given.terms])
    return None if given is None else change(given)
