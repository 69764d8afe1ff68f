"""NumPy's other functions: TensorFlow's own versions, where they behave alike."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.lib.array_utils import normalize_axis_tuple

from ldstop_tf._backend.arrays import quotients
from ldstop_tf._backend.arrays.indexing import NotCoveredError
from ldstop_tf._backend.arrays.ufuncs import apply, as_tensor, promoted

_tnp = tf.experimental.numpy
Call = Callable[..., Any]
Axis = int | tuple[int, ...] | None

_ALIKE = "diff repeat tile zeros_like ones_like"
_VIEWS = "reshape ravel transpose swapaxes moveaxis expand_dims squeeze broadcast_to"


def _counting(function: Call, dtype: type) -> Call:
    """Booleans and small integers are widened first."""

    def call(a: tf.Tensor, *arguments: Any, **options: Any) -> tf.Tensor:
        is_inexact = a.dtype.is_floating or a.dtype.is_complex
        result = function(a if is_inexact else as_tensor(a, dtype), *arguments, **options)
        stays_unsigned = a.dtype.is_unsigned and dtype is np.int64 and "dtype" not in options
        return tf.cast(result, tf.uint64) if stays_unsigned else result

    return call


def _running(function: Call) -> Call:
    """NumPy takes a scalar for a vector of one entry."""
    return lambda a, *rest, **options: function(a if a.shape.rank else a[None], *rest, **options)


def _ordered(a: tf.Tensor) -> tf.Tensor:
    """In a type that TensorFlow can sort."""
    if a.dtype.is_complex:
        raise NotCoveredError(
            "Ordering complex numbers is not covered. Take `np.abs` or `np.real`."
        )
    return a if a.dtype.is_floating else tf.cast(a, tf.int64)


def _extreme(reduce: Call) -> Call:
    def call(a: tf.Tensor, axis: Axis = None, *, keepdims: bool = False) -> tf.Tensor:
        found = tf.cast(reduce(_ordered(a), axis, keepdims), a.dtype)
        if not a.dtype.is_floating:
            return found
        # TensorFlow may pass over a NaN. The mean is NaN then, and has the same bounds.
        has_nan = tf.reduce_any(tf.math.is_nan(a), axis, keepdims)
        return tf.where(has_nan, tf.stop_gradient(tf.reduce_mean(a, axis, keepdims)), found)

    return call


def _place_of(find: Call) -> Call:
    """NumPy finds the first NaN, if there is one."""

    def call(a: tf.Tensor, axis: int | None = None) -> tf.Tensor:
        a = _ordered(tf.reshape(a, [-1]) if axis is None else a)
        found = find(a, axis or 0)
        if not a.dtype.is_floating:
            return found
        is_nan = tf.math.is_nan(a)
        first = tf.argmax(tf.cast(is_nan, tf.int32), axis or 0)
        return tf.where(tf.reduce_any(is_nan, axis or 0), first, found)

    return call


def _sort(a: tf.Tensor, axis: int | None = -1) -> tf.Tensor:
    values = _ordered(tf.reshape(a, [-1]) if axis is None else a)
    if not values.dtype.is_floating:
        return tf.cast(tf.sort(values, axis or 0), a.dtype)

    # NumPy puts NaN last, and TensorFlow anywhere.
    is_nan = tf.math.is_nan(values)
    found = tf.sort(tf.where(is_nan, tf.constant(np.inf, values.dtype), values), axis or 0)
    count = tf.reduce_sum(tf.cast(is_nan, tf.int32), axis or 0, keepdims=True)
    from_end = tf.cumsum(tf.ones_like(values, tf.int32), axis or 0, reverse=True)
    return tf.cast(tf.where(from_end <= count, tf.constant(np.nan, values.dtype), found), a.dtype)


def _of_truths(reduce: Call) -> Call:
    return lambda a, axis=None, *, keepdims=False: reduce(as_tensor(a, np.bool_), axis, keepdims)


def _roll(a: tf.Tensor, shift: Any, axis: Axis = None) -> tf.Tensor:
    if axis is None:
        return tf.reshape(_roll(tf.reshape(a, [-1]), shift, 0), tf.shape(a))
    if tf.is_tensor(shift):
        return tf.roll(a, shift, axis)
    shifts, axes = np.broadcast_arrays(shift, normalize_axis_tuple(axis, a.shape.rank, None, True))
    return tf.roll(a, shifts.tolist(), axes.tolist())


def _round(a: tf.Tensor, decimals: int = 0) -> tf.Tensor:
    if a.dtype.is_integer and decimals >= 0:
        return tf.identity(a)
    if not a.dtype.is_floating:
        raise NotCoveredError("This form of np.round is not covered. Give it real floats.")
    return tf.math.rint(a * 10**decimals) / 10**decimals


def _in_range(indices: Any, length: int, mode: str) -> tf.Tensor:
    """A graph cannot raise, so a computed index wraps, and the comparison with NumPy reports it."""
    if not tf.is_tensor(indices):
        return tf.constant(np.take(np.arange(length), indices, mode=mode))  # type: ignore[call-overload]
    indices = tf.cast(indices, tf.int64)
    return tf.clip_by_value(indices, 0, length - 1) if mode == "clip" else indices % length


def _take(a: tf.Tensor, indices: Any, axis: int | None = None, *, mode: str = "raise") -> tf.Tensor:
    if axis is None:
        return _take(tf.reshape(a, [-1]), indices, 0, mode=mode)
    return tf.gather(a, _in_range(indices, a.shape[axis], mode), axis=axis % a.shape.rank)


def _take_along_axis(arr: Any, indices: Any, axis: int = -1) -> tf.Tensor:
    length = np.shape(arr)[axis]
    places = indices if length is None else _in_range(indices, length, "raise")
    return _tnp.take_along_axis(as_tensor(arr), places, axis)


def _choose(a: Any, choices: Any, *, mode: str = "raise") -> tf.Tensor:
    a = as_tensor(a, np.int64) if mode == "raise" else _in_range(a, len(choices), mode)
    options = promoted(*(choices[i] for i in range(len(choices))))
    return _select([a == i for i in range(len(options))], options, False)


def _full_like(a: tf.Tensor, fill_value: Any, dtype: Any = None) -> tf.Tensor:
    value = as_tensor(fill_value, dtype or a.dtype.as_numpy_dtype)
    return tf.ensure_shape(tf.broadcast_to(value, tf.shape(a)), a.shape)


def _squared_modulus(a: tf.Tensor) -> tf.Tensor:
    return tf.square(tf.math.real(a)) + tf.square(tf.math.imag(a))


def _angle(z: tf.Tensor) -> tf.Tensor:
    return apply(np.arctan2, [tf.math.imag(z), tf.math.real(z)])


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
        return COVERED[np.max if ord > 0 else np.min](tf.abs(x), axis, keepdims=keepdims)
    if ord in (None, 2):
        return tf.sqrt(
            tf.reduce_sum(_squared_modulus(x) if x.dtype.is_complex else x * x, axis, keepdims)
        )
    return tf.reduce_sum(tf.abs(x) ** ord, axis, keepdims) ** (1 / ord)


def _variance(a: tf.Tensor, axis: Axis = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    centred = a - tf.reduce_mean(a, axis, keepdims=True)
    squares = _squared_modulus(centred) if a.dtype.is_complex else tf.square(centred)
    count = tf.reduce_sum(tf.ones_like(squares), axis, keepdims)
    return tf.reduce_sum(squares, axis, keepdims) / (count - ddof)


def _dot(a: Any, b: Any) -> tf.Tensor:
    a, b = promoted(a, b)
    if not (a.shape.rank and b.shape.rank):
        return a * b
    return tf.tensordot(a, b, [[a.shape.rank - 1], [max(b.shape.rank - 2, 0)]])


def _polyval(p: Sequence[Any], x: Any) -> Any:
    x = x if as_tensor(x).dtype.is_floating else apply(np.multiply, [x, np.int64(1)])
    total = 0
    for coefficient in p:
        total = apply(np.add, [apply(np.multiply, [total, x]), coefficient])
    return total


def _flip(m: tf.Tensor, axis: Axis = None) -> tf.Tensor:
    return tf.reverse(m, np.arange(m.shape.rank) if axis is None else np.ravel(axis))


def _column_stack(arrays: list[tf.Tensor]) -> tf.Tensor:
    return tf.concat([each[:, None] if each.shape.rank == 1 else each for each in arrays], 1)


def _einsum(subscripts: str, *operands: Any, optimize: object = False) -> tf.Tensor:
    tensors = promoted(*operands)
    if tensors[0].dtype.is_floating or tensors[0].dtype.is_complex:
        return tf.einsum(subscripts, *tensors)
    wide = [tf.cast(each, tf.int64) for each in tensors]
    return tf.cast(tf.einsum(subscripts, *wide), tensors[0].dtype)


VIEWS: dict[Call, Call] = {getattr(np, name): getattr(_tnp, name) for name in _VIEWS.split()}
VIEWS |= {np.flip: _flip, np.real: tf.math.real, np.imag: tf.math.imag}
COVERED: dict[Call, Call] = {
    **VIEWS,
    **{getattr(np, name): getattr(_tnp, name) for name in _ALIKE.split()},
    **{getattr(np, name): _counting(getattr(_tnp, name), np.int64) for name in ("sum", "prod")},
    np.cumsum: _counting(_running(_tnp.cumsum), np.int64),
    np.cumprod: _counting(_running(_tnp.cumprod), np.int64),
    np.mean: _counting(quotients.mean, np.float64),
    np.var: _counting(_variance, np.float64),
    np.std: _counting(lambda *given, **options: tf.sqrt(_variance(*given, **options)), np.float64),
    np.stack: _joining(tf.stack),
    np.concatenate: _joining(lambda arrays, axis=0: tf.concat(arrays, axis)),
    np.hstack: _joining(lambda arrays: tf.concat(arrays, int(arrays[0].shape.rank > 1))),
    np.vstack: _joining(_tnp.vstack),
    np.column_stack: _joining(_column_stack),
    np.max: _extreme(tf.reduce_max),
    np.amax: _extreme(tf.reduce_max),
    np.min: _extreme(tf.reduce_min),
    np.amin: _extreme(tf.reduce_min),
    np.argmax: _place_of(tf.argmax),
    np.argmin: _place_of(tf.argmin),
    np.any: _of_truths(tf.reduce_any),
    np.all: _of_truths(tf.reduce_all),
    np.count_nonzero: _of_truths(tf.math.count_nonzero),
    np.sort: _sort,
    np.roll: _roll,
    np.angle: _angle,
    np.full_like: _full_like,
    np.empty_like: _tnp.zeros_like,
    np.copy: tf.identity,
    np.round: _round,
    np.take: _take,
    np.take_along_axis: _take_along_axis,
    np.choose: _choose,
    np.tensordot: lambda a, b, axes=2: tf.tensordot(*promoted(a, b), axes),
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.dot: _dot,
    np.einsum: _einsum,
    np.polyval: _polyval,
    np.linalg.norm: _counting(_norm, np.float64),
}
