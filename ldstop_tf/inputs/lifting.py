"""Users' functions as functions of batches of tensors, whether in TensorFlow or in NumPy."""

import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.arrays import NotCoveredError, StandIn, unwrapped
from ldstop_tf._backend.tracing import traced
from ldstop_tf.inputs.combinations import Combination

Function = Callable[..., Any]

# By a function, or by a method's object: which of them have been found to need stand-ins.
_VERDICTS: weakref.WeakKeyDictionary[object, dict[object, bool]] = weakref.WeakKeyDictionary()


def lifted(given: Any) -> Any:
    """`given`, able to take tensors if it is a function. One that already can gets them as is."""
    if isinstance(given, Combination):
        return Combination([(factor, lifted(part)) for factor, part in given.terms])
    return _Lifted(given) if callable(given) and not isinstance(given, _Lifted) else given


def per_state(function: Function) -> Function:
    """Turn a function of one state into the function of a batch that processes take.

    It may use NumPy or TensorFlow, but no Python `if` on the state. With two arguments, as in
    `g(x, y)`, it gets one row of each. A function written for batches compiles sooner.
    """
    one = lifted(function)

    def in_graph(*batches: tf.Tensor) -> Any:
        return _by_rows(one, batches)

    graph = traced(in_graph, reduce_retracing=True)

    @functools.wraps(function)
    def batched(*batches: Any) -> Any:
        if all(isinstance(batch, np.ndarray) for batch in batches):
            return np.array([function(*rows) for rows in zip(*batches, strict=True)])
        return (graph if tf.executing_eagerly() else in_graph)(*unwrapped(batches))

    return batched


class _Lifted:
    def __init__(self, function: Function) -> None:
        self.__wrapped__ = function
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._key, self._verdicts = getattr(function, "__func__", None), {}
        with contextlib.suppress(TypeError):  # not everything can be a weak key
            owner = function if self._key is None else function.__self__  # type: ignore[attr-defined]
            self._verdicts = _VERDICTS.setdefault(owner, {})

    def __call__(self, *tensors: tf.Tensor) -> Any:
        if not all(map(tf.is_tensor, tensors)):
            return self.__wrapped__(*tensors)
        if self._key not in self._verdicts and tf.executing_eagerly():
            # NumPy takes eager tensors without complaint, and loses their derivatives.
            with contextlib.suppress(Exception):
                traced(lambda *x: [self(*x)][:0]).get_concrete_function(*tensors)
        if self._verdicts.get(self._key):
            return self._in_numpy(*tensors)
        if tf.executing_eagerly():
            return self.__wrapped__(*tensors)
        try:
            result = self.__wrapped__(*tensors)
        except Exception as on_tensors:
            result = self._second_try(on_tensors, tensors)
            self._verdicts[self._key] = True
        self._verdicts.setdefault(self._key, False)
        return result

    def _second_try(self, on_tensors: Exception, tensors: tuple[tf.Tensor, ...]) -> Any:
        try:
            return self._in_numpy(*tensors)
        except NotCoveredError:
            raise
        except Exception:
            if isinstance(on_tensors, NotImplementedError | AttributeError):  # it is NumPy code
                raise
        raise on_tensors

    def _in_numpy(self, *tensors: tf.Tensor) -> Any:
        def call(*batches: tf.Tensor) -> Any:
            return _as_tensors(self.__wrapped__(*map(StandIn, batches)))

        if tensors[0].shape[:1].is_fully_defined():
            return call(*tensors)
        with contextlib.suppress(Exception):
            return call(*tensors)
        # An export's batch has no fixed size, which `len(x)` needs.
        found = _by_rows(lambda *rows: call(*(row[None] for row in rows)), tensors)
        return tf.nest.map_structure(lambda part: part[:, 0], found)


def _as_tensors(result: Any) -> Any:
    if type(result) in (list, tuple):
        return type(result)(map(_as_tensors, result))
    return tf.constant(result) if isinstance(result, np.ndarray) else unwrapped(result)


def _by_rows(function: Function, batches: tuple[tf.Tensor, ...]) -> Any:
    def on_rows(rows: tuple[tf.Tensor, ...]) -> Any:
        result = function(*rows)
        parts = result if isinstance(result, tuple) else (result,)
        tensors = tuple(tf.convert_to_tensor(part, dtype_hint=rows[0].dtype) for part in parts)
        return tensors if isinstance(result, tuple) else tensors[0]

    return tf.vectorized_map(on_rows, tuple(batches), warn=False)
