"""The learned process at one k."""

import functools
import os
import secrets
import shutil
import tempfile
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from ldstop_tf._backend import devices, laws, python_calls
from ldstop_tf._backend.distributions import tfd
from ldstop_tf._backend.tracing import traced
from ldstop_tf._backend.unscoped import unscoped
from ldstop_tf._io.atomic import PathLike, atomic_write
from ldstop_tf._numerics import resolvent
from ldstop_tf.core.point import Point
from ldstop_tf.errors import ConvergenceWarning, InputError, warn_at_caller
from ldstop_tf.inputs import options, values
from ldstop_tf.results.occupation import Occupation
from ldstop_tf.results.program import Program, save_module

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXPORT_VERSION = 1
_GRAPH = "saved_model.pb"
_TOLERATED_STEP_ERROR = 4  # times that allowed; up to it, steps are left whole
_MOST_SUBSTEPS = 1024
_VIEWS = {
    "drift": "a Diffusion",
    "transition_matrix": "a MarkovChain",
    "rate_matrix": "a JumpProcess",
    "moves": "a local rule",
    "jumps": "a Diffusion with jumps",
}


class Trajectories(dict[str, np.ndarray]):
    """Simulated paths, by key or by attribute.

    Attributes:
        states: `[trajectories, steps + 1, *state]`; for a matrix, positions in `process.states`.
        times: `[trajectories, steps + 1]`, when each state was entered.
        observable: `[trajectories]`, the time average A_T of each path.
    """

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self:
            raise AttributeError(f"Trajectories have {', '.join(self)}, not {name}.")
        return self[name]


