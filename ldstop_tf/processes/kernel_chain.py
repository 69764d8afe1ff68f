"""Chains whose step is a tfp distribution of the state."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Unpack

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ldstop_tf._backend import distributions, laws, ranges
from ldstop_tf._backend.distributions import tfd
from ldstop_tf._backend.graphs import Reading
from ldstop_tf._backend.parameters import contents
from ldstop_tf._backend.rows import Size, batch_size, where_rows
from ldstop_tf._numerics.statistics import grows_without_bound
from ldstop_tf.controls import Control, Potential, layers
from ldstop_tf.controls.base import InputShape, ModelOptions, serializable
from ldstop_tf.core.dynamics import (
    Checks,
    Controlled,
    Dynamics,
    Fingerprint,
    Local,
    Move,
    RunawayPaths,
    Search,
    Simulator,
    Steering,
    Terms,
    Traits,
)
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.point import Point
from ldstop_tf.core.space import Space
from ldstop_tf.errors import FunctionError, InputError
from ldstop_tf.inputs import functions, options
from ldstop_tf.inputs.lifting import lifted
from ldstop_tf.processes import details
from ldstop_tf.processes.base import Process, attach
from ldstop_tf.processes.choices import chain_move
from ldstop_tf.processes.killing import Killing
from ldstop_tf.processes.observable import Observable
from ldstop_tf.processes.outward_steps import OfStep, OutwardSteps
from ldstop_tf.processes.picking import Picked, seed_of, seeds_as_noise
from ldstop_tf.processes.unvisited import UnvisitedSteps

Kernel = Callable[[tf.Tensor], tfd.Distribution]


class _Axis(NamedTuple):
    """Nodes along one coordinate of the next state, in its standard deviations."""

    nodes: int
    spacing: float
    even: float = np.inf  # how far the spacing stays even, before it grows exponentially


_CONTINUOUS = {1: _Axis(64, 0.4, 3.0), 2: _Axis(20, 0.75, 5.0)}  # by the size of a state
_COUNTS = {1: _Axis(128, 0.25), 2: _Axis(28, 0.7)}
_MOST_OUTCOMES, _CANDIDATES, _PILOTS = 1024, 128, 32
_LEAST_LOG_WEIGHT = -100.0
_MOST_LOST, _MOST_ON_RIM = 1e-4, 1e-6  # of the probability


class KernelChain(Process):
    """A chain in discrete time whose next state is drawn from a tfp distribution.

    Newton's method sums over the next state where that has one or two coordinates, or few values.
    Otherwise it averages over draws, which gives a bound that `refine` corrects. The paper's
    gradients learn a change in the parameters of the kernel's own family.

    Args:
        kernel: A function from states `[batch, *state]` to the distribution of the next ones,
            continuous or discrete. A subclass may write `kernel(self, x)` instead.
        x0: The starting state; a number stands for shape `[1]`. States are floats, counts too.
    """

    def __init__(self, kernel: Kernel | None = None, x0: ArrayLike | None = None) -> None:
        if not callable(kernel) and (kernel is not None or type(self).kernel is KernelChain.kernel):
            raise TypeError(
                "`kernel` must be a function from a batch of states to a tfp distribution, such "
                "as `lambda x: tfd.Normal(x / 2, 1.0)`. For one fixed law, use IID."
            )
        self._kernel = kernel
        self.x0 = np.atleast_1d(options.finite_array("x0", self._given("x0", x0)))

    def kernel(self, x: ArrayLike) -> tfd.Distribution:
        if self._kernel is None:
            return super().kernel(x)
        is_batch = tf.is_tensor(x) and np.shape(x)[1:] == self.x0.shape
        return lifted(self._kernel)(x if is_batch else laws.as_batch(x, self.x0.shape))

    @property
    def _written_kernel(self) -> Kernel:
        """The user's own function or method, which errors name."""
        is_overridden = getattr(self.kernel, "__func__", None) is not KernelChain.kernel
        return self.kernel if is_overridden or self._kernel is None else self._kernel

    def make_dynamics(self, observable: Observable | None, precision: str) -> Dynamics:
        return KernelDynamics(self, self._require_ready("x0", observable), precision)

    def default_path_control(self) -> Control:
        return KernelOffsets(
            _Family(lifted(self.kernel), functions.probe_batch(self.x0, "float64")).size
        )


