"""The trainer."""

import dataclasses
from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike, DTypeLike

from ldstop_tf import gradients, schedules
from ldstop_tf._backend import replicas
from ldstop_tf._backend.runtime import Runtime
from ldstop_tf.controls import Control
from ldstop_tf.controls.base import split_like
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.methods import Logs
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import GAPS
from ldstop_tf.core.settings import Settings
from ldstop_tf.core.version import __version__
from ldstop_tf.errors import InputError, InputWarning, warn_at_caller
from ldstop_tf.inputs import options
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.observable import Observable
from ldstop_tf.results.result import Result
from ldstop_tf.training import arguments, verdict
from ldstop_tf.training.concurrent import ConcurrentSweep
from ldstop_tf.training.hooks import Hooks
from ldstop_tf.training.parts import Parts
from ldstop_tf.training.refinement import Refinement
from ldstop_tf.training.sequential import SequentialSweep
from ldstop_tf.training.sweep import Sweep


class LDSTOPTrainer:
    """Learns the driven process at each k, and from it λ(k) and I(a).

    Made inside a `tf.distribute` strategy's scope, it splits the walkers across the replicas.

    Args:
        process: The process.
        observable: The time average to study. For IID variables it may be left out.
        control: A model from `ld.controls`, or your own. By default one that suits the process
            and the gradient.
        seed: One seed gives one result. By default a new one, kept in `result.settings`.
        dtype: `"float32"` simulates in single precision; sums and solves stay in double. Matrix
            processes are always simulated in double.

    Attributes:
        result: The points finished so far, also after Ctrl-C or an error.
        stop_training: A callback sets it to end the current k.
        stop_sweep: A callback sets it to end the sweep.
        is_chief: Whether this worker is the one that writes files.
    """

    def __init__(
        self,
        process: Process,
        observable: Observable | None = None,
        control: Control | None = None,
        seed: int | None = None,
        *,
        dtype: DTypeLike = "float64",
    ) -> None:
        arguments.require_parts(process, observable, control)
        self.process, self.observable = process, observable
        self.precision = arguments.precision(dtype)
        self.strategy = tf.distribute.get_strategy() if tf.distribute.has_strategy() else None
        self.is_chief = replicas.is_chief(self.strategy)
        self.seed_was_given = seed is not None
        self.seed = (
            replicas.new_seed(self.strategy) if seed is None else options.count("seed", seed, 0)
        )
        self.result: Result | None = None
        self.stop_training = self.stop_sweep = self.refused_update = False
        self.sweep: Sweep | None = None
        self._gradient: gradients.Gradient = gradients.Newton()
        self._parts = Parts(process, observable, control, self.precision, self.strategy, self.seed)

    def compile(
        self,
        gradient: str | gradients.Gradient = "newton",
        optimizer: keras.Optimizer | str | None = None,
        jit_compile: bool | str = "auto",
    ) -> None:
        """Choose how the control is improved. Without this call, by Newton's method.

        Args:
            gradient: `"newton"`, `"pathwise"`, `"adjoint"`, `"score"`, `"actor_critic"`, or an
                object from `ld.gradients`.
            optimizer: For the paper's gradients: any Keras optimiser, or its name. It starts
                afresh at each k. By default Adagrad with rate 0.05 and an empty accumulator.
            jit_compile: Whether to compile with XLA; `"auto"` does where that is faster.
        """
        chosen = gradients.get(gradient)
        jit_compile = options.one_of("jit_compile", jit_compile, ["auto", True, False])
        if not chosen.uses_optimizer and optimizer is not None:
            warn_at_caller(
                "Newton's method takes no optimiser, so yours is ignored. To use it, choose one of "
                'the paper\'s gradients, such as gradient="score".',
                InputWarning,
            )
        self._parts.configure(chosen.uses_optimizer, optimizer, jit_compile)
        self._gradient = chosen
        chosen.check(self._simulator)

    @property
    def control(self) -> Control:
        """The control. After `fit` it holds the weights of the last k."""
        return self._parts.control

    @property
    def optimizer(self) -> keras.Optimizer:
        """The optimiser. For Newton's method its learning rate, 1, scales the steps."""
        return self._parts.updates.optimizer

    def fit(
        self,
        k: ArrayLike | schedules.Grid,
        epochs: int | None = None,
        trajectories: int | None = None,
        horizon: float | None = None,
        average_last: int | None = None,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        verbose: int | str = "auto",
        *,
        atol: float | None = None,
        rtol: float | None = None,
    ) -> Result:
        """Sweep over k. Whatever is left out, the trainer chooses.

        Each call starts again from the control's first weights, unless you have changed them.

        Args:
            k: A number, a list in any order, or a schedule from `ld.schedules`.
            epochs: Updates at each k. Left out, each k stops when it has settled.
            trajectories: The number of walkers.
            horizon: The length of a path in one epoch: a time for a diffusion, steps for a chain,
                jumps for a jump process, draws for IID variables.
            average_last: Estimate from this many final epochs, as the paper does. Left out, the
                estimate comes from a fresh run of the frozen control.
            callbacks: Callbacks from `ld.callbacks` or Keras.
            verbose: 0 is silent, 1 or `"auto"` a progress bar, 2 a line for each k.
            atol, rtol: Aim for an error in λ of `atol + rtol * |λ|`, and mark a point that misses
                it `"unconverged"`.
        """
        schedule = k if isinstance(k, schedules.Grid) else schedules.Grid(k)
        parts, given = (
            self._parts,
            Settings(epochs, trajectories, horizon, average_last, atol, rtol),
        )
        parts.refresh(self.process, self.observable)
        settings = arguments.checked(given, parts.simulator.traits.step_time)
        self._gradient.check(parts.simulator)
        job = gradients.Job(parts.simulator, parts.mean(self.seed), settings, parts.default_control)
        method, self._settings = self._gradient.bind(job), self._describe(schedule, settings)
        hooks = Hooks(self, callbacks, verbose, self._settings)
        kind, least_gap = SequentialSweep, GAPS.chosen_control if parts.control_is_given else 0.0
        if isinstance(schedule, schedules.Concurrent):
            kind, least_gap = ConcurrentSweep, max(least_gap, GAPS.concurrent)
        sweep = self.sweep = kind(self, job, method, parts.updates, schedule, hooks, least_gap)
        self._parts.begin_fit()
        self.stop_training = self.stop_sweep = False
        self.publish()
        try:
            hooks.sweep_begin()
            start = [sweep.state(), [point.weights for point in sweep.donors]]
            self._require_agreement(self._settings, {"checkpoint, weights or callbacks": start})
            sweep.run()
        finally:
            result = self.publish()
            self._parts.end_fit()
            hooks.sweep_end()
        verdict.warn_of(result.points)
        return result

    def train_step(self, k: float) -> Logs:
        """One epoch; returns its logs. Override it to change the update or to log more.

        It runs in Python, around simulations that are compiled.
        """
        gradient, logs = self.compute_gradients(k)
        self.apply_gradients(gradient)
        return logs

    def compute_gradients(self, k: float) -> tuple[list[np.ndarray], Logs]:
        """Simulate one epoch. Gives an array for each of `control.trainable_weights`, and the logs.

        For Newton's method the arrays are minus the step.
        """
        if self.sweep is None:
            raise InputError("compute_gradients is for use inside `train_step`. Call `fit`.")
        gradient, logs = self.sweep.method.compute(float(k))
        return split_like(gradient, self.control.trainable_weights), logs

    def apply_gradients(self, gradients: Sequence[ArrayLike]) -> None:
        """Update the control, unless the update is not finite."""
        self.refused_update = not self._parts.updates.apply([np.asarray(g) for g in gradients])

    def refine(
        self,
        result: Result,
        k: ArrayLike | None = None,
        *,
        walkers: int = 128,
        populations: int = 16,
        horizon: float | None = None,
        atol: float | None = None,
        rtol: float | None = None,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        verbose: int | str = "auto",
    ) -> Result:
        """Remove the bias of a limited control, with populations that it guides.

        The new result has the variational estimate as `bound`, the measured `gap`, and `ess`.

        Args:
            result: From `fit` on this problem, or loaded from a file.
            k: The fitted values to refine and return; by default all.
            walkers: The size of one population. The remaining bias falls with it.
            populations: How many run independently; their spread gives the errors.
            horizon: How long to measure, in the units of `fit`. Left out, until the standard
                error is about 1.5e-4 of λ, within a limit on the work. A point whose control is
                exact is then returned as it is.
            atol, rtol: Aim for another error, as in `fit`.
            callbacks: They get the hooks for the sweep and for each k.
            verbose: As in `fit`.
        """
        self._parts.refresh(self.process, self.observable)
        points = arguments.points_to_refine(result, k, self.problem)
        given = Settings(horizon=horizon, atol=atol, rtol=rtol)
        settings = arguments.checked(given, self._simulator.traits.step_time)
        sizes = options.count("populations", populations, 2), options.count("walkers", walkers, 2)
        refinement = Refinement(self._parts.mean(self.seed), settings, *sizes)
        chosen: dict[str, object] = {
            "populations": sizes[0],
            "walkers": sizes[1],
            "seed": self.seed,
        }
        chosen |= {"horizon": settings.horizon, "atol": settings.atol, "rtol": settings.rtol}
        described = {**result.settings, "k": [point.k for point in points], "refine": chosen}
        hooks = Hooks(self, arguments.without_checkpoints(callbacks), verbose, described)

        def result_of(done: list[Point]) -> Result:
            return Result(
                done,
                origin=result.origin,
                settings=described,
                problem=result.problem,
                states=result.states,
                program=self._parts.program,
            )

        starts = [[point.k, point.scgf, point.weights, point.walkers] for point in points]
        self._require_agreement(chosen, {"result to refine": starts})
        self.result = refined = result_of([])
        self.stop_sweep = False
        try:
            hooks.sweep_begin()
            for point in points:
                if self.stop_sweep:
                    break
                hooks.k_begin(point.k)
                self.result = refined = result_of([*refined.points, refinement(point)])
                hooks.k_end(refined.point(point.k))
        finally:
            hooks.sweep_end()
        verdict.warn_of(refined.points)
        return refined

    @property
    def problem(self) -> dict[str, str]:
        """A fingerprint of the process, the observable and the form of the control."""
        return self._parts.problem

    def publish(self) -> Result:
        """Bring `result` up to date with the sweep."""
        if (sweep := self.sweep) is None:
            raise InputError("There is no sweep to publish. Call `fit`.")
        self.result = Result(
            sweep.schedule.reported(sweep.finished),
            origin=sweep.origin,
            settings=self._settings,
            problem=self.problem,
            states=self._simulator.traits.labels,
            program=self._parts.program,
        )
        return self.result

    def get_weights(self) -> list[np.ndarray]:
        """The control's weights, as Keras's callbacks expect."""
        return self.control.get_weights()

    def set_weights(self, weights: list[np.ndarray]) -> None:
        """Set the control's weights."""
        self.control.set_weights(weights)

    @property
    def _simulator(self) -> Simulator:
        return self._parts.simulator

    @property
    def _runtime(self) -> Runtime:
        return self._parts.runtime

    def _require_agreement(self, settings: dict[str, object], start: dict[str, object]) -> None:
        facts = {"problem": self.problem, "seed": self.seed, "settings": settings, **start}
        replicas.require_agreement(self.strategy, facts)

    def _describe(self, schedule: schedules.Grid, settings: Settings) -> dict[str, object]:
        return {
            "k": list(schedule.k),
            "schedule": type(schedule).__name__,
            **schedule.options,
            "process": type(self.process).__name__,
            "control": type(self.control).__name__,
            "gradient": repr(self._gradient),
            "optimizer": arguments.describe_optimizer(self._parts.optimizer),
            **dataclasses.asdict(settings),
            "dtype": self.precision,
            "seed": self.seed,
            "replicas": self._runtime.replicas,
            "version": __version__,
        }
