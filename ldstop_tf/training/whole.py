"""The default sweep, which owes the true λ: summed where it can be, sampled where it must be."""

import dataclasses
import functools

import numpy as np

from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import OK, Point
from ldstop_tf.core.policies import GAPS, PHASES
from ldstop_tf.gradients import Job, Newton
from ldstop_tf.sampling.guided import GuidedMean
from ldstop_tf.training import costs, far_states, finishing, phases, plan
from ldstop_tf.training.branches import Branch
from ldstop_tf.training.layering import Layering
from ldstop_tf.training.parts import Parts
from ldstop_tf.training.progress import Findings, Progress
from ldstop_tf.training.sequential import SequentialSweep
from ldstop_tf.training.summing import Summing

_NEIGHBOURS = 8  # on each side, whose tangents a point is held against


class WholeSweep(SequentialSweep):
    """A checkpoint without `findings` is one of version 0.1, and goes on as the sweep it was."""

    def prepare(self, parts: Parts, job: Job) -> None:
        self.parts, self.job, self.findings = parts, job, Findings()
        self.is_guided, self._training_seconds = isinstance(job.mean, GuidedMean), 0.0

    @property
    def typical(self) -> Point | None:
        return (self.findings and self.findings.origin) or self.origin

    def run(self) -> None:
        super().run()
        order = sorted(self.finished)
        for place in sorted(range(len(order)), key=lambda place: -abs(order[place])):
            if self.findings is not None and not self.trainer.stop_sweep:
                near = order[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS + 1]
                self._reconsider(self.finished[order[place]], [self.finished[k] for k in near])

    def _reach(self, k: float) -> None:
        if self.findings is None or not self._solve(k, self.findings):
            self.parts.latest = ""
            super()._reach(k)

    def _solve(self, k: float, findings: Findings) -> bool:
        """Whether the solver has finished `k`."""
        found = None if {0.0, k} & set(findings.unsolved) else self.parts.solver()
        if found is None:
            return False
        self.parts.latest = found[1]
        control = self.parts.route(self.parts.latest).control
        summing = Summing(*found, control, self.settings, self.trainer, self.hooks, self.clock)
        checks = self.simulator.dynamics.checks
        point = self._known_edge(k)
        if point is None:
            self._aim_at(k)
            self.hooks.k_begin(k)
            self.approach.announced = True
            if findings.origin is None:
                origin = summing.at(0.0, Point(0.0), reported=k == 0)
                findings.origin = origin and checks.with_input_errors(origin)
            if (origin := findings.origin) is None:
                findings.unsolved.append(0.0)
                return False
            checks.require_stable(origin.walkers)
            solved = [p for p in self.finished.values() if p.control == origin.control]
            before = [p for p in (origin, *solved) if p.k * k >= 0 and abs(p.k) <= abs(k)]
            point = summing.at(k, max(before, key=lambda p: abs(p.k)), True) if k else origin
            if point is not None and k:
                point = checks.with_input_errors(point)
            if point is not None and point.is_usable and not self.simulator.exact:
                point = self._with_boundary_term(point)
        if point is None:
            findings.unsolved.append(k)
            control.set_flat(self.parts.route(found[1]).blank)  # walkers may warm up under it
        else:
            self._report(self._guided(point) if Fault.TRUNCATED in point.faults else point)
        return point is not None

    @functools.cached_property
    def _unvisited_states(self) -> plan.UnvisitedStates | None:
        return plan.unvisited_states(self.simulator.dynamics)

    def _with_boundary_term(self, point: Point) -> Point:
        own = self.parts.route(point.control).simulator
        return far_states.with_boundary_term(point, self._runaway_paths, own)

    def _guided(self, summed: Point) -> Point:
        """Populations under a control that was cut too short, if they do better than it."""
        if self.clock.is_out or not summed.k:
            return summed
        job = self._job(summed.control)
        Newton().bind(job)
        start = finishing.as_guide(summed).cleared([Fault.TRUNCATED])
        point = finishing.finish(job, self._job(summed.control).mean, start)
        if point.gap > GAPS.listed * max(abs(point.scgf), abs(point.rate)):
            point = point.doubted(Fault.TRUNCATED)  # so poor a guide hides weight in rare states
        agrees = abs(point.scgf - summed.scgf) < 3 * np.hypot(point.scgf_err, summed.scgf_err)
        return point if agrees and point.scgf_err < summed.scgf_err else summed

    def _train(self, progress: Progress, resumed: bool) -> None:
        self._mark_basins(self.job)
        last = self.is_guided and progress.k == self.approach.target
        with self.clock.share(PHASES.draft_share if last else 0.1 if self.is_guided else 1.0):
            left = self.clock.left
            super()._train(progress, resumed)
            self._training_seconds = left - self.clock.left

    def _estimate(self, progress: Progress) -> Point:
        if (
            self.findings is None
            or not self.is_guided
            or self.simulator.traits.is_plain(progress.k)
        ):
            return super()._estimate(progress)
        return super()._estimate(dataclasses.replace(progress, reported=False))

    def _ran_away(self, k: float, anchor: Point) -> Point:
        """It proves λ infinite only with a control that could have been exact."""
        if self.findings is None or not self.is_guided:
            return super()._ran_away(k, anchor)
        return Point(k).doubted(Fault.RAN_AWAY)

    def _judged(self, point: Point, progress: Progress, settles: bool = True) -> Point:
        if self.findings is None:
            return super()._judged(point, progress, settles)
        if self.is_guided and not self.simulator.traits.is_plain(point.k):
            history = {name: np.array(values) for name, values in progress.history.items()}
            return self._finished(point).replace(history=history)
        point = super()._judged(point, progress, settles)
        point = point.replace(method=point.method.replace("bound of ", ""))
        if self.is_guided:
            for home in self._homes():
                point = point.doubted(Fault.OTHER_BASIN, home.a)
        step = self.simulator.dynamics.checks.step_error(self.simulator, point)
        point = finishing.with_whole_errors(point, step, self.simulator)
        return self._with_unvisited_states(point)

    def _with_unvisited_states(self, point: Point) -> Point:
        if point.stride > 1:  # only walkers have one
            walkers = self._job(point.control).mean
            walkers.populate(len(point.walkers))
            point = far_states.with_unvisited_states(point, self._unvisited_states, walkers)
        return point

    @property
    def _search(self) -> phases.PhaseSearch:
        branch = Branch(self.job, self.method, self.hooks)
        start = self._warm_up().replace(reach=self.origin.reach if self.origin else np.inf)
        return phases.PhaseSearch(branch, start, self.parts.route().blank)

    def _homes(self) -> list[Point]:
        findings = self.findings or Findings()
        if findings.homes is None:
            findings.homes = self._search.find_homes()
        return findings.homes

    def _finished(self, draft: Point) -> Point:
        k, findings = draft.k, self.findings or Findings()
        known = [p for p in self.finished.values() if p.status == OK and not p.control]
        far = max((each for each in (*self.schedule.k, k) if each * k > 0), key=abs, default=0.0)
        with self.clock.share(costs.spare_share(self.simulator, PHASES.rivals_share)):
            contest = self._search.contest(draft, self._homes(), known, findings.rivals, far)
        name, best = "", contest.winner
        # A control that lets walkers leak to another basin can look exact.
        is_poor = self._homes() or best.gap > GAPS.widening * max(abs(best.scgf), abs(best.rate))
        turns = plan.lattice_layers(self.simulator)
        if is_poor and self.parts.can_widen and turns:
            best = Layering(self.parts, self._job, self._widened, self.settings).added(best, turns)
            name = best.control
        elif is_poor and self.parts.can_widen and self._affords_widening():
            with self.clock.share(PHASES.widening_share):
                wider = self._widened(best, plan.WIDENED)
            if wider is not None and (self._homes() or wider.gap < best.gap):
                name, best = plan.WIDENED, wider
        job = self._job(name)
        Newton().bind(job)
        point = self._with_unvisited_states(finishing.finish(job, self._job(name).mean, best))
        point = self._with_boundary_term(point)
        margin = PHASES.errors_apart * point.scgf_err
        for loser in contest.losers:
            unfinished = min(loser.gap, abs(k * (loser.a - point.a)) / 10)
            if loser.scgf + unfinished + PHASES.errors_apart * loser.scgf_err > point.scgf - margin:
                point = point.doubted(Fault.OTHER_BASIN, loser.a)
        if contest.floor > point.scgf + margin:
            point = point.doubted(Fault.BELOW_BOUND, contest.floor)
        # The outward sweep goes on from the phase that won.
        findings.rivals, self.waypoint, self.parts.latest = contest.rivals, contest.winner, name
        self.parts.route(name).control.set_flat(point.weights)
        return point.doubted(None if contest.searched else Fault.OUT_OF_TIME)

    def _affords_widening(self) -> bool:
        cost = plan.widening_cost(self.simulator, lambda: self.parts.route(plan.WIDENED).simulator)
        if cost and not self.clock.is_limited:
            return False
        return self.clock.left > (cost and cost * self._training_seconds)

    def _job(self, name: str) -> Job:
        job = self.parts.job(self.settings, self.mean.pool.seed, True, name)
        job.mean.clock = self.clock
        self._mark_basins(job)
        return job

    def _mark_basins(self, job: Job) -> None:
        if isinstance(job.mean, GuidedMean) and self.findings and self.findings.homes:
            job.mean.basins = [home.walkers for home in (self._warm_up(), *self.findings.homes)]

    def _widened(self, point: Point, name: str) -> Point | None:
        job, (_, control, _, _, blank) = self._job(name), self.parts.route(name)
        control.set_flat(blank)
        weights = self.control.get_flat() if point.control else point.weights
        a = self.job.mean.local(point.walkers, weights, point.k).a
        basins = sorted((self._warm_up(), *self._homes()), key=lambda home: abs(home.a - point.a))
        control.start_from(point.weights, point.walkers, a, [home.walkers for home in basins[1:]])
        branch = Branch(job, Newton().bind(job), self.hooks)
        start = point.replace(weights=control.get_flat(), tangent=np.zeros(0))
        if name != plan.WIDENED:  # a lattice's layer may go on from another k

            def spread(weights: np.ndarray) -> float:
                return np.nan_to_num(
                    job.mean.local(point.walkers, weights, point.k).scgf.var(), nan=np.inf
                )

            known = [p for p in self.finished.values() if p.control == name]
            near = sorted(known, key=lambda p: abs(p.k - point.k))[:1]
            start = start.replace(
                weights=min([start.weights, *(p.weights for p in near)], key=spread)
            )
        wider = branch.train(point.k, start)
        return wider and wider.replace(control=name)

    def _reconsider(self, point: Point, near: list[Point]) -> None:
        """A later point's tangent may lie above this one, which then starts again from there."""
        others = [p for p in near if p.status == OK]
        above = phases.highest_tangent(point, others)
        if above is None or Fault.BELOW_BOUND in point.faults:
            return
        self.hooks.k_begin(point.k)
        if self.is_guided and self.origin and not (above.control or self.clock.is_out):
            for again in self._search.branch.walk(above, point.k)[-1:]:
                if again.k == point.k:
                    point = self._finished(again).replace(history=point.history)
        if phases.highest_tangent(point, [above]) is not None:
            point = point.doubted(Fault.BELOW_BOUND, above.tangent_at(point.k)[0])
        self._report(point)