@serializable
class KernelOffsets(Control):
    """From a state to `size` changes in its kernel's parameters: a linear term plus a network."""

    kinds = ("local", "continuous")

    def __init__(
        self, size: int, hidden: Sequence[int] = (16, 16), **kwargs: Unpack[ModelOptions]
    ) -> None:
        super().__init__(**kwargs)
        self.size, self.hidden = size, layers.widths(hidden)

    def build(self, input_shape: InputShape) -> None:
        self.coordinates = layers.Coordinates(self.space)
        self.trend = layers.weight(self, "trend", np.zeros((self.space.size, self.size)))
        sizes = (self.space.size, *self.hidden, self.size)
        self.network = layers.Network(sizes, self.random(), self.space.precision, offset=True)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        z = self.coordinates(x)
        return tf.matmul(z, self.trend) + self.network(z)


class _Law(NamedTuple):
    """A kernel at the states `x`, with next states as `[draws, batch, *state]` of x's type."""

    law: tfd.Distribution
    x: tf.Tensor

    def sample(self, count: int, seed: ArrayLike) -> tf.Tensor:
        draws = tf.cast(self.law.sample(count, seed=seed), self.x.dtype)
        return tf.reshape(draws, [count, batch_size(self.x), *self.x.shape[1:]])

    def log_prob(self, y: tf.Tensor) -> tf.Tensor:
        own = [*self.law.batch_shape[1:], *self.law.event_shape]
        values = self.law.log_prob(tf.cast(tf.reshape(y, [y.shape[0], -1, *own]), self.law.dtype))
        return tf.reduce_sum(tf.cast(values, y.dtype), list(range(2, values.shape.rank)))


class _Family:
    """The kernel with its free parameters moved, by `size` numbers for each state."""

    def __init__(self, kernel: Kernel, x: tf.Tensor) -> None:
        law, self.size = kernel(x), 0
        self._free: dict[distributions.Path, tuple[slice, list[int], Callable[..., tf.Tensor]]] = {}
        for path, _, bijector in distributions.constrained_parameters(law):
            owner = functools.reduce(lambda law, name: law.parameters[name], path[:-1], law)
            batch = owner.batch_shape if owner.batch_shape.rank else law.batch_shape
            move = functools.partial(_moved, path[-1], bijector, _unit(owner, path[-1]))
            value = tf.convert_to_tensor(owner.parameters[path[-1]], dtype_hint=x.dtype)
            shape = list(batch[1:])
            if type(owner).parameter_properties()[path[-1]].instance_event_ndims(owner):
                shape.append((value if path[-1] == "probs" else bijector.inverse(value)).shape[-1])
            end = self.size + int(np.prod(shape))
            self._free[path] = slice(self.size, end), shape, move
            nudges = tf.fill([len(x), end], 0.1) * (np.arange(end) >= self.size)
            if batch[:1] == x.shape[:1] and distributions.same_ends(law, self(law, nudges)):
                self.size = end
            else:  # it sets the support, or belongs to a part that all states share
                del self._free[path]
        if not self.size:
            raise InputError(
                f"{type(law).__name__} has no parameter that can change with its support fixed. "
                "Use Newton's method, or give a potential as `control`."
            )

    def __call__(self, law: tfd.Distribution, offsets: tf.Tensor) -> tfd.Distribution:
        def change(path: distributions.Path, value: tf.Tensor) -> tf.Tensor:
            if path not in self._free:
                return value
            place, shape, move = self._free[path]
            value = tf.convert_to_tensor(
                value, dtype_hint=law.dtype if law.dtype.is_floating else offsets.dtype
            )
            return move(value, tf.cast(tf.reshape(offsets[:, place], [-1, *shape]), value.dtype))

        return distributions.rebuild(law, change)


def _unit(law: tfd.Distribution, name: str) -> float:
    """A location moves in units of the scale beside it."""
    scales = [law.parameters.get(each) for each in ("scale", "scale_diag", "scale_tril")]
    known = [scale for scale in scales if scale is not None and name == "loc"]
    return float(np.abs(known[0]).max()) if known else 1.0


def _moved(
    name: str,
    bijector: distributions.tfb.Bijector,
    unit: float,
    value: tf.Tensor,
    offset: tf.Tensor,
) -> tf.Tensor:
    """Exactly `value` where the offset is 0. A probability of 0 stays 0."""
    if name != "probs":
        free = bijector.inverse(value)
        return value + (bijector.forward(free + unit * offset) - bijector.forward(free + 0))
    gain = value * tf.math.expm1(offset)
    is_single = isinstance(bijector, distributions.tfb.Sigmoid)
    moved = (value + gain) / (1 + (gain if is_single else tf.reduce_sum(gain, -1, keepdims=True)))
    return tf.where((value > 0) & (value < 1), moved, value)  # where the logarithm has no gradient


