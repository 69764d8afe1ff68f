"""Training from any start towards any k, away from the outward sweep."""

import numpy as np

from ldstop_tf.core.methods import Method, Outlook
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import STEPPING
from ldstop_tf.gradients import Job
from ldstop_tf.training.hooks import Hooks

_PURPOSE = 2**10  # sets the seeds apart from those of the outward sweep


class Branch:
    """Whole Newton steps, which callbacks see as unreported. Estimates come from the last epoch."""

    def __init__(self, job: Job, method: Method, hooks: Hooks) -> None:
        self.mean, self.control, self.method, self.hooks = (
            job.mean,
            job.simulator.control,
            method,
            hooks,
        )

    def train(self, k: float, start: Point) -> Point | None:
        """None if it blew up."""
        control, mean = self.control, self.mean
        control.set_flat(start.weights)
        mean.begin(k, start, _PURPOSE)
        self.method.begin(k, start)
        size = abs(start.a) + start.a_spread + abs((k - start.k) * np.nan_to_num(start.curvature))
        for epoch in range(self.method.limits.most_epochs):
            self.hooks.epoch_begin(epoch, k, False)
            step, logs = self.method.compute(k)
            self.hooks.epoch_end(epoch, {"k": k, **logs}, False)
            if (
                not np.isfinite([*step, logs["loss"]]).all()
                or abs(logs["A"]) > STEPPING.runaway * size > 0
            ):
                return None
            weights = control.get_flat()
            control.set_flat(weights - np.pad(step, (0, len(weights) - len(step))))
            if self.method.outlook(k, size, None) is Outlook.SETTLED or mean.clock.is_out:
                break
        point = self.method.estimate(k, reported=False)
        return point.replace(weights=control.get_flat(), walkers=mean.states, stride=mean.stride)

    def walk(self, start: Point, target: float) -> list[Point]:
        """The points on the way, inward or outward. It ends short where a halved step fails too."""
        path, here = list[Point](), start
        while not (path and here.k == target):
            longest = np.fmax(here.reach, STEPPING.growth * min(abs(here.k), abs(target)))
            steps = np.ceil(abs(target - here.k) / longest) if longest > 0 else 1
            k = (
                target
                if not steps > 1 or self.mean.clock.is_out
                else here.k + (target - here.k) / steps
            )
            point = self.train(k, here)
            if point is None and k != here.k:
                point = self.train((k + here.k) / 2, here) if len(path) < 64 else None
            if point is None:
                break
            path.append(here := point)
        return path
