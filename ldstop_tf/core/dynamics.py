"""What a kind of process gives, and what a control is to the layers that use it."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.rows import Size
from ldstop_tf.core.counts import Counts
from ldstop_tf.core.point import Point
from ldstop_tf.core.space import Space

Terms = tuple[tf.Tensor, ...]  # each with one row a state
STANDS_ALONE = "~"


class Local(NamedTuple):
    """Functions of the state whose stationary means, weighted, are k a − K and a."""

    scgf: tf.Tensor
    a: tf.Tensor
    weight: tf.Tensor  # the mean time that a step from this state takes


class Move(NamedTuple):
    """One step of each walker. Rates accrue over `time`; jumps count once, at its end."""

    state: tf.Tensor
    time: tf.Tensor
    kl_rate: tf.Tensor
    kl_jump: tf.Tensor
    observable_rate: tf.Tensor
    observable_jump: tf.Tensor
    martingale: tf.Tensor  # the part of the log likelihood ratio that the KL estimate leaves out
    log_prob: tf.Tensor  # of the random choice; only its gradient matters
    local: Local | None = None  # where Λ at the old state comes from this step's own draws

    @property
    def kl(self) -> tf.Tensor:
        return self.kl_rate * self.time + self.kl_jump

    @property
    def observable(self) -> tf.Tensor:
        return self.observable_rate * self.time + self.observable_jump


class ControlTraits(NamedTuple):
    """What a control declares; `Control` explains the first four."""

    linear: bool
    interpolates: bool
    tolerated_gap: float
    footprint: int
    built_in: bool
    single_precision: bool


class Steering(Protocol):
    """A control as one float64 vector of weights, the `parameters` trainable ones first."""

    @property
    def parameters(self) -> int: ...
    @property
    def control_traits(self) -> ControlTraits: ...
    def get_flat(self) -> np.ndarray: ...
    def set_flat(self, flat: np.ndarray) -> None: ...
    def holding(self, flat: tf.Tensor) -> AbstractContextManager[None]: ...
    def adapt(self, states: np.ndarray, diffusivity: np.ndarray) -> None: ...
    def step_scales(self) -> np.ndarray | None: ...


class Controlled(Protocol):
    """The controlled process at one k. It lives for one trace, under `control.holding`."""

    def move(self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool = False) -> Move:
        """One step. Gradients flow through the new state only if `pathwise`."""

    def local(self, x: tf.Tensor, terms: Terms) -> Local:
        """The local SCGF, given `simulator.terms(x)`."""

    def walk(self, x: tf.Tensor, noise: tf.Tensor) -> Move:
        """One step of a walker that is weighted by `local`, and so needs no likelihood ratio."""
        return self.move(x, noise)

    def step(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """The next state of a walker that samples `local`."""
        return self.walk(x, noise).state

    def generate(self, x: tf.Tensor, noise: tf.Tensor) -> Move:
        """One step of the driven process that users get."""
        return self.move(x, noise)


class StepSizes(NamedTuple):
    chunk: int  # the most steps in one `advance`
    footprint: int  # about how many numbers one walker's step touches
    memory: int  # and how many it holds
    most_bits: int = 7  # a chunk has at most 2 to this power of walkers, who wait for the slowest


class Stepper(Protocol):
    """Moves walkers faster than `Controlled`, by carrying what a step leaves unchanged."""

    sizes: StepSizes

    def shared(self, weights: np.ndarray, k: float) -> list[np.ndarray]:
        """What all walkers need, made on the host. The shapes never change."""

    def noise(self, seed: tf.Tensor, batch: int) -> tf.Tensor:
        """For one `advance`."""

    def begin(self, x: tf.Tensor, shared: Terms) -> Terms:
        """The carry at these states."""

    def advance(
        self, carry: Terms, sums: tf.Tensor, noise: tf.Tensor, shared: Terms, timed: bool
    ) -> tuple[Terms, tf.Tensor]:
        """Use up `sums[0]`, a number of steps; or if `timed` a time, adding to the other rows.

        They are the log weight, and the observable as expected and as realised.
        """

    def read(self, carry: Terms, shared: Terms) -> Terms:
        """The states; and Λ as the carry has it, or NaN. It must be that of `local`."""

    def boundary(self, carry: Terms, shared: Terms) -> tf.Tensor:
        """The log weight of a run lacks the change in this, from its start to its end."""


def has_time_left(t: tf.Tensor, now: tuple[object, Terms]) -> tf.Tensor:
    """Whether a loop over what walkers carry, and their sums, has any walker still to move."""
    return tf.reduce_any(now[1][0] > 0)


class Refinable(NamedTuple):
    """Steps in time of any size, whose bias falls as this `order` of it."""

    order: int
    resized: Callable[[float], Stepper]


class Resizable(NamedTuple):
    """The walkers' own steps at any size, so that their bias can be measured."""

    resized: Callable[[float], Stepper]
    merged: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]  # two steps' noise, for one twice as long


