"""Sampling at finite times: finding the tilt, and running populations until the error is small."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ldstop_tf.core.clock import Clock
from ldstop_tf.core.events import Event, Finding, Question, Start
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import FINITE
from ldstop_tf.core.settings import Settings
from ldstop_tf.inputs import options
from ldstop_tf.sampling.finite.course import Course, in_whole_steps
from ldstop_tf.sampling.finite.paths import Reservoir
from ldstop_tf.sampling.finite.runs import Frame, Outcome, Runner
from ldstop_tf.sampling.finite.tally import Tally, effective, log_shares
from ldstop_tf.training.guides import Guides

_PURPOSE = 2**18
_MOST_PILOTS, _MOST_STALLED, _MOST_HALVINGS = 30, 5, 4
_MOST_NUMBERS, _MOST_WALKERS, _MOST_FILMED = 2**23, 2**16, 2**25  # in one run


def aim_for(settings: Settings, question: Question, value: float) -> float:
    """The error at which sampling stops."""
    usual = FINITE.aim if question.event else FINITE.mgf_aim * max(1.0, abs(value) / 10)
    if question.is_survival:  # near 0, the logarithm is minus the probability of ending
        usual = min(usual, FINITE.rough * abs(value) + 1e-12)
    return settings.tolerance(value, usual)


class _Trial(NamedTuple):
    """A pilot run, with the tilted law of S that it found."""

    course: Course
    outcome: Outcome
    mean: float
    spread: float
    log_mgf: float

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, course: Course, outcome: Outcome) -> "_Trial":
        """Every population counts alike, since a small one's own weight is mostly noise."""
        totals = special.logsumexp(outcome.log_weight, axis=1, keepdims=True)
        logs = np.where(np.isfinite(totals), outcome.log_weight - totals, -np.inf)
        shares = special.softmax(logs)
        mean = float(np.sum(shares * outcome.totals))
        spread = float(np.sqrt(np.sum(shares * (outcome.totals - mean) ** 2)))
        log_mgf = float(special.logsumexp(totals) - np.log(len(totals)))
        return cls(course, Outcome(logs, outcome.totals), mean, spread, log_mgf)

    def serves(self, event: Event) -> bool:
        hits = effective(log_shares(self.outcome, self.course.k, event))
        return hits >= FINITE.enough_hits * effective(self.outcome.log_weight) > 0

    def step_to(self, total: float) -> float:
        """Newton's step in k, but no further than these paths or a doubling can vouch for."""
        logs, totals = self.outcome
        if not self.spread > 1e-9 * abs(total - self.mean):
            return math.copysign(
                max(abs(self.course.k), 1 / abs(total - self.mean)), total - self.mean
            )
        step = (total - self.mean) / self.spread**2
        while abs(step) > 0.8 * abs(self.course.k) and (
            effective(logs + step * totals) < 0.02 * effective(logs) or abs(step) * self.spread > 4
        ):
            step *= 0.8
        return step