class _Nodes(NamedTuple):
    """Next states `[nodes, batch, *state]`, over which a weighted sum estimates a mean."""

    states: tf.Tensor
    log_weight: tf.Tensor
    rim: tf.Tensor | bool = False  # where the support was cut off


Placing = Callable[[_Law, tf.Tensor], _Nodes]


def _drawn(law: _Law, seed: tf.Tensor) -> _Nodes:
    weight = tf.zeros([_CANDIDATES, batch_size(law.x)], law.x.dtype) - np.log(_CANDIDATES)
    return _Nodes(law.sample(_CANDIDATES, seed), weight)


def _lattice(nodes: int, x: tf.Tensor) -> tf.Tensor:
    """`[nodes^size, 1, size]`: every combination of whole numbers below `nodes`."""
    places = itertools.product(range(nodes), repeat=x.shape[1:].num_elements())
    return tf.constant(list(places), x.dtype)[:, None]


def _weighted(law: _Law, y: tf.Tensor, log_volume: tf.Tensor | float, rim: tf.Tensor) -> _Nodes:
    y = tf.reshape(y, [y.shape[0], -1, *law.x.shape[1:]])
    log_weight = law.log_prob(y) + log_volume
    # Further out, a potential that only extrapolates could outweigh the kernel's tail.
    possible = tf.math.is_finite(log_weight) & (log_weight > _LEAST_LOG_WEIGHT)
    # A node that cannot be reached stays put, where everything is defined.
    y = tf.where(possible[(..., *[None] * (y.shape.rank - 2))], y, law.x)
    return _Nodes(
        y,
        tf.where(possible, log_weight, -np.inf),
        tf.reduce_any(rim, axis=2) | (log_weight < 0.8 * _LEAST_LOG_WEIGHT),
    )


def _outcomes(count: int, law: _Law, seed: tf.Tensor) -> _Nodes:
    y = _lattice(count, law.x) + tf.zeros_like(tf.reshape(law.x, [batch_size(law.x), -1]))
    return _weighted(law, y, 0.0, y < 0)


