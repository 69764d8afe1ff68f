"""Newton's method on a potential, from sampled states."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from ldstop_tf._backend.calculus import Field
from ldstop_tf._numerics import newton_steps
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.methods import Aim, Limits, Logs, Memory, Method, Outlook
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import GAPS, TOLERANCES, TRAINING
from ldstop_tf.errors import InputError
from ldstop_tf.gradients.base import BaseMethod, Gradient, Job
from ldstop_tf.gradients.legacy import takes_parts_of_a_job
from ldstop_tf.gradients.newton_table import TableNewton
from ldstop_tf.sampling import frozen
from ldstop_tf.sampling.listed import TableMean
from ldstop_tf.sampling.step_bias import with_step_bias
from ldstop_tf.sampling.walkers import LEAST_WALKERS, SNAPSHOTS, Sample, Values

_MOST_JACOBIAN_NUMBERS = 2**24


@dataclass(frozen=True)
class Newton(Gradient):
    """Newton's method, which makes the local SCGF constant. It needs no learning rate.

    It takes a potential, or a density for IID variables. A `TablePotential` is solved on all
    states at once, with no sampling.
    """

    uses_optimizer: ClassVar[bool] = False

    def check(self, simulator: Simulator) -> None:
        _potential_of(simulator)

    @takes_parts_of_a_job
    def bind(self, job: Job) -> Method:
        if isinstance(job.mean, TableMean):
            return TableNewton(job, job.mean)
        return SampledNewton(job)


def _potential_of(simulator: Simulator) -> Field:
    if simulator.potential is None:
        raise InputError(
            f"Newton's method, the default, needs a potential, and "
            f"{type(simulator.control).__name__} is not one. Leave `control` out, or choose "
            'one of the paper\'s gradients: `trainer.compile(gradient="score")`, or '
            '"pathwise" for a diffusion.'
        )
    return simulator.potential


class _Glimpse(NamedTuple):
    """The estimates from one epoch's sample."""

    scgf: float = np.nan
    scgf_err: float = np.nan
    a: float = np.nan
    rate: float = np.nan
    a_spread: float = np.nan
    gap: float = np.nan

    def at(self, k: float) -> Point:
        return Point(k).replace(**self._asdict())


@dataclass
class _Memory(Memory):
    tangent: np.ndarray = field(default_factory=lambda: np.zeros(0))
    variances: list[float] = field(default_factory=list)
    damping: float = newton_steps.FIRST_DAMPING
    reach: float = np.inf
    done: bool = False
    stuck: int = 0
    explained: float = 0.0  # the share of Λ's spread that recent steps put into V
    last: _Glimpse = field(default_factory=_Glimpse)

    def forget_epochs(self) -> None:
        self.losses, self.sums, self.variances = [], [], []


