"""What every process offers the trainer."""

import copy
from typing import Any, Self, TypeVar

import tensorflow as tf
from numpy.typing import ArrayLike

from ldstop_tf._backend.distributions import tfd
from ldstop_tf.controls import Control, Potential
from ldstop_tf.core.dynamics import Dynamics, Steering
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import functions, lifting
from ldstop_tf.processes.observable import Observable

_Part = TypeVar("_Part")


class Process:
    """Base class of all processes. A new kind of process writes `make_dynamics`."""

    ends: tuple[Any, ...] = ()  # what `killed` was given

    def make_dynamics(self, observable: Observable | None, precision: str) -> Dynamics:
        """Check this process together with `observable`, and return what simulates them."""
        raise NotImplementedError

    def kernel(self, x: ArrayLike) -> tfd.Distribution:
        """The law of the next state, for each of a batch of states.

        For a jump process it is that of the state after the next jump. For a diffusion it is that
        of an Euler step. The states of a matrix are positions in `states`.
        """
        raise InputError(f"{type(self).__name__} has no one-step law. Write `kernel(self, x)`.")

    def killed(self, where: Any) -> Self:
        """The same process, with paths that end on reaching a state where `where(x)` is true.

        λ(k) is then the growth rate of E[exp(k T A); alive]. So −λ(0) is the escape rate, and
        `driven(0)` is the process conditioned to survive. The observable may be left out.

        Args:
            where: A function from a batch of states to True or False. For a matrix process, also
                a list of labels.
        """
        other = copy.copy(self)
        other.ends = (*self.ends, self._read_end(where))
        return other

    def _read_end(self, where: Any) -> Any:
        if not callable(where):
            raise TypeError(
                "`where` must be a function from a batch of states to True or False, such as "
                f"`lambda x: x[:, 0] >= 1`, not {where!r}."
            )
        return where

    def default_potential(self) -> Potential | None:
        """A potential that suits this model better than the general default, if there is one."""
        return None

    def default_path_control(self) -> Control | None:
        """The same for the paper's gradients, which take any control."""
        return self.default_potential()

    def _given(self, name: str, value: object) -> Any:
        """The argument, or else what a subclass defines under that name."""
        if value is None:
            value = getattr(self, name, None)
        if value is None:
            raise InputError(
                f"{type(self).__name__} needs `{name}`. Pass it as an argument, or define it in "
                "a subclass."
            )
        return value

    def _require_ready(self, attribute: str, observable: Observable | None) -> Observable:
        lifting.forget_languages()
        if attribute not in vars(self):
            raise InputError(
                f"{type(self).__name__} is not set up. Call `super().__init__(...)` in its "
                "`__init__`."
            )
        if (
            observable is not None
            and observable.jump is not None
            and not getattr(self, "jump_rule", None)
        ):
            raise InputError(
                "`Observable(jump=...)` is for a Diffusion with `jumps`. For the moves of a "
                "discrete process, use `g`."
            )
        if observable is None and self.ends:
            return Observable(f=0.0)
        if observable is None:
            raise InputError(
                f"A {type(self).__name__} needs an observable: pass `ld.Observable(f=..., g=...)`."
            )
        return observable


def parts_of(control: Steering, kind: type[_Part]) -> list[_Part]:
    """The controls of this kind in `control`, itself included."""
    parts = control._flatten_layers() if isinstance(control, Control) else []
    return [part for part in parts if isinstance(part, kind)]


def attach(
    control: Steering, dynamics: Dynamics, seed: int, example: tf.Tensor | None = None
) -> Control:
    """Build `control` for `dynamics`, and check it. `example` is its input, if not states."""
    if not isinstance(control, Control):
        raise TypeError(f"A control must come from ld.controls, and {control!r} does not.")
    batch = functions.probe_batch(dynamics.traits.start, dynamics.space.dtype)
    control.attach(dynamics.space, batch if example is None else example, seed)
    if isinstance(control, Potential):
        functions.check(f"{type(control).__name__}.call", control, (), batch)
    return control