def _pilots(law: _Law, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Draws `[pilots, batch, size]` to place nodes by, and uniform shifts that unbias the sum."""
    shape = [batch_size(law.x), law.x.shape[1:].num_elements()]
    shifts = tf.random.stateless_uniform(shape, seed + 1, dtype=law.x.dtype)
    return tf.reshape(law.sample(_PILOTS, seed), [_PILOTS, *shape]), shifts


def _counted(axis: _Axis, least: float, law: _Law, seed: tf.Tensor) -> _Nodes:
    (draws, shifts), places = _pilots(law, seed), _lattice(axis.nodes, law.x)
    stride = tf.maximum(tf.math.ceil(axis.spacing * tf.math.reduce_std(draws, axis=0)), 1)
    first = tf.maximum(tf.round(tf.reduce_mean(draws, axis=0) - stride * axis.nodes / 2), least)
    rim = (places == axis.nodes - 1) | ((places == 0) & (first > least))
    y = first + tf.floor(shifts * stride) + stride * places
    return _weighted(law, y, tf.reduce_sum(tf.math.log(stride), axis=1), rim)


def _integrated(axis: _Axis, ends: np.ndarray, law: _Law, seed: tf.Tensor) -> _Nodes:
    """The trapezoid rule, whose error is exponentially small, in coordinates without ends."""
    (draws, shifts), places = _pilots(law, seed), _lattice(axis.nodes, law.x)
    low, high = ends
    if np.isfinite(ends).any() and (ends != ends[:, :1]).any():  # they move with the state
        bijector = law.law.experimental_default_event_space_bijector()
        far = np.inf + tf.zeros_like(law.law.sample(seed=seed))
        low, high = (tf.reshape(bijector.forward(end), tf.shape(shifts)) for end in (-far, far))
    else:
        low, high = low[0], high[0]
    low, high = (tf.cast(end, draws.dtype) for end in (low, high))
    below, above = np.isfinite(ends).all(axis=(1, 2))
    if below:
        draws = tf.math.log((draws - low) / (high - draws) if above else draws - low)
    centre = tf.reduce_mean(draws, axis=0)
    root = tf.linalg.cholesky(tf.einsum("nbi,nbj->bij", draws - centre, draws - centre) / _PILOTS)
    t = (places + shifts - axis.nodes / 2) * axis.spacing / axis.even
    y = free = centre + tf.reduce_sum(root * axis.even * tf.sinh(t)[:, :, None], axis=3)
    log_volume = tf.math.log(axis.spacing * tf.cosh(t) * tf.linalg.diag_part(root))
    if below and above:
        y = low + (high - low) * tf.sigmoid(free)
        log_volume += tf.math.log((y - low) * (high - y) / (high - low))
    elif below:
        y, log_volume = low + tf.exp(free), log_volume + free
    rim = (places == 0) | (places == axis.nodes - 1)
    return _weighted(law, y, tf.reduce_sum(log_volume, axis=2), rim)


def _loss_of(nodes: _Nodes) -> float:
    """How much of the probability a sum misses, on average over the states."""
    return float(np.mean(np.abs(np.exp(nodes.log_weight).sum(axis=0) - 1)))


class KernelDynamics(Dynamics):
    """With a potential, a step picks one of its nodes in proportion to exp[k (f + g) + V]."""

    def __init__(self, process: KernelChain, observable: Observable, precision: str) -> None:
        self.kernel = lifted(process._written_kernel)
        batch = functions.probe_batch(process.x0, precision)
        self.kernel.role = "`kernel`"
        self._f, self._g = (
            _checked(f"`{name}`", lifted(getattr(observable, name)), *arguments)
            for name, arguments in (("f", [batch]), ("g", [batch, batch]))
        )
        self.g_varies = callable(observable.g)
        self.killing = Killing.of(process, precision)
        path = self._first_path(batch)
        self.probes = tf.concat(path[1:], axis=0)
        self._gains = self.gain(tf.concat(path[:-1], axis=0), self.probes[None])[0].numpy()
        functions.require_by_row("`f`", lambda x: functions.tidy(self._f(x), x), self.probes[:44])
        law = _Law(self.kernel(self.probes), self.probes)
        whole = not np.mod(self.probes, 1).any() and not np.mod(law.sample(8, (0, 0)), 1).any()
        self.space = Space("local" if whole else "continuous", process.x0.shape, precision)
        ends = None if whole else distributions.support_ends(law.law)
        self.ends = None if ends is None else ends.reshape(2, len(law.x), -1)
        self.place, bounded = self._placing(law, whole)
        self.checks, self.search = _KernelChecks(self), _KernelSearch(self)
        self.traits = Traits(
            process.x0,
            bounded=bounded,
            observable_varies=bool(np.ptp(self._gains) > 0),
            whole_numbers=whole,
            compiles_faster=False,
            killed=self.killing is not None,
            chunk=1,  # tfp draws from one seed for the whole batch
        )

    def _first_path(self, x: tf.Tensor) -> list[tf.Tensor]:
        def draw(x: tf.Tensor) -> tf.Tensor:
            law = self.kernel(x)
            if not isinstance(law, tfd.Distribution):
                raise FunctionError(f"`kernel` must return a tfp distribution, not {law!r}.")
            return law.sample(seed=(0, 0))

        functions.require_shape(
            "`kernel`, for one draw,", functions.trace("`kernel`", draw, x), tuple(x.shape[1:]), x
        )
        if fault := distributions.parameter_fault(self.kernel(x)):
            raise FunctionError(f"`kernel` has a parameter out of range at x0: {fault}")
        path = [x]
        for step in range(24):
            y = _Law(self.kernel(x), x).sample(1, (1, step))[0]
            path.append(x := where_rows(self.killing(y), x, y) if self.killing else y)
        if not np.isfinite(path).all():
            raise FunctionError(
                "`kernel` gives NaN or infinity a few steps from x0. Check that its parameters "
                "are in range at every state that it can reach."
            )
        return path

    def _placing(self, law: _Law, whole: bool) -> tuple[Placing, bool]:
        """A sum, if it holds all the probability, else draws; and whether states are bounded."""
        inner, size = law.law, self.space.size
        while isinstance(inner, tfd.Independent):
            inner = inner.distribution
        count = 2 if isinstance(inner, tfd.Bernoulli) else 0
        if isinstance(inner, tfd.Categorical):
            count = inner.logits_parameter().shape[-1]
        ends, place = self.ends, _drawn
        if 0 < count**size <= _MOST_OUTCOMES:
            return functools.partial(_outcomes, count), True
        if whole and size in _COUNTS and not count:
            least = 0.0 if np.min(law.sample(_PILOTS, (0, 0))) >= 0 else -np.inf
            place = functools.partial(_counted, _COUNTS[size], least)
        elif ends is not None and size in _CONTINUOUS:
            place = functools.partial(_integrated, _CONTINUOUS[size], ends)
        try:
            sums = _loss_of(place(law, tf.zeros(2, tf.int32))) < _MOST_LOST
        except (tf.errors.InvalidArgumentError, NotImplementedError):  # it refuses far values
            sums = False
        fixed = ends is not None and np.isfinite(ends).all() and (ends == ends[:, :1]).all()
        return place if sums else _drawn, bool(count or fixed)

    def f(self, y: tf.Tensor) -> tf.Tensor:
        return functions.tidy(self._f(y), y)

    def g(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        return functions.tidy(self._g(x, y), y)

    def unvisited_steps(self) -> UnvisitedSteps:
        return UnvisitedSteps(self.f, self.g, self.terms, self.space.shape, self.space.precision)

    def gain(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        """f(y) + g(x, y), as `[draws, batch]`."""
        before, after = (tf.reshape(part, [-1, *x.shape[1:]]) for part in (x + tf.zeros_like(y), y))
        return tf.reshape(self.f(after) + self.g(before, after), [y.shape[0], -1])

    def terms(self, x: tf.Tensor, seed: tf.Tensor | None = None) -> Terms:
        """The nodes, their log weights, their gains and whether they live, with the batch first."""
        y, log_weight, _ = self.place(_Law(self.kernel(x), x), seed_of(x) if seed is None else seed)
        alive = tf.ones_like(log_weight, tf.bool)
        if self.killing:  # such a node stays put, where everything is defined
            ends = tf.reshape(self.killing(tf.reshape(y, [-1, *x.shape[1:]])), tf.shape(alive))
            y, alive = tf.where(ends[(..., *[None] * (y.shape.rank - 2))], x, y), ~ends
        parts = y, log_weight, tf.where(log_weight > -np.inf, self.gain(x, y), 0), alive
        return tuple(tf.stop_gradient(tf.experimental.numpy.swapaxes(p, 0, 1)) for p in parts)

    def fingerprint(self) -> Fingerprint:
        probes = details.decades(self.traits.start, self.space.precision)
        probes = np.rint(probes) if self.traits.whole_numbers else probes

        def parameters(x: tf.Tensor) -> tf.Tensor:
            """Those that depend on the state; the others are constants of the trace."""
            found = [part for part in contents(self.kernel(x)) if not isinstance(part, str)]
            rows = [tf.cast(part, x.dtype) for part in found if part.shape[:1] == x.shape[:1]]
            rows += [tf.cast(self.killing(x), x.dtype)] if self.killing else []
            return tf.concat([tf.reshape(part, [x.shape[0], -1]) for part in rows or [x]], axis=1)

        def gain(x: tf.Tensor) -> tf.Tensor:
            return self.gain(tf.roll(x, 1, 0), x[None])[0]

        return details.fingerprint(
            [self.traits.start, self.probes],
            [self._gains],
            *(details.detail([Reading(p, self.probes)], [p], probes) for p in (parameters, gain)),
        )

    def noise(self, seed: tf.Tensor, steps: int, batch: Size) -> tf.Tensor:
        return seeds_as_noise(seed, steps, batch)

    def steer(self, control: Steering, seed: int) -> Simulator:
        if not isinstance(control, Potential | KernelOffsets):
            raise InputError(
                f"{type(control).__name__} cannot control a KernelChain. Give a potential, or "
                "leave `control` out."
            )
        model, x = (
            attach(control, self, seed),
            functions.probe_batch(self.traits.start, self.space.dtype),
        )
        footprint = self.space.size + model.footprint
        if isinstance(model, Potential):
            picked = functools.partial(_Picked, self, model)
            return Simulator(
                *(self, model, picked, model.value, self.terms),
                log_prob=lambda k, x, y, scgf: picked(k).log_prob(x, y),
                footprint=footprint * self.terms(x)[1].shape[1],
            )
        if self.killing:
            raise InputError(
                "A killed KernelChain needs a potential, to keep it from the states where paths "
                "end. Use Newton's method, or give a potential as `control`."
            )
        moved = functools.partial(_Moved, self, _Family(self.kernel, x), model)
        return Simulator(
            *(self, model, moved, None),
            log_prob=lambda k, x, y, scgf: moved(k).laws(x)[1].log_prob(y[None])[0],
            footprint=4 * footprint,
        )


def _checked(name: str, given: object, *arguments: tf.Tensor) -> Callable[..., tf.Tensor]:
    if callable(given):
        functions.check(name, given, (), *arguments)
        return given
    constant = (
        0.0
        if given is None
        else options.number(f"For a KernelChain, {name}, if not a function,", given)
    )
    return lambda *states: constant


class _Picked(Picked):
    def log_prob(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        dynamics, change = self.dynamics, self.potential.value(y) - self.potential.value(x)
        tilted = _Law(dynamics.kernel(x), x).log_prob(y[None]) + self.k * dynamics.gain(x, y[None])
        found = tilted[0] + change - self.local(x, dynamics.terms(x)).scgf
        return (
            tf.where(dynamics.killing(y), -np.inf + 0 * found, found) if dynamics.killing else found
        )


class _Moved(Controlled):
    def __init__(
        self, dynamics: KernelDynamics, family: _Family, offsets: Control, k: tf.Tensor
    ) -> None:
        self.dynamics, self.family, self.offsets = dynamics, family, offsets
        self.k = tf.cast(k, dynamics.space.precision)

    def laws(self, x: tf.Tensor) -> tuple[_Law, _Law]:
        """The original one and the controlled one."""
        law = self.dynamics.kernel(x)
        return _Law(law, x), _Law(self.family(law, self.offsets(x)), x)

    def local(self, x: tf.Tensor, terms: Terms) -> Local:
        original, controlled = self.laws(x)
        y = controlled.sample(_PILOTS, seed_of(x))
        a = tf.reduce_mean(self.dynamics.gain(x, y), axis=0)
        kl = tf.reduce_mean(controlled.log_prob(y) - original.log_prob(y), axis=0)
        return Local(self.k * a - kl, a, tf.ones_like(a))

    def move(self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool = False) -> Move:
        original, controlled = self.laws(x)
        y = controlled.sample(1, noise[0])
        y = y if pathwise else tf.stop_gradient(y)
        log_prob = controlled.log_prob(y)[0]
        log_ratio = log_prob - original.log_prob(y)[0]
        move = chain_move(y[0], log_prob, log_ratio, self.dynamics.gain(x, y)[0])
        return move._replace(kl_jump=log_ratio) if pathwise else move


class _KernelChecks(Checks):
    blow_up = "Check that the chain has a stationary state, and that `kernel` is valid throughout."

    def __init__(self, dynamics: KernelDynamics) -> None:
        self.dynamics = dynamics

    def why_not_pathwise(self, simulator: Simulator) -> str:
        x = self.dynamics.probes
        if (
            simulator.potential
            or self.dynamics.kernel(x).reparameterization_type != tfd.FULLY_REPARAMETERIZED
        ):
            return (
                "A pathwise gradient needs a kernel with reparameterised draws, so not a discrete "
                'one, and the default control. Use gradient="score" or "newton".'
            )
        with tf.GradientTape() as tape:
            tape.watch(x)
            gain = self.dynamics.gain(x, x[None, ::-1])
        if np.ptp(gain) > 0 and not np.any(tape.gradient(gain, x, unconnected_gradients="zero")):
            return 'A pathwise gradient needs the derivative of `f` and `g`. Use "score".'
        return ""

    def doubted(self, simulator: Simulator, point: Point) -> Point:
        """The nodes are placed for the original kernel, and may not hold the tilted one."""
        dynamics, x = self.dynamics, tf.constant(point.walkers[:64])
        if not isinstance(simulator.control, Potential):
            return point
        nodes = dynamics.place(_Law(dynamics.kernel(x), x), seed_of(x))
        with simulator.control.holding(tf.constant(point.weights)):
            picked = _Picked(dynamics, simulator.control, tf.constant(point.k, tf.float64))
            law = np.exp(picked.tilt(x, dynamics.terms(x))[0]).T
        holds = np.sum(law * np.asarray(nodes.rim)) / len(x) < _MOST_ON_RIM
        return point.doubted(
            None if holds and _loss_of(nodes) < 10 * _MOST_LOST else Fault.FAR_TAIL
        )


class _KernelSearch(Search):
    def __init__(self, dynamics: KernelDynamics) -> None:
        self.dynamics = dynamics
        self.has_no_ends = dynamics.ends is not None and bool(np.isinf(dynamics.ends).all())
        self.has_no_ends &= dynamics.killing is None

    def extent(self) -> tuple[float, float]:
        x = self.dynamics.probes[:1]
        return ranges.range_of(lambda x, y: self.dynamics.gain(x, y[None]), ranges.ANY, x, x + 1)

    def is_alive(self, states: np.ndarray) -> np.ndarray:
        if not self.dynamics.killing:
            return super().is_alive(states)
        return ~self.dynamics.killing(tf.constant(states, self.dynamics.space.precision)).numpy()

    def runaway_paths(self, typical: np.ndarray) -> RunawayPaths | None:
        dynamics = self.dynamics
        if dynamics.traits.bounded or dynamics.killing or not dynamics.g_varies:
            return None
        if np.isfinite(self.extent()).all():
            return None

        def on_arrays(function: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]) -> OfStep:
            def evaluated(*states: np.ndarray) -> np.ndarray:
                x, y = (tf.constant(each, dynamics.space.precision) for each in states)
                try:
                    return np.asarray(function(x, y), float).ravel()
                except tf.errors.InvalidArgumentError:  # no state lies that far out
                    return np.full(len(x), np.nan)

            return evaluated

        def is_possible(*states: np.ndarray) -> bool:
            x, y = (tf.constant(each, dynamics.space.precision) for each in states)
            law = dynamics.kernel(x)
            is_inside = self.has_no_ends or typical.min() < 0 or np.min(states) >= 0
            own = tf.reshape(y, [*law.batch_shape, *law.event_shape])
            return bool(is_inside) and distributions.covers(law, own)

        return OutwardSteps(
            on_arrays(dynamics.g),
            on_arrays(lambda x, y: dynamics.gain(x, y[None])),
            on_arrays(lambda x, y: _Law(dynamics.kernel(x), x).log_prob(y[None])),
            is_possible,
            typical,
        )

    def diverges(self, k: float) -> bool:
        """λ is infinite if, far out, a cycle of two steps gains more than it costs."""
        return any(
            grows_without_bound((k * gain + log_prob * (1 + 1e-6))[:, None]) and possible()
            for gain, log_prob, possible in self._cycles
        )

    @functools.cached_property
    def _cycles(self) -> Sequence[tuple[np.ndarray, np.ndarray, Callable[[], bool]]]:
        dynamics, probes = self.dynamics, self.dynamics.probes.numpy().astype(float)
        if dynamics.traits.bounded or dynamics.killing:
            return []
        home, size, cycles = probes[-1], dynamics.space.size, []
        rays = np.unique(np.vstack([np.eye(min(size, 4), size), np.ones(size)]), axis=0)
        for ray, back in itertools.product((*rays, *-rays), (1, 0, -1)):
            out = np.multiply.outer(
                [1e3, 1e4, 1e5], ray.reshape(home.shape) * np.ptp(probes, axis=0)
            )
            there, again = home + out, home + back * out
            if self.has_no_ends or min(there.min(), again.min()) >= 0 or probes.min() < 0:
                x, y = (
                    tf.constant(np.concatenate(pair), dynamics.space.precision)
                    for pair in ((there, again), (again, there))
                )
                try:
                    law = dynamics.kernel(x)
                    parts = np.array([dynamics.gain(x, y[None]), _Law(law, x).log_prob(y[None])])
                except tf.errors.InvalidArgumentError:  # no state lies that far out
                    continue
                gain, log_prob = (
                    np.where(np.isfinite(parts), parts, np.nan).reshape(2, 2, 3).sum(axis=1)
                )
                own = tf.reshape(y, [*law.batch_shape, *law.event_shape])
                cycles.append((gain, log_prob, functools.partial(distributions.covers, law, own)))
        return cycles

    def tail_states(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        centre, one, other = states[random.integers(len(states), size=(3, len(states) // 4))]
        return centre + 1.5 * (one - other) if self.has_no_ends else None

    def scattered(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        reach = 100.0 ** random.uniform(size=states.shape) * states.std(axis=0)
        return states + reach * random.standard_normal(states.shape) if self.has_no_ends else None
