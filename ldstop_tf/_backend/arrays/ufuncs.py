"""NumPy's and SciPy's ufuncs as TensorFlow operations, with NumPy's rules for types."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

from ldstop_tf._backend.arrays.indexing import NotCoveredError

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


def _heaviside(x: tf.Tensor, at_zero: tf.Tensor) -> tf.Tensor:
    return tf.where(tf.equal(x, 0), at_zero, tf.cast(x > 0, x.dtype))


def _floor_divide(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """In step with `%`, which the floor of a rounded quotient is not."""
    return tf.math.rint((a - a % b) / b) if a.dtype.is_floating else a // b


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
    np.divide: tf.truediv,
    np.floor_divide: _floor_divide,
    np.remainder: tf.math.floormod,
    np.power: tf.pow,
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
    return value if dtype is None else tf.cast(value, np.dtype(dtype))


def promoted(*values: Any) -> list[tf.Tensor]:
    """In the one type that NumPy would give them."""
    kinds = [each if type(each) in (int, float) else _kind(each) for each in values]
    return list(map(functools.partial(as_tensor, dtype=np.result_type(*kinds)), values))


def apply(ufunc: np.ufunc, inputs: list[Any]) -> tf.Tensor:
    if ufunc not in COVERED:
        raise NotCoveredError(
            f"The ufunc {ufunc.__name__} is not covered. Write it with others, or in TensorFlow."
        )
    *kinds, result = ufunc.resolve_dtypes((*map(_kind, inputs), None))
    if result == np.bool_:
        ufunc = _ON_BOOLEANS.get(ufunc, ufunc)
    wider: list[Any] = [
        np.bool_ if ufunc in _LOGICAL else np.int32 if k == np.bool_ else k for k in kinds
    ]
    return tf.cast(COVERED[ufunc](*map(as_tensor, inputs, wider)), result)


def _kind(value: Any) -> Any:
    if type(value) in (int, float):
        return type(value)
    return np.dtype(value.dtype.as_numpy_dtype) if tf.is_tensor(value) else np.asarray(value).dtype
