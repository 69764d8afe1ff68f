"""The time-averaged quantity whose fluctuations are wanted."""

import copy
from numbers import Real
from typing import Any

from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options
from ldstop_tf.inputs.combinations import Combination

_PARTS = ("f", "g", "jump")


class Observable:
    """A time average with a part `f` accumulated over time and a part `g` over moves.

    Pass them, or subclass and write them as methods. Observables add and scale: `2 * a - b`.

    Args:
        f: A callable `[batch, ...] -> [batch]` or a constant. For a matrix process, also one
            value a state: an array, or a dict or Series by label.
        g: For discrete processes, a callable `g(x, y) -> [batch]` or a constant (`g=1.0` counts
            moves). For a matrix process, also a matrix. For a local rule, also one value a move:
            an array, or a callable `g(x) -> [batch, moves]`. For a diffusion, a callable
            `[batch, d] -> [batch, d]` or a constant, integrated in the Stratonovich sense.
        jump: For a diffusion with `jumps`, what each adds, in any form of a local rule's `g`.
            Its `g` counts the continuous motion only.
        name: What figures call it. The built-in observables have one; a sum has none.
    """

    f: Any = None
    g: Any = None
    jump: Any = None
    name: Any = None
    __array_ufunc__ = None  # so that a NumPy number times an observable is an observable

    def __init__(
        self, f: object = None, g: object = None, *, jump: object = None, name: str | None = None
    ) -> None:
        for part, value in zip((*_PARTS, "name"), (f, g, jump, name and str(name)), strict=True):
            if value is not None:
                setattr(self, part, value)
        if all(getattr(self, name) is None for name in _PARTS):
            raise InputError(
                "The observable is empty. Give f (accumulated over time), g (over moves) or both."
            )

    @staticmethod
    def stack(*observables: "Observable") -> "Stack":
        """A vector of observables, for their joint SCGF. `fit` then takes k as `[points, n]`."""
        if len(observables) == 1 and isinstance(observables[0], list | tuple):
            observables = tuple(observables[0])
        return Stack(observables)

    def named(self, name: str) -> "Observable":
        """The same observable, which figures call `name`."""
        other = copy.copy(self)
        other.name = str(name)
        return other

    def _combined(self, own: float, other: object, theirs: float) -> "Observable":
        if isinstance(other, Real):
            other, theirs = Observable(f=1.0), theirs * options.number("The constant", other)
        if not isinstance(other, Observable):
            return NotImplemented
        if isinstance(self, Stack) or isinstance(other, Stack):
            raise TypeError(
                "A stack cannot be added or scaled. Combine its parts, then stack them."
            )
        parts: dict[str, Any] = {
            name: Combination.of([(own, getattr(self, name)), (theirs, getattr(other, name))])
            for name in _PARTS
        }
        is_zero = all(part is None for part in parts.values())
        return Observable(f=0.0) if is_zero else Observable(**parts)

    def __add__(self, other: "Observable | float") -> "Observable":
        return self._combined(1.0, other, 1.0)

    def __sub__(self, other: "Observable | float") -> "Observable":
        return self._combined(1.0, other, -1.0)

    def __rsub__(self, other: float) -> "Observable":
        return self._combined(-1.0, other, 1.0)

    def __mul__(self, factor: float) -> "Observable":
        if isinstance(factor, Observable):
            raise TypeError("A product of time averages is no time average. Multiply inside `f`.")
        return self._combined(options.number("The factor on an observable", factor), self, 0.0)

    def __truediv__(self, divisor: float) -> "Observable":
        return self * (1 / options.number("The divisor of an observable", divisor))

    def __neg__(self) -> "Observable":
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__


def names_of(observable: Observable | None) -> list[str]:
    """One for each component, empty where it has none. A subclass's `name` may be anything."""
    names = [getattr(each, "name", "") for each in getattr(observable, "components", [observable])]
    return [name if isinstance(name, str) else "" for name in names]


class Stack(Observable):
    """What `Observable.stack` gives. Its `components` are the observables."""

    def __init__(self, observables: tuple[Observable, ...]) -> None:
        for each in observables:
            if not isinstance(each, Observable):
                raise TypeError(f"stack takes observables, not {type(each).__name__}.")
        self.components: tuple[Observable, ...] = tuple(
            part for each in observables for part in getattr(each, "components", [each])
        )
        if len(self.components) < 2:
            raise InputError("A stack needs at least two observables. Use a single one as it is.")

    def along(self, k: "list[float]") -> Observable:
        """The scalar observable k·A."""
        first, *rest = (factor * each for factor, each in zip(k, self.components, strict=True))
        return sum(rest, first)
