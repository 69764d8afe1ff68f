"""Newton's method on a potential, from sampled states."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ldstop_tf._backend.runtime import Runtime
from ldstop_tf._numerics import newton_steps
from ldstop_tf.controls import TablePotential
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.point import Point
from ldstop_tf.core.settings import Settings
from ldstop_tf.errors import InputError
from ldstop_tf.gradients.base import Gradient, Logs, Method
from ldstop_tf.gradients.newton_table import TableNewton
from ldstop_tf.sampling import frozen
from ldstop_tf.sampling.walkers import LEAST_WALKERS, SNAPSHOTS, Sample, Walkers

_WALKERS, _INDEPENDENT_WALKERS, _MOST_WALKERS = 256, 1024, 1024
_SAMPLES_A_PARAMETER = 5
_MOST_JACOBIAN_NUMBERS = 2**24
_USUAL_TOLERANCE = 3e-5  # of the rate
_TAIL_WEIGHT, _TAIL_RESIDUAL = 0.02, 30.0  # of the sample's weight; in standard deviations
_MOST_STUCK_EPOCHS = 4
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
        self.patience = (3 if self.control.linear else 5) * (2 if settings.has_tolerance else 1)

    def begin(self, k: float, anchor: Point, attempt: int) -> None:
        super().begin(k, anchor, attempt)
        tangent = np.zeros(self.control.parameters)
        self.memory |= {"variances": [], "damping": newton_steps.FIRST_DAMPING, "tangent": tangent}
        self.memory |= {"reach": np.inf, "done": False, "stuck": 0, "last": {}}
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
        weights = self.control.get_flat()
        sample = self.walkers.sample(weights, k)
        with np.errstate(all="ignore"):
            time = sample.weight.sum(axis=1)
            observable = np.sum(sample.weight * sample.a, axis=1)
            kl = k * observable - np.sum(sample.weight * sample.scgf, axis=1)
            logs = self._record(k, time, observable, kl)
            logs["local_variance"] = sample.variance(sample.scgf)
            step = self._advance(sample, weights, k, logs) if sample.is_finite else None
        if step is None:
            self.simulator.inspect(sample.rows)
            return np.full(self.control.parameters, np.nan), logs
        return -step, logs

    def _advance(
        self, sample: Sample, weights: np.ndarray, k: float, logs: Logs
    ) -> np.ndarray | None:
        memory, variance = self.memory, logs["local_variance"]
        by_walker = np.sum(sample.weight * sample.scgf, axis=1), sample.weight.sum(axis=1)
        memory["variances"].append(variance)
        memory["last"] = {
            "scgf": -logs["loss"],
            "scgf_err": float(np.sqrt(variance / sample.scgf.size)),
            "a": logs["A"],
            "rate": logs["K"],
            "a_spread": float(np.sqrt(sample.variance(sample.a))),
            "gap": self.walkers.stride * frozen.spread_rate(*by_walker) / 2,
        }
        memory["done"] = self._has_settled(Point(k, **memory["last"]))
        # A network's step may do harm, so weights that a fresh sample has just approved are kept.
        approved = memory["done"] and len(memory["variances"]) > 1 and not self.control.linear
        if not self.control.parameters or (approved and self.settings.epochs is None):
            return np.zeros(self.control.parameters)
        return self._step(sample, weights, k)

    def _step(self, sample: Sample, weights: np.ndarray, k: float) -> np.ndarray | None:
        control, memory = self.control, self.memory
        states, scgf, a, weight = self._fitting_set(sample, weights, k)
        # The latest snapshots of all walkers first, where there is no room for every one.
        order = np.arange(sample.scgf.size).reshape(sample.scgf.shape)[:, ::-1].T.ravel()
        chosen = np.append(order, np.arange(len(order), len(states)))[: self.rows]
        jacobians = self.walkers.jacobians(states[chosen], weights, k)
        if not all(np.isfinite(matrix.sum()) for matrix in jacobians.values()):
            return None

        def variance(values: np.ndarray) -> float:
            return float(weight @ (values - weight @ values) ** 2)

        def scgf_after(step: np.ndarray) -> np.ndarray:
            moved = weights + np.pad(step, (0, len(weights) - len(step)))
            return self.walkers.local(states, moved, k)["scgf"]

        with newton_steps.threads_for(control.parameters):
            system = newton_steps.System(
                jacobians["potential"],
                jacobians["scgf"],
                scgf[chosen],
                a[chosen],
                weight[chosen],
                scales=control.step_scales(),
                linear=control.linear,
            )
            step = system.solve(
                variance(scgf), lambda change: variance(scgf_after(change)), memory["damping"]
            )
        share = 1.0
        if self.simulator.independent:
            share = newton_steps.share_of_natural_step(scgf, scgf_after(step.change), weight)
        memory |= {"damping": step.damping, "tangent": share * step.tangent, "reach": step.reach}
        return share * step.change

    def _fitting_set(self, sample: Sample, weights: np.ndarray, k: float) -> list[np.ndarray]:
        """States, Λ, a and weights: the sample, and where there can be any, states in its tails.

        At the solution Λ is constant everywhere, so any states may be fitted. Without the tails a
        flexible control errs grossly in rare states, which spoils the error bars.
        """
        parts = [sample.rows, sample.scgf.ravel(), sample.a.ravel(), sample.weight.ravel()]
        parts[3] = parts[3] / parts[3].sum()
        random = np.random.default_rng(self.walkers.next_seed())
        tails = self.simulator.tail_states(sample.rows, random)
        if tails is None:
            return parts
        local = self.walkers.local(tails, weights, k)
        allowed = _TAIL_RESIDUAL**2 * sample.variance(sample.scgf)
        if self.control.interpolates:  # an exact sample then says nothing about the tails
            allowed += k**2 * sample.variance(sample.a)
        # No one state can count for much, however singular the process is there.
        excess = (local["scgf"] - sample.mean(sample.scgf)) ** 2 / (allowed + 1e-300)
        usable = (excess < 1e12) & np.isfinite(local["a"])
        weight = np.where(usable, _TAIL_WEIGHT / len(tails) / (1 + excess), 0.0)
        own = [tails, local["scgf"], local["a"]]
        for part, stand_in in zip(own, parts, strict=False):
            part[~usable] = stand_in[0]
        parts = [np.concatenate(pair) for pair in zip(parts, [*own, weight], strict=True)]
        return [*parts[:3], parts[3] / parts[3].sum()]

    def _tolerance(self, point: Point) -> float:
        return self.settings.tolerance(point.scgf, _USUAL_TOLERANCE * point.scale)

    def _has_settled(self, point: Point) -> bool:
        variances, tolerance = self.memory["variances"], self._tolerance(point)
        stuck = self.walkers.at_longest and not self.walkers.mixed
        self.memory["stuck"] = (self.memory["stuck"] + 1) * stuck
        if not self.walkers.mixed:
            # Such epochs are slow, and cannot make the point "ok" unless the walkers do mix.
            return self.memory["stuck"] >= _MOST_STUCK_EPOCHS
        if np.sqrt(variances[-1]) <= 1e-12 * max(abs(point.scgf), abs(point.rate)):
            return True
        if self.control.linear and not self.settings.has_tolerance:
            tolerance /= 300  # an exact control gets there in one more step
        if max(point.scgf_err, point.gap) <= tolerance:
            return True
        losses = self.memory["losses"][-self.patience :]
        if losses[0] - losses[-1] > tolerance + 5 * point.scgf_err:
            return False
        recent, earlier = variances[-self.patience :], variances[1 : -self.patience]
        if len(earlier) < self.patience - 2 or variances[-1] > 2 * min(recent):
            return False
        return bool(min(recent) > _PLATEAU * min(earlier[-self.patience :]))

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
            point = self.simulator.completed(point)
        return self._carrying(point, tangent=memory["tangent"], reach=memory["reach"])

    def unsettled(self, point: Point) -> str:
        if self.settled or point.gap <= 1e-3 * point.scale:
            return ""
        return "The fit has not settled. Give more `epochs`, or leave them out."

    def looks_past_edge(self, k: float, usual_size: float, origin: Point) -> bool:
        point, exact = Point(k, **self.memory["last"]), self.simulator.exact_control
        if not self.settled and len(self.memory["variances"]) < (15 if exact else 8):
            return False
        if exact:
            return point.gap > 1e-3 * point.scale + 1e-13 / self.simulator.step_time
        return abs(point.a) > 3 * usual_size and point.gap > 0.02 * point.scale_beyond(origin)
