"""Comparing the traced form of a user's function with what the function itself returns."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.arrays import unwrapped
from ldstop_tf._backend.distributions import tfd
from ldstop_tf._backend.graph_digest import graph_digest
from ldstop_tf._backend.parameters import contents
from ldstop_tf._backend.tracing import traced
from ldstop_tf._numerics.rounding import with_random_rounding
from ldstop_tf.core.dynamics import Dynamics, Simulator
from ldstop_tf.errors import FunctionError
from ldstop_tf.inputs import lifting
from ldstop_tf.inputs.lifting import Lifted

_MOST_STATES = 256  # at one point
_MOST_ROWS = 512  # of one call, which may be on all the successors of those states
_MOST_NUMBERS = 2**21  # that those states may cost together
_REPEATS = 8  # calls that must all give the same values, before a run
_ROUNDINGS = 32  # runs with random rounding errors, before a difference counts as real


class Call(NamedTuple):
    """A function, with the shapes and types of its arguments."""

    function: Lifted
    specs: list[tf.TensorSpec]


class UserFunctions:
    """The functions that `make` calls while it checks a process and an observable.

    Attributes:
        dynamics: What `make` returned.
        digests: One for each function's trace. They change whenever anything that it reads does.
    """

    def __init__(self, make: Callable[[], Dynamics]) -> None:
        self._calls: dict[object, Call] = {}
        self._roles: dict[object, str] = {}
        with lifting.observed(self._note):
            self.dynamics = make()
        self.digests = [graph_digest(_trace(*call)) for call in self._calls.values()]

    def _note(self, function: Lifted, arguments: Sequence[tf.Tensor], result: object) -> None:
        if function.role:
            self._roles.setdefault(function.identity, function.role)
        if all(each.shape.is_fully_defined() for each in arguments):
            specs = [tf.TensorSpec(each.shape, each.dtype) for each in arguments]
            self._calls.setdefault(function.identity, Call(function, specs))

    @property
    def identities(self) -> set[object]:
        return set(self._calls)

    @property
    def in_numpy(self) -> set[object]:
        return {key for key, call in self._calls.items() if call.function.is_numpy}

    def name(self, function: Lifted) -> str:
        return f"{self._roles.get(function.identity, 'The function')} ({function.source})"


class Comparison:
    """Called on states, it raises unless every NumPy function has NumPy's values there.

    One graph evaluates the terms of the local SCGF, and returns the arguments and the results of
    the users' functions inside it. So it needs to know nothing about the kind of process.
    """

    def __init__(self, functions: UserFunctions, simulator: Simulator) -> None:
        self._functions = functions
        self._simulator = simulator
        self._count = int(np.clip(_MOST_NUMBERS // simulator.footprint, 2, _MOST_STATES))
        self._called: list[tuple[Lifted, bool]] = []  # and whether NumPy defines it

    def at_start(self) -> None:
        """At the starting state, where every function must also repeat its values."""
        for function, is_numpy, arguments, found in self._calls(self._simulator.traits.start[None]):
            name = self._functions.name(function)
            require_repeatable(name, function, arguments, is_numpy)
            if is_numpy:
                require_agreement(name, function, arguments, found)

    def __call__(self, states: np.ndarray) -> None:
        for function, is_numpy, arguments, found in self._calls(states):
            if is_numpy:
                require_agreement(self._functions.name(function), function, arguments, found)

    def _calls(self, states: np.ndarray) -> list[tuple[Lifted, bool, Any, Any]]:
        if not (self._functions.identities and states.size):
            return []
        states = _chosen(states, self._count)
        if not len(states):
            return []

        values = self._graph(tf.constant(states, self._simulator.space.dtype))
        values = tf.nest.map_structure(lambda tensor: tensor.numpy(), values)
        return [
            (function, is_numpy, arguments, found)
            for (function, is_numpy), (arguments, found) in zip(self._called, values, strict=True)
        ]

    @functools.cached_property
    def _graph(self) -> Callable[[tf.Tensor], Any]:
        space = self._simulator.space
        spec = tf.TensorSpec([self._count, *space.shape], space.dtype)
        return traced(self._arguments_and_results).get_concrete_function(spec)

    def _arguments_and_results(self, x: tf.Tensor) -> list[Any]:
        simulator = self._simulator
        seen: dict[object, tuple[Lifted, Sequence[tf.Tensor], object]] = {}

        def note(function: Lifted, arguments: Sequence[tf.Tensor], result: object) -> None:
            # A tensor inside a loop or another function cannot be returned.
            if tf.compat.v1.get_default_graph() is x.graph:
                key = function.identity, *map(id, arguments)
                seen.setdefault(key, (function, arguments, result))

        with lifting.observed(note):
            simulator.terms(x)
            if self._functions.in_numpy - {function.identity for function, *_ in seen.values()}:
                noise = simulator.dynamics.noise(tf.zeros(2, tf.int32), 1, self._count)[0]
                with tf.init_scope():
                    weights = simulator.control.get_flat()
                with simulator.control.holding(tf.constant(weights)):
                    simulator.at(tf.constant(0.0, tf.float64)).move(x, noise)

        self._called = [(function, function.is_numpy) for function, *_ in seen.values()]
        return [_thinned(*call) for call in seen.values()]


def require_repeatable(
    name: str, function: Lifted, arguments: Sequence[np.ndarray], is_numpy: bool = True
) -> None:
    """Raise if calls on the same arguments differ. A trace would keep one draw for ever."""
    few = [each[:: -(-len(each) // 8)] for each in arguments]

    def call() -> list[np.ndarray]:
        if is_numpy:
            return _in_numpy(name, function, few)
        return _arrays(function(*map(tf.constant, few)))

    first = call()
    for _ in range(_REPEATS if is_numpy else 1):
        if any(_differs(one, other, few).any() for one, other in zip(first, call(), strict=True)):
            raise FunctionError(
                f"{name} gives different values when it is called again on the same states. It "
                "must draw no random numbers and keep no memory. Put randomness into the noise, "
                "the rates or the kernel's distribution, or use `ld.BlackBox`."
            )


def require_agreement(
    name: str, function: Lifted, arguments: Sequence[np.ndarray], found: Sequence[np.ndarray]
) -> None:
    """Raise unless `found` is what NumPy returns for `arguments`, to within rounding."""
    expected = _in_numpy(name, function, arguments)
    shapes = [[part.shape for part in each] for each in (found, expected)]
    if shapes[0] != shapes[1]:
        raise _disagreement(name, f"shape {shapes[0]}, but {shapes[1]} in NumPy")

    for place, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        wrong = _differs(ours, theirs, arguments)
        wrong |= _differs(theirs.real, theirs, arguments)
        random = np.random.default_rng(0)
        for _ in range(_ROUNDINGS):
            if wrong.any():
                wrong &= ~_is_rounding(function, arguments, place, ours.real, theirs, random)
        if not wrong.any():
            continue

        require_repeatable(name, function, arguments)
        entry = np.unravel_index(wrong.argmax(), wrong.shape)
        row = entry[0] if wrong.shape[:1] == arguments[0].shape[:1] else 0
        where = " and ".join(_shown(each[row]) for each in arguments)
        if theirs[entry].imag and not _differs(ours, theirs, arguments)[entry]:
            raise FunctionError(
                f"{name} returns the complex number {theirs[entry]:.6g} at {where}. Return "
                "`np.real` or `np.abs` of it."
            )
        raise _disagreement(name, f"{ours[entry]:.9g} at {where}, but {theirs[entry]:.9g} in NumPy")


def _disagreement(name: str, values: str) -> FunctionError:
    return FunctionError(
        f"{name} disagrees with NumPy: its compiled form gives {values}. If something that it "
        "reads was changed during the run, run again. Otherwise write it with other NumPy calls, "
        "or in TensorFlow."
    )


def _in_numpy(name: str, function: Lifted, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    try:
        with lifting.quietly():
            return _arrays(function(*(each.copy() for each in arguments)))
    except Exception as error:
        raise FunctionError(
            f"{name} fails in NumPy at a state that the process reaches. Define it at every such "
            f"state, for example with `np.clip` on an index.\n{type(error).__name__}: {error}"
        ) from error


@np.errstate(all="ignore")
def _differs(one: np.ndarray, other: np.ndarray, arguments: Sequence[np.ndarray]) -> np.ndarray:
    """Where they differ in the first half of their digits. NaN is as good as an infinity."""
    kinds = [each.dtype for each in (one, other, *arguments) if each.dtype.kind in "fc"]
    precision = max(map(np.finfo, kinds), key=lambda each: each.eps, default=np.finfo(float))
    one, other = one.astype(complex), other.astype(complex)

    tolerance = np.sqrt(precision.eps) * np.abs(other) + 1e3 * precision.tiny
    is_close = np.isfinite(other) & (np.abs(one - other) <= tolerance)
    is_undefined = ~np.isfinite(one) & ~np.isfinite(other) & ~(one.real * other.real < 0)
    return np.asarray(~(is_close | is_undefined))


def _is_rounding(
    function: Lifted,
    arguments: Sequence[np.ndarray],
    place: int,
    ours: np.ndarray,
    theirs: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Where one run with random rounding errors moves NumPy's result about as far as ours is."""
    with contextlib.suppress(Exception), lifting.quietly():  # an index may round out of its range
        moved = _arrays(function(*(with_random_rounding(each, random) for each in arguments)))[
            place
        ]
        exact = theirs.astype(complex)
        is_near = np.abs(ours - exact) <= 4 * np.abs(moved - exact)
        return (is_near & np.isfinite(exact)) | (np.isfinite(moved) != np.isfinite(exact))
    return np.zeros(theirs.shape, bool)


