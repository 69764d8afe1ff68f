"""NumPy's and SciPy's ufuncs as TensorFlow operations, with NumPy's rules for types."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

from ldstop_tf._backend.arrays import quotients
from ldstop_tf._backend.arrays.indexing import NotCoveredError

_WEAK = (int, float, complex)  # these take the precision of the other operand
_SAME_NAME = (
    "add subtract multiply negative square sqrt exp expm1 log log1p sin cos tan sinh cosh tanh "
    "sign floor ceil rint maximum minimum reciprocal equal not_equal less less_equal greater "
    "greater_equal"
)
_LOGICAL: dict[np.ufunc, Callable[..., tf.Tensor]] = {
    np.logical_and: tf.logical_and,
    np.logical_or: tf.logical_or,
    np.logical_xor: tf.math.logical_xor,
    np.logical_not: tf.logical_not,
}
_ON_BOOLEANS = {
    np.bitwise_and: np.logical_and,
    np.multiply: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.add: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}


# Integers are whole and finite already, and TensorFlow has these only for floats.
_ON_INTEGERS: dict[np.ufunc, Callable[..., tf.Tensor]] = {
    np.floor: tf.identity,
    np.ceil: tf.identity,
    np.trunc: tf.identity,
    np.isfinite: tf.ones_like,
    np.isnan: tf.zeros_like,
    np.isinf: tf.zeros_like,
    np.floor_divide: lambda a, b: _unless_by_zero(tf.math.floordiv, a, b),
    np.remainder: lambda a, b: _unless_by_zero(tf.math.floormod, a, b),
}
_ON_COMPLEX = {
    *(np.add, np.subtract, np.multiply, np.divide, np.negative, np.positive, np.reciprocal),
    *(np.square, np.sqrt, np.power, np.exp, np.log, np.absolute, np.conjugate, np.matmul),
    *(np.sin, np.cos, np.tan, np.sinh, np.cosh, np.tanh, np.equal, np.not_equal, *_LOGICAL),
}


def _unless_by_zero(divide: Callable[..., tf.Tensor], a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """NumPy gives 0 for an integer division by 0."""
    divisor = tf.get_static_value(b)
    if divisor is not None and np.all(divisor):
        return divide(a, b)
    is_zero = tf.cast(tf.equal(b, 0), b.dtype)
    return divide(a, b + is_zero) * (1 - is_zero)


def _heaviside(x: tf.Tensor, at_zero: tf.Tensor) -> tf.Tensor:
    return tf.where(tf.equal(x, 0), at_zero, tf.maximum(tf.sign(x), 0))


def _power(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """TensorFlow takes a complex power through the logarithm, which fails at 0."""
    power = tf.get_static_value(b) if a.dtype.is_complex and b.shape.rank == 0 else None
    if power is not None and power in range(1, 9):
        return functools.reduce(tf.multiply, [a] * int(power.real))
    return tf.pow(a, b)


def _floor_divide(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """In step with `%`, which the floor of a rounded quotient is not."""
    remainder = tf.where(tf.equal(b, 0), tf.zeros_like(a), a % b)
    return tf.math.rint((a - remainder) / b)


def _matmul(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    if b.shape.rank == 1:
        return tf.reduce_sum(a * b, axis=-1)
    return tf.reduce_sum(a[:, None] * b, axis=-2) if a.shape.rank == 1 else tf.matmul(a, b)


def _logaddexp(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    return tf.reduce_logsumexp(tf.stack([a + tf.zeros_like(b), b + tf.zeros_like(a)]), axis=0)


COVERED: dict[np.ufunc, Callable[..., tf.Tensor]] = {
    **{getattr(np, name): getattr(tf.math, name) for name in _SAME_NAME.split()},
    **{
        getattr(np, f"arc{name}"): getattr(tf.math, f"a{name}")
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    **_LOGICAL,
    np.bitwise_and: tf.bitwise.bitwise_and,
    np.bitwise_or: tf.bitwise.bitwise_or,
    np.bitwise_xor: tf.bitwise.bitwise_xor,
    np.invert: tf.bitwise.invert,
    np.positive: tf.identity,
    np.absolute: tf.abs,
    np.fabs: tf.abs,
    np.divide: quotients.divide,
    np.floor_divide: _floor_divide,
    np.remainder: tf.math.floormod,
    np.power: _power,
    np.conjugate: tf.math.conj,
    np.trunc: lambda x: tf.sign(x) * tf.floor(tf.abs(x)),
    np.float_power: tf.pow,
    np.isfinite: tf.math.is_finite,
    np.isnan: tf.math.is_nan,
    np.isinf: tf.math.is_inf,
    np.matmul: _matmul,
    np.heaviside: _heaviside,
    np.logaddexp: _logaddexp,
    np.hypot: lambda a, b: tf.sqrt(a * a + b * b),
    np.cbrt: lambda x: tf.sign(x) * tf.abs(x) ** (1 / 3),
    np.exp2: lambda x: tf.exp(x * np.log(2).item()),
    np.log2: lambda x: tf.math.log(x) / np.log(2).item(),
    np.log10: lambda x: tf.math.log(x) / np.log(10).item(),
    special.erf: tf.math.erf,
    special.erfc: tf.math.erfc,
    special.erfinv: tf.math.erfinv,
    special.ndtr: lambda x: tf.math.erfc(-x * 0.5**0.5) / 2,
    special.ndtri: tf.math.ndtri,
    special.expit: tf.sigmoid,
    special.log_expit: tf.math.log_sigmoid,
    special.logit: lambda x: tf.math.log(x) - tf.math.log1p(-x),
    special.gammaln: tf.math.lgamma,
    special.digamma: tf.math.digamma,
    special.xlogy: tf.math.xlogy,
    special.i0: tf.math.bessel_i0,
    special.i1: tf.math.bessel_i1,
    special.i0e: tf.math.bessel_i0e,
    special.i1e: tf.math.bessel_i1e,
}


def as_tensor(value: Any, dtype: np.dtype | type | None = None) -> tf.Tensor:
    """Constants go through NumPy, since TensorFlow would round a Python float to float32."""
    if not tf.is_tensor(value):
        return tf.constant(np.asarray(value, dtype))
    if dtype is None or value.dtype == np.dtype(dtype):
        return value
    if value.dtype.is_complex and np.dtype(dtype).kind != "c":
        is_truth = np.dtype(dtype).kind == "b"
        value = tf.not_equal(value, 0) if is_truth else tf.math.real(value)
    elif np.dtype(dtype).kind == "c" and not value.dtype.is_complex:
        real = tf.cast(value, np.finfo(dtype).dtype)
        return tf.complex(real, tf.zeros_like(real))
    return tf.cast(value, np.dtype(dtype))


def promoted(*values: Any) -> list[tf.Tensor]:
    """In the one type that NumPy would give them."""
    kinds = [each if type(each) in _WEAK else _kind(each) for each in values]
    return list(map(functools.partial(as_tensor, dtype=np.result_type(*kinds)), values))


def apply(ufunc: np.ufunc, inputs: list[Any]) -> tf.Tensor:
    if ufunc not in COVERED:
        raise NotCoveredError(
            f"The ufunc {ufunc.__name__} is not covered. Write it with others, or in TensorFlow."
        )
    *kinds, result = ufunc.resolve_dtypes((*map(_kind, inputs), None))
    if result == np.bool_:
        ufunc = _ON_BOOLEANS.get(ufunc, ufunc)
    if kinds[0].kind == "c" and ufunc not in _ON_COMPLEX:
        raise NotCoveredError(
            f"The ufunc {ufunc.__name__} is not covered for complex numbers. Apply it to "
            "`np.real` and `np.imag`."
        )

    function = COVERED[ufunc]
    if kinds[0].kind in "biu":
        function = _ON_INTEGERS.get(ufunc, function)
    wider = [np.bool_ if ufunc in _LOGICAL else _computed_in(kind) for kind in kinds]
    return tf.cast(function(*map(as_tensor, inputs, wider)), result)


def _computed_in(kind: np.dtype) -> Any:
    """TensorFlow lacks many operations on small integers. The cast back wraps as NumPy does."""
    if kind.kind in "biu" and kind.itemsize < 4:
        return np.int32
    return np.int64 if kind == np.uint32 else kind


def _kind(value: Any) -> Any:
    if type(value) in _WEAK:
        return type(value)
    return np.dtype(value.dtype.as_numpy_dtype) if tf.is_tensor(value) else np.asarray(value).dtype
