"""What every process offers the trainer."""

from typing import Any

from ldstop_tf.controls import Potential
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.errors import InputError
from ldstop_tf.processes.observable import Observable


class Process:
    """Base class of all processes. A new kind of process writes `simulator`."""

    def simulator(self, observable: Observable | None, precision: str) -> Simulator:
        """Check this process together with `observable`, and return what simulates them."""
        raise NotImplementedError

    def default_potential(self) -> Potential | None:
        """A potential that suits this model better than the general default, if there is one."""
        return None

    def _given(self, name: str, value: Any) -> Any:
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
        if attribute not in vars(self):
            raise InputError(
                f"{type(self).__name__} is not set up. Call `super().__init__(...)` in its "
                "`__init__`."
            )
        if observable is None:
            raise InputError(
                f"A {type(self).__name__} needs an observable: pass `ld.Observable(f=..., g=...)`."
            )
        return observable