class Substeps(NamedTuple):
    """Steps of the driven process that users get, each divided into a number of parts."""

    at: Callable[[tf.Tensor, tf.Tensor], Controlled]  # from k and the parts; it takes one of them
    error: Callable[..., tf.Tensor]  # from k, typical states and the parts; 1 is what is allowed


@dataclass(frozen=True)
class Traits:
    """What a process declares about itself and its observable, so that nobody need ask its kind."""

    start: np.ndarray  # one state
    step_time: float = 1.0  # in the units of `horizon`
    labels: Sequence[Hashable] | None = None
    is_lattice: bool = False  # of sites that take a few values
    bounded: bool = False  # λ is known to be finite at every k
    observable_varies: bool = False  # it is known to differ between states
    whole_numbers: bool = False  # states hold nothing else
    compiles_faster: bool = True  # XLA repays its compile time
    calls_user_code: bool = True  # so what is traced must be captured before that code changes
    moves: int = 1  # about how many steps change every part of the state once
    chunk: int = 32  # the most steps whose noise is drawn at once
    killed: bool = False  # paths may end; the controlled process never does, and Λ pays for that
    needs_populations: bool = (
        False  # the mean of Λ only trains the control, and its gap says little
    )
    cycle: float = (
        0.0  # if not 0, the last coordinate is the time modulo this, which users never see
    )

    def is_plain(self, k: float) -> bool:
        """Whether λ is 0 at this k, and the driven process is the process itself."""
        return k == 0 and not self.killed


class Fingerprint(NamedTuple):
    """Digests of behaviour, by which a checkpoint or a result knows its problem.

    The first two come from a few probes, and never change, since files hold them. The details also
    see rare regions and other scales. They are empty where the first two leave nothing out.
    A detail that starts with `STANDS_ALONE` replaces its digest, which single precision's rounding
    would change from one device to another.
    """

    process: str
    observable: str
    process_detail: str = ""
    observable_detail: str = ""


class Checks:
    """What can go wrong with a kind of process. Override those that apply."""

    blow_up = "Check that the process and the observable are finite at every reachable state."
    counts: Counts | None = None  # if the process was counted from data
    data: np.ndarray | None = None  # f at each datum, if the law is that of independent data

    def why_not_pathwise(self, simulator: "Simulator") -> str:
        """Cause and remedy unless paths are differentiable in the weights, else `""`."""
        return (
            "Pathwise and adjoint gradients need paths that vary smoothly with the weights, and "
            'this process is discrete. Use gradient="score" or "newton".'
        )

    def why_no_bound(self, by_newton: bool) -> str:
        """The cause if a method that the user chose cannot serve this process, else `""`."""
        return ""

    def inspect(self, states: np.ndarray) -> None:
        """Raise if the process itself is at fault at these states, which walkers have reached."""

    def why_undefined(self, states: np.ndarray) -> str:
        """Cause and remedy if the observable has no value at one of these states, else `""`."""
        return ""

    def require_stable(self, states: np.ndarray) -> None:
        """Raise if the original process cannot be simulated at these states."""

    def doubted(self, simulator: "Simulator", point: Point) -> Point:
        """With a fault if the steps are not accurate under this point's weights."""
        return point

    def with_input_errors(self, point: Point) -> Point:
        """With what is uncertain in the process itself, if it was read from data."""
        return point

    def errors_of_means(self, others: Sequence[Counts]) -> np.ndarray:
        """The noise of the `counts` in other observables' means, when this one is tilted by 1."""
        return np.zeros(len(others))

    def step_error(self, simulator: "Simulator", point: Point) -> float:
        """How far finite steps may move a stationary mean, in standard deviations."""
        return 0.0


class RunawayPaths(Protocol):
    """Paths that end far away, and so gain from a boundary term in `g`."""

    @property
    def needs_tail_test(self) -> bool:
        """Whether other such paths may earn more than those that are tried."""

    def lower_bound(self, k: float) -> float:
        """On λ(k). It is infinite if they earn ever faster, and NaN if that is not known."""

    def is_gradient(self) -> bool:
        """Whether far away, `g` adds nothing but a boundary term."""


