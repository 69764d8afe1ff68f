"""The parts that a trainer works with, and when each must be made again."""

import contextlib
import dataclasses
import warnings
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from ldstop_tf._backend.runtime import Runtime
from ldstop_tf.controls import Control, MatrixProductPotential
from ldstop_tf.controls.solved import SolvedPotential
from ldstop_tf.core.dynamics import Dynamics, Simulator
from ldstop_tf.core.settings import Settings
from ldstop_tf.core.solving import Solver
from ldstop_tf.errors import InputError, InputWarning
from ldstop_tf.gradients import Job
from ldstop_tf.inputs.comparison import Comparison, UserFunctions
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.observable import Observable
from ldstop_tf.results.program import Program
from ldstop_tf.training import plan
from ldstop_tf.training.updates import Updates, read_optimizer


class Route(NamedTuple):
    """One control on the problem."""

    simulator: Simulator
    control: Control
    program: Program
    form: str  # the control's fingerprint
    blank: np.ndarray  # its weights when it was made


class Parts:
    """The problem's controls, and what is traced from them. Each is made on first use.

    A part that is out of date is replaced, never changed, because earlier results refer to it.
    Controls go by name: the problem's own is `""`, and the others are the plan's.
    """

    _dynamics: Dynamics
    _functions: UserFunctions
    _comparison: Comparison | None

    def __init__(
        self,
        process: Process,
        observable: Observable | None,
        control: Control | None,
        precision: str,
        strategy: tf.distribute.Strategy | None,
        seed: int,
    ) -> None:
        if (backend := keras.backend.backend()) != "tensorflow":
            raise InputError(
                f"Keras is set to its {backend} backend, and ldstop_tf needs TensorFlow. Set the "
                "environment variable KERAS_BACKEND=tensorflow before importing either."
            )
        self._precision, self._strategy, self._seed = precision, strategy, seed
        self.forced = control if isinstance(control, MatrixProductPotential) else None
        # Only a solver can fill such a control, so to give one is to ask for the default.
        control = None if isinstance(control, SolvedPotential) else control
        self._process, self._observable, self._given_control = process, observable, control
        self.optimizer: keras.Optimizer | None = None  # None for Newton's method
        self.jit_compile: bool | str = "auto"
        self.sampled = False
        self.latest = ""  # the control of the last point
        self._updates: Updates | None = None
        self._runtimes: dict[str, Runtime] = {}
        self._before_fit = np.zeros(0)
        self._after_fit: np.ndarray | None = None
        self._adopt(self._read_problem())
        if control is not None:  # so that a control that does not fit is refused at once
            self.route()
        elif self.forced is not None:
            self.solver()

    @property
    def control_is_given(self) -> bool:
        return self._given_control is not None

    @property
    def problem(self) -> dict[str, str]:
        """A fingerprint of the process, the observable and the form of the control."""
        process, observable, *_ = self._behaviour
        return {"process": process, "observable": observable, "control": self.route().form}

    @property
    def details(self) -> dict[str, str]:
        """Finer fingerprints, which files of version 0.1 lack."""
        own = self._behaviour
        return {"process": own.process_detail, "observable": own.observable_detail}

    def route(self, name: str = "") -> Route:
        if name not in self._routes:
            with self.scope():
                control = self.forced if name == plan.MATRIX_PRODUCT else None
                if not name:
                    control = self._given_control
                elif control is None:
                    control = plan.other_control(name, self._process, self._dynamics)
                if control is None:
                    control = self.default_control(self.optimizer is None)
                simulator = self._dynamics.steer(control, self._seed)
            self._comparison = self._comparison or Comparison(self._functions, simulator)
            simulator = dataclasses.replace(simulator, compare_with_numpy=self._comparison)
            self._routes[name] = Route(
                simulator, control, Program(simulator), control.fingerprint(), control.get_flat()
            )
        return self._routes[name]

    def runtime(self, name: str = "") -> Runtime:
        if name not in self._runtimes:
            faster = self._dynamics.traits.compiles_faster
            jit = faster if self.jit_compile == "auto" else self.jit_compile
            # XLA needs static shapes, and a matrix product's follow from its weights.
            jit = jit and name != plan.MATRIX_PRODUCT
            self._runtimes[name] = Runtime(self._strategy, bool(jit))
        return self._runtimes[name]

    def job(self, settings: Settings, seed: int, whole: bool, name: str = "") -> Job:
        simulator, choices = (
            self.route(name).simulator,
            plan.Choices(self.optimizer is None, self.sampled, whole),
        )
        mean = plan.mean_for(simulator, self.runtime(name), seed, choices)
        return Job(simulator, mean, settings, self.default_control)

    def solver(self) -> tuple[Solver, str] | None:
        if not (self._solvers or self.sampled):
            simulator = self.route().simulator
            self._solvers.append(
                plan.solver_for(self._process, simulator)
                if self.forced is None
                else plan.forced_solver(simulator, self.forced)
            )
        return None if self.sampled else self._solvers[0]

    @property
    def can_widen(self) -> bool:
        return plan.can_widen(self._process, self._dynamics)

    @property
    def updates(self) -> Updates:
        if self._updates is None:
            control = self.route().control
            if self.optimizer is not None:
                with self.scope():
                    self.optimizer = read_optimizer(self.optimizer)
            self._updates = Updates(control, self.optimizer, self._strategy)
        return self._updates

    def configure(
        self, uses_optimizer: bool, optimizer: object, jit_compile: bool | str, sampled: bool
    ) -> None:
        """Take the choices of `compile`. The default control depends on the kind of gradient."""
        with self.scope():
            chosen = read_optimizer(optimizer) if uses_optimizer else None
        if uses_optimizer != (self.optimizer is not None) and not self.control_is_given:
            self._adopt(self._functions)
        self.optimizer, self.jit_compile, self.sampled = chosen, jit_compile, sampled
        self._updates, self._runtimes, self.latest = None, {}, ""
        self.version = object()

    def refresh(self, process: Process, observable: Observable | None) -> None:
        """Follow what the user has changed since, which traced code would not see."""
        self._process, self._observable, route = process, observable, self.route()
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # given already
            now = self._read_problem()
            # A fingerprint sees only probes and some constants. The digests see every change.
            changed = now.digests != self._functions.digests
            changed = changed or now.dynamics.fingerprint() != self._behaviour
        reformed = self.control_is_given and route.control.fingerprint() != route.form
        if reformed or changed:
            self._adopt(self._read_problem())

        self.route()
        if self._comparison is not None:
            self._comparison.at_start()

    def for_newton(self) -> "Parts":
        """These; or if Newton's method cannot train their control, others with the default one."""
        if self.optimizer is None and self.route().simulator.potential:
            return self
        other = Parts(
            self._process, self._observable, None, self._precision, self._strategy, self._seed
        )
        other.configure(False, None, self.jit_compile, self.sampled)
        return other

    def default_control(self, for_newton: bool = True) -> Control:
        return plan.default_control(self._process, self._dynamics, for_newton)

    def begin_fit(self) -> None:
        """Undo the last fit's training, unless the user has set other weights since."""
        control, self.latest = self.route().control, ""
        if self._after_fit is not None and np.array_equal(control.get_flat(), self._after_fit):
            control.set_flat(self._before_fit)
        self._before_fit = control.get_flat()
        self.updates.remember_fresh()

    def end_fit(self) -> None:
        self._after_fit = self.route().control.get_flat()
        self.updates.reset()

    def scope(self) -> contextlib.AbstractContextManager[None]:
        return self._strategy.scope() if self._strategy else contextlib.nullcontext()

    def _read_problem(self) -> UserFunctions:
        return UserFunctions(lambda: self._process.make_dynamics(self._observable, self._precision))

    def _adopt(self, functions: UserFunctions) -> None:
        dynamics = functions.dynamics
        if self._process.ends and not dynamics.traits.killed:
            raise InputError(
                f"{type(self._process).__name__} cannot be killed: its dynamics do not read "
                "`process.ends`. Build the loss into Λ, and declare `Traits(killed=True)`."
            )
        self.version = object()  # a new one whenever what was made from these parts is out of date
        self._dynamics, self._behaviour = dynamics, dynamics.fingerprint()
        self._functions = functions
        self._comparison = None
        self._routes: dict[str, Route] = {}
        self._runtimes = {}
        self._solvers: list[tuple[Solver, str] | None] = []
        self._updates, self.latest = None, ""
        if not self.control_is_given:
            self._after_fit = None
