"""Which layers to add to a lattice's default control: those that pay within the budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import PHASES
from ldstop_tf.core.settings import Settings
from ldstop_tf.gradients import Job, Newton
from ldstop_tf.training import costs, finishing, plan
from ldstop_tf.training.parts import Parts


@dataclass
class Layering:
    """A layer is tried if it may save more work than it costs, or if the control is erratic.

    Attributes:
        job: By the name of a control.
        train: From a point, the control of that name; None if it blew up.
    """

    parts: Parts
    job: Callable[[str], Job]
    train: Callable[[Point, str], Point | None]
    settings: Settings

    def added(self, best: Point, turns: list[dict[str, float]]) -> Point:
        now, clock = self._forecast(best), self.job("").mean.clock
        for gains in turns:
            budget = now.budget(clock, self.settings)
            if (name := self._offer(best, now, gains, budget)) is None:
                continue
            with clock.share(PHASES.layer_share):
                wider = self.train(best, name)
            if wider is not None:
                then, enough = self._forecast(wider), PHASES.layer_share * budget * now.is_erratic
                if then.gap < now.gap and then.total < max(now.total, enough):
                    best, now = wider, then
        return best

    def _offer(
        self, best: Point, now: costs.Forecast, gains: dict[str, float], budget: float
    ) -> str | None:
        """The control with the most promising of these layers."""
        most = (
            PHASES.layer_share * budget if self.settings.seconds else costs.MORE_TRAINING * budget
        )
        simulator, offers = self.parts.route(best.control).simulator, []
        for layer, gain in gains.items():
            if now.training(simulator) > min(most, math.inf if now.is_erratic else now.total):
                break  # each is dearer than the last, and none is built in vain
            name = f"{best.control or plan.WIDENED} {layer}"
            simulator = self.parts.route(name).simulator
            hope = now._replace(gap=now.gap / gain, work=costs.step_work(simulator))
            work = hope.total + now.training(simulator)
            pays = work < now.total or (now.is_erratic and simulator.stepper())
            if pays and now.training(simulator) < most:
                offers.append((work, name))
        return min(offers)[1] if offers else None

    def _forecast(self, point: Point) -> costs.Forecast:
        job = self.job(point.control)
        Newton().bind(job)
        job.mean.begin(point.k, point, 0)
        return costs.Forecast.of(job.mean, point, finishing.aim_for(self.settings, point))
