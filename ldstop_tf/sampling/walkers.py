"""A pool of walkers that is carried through the sweep, and learns how long it takes to mix."""

from typing import Any, NamedTuple

import numpy as np

from ldstop_tf._backend.runtime import Arrays, Runtime
from ldstop_tf._numerics import statistics
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.inputs import options
from ldstop_tf.sampling import kernels

SNAPSHOTS = 8
LEAST_WALKERS = 64
_LONGEST_STRIDE, _LONGEST_COSTLY_STRIDE, _COSTLY = 2**14, 2**12, 100  # the last is a footprint
_LATE_WALKERS = 64  # in one batch
_TRAP_DEPTH = 8.0  # in the log weight over one sample
_NOTABLE_POTENTIAL, _MOST_SWEEPS_UNSEEN = 0.2, 16
_AIM, _MOST_CORRELATION = 0.45, 0.7  # between successive snapshots


class Sample(NamedTuple):
    """Snapshots of the walkers, `[walkers, snapshots, ...]`, with the local values there."""

    states: np.ndarray
    scgf: np.ndarray
    a: np.ndarray
    weight: np.ndarray
    potential: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        """The states in one batch."""
        return self.states.reshape(-1, *self.states.shape[2:])

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self) and bool(self.weight.any())

    def mean(self, values: np.ndarray) -> float:
        return float(np.vdot(self.weight, values) / self.weight.sum())

    def variance(self, values: np.ndarray) -> float:
        return self.mean((values.reshape(self.weight.shape) - self.mean(values)) ** 2)


