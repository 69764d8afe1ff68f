"""What the paper's gradients share: epochs of whole paths, and an optimiser that follows them."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.runtime import Arrays, Build
from ldstop_tf._numerics import statistics
from ldstop_tf.core.dynamics import Move, Simulator
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.methods import Limits, Logs, Memory, Outlook
from ldstop_tf.core.point import Point
from ldstop_tf.core.policies import GAPS, TOLERANCES, TRAINING
from ldstop_tf.gradients.base import BaseMethod
from ldstop_tf.inputs import options
from ldstop_tf.sampling.kernels import wide


def tally(move: Move) -> tf.Tensor:
    """`[4, batch]`: what a step adds to the time, the observable, the KL and the martingale."""
    return wide(tf.stack([move.time, move.observable, move.kl, move.martingale]))


def chunks_of(steps: int, most: int) -> tuple[int, int]:
    """The number of chunks, and the steps in each but perhaps the last."""
    count = -(-steps // most)
    return count, -(-steps // count)


@dataclass
class PathMemory(Memory):
    steps: int = 0
    rates: list[float] = field(default_factory=list)
    reach: float = np.nan
    variance: float = np.nan

    def forget_epochs(self) -> None:
        self.losses, self.sums, self.rates = [], [], []


class StochasticMethod(BaseMethod):
    """A subclass gives the kernel: a sum of gradients over paths, to be divided by their time."""

    memory: PathMemory
    limits = Limits(1000, GAPS.path_gradients)

    def new_memory(self) -> PathMemory:
        return PathMemory()

    def populate(self) -> None:
        self.trajectories, self.steps = self.mean.for_paths(self.settings)
        if self.steps is not None:
            self._require_room(self.steps)

    def _kernel(self, steps: int) -> tuple[Hashable, Build]:
        """A name, and a kernel whose results by row are `"states"` and `"tally"`."""
        raise NotImplementedError

    def _stored_numbers(self, steps: int) -> int:
        """How many numbers one path keeps until its gradient is taken."""
        raise NotImplementedError

    def _arguments(self) -> tuple[np.ndarray | float, ...]:
        """What the kernel takes after the weights and k."""
        return ()

    def _learn(self, sums: Arrays) -> None:
        """Use whatever else the kernel has summed."""

    def _require_room(self, steps: int) -> None:
        options.within_limit(
            "The number of values stored along one path",
            self._stored_numbers(steps),
            'Shorten `horizon`, or use gradient="adjoint" or "newton".',
        )

    def begin(self, k: float, anchor: Point) -> None:
        super().begin(k, anchor)
        steps = self.steps or int(
            np.clip(TRAINING.horizon_strides * anchor.stride, *TRAINING.horizon)
        )
        if self.steps is None:
            self._require_room(steps)
        # Whole powers of two, so that few horizons are ever traced.
        self.memory.steps = self.steps or 2 ** round(np.log2(steps))
        self.memory.reach = anchor.reach

    def compute(self, k: float) -> tuple[np.ndarray, Logs]:
        walkers, weights, steps = self.mean, self.control.get_flat(), self.memory.steps
        name, build = self._kernel(steps)
        footprint = self._stored_numbers(steps) + 8 * self.simulator.footprint
        kernel = walkers.runtime.kernel((name, steps), build, self.trajectories, footprint)
        states = walkers.states[: self.trajectories]
        paths, sums = kernel(states, walkers.next_seed(), weights, k, *self._arguments())
        walkers.states = np.concatenate([paths["states"], walkers.states[self.trajectories :]])
        walkers.mixed = False
        logs = self.record(k, *paths["tally"].T)
        self.memory.rates.append(logs["K"])
        if not np.isfinite(logs["loss"]):
            self.simulator.dynamics.checks.inspect(paths["states"])
        with np.errstate(all="ignore"):
            weight, scgf = paths["local"].T
            centred = scgf - weight @ scgf / weight.sum()
            logs["local_variance"] = self.memory.variance = float(
                weight @ centred**2 / weight.sum()
            )
            gradient = sums["gradient"][: self.control.parameters] / sums["time"]
        self._learn(sums)
        # At the exact optimum there is only rounding, which Adagrad would blow up to a full step.
        if self._is_trivial(logs["loss"], logs["K"]):
            return np.zeros_like(gradient), logs
        return gradient, logs

    @staticmethod
    def _is_trivial(loss: float, rate: float) -> bool:
        return abs(loss) < 1e-13 and abs(rate) < 1e-13

    def _still_falling(self, window: int, errors: float, share: float) -> bool:
        losses = np.array(self.memory.losses[-2 * window :])
        earlier, later = losses[:window], losses[window:]
        error = np.hypot(
            statistics.series_error(later), np.diff(earlier).std() / np.sqrt(2 * window)
        )
        scale = max(abs(later.mean()), abs(np.mean(self.memory.rates[-window:])))
        tolerance = self.settings.tolerance(later.mean(), share * scale)
        return bool(earlier.mean() - later.mean() > errors * error + tolerance)

    def outlook(self, k: float, usual_size: float, origin: Point | None) -> Outlook:
        losses = self.memory.losses
        if losses and self._is_trivial(losses[-1], self.memory.rates[-1]):
            return Outlook.SETTLED
        window, share = max(TRAINING.window, len(losses) // 4), TOLERANCES.path_gradients / 4
        falling = len(losses) < 3 * window or self._still_falling(window, 0.5, share)
        return Outlook.IMPROVING if falling else Outlook.SETTLED

    def estimate(self, k: float, reported: bool) -> Point:
        point, reach = super().estimate(k, reported), self.memory.reach
        if self.settings.average_last and k != 0:
            point = point.replace(local_variance=self.memory.variance)
        if k == 0:  # the change of k that moves a by half its spread
            reach = 0.5 * point.a_spread / point.curvature if point.curvature > 0 else np.inf
            reach = reach if point.a_spread > 1e-9 * abs(point.a) else np.inf
        return point.replace(reach=reach)

    def fault(self, point: Point) -> Fault | None:
        losses = np.array(self.memory.losses)
        if not point.is_usable:
            # Past the edge the loss falls without bound; one that rose is the optimiser's fault.
            losses = losses[np.isfinite(losses)]
            return None if len(losses) > 1 and losses[-1] < losses[0] else Fault.BLEW_UP
        window = min(
            max(len(losses) // 4, (self.settings.average_last or 0) // 2), len(losses) // 2
        )
        return (
            Fault.STILL_FALLING if window >= 3 and self._still_falling(window, 4.0, 2e-2) else None
        )


def local_at_end(simulator: Simulator, x: tf.Tensor, weights: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
    """`[batch, 2]`: the weight and the local SCGF where the paths ended, for the logs."""
    with simulator.control.holding(weights):
        local = simulator.at(k).local(x, simulator.terms(x))
    return wide(tf.stack([local.weight, local.scgf], axis=1))
