"""The parts that a trainer works with, and when each must be made again."""

import contextlib
import warnings

import keras
import numpy as np
import tensorflow as tf

from ldstop_tf._backend.runtime import Runtime
from ldstop_tf.controls import Control
from ldstop_tf.core.dynamics import Dynamics, Simulator
from ldstop_tf.errors import InputWarning
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.observable import Observable
from ldstop_tf.results.program import Program
from ldstop_tf.sampling.sampled import SampledMean
from ldstop_tf.training import plan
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
        strategy: tf.distribute.Strategy | None,
        seed: int,
    ) -> None:
        self._precision, self._strategy, self._seed = precision, strategy, seed
        self._process, self._given_control = process, control
        self.optimizer: keras.Optimizer | None = None  # None for Newton's method
        self._jit_compile: bool | str = "auto"
        self._runtime: Runtime | None = None
        self._program: Program | None = None
        self._updates: Updates | None = None
        self._steered: tuple[Simulator, Control, str] | None = None
        self._before_fit = np.zeros(0)
        self._after_fit: np.ndarray | None = None
        self._adopt(process.make_dynamics(observable, precision))
        if control is not None:  # so that a control that does not fit is refused at once
            self._attach()

    @property
    def control_is_given(self) -> bool:
        return self._given_control is not None

    @property
    def simulator(self) -> Simulator:
        return self._attach()[0]

    @property
    def control(self) -> Control:
        return self._attach()[1]

    @property
    def problem(self) -> dict[str, str]:
        """A fingerprint of the process, the observable and the form of the control."""
        process, observable = self._behaviour[:2]
        return {"process": process, "observable": observable, "control": self._attach()[2]}

    @property
    def runtime(self) -> Runtime:
        if self._runtime is None:
            jit = (
                self.simulator.traits.compiles_faster
                if self._jit_compile == "auto"
                else self._jit_compile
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
            control = self.control
            if self.optimizer is not None:
                with self._scope():
                    self.optimizer = read_optimizer(self.optimizer)
            self._updates = Updates(control, self.optimizer, self._strategy)
        return self._updates

    def configure(self, uses_optimizer: bool, optimizer: object, jit_compile: bool | str) -> None:
        """Take the choices of `compile`. The default control depends on the kind of gradient."""
        with self._scope():
            chosen = read_optimizer(optimizer) if uses_optimizer else None
        other_kind = uses_optimizer != (self.optimizer is not None)
        if other_kind and not self.control_is_given:
            self._adopt(self._dynamics)
        self.optimizer, self._jit_compile = chosen, jit_compile
        self._updates = self._runtime = None

    def refresh(self, process: Process, observable: Observable | None) -> None:
        """Follow what the user has changed since, which traced code would not see."""
        self._process = process
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # given already
            changed = (
                process.make_dynamics(observable, self._precision).fingerprint() != self._behaviour
            )
        if changed or (self.control_is_given and self.control.fingerprint() != self._attach()[2]):
            self._adopt(process.make_dynamics(observable, self._precision))
        self.program.capture()

    def mean(self, seed: int) -> SampledMean:
        return plan.mean_for(self.simulator, self.runtime, seed, self.optimizer is None)

    def default_control(self, for_newton: bool = True) -> Control:
        return plan.default_control(self._process, self._dynamics, for_newton)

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

    def _scope(self) -> contextlib.AbstractContextManager[None]:
        return self._strategy.scope() if self._strategy else contextlib.nullcontext()

    def _adopt(self, dynamics: Dynamics) -> None:
        self._dynamics, self._behaviour = dynamics, dynamics.fingerprint()
        self._steered = self._runtime = self._program = self._updates = None
        if not self.control_is_given:
            self._after_fit = None

    def _attach(self) -> tuple[Simulator, Control, str]:
        """The simulator, its control, and the control's fingerprint."""
        if self._steered is None:
            control = self._given_control
            with self._scope():
                if control is None:
                    control = self.default_control(self.optimizer is None)
                simulator = self._dynamics.steer(control, self._seed)
            self._steered = simulator, control, control.fingerprint()
        return self._steered