class Driven:
    """The process under which the value `a` is typical. Get it from `result.driven(k)`.

    Attributes:
        k: Its k.
        a: The mean of its observable.
        states: The labels of its states, where they have any.
    """

    def __init__(
        self,
        program: Program,
        point: Point,
        states: Sequence[Hashable] | None,
        typical: "Driven | None" = None,
        name: str = "",
    ) -> None:
        if not point.walkers.size:
            raise InputError(f"There is no driven process at k = {point.k:g}. {point.reason}")
        self._program, self._point, self.states = program, point, states
        self.k: Any = point.k  # these two are vectors for a stack of observables
        self.a: Any = point.a
        self._compared, self._name = [] if typical is None else [typical], name
        self._shape = point.walkers.shape[1:]
        self._dtype = np.int32 if point.walkers.dtype.kind == "i" else np.float64

    def __repr__(self) -> str:
        k, a = (", ".join(f"{each:.6g}" for each in np.ravel(part)) for part in (self.k, self.a))
        return f"Driven(k=({k}), a=({a}))" if np.ndim(self.k) else f"Driven(k={k}, a={a})"

    def _offers(self, view: str) -> bool:
        return hasattr(self._program.module, view)

    def _call(self, name: str, x: ArrayLike, *more: tf.Tensor) -> tf.Tensor:
        if not self._offers(name):
            offered = [view for view in _VIEWS if self._offers(view)]
            raise InputError(
                f"`{name}` is for {_VIEWS[name]}. This process has "
                f"{', '.join(f'`{view}`' for view in [*offered, 'simulate'])}."
            )
        shared = tf.constant(self._point.weights), tf.constant(self._point.k, tf.float64)
        with devices.full_precision(self._point.walkers.dtype):
            found = getattr(self._program.module, name)(*shared, tf.cast(x, self._dtype), *more)
        python_calls.raise_deferred()
        return found

    @functools.cached_property
    def _substeps(self) -> int:
        """How many Euler steps make one of dt, so that they suit the driven drift."""
        if not self._offers("step_error"):
            return 1

        def error(parts: int) -> float:
            return float(self._call("step_error", self._point.walkers[:1024], tf.constant(parts)))

        if not error(1) > _TOLERATED_STEP_ERROR:
            return 1

        # A feature narrower than a step shows its true slope only to shorter ones.
        parts = 2
        while error(parts) > 1 and parts < _MOST_SUBSTEPS:
            parts *= 2
        if error(parts) > _TOLERATED_STEP_ERROR:
            warn_at_caller(
                f"The driven process is too stiff even for steps of dt / {parts}, so averages over "
                "its paths may be biased. Fit again with a lower dt.",
                ConvergenceWarning,
            )
        return parts

    def _simulated(self, x0: ArrayLike, steps: tf.Tensor, seed: tf.Tensor) -> Any:
        if self._substeps == 1:
            return self._call("simulate", x0, steps, seed)
        return self._call("simulate_in_parts", x0, steps, seed, tf.constant(self._substeps))

    @property
    def _has_phase(self) -> bool:
        """Whether the states hold the time within a cycle, which users give and get apart."""
        return self._offers("cycle")

    def _shown(self, states: Any) -> Any:
        return states[..., :-1] if self._has_phase else states

    @functools.cached_property
    def _starts(self) -> np.ndarray:
        """Typical states; with a cycle, those at its beginning."""
        walkers, module = self._point.walkers, self._program.module
        if not self._has_phase:
            return walkers
        steps = tf.constant(int(module.cycle.numpy() / module.step_time.numpy()) + 2)
        paths = self._simulated(walkers[:256], steps, tf.constant([0, 0]))["states"].numpy()
        starts = paths[np.arange(len(paths)), paths[:, :, -1].argmin(axis=1)]
        return np.pad(starts[:, :-1], [(0, 0), (0, 1)])

    def _batch(self, name: str, x: ArrayLike, t: ArrayLike | None = 0.0) -> np.ndarray:
        if not self._has_phase:
            return options.state_batch(name, x, self._shape)
        if t is None:
            raise InputError("This process is driven in time. Give `t` too.")
        states, times = (
            options.state_batch(name, x, (self._shape[0] - 1,)),
            options.finite_array("t", t),
        )
        if times.size != len(states) and 1 not in (times.size, len(states)):
            raise InputError(
                f"There are {times.size} times for {len(states)} states. Give one, or one each."
            )
        rows = np.arange(max(times.size, len(states)))
        phases = times.ravel()[rows % times.size] % self._program.module.cycle.numpy()
        return np.column_stack([states[rows % len(states)], phases])

    def simulate(
        self, trajectories: int, horizon: float, seed: int | None = None, x0: Any = None
    ) -> Trajectories:
        """Run the process.

        A diffusion's states are dt apart. Where its driven drift is too stiff for such a step,
        several shorter ones are taken in between.

        Args:
            trajectories: How many paths.
            horizon: Their length: a time for a diffusion, and otherwise a number of steps.
            seed: One seed gives one set of paths.
            x0: One starting state (a label, for a matrix), or one for each path. By default the
                paths start from states typical of this process.
        """
        count = options.count("trajectories", trajectories)
        paths = self._paths(count, self._steps(horizon), seed, x0)
        return Trajectories(paths, observable=paths["observable"][:, -1] / paths["times"][:, -1])

    def _steps(self, horizon: float) -> int:
        steps = options.positive("horizon", horizon) / float(self._program.module.step_time.numpy())
        return max(1, round(min(steps, 1e300)))

    def _paths(self, count: int, steps: int, seed: int | None, x0: Any) -> dict[str, np.ndarray]:
        """As from `simulate`, but with the observable accumulated up to each time."""
        size = count * (steps + 1.0) * (np.prod(self._shape) + 2)
        options.within_limit("The size of the paths", size, "Simulate fewer or shorter ones.")
        random = np.random.default_rng(
            secrets.randbits(63) if seed is None else options.count("seed", seed, 0)
        )
        if x0 is None:
            starts = random.permutation(self._starts)
        elif self.states is not None:
            many = isinstance(x0, list | np.ndarray) and np.ndim(x0) > 0
            starts = np.array([values.locate_state(self.states, x) for x in (x0 if many else [x0])])
        else:
            starts = self._batch("x0", x0)
        if x0 is not None and len(starts) not in (1, count):
            raise InputError(f"x0 holds {len(starts)} states. Give one, or {count}.")
        pair = tf.constant(random.integers(2**31 - 1, size=2), tf.int32)
        starts = starts[np.arange(count) % len(starts)]
        paths = self._simulated(starts, tf.constant(steps), pair)
        rest = {name: paths[name].numpy() for name in ("times", "observable")}
        return {"states": self._shown(paths["states"].numpy()), **rest}

    def drift(self, x: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """A diffusion's whole drift, `[batch, d]`, at the states `x`; in a cycle, at times `t`."""
        return self._shown(self._call("drift", self._batch("x", x, t)).numpy())

    def jumps(self, x: ArrayLike, t: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Where a diffusion jumps from the states `x`, and at what rates."""
        following, rates = self._call("jumps", self._batch("x", x, t))
        return self._shown(following.numpy()), rates.numpy()

    def moves(self, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """A local rule's next states, and their rates or probabilities, at the states `x`."""
        if self._offers("jumps"):
            return self.jumps(x)
        following, weights = self._call("moves", self._batch("x", x))
        return following.numpy(), weights.numpy()

    def kernel(self, x: ArrayLike) -> tfd.Distribution:
        """The law of the next state, for each of a batch of states, as in `Process.kernel`."""
        module = self._program.module
        x = x if self._has_phase else laws.as_batch(x, self._shape, self._dtype)
        for name in ("transition_matrix", "rate_matrix"):
            if hasattr(module, name):
                entries, targets, starts = self._call(name, x)
                return laws.of_rows(entries, targets, starts, x)
        if hasattr(module, "moves"):
            return laws.of_moves(*self._call("moves", x))
        if hasattr(module, "noise"):
            (noise, periods), dt = self._call("noise", x), module.step_time
            return laws.EulerStep(x + self._call("drift", x) * dt, noise * dt**0.5, periods)
        if not hasattr(module, "log_prob"):
            raise InputError(
                "This result holds no one-step law: its kind of process gives none, or version 0.1 "
                "stored it. Fit again in that case, or use `simulate`."
            )
        scgf = tf.constant(self._point.scgf, tf.float64)
        return laws.Simulated(
            x,
            lambda x, seed: self._call("simulate", x, tf.constant(1), seed)["states"][:, 1],
            lambda x, y: self._call("log_prob", x, y, scgf),
        )

    def profile(self, seed: int = 0) -> np.ndarray:
        """The mean of each site of a lattice, or of each count of a rule, in the state's shape.

        It is summed where λ was. Otherwise it is the time average over a few hundred paths.
        """
        if not self._offers("moves"):
            raise InputError("`profile` is for a lattice or a local rule. Use `simulate`.")
        if self._point.mean_state.size:
            return self._point.mean_state.copy()
        size, total, time = int(np.prod(self._shape)), np.zeros(self._shape), 0.0
        x, steps = self._point.walkers[:256], max(2 * self._point.stride, size, 64)
        leg = max(1, min(steps, 2**23 // x.size))
        for done in range(0, 5 * steps, leg):
            paths = self.simulate(len(x), leg, options.count("seed", seed, 0) * 2**32 + done, x)
            x, waits = paths.states[:, -1], np.diff(paths.times)
            if done >= steps:  # walkers may have been kept at their jumps, not at equal times
                total += np.tensordot(waits, paths.states[:, :-1], 2)
                time += waits.sum()
        return total / time

    def plot(
        self, horizon: float | None = None, *, seed: int = 0, path: PathLike | None = None
    ) -> "Figure":
        """Draw this process beside the typical one.

        A matrix is shown by its most probable states, and up to three coordinates of any other
        small process by their paths and stationary laws; both with the observable as it builds
        up. A chain of sites is shown in space and time with its `profile`, a lattice by its middle
        plane, and particles from above, or by their paths if they are on a line.

        Args:
            horizon: The length of the path, as in `simulate`; by default a few relaxation times.
            seed: One seed gives one picture.
            path: A file to save to, as in `Result.plot`.
        """
        from ldstop_tf.results import pictures

        return pictures.draw([*self._compared, self], self._name, horizon, seed, path)

    def animate(
        self, path: PathLike, horizon: float | None = None, *, frames: int = 60, seed: int = 0
    ) -> None:
        """Write a GIF of a lattice or of some particles, typical beside driven, on one clock.

        `horizon` and `seed` are as in `plot`.
        """
        from ldstop_tf.plotting import snapshots
        from ldstop_tf.results import pictures

        if Path(path).suffix.lower() != ".gif":
            raise InputError(f"Cannot write an animation as '{path}'. End the name in .gif.")
        frames = options.count("frames", frames, least=2)
        options.within_limit("The number of frames", frames, "Use fewer.", pictures.MOST_FRAMES)
        films = pictures.films([*self._compared, self], horizon, frames, seed)
        with atomic_write(path) as file:
            snapshots.write_gif(file, films)

    def _matrix(self, name: str) -> sparse.csr_array:
        entries, columns, starts = (
            part.numpy() for part in self._call(name, self._point.walkers[:1])
        )
        return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1,) * 2)

    def transition_matrix(self) -> sparse.csr_array:
        """A chain's row-stochastic matrix, in the order of `states`."""
        return self._matrix("transition_matrix")

    def rate_matrix(self, generator: bool = False) -> sparse.csr_array:
        """A jump process's rates, with a zero diagonal; or, if `generator`, rows that sum to 0."""
        rates = self._matrix("rate_matrix")
        return (
            sparse.csr_array(rates - sparse.diags_array(rates.sum(axis=1))) if generator else rates
        )

    def occupation(self) -> Occupation:
        """The stationary probability of each state of a matrix process."""
        if self.states is None:
            raise InputError(
                "`occupation` is for a matrix process. Use `simulate` to sample states."
            )
        timed = self._offers("rate_matrix")
        matrix = self.rate_matrix() if timed else self.transition_matrix()
        rates = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
        rates.eliminate_zeros()
        # A survivor keeps to one class of the states.
        own = np.sort(csgraph.breadth_first_order(rates, int(self._point.walkers[0]), True, False))
        probabilities, rates = np.zeros(len(self.states)), rates[own][:, own]
        probabilities[own] = resolvent.stationary(rates, resolvent.method_for(rates)).probabilities
        return Occupation(self.states, probabilities)

    def export(self, path: PathLike) -> None:
        """Write a SavedModel that plain TensorFlow runs. An earlier export there is replaced.

        `tf.saved_model.load(path).simulate(x0, steps, seed)` takes a batch of states, an int32 and
        an int32 pair, and returns `"states"` `[batch, steps + 1, ...]` and their `"times"`.
        The model also has `k`, `a`, `typical_states` (a batch to start from) and `format_version`.
        """
        self._program.require_portable()
        target = Path(path).expanduser().absolute()
        taken = target.is_file() or (target.is_dir() and any(target.iterdir()))
        if taken and not (target / _GRAPH).exists():
            raise InputError(f"'{target}' exists and is not an export. Choose another path.")
        module, signature = self._exported()
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}.") as work:
                save_module(module, os.path.join(work, "new"), signature)
                _move_in(Path(work) / "new", target)
        except OSError as error:
            raise OSError(
                f"Cannot write '{target}': {error.strerror or error}. Check that the disk has room "
                "and the directory is writable."
            ) from error

    @unscoped
    def _exported(self) -> tuple[tf.Module, object]:
        module = tf.Module()
        _ = self._substeps  # it cannot be found while tracing
        facts = {
            "k": self.k,
            "a": self.a,
            "typical_states": self._shown(self._starts[:256]).astype(self._dtype),
        }
        for name, value in {**facts, "format_version": EXPORT_VERSION}.items():
            setattr(module, name, tf.Variable(np.asarray(value), trainable=False))

        def simulate(x0: tf.Tensor, steps: tf.Tensor, seed: tf.Tensor) -> dict[str, tf.Tensor]:
            x0 = tf.pad(x0, [[0, 0], [0, 1]]) if self._has_phase else x0
            paths = self._simulated(x0, steps, seed)
            return {"states": self._shown(paths["states"]), "times": paths["times"]}

        module.simulate = traced(simulate)
        rest = tf.TensorSpec([], tf.int32), tf.TensorSpec([2], tf.int32)
        others = [np.int64] if self._dtype == np.int32 else [np.float32]
        traces = [
            module.simulate.get_concrete_function(
                tf.TensorSpec([None, *module.typical_states.shape[1:]], dtype), *rest
            )
            for dtype in (self._dtype, *others)
        ]
        return module, traces[0]


def _move_in(new: Path, target: Path) -> None:
    """Replace the SavedModel's own files, and leave whatever else is in `target`."""
    if not target.exists():
        new.rename(target)
        return
    # The graph goes first and comes back last, so that a mixture of two exports never loads.
    (target / _GRAPH).unlink(missing_ok=True)
    for part in sorted(new.iterdir(), key=lambda part: part.name == _GRAPH):
        if part.is_dir():
            shutil.copytree(part, target / part.name, dirs_exist_ok=True, copy_function=os.replace)
        else:
            part.replace(target / part.name)
