"""The trainer."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike, DTypeLike

from ldstop_tf import gradients, schedules
from ldstop_tf._backend import devices, replicas
from ldstop_tf._backend.runtime import Runtime
from ldstop_tf._numerics.digest import digest
from ldstop_tf.callbacks import ProgressBar
from ldstop_tf.controls import Control
from ldstop_tf.controls.base import split_like
from ldstop_tf.controls.solved import SolvedPotential
from ldstop_tf.core.clock import Clock
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.methods import Logs
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import GAPS
from ldstop_tf.core.settings import Settings
from ldstop_tf.core.version import __version__
from ldstop_tf.errors import InputError, InputWarning, warn_at_caller
from ldstop_tf.gradients import legacy
from ldstop_tf.inputs import options
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.observable import Observable, Stack, names_of
from ldstop_tf.results.joint import JointResult
from ldstop_tf.results.merging import DETAILS
from ldstop_tf.results.result import Result
from ldstop_tf.sampling.walkers import Walkers
from ldstop_tf.training import arguments, joint, verdict
from ldstop_tf.training.concurrent import ConcurrentSweep
from ldstop_tf.training.finite_calls import FiniteCalls
from ldstop_tf.training.hooks import Hooks, listed
from ldstop_tf.training.parts import Parts
from ldstop_tf.training.refinement import Refinement
from ldstop_tf.training.relay import Recorders
from ldstop_tf.training.sequential import SequentialSweep
from ldstop_tf.training.sweep import Sweep
from ldstop_tf.training.whole import WholeSweep

_SECONDS_ASIDE = 20.0


class LDSTOPTrainer(FiniteCalls):
    """Learns the driven process at each k, and from it λ(k) and I(a).

    Made inside a `tf.distribute` strategy's scope, it splits the walkers across the replicas.

    Args:
        process: The process.
        observable: The time average to study. For IID variables and for a killed process it may
            be left out.
        control: A model from `ld.controls`, or your own. By default one that suits the process
            and the gradient.
        seed: One seed gives one result. By default a new one, kept in `result.settings`.
        dtype: `"float32"` simulates in single precision; sums and solves stay in double. Matrix
            processes are always simulated in double.

    Attributes:
        result: The points finished so far, also after Ctrl-C or an error.
        estimate: The same for the last question about a finite time.
        stop_training: A callback sets it to end the current k.
        stop_sweep: A callback sets it to end the sweep.
        is_chief: Whether this worker is the one that writes files.
    """

    _keeps_driven = True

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
        self.sweep: Sweep | Refinement | None = None
        self._gradient: gradients.Gradient = gradients.Newton()
        self._solved_control = control if isinstance(control, SolvedPotential) else None
        self._make_hooks: Callable[..., Hooks] = Hooks
        self._scalar_trainer: LDSTOPTrainer | None = None  # the one that now runs, for a stack
        with devices.full_precision(self.precision):
            self._parts = Parts(
                process, self._scalar, control, self.precision, self.strategy, self.seed
            )

    @property
    def _scalar(self) -> Observable | None:
        """The observable; for a stack, a sum of its parts that stands for all of them."""
        if not isinstance(self.observable, Stack):
            return self.observable
        return self.observable.along(
            [0.7**place for place in range(len(self.observable.components))]
        )

    def compile(
        self,
        gradient: str | gradients.Gradient = "newton",
        optimizer: keras.Optimizer | str | None = None,
        jit_compile: bool | str = "auto",
        sampled: bool = False,
    ) -> None:
        """Choose how the control is improved. Without this call, by Newton's method.

        Args:
            gradient: `"newton"`, `"pathwise"`, `"adjoint"`, `"score"`, `"actor_critic"`, or an
                object from `ld.gradients`.
            optimizer: For the paper's gradients: any Keras optimiser, or its name. It starts
                afresh at each k. By default Adagrad with rate 0.05 and an empty accumulator.
            jit_compile: Whether to compile with XLA; `"auto"` does where that is faster.
            sampled: Forbid sums over states, so that sampling can be tested on a known answer.
        """
        chosen = gradients.get(gradient)
        jit_compile = options.one_of("jit_compile", jit_compile, ["auto", True, False])
        if sampled is True or type(chosen) is not gradients.Newton:
            arguments.require_trainable(self._solved_control)
        if not chosen.uses_optimizer and optimizer is not None:
            warn_at_caller(
                "Newton's method takes no optimiser, so yours is ignored. To use it, choose one of "
                'the paper\'s gradients, such as gradient="score".',
                InputWarning,
            )
        self._parts.configure(
            chosen.uses_optimizer,
            optimizer,
            jit_compile,
            options.one_of("sampled", sampled, [False, True]),
        )
        self._gradient = chosen
        chosen.check(self._simulator)

    @property
    def control(self) -> Control:
        """The control. After `fit` it is that of the last k, with its weights."""
        parts = (self._scalar_trainer or self)._parts
        return parts.route(parts.latest).control

    @property
    def optimizer(self) -> keras.Optimizer:
        """The optimiser. For Newton's method its learning rate, 1, scales the steps."""
        return (self._scalar_trainer or self)._parts.updates.optimizer

    @devices.in_full_precision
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
        seconds: float | None = None,
    ) -> Result:
        """Sweep over k. Whatever is left out, the trainer chooses.

        With the default control and gradient, and none of `epochs`, `trajectories`, `horizon` and
        `average_last`, it gives the true λ with its whole error. Otherwise it gives the bound of
        the control, with a statistical error. `result.method` says what was done.

        Each call starts again from the control's first weights, unless you have changed them.

        Args:
            k: A number, a list in any order, or a schedule from `ld.schedules`. For a stack of n
                observables, `[points, n]`.
            epochs: Updates at each k. Left out, each k stops when it has settled.
            trajectories: The number of walkers.
            horizon: The length of a path in one epoch: a time for a diffusion, steps for a chain,
                jumps for a jump process, draws for IID variables.
            average_last: Estimate from this many final epochs, as the paper does. Left out, the
                estimate comes from a fresh run of the frozen control.
            callbacks: Callbacks from `ld.callbacks` or Keras.
            verbose: 0 is silent, 1 or `"auto"` a progress bar, 2 a line for each k.
            atol: Aim for an error in λ of `atol + rtol * |λ|`.
            rtol: With either, a point that misses the aim is `"unconverged"`.
            seconds: A budget for the sweep; the best so far comes back. Epochs are not cut short.
        """
        given = Settings(epochs, trajectories, horizon, average_last, atol, rtol, seconds)
        if isinstance(self.observable, Stack):
            return self._fit_jointly(self.observable, k, given, callbacks, verbose)
        schedule = k if isinstance(k, schedules.Grid) else schedules.Grid(k)
        settings, parts = arguments.checked(given, np.inf), self._parts
        clock = Clock(settings.seconds, replicas.shared_time(self.strategy))
        parts.refresh(self.process, self.observable)
        arguments.checked(given, self._simulator.traits.step_time)
        self._gradient.check(self._simulator)
        kind, least_gap = SequentialSweep, GAPS.chosen_control if parts.control_is_given else 0.0
        if isinstance(schedule, schedules.Concurrent):
            kind, least_gap = ConcurrentSweep, max(least_gap, GAPS.concurrent)
        elif self._leaves_all_to_us and not settings.follows_paper:
            kind = WholeSweep
        if kind is not WholeSweep or parts.sampled:
            arguments.require_trainable(self._solved_control)
        why = self._simulator.dynamics.checks.why_no_bound(parts.optimizer is None)
        if why and kind is not WholeSweep:
            raise InputError(why)
        job = parts.job(settings, self.seed, whole=kind is WholeSweep)
        job.mean.clock = clock
        method = legacy.bind(self._gradient, job)
        self._settings = self._describe(schedule, settings)
        hooks = self._make_hooks(self, callbacks, verbose, self._settings)
        sweep = self.sweep = kind(self, job, method, parts.updates, schedule, hooks, least_gap)
        if isinstance(sweep, WholeSweep):
            sweep.prepare(parts, job)
        parts.begin_fit()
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
        arguments.warn_if_unused(self._solved_control, result.points)
        return result

    def _fit_jointly(
        self, stack: Stack, k: Any, given: Settings, callbacks: Any, verbose: int | str
    ) -> Result:
        settings, points = arguments.checked(given, np.inf), joint.read_k(k, len(stack.components))
        if settings.follows_paper or not self._leaves_all_to_us:
            raise InputError(
                "A stack of observables takes only the default fit. For a method of your own, "
                "fit a sum such as `k1 * a + k2 * b` at k = 1."
            )
        parts = self._parts
        parts.refresh(self.process, self._scalar)

        every = listed(callbacks)
        bars = [each for each in every if isinstance(each, ProgressBar)]
        others = [each for each in every if not isinstance(each, (ProgressBar, *Recorders.KINDS))]
        described = {**self._describe(schedules.Grid(0.0), settings), "k": points.tolist()}
        hooks = Hooks(self, others, 0, described)

        clock = Clock(settings.seconds, replicas.shared_time(self.strategy))
        fit_one = functools.partial(self._fit_scalar_problem, settings)
        recorders = Recorders(every, self.is_chief)
        is_counted = self._simulator.dynamics.checks.counts is not None and not parts.sampled
        noise = functools.partial(self._noise_of_counts, stack) if is_counted else None
        sweep = joint.JointSweep(stack, fit_one, hooks, recorders, clock, noise)
        line = self._line(len(points), bars[0].verbose if bars else verbose)

        def publish() -> Result:
            self.result = JointResult(sweep.rays, sweep.typical, described, self.problem)
            return self.result

        self.stop_training = self.stop_sweep = False
        publish()
        try:
            hooks.sweep_begin()
            sweep.run(points, line, publish)
        finally:
            line.close()
            result = publish()
            hooks.sweep_end()
        verdict.warn_of(result.points, [str(tuple(row)) for row in result.k.tolist()])
        arguments.warn_if_unused(self._solved_control, result.points)
        return result

    def _noise_of_counts(self, stack: Stack, k: np.ndarray) -> np.ndarray:
        """The errors of a stack's means at `k`, for a chain that was counted from data."""
        along, *components = (
            self.process.make_dynamics(each, self.precision).checks
            for each in (stack.along(k.tolist()), *stack.components)
        )
        return along.errors_of_means([each.counts for each in components if each.counts])

    def _fit_scalar_problem(
        self,
        settings: Settings,
        observable: Observable,
        k: float,
        seconds: float | None,
        callbacks: joint.Callbacks,
        make_hooks: Callable[..., Hooks],
        is_kept: bool,
    ) -> Result:
        """One of a stack's, by a trainer of its own."""
        parts = self._parts
        with parts.scope():
            control = parts.forced and type(parts.forced).from_config(parts.forced.get_config())
            trainer = LDSTOPTrainer(
                self.process, observable, control, self.seed, dtype=self.precision
            )
        trainer.compile(jit_compile=parts.jit_compile, sampled=parts.sampled)
        trainer.seed_was_given = self.seed_was_given
        trainer._keeps_driven = is_kept
        trainer._make_hooks = make_hooks

        self._scalar_trainer = trainer
        try:
            return trainer.fit(
                k,
                callbacks=callbacks,
                verbose=0,
                atol=settings.atol,
                rtol=settings.rtol,
                seconds=seconds,
            )
        finally:
            self._scalar_trainer = None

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
        if not isinstance(self.sweep, Sweep):
            raise InputError("compute_gradients is for use inside `train_step`. Call `fit`.")
        gradient, logs = self.sweep.method.compute(float(k))
        return split_like(gradient, self._parts.route().control.trainable_weights), logs

    def apply_gradients(self, gradients: Sequence[ArrayLike]) -> None:
        """Update the control, unless the update is not finite."""
        self.refused_update = not self._parts.updates.apply([np.asarray(g) for g in gradients])

    @devices.in_full_precision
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
                error is about 1.5e-4 of λ, within a limit on the work. A point that was summed, or
                whose control is exact, is returned as it is.
            atol: Aim for another error, as in `fit`. The time step's bias comes on top.
            rtol: The same, relative to λ.
            callbacks: They get the hooks for the sweep and for each k. `Checkpoint` resumes it.
            verbose: As in `fit`.
        """
        self._require_scalar("`refine`")
        self._parts.refresh(self.process, self.observable)
        points = arguments.points_to_refine(result, k, self.problem, self._parts.details)
        given = Settings(horizon=horizon, atol=atol, rtol=rtol)
        settings = arguments.checked(given, self._simulator.traits.step_time)
        sizes = options.count("populations", populations, 2), options.count("walkers", walkers, 2)
        chosen = {"populations": sizes[0], "walkers": sizes[1], "seed": self.seed}
        asked = {
            **chosen,
            "horizon": settings.horizon,
            "atol": settings.atol,
            "rtol": settings.rtol,
        }
        starts = digest(*(part for point in result.points for part in (point.scgf, point.weights)))
        self._settings = {
            **result.settings,
            "k": [point.k for point in points],
            "refine": asked,
            "refining": starts,
        }
        hooks = Hooks(self, callbacks, verbose, self._settings)

        @functools.cache
        def walkers_for(control: str) -> Walkers:
            mean = self._parts.job(settings, self.seed, False, control).mean
            mean.populate(sizes[0] * sizes[1])
            return mean

        walkers_for("")  # so that too many are refused at once
        refinement = self.sweep = Refinement(points, result.origin, walkers_for, settings, sizes[0])
        self.stop_sweep = False
        self.publish()
        try:
            hooks.sweep_begin()
            held = [starts, self._settings["k"], refinement.state()]
            self._require_agreement(asked, {"result to refine": held})
            refinement.run(self, hooks)
        finally:
            refined = self.publish()
            hooks.sweep_end()
        verdict.warn_of(refined.points)
        return refined

    def _fitted_aside(self, k: np.ndarray, problem: dict[str, str]) -> Sequence[Point]:
        """By another trainer, so that nothing here changes. Empty if the problem has changed."""
        other = LDSTOPTrainer(self.process, self.observable, seed=self.seed)
        is_same = all(other.problem[name] == problem[name] for name in ("process", "observable"))
        return other.fit(k, seconds=_SECONDS_ASIDE, verbose=0).points if is_same else ()

    @property
    def _leaves_all_to_us(self) -> bool:
        """Whether the control, the gradient and the update are the library's own choice."""
        steps = ("train_step", "compute_gradients", "apply_gradients")
        plain = all(getattr(type(self), name) is getattr(LDSTOPTrainer, name) for name in steps)
        return (
            plain and type(self._gradient) is gradients.Newton and not self._parts.control_is_given
        )

    @property
    def problem(self) -> dict[str, str]:
        """A fingerprint of the process, the observable and the form of the control."""
        return self._parts.problem

    def publish(self) -> Result:
        """Bring `result` up to date with the sweep."""
        if (sweep := self.sweep) is None:
            raise InputError("There is no sweep to publish. Call `fit`.")
        points, origin = sweep.points, sweep.typical
        used = {point.control for point in (*points, origin) if point and point.walkers.size}
        programs = {name: self._parts.route(name).program for name in sorted(used)}
        for program in programs.values() if self._keeps_driven else ():
            program.capture()
        self.result = Result(
            points,
            origin=origin,
            settings=self._settings,
            problem=self.problem,
            states=self._simulator.traits.labels,
            program=programs.pop("", None),
            programs=programs,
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
        return self._parts.route().simulator

    @property
    def _runtime(self) -> Runtime:
        return self._parts.runtime()

    def _require_agreement(self, settings: Mapping[str, object], start: dict[str, object]) -> None:
        facts = {"problem": self.problem, "seed": self.seed, "settings": settings, **start}
        replicas.require_agreement(self.strategy, facts)

    def _describe(self, schedule: schedules.Grid, settings: Settings) -> dict[str, object]:
        return {
            "k": list(schedule.k),
            "schedule": type(schedule).__name__,
            **schedule.options,
            "process": type(self.process).__name__,
            "observables": names_of(self.observable),
            "control": type(self._simulator.control).__name__,
            "gradient": repr(self._gradient),
            "optimizer": arguments.describe_optimizer(self._parts.optimizer),
            **dataclasses.asdict(settings),
            "sampled": self._parts.sampled,
            DETAILS: self._parts.details,
            "dtype": self.precision,
            "seed": self.seed,
            "replicas": self._runtime.replicas,
            "version": __version__,
        }
