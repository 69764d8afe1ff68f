"""The parts that a trainer works with, and when each must be made again."""

import contextlib
import warnings
from typing import Any

import keras
import numpy as np

from ldstop_tf._backend.runtime import Runtime
from ldstop_tf.controls import Control
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.errors import InputWarning
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.observable import Observable
from ldstop_tf.results.program import Program
from ldstop_tf.training.updates import Updates, read_optimizer


class Parts:
    """The simulator with its control, and what is traced from them. Each is made on first use.

    A part that is out of date is replaced, never changed, because earlier results refer to it.
    """

    def __init__(
        self,
        process: Process,
        observable: Observable | None,
        control: Control | None,
        precision: str,
        strategy: Any,
        seed: int,
    ) -> None:
        self._precision, self._strategy, self._seed = precision, strategy, seed
        self._studied, self._given_control = (process, observable), control
        self.optimizer: keras.Optimizer | None = None  # None for Newton's method
        self._jit_compile: Any = "auto"
        self._runtime: Runtime | None = None
        self._program: Program | None = None
        self._updates: Updates | None = None
        self._is_attached = False
        self._before_fit = np.zeros(0)
        self._after_fit: np.ndarray | None = None
        self._adopt(self._new_simulator())
        if control is not None:  # so that a control that does not fit is refused at once
            self._attach()

    @property
    def control_is_given(self) -> bool:
        return self._given_control is not None

    @property
    def simulator(self) -> Simulator:
        self._attach()
        return self._simulator

    @property
    def problem(self) -> dict[str, Any]:
        """A fingerprint of the process, the observable and the form of the control."""
        self._attach()
        return {**self._behaviour, "control": self._control_form}

    @property
    def runtime(self) -> Runtime:
        if self._runtime is None:
            jit = (
                self.simulator.compiles_faster if self._jit_compile == "auto" else self._jit_compile
            )
            self._runtime = Runtime(self._strategy, bool(jit))
        return self._runtime

    @property
    def program(self) -> Program:
        if self._program is None:
            self._program = Program(self.simulator)
        return self._program

    @property
    def updates(self) -> Updates:
        if self._updates is None:
            control = self.simulator.control
            if self.optimizer is not None:
                with self._scope():
                    self.optimizer = read_optimizer(self.optimizer)
            self._updates = Updates(control, self.optimizer, self._strategy)
        return self._updates

    def configure(self, uses_optimizer: bool, optimizer: Any, jit_compile: Any) -> None:
        """Take the choices of `compile`. The default control depends on the kind of gradient."""
        with self._scope():
            chosen = read_optimizer(optimizer) if uses_optimizer else None
        other_kind = uses_optimizer != (self.optimizer is not None)
        if other_kind and self._is_attached and not self.control_is_given:
            self._adopt(self._quiet_simulator())
        self.optimizer, self._jit_compile = chosen, jit_compile
        self._updates = self._runtime = None

    def refresh(self, process: Process, observable: Observable | None) -> None:
        """Follow what the user has changed since, which traced code would not see."""
        self._studied = process, observable
        current = self._quiet_simulator()
        if current.fingerprint() != self._behaviour or self._control_has_changed():
            self._adopt(self._new_simulator())
        self.program.capture()

    def begin_fit(self) -> None:
        """Undo the last fit's training, unless the user has set other weights since."""
        control = self.simulator.control
        if self._after_fit is not None and np.array_equal(control.get_flat(), self._after_fit):
            control.set_flat(self._before_fit)
        self._before_fit = control.get_flat()
        self.updates.remember_fresh()

    def end_fit(self) -> None:
        self._after_fit = self.simulator.control.get_flat()
        self.updates.reset()

    def _scope(self) -> Any:
        return self._strategy.scope() if self._strategy else contextlib.nullcontext()

    def _new_simulator(self) -> Simulator:
        process, observable = self._studied
        return process.simulator(observable, self._precision)

    def _quiet_simulator(self) -> Simulator:
        """Without the warnings about the input that the first one has given."""
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return self._new_simulator()

    def _adopt(self, simulator: Simulator) -> None:
        self._simulator, self._behaviour = simulator, simulator.fingerprint()
        self._is_attached = False
        self._runtime = self._program = self._updates = None
        if not self.control_is_given:
            self._after_fit = None

    def _attach(self) -> None:
        if self._is_attached:
            return
        control = self._given_control
        with self._scope():
            if control is None:
                control = self._simulator.default_control(potential=self.optimizer is None)
            self._simulator.attach(control, self._seed)
        self._control_form, self._is_attached = control.fingerprint(), True

    def _control_has_changed(self) -> bool:
        if not (self._is_attached and self.control_is_given):
            return False
        return bool(self._simulator.control.fingerprint() != self._control_form)
