"""Questions about a finite time: settled by bounds, else summed, else sampled."""

import contextlib
import functools
from collections.abc import Iterable, Iterator

import numpy as np

from ldstop_tf._numerics.ledger import Budget
from ldstop_tf.callbacks.line import ProgressLine
from ldstop_tf.controls.faded import Flat
from ldstop_tf.core.clock import Clock
from ldstop_tf.core.events import Finding, Question, Start, Sums
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import FINITE
from ldstop_tf.core.settings import Settings
from ldstop_tf.errors import ConvergenceWarning, InputError, warn_at_caller
from ldstop_tf.results.digits import with_error
from ldstop_tf.results.driven import Trajectories
from ldstop_tf.sampling.finite import paths
from ldstop_tf.sampling.finite.counted import CountNoise
from ldstop_tf.sampling.finite.data import with_data_noise
from ldstop_tf.sampling.finite.riccati import RiccatiSums
from ldstop_tf.sampling.finite.runs import Runner
from ldstop_tf.sampling.gaussian import GaussianSolver
from ldstop_tf.training import plan
from ldstop_tf.training.guides import Guides
from ldstop_tf.training.hooks import Hooks
from ldstop_tf.training.parts import Parts
from ldstop_tf.training.tails import Sampler

_NAME = "finite times"  # of its runtime
_ROUNDING = 1e-10  # a smaller error in ln P is that of floating point