def _parts(result: Any) -> list[Any]:
    """The numbers in a function's result. Those of a distribution are its parameters."""
    if isinstance(result, tfd.Distribution):
        return [part for part in contents(result, unwrapped) if not isinstance(part, str)]
    return list(result) if isinstance(result, tuple | list) else [result]


def _arrays(result: Any) -> list[np.ndarray]:
    return [np.asarray(part) for part in _parts(result)]


def _tensors(result: Any) -> list[tf.Tensor]:
    return [
        tf.convert_to_tensor(np.asarray(part) if np.isscalar(part) else part, dtype_hint=tf.float64)
        for part in _parts(result)
    ]


def _trace(function: Lifted, specs: list[tf.TensorSpec]) -> Any:
    return traced(lambda *arguments: _tensors(function(*arguments))).get_concrete_function(*specs)


def _thinned(function: Lifted, arguments: Sequence[tf.Tensor], result: object) -> list[Any]:
    """The arguments and the results of a call, on fewer rows if it has very many."""
    size = arguments[0].shape[0]
    if size is not None and size > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(size, _MOST_ROWS, replace=False)
        arguments = [tf.gather(each, rows) for each in arguments]
        result = function(*arguments)
    return [list(arguments), _tensors(result)]


def _chosen(states: np.ndarray, count: int) -> np.ndarray:
    """Exactly `count` of the finite states, if there are any, with the outermost among them."""
    flat = states.reshape(len(states), -1)
    usable = np.flatnonzero(np.isfinite(flat).all(axis=1))
    if len(usable) > count:
        extremes = np.union1d(flat[usable].argmin(axis=0), flat[usable].argmax(axis=0))[
            : count // 2
        ]
        spread = np.linspace(0, len(usable) - 1, count - len(extremes)).astype(int)
        usable = usable[np.concatenate([extremes, spread])]
    return states[np.resize(usable, count) if len(usable) else usable]


def _shown(state: np.ndarray) -> str:
    return np.array2string(np.asarray(state), threshold=32, max_line_width=999)
