"""Running a solver at one k, as epochs that callbacks can follow."""

import numpy as np

from ldstop_tf.core.clock import Clock
from ldstop_tf.core.dynamics import Steering
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import TOLERANCES
from ldstop_tf.core.settings import Settings
from ldstop_tf.core.solving import Allowance, Outcome, Solution, Solver
from ldstop_tf.training import verdict
from ldstop_tf.training.hooks import Hooks, Host

_ESTIMATES = ("scgf", "a", "rate", "curvature")


class Summing:
    """Each stage of the solver is an epoch."""

    def __init__(
        self,
        solver: Solver,
        name: str,
        control: Steering,
        settings: Settings,
        trainer: Host,
        hooks: Hooks,
        clock: Clock,
    ) -> None:
        self.solver, self.name, self.control, self.settings = solver, name, control, settings
        self.trainer, self.hooks, self.clock = trainer, hooks, clock

    def _allowance(self, scgf: float) -> float:
        return self.settings.tolerance(scgf, TOLERANCES.summed * abs(scgf))

    def at(self, k: float, anchor: Point, reported: bool) -> Point | None:
        """The point, or None if the solver gives up."""
        history: dict[str, list[float]] = {}
        self.trainer.stop_training, stopped = False, None
        if reported:
            self.hooks.epochs_begin()
        allowance = Allowance(self._allowance, self.settings.has_tolerance, reported)
        for epoch, stage in enumerate(self.solver.stages(k, anchor.weights, allowance)):
            if stage.weights.size:
                self.hooks.epoch_begin(epoch, k, reported)
                self.control.set_flat(stage.weights)
                logs = {"loss": -stage.scgf, "A": stage.a, "K": stage.rate, "local_variance": 0.0}
                history = {name: [*history.get(name, []), value] for name, value in logs.items()}
                self.hooks.epoch_end(epoch, {"k": k, **logs}, reported)
            if stage.outcome is Outcome.REFINING and (
                self.trainer.stop_training or self.clock.is_out
            ):
                stopped = Fault.STOPPED if self.trainer.stop_training else Fault.OUT_OF_TIME
                break
        if reported:
            self.hooks.epochs_end()
        if stage.outcome is Outcome.UNRESOLVED:
            return None
        if stage.outcome is Outcome.INFINITE:
            return verdict.diverged(k, anchor.k, k).replace(method=stage.method)
        if stage.outcome is Outcome.BOUNDARY_TERM:
            return verdict.diverged_at_boundary(k)
        point = self._point(k, stage).replace(history={n: np.array(v) for n, v in history.items()})
        if stage.outcome is Outcome.ONE_BASIN:
            point = point.doubted(Fault.NEARLY_REDUCIBLE)
        if self.settings.has_tolerance and (k or point.scgf):
            point = point.doubted(verdict.beyond_tolerance(point, self._allowance(point.scgf), 0.0))
        return point.doubted(Fault.TRUNCATED if stage.outcome is Outcome.TRUNCATED else stopped)

    def _point(self, k: float, stage: Solution) -> Point:
        names = [name + end for name in _ESTIMATES for end in ("", "_err")]
        return Point(
            k,
            method=stage.method,
            control=self.name,
            bound=stage.scgf,
            bound_err=stage.scgf_err,
            a_spread=stage.a_spread,
            weights=stage.weights,
            walkers=stage.states,
            mean_state=stage.mean_state,
            stride=stage.stride,
        ).replace(**{name: float(getattr(stage, name)) for name in names})
