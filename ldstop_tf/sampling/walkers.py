"""A pool of walkers that is carried through the sweep, and learns how long it takes to mix."""

import functools
from typing import NamedTuple

import numpy as np

from ldstop_tf._backend.calculus import Field
from ldstop_tf._backend.runtime import Arrays, Build, Kernel, Runtime
from ldstop_tf._numerics import statistics
from ldstop_tf.core.clock import Clock
from ldstop_tf.core.dynamics import Simulator, Stepper
from ldstop_tf.core.methods import Pool
from ldstop_tf.core.policies import EFFORT, MIXING
from ldstop_tf.inputs import options
from ldstop_tf.sampling import carried, kernels

SNAPSHOTS = 8
LEAST_WALKERS = 64
_SWEEPS_IF_FEW = 4  # of the moves that are open, where a constraint closes most
_LATE_WALKERS = 64  # in one batch
_CACHED = 2**19  # numbers in a stepper's chunk, which a processor then keeps close


class Values(NamedTuple):
    """`Local` and V at a batch of states."""

    scgf: np.ndarray
    a: np.ndarray
    weight: np.ndarray
    potential: np.ndarray


class Run(NamedTuple):
    """Each walker's sums over a time. The observable is that expected, and that `realised`."""

    log_weight: np.ndarray
    observable: np.ndarray
    realised: np.ndarray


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
        clock: Long loops end when it runs out.
        step_cost, longest_interval, longest_lag: How a population of them is to be run.
    """

    step_cost, longest_interval, longest_lag = 1, 16, EFFORT.lag[1]
    most_at_once = 2**30  # steps of a timed run, whose noise is drawn together

    def __init__(self, simulator: Simulator, runtime: Runtime, seed: int) -> None:
        self.simulator, self.runtime, self.seed, self.clock = simulator, runtime, seed, Clock()
        self.states = np.zeros((0, *simulator.space.shape), simulator.space.dtype)
        moves, costly = simulator.traits.moves, simulator.footprint > MIXING.costly
        longest = MIXING.longest_costly_stride if costly else MIXING.longest_stride
        self._longest = longest * max(1, moves // 32)
        # A lattice may hold frozen patterns that change neither a nor Λ, and are not waited for.
        self._longest_unseen = (
            MIXING.most_sweeps_unseen * moves if simulator.traits.is_lattice else 2**31
        )

    def populate(self, count: int, fixed_stride: int | None = None) -> None:
        """Make the walkers. Call it before anything else."""
        simulator, start = self.simulator, self.simulator.traits.start
        what = "The number of walkers times the size of their snapshots"
        options.within_limit(what, count * start.size * SNAPSHOTS, "Use fewer trajectories.")
        self.count, self._fixed_stride = count, fixed_stride
        self.restart(0.0, 0)
        first = simulator.dynamics.search.first_states(count, self.random())
        self.adopt(start[None] if first is None else first, max(4, simulator.traits.moves))

    def restart(self, k: float, purpose: int) -> None:
        """Begin a stream of seeds that depends on nothing done at other k."""
        self._stream, self._drawn = [int(np.float64(k + 0.0).view(np.uint64)), purpose], 0

    def next_seed(self) -> list[int]:
        self._drawn += 1
        return [self.seed, *self._stream, self._drawn]

    def random(self) -> np.random.Generator:
        return np.random.default_rng(self.next_seed())

    def adopt(self, states: np.ndarray, stride: int) -> None:
        """Carry on from another run's walkers, however many they were."""
        self.states = states[np.arange(self.count) % len(states)].astype(self.simulator.space.dtype)
        self.stride, self.mixed = self._fixed_stride or stride, False

    @property
    def pool(self) -> Pool:
        return Pool(self.states, self.stride, self.mixed, self.seed, self._stream, self._drawn)

    @pool.setter
    def pool(self, pool: Pool) -> None:
        self.states, self.stride, self.mixed, self.seed, self._stream, self._drawn = pool

    @property
    def at_longest(self) -> bool:
        """Whether the stride can grow no further."""
        return self.stride >= (self._fixed_stride or self._longest)

    @functools.cached_property
    def stepper(self) -> Stepper | None:
        return self.simulator.stepper()

    @property
    def _step_footprint(self) -> int:
        noise = self.simulator.noise_size * self.simulator.traits.chunk
        return self.simulator.footprint + 3 * noise + SNAPSHOTS * self.simulator.space.size

    @property
    def _local_footprint(self) -> int:
        return self.simulator.footprint + self.simulator.more_for_local

    def local(self, rows: np.ndarray, weights: np.ndarray, k: float, usual: int = 0) -> Values:
        """The local values at any states. The kernel suits a sample, or `usual` rows."""
        build, size = kernels.local_values(self.simulator), usual or self.count * SNAPSHOTS
        kernel = self.runtime.kernel("local", build, size, self._local_footprint)
        return Values(**kernel(rows, 0, weights, k)[0])

    def jacobians(
        self, potential: Field, rows: np.ndarray, weights: np.ndarray, k: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of V and of Λ, each `[rows, parameters]`."""
        simulator, build = self.simulator, kernels.jacobians(self.simulator, potential)
        size = 4 * (self._local_footprint + simulator.control.parameters)
        kernel = self.runtime.kernel(
            "jacobians", build, len(rows), size + simulator.more_for_jacobian
        )
        found = kernel(rows, 0, weights, k)[0]
        return found["potential"], found["scgf"]

    def run_for(self, time: float, steps: float, weights: np.ndarray, k: float) -> Run:
        """Advance by `time`, about `steps` steps."""
        stepper, footprint = self.stepper, self._step_footprint + self._local_footprint

        def advance(rows: Arrays, size: int, most_steps: float) -> Arrays:
            most, seed = np.int32(np.clip(most_steps, 1, 2**30)), self.next_seed()
            if stepper:
                build = carried.timed_run(stepper)
                kernel = self._carried("carried run", build, stepper)
                return kernel(rows, seed, most, *stepper.shared(weights, k))[0]
            build = kernels.timed_run(self.simulator, self.most_at_once)
            kernel = self.runtime.kernel("timed", build, size, footprint)
            return kernel(rows, seed, weights, k, most)[0]

        rows = {"states": self.states, "left": np.full(len(self.states), time, float)}
        # Where rates differ widely a few walkers need far more jumps, and all would wait for them.
        # A stepper's chunks are small, so those that are late are gathered again and again.
        limits = [4 * steps + 64, 1000 * steps + 10_000]
        if stepper:
            limits = [steps * each for each in (1.1, 1, 2, 4, 16, 64, 1000)]
        sums = advance(rows, self.count, limits[0])
        for most_steps in limits[1:]:
            late = np.flatnonzero(sums["left"] > 0)
            if not late.size:
                break
            rows = {name: sums[name][late] for name in rows}
            for name, values in advance(rows, _LATE_WALKERS, most_steps).items():
                sums[name][late] = values if name in rows else sums[name][late] + values
        self.states = sums.pop("states")
        sums["log_weight"][sums.pop("left") > 0] = np.nan
        return Run(**sums)

    def step_within(
        self, left: np.ndarray, weights: np.ndarray, k: float
    ) -> tuple[np.ndarray, Run]:
        """One jump, if it comes within the time that each has `left`; and what is left then."""
        build, footprint = kernels.timed_run(self.simulator, 1), self._local_footprint
        kernel = self.runtime.kernel("one step", build, self.count, footprint)
        rows = {"states": self.states, "left": left}
        sums = kernel(rows, self.next_seed(), weights, k, np.int32(1))[0]
        self.states = sums.pop("states")
        return sums.pop("left"), Run(**sums)

    def sample(self, weights: np.ndarray, k: float, adapt: bool = True) -> Sample:
        """Advance through one set of snapshots; then, if `adapt`, revise the stride."""
        found = self._snapshots(self.states, weights, k, self.stride)
        states = found["states"]
        local = self.local(states.reshape(-1, *states.shape[2:]), weights, k)
        sample = Sample(states, *(part.reshape(states.shape[:2]) for part in local))
        if "scgf" in found and self._disagrees(found["scgf"], sample):
            self.stepper = None
            return self.sample(weights, k, adapt)
        self.states = states[:, -1].copy()
        if not sample.is_finite:
            self.mixed = False
        elif adapt:
            free = ~self._trapped(sample)
            self._judge(Sample(*(part[free] for part in sample)))
            if not free.all():
                self.states[~free] = self.random().choice(self.states[free], np.sum(~free))
        return sample

    def _carried(self, name: str, build: Build, stepper: Stepper) -> Kernel:
        """On a CPU its chunks fit the cache, however many the walkers; so it compiles once."""
        rows = 2 * 2 ** int(
            np.clip(np.log2(_CACHED / stepper.sizes.memory), 5, stepper.sizes.most_bits)
        )
        rows = min(rows, max(self.count, 256))
        rows = rows if self.runtime.uses_threads else self.count
        return self.runtime.kernel(name, build, rows, stepper.sizes.memory)

    def _snapshots(self, x: np.ndarray, weights: np.ndarray, k: float, stride: int) -> Arrays:
        stepper, seed, steps = self.stepper, self.next_seed(), np.int32(stride)
        if stepper:
            kernel = self._carried("carried", carried.snapshots(stepper, SNAPSHOTS), stepper)
            return kernel(x, seed, steps, *stepper.shared(weights, k))[0]
        build = kernels.snapshots(self.simulator, SNAPSHOTS)
        kernel = self.runtime.kernel("snapshots", build, self.count, self._step_footprint)
        return kernel(x, seed, weights, k, steps)[0]

    @np.errstate(all="ignore")
    def _disagrees(self, scgf: np.ndarray, sample: Sample) -> bool:
        """A stepper's tables come from probes, and the user's functions may differ elsewhere."""
        sizes = np.abs(sample.scgf) + 1 / sample.weight
        slack = np.finfo(self.simulator.space.precision).eps ** 0.4 * (sizes + sizes.mean())
        return bool(np.any(np.abs(scgf - sample.scgf) > slack))

    def _trapped(self, sample: Sample) -> np.ndarray:
        """Walkers that stay where Λ is far lower than elsewhere.

        The driven process leaves such states quickly, and a limited control may never.
        """
        log_weight = self.stride * np.sum(
            sample.weight * (sample.scgf - sample.mean(sample.scgf)), 1
        )
        low, usual, high = np.quantile(log_weight, [0.6, 0.75, 0.9])
        far_below = log_weight < usual - max(MIXING.trap_depth, 6 * (high - low))
        steady = np.mean(sample.scgf < np.median(sample.scgf), axis=1) >= 0.75
        return far_below & steady & (self.simulator.potential is not None)

    @np.errstate(all="ignore")
    def _judge(self, sample: Sample) -> None:
        of_a, of_scgf = self._correlation(sample.a), self._correlation(sample.scgf)
        if np.isnan(of_a) and self.simulator.traits.observable_varies:
            of_a = 1.0  # the walkers have not found where it varies
        # A Λ that is constant but for rounding says nothing about mixing.
        if not sample.scgf.std() > 1e-4 * np.abs(sample.scgf).mean():
            of_scgf = np.nan
        correlation = np.nan_to_num(np.fmax(of_a, of_scgf), nan=MIXING.aim)
        half = SNAPSHOTS // 2
        drifting = statistics.drifts(sample.a[:, :half].mean(1), sample.a[:, half:].mean(1))
        self.mixed = bool(correlation < MIXING.most_correlation) and not drifting
        wanted = self._stride_for(correlation, drifting)
        # V holds the slow modes, which may be too small a part of a to be seen there.
        slow = self._correlation(sample.potential)
        if sample.potential.std() > MIXING.notable_potential and np.isfinite(slow):
            self.mixed &= bool(
                slow < MIXING.most_correlation or self.stride >= self._longest_unseen
            )
            wanted = max(wanted, min(self._stride_for(slow, drifting), self._longest_unseen))
        if self._fixed_stride is None:
            self.stride = int(np.clip(wanted, max(2, self._sweep // 2), self._longest))

    @property
    def _sweep(self) -> float:
        """About how many steps change every part of the state that can change."""
        free = _SWEEPS_IF_FEW * self.simulator.dynamics.search.open_moves(self.states)
        return min(self.simulator.traits.moves, free)

    def is_erratic(self, sample: Sample) -> bool:
        """Whether rare states may matter: a few hold Λ's variance, or few moves are open."""
        squares = (sample.scgf - sample.scgf.mean()) ** 2
        is_peaked = np.mean(squares**2) > MIXING.erratic * np.mean(squares) ** 2
        return bool(is_peaked or self._sweep < self.simulator.traits.moves)

    def _correlation(self, values: np.ndarray) -> float:
        return statistics.lag_correlation(values)

    def _stride_for(self, correlation: float, drifting: bool) -> int:
        factor = np.log(MIXING.aim) / np.log(np.clip(correlation, 1e-3, 1 - 1e-3))
        return round(self.stride * np.clip(factor, 1.25 if drifting else 0.6, 4.0))

    def equilibrate(self, weights: np.ndarray, k: float) -> Sample:
        """Sample until the walkers have mixed, blown up, or shown that they will not mix."""
        patience = 3
        for _ in range(40):
            patience -= self.at_longest
            sample = self.sample(weights, k)
            if self.mixed or not sample.is_finite or not patience or self.clock.is_out:
                break
        return sample
