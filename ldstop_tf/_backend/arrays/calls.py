"""NumPy's other functions: TensorFlow's own versions, where they behave alike."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.arrays.indexing import NotCoveredError
from ldstop_tf._backend.arrays.ufuncs import apply, as_tensor, promoted

_tnp = tf.experimental.numpy
Call = Callable[..., Any]
Axis = int | tuple[int, ...] | None

_ALIKE = (
    "max min amax amin any all argmax argmin roll diff sort repeat tile take_along_axis "
    "zeros_like ones_like full_like"
)
_VIEWS = "reshape ravel transpose swapaxes moveaxis expand_dims squeeze broadcast_to"


def _counting(function: Call, dtype: type) -> Call:
    """Booleans and small integers are widened first."""

    def call(a: tf.Tensor, *arguments: Any, **options: Any) -> tf.Tensor:
        return function(a if a.dtype.is_floating else as_tensor(a, dtype), *arguments, **options)

    return call


def _joining(function: Call) -> Call:
    return lambda arrays, *rest, **options: function(promoted(*arrays), *rest, **options)


def _where(condition: Any, x: Any, y: Any) -> tf.Tensor:
    return tf.where(as_tensor(condition, np.bool_), *promoted(x, y))


def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> tf.Tensor:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for ufunc, bound in zip([np.maximum, np.minimum] * 2, (a_min, a_max, min, max), strict=True):
        a = a if bound is None else apply(ufunc, [a, bound])
    return a


def _norm(x: tf.Tensor, ord: Any = None, axis: Axis = None, keepdims: bool = False) -> tf.Tensor:
    if ord == 0 or not (ord is None or isinstance(axis, int) or x.shape.rank == 1):
        raise NotCoveredError("np.linalg.norm is covered for vectors only. Give one `axis`.")
    if ord in (np.inf, -np.inf):
        return (tf.reduce_max if ord > 0 else tf.reduce_min)(tf.abs(x), axis, keepdims)
    if ord in (None, 2):
        return tf.sqrt(tf.reduce_sum(x * x, axis, keepdims))
    return tf.reduce_sum(tf.abs(x) ** ord, axis, keepdims) ** (1 / ord)


def _variance(a: tf.Tensor, axis: Axis = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = tf.square(a - tf.reduce_mean(a, axis, keepdims=True))
    count = tf.reduce_sum(tf.ones_like(a), axis, keepdims)
    return tf.reduce_sum(squares, axis, keepdims) / (count - ddof)


def _dot(a: Any, b: Any) -> tf.Tensor:
    a, b = promoted(a, b)
    if not (a.shape.rank and b.shape.rank):
        return a * b
    return tf.tensordot(a, b, [[a.shape.rank - 1], [max(b.shape.rank - 2, 0)]])


def _polyval(p: Sequence[Any], x: Any) -> Any:
    total = 0
    for coefficient in p:
        total = apply(np.add, [apply(np.multiply, [total, x]), coefficient])
    return total


def _flip(m: tf.Tensor, axis: Axis = None) -> tf.Tensor:
    return tf.reverse(m, np.arange(m.shape.rank) if axis is None else np.ravel(axis))


def _column_stack(arrays: list[tf.Tensor]) -> tf.Tensor:
    return tf.concat([each[:, None] if each.shape.rank == 1 else each for each in arrays], 1)


def _einsum(subscripts: str, *operands: Any, optimize: object = False) -> tf.Tensor:
    return tf.einsum(subscripts, *promoted(*operands))


VIEWS: dict[Call, Call] = {getattr(np, name): getattr(_tnp, name) for name in _VIEWS.split()}
VIEWS[np.flip] = _flip
COVERED: dict[Call, Call] = {
    **VIEWS,
    **{getattr(np, name): getattr(_tnp, name) for name in _ALIKE.split()},
    **{
        getattr(np, name): _counting(getattr(_tnp, name), np.int64)
        for name in ("sum", "prod", "cumsum", "cumprod")
    },
    np.mean: _counting(_tnp.mean, np.float64),
    np.var: _counting(_variance, np.float64),
    np.std: _counting(lambda *given, **options: tf.sqrt(_variance(*given, **options)), np.float64),
    np.stack: _joining(tf.stack),
    np.concatenate: _joining(lambda arrays, axis=0: tf.concat(arrays, axis)),
    np.hstack: _joining(lambda arrays: tf.concat(arrays, int(arrays[0].shape.rank > 1))),
    np.vstack: _joining(_tnp.vstack),
    np.column_stack: _joining(_column_stack),
    np.count_nonzero: tf.math.count_nonzero,
    np.empty_like: _tnp.zeros_like,
    np.copy: tf.identity,
    np.round: lambda a, decimals=0: tf.math.rint(a * 10**decimals) / 10**decimals,
    np.take: lambda a, indices, axis: tf.gather(a, as_tensor(indices) % a.shape[axis], axis=axis),
    np.choose: lambda a, choices: _select([a == i for i in range(len(choices))], list(choices)),
    np.tensordot: lambda a, b, axes=2: tf.tensordot(*promoted(a, b), axes),
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.dot: _dot,
    np.einsum: _einsum,
    np.polyval: _polyval,
    np.linalg.norm: _norm,
}
