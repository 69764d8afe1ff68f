"""How far rounding can move the result of NumPy code, by Monte Carlo arithmetic.

The code is run again with a small random error in every operand. The spread of its results shows
cancellation, and values that lie on a threshold.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

_ERROR = 64  # in units of the last place
_EXACT_STEP = 2.0**-8  # sums and products of small multiples of this are not rounded


def with_random_rounding(array: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A copy of `array` that passes random errors on to all that is computed from it."""
    copy = np.array(_perturbed(array, random)).view(_Noisy)
    copy.random = random
    return copy


class _Noisy(np.ndarray):
    random: np.random.Generator

    def __array_finalize__(self, source: Any) -> None:
        self.random = getattr(source, "random", None)  # type: ignore[assignment]

    def __getitem__(self, key: Any) -> Any:
        return self._wrapped(super().__getitem__(key))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", None)
        out = out if out and out[0].ndim else None  # `n /= 2` replaces a scalar
        if out:
            options["out"] = tuple(map(np.asarray, out))
        operands = [_perturbed(each, self.random) for each in inputs]
        if ufunc is np.divide:  # a compiler multiplies by the reciprocal, which may be inexact
            operands[0] = operands[0] * _perturbed(1 / operands[1], self.random) * operands[1]
        result = getattr(ufunc, method)(*operands, **options)
        return out[0] if out else self._wrapped(result)

    def __array_function__(
        self, func: Callable[..., Any], types: Any, args: Any, kwargs: Any
    ) -> Any:
        if func in (np.dot, np.tensordot, np.einsum):  # these call no ufunc
            return self._wrapped(func(*(_perturbed(each, self.random) for each in args), **kwargs))
        return self._wrapped(super().__array_function__(func, types, args, kwargs))

    def _wrapped(self, result: Any) -> Any:
        """Scalars become arrays too, since they would leave the errors behind."""
        if type(result) is not np.ndarray and not isinstance(result, np.number | np.bool_):
            return result
        noisy = np.asarray(result).view(_Noisy)
        noisy.random = self.random
        return noisy


def _perturbed(value: Any, random: np.random.Generator) -> Any:
    """Counts and spins stay as they are, so that a test such as `x == 1` keeps its meaning."""
    if not isinstance(value, float | complex | np.ndarray | np.inexact):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "fc":
        return array

    is_exact = (array.real % _EXACT_STEP == 0) & (array.imag % _EXACT_STEP == 0)
    size = _ERROR * np.finfo(array.dtype).eps
    is_exact &= size * np.abs(array) < _EXACT_STEP
    error = size * random.uniform(-1, 1, array.shape)
    moved = np.where(is_exact, array, array * (1 + error)).astype(array.dtype)
    return moved.item() if type(value) in (float, complex) else moved[()]
