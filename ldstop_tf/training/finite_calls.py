"""The trainer's methods for finite times."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf._backend import devices, replicas
from ldstop_tf.callbacks.line import ProgressLine
from ldstop_tf.core.clock import Clock
from ldstop_tf.core.events import Event, Finding, Question
from ldstop_tf.core.point import DIVERGED, UNCONVERGED, Point
from ldstop_tf.core.settings import Settings
from ldstop_tf.core.version import __version__
from ldstop_tf.errors import ConvergenceWarning, DivergenceWarning, InputError, warn_at_caller
from ldstop_tf.inputs import options
from ldstop_tf.processes.observable import Stack, names_of
from ldstop_tf.results.driven import Trajectories
from ldstop_tf.results.estimate import Estimate
from ldstop_tf.results.merging import DETAILS
from ldstop_tf.results.result import Result
from ldstop_tf.training import arguments, questions
from ldstop_tf.training.finite import FiniteTimes
from ldstop_tf.training.hooks import Hooks
from ldstop_tf.training.parts import Parts

_CURVE_POINTS = 7  # on each side, where the rate function is fitted only to be drawn


class FiniteCalls:
    """A base of `LDSTOPTrainer`.

    Attributes:
        estimate: The values that the last of these calls finished, also after Ctrl-C or an error.
    """

    process: Any
    observable: Any
    strategy: Any
    result: Result | None
    is_chief: bool
    seed: int
    estimate: Estimate | None = None
    _parts: Parts
    _finite_times: tuple[object, FiniteTimes] | None = None

    def log_probability(
        self,
        horizon: ArrayLike,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
        *,
        start: object = None,
        atol: float | None = None,
        rtol: float | None = None,
        seconds: float | None = None,
        seed: int | None = None,
        verbose: int | str = "auto",
    ) -> Estimate:
        """ln P(above ≤ A ≤ below) for the time average A up to `horizon`, prefactor and all.

        It is summed where it can be, and otherwise sampled under the learned process. It finds the
        k by itself, and reuses what `fit` has learned. For a killed process, the path must also be
        alive.

        Args:
            horizon: A time; in discrete time, a number of steps or draws.
            above: The least value of the time average, itself included.
            below: The greatest. Give one for a tail, or both for an interval.
                They and `horizon` may be lists, which are broadcast together.
            start: `"stationary"`, or one state, or a batch of equally likely ones (labels, for a
                matrix). By default `x0`; for a matrix with none, every state alike.
            atol: Aim for an error of `atol + rtol * |value|`, and mark a value that misses it
                `"unconverged"`.
            rtol: With neither, sampling aims for 0.005 within a limit on the work.
            seconds: A budget for the whole call; the best so far comes back.
            seed: For this call; by default the trainer's.
            verbose: As in `fit`.
        """
        if above is None and below is None:
            raise InputError("There is no event. Give `above=a`, `below=a`, or both.")
        asked = {"horizon": horizon, "above": above, "below": below}
        settings = Settings(atol=atol, rtol=rtol, seconds=seconds)
        return self._estimated("log_probability", asked, start, settings, seed, verbose)

    def log_mgf(
        self,
        k: ArrayLike,
        horizon: ArrayLike,
        *,
        start: object = None,
        atol: float | None = None,
        rtol: float | None = None,
        seconds: float | None = None,
        seed: int | None = None,
        verbose: int | str = "auto",
    ) -> Estimate:
        """ln E[exp(k T A)] at the time T = `horizon`; for a killed process, over living paths.

        The other arguments are those of `log_probability`.
        """
        settings = Settings(atol=atol, rtol=rtol, seconds=seconds)
        return self._estimated(
            "log_mgf", {"k": k, "horizon": horizon}, start, settings, seed, verbose
        )

    def log_survival(
        self,
        horizon: ArrayLike,
        *,
        start: object = None,
        atol: float | None = None,
        rtol: float | None = None,
        seconds: float | None = None,
        seed: int | None = None,
        verbose: int | str = "auto",
    ) -> Estimate:
        """ln P(alive at `horizon`), for a process from `killed` or with `absorbing` states.

        The arguments are those of `log_probability`. A stationary start is that of survivors.
        """
        if not self.process.ends:
            raise InputError(
                "Nothing kills this process. Use `process.killed(where)`, or for a matrix "
                "`absorbing=labels`."
            )
        settings = Settings(atol=atol, rtol=rtol, seconds=seconds)
        return self._estimated("log_survival", {"horizon": horizon}, start, settings, seed, verbose)

    @devices.in_full_precision
    def sample_paths(
        self,
        horizon: float,
        above: float | None = None,
        below: float | None = None,
        trajectories: int = 100,
        *,
        start: object = None,
        seconds: float | None = None,
        seed: int | None = None,
        verbose: int | str = "auto",
    ) -> Trajectories:
        """Paths conditioned on the event of `log_probability`, as from `Driven.simulate`.

        With no threshold, a killed process gives those that survive. A jump process's paths are
        filled up to one length with their last state, at the time `horizon`. Where the control is
        poor, paths may share their beginnings.
        """
        finite, count = self._finite(), options.count("trajectories", trajectories)
        asked = questions.columns(finite.simulator, horizon=horizon, above=above, below=below)
        if len(asked["horizon"]) != 1:
            raise InputError("sample_paths takes one horizon and one event. Call it for each.")
        clock, seed = self._begin(Settings(seconds=seconds), seed, asked)
        begins = questions.read_start(finite.simulator, start)
        return finite.paths(
            _questions(asked)[0], count, begins, clock, seed, self._line(1, verbose)
        )

    def _require_scalar(self, what: str) -> None:
        if isinstance(self.observable, Stack):
            raise InputError(
                f"{what} takes one observable, not a stack. Make a trainer for a sum such as "
                "`k1 * a + k2 * b`: its value at k = 1 is the joint one."
            )

    def _finite(self) -> FiniteTimes:
        self._require_scalar("A question about a finite time")
        parts = self._parts
        parts.refresh(self.process, self.observable)
        if self._finite_times is None or self._finite_times[0] is not parts.version:
            hooks = Hooks(self, None, 0, {})  # type: ignore[arg-type]
            self._finite_times = parts.version, FiniteTimes(parts.for_newton(), hooks, self.seed)
        finite, result = self._finite_times[1], self.result
        if (
            result
            and result.problem == parts.problem
            and result.settings.get(DETAILS) == parts.details
        ):
            own = finite.parts is parts  # or else the weights are another control's
            points = [*result.points, *filter(None, [result.origin])]
            finite.learn_from(p if own else p.replace(control="other") for p in points)
        return finite

    def _begin(self, given: Settings, seed: int | None, asked: object) -> tuple[Clock, int]:
        settings = arguments.checked(given, np.inf)
        seed = self.seed if seed is None else options.count("seed", seed, 0)
        facts = {"problem": self._parts.problem, "seed": seed, "settings": [vars(settings), asked]}
        replicas.require_agreement(self.strategy, facts)
        return Clock(settings.seconds, replicas.shared_time(self.strategy)), seed

    def _line(self, total: int, verbose: int | str) -> ProgressLine:
        options.one_of("verbose", verbose, ["auto", 0, 1, 2])
        return ProgressLine(total, self.is_chief * (1 if verbose == "auto" else int(verbose)))

    @devices.in_full_precision
    def _estimated(
        self,
        quantity: str,
        given: dict[str, ArrayLike | None],
        start: object,
        settings: Settings,
        seed: int | None,
        verbose: int | str,
    ) -> Estimate:
        finite = self._finite()
        asked = questions.columns(finite.simulator, **given)
        (clock, seed), begins = (
            self._begin(settings, seed, asked),
            questions.read_start(finite.simulator, start),
        )
        every, found = _questions(asked), dict[Question, Finding]()
        described = {
            **{name: dataclasses.asdict(settings)[name] for name in ("atol", "rtol", "seconds")},
            "start": questions.STATIONARY if begins.states is None else begins.states,
            "process": type(self.process).__name__,
            "sampled": self._parts.sampled,
            "observables": names_of(self.observable),
            "seed": seed,
            "version": __version__,
        }
        try:
            finite.answers(
                every, begins, settings, clock, seed, self._line(len(set(every)), verbose), found
            )
        finally:
            done = [question in found for question in every]
            findings = [found[question] for question in every if question in found]
            kept = {name: values[done] for name, values in asked.items()}
            curve = self._curve(finite, findings, kept) if quantity == "log_probability" else tuple
            self.estimate = Estimate(quantity, kept, findings, described, curve)
        _warn_of(self.estimate)
        return self.estimate

    def _curve(
        self, finite: FiniteTimes, findings: list[Finding], asked: dict[str, np.ndarray]
    ) -> Callable[[], Sequence[Point]]:
        """Of the rate function. Where sums needed none, it is fitted when it is first wanted."""
        known, problem, has_sampled = finite.curve, finite.parts.problem, finite.has_sampled
        ends = np.ravel([asked[name] for name in ("above", "below") if name in asked])
        tilts = [0.0, *(each.k for each in findings if np.isfinite(each.k))]

        def spans(points: Sequence[Point]) -> bool:
            a = [point.a for point in points if np.isfinite(point.a)] or [np.nan]
            return all(min(a) <= end <= max(a) for end in ends[np.isfinite(ends)])

        def fitted() -> Sequence[Point]:
            points: Sequence[Point] = known
            # An InputError says that there is no long-time limit.
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
                for reach in () if has_sampled else (1.1, 2.2, 4.4):
                    if not spans(points):
                        k = np.linspace(0, [min(tilts), max(tilts)], round(_CURVE_POINTS * reach))
                        points = self._fitted_aside(reach * k.ravel(), problem) or known
            return points

        return fitted

    def _fitted_aside(self, k: np.ndarray, problem: dict[str, str]) -> Sequence[Point]:
        raise NotImplementedError


def _questions(asked: dict[str, np.ndarray]) -> list[Question]:
    found = []
    for row in np.transpose(list(asked.values())).tolist():
        own = dict(zip(asked, row, strict=True))
        ends = own["horizon"] * own.get("above", -np.inf), own["horizon"] * own.get("below", np.inf)
        found.append(
            Question(own["horizon"], own.get("k", 0.0), Event(*ends) if ends != Event() else None)
        )
    return found


def _warn_of(estimate: Estimate) -> None:
    for status, category in ((DIVERGED, DivergenceWarning), (UNCONVERGED, ConvergenceWarning)):
        if reasons := estimate.reasons[estimate.status == status].tolist():
            head = f"{len(reasons)} of {len(estimate)} values: {status}."
            warn_at_caller(" ".join([head, *dict.fromkeys(reasons)]), category)