class FiniteTimes:
    """What it compiles and learns serves every later call on the same problem."""

    def __init__(self, parts: Parts, hooks: Hooks, seed: int) -> None:
        self.parts, self._hooks, self._seed = parts, hooks, seed
        self.simulator = parts.route().simulator
        self._fitted: list[Point] = []

    @functools.cached_property
    def guides(self) -> Guides:
        job = self.parts.job(Settings(), self._seed, whole=True)
        return Guides(job, self._hooks, self.parts.route().blank)

    @functools.cached_property
    def _runner(self) -> Runner:
        with self.parts.scope():
            return Runner(self.simulator, self.parts.runtime(_NAME), self._seed)

    @functools.cached_property
    def _plain_runner(self) -> Runner:
        """For paths that are not steered. A diffusion's control would be most of their cost."""
        if not self.simulator.refinable():
            return self._runner
        with self.parts.scope():
            simulator = self.simulator.dynamics.steer(Flat(), self._seed)
            return Runner(simulator, self.parts.runtime(f"{_NAME}, plain"), self._seed)

    def learn_from(self, points: Iterable[Point]) -> None:
        self._fitted = list(points)

    @property
    def has_sampled(self) -> bool:
        return "guides" in vars(self)

    @property
    def curve(self) -> list[Point]:
        """Whatever is known of the rate function."""
        trained = self.guides.known.values() if self.has_sampled else ()
        return [*trained, *self._fitted]

    @contextlib.contextmanager
    def _sampling(
        self, start: Start, settings: Settings, clock: Clock, seed: int, line: ProgressLine
    ) -> Iterator[functools.partial[Sampler]]:
        """Makes the sampler on demand, so sums compile nothing. The control is left as it was."""
        control = self.parts.route().control
        weights = control.get_flat()

        def runner(steers: bool) -> Runner:
            chosen = self._runner if steers else self._plain_runner
            chosen.walkers.seed = seed
            return chosen

        @functools.cache
        def sampler() -> Sampler:
            self.guides.learn_from(self._fitted)
            self.guides.mean.clock = clock
            self.guides.mean.seed = seed
            return Sampler(runner, self.guides, start, settings, clock, line.tell)

        try:
            yield functools.partial(sampler)
        finally:
            control.set_flat(weights)
            line.close()

    def _simplified(self, question: Question) -> Question | Finding:
        """An answer that needs no work; or else the question, less an event that always holds."""
        search, (horizon, k, event) = self.simulator.dynamics.search, question
        least, most = (horizon * end for end in self._extent)
        settled = True if event is None else event.settled_by(least, most)
        if settled is False:
            return Finding(-np.inf, 0.0, "the observable cannot take such a value")
        if not settled:
            return question
        if not self.simulator.traits.killed and (not k or least == most):
            return Finding(k * least if k else 0.0, 0.0, "certain", k)
        if k and search.explodes(k):
            return Finding(np.inf, 0.0, "growth without bound", k)
        return Question(horizon, k)

    @functools.cached_property
    def _extent(self) -> tuple[float, float]:
        return self.simulator.dynamics.search.extent()

    @functools.cached_property
    def _singular_end(self) -> Fault | None:
        return plan.singular_end(self.simulator.dynamics, is_fine=False)

    def _sums(self, start: Start, budget: Budget) -> Sums | None:
        if self.parts.sampled:
            return None
        sums = plan.sums_for(self.simulator, start, budget)
        found = self.parts.solver() if self.simulator.exact else None
        if found and isinstance(found[0], GaussianSolver):
            return RiccatiSums(found[0], start, sums)
        return sums

    def answers(
        self,
        asked: list[Question],
        start: Start,
        settings: Settings,
        clock: Clock,
        seed: int,
        line: ProgressLine,
        found: dict[Question, Finding],
    ) -> None:
        """Fills `found` as it goes, so that an interruption loses nothing."""
        budget, simple = Budget(0.0), {question: self._simplified(question) for question in asked}
        known: dict[Question | Finding, Finding] = {
            e: e for e in simple.values() if isinstance(e, Finding)
        }
        waiting = sorted(
            {each for each in simple.values() if isinstance(each, Question)},
            key=lambda each: (-each.horizon, abs(each.k), each.k, each.event or ()),
        )
        budget.aim = settings.atol or 0.0
        sums = self._sums(start, budget) if waiting else None
        checks = self.simulator.dynamics.checks
        noise = None if checks.counts is None else CountNoise(checks.counts, start)
        with self._sampling(start, settings, clock, seed, line) as sampler:
            while True:
                for question in asked:
                    if question not in found and simple[question] in known:
                        finding = self._judged(question, known[simple[question]], settings)
                        if noise is not None and isinstance(simple[question], Question):
                            finding = noise.added(question, finding, _summing_work(clock, 0.5))
                        if isinstance(simple[question], Question):
                            finding = with_data_noise(checks, question, finding)
                        found[question] = finding
                        line.finish(with_error(finding.value, finding.error), bool(finding.reason))
                if not (waiting := [each for each in waiting if each not in known]):
                    return
                with clock.share(1 / len(waiting)):
                    budget.left = _summing_work(clock)
                    summed = sums.answer(waiting[0]) if sums else None
                    if sums and summed:
                        self._compare_with_numpy(sums.states)
                    enough = settings.tolerance(summed.value, FINITE.summed) if summed else 0.0
                    if summed and not summed.error > enough:
                        known[waiting[0]] = summed
                    elif clock.is_out:
                        known[waiting[0]] = summed or Finding(np.nan, np.nan).doubted(
                            Fault.OUT_OF_TIME
                        )
                    else:
                        known.update(sampler().answers(waiting[: 1 if summed else None]).items())
                        self._compare_with_numpy(sampler().runner.walkers.states)
                        known[waiting[0]] = _better(known[waiting[0]], summed)

    def _compare_with_numpy(self, states: np.ndarray) -> None:
        """The functions need not be defined where paths have ended."""
        if states.size:
            is_alive = self.simulator.dynamics.search.is_alive(states)
            self.simulator.compare_with_numpy(states[is_alive])

    def _judged(self, question: Question, finding: Finding, settings: Settings) -> Finding:
        if finding.value == np.inf:
            return finding.doubted(Fault.EXPLODES)

        if finding.error:
            finding = finding.doubted(self._singular_end)
        if not question.k and finding.value > 0:  # a probability, which only its error put above 1
            finding = finding._replace(value=0.0)
        if not settings.has_tolerance and _hides_escape(question, finding):
            most = -np.expm1(finding.value - 3 * finding.error)
            finding = finding.doubted(Fault.RARE_ESCAPE, most)

        if settings.has_tolerance and finding.error > 1.5 * settings.tolerance(finding.value, 0.0):
            return finding.doubted(Fault.ERROR_ABOVE_ASKED)
        return finding.doubted(Fault.FEW_PATHS if finding.error > FINITE.imprecise else None)

    def paths(
        self,
        question: Question,
        count: int,
        start: Start,
        clock: Clock,
        seed: int,
        line: ProgressLine,
    ) -> Trajectories:
        simple = self._simplified(question)
        if isinstance(simple, Finding) and simple.value == -np.inf:
            raise InputError(
                "No path has such a value of the observable. Choose another threshold."
            )
        with self._sampling(start, Settings(), clock, seed, line) as sampler:
            reservoir, finding = sampler().paths(question, count)
            self._compare_with_numpy(sampler().runner.walkers.states)
            random = sampler().runner.walkers.random()
            line.finish(f"{count:,} paths", bool(finding.reason))
        if not (chosen := reservoir.paths(random)):
            raise InputError(f"No path was found. {finding.reason}")
        if finding.reason:
            warn_at_caller(
                f"The paths may not be typical of the event. {finding.reason}", ConvergenceWarning
            )
        arrays = paths.stacked(chosen, question.horizon, self.simulator.space.continuous_time)
        if arrays["states"].dtype.kind == "f":
            arrays["states"] = arrays["states"].astype(float)
        if self.simulator.traits.cycle:
            arrays["states"] = arrays["states"][..., :-1]
        return Trajectories(**arrays)


def _summing_work(clock: Clock, least_seconds: float = 0.0) -> float:
    return min(FINITE.summing_work, 5e8 * max(clock.left, least_seconds))


def _hides_escape(question: Question, finding: Finding) -> bool:
    """Whether a survival probability cannot be told from 1, and not merely for rounding."""
    return question.is_survival and finding.error > max(-finding.value / 3, _ROUNDING)


def _better(sampled: Finding, summed: Finding | None) -> Finding:
    if summed is None or not (sampled.reason or summed.error < sampled.error):
        return sampled
    return summed if summed.error <= FINITE.imprecise else sampled