class SampledNewton(BaseMethod):
    """Each epoch takes a fresh sample and solves one damped linear system on it."""

    memory: _Memory

    @takes_parts_of_a_job
    def __init__(self, job: Job, potential: Field | None = None) -> None:
        super().__init__(job)
        self.potential = potential or _potential_of(job.simulator)
        self.traits = self.control.control_traits
        asked = job.settings.has_tolerance
        self.rows = max(LEAST_WALKERS, _MOST_JACOBIAN_NUMBERS // max(self.control.parameters, 1))
        self.limits = Limits(200 if asked else 60)
        self.patience = (3 if self.traits.linear else 5) * (2 if asked else 1)

    def new_memory(self) -> _Memory:
        return _Memory(tangent=np.zeros(self.control.parameters))

    def populate(self) -> None:
        wanted = TRAINING.samples_a_parameter * self.control.parameters // SNAPSHOTS
        least, most = TRAINING.newton_walkers
        if self.mean.pull and self.simulator.footprint > TRAINING.dear:  # populations will follow
            least = LEAST_WALKERS
        self.mean.for_snapshots(self.settings, int(np.clip(wanted, least, most)))

    def begin(self, k: float, anchor: Point) -> None:
        super().begin(k, anchor)
        if anchor.tangent.size and k != anchor.k:
            predicted = anchor.weights.copy()
            predicted[: len(anchor.tangent)] += (k - anchor.k) * anchor.tangent
            stay, go = (
                self.mean.local(self.mean.states, weights, k).scgf
                for weights in (anchor.weights, predicted)
            )
            with np.errstate(all="ignore"):
                if go.var() < stay.var():
                    self.control.set_flat(predicted)

    def compute(self, k: float) -> tuple[np.ndarray, Logs]:
        weights = self.control.get_flat()
        sample = self.mean.sample(weights, k)
        with np.errstate(all="ignore"):
            logs = self.record_sample(k, sample)
            step = self._advance(sample, weights, k, logs) if sample.is_finite else None
        if step is None:
            self.simulator.dynamics.checks.inspect(sample.rows)
            return np.full(self.control.parameters, np.nan), logs
        return -step, logs

    def _advance(
        self, sample: Sample, weights: np.ndarray, k: float, logs: Logs
    ) -> np.ndarray | None:
        memory, variance = self.memory, logs["local_variance"]
        by_walker = np.sum(sample.weight * sample.scgf, axis=1), sample.weight.sum(axis=1)
        memory.variances.append(variance)
        memory.last = _Glimpse(
            scgf=-logs["loss"],
            scgf_err=float(np.sqrt(variance / sample.scgf.size)),
            a=logs["A"],
            rate=logs["K"],
            a_spread=float(np.sqrt(sample.variance(sample.a))),
            gap=self.mean.stride * frozen.spread_rate(*by_walker) / 2,
        )
        memory.done = self._has_settled(memory.last.at(k))
        # A network's step may do harm, so weights that a fresh sample has just approved are kept.
        approved = memory.done and len(memory.variances) > 1 and not self.traits.linear
        if not self.control.parameters or (approved and self.settings.epochs is None):
            return np.zeros(self.control.parameters)
        return self._step(sample, weights, k)

    def _step(self, sample: Sample, weights: np.ndarray, k: float) -> np.ndarray | None:
        control, memory = self.control, self.memory
        states, scgf, a, potential, weight = self._fitting_set(sample, weights, k)
        # The latest snapshots of all walkers first, where there is no room for every one.
        order = np.arange(sample.scgf.size).reshape(sample.scgf.shape)[:, ::-1].T.ravel()
        chosen = np.append(order, np.arange(len(order), len(states)))[: self.rows]
        jacobians = self.mean.jacobians(self.potential, states[chosen], weights, k)
        if not all(np.isfinite(matrix.sum()) for matrix in jacobians):
            return None

        def variance(values: np.ndarray) -> float:
            return float(weight @ (values - weight @ values) ** 2)

        def after(step: np.ndarray) -> Values:
            return self.mean.local(states, weights + np.pad(step, (0, len(weights) - len(step))), k)

        def variance_after(step: np.ndarray, shift: float) -> float:
            new = after(step)
            return variance(new.scgf - shift * (new.potential - potential) if shift else new.scgf)

        with newton_steps.threads_for(control.parameters):
            system = newton_steps.System(
                *jacobians,
                scgf[chosen],
                a[chosen],
                weight[chosen],
                scales=control.step_scales(),
                linear=self.traits.linear,
                shift=self.mean.pull * np.sqrt(variance(scgf)),
            )
            step = system.solve(variance(scgf), variance_after, memory.damping)
        share = self.mean.share_of_step(scgf, lambda: after(step.change).scgf, weight)
        memory.damping, memory.tangent, memory.reach = (
            step.damping,
            share * step.tangent,
            step.reach,
        )
        memory.explained = max(system.shift and self.mean.pull * step.size, 0.7 * memory.explained)
        return share * step.change

    def _fitting_set(self, sample: Sample, weights: np.ndarray, k: float) -> list[np.ndarray]:
        """States, Λ, a, V and weights: the sample, and any further states that the mean gives.

        At the solution Λ is constant everywhere, so any states may be fitted. Without the tails a
        flexible control errs grossly in rare states, which spoils the error bars.
        """
        parts = [sample.rows, sample.scgf.ravel(), sample.a.ravel(), sample.potential.ravel()]
        parts.append(sample.weight.ravel() / sample.weight.sum())
        tails, share = self.mean.further_states(sample)
        if tails is None:
            return parts
        local = self.mean.local(tails, weights, k)
        allowed = TRAINING.tail_residual**2 * sample.variance(sample.scgf)
        if self.traits.interpolates:  # an exact sample then says nothing about the tails
            allowed += k**2 * sample.variance(sample.a)
        if self.mean.pull:  # nor does it about other basins
            allowed += k**2 * np.nanvar(np.where(np.isfinite(local.a), local.a, np.nan))
        # No one state can count for much, however singular the process is there.
        excess = (local.scgf - sample.mean(sample.scgf)) ** 2 / (allowed + 1e-300)
        usable = (excess < 1e12) & np.isfinite(local.a)
        weight = np.where(usable, share / len(tails) / (1 + excess), 0.0)
        own = [tails, local.scgf, local.a, local.potential]
        for part, stand_in in zip(own, parts, strict=False):
            part[~usable] = stand_in[0]
        parts = [np.concatenate(pair) for pair in zip(parts, [*own, weight], strict=True)]
        return [*parts[:4], parts[4] / parts[4].sum()]

    def tolerance(self, point: Point) -> float:
        return self.settings.tolerance(point.scgf, TOLERANCES.newton * point.scale)

    def _has_settled(self, point: Point) -> bool:
        variances, tolerance = self.memory.variances, self.tolerance(point)
        stuck = self.mean.at_longest and not self.mean.mixed
        self.memory.stuck = (self.memory.stuck + 1) * stuck
        if not self.mean.mixed:
            # Such epochs are slow, and cannot make the point "ok" unless the walkers do mix.
            return self.memory.stuck >= TRAINING.most_stuck_epochs
        if self.memory.explained > TRAINING.most_explained:  # V is still tilting between basins
            return False
        if np.sqrt(variances[-1]) <= 1e-12 * max(abs(point.scgf), abs(point.rate)):
            return True
        if self.traits.linear and not self.settings.has_tolerance:
            tolerance /= 300  # an exact control gets there in one more step
        if max(point.scgf_err, point.gap) <= tolerance:
            return True
        losses = self.memory.losses[-self.patience :]
        if losses[0] - losses[-1] > tolerance + 5 * point.scgf_err:
            return False
        recent, earlier = variances[-self.patience :], variances[1 : -self.patience]
        if len(earlier) < self.patience - 2 or variances[-1] > 2 * min(recent):
            return False
        return bool(min(recent) > TRAINING.plateau * min(earlier[-self.patience :]))

    def outlook(self, k: float, usual_size: float, origin: Point | None) -> Outlook:
        point, exact, done = self.memory.last.at(k), self.simulator.exact, self.memory.done
        if origin is None or not (done or len(self.memory.variances) >= (15 if exact else 8)):
            past_edge = False
        elif exact:
            rounding = TOLERANCES.rounding / self.simulator.traits.step_time
            past_edge = point.gap > GAPS.default_control * point.scale + rounding
        else:
            far = abs(point.a) > 3 * usual_size
            past_edge = far and point.gap > GAPS.past_edge * point.scale_beyond(origin)
        return Outlook.PAST_EDGE if past_edge else Outlook.SETTLED if done else Outlook.IMPROVING

    def estimate(self, k: float, reported: bool) -> Point:
        memory, last = self.memory, self.memory.last
        if not reported and k != 0:
            point = last.at(k)
        elif self.settings.average_last and k != 0:
            point = self._epoch_average(k).doubted(None if self.mean.mixed else Fault.NOT_MIXED)
            variance = memory.variances[-1]
            point = point.replace(a_spread=last.a_spread, gap=last.gap, local_variance=variance)
            point = with_step_bias(self.mean, self.control.get_flat(), point, len(memory.sums))
        else:
            aim = Aim(self.tolerance, self.settings.has_tolerance, memory.tangent, memory.reach)
            point = self.mean.completed(self.mean.measure(self.control.get_flat(), k, aim))
        return point.replace(tangent=memory.tangent, reach=memory.reach)

    def fault(self, point: Point) -> Fault | None:
        will_do = self.memory.done or point.gap <= GAPS.settled * point.scale
        return Fault.UNSETTLED if point.is_usable and not will_do else None