class Sampler:
    """Answers the questions of one call.

    Args:
        runners: Gives the runner for paths that the control steers, or for those that it does not.
    """

    def __init__(
        self,
        runners: Callable[[bool], Runner],
        guides: Guides,
        start: Start,
        settings: Settings,
        clock: Clock,
        tell: Callable[[str], None],
    ) -> None:
        self._runners, self.guides, self.start, self.settings = runners, guides, start, settings
        self.clock, self.tell, self.simulator = clock, tell, guides.simulator
        self._found: list[tuple[float, float]] = []  # the k that served each time average
        self._steers = True  # whether the control acts on the paths of the present question
        self._untrained: set[float] = set()  # each k for whose control there was no time
        self._failure = ""  # why the last pilot that failed did so
        self._is_hurried = False  # whether the time cut the last search, or its training, short

    @property
    def runner(self) -> Runner:
        return self._runners(self._steers)

    @property
    def _starts(self) -> np.ndarray:
        states = self.guides.origin.walkers if self.start.states is None else self.start.states
        return states.astype(self.simulator.space.dtype)

    def _guide(self, k: float, target: float) -> Point:
        if not self._steers:
            return Point(k, weights=self.runner.blank, walkers=self._starts)

        self.tell(f"k={k:.4g}  training")
        for share in (FINITE.training_share, 1 - FINITE.training_share):
            with self.clock.share(share):
                guide = self.guides.at(k, target)
                is_cut_short = self.clock.is_out
            self._is_hurried |= is_cut_short
            if not (is_cut_short and self.guides.falls_short(guide, k)):
                self._untrained.discard(k)
                break
            self._untrained.add(k)
        return guide

    def _trial(self, k: float, horizon: float, target: float = np.nan) -> _Trial | None:
        """None if the control or the paths blow up, or if they take too many steps."""
        guide, lead = self._guide(k, target), 0.0
        if self.start.states is None:
            origin, lead = self.guides.origin, self.simulator.traits.step_time
            if self.simulator.space.continuous_time:
                lead = 1 / np.mean(
                    1 / self.guides.mean.local(origin.walkers, origin.weights, 0.0).weight
                )
            lead *= FINITE.lead * max(origin.stride, guide.stride)

        self._failure = Fault.PATHS_BLEW_UP.reason()
        course = self.runner.course(guide, k, horizon, lead, self._steers)
        for halvings in range(_MOST_HALVINGS if self.runner.refinable else 1):
            if course is None:
                break
            if self.runner.work(course) * self.runner.walkers.count > FINITE.most_work:
                if not halvings:
                    self._failure = Fault.TOO_MANY_STEPS.reason((horizon + lead) / course.pace)
                break
            with contextlib.suppress(FloatingPointError):
                return _Trial.of(*self.runner.pilot(course, self._starts))
            course = course._replace(pace=course.pace / 4)
        return None

    def _first_k(self, horizon: float, event: Event) -> float:
        """From the curve of `fit`, and from earlier questions."""
        pairs = sorted([*((p.a, p.k) for p in self.guides.curve.values()), *self._found])
        if len(pairs) < 2 and not self._found:
            return 0.0
        values, tilts = np.array(pairs).T
        low, high = (float(np.interp(end / horizon, values, tilts)) for end in event)
        if event.low / horizon >= values[0] and low > 0:
            return low
        return high if event.high / horizon <= values[-1] and high < 0 else 0.0

    def _begin(self, question: Question, steers: bool) -> None:
        self._steers, self._is_hurried = steers, False
        purpose = _PURPOSE + hash((question.k, question.event or ())) % 2**31
        self.runner.walkers.restart(question.horizon, purpose)

    def search(self, question: Question) -> _Trial | None:
        """A pilot at the k under which the event is typical, or as near to that as was found."""
        horizon, k, event = question
        if question.is_survival and self.simulator.traits.killed:
            # Where most paths survive, a control adds more noise than the few that end.
            self._begin(question, steers=False)
            plain = self._trial(k, horizon)
            if plain is not None and plain.log_mgf > -math.log(2):
                return plain

        self._begin(question, steers=True)
        if event is None:
            return self._trial(k, horizon)

        k, best, below, above = self._first_k(horizon, event), None, -np.inf, np.inf
        stalled = 0
        for _ in range(_MOST_PILOTS):
            total = event[k < 0] if k else np.nan
            trial = self._trial(k, horizon, total / horizon)
            if trial is None or np.isnan(trial.mean):
                if not k:
                    return trial
                below, above = (below, k) if k > 0 else (k, above)
                k = (k + (best.course.k if best else 0.0)) / 2
                continue
            total = total if k else float(np.clip(trial.mean, *event))
            if (
                best is None
                or not best.course.k
                or abs(trial.mean - total) < abs(best.mean - total)
            ):
                best = trial
            if abs(trial.mean - total) <= 0.6 * trial.spread or trial.serves(event):
                self._found.append((trial.mean / horizon, k))
                return trial
            below, above = (k, above) if trial.mean < total else (below, k)
            stalled = 0 if best is trial else stalled + 1
            if self.clock.is_out or above - below < 0.01 * abs(k) or stalled > _MOST_STALLED:
                break
            k = self._next_k(trial, total, below, above)
        self._is_hurried |= self.clock.is_out
        return best

    @property
    def _why_not_reached(self) -> str:
        """An event that the search had no time to approach may well be possible."""
        return (Fault.OUT_OF_TIME if self._is_hurried else Fault.NEVER_REACHED).reason()

    def _next_k(self, trial: _Trial, total: float, below: float, above: float) -> float:
        k = trial.course.k + trial.step_to(total)
        if k * trial.course.k < 0:  # the event may be on the typical side
            k = 0.0
        near = min(self.guides.known, key=lambda known: abs(known - k), default=np.nan)
        k = (
            near
            if abs(near - k) * trial.spread < 0.3 and near != trial.course.k and near * k > 0
            else k
        )
        return k if below < k < above else (below + above) / 2

    def answers(self, questions: list[Question]) -> dict[Question, Finding]:
        """The first question's, and those of any others that its paths serve as well."""
        first = questions[0]
        with self.clock.share(FINITE.search_share):
            trial = self.search(first)
        if trial is None:
            return {first: Finding(np.nan, np.nan, "no run", first.k, self._failure)}
        alike = [q for q in questions if q.horizon == first.horizon and q.event and first.event]
        doubt = self._doubt(first, trial)
        is_futile = bool(doubt) and Fault.of(doubt) is not Fault.OUT_OF_TIME
        with self.clock.share(FINITE.training_share if is_futile else 1.0):
            found = self._measured(trial.course, alike or [first], is_futile)
        if Fault.of(found[first].reason) is Fault.NEVER_REACHED:
            found[first] = found[first]._replace(reason=self._why_not_reached)
        bar = 1.5 * max(found[first].error, aim_for(self.settings, first, found[first].value))
        return {
            question: finding._replace(reason=doubt or finding.reason)
            for question, finding in found.items()
            if question == first or (finding.error <= bar and not finding.reason)
        }

    def _measured(
        self, course: Course, questions: list[Question], is_futile: bool
    ) -> dict[Question, Finding]:
        runner, settings, clock = self.runner, self.settings, self.clock
        order, entries = (
            runner.refinable.order if runner.refinable else 0,
            self.simulator.space.size,
        )
        size, count, spent, halvings = runner.least_size, FINITE.populations, 0.0, 0
        most_walkers, began = min(_MOST_WALKERS, _MOST_NUMBERS // entries), clock.left
        tallies: list[Tally] = []
        while True:
            tallies = tallies or [Tally(course.k, question.event, order) for question in questions]
            try:
                for coarse in (False, True)[: 1 + bool(order)]:
                    some = max(count // 2, FINITE.populations // 2) if coarse else count
                    for part in np.array_split(
                        np.arange(some), -(-some * size // max(most_walkers, size))
                    ):
                        outcome = runner.run(course, self._starts, (len(part), size), coarse)
                        for tally in tallies:
                            tally.add(outcome, coarse)
            except FloatingPointError:
                if not order or (halvings := halvings + 1) > _MOST_HALVINGS:
                    blown = Finding(np.nan, np.nan, "no run", course.k).doubted(Fault.PATHS_BLEW_UP)
                    return {questions[0]: blown}
                course, tallies = course._replace(pace=course.pace / 2), []
                continue
            each = size * runner.work(course) * (1.25 if order else 1)  # population
            spent += count * each
            (value, noise, bias), done = tallies[0].parts(), len(tallies[0].fine.logs)
            self.tell(f"k={course.k:.4g}  {value:.6g} ± {math.hypot(noise, bias):.2g}")
            aim, noise = (
                aim_for(settings, questions[0], np.nan_to_num(value)),
                np.nan_to_num(noise, nan=1e3, posinf=1e3),
            )
            left = FINITE.work * (FINITE.extra_work if settings.has_tolerance else 1)
            left = max(left, FINITE.most_work * (FINITE.rough < noise < 1e3)) - spent
            if clock.is_limited:
                left = 0.9 * clock.left * spent / max(began - clock.left, 1e-9)
            affordable, count = 0 if is_futile else left / each, FINITE.populations
            if (
                tallies[0].scatter > FINITE.scatter
                and affordable > 4 * count
                and size < most_walkers // 8
            ):
                size, tallies = 4 * size, []
            elif bias > max(aim, noise) and affordable > 2 * done and halvings < _MOST_HALVINGS:
                course, tallies, halvings = course._replace(pace=course.pace / 2), [], halvings + 1
            elif noise > max(aim**2 - bias**2, aim**2 / 4) ** 0.5 and affordable >= done / 8:
                count = math.ceil(
                    min(max(done * (1.15 * (noise / aim) ** 2 - 1), done / 4), 8 * done, affordable)
                )
            else:
                break
        name = type(self.simulator.control).__name__
        method = f"{done:,} populations of {size:,}, "
        method += f"guided by {name}" if self._steers else "with no control"
        method += ", extrapolated in the time step" * bool(order)
        return {
            question: tally.finding(method)
            for question, tally in zip(questions, tallies, strict=True)
        }

    def _doubt(self, question: Question, trial: _Trial) -> str:
        """A reason that the paths cannot show of themselves, or `""`."""
        guides, k, horizon = self.guides, trial.course.k, question.horizon
        if self.start.states is None and not guides.is_stationary:
            return Fault.NOT_MIXED.reason()
        for home in guides.homes if k or self.start.states is None else ():
            if self.start.states is None or k * (home.a * horizon - trial.mean) > 0:
                return Fault.RARE_CROSSING.reason(home.a)
        if k in self._untrained:  # paths may then miss the rare ones that carry the weight
            return Fault.OUT_OF_TIME.reason()
        if self.simulator.space.kind == "iid" and k in guides.known:
            return guides.mean.audited(self._as_point(guides.known[k], trial)).reason
        if k and (missed := self._missed_states(k, horizon)):
            return Fault.UNVISITED_STATES.reason(missed)
        if question.event:
            return ""

        # Only a control that holds the exact one can tame weights that grow without bound.
        is_tamed = self.simulator.exact and any(leg.strength for leg in trial.course.legs)
        is_unbounded = self.simulator.dynamics.search.diverges(k) and not is_tamed
        return Fault.MAY_BE_INFINITE.reason() if is_unbounded else ""

    def _missed_states(self, k: float, horizon: float) -> str:
        """In words, any feature that neither the guide's walkers nor the pilot's paths reach."""
        guides = self.guides
        if guides.unvisited_states is None:
            return ""
        guide = min(guides.known.values(), key=lambda p: abs(p.k - k), default=guides.origin)
        states = np.concatenate([guide.walkers, self.runner.walkers.states])
        states = states[np.isfinite(states).reshape(len(states), -1).all(axis=1)]
        if not (len(states) > 1 and guides.unvisited_states.may_matter(states)):
            return ""
        relaxation = min(guides.relaxation(guide), horizon) if guides.is_stationary else horizon
        return guides.unvisited_states.oversight(states, k, relaxation).doubt

    def _as_point(self, guide: Point, trial: _Trial) -> Point:
        """Independent draws have one λ at all times, which other estimates can check."""
        course = trial.course._replace(legs=[trial.course.legs[-1]._replace(time=1.0)])
        logs, totals = self.runner.run(course, self._starts, (FINITE.populations, 1024))
        values = (
            special.logsumexp(logs, axis=1),
            np.sum(special.softmax(logs, axis=1) * totals, axis=1),
        )
        (scgf, a), errors = np.mean(values, axis=1), np.std(values, axis=1) / np.sqrt(len(logs))
        return guide.replace(scgf=scgf, scgf_err=errors[0] + 1e-9, a=a, a_err=errors[1])

    def paths(self, question: Question, count: int) -> tuple[Reservoir, Finding]:
        """And a finding with no value, for its reason."""
        with self.clock.share(FINITE.search_share):
            trial = self.search(question)
        reservoir, runner = Reservoir(count), self.runner
        if trial is None:
            return reservoir, Finding(np.nan, np.nan, reason=self._failure)
        course, size, spent = trial.course, runner.least_size, 0.0
        if runner.refinable:
            step = question.horizon / max(
                round(question.horizon / self.simulator.traits.step_time), 1
            )
            parts = (
                [leg for leg in course.legs if leg.counts == counts] for counts in (False, True)
            )
            course = course._replace(
                legs=[leg for part in parts for leg in in_whole_steps(part, step)], pace=step
            )
        numbers = (2 * question.horizon / course.pace + 2) * (self.simulator.space.size + 1)
        options.within_limit(
            "The size of the paths", numbers * max(size, count), "Ask for fewer or shorter ones."
        )
        shape = int(np.clip(_MOST_FILMED / (numbers * size), 1, FINITE.populations)), size
        while not (
            reservoir.is_fair
            or (spent and self.clock.is_out)
            or (spent > FINITE.work and not self.clock.is_limited)
        ):
            film: list[Frame] = []
            outcome = runner.run(course, self._starts, shape, film=film)
            logs = log_shares(outcome, course.k, question.event)
            reservoir.offer(film, logs.ravel(), outcome.totals.ravel(), runner.walkers.random())
            spent += logs.size * runner.work(course) + len(film) * FINITE.call_work
            self.tell(f"k={course.k:.4g}  picking paths")
        if reservoir.is_empty:
            return reservoir, Finding(np.nan, np.nan, reason=self._why_not_reached)
        found = Finding(np.nan, np.nan, reason=self._doubt(question, trial))
        return reservoir, found.doubted(None if reservoir.is_fair else Fault.FEW_PATHS)
