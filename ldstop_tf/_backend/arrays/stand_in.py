"""What NumPy code gets in place of an array."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.arrays import calls, indexing, ufuncs
from ldstop_tf._backend.arrays.indexing import NotCoveredError

_METHODS = (
    "sum prod mean var std max min any all argmax argmin cumsum cumprod clip round dot repeat "
    "take squeeze swapaxes ravel copy"
)


def unwrapped(value: Any) -> Any:
    """With tensors for stand-ins, within lists and tuples too."""
    if type(value) in (list, tuple):
        return type(value)(map(unwrapped, value))
    return value.read() if isinstance(value, StandIn) else value


class StandIn(np.lib.mixins.NDArrayOperatorsMixin):
    """Holds a tensor. Assignment replaces it, and a view follows its base as in NumPy."""

    def __init__(self, tensor: tf.Tensor) -> None:
        self.read: Callable[[], tf.Tensor] = lambda: tensor

    def _write(self, tensor: tf.Tensor) -> None:
        self.read = lambda: tensor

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
        result = ufuncs.apply(ufunc, unwrapped(list(inputs)))
        if out is None:
            return StandIn(result)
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

        return _View(call) if function in calls.VIEWS else StandIn(call())

    def __getitem__(self, key: Any) -> "StandIn":
        parts = unwrapped(key if isinstance(key, tuple) else (key,))
        latest: list[tf.Tensor] = []

        def read() -> tf.Tensor:  # a slice is slow to trace, so it is kept until the base changes
            if (base := self.read()) is not (latest[0] if latest else None):
                latest[:] = base, indexing.read(base, parts)
            return latest[1]

        if not indexing.is_basic(parts) or read().shape.rank == 0:
            return StandIn(read())
        return _View(read, functools.partial(self.__setitem__, key))

    def __setitem__(self, key: Any, value: Any) -> None:
        x, value = self.read(), unwrapped(value)
        if key is Ellipsis:
            whole = tf.broadcast_to(ufuncs.as_tensor(value, self.dtype), tf.shape(x))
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
        self, read: Callable[[], tf.Tensor], write: Callable[[tf.Tensor], None] | None = None
    ) -> None:
        read()  # so that a fault shows where it is written
        self.read, self._write_base = read, write

    def _write(self, tensor: tf.Tensor) -> None:
        if self._write_base is None:
            raise NotCoveredError("Assigning to a reshaped view is not covered. Take `.copy()`.")
        self._write_base(tensor)
