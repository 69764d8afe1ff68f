"""How far a state is from making a condition true, read from the comparisons that it is made of."""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.calculus import Field
from ldstop_tf._backend.tracing import traced

_PASSES = ("Identity", "StopGradient", "EnsureShape")
_RESHAPES = ("Reshape", "Squeeze", "ExpandDims")
_KINKS = (
    "Abs",
    "Sqrt",
    "Maximum",
    "Minimum",
    "Max",
    "Min",
    "Relu",
    "Sign",
    "Floor",
    "FloorMod",
    "Ceil",
    "Round",
    "Atan2",
    "Select",
)
_GUARD = "guarded"
_TRUE = -1e4  # the logarithm where the condition holds


def log_room(condition: Callable[[tf.Tensor], tf.Tensor]) -> Field:
    """ln ρ, where ρ vanishes linearly on the way to where `condition` holds, and is smooth before.

    A part that is no comparison, such as a test for equality, counts as a constant.
    """

    def inline(x: tf.Tensor) -> tf.Tensor:
        return _of(condition(x), False, x.dtype)

    function = traced(inline)

    @functools.cache
    def graph(shape: tuple[int | None, ...], dtype: tf.DType) -> Field:
        try:
            return function.get_concrete_function(tf.TensorSpec([None, *shape[1:]], dtype))
        except Exception:  # the user's function needs to know the size of its batch
            return function.get_concrete_function(tf.TensorSpec(shape, dtype))

    return lambda x: inline(x) if tf.inside_function() else graph(tuple(x.shape), x.dtype)(x)


def is_smooth(room: Field, x: tf.Tensor) -> bool:
    """Whether `room`, from `log_room`, has no kink or step where the condition is false."""
    output = traced(room).get_concrete_function(x).graph.outputs[0]
    waiting, seen = [output.op], set()
    while waiting:
        op = waiting.pop()
        if op.type in _KINKS or op.type.endswith("PartitionedCall"):
            return False
        # A guard on a logarithm acts only where the condition holds.
        inputs = list(op.inputs)[1:] if op.name.split("/")[-1].startswith(_GUARD) else op.inputs
        for part in inputs:
            if part.dtype == tf.bool:
                return False
            if part.dtype.is_floating and part.op not in seen:
                seen.add(part.op)
                waiting.append(part.op)
    return True


def _of(truth: tf.Tensor, negated: bool, dtype: tf.DType) -> tf.Tensor:
    op, kind = truth.op, truth.op.type
    if kind in _PASSES or kind == "LogicalNot":
        return _of(op.inputs[0], negated != (kind == "LogicalNot"), dtype)
    if kind in _RESHAPES:
        return tf.reshape(_of(op.inputs[0], negated, dtype), tf.shape(truth))
    if kind in ("LogicalOr", "LogicalAnd"):
        one, other = (_of(part, negated, dtype) for part in op.inputs)
        return one + other if (kind == "LogicalOr") != negated else tf.maximum(one, other)
    if kind in ("Any", "All"):
        reduce = tf.reduce_sum if (kind == "Any") != negated else tf.reduce_max
        return reduce(_of(op.inputs[0], negated, dtype), op.inputs[1], op.get_attr("keep_dims"))
    if kind.startswith(("Greater", "Less")) and op.inputs[0].dtype.is_floating:
        low, high = list(op.inputs)[:: 1 if kind.startswith("Greater") != negated else -1]
        return tf.cast(_below(low, high), dtype)
    return tf.cast(tf.not_equal(truth, negated), dtype) * _TRUE


def _below(low: tf.Tensor, high: tf.Tensor) -> tf.Tensor:
    """For the states where `low` is below `high`. The kinks of |x| and of a norm are taken out."""
    kind, parts = low.op.type, low.op.inputs
    if kind in (*_PASSES, "Squeeze") and parts[0].dtype.is_floating:
        inner = tf.reshape(tf.broadcast_to(high, tf.shape(low)), tf.shape(parts[0]))
        is_alike = high.shape.rank == 0 or high.shape == low.shape
        return tf.reshape(_below(parts[0], inner), tf.shape(low)) if is_alike else _log(high - low)
    if kind == "Abs":
        return _below(parts[0], high) + _log(high + parts[0])
    if kind == "Sqrt":
        return _log(high * high - parts[0])
    if kind == "Select" and (squares := _under_norm(low)) is not None:
        return _log(high * high - squares)
    return _log(high - low)


def _under_norm(norm: tf.Tensor) -> tf.Tensor | None:
    """The sum of squares, if this is the `where` by which `tf.norm` guards its root at zero."""
    test, _, root = (part.op for part in norm.op.inputs)
    is_guard = test.type == "Equal" and root.type == "Sqrt" and test.inputs[0].op.type == "Sum"
    return test.inputs[0] if is_guard and test.inputs[0].shape == norm.shape else None


def _log(room: tf.Tensor) -> tf.Tensor:
    inside = room > np.finfo(room.dtype.as_numpy_dtype).tiny
    return tf.where(inside, tf.math.log(tf.where(inside, room, 1, _GUARD)), _TRUE, _GUARD)
