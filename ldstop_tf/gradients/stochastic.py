"""What the paper's gradients share: epochs of whole paths, and an optimiser that follows them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.runtime import Arrays, Build, Runtime
from ldstop_tf._numerics import statistics
from ldstop_tf.core.dynamics import Move, Simulator
from ldstop_tf.core.point import Point
from ldstop_tf.core.settings import Settings
from ldstop_tf.gradients.base import Logs, Method
from ldstop_tf.inputs import options
from ldstop_tf.sampling import frozen
from ldstop_tf.sampling.kernels import wide
from ldstop_tf.sampling.walkers import LEAST_WALKERS, Walkers

_TRAJECTORIES, _DRAWS = 512, 10_000
_STRIDES, _SHORTEST, _LONGEST = 12, 50, 5000  # the horizon, where it is left out
_WINDOW = 20  # epochs whose mean losses are compared
_USUAL_TOLERANCE = 1e-3


def tally(move: Move) -> tf.Tensor:
    """`[4, batch]`: what a step adds to the time, the observable, the KL and the martingale."""
    return wide(tf.stack([move.time, move.observable, move.kl, move.martingale]))


def chunks_of(steps: int, most: int) -> tuple[int, int]:
    """The number of chunks, and the steps in each but perhaps the last."""
    count = -(-steps // most)
    return count, -(-steps // count)


class StochasticMethod(Method):
    """A subclass gives the kernel: a sum of gradients over paths, to be divided by their time."""

    most_epochs = 1000
    tolerated_gap = 0.25  # the estimate of the gap is rough on short paths

    def __init__(
        self, simulator: Simulator, runtime: Runtime, settings: Settings, seed: int
    ) -> None:
        super().__init__(simulator, settings)
        self.steps = settings.steps(simulator.step_time)
        self.trajectories = settings.trajectories or _TRAJECTORIES
        if simulator.independent:  # all the draws at once
            self.trajectories = (settings.trajectories or 1) * (self.steps or _DRAWS)
            self.steps = 1
        self.walkers = Walkers(simulator, runtime, max(self.trajectories, LEAST_WALKERS), seed)
        if self.steps is not None:
            self._require_room(self.steps)

    def _kernel(self, steps: int) -> tuple[Hashable, Build]:
        """A name, and a kernel whose results by row are `"states"` and `"tally"`."""
        raise NotImplementedError

    def _stored_numbers(self, steps: int) -> int:
        """How many numbers one path keeps until its gradient is taken."""
        raise NotImplementedError

    def _arguments(self) -> tuple[Any, ...]:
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

    def begin(self, k: float, anchor: Point, attempt: int) -> None:
        super().begin(k, anchor, attempt)
        steps = self.steps or int(np.clip(_STRIDES * anchor.stride, _SHORTEST, _LONGEST))
        if self.steps is None:
            self._require_room(steps)
        # Whole powers of two, so that few horizons are ever traced.
        steps = self.steps or 2 ** round(np.log2(steps))
        self.memory |= {"steps": steps, "rates": [], "reach": anchor.reach, "variance": np.nan}

    def compute(self, k: float) -> tuple[np.ndarray, Logs]:
        walkers, weights, steps = self.walkers, self.control.get_flat(), self.memory["steps"]
        name, build = self._kernel(steps)
        footprint = self._stored_numbers(steps) + 8 * self.simulator.footprint
        kernel = walkers.runtime.kernel((name, steps), build, self.trajectories, footprint)
        states = walkers.states[: self.trajectories]
        paths, sums = kernel(states, walkers.next_seed(), weights, k, *self._arguments())
        walkers.states = np.concatenate([paths["states"], walkers.states[self.trajectories :]])
        walkers.mixed = False
        logs = self._record(k, *paths["tally"].T)
        self.memory["rates"].append(logs["K"])
        if not np.isfinite(logs["loss"]):
            self.simulator.inspect(paths["states"])
        with np.errstate(all="ignore"):
            weight, scgf = paths["local"].T
            centred = scgf - weight @ scgf / weight.sum()
            logs["local_variance"] = self.memory["variance"] = float(
                weight @ centred**2 / weight.sum()
            )
            gradient = sums["gradient"][: self.control.parameters] / sums["time"]
        self._learn(sums)
        # At the exact optimum there is only rounding, which Adagrad would blow up to a full step.
        return gradient * (not self._is_trivial(logs["loss"], logs["K"])), logs

    @staticmethod
    def _is_trivial(loss: float, rate: float) -> bool:
        return abs(loss) < 1e-13 and abs(rate) < 1e-13

    def _still_falling(self, window: int, errors: float, share: float) -> bool:
        losses = np.array(self.memory["losses"][-2 * window :])
        earlier, later = losses[:window], losses[window:]
        error = np.hypot(
            statistics.series_error(later), np.diff(earlier).std() / np.sqrt(2 * window)
        )
        scale = max(abs(later.mean()), abs(np.mean(self.memory["rates"][-window:])))
        tolerance = self.settings.tolerance(later.mean(), share * scale)
        return bool(earlier.mean() - later.mean() > errors * error + tolerance)

    @property
    def settled(self) -> bool:
        losses = self.memory["losses"]
        if losses and self._is_trivial(losses[-1], self.memory["rates"][-1]):
            return True
        window = max(_WINDOW, len(losses) // 4)
        return len(losses) >= 3 * window and not self._still_falling(
            window, 0.5, _USUAL_TOLERANCE / 4
        )

    def _tolerance(self, point: Point) -> float:
        return self.settings.tolerance(
            point.scgf, _USUAL_TOLERANCE * max(point.scale, abs(point.scgf))
        )

    def estimate(self, k: float, reported: bool) -> Point:
        weights = self.control.get_flat()
        if self.settings.average_last and k != 0:
            point = self._epoch_average(k).replace(local_variance=self.memory["variance"])
            local = self.walkers.local(self.walkers.states, weights, k)
            point = point.replace(a_spread=float(np.std(local["a"])))
        else:
            insist = self.settings.has_tolerance and reported
            point = frozen.measure(self.walkers, weights, k, self._tolerance, insist=insist)
        reach = self.memory["reach"]
        if k == 0:  # the change of k that moves a by half its spread
            reach = 0.5 * point.a_spread / point.curvature if point.curvature > 0 else np.inf
            reach = reach if point.a_spread > 1e-9 * abs(point.a) else np.inf
        return self._carrying(point, reach=reach)

    def unsettled(self, point: Point) -> str:
        window = max(len(self.memory["losses"]) // 4, (self.settings.average_last or 0) // 2)
        window = min(window, len(self.memory["losses"]) // 2)
        if window >= 3 and self._still_falling(window, 4.0, 2e-2):
            return "The loss is still falling. Give more `epochs` or a larger learning rate."
        return ""

    def own_fault(self) -> str:
        """Past the edge the loss falls without bound; a loss that rose is the optimiser's fault."""
        losses = np.array(self.memory["losses"])
        losses = losses[np.isfinite(losses)]
        if len(losses) > 1 and losses[-1] < losses[0]:
            return ""
        return "Training blew up. Lower the learning rate."


def local_at_end(simulator: Simulator, x: tf.Tensor, weights: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
    """`[batch, 2]`: the weight and the local SCGF where the paths ended, for the logs."""
    with simulator.control.holding(weights):
        local = simulator.at(k).local(x, simulator.terms(x))
    return wide(tf.stack([local.weight, local.scgf], axis=1))
