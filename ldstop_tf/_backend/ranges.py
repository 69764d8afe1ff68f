"""Bounds on the values of a traced function, by interval arithmetic. They hold at every state."""

import functools
import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.tracing import traced

Range = tuple[float, float]

ANY: Range = (-math.inf, math.inf)
_MOVES_FIRST = (
    "Identity StopGradient Squeeze Reshape ExpandDims EnsureShape Slice StridedSlice GatherV2 "
    "GatherNd Roll ReverseV2 Transpose Tile BroadcastTo Unpack Mean Max Min"
)
_RISING: dict[str, Callable[[float], float]] = {
    "Exp": np.exp,
    "Tanh": np.tanh,
    "Atan": np.arctan,
    "Sign": np.sign,
    "Floor": np.floor,
    "Ceil": np.ceil,
    "Round": np.round,
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "Relu": lambda x: np.maximum(x, 0),
    "Softplus": lambda x: np.logaddexp(x, 0),
    "Sqrt": lambda x: np.sqrt(np.maximum(x, 0)),
    "Log": lambda x: np.log(np.maximum(x, 0)),
    "Log1p": lambda x: np.log1p(np.maximum(x, -1)),
}


@np.errstate(all="ignore")
def range_of(function: Callable[..., tf.Tensor], given: Range, *arguments: tf.Tensor) -> Range:
    """Of `function`, where every entry of its arguments lies in `given`."""
    graph = traced(function).get_concrete_function(*arguments)
    inputs = {tensor.name for tensor in graph.inputs[: len(arguments)]}
    known: dict[str, Range] = {}
    for op in graph.graph.get_operations():  # in the order in which they were made
        for tensor in op.outputs:
            parts = [known.get(part.name, ANY) for part in op.inputs]
            low, high = given if tensor.name in inputs else _of(tensor, parts)
            known[tensor.name] = (float(low), float(high)) if low <= high else ANY
    return known[graph.outputs[0].name]


def _of(tensor: tf.Tensor, parts: list[Range]) -> Range:
    op, kind = tensor.op, tensor.op.type
    if tensor.dtype == tf.bool:
        return 0.0, 1.0
    if kind == "Const":
        value = tf.get_static_value(tensor)
        return (value.min(), value.max()) if value.size and value.dtype.kind in "fi" else ANY
    if kind in _MOVES_FIRST.split() or (kind == "Cast" and op.inputs[0].dtype == tf.bool):
        return parts[0]
    if kind == "Cast":
        return (
            parts[0] if tensor.dtype.is_floating else (np.trunc(parts[0][0]), np.trunc(parts[0][1]))
        )
    if kind in _RISING:
        return _RISING[kind](parts[0][0]), _RISING[kind](parts[0][1])
    is_square = kind == "Square" or (kind == "Mul" and op.inputs[0] is op.inputs[1])
    is_even = kind == "Pow" and parts[1][0] == parts[1][1] > 0 and parts[1][0] % 2 == 0
    if kind == "Abs" or is_square or is_even:
        (low, high), power = parts[0], 2 if is_square else parts[1][0] if is_even else 1
        return np.power(max(low, -high, 0.0), power), np.power(max(-low, high), power)
    match kind:
        case "Sin" | "Cos":
            return -1.0, 1.0
        case "IdentityN":
            return parts[tensor.value_index]
        case "Fill":
            return parts[1]
        case "Neg":
            return product(parts[0], (-1.0, -1.0))
        case "AddV2" | "Add" | "AddN":
            return functools.reduce(total, parts)
        case "Sub":
            return total(parts[0], product(parts[1], (-1.0, -1.0)))
        case "Mul":
            return product(*parts)
        case "RealDiv" if parts[1][0] > 0 or parts[1][1] < 0:
            return product(parts[0], (1 / parts[1][1], 1 / parts[1][0]))
        case "Maximum" | "Minimum":
            return tuple((np.max if kind == "Maximum" else np.min)(parts, axis=0))
        case "SelectV2" if op.inputs[0].op.type == "IsNan":  # bounds are for finite values
            return parts[2]
        case "Select" | "SelectV2" | "Pack" | "ConcatV2":
            chosen = {"Pack": parts, "ConcatV2": parts[:-1]}.get(kind, parts[1:])
            return min(part[0] for part in chosen), max(part[1] for part in chosen)
        case "Sum" if op.inputs[0].shape.num_elements() and tensor.shape.num_elements():
            terms = op.inputs[0].shape.num_elements() / tensor.shape.num_elements()
            return product(parts[0], (terms, terms))
    return ANY


def total(one: Range, other: Range) -> Range:
    return one[0] + other[0], one[1] + other[1]


def product(one: Range, other: Range) -> Range:
    corners = [a * b if a and b else 0.0 for a in one for b in other]
    return min(corners), max(corners)
