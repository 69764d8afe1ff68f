"""What NumPy code gets in place of an array."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NoReturn

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.arrays import calls, indexing, quotients, ufuncs
from ldstop_tf._backend.arrays.indexing import NotCoveredError
from ldstop_tf._backend.tracing import traced

_METHODS = (
    "sum prod mean var std max min any all argmax argmin cumsum cumprod clip round dot repeat "
    "take squeeze swapaxes ravel copy conj conjugate"
)
# These give an array even where it has no axes. The others then give a scalar, which never changes.
_KEEP_ARRAYS = (np.where, np.copy, np.zeros_like, np.ones_like, np.empty_like, np.full_like)

_unlike_tensors: ContextVar[list[str] | None] = ContextVar("unlike_tensors", default=None)


def needs_stand_ins(function: Callable[..., Any], arrays: Sequence[np.ndarray]) -> bool:
    """Whether `function` uses an operator that tensors also have, but with another meaning.

    On tensors `u += 1` makes a new one, `//` rounds otherwise, and `x[[0, 2]]` is `x[0, 2]`.
    """
    found: list[str] = []
    token = _unlike_tensors.set(found)
    with contextlib.suppress(Exception):
        trial = traced(lambda *tensors: [function(*map(StandIn, tensors))][:0])
        trial.get_concrete_function(*map(tf.constant, arrays))
    _unlike_tensors.reset(token)
    return bool(found)


def _note_unlike_tensors(operator: str) -> None:
    if (found := _unlike_tensors.get()) is not None:
        found.append(operator)


def unwrapped(value: Any) -> Any:
    """With tensors for stand-ins, within lists and tuples too."""
    if type(value) in (list, tuple):
        return type(value)(map(unwrapped, value))
    return value.read() if isinstance(value, StandIn) else value


class StandIn(np.lib.mixins.NDArrayOperatorsMixin):
    """Holds a tensor. Assignment replaces it, and a view follows its base as in NumPy."""

    _is_scalar = False
    _is_strided = False  # it is a view that may skip or reorder the entries of its base

    def __init__(self, tensor: tf.Tensor, is_array: bool = False) -> None:
        self.read: Callable[[], tf.Tensor] = lambda: tensor
        self._is_scalar = tensor.shape.rank == 0 and not is_array

    def _write(self, tensor: tf.Tensor) -> None:
        self.read = lambda: tensor

    def _base(self) -> tf.Tensor:
        """The present value of the array that owns the entries."""
        return self.read()

    def __tf_tensor__(self, dtype: tf.DType | None = None, name: str | None = None) -> tf.Tensor:
        return tf.convert_to_tensor(self.read(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        if method != "__call__" or options or isinstance(out, np.ndarray):
            call = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
            raise NotCoveredError(
                f"This form of np.{call} is not covered. Give it no options, and write `a = a + b` "
                "for `a += b` where `a` does not come from the states."
            )
        is_exact_quotient = ufunc is np.divide and quotients.are_exact()
        if out is not None or ufunc is np.floor_divide or is_exact_quotient:
            _note_unlike_tensors(ufunc.__name__)

        result = StandIn(ufuncs.apply(ufunc, unwrapped(list(inputs))))
        if out is None or out._is_scalar:
            return result
        if not np.can_cast(result.dtype, out.dtype, "same_kind"):
            raise NotCoveredError(
                f"NumPy cannot store the {result.dtype} result of {ufunc.__name__} in an array of "
                f"{out.dtype}. Write `a = a / b` for `a /= b`, and so on."
            )
        out[...] = result
        return out

    def __array_function__(
        self, function: calls.Call, types: object, arguments: tuple[Any, ...], options: Any
    ) -> Any:
        name = f"{function.__module__.replace('numpy', 'np')}.{function.__name__}"
        if function in (np.shape, np.ndim):
            return getattr(self, function.__name__)
        if function not in calls.COVERED:
            raise NotCoveredError(f"{name} is not covered. Write it with others, or in TensorFlow.")

        def call() -> tf.Tensor:
            given = {key: unwrapped(value) for key, value in options.items()}
            try:
                return calls.COVERED[function](*unwrapped(arguments), **given)
            except TypeError as error:
                raise NotCoveredError(f"This form of {name} is not covered: {error}") from error

        if function not in calls.VIEWS or self._is_scalar:
            return StandIn(call(), function in _KEEP_ARRAYS)
        if function in (np.real, np.imag) and self.dtype.kind != "c":
            return self if function is np.real else StandIn(call())
        if function in (np.reshape, np.ravel):
            return self._reshaped(call)
        return _View(self, call)

    def _reshaped(self, call: Callable[[], tf.Tensor]) -> "StandIn":
        """NumPy reshapes a strided view by copying it or not, according to its place in memory."""
        if not self._is_strided:
            return _View(self, call, is_strided=False)
        before, result = self._base(), call()

        def read() -> tf.Tensor:
            if self._base() is not before:
                raise NotCoveredError(
                    "Changing an array after a view of it was reshaped is not covered. Take "
                    "`.copy()` of the view."
                )
            return result

        return _View(self, read)

    def __getitem__(self, key: Any) -> "StandIn":
        parts = unwrapped(key if isinstance(key, tuple) else (key,))
        latest: list[tf.Tensor] = []

        def read() -> tf.Tensor:  # a slice is slow to trace, so it is kept until the base changes
            if (base := self.read()) is not (latest[0] if latest else None):
                latest[:] = base, indexing.read(base, parts)
            return latest[1]

        if not indexing.is_basic(parts):
            _note_unlike_tensors("index")
            return StandIn(read())
        if read().shape.rank == 0 and Ellipsis not in parts:
            return StandIn(read())
        return _View(self, read, functools.partial(self.__setitem__, key))

    def __setitem__(self, key: Any, value: Any) -> None:
        x = self.read()
        value = ufuncs.as_tensor(unwrapped(value), self.dtype)
        if key is Ellipsis:
            whole = tf.broadcast_to(value, tf.shape(x))
            self._write(tf.ensure_shape(whole, x.shape))
        else:
            parts = unwrapped(key if isinstance(key, tuple) else (key,))
            self._write(indexing.written(x, parts, value))

    @property
    def shape(self) -> tuple[Any, ...]:
        x = self.read()
        return tuple(tf.shape(x)[i] if n is None else n for i, n in enumerate(x.shape))

    @property
    def ndim(self) -> int:
        return len(self.read().shape)

    @property
    def size(self) -> Any:
        return functools.reduce(lambda a, b: a * b, self.shape, 1)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.read().dtype.as_numpy_dtype)

    @property
    def T(self) -> Any:
        return self.transpose()

    @property
    def real(self) -> Any:
        return np.real(self)

    @property
    def imag(self) -> Any:
        return np.imag(self)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, np.ravel(axes).tolist() or None)

    def reshape(self, *shape: Any) -> Any:
        return np.reshape(self, shape[0] if isinstance(shape[0], tuple | list) else shape)

    def flatten(self) -> "StandIn":
        return StandIn(tf.reshape(self.read(), [-1]))

    def astype(self, dtype: Any) -> "StandIn":
        return StandIn(ufuncs.as_tensor(self.read(), dtype))

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS.split():
            return functools.partial(getattr(np, name), self)
        raise AttributeError(f"The array attribute .{name} is not covered.")

    def __len__(self) -> int:
        if (length := self.read().shape[0]) is None:
            raise NotCoveredError("The length of this array is not known beforehand.")
        return int(length)

    def __iter__(self) -> Iterator["StandIn"]:
        return (self[row] for row in range(len(self)))

    def __array__(self, *arguments: object, **options: object) -> NoReturn:
        raise NotCoveredError(
            "States cannot be put into a plain array, or used to index one. Use np.stack for "
            "np.array([...]), np.zeros_like for np.zeros, and np.choose(i, table) for table[i]."
        )

    def __bool__(self) -> NoReturn:
        raise NotCoveredError("Use np.where in place of a Python `if`, and & and | for and, or.")

    def __float__(self) -> NoReturn:
        raise NotCoveredError("A state is not a Python number. Use np.sin for math.sin, and so on.")


class _View(StandIn):
    def __init__(
        self,
        source: StandIn,
        read: Callable[[], tf.Tensor],
        write: Callable[[tf.Tensor], None] | None = None,
        is_strided: bool = True,
    ) -> None:
        read()  # so that a fault shows where it is written
        self.read = read
        self._source = source
        self._write_base = write
        self._is_strided = is_strided

    def _base(self) -> tf.Tensor:
        return self._source._base()

    def _write(self, tensor: tf.Tensor) -> None:
        if self._write_base is None:
            raise NotCoveredError("Assigning to a reshaped view is not covered. Take `.copy()`.")
        self._write_base(tensor)