class Walkers:
    """The states of the walkers, their stream of seeds, and the stride at which they forget.

    Attributes:
        stride: Steps between nearly independent snapshots.
        mixed: Whether the last sample was stationary and its snapshots nearly independent.
    """

    def __init__(
        self,
        simulator: Simulator,
        runtime: Runtime,
        count: int,
        seed: int,
        fixed_stride: int | None = None,
    ) -> None:
        options.within_limit(
            "The number of walkers times the size of their snapshots",
            count * simulator.space.size * SNAPSHOTS,
            "Use fewer trajectories.",
        )
        self.simulator, self.runtime, self.count, self.seed = simulator, runtime, count, seed
        self._fixed_stride = 1 if simulator.independent else fixed_stride
        self._shortest = max(2, simulator.moves // 2)
        longest = _LONGEST_COSTLY_STRIDE if simulator.footprint > _COSTLY else _LONGEST_STRIDE
        self._longest = longest * max(1, simulator.moves // 32)
        # A lattice may hold frozen patterns that change neither a nor Λ, and are not waited for.
        on_lattice = bool(simulator.space.levels)
        self._longest_unseen = _MOST_SWEEPS_UNSEEN * simulator.moves if on_lattice else 2**31
        self.restart(0.0, 0)
        self.states = simulator.first_states(count, np.random.default_rng(self.next_seed()))
        self.stride, self.mixed = self._fixed_stride or max(4, simulator.moves), False

    def restart(self, k: float, purpose: int) -> None:
        """Begin a stream of seeds that depends on nothing done at other k."""
        self._stream, self._drawn = [int(np.float64(k + 0.0).view(np.uint64)), purpose], 0

    def next_seed(self) -> list[int]:
        self._drawn += 1
        return [self.seed, *self._stream, self._drawn]

    def adopt(self, states: np.ndarray, stride: int) -> None:
        """Carry on from another run's walkers, however many they were."""
        self.states = states[np.arange(self.count) % len(states)].astype(self.simulator.space.dtype)
        self.stride, self.mixed = self._fixed_stride or stride, False

    def state(self) -> dict[str, Any]:
        names = ("states", "stride", "mixed", "seed", "_stream", "_drawn")
        return {name.lstrip("_"): getattr(self, name) for name in names}

    def restore(self, state: dict[str, Any]) -> None:
        self.states, self.stride, self.mixed = state["states"], state["stride"], state["mixed"]
        self.seed, self._stream, self._drawn = state["seed"], state["stream"], state["drawn"]

    @property
    def at_longest(self) -> bool:
        """Whether the stride can grow no further."""
        return self.stride >= (self._fixed_stride or self._longest)

    @property
    def _step_footprint(self) -> int:
        noise = self.simulator.noise_size * self.simulator.chunk
        return self.simulator.footprint + 3 * noise + SNAPSHOTS * self.simulator.space.size

    def local(self, rows: np.ndarray, weights: np.ndarray, k: float) -> Arrays:
        """`"scgf"`, `"a"`, `"weight"` and `"potential"` at any states."""
        simulator = self.simulator
        build, size = kernels.local_values(simulator), self.count * SNAPSHOTS
        kernel = self.runtime.kernel("local", build, size, simulator.local_footprint)
        return kernel(rows, 0, weights, k)[0]

    def jacobians(self, rows: np.ndarray, weights: np.ndarray, k: float) -> Arrays:
        """`"potential"` and `"scgf"`, each `[rows, parameters]`."""
        simulator = self.simulator
        build = kernels.jacobians(simulator)
        kernel = self.runtime.kernel("jacobians", build, len(rows), simulator.jacobian_footprint)
        return kernel(rows, 0, weights, k)[0]

    def run_for(self, time: float, steps: float, weights: np.ndarray, k: float) -> Arrays:
        """Advance by `time`, about `steps` steps. Gives `"log_weight"` and `"observable"`."""
        footprint = self._step_footprint + self.simulator.local_footprint
        build = kernels.timed_run(self.simulator)

        def advance(rows: Arrays, size: int, most_steps: float) -> Arrays:
            kernel = self.runtime.kernel("timed", build, size, footprint)
            return kernel(rows, self.next_seed(), weights, k, np.int32(min(most_steps, 2**30)))[0]

        rows = {"states": self.states, "left": np.full(self.count, time, float)}
        sums = advance(rows, self.count, 4 * steps + 64)
        # Where rates differ widely a few walkers need far more jumps, and all would wait for them.
        late = np.flatnonzero(sums["left"] > 0)
        if late.size:
            rows = {name: sums[name][late] for name in rows}
            rest = advance(rows, _LATE_WALKERS, 1000 * steps + 10_000)
            for name, values in rest.items():
                sums[name][late] = values if name in rows else sums[name][late] + values
        self.states = sums.pop("states")
        sums["log_weight"][sums.pop("left") > 0] = np.nan
        return sums

    def sample(self, weights: np.ndarray, k: float, adapt: bool = True) -> Sample:
        """Advance through one set of snapshots; then, if `adapt`, revise the stride."""
        build = kernels.snapshots(self.simulator, SNAPSHOTS)
        kernel = self.runtime.kernel("snapshots", build, self.count, self._step_footprint)
        arguments = (self.states, self.next_seed(), weights, k, np.int32(self.stride))
        states = kernel(*arguments)[0]["states"]
        self.states = states[:, -1].copy()
        local = self.local(states.reshape(-1, *states.shape[2:]), weights, k)
        shape = states.shape[:2]
        sample = Sample(states, *(local[name].reshape(shape) for name in Sample._fields[1:]))
        if not sample.is_finite:
            self.mixed = False
        elif adapt:
            free = ~self._trapped(sample)
            self._judge(Sample(*(part[free] for part in sample)))
            if not free.all():
                random = np.random.default_rng(self.next_seed())
                self.states[~free] = random.choice(self.states[free], np.sum(~free))
        return sample

    def _trapped(self, sample: Sample) -> np.ndarray:
        """Walkers that stay where Λ is far lower than elsewhere.

        The driven process leaves such states quickly, and a limited control may never.
        """
        log_weight = self.stride * np.sum(
            sample.weight * (sample.scgf - sample.mean(sample.scgf)), 1
        )
        low, usual, high = np.quantile(log_weight, [0.6, 0.75, 0.9])
        far_below = log_weight < usual - max(_TRAP_DEPTH, 6 * (high - low))
        steady = np.mean(sample.scgf < np.median(sample.scgf), axis=1) >= 0.75
        return far_below & steady & self.simulator.has_local_scgf & (not self.simulator.independent)

    @np.errstate(all="ignore")
    def _judge(self, sample: Sample) -> None:
        of_a, of_scgf = (statistics.lag_correlation(part) for part in (sample.a, sample.scgf))
        if np.isnan(of_a) and self.simulator.observable_varies:
            of_a = 1.0  # the walkers have not found where it varies
        # A Λ that is constant but for rounding says nothing about mixing.
        if not sample.scgf.std() > 1e-4 * np.abs(sample.scgf).mean():
            of_scgf = np.nan
        correlation = np.nan_to_num(np.fmax(of_a, of_scgf), nan=_AIM)
        half = SNAPSHOTS // 2
        drifting = statistics.drifts(sample.a[:, :half].mean(1), sample.a[:, half:].mean(1))
        self.mixed = bool(correlation < _MOST_CORRELATION) and not drifting
        wanted = self._stride_for(correlation, drifting)
        # V holds the slow modes, which may be too small a part of a to be seen there.
        slow = statistics.lag_correlation(sample.potential)
        if sample.potential.std() > _NOTABLE_POTENTIAL and np.isfinite(slow):
            self.mixed &= bool(slow < _MOST_CORRELATION or self.stride >= self._longest_unseen)
            wanted = max(wanted, min(self._stride_for(slow, drifting), self._longest_unseen))
        if self._fixed_stride is None:
            self.stride = int(np.clip(wanted, self._shortest, self._longest))

    def _stride_for(self, correlation: float, drifting: bool) -> int:
        factor = np.log(_AIM) / np.log(np.clip(correlation, 1e-3, 1 - 1e-3))
        return round(self.stride * np.clip(factor, 1.25 if drifting else 0.6, 4.0))

    def equilibrate(self, weights: np.ndarray, k: float) -> Sample:
        """Sample until the walkers have mixed, blown up, or shown that they will not mix."""
        patience = 3
        for _ in range(40):
            patience -= self.at_longest
            sample = self.sample(weights, k)
            if self.mixed or not sample.is_finite or not patience:
                break
        return sample
