"""Running kernels: traced, in chunks of rows, across replicas, and with XLA where it works."""

import functools
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ldstop_tf._backend import devices, python_calls
from ldstop_tf._backend.tracing import compiled, traced
from ldstop_tf._numerics.blocks import cores
from ldstop_tf.errors import CompilationWarning, warn_at_caller

WORKING_NUMBERS = 2**24  # in the arrays of one chunk of rows, on one replica
# A step's small operations do not spread over cores, so chunks run side by side. Their sizes do not
# depend on the number of cores, so neither does the result.
_LEAST_SHARED_NUMBERS, _THREAD_ROWS, _MOST_THREADS = 2**17, 1000, 8

Arrays = dict[str, np.ndarray]
_Tensors = dict[str, tf.Tensor]
_Results = tuple[_Tensors, _Tensors]
_Rows: TypeAlias = tf.Tensor | _Tensors
_Call = tuple[_Rows, ...]
_Value = TypeVar("_Value")


class Compile(Protocol):
    def __call__(self, function: Callable[..., _Value], /) -> Callable[..., _Value]: ...


# Given `compiled`, makes a pure function (rows, seed, *shared) -> (results by row, sums).
Build = Callable[[Compile], Callable[..., _Results]]

_COMPILER_ERRORS = (
    tf.errors.InvalidArgumentError,
    tf.errors.UnimplementedError,
    tf.errors.NotFoundError,
    tf.errors.InternalError,
)


class Runtime:
    """Kernels read no variables, and every worker gets all their results.

    So each worker runs the same host code on the same numbers, and stays in step.
    """

    def __init__(self, strategy: tf.distribute.Strategy | None, jit: bool) -> None:
        self.strategy, self.jit = strategy, jit
        self.replicas = 1 if strategy is None else strategy.num_replicas_in_sync
        self._kernels: dict[Hashable, Kernel] = {}
        self.uses_threads = strategy is None and not devices.has_gpu()

    @functools.cached_property
    def threads(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(min(cores(), _MOST_THREADS))

    def kernel(self, name: Hashable, build: Build, rows: int, footprint: int) -> "Kernel":
        """The kernel of this name for about `rows` rows, made the first time it is asked for."""
        most = max(1, WORKING_NUMBERS // footprint)
        chunks = -(-rows // (most * self.replicas))
        if self.uses_threads and rows * footprint >= _LEAST_SHARED_NUMBERS and rows >= 16:
            chunks = max(
                chunks + chunks % 2, 2 * min(rows // (2 * _THREAD_ROWS), _MOST_THREADS // 2)
            )
        size = -(-rows // (chunks * self.replicas))
        if (name, size) not in self._kernels:
            self._kernels[name, size] = Kernel(self, build, size)
        return self._kernels[name, size]

    @property
    def traces(self) -> int:
        """The most times that any one kernel has been traced."""
        return max((kernel.traces for kernel in self._kernels.values()), default=0)


class Kernel:
    """One traced function, applied to any number of rows in chunks of one size."""

    def __init__(self, runtime: Runtime, build: Build, size: int) -> None:
        self.runtime, self._build, self._size = runtime, build, size
        self._function: Callable[..., _Results] | None = None
        self._proven, self._shapes = False, list[tuple[int, ...]]()
        self.traces = 0

    def __call__(
        self, rows: np.ndarray | Arrays, seed: int | Sequence[int] | np.ndarray, *shared: ArrayLike
    ) -> tuple[Arrays, Arrays]:
        """The last chunk is filled up with copies, which count in the sums but are not returned."""
        count, width = len(tf.nest.flatten(rows)[0]), self._size * self.runtime.replicas
        random = np.random.default_rng(seed)
        constants = [tf.constant(np.asarray(value)) for value in shared]
        if (shapes := [np.shape(value) for value in shared]) != self._shapes:
            self._shapes, self._function = shapes, None  # a solved control's size changes with k
        seeds = random.integers(
            2**31 - 1, size=(-(-count // width), self.runtime.replicas, 2), dtype=np.int32
        )

        def chunk(place: int) -> _Rows:
            chosen = (np.arange(width) + place * width) % count
            return tf.nest.map_structure(lambda part: tf.constant(part[chosen]), rows)

        calls = [(chunk(place), tf.constant(pairs)) for place, pairs in enumerate(seeds)]
        by_row, sums = zip(*self._run([(*call, *constants) for call in calls]), strict=True)
        python_calls.raise_deferred()
        return (
            {name: np.concatenate([p[name].numpy() for p in by_row])[:count] for name in by_row[0]},
            {name: np.sum([p[name].numpy() for p in sums], axis=0) for name in sums[0]},
        )

    def _each(self, function: Callable[..., _Results], calls: list[_Call]) -> list[_Results]:
        if self.runtime.uses_threads and calls[1:]:
            return list(self.runtime.threads.map(lambda call: function(*call), calls))
        return [function(*call) for call in calls]

    def _run(self, calls: list[_Call]) -> list[_Results]:
        if self._function is None:
            self._function = self._trace(self.runtime.jit, calls[0])
        if self._proven or not self.runtime.jit:
            return self._each(self._function, calls)
        try:
            results = self._each(self._function, calls)
        except _COMPILER_ERRORS as error:
            self._function = self._trace(False, calls[0])
            results = self._each(self._function, calls)
            self.runtime.jit = False
            cause = error.message.strip().splitlines()
            detail = next((line for line in cause if "unsupported" in line.lower()), cause[0])
            warn_at_caller(
                "One of your functions would not compile with XLA, so the run goes on without it, "
                "more slowly. Use only TensorFlow's numerical operations, or pass "
                f"jit_compile=False to `compile`. XLA said: {detail[:300]}",
                CompilationWarning,
            )
        self._proven = True
        return results

    def _trace(self, jit: bool, arguments: _Call) -> Callable[..., _Results]:
        self.traces += 1
        function = self._build(lambda inner: compiled(inner, jit))
        strategy, size = self.runtime.strategy, self._size

        def alone(rows: _Rows, seeds: tf.Tensor, *shared: tf.Tensor) -> _Results:
            return function(rows, seeds[0], *shared)

        if strategy is None:
            return traced(alone).get_concrete_function(*arguments)

        def on_replica(rows: _Rows, seeds: tf.Tensor, *shared: tf.Tensor) -> _Results:
            context = tf.distribute.get_replica_context()
            place = context.replica_id_in_sync_group
            own = tf.nest.map_structure(
                lambda part: tf.reshape(part, [-1, size, *part.shape[1:]])[place], rows
            )
            return function(own, seeds[place], *shared)

        def distributed(*arguments: _Rows) -> _Results:
            by_row, sums = strategy.run(
                tf.autograph.experimental.do_not_convert(on_replica), arguments
            )
            return (
                {name: strategy.gather(by_row[name], 0) for name in sorted(by_row)},
                {name: strategy.reduce("SUM", sums[name], None) for name in sorted(sums)},
            )

        return traced(distributed).get_concrete_function(*arguments)
