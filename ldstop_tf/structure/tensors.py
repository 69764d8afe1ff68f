"""TensorFlow's operations on whole tensors: reductions, contractions and computed indices."""

import math
import operator
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ldstop_tf.structure import elementwise, operations
from ldstop_tf.structure.forms import Forms, require_room

REDUCTIONS = frozenset({"Sum", "Mean", "Prod", "Max", "Min", "All", "Any"})
_PAIRS: dict[str, Callable[[Forms, Forms], Forms]] = {
    "Prod": operator.mul,
    "Max": elementwise.maximum,
    "Min": elementwise.minimum,
}


def reduced(kind: str, x: Forms, axes: np.ndarray, keep_dims: bool) -> Forms:
    over = sorted({axis % len(x.shape) for axis in np.ravel(axes).tolist()})
    kept = [length for axis, length in enumerate(x.shape) if axis not in over]
    count = math.prod(x.shape[axis] for axis in over)
    groups = np.moveaxis(x.places, over, range(-len(over), 0)).reshape(*kept, count)

    if kind in _PAIRS:
        result = x.folded(groups, _PAIRS[kind])
    elif kind in ("All", "Any"):
        result = elementwise.step(x.summed(groups) - (count - 0.5 if kind == "All" else 0.5))
    else:
        result = x.summed(groups) / count if kind == "Mean" else x.summed(groups)

    with_ones = tuple(1 if axis in over else length for axis, length in enumerate(x.shape))
    return result.reshaped(with_ones) if keep_dims else result


def matrix_product(a: Forms, b: Forms, transposed: list[bool]) -> Forms:
    left = "...ji" if transposed[0] else "...ij"
    right = "...kj" if transposed[1] else "...jk"
    return contracted(f"{left},{right}->...ik", [a, b])


def contracted(equation: str, operands: list[Forms]) -> Forms:
    """Einstein summation of one operand or two."""
    given, wanted = equation.split("->")
    names = given.split(",")
    if len(operands) == 1:
        operands, names = [*operands, operands[0].program.lift(1.0)], [*names, ""]
    summed = "".join(sorted(set("".join(names)) - set(wanted) - {"."}))

    # The row of each factor in every product, with the summed indices last.
    spread = f"{','.join(names)}->{wanted}{summed}"
    one, two = operands
    lengths: dict[str, int] = {}
    for name, operand in zip(names, operands, strict=True):
        head, _, tail = name.partition("...")
        lengths |= dict(zip(head, operand.shape, strict=False))
        lengths |= dict(zip(tail[::-1], operand.shape[::-1], strict=False))
    require_room(math.prod(lengths.values()))
    left = np.einsum(spread, one.places, np.ones(two.shape, int))
    right = np.einsum(spread, np.ones(one.shape, int), two.places)
    shape = left.shape[: left.ndim - len(summed)]
    left, right = (each.reshape(math.prod(shape), -1) for each in (left, right))

    for forms, rows, factors, places in ((one, left, two, right), (two, right, one, left)):
        if not factors.varies.any():
            starts = rows.shape[1] * np.arange(len(rows) + 1)
            entries = factors.constants[places].ravel(), rows.ravel(), starts
            weights = sparse.csr_array(entries, (len(rows), forms.size))
            weights.eliminate_zeros()
            return forms.combined(weights, shape)
    products = one.taken(left) * two.taken(right)
    return products.summed(products.places).reshaped(shape)


def gathered(table: np.ndarray, index: Forms, axis: int, batch_dims: int) -> Forms:
    """`tf.gather` from a constant at computed indices."""
    axis %= table.ndim
    stride = math.prod(table.shape[axis + 1 :])
    outer, inner = table.shape[:axis], table.shape[axis + 1 :]
    shared, own = index.shape[:batch_dims], index.shape[batch_dims:]

    places = np.arange(table.size).reshape(table.shape)
    firsts = places.take([0], axis).reshape((*outer, *[1] * len(own), *inner))
    index = index.reshaped((*shared, *[1] * (axis - batch_dims), *own, *[1] * len(inner)))
    return index.program.apply(operations.lookup(table.ravel() * 1.0), index * stride + firsts)


def gathered_nd(table: np.ndarray, index: Forms) -> Forms:
    """`tf.gather_nd` from a constant at computed indices."""
    depth = index.shape[-1]
    strides = np.array([math.prod(table.shape[axis + 1 :]) for axis in range(depth)])
    flat = (index * strides).summed(index.places)
    firsts = np.arange(strides[-1]).reshape(table.shape[depth:])
    flat = flat.reshaped((*flat.shape, *[1] * firsts.ndim))
    return index.program.apply(operations.lookup(table.ravel() * 1.0), flat + firsts)


def one_hot(index: Forms, depth: int, on: float, off: float, axis: int) -> Forms:
    hits = elementwise.is_zero(index.reshaped((*index.shape, 1)) - np.arange(depth))
    return (hits * (on - off) + off).taken(np.moveaxis(hits.places, -1, axis))
