"""Newton's method on a potential, from sampled states."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ldstop_tf.controls import TablePotential
from ldstop_tf.errors import InputError
from ldstop_tf.gradients import newton_steps
from ldstop_tf.gradients.base import Gradient, Logs, Method
from ldstop_tf.gradients.newton_table import TableNewton
from ldstop_tf.results.point import Point
from ldstop_tf.runtime import Runtime
from ldstop_tf.sampling import frozen
from ldstop_tf.sampling.walkers import LEAST_WALKERS, SNAPSHOTS, Sample, Walkers
from ldstop_tf.settings import Settings
from ldstop_tf.simulators.base import Simulator

_WALKERS, _INDEPENDENT_WALKERS, _MOST_WALKERS = 256, 1024, 1024
_SAMPLES_A_PARAMETER = 5
_MOST_JACOBIAN_NUMBERS = 2**24
_USUAL_TOLERANCE = 1e-5  # of the rate
_PLATEAU = 0.6  # the variance must fall by this factor to count as progress


@dataclass(frozen=True)
class Newton(Gradient):
    """Newton's method, which makes the local SCGF constant. It needs no learning rate.

    It takes a potential, or a density for IID variables. A `TablePotential` is solved on all
    states at once, with no sampling.
    """

    uses_optimizer: ClassVar[bool] = False

    def check(self, simulator: Simulator) -> None:
        if not simulator.has_local_scgf:
            raise InputError(
                f"Newton's method, the default, needs a potential, and "
                f"{type(simulator.control).__name__} is not one. Leave `control` out, or choose "
                'one of the paper\'s gradients: `trainer.compile(gradient="score")`, or '
                '"pathwise" for a diffusion.'
            )

    def bind(self, simulator: Simulator, runtime: Runtime, settings: Settings, seed: int) -> Method:
        method = TableNewton if type(simulator.control) is TablePotential else SampledNewton
        return method(simulator, runtime, settings, seed)


class SampledNewton(Method):
    """Each epoch takes a fresh sample and solves one damped linear system on it."""

    def __init__(
        self, simulator: Simulator, runtime: Runtime, settings: Settings, seed: int
    ) -> None:
        super().__init__(simulator, settings)
        parameters, steps = self.control.parameters, settings.steps(simulator.step_time)
        wanted = min(_SAMPLES_A_PARAMETER * parameters // SNAPSHOTS, _MOST_WALKERS)
        count = settings.trajectories or max(_WALKERS, wanted)
        if simulator.independent:
            draws = (settings.trajectories or 1) * (steps or 1)
            given = settings.trajectories or steps
            count = -(-draws // SNAPSHOTS) if given else _INDEPENDENT_WALKERS
        stride = None if steps is None else max(2, steps // SNAPSHOTS)
        self.walkers = Walkers(simulator, runtime, max(count, LEAST_WALKERS), seed, stride)
        self.rows = max(LEAST_WALKERS, _MOST_JACOBIAN_NUMBERS // max(parameters, 1))
        self.most_epochs = 200 if settings.has_tolerance else 60
        self.patience = 8 if settings.has_tolerance else 3

    def begin(self, k: float, anchor: Point, attempt: int) -> None:
        super().begin(k, anchor, attempt)
        tangent = np.zeros(self.control.parameters)
        self.memory |= {"variances": [], "damping": newton_steps.FIRST_DAMPING, "tangent": tangent}
        self.memory |= {"reach": np.inf, "done": False, "last": {}}
        if anchor.tangent.size and k != anchor.k:
            predicted = anchor.weights.copy()
            predicted[: len(tangent)] += (k - anchor.k) * anchor.tangent
            stay, go = (
                self.walkers.local(self.walkers.states, weights, k)["scgf"]
                for weights in (anchor.weights, predicted)
            )
            with np.errstate(all="ignore"):
                if go.var() < stay.var():
                    self.control.set_flat(predicted)

    def compute(self, k: float) -> tuple[np.ndarray, Logs]:
        weights, memory = self.control.get_flat(), self.memory
        sample = self.walkers.sample(weights, k)
        with np.errstate(all="ignore"):
            time = sample.weight.sum(axis=1)
            observable = np.sum(sample.weight * sample.a, axis=1)
            kl = k * observable - np.sum(sample.weight * sample.scgf, axis=1)
            logs = self._record(k, time, observable, kl)
            logs["local_variance"] = sample.variance(sample.scgf)
            step = self._step(sample, weights, k) if sample.is_finite else None
            if step is None:
                self.simulator.inspect(sample.rows)
                return np.full(self.control.parameters, np.nan), logs
            memory["variances"].append(logs["local_variance"])
            memory["last"] = {
                "scgf": -logs["loss"],
                "a": logs["A"],
                "rate": logs["K"],
                "a_spread": float(np.sqrt(sample.variance(sample.a))),
                "gap": self.walkers.stride * frozen.spread_rate(k * observable - kl, time) / 2,
            }
        memory["done"] = self._has_settled(Point(k, **memory["last"]), sample.scgf.size)
        return -step, logs

    def _step(self, sample: Sample, weights: np.ndarray, k: float) -> np.ndarray | None:
        control, memory = self.control, self.memory
        if not control.parameters:
            return np.zeros(0)
        # The latest snapshots of all walkers first, where there is no room for every one.
        order = np.arange(sample.scgf.size).reshape(sample.scgf.shape)[:, ::-1].T.ravel()
        chosen = np.sort(order[: self.rows])
        jacobians = self.walkers.jacobians(sample.rows[chosen], weights, k)
        if not all(np.isfinite(matrix).all() for matrix in jacobians.values()):
            return None

        def variance_after(step: np.ndarray) -> float:
            moved = weights + np.pad(step, (0, len(weights) - len(step)))
            return sample.variance(self.walkers.local(sample.rows, moved, k)["scgf"])

        system = newton_steps.System(
            jacobians["potential"],
            jacobians["scgf"],
            *(part.ravel()[chosen] for part in (sample.scgf, sample.a, sample.weight)),
            scales=control.step_scales(),
            linear=control.linear,
        )
        step = system.solve(sample.variance(sample.scgf), variance_after, memory["damping"])
        memory["damping"], memory["tangent"], memory["reach"] = (
            step.damping,
            step.tangent,
            step.reach,
        )
        return step.change

    def _tolerance(self, point: Point) -> float:
        return self.settings.tolerance(point.scgf, _USUAL_TOLERANCE * point.scale)

    def _has_settled(self, point: Point, samples: int) -> bool:
        variances, tolerance = self.memory["variances"], self._tolerance(point)
        if not (self.walkers.mixed or self.walkers.at_longest):
            return False
        spread = np.sqrt(variances[-1])
        if spread <= 1e-12 * max(abs(point.scgf), abs(point.rate)):
            return True
        if self.control.linear and not self.settings.has_tolerance:
            tolerance /= 100  # an exact control gets there in one more step
        if max(spread / np.sqrt(samples), point.gap) <= tolerance:
            return True
        recent, earlier = variances[-self.patience :], variances[1 : -self.patience]
        return bool(earlier) and np.median(recent) > _PLATEAU * min(
            np.median(earlier[-3:]), earlier[-1]
        )

    @property
    def settled(self) -> bool:
        return bool(self.memory["done"])

    def estimate(self, k: float, reported: bool) -> Point:
        memory = self.memory
        if not reported and k != 0:
            point = Point(k, **memory["last"])
        elif self.settings.average_last and k != 0:
            point = self._epoch_average(k).replace(
                a_spread=memory["last"]["a_spread"],
                gap=memory["last"]["gap"],
                local_variance=memory["variances"][-1],
            )
            point = point.doubted("" if self.walkers.mixed else frozen.NOT_MIXED)
        else:
            point = frozen.measure(
                self.walkers,
                self.control.get_flat(),
                k,
                self._tolerance,
                insist=self.settings.has_tolerance,
                tangent=memory["tangent"],
                reach=memory["reach"],
            )
        return self._carrying(point, tangent=memory["tangent"], reach=memory["reach"])

    def unsettled(self, point: Point) -> str:
        if self.settled or point.gap <= 1e-3 * point.scale:
            return ""
        return "The fit has not settled. Give more `epochs`, or leave them out."

    def points_past_edge(self, point: Point, anchor: Point) -> bool:
        if not self.settled and len(self.memory["variances"]) < self.most_epochs // 4:
            return False
        if self.simulator.exact_control:
            return point.gap > 1e-3 * point.scale
        far = abs(point.a - anchor.a) > 3 * (abs(anchor.a) + anchor.a_spread)
        return far and point.gap > 0.1 * point.scale