class Search:
    """Where to look beyond the states that walkers visit. Override those that apply."""

    def first_states(self, count: int, random: np.random.Generator) -> np.ndarray | None:
        """Where walkers start, if not all at `traits.start`."""
        return None

    def diffusivity(self, states: np.ndarray) -> np.ndarray:
        """The mean of the diagonal of D, which is a drift control's unit."""
        return np.ones(states[0].size)

    def open_moves(self, states: np.ndarray) -> float:
        """How many moves these states can make, where that may be far fewer than `traits.moves`."""
        return np.inf

    def diverges(self, k: float) -> bool:
        """Whether the far field alone shows that λ(k) is infinite."""
        return False

    def runaway_paths(self, typical: np.ndarray) -> RunawayPaths | None:
        """Those that start from these typical states, if a `g` could reward them."""
        return None

    def overflows(self) -> bool:
        """Whether f overflows at states that can occur, so that a failure there proves nothing."""
        return False

    def explodes(self, k: float) -> bool:
        """Whether it shows that E[exp(k T A)] is infinite at every time T."""
        return False

    def extent(self) -> tuple[float, float]:
        """Bounds that the observable's time average keeps on every path."""
        return -np.inf, np.inf

    def is_alive(self, states: np.ndarray) -> np.ndarray:
        """Whether a path may start from each of these states."""
        return np.ones(len(states), bool)

    def tail_states(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        """States somewhat further out than these typical ones, for Newton's method to fit too."""
        return None

    def scattered(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        """As many states again, far from these typical ones, to look for other basins."""
        return None


class Dynamics(Protocol):
    """A process and an observable, checked. `Process.make_dynamics` gives one."""

    space: Space
    traits: Traits
    checks: Checks = Checks()
    search: Search = Search()

    def fingerprint(self) -> Fingerprint: ...

    def noise(self, seed: tf.Tensor, steps: int, batch: Size) -> tf.Tensor:
        """`[steps, batch, width]`: all the randomness of that many steps, from a stateless seed."""

    def steer(self, control: Steering, seed: int) -> "Simulator":
        """Build `control` for this process, or raise if it does not fit."""


@dataclass(frozen=True)
class Simulator:
    """Dynamics under a control: all that sampling, gradients and results see of a problem.

    Attributes:
        at: From k, a float64 scalar, to the process with the weights that the control now holds.
        potential: V, whose gradient in the weights is Newton's O. None unless `local` is constant
            at the best control.
        terms: What `local` needs from the user's functions, which stay out of the Jacobians.
        views: Ways to look at the driven process, by name: functions of `(k, x)`.
        log_prob: Of a driven step, `(k, x, y, λ)`, where no view gives its law.
        exact: Whether the control can be exact wherever λ is finite.
        footprint: About how many numbers one walker holds during a step. It sizes chunks.
        more_for_local, more_for_jacobian: The further ones for its Λ, and for its Jacobian.
        stepper: Makes a `Stepper` when walkers first need one, if there can be one.
        refinable: Makes the steps for finite times, where those of `at` have a bias.
        resizable: Where the walkers take steps in time.
        substeps: Where the driven process may need shorter steps than `traits.step_time`.
        compare_with_numpy: Raises unless the user's NumPy functions, as traced, have NumPy's
            values at these states. The trainer sets it.
    """

    dynamics: Dynamics
    control: Steering
    at: Callable[[tf.Tensor], Controlled]
    potential: Callable[[tf.Tensor], tf.Tensor] | None
    terms: Callable[[tf.Tensor], Terms] = lambda x: ()
    views: Mapping[str, Callable[[tf.Tensor, tf.Tensor], Terms]] = field(default_factory=dict)
    log_prob: Callable[..., tf.Tensor] | None = None
    exact: bool = False
    footprint: int = 256
    more_for_local: int = 0
    more_for_jacobian: int = 0
    stepper: Callable[[], Stepper | None] = lambda: None
    refinable: Callable[[], Refinable | None] = lambda: None
    resizable: Resizable | None = None
    substeps: Substeps | None = None
    compare_with_numpy: Callable[[np.ndarray], None] = lambda states: None

    @property
    def space(self) -> Space:
        return self.dynamics.space

    @property
    def traits(self) -> Traits:
        return self.dynamics.traits

    @functools.cached_property
    def noise_size(self) -> int:
        """How many random numbers one walker takes at a step."""
        return self.dynamics.noise(np.zeros(2, np.int32), 1, 1).shape[-1]
