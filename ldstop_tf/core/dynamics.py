"""The one interface through which training sees every kind of process."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ldstop_tf._numerics.table import Bracket
from ldstop_tf.controls import Control, Potential
from ldstop_tf.core.point import Point
from ldstop_tf.core.space import Space
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import functions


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

    @property
    def kl(self) -> tf.Tensor:
        return self.kl_rate * self.time + self.kl_jump

    @property
    def observable(self) -> tf.Tensor:
        return self.observable_rate * self.time + self.observable_jump


class Local(NamedTuple):
    """Functions of the state whose stationary means, weighted, are k a − K and a."""

    scgf: tf.Tensor
    a: tf.Tensor
    weight: tf.Tensor  # the mean time that a step from this state takes


class Controlled:
    """The controlled process at one k. It lives for one trace, under `control.holding`."""

    def move(self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool = False) -> Move:
        """One step. Gradients flow through the new state only if `pathwise`."""
        raise NotImplementedError

    def step(self, x: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """The next state of a walker that samples `local`."""
        return self.move(x, noise).state

    def generate(self, x: tf.Tensor, noise: tf.Tensor) -> Move:
        """One step of the driven process that users get."""
        return self.move(x, noise)

    def local(self, x: tf.Tensor, terms: Any) -> Local:
        """The local SCGF, given `simulator.terms(x)`."""
        raise NotImplementedError


class Simulator:
    """A process and an observable, checked, and after `attach` a control.

    Attributes:
        space: The state space.
        start: One state.
        labels: The labels of listed states.
        step_time: The time of one step in the units of `horizon`.
        bounded: Whether λ is known to be finite at every k.
        observable_varies: Whether the observable is known to differ between states.
        independent: Whether successive states are independent.
        compiles_faster: Whether XLA repays its compile time.
        exact_control: Whether the control can be exact wherever λ is finite.
        reweights: Whether weights e^Λ turn the controlled process into the driven one.
        calls_user_code: Whether traced code calls the functions of the user's process.
        moves: About how many steps change every part of the state once.
        chunk: The most steps whose noise is drawn at once.
    """

    space: Space
    start: np.ndarray
    control: Any
    labels: Sequence[Any] | None = None
    step_time: float = 1.0
    bounded: bool = False
    observable_varies: bool = False
    independent: bool = False
    compiles_faster: bool = True
    exact_control: bool = False
    reweights: bool = False
    calls_user_code: bool = True
    moves: int = 1
    chunk: int = 32

    def default_control(self, potential: bool) -> Control:
        """A good control: for Newton's method if `potential`, else for the paper's gradients."""
        raise NotImplementedError

    def attach(self, control: Control, seed: int) -> None:
        """Build `control` for this process, and check it."""
        batch = functions.probe_batch(self.start, self.space.dtype)
        control.attach(self.space, self._control_input(batch), seed)
        self.control = control
        if isinstance(control, Potential):
            functions.check(f"{type(control).__name__}.call", control, (), batch)

    def _control_input(self, states: tf.Tensor) -> tf.Tensor:
        return states

    @property
    def has_local_scgf(self) -> bool:
        """Whether `local` is constant at the best control, so that Newton's method applies."""
        return isinstance(self.control, Potential)

    @property
    def footprint(self) -> int:
        """About how many numbers one walker holds during a step."""
        return self.space.size + self.control.footprint

    @property
    def local_footprint(self) -> int:
        """The same while its local SCGF is evaluated."""
        return self.footprint

    @property
    def jacobian_footprint(self) -> int:
        """The same while its Jacobian is taken."""
        return 4 * (self.local_footprint + self.control.parameters)

    def first_states(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Where walkers start."""
        return np.broadcast_to(self.start, (count, *self.start.shape)).astype(self.space.dtype)

    def noise(self, seed: tf.Tensor, steps: Any, batch: Any) -> tf.Tensor:
        """`[steps, batch, ...]`: all the randomness of that many steps."""
        raise NotImplementedError

    @functools.cached_property
    def noise_size(self) -> int:
        """How many random numbers one walker takes at a step."""
        return self.noise(np.zeros(2, np.int32), 1, 1).shape[-1]

    def at(self, k: tf.Tensor) -> Controlled:
        """The controlled process, with the weights that the control now holds."""
        raise NotImplementedError

    def terms(self, x: tf.Tensor) -> Any:
        """What `local` needs from the user's functions: tensors with one row a state."""
        return ()

    def potential(self, x: tf.Tensor) -> tf.Tensor:
        """V, whose gradient in the weights is Newton's O."""
        return self.control.value(x)

    def views(self) -> dict[str, Any]:
        """Ways to look at the driven process, by name: functions of `(k, x)`."""
        return {}

    def fingerprint(self) -> dict[str, str]:
        """Digests of how the `"process"` and the `"observable"` behave."""
        raise NotImplementedError

    # Checks and diagnostics, on arrays. Each has a default for kinds where it does not apply.

    def require_pathwise(self) -> None:
        """Raise unless paths are differentiable in the control's weights."""
        raise InputError(
            "Pathwise and adjoint gradients need paths that vary smoothly with the weights, and "
            'this process is discrete. Use gradient="score" or "newton".'
        )

    def inspect(self, states: np.ndarray) -> None:
        """Raise if the process itself is at fault at these states, which walkers have reached."""

    def require_stable(self, states: np.ndarray) -> None:
        """Raise if the original process cannot be simulated at these states."""

    def explain_blow_up(self) -> str:
        """Why the uncontrolled process may have left the finite numbers, with the remedy."""
        return "Check that the process and the observable are finite at every reachable state."

    def step_problem(self, weights: np.ndarray, k: float, states: np.ndarray) -> str:
        """Cause and remedy if the time step is too coarse for this control, else `""`."""
        return ""

    def diffusivity(self, states: np.ndarray) -> np.ndarray:
        """The mean of the diagonal of D."""
        return np.ones(self.space.size)

    def diverges(self, k: float) -> bool:
        """Whether the far field alone shows that λ(k) is infinite."""
        return False

    def tail_states(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        """States somewhat further out than these typical ones, for Newton's method to fit too."""
        return None

    def scattered(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        """As many states again, far from these typical ones, to look for other basins."""
        return None

    def completed(self, point: Point) -> Point:
        """Newton's estimate, made exact where the simulator can sum over all states."""
        return point

    def cross_checked(self, point: Point) -> Point:
        """Any estimate, with the gap and the doubts that such sums reveal."""
        return point

    def bracket(self, weights: np.ndarray, k: float) -> Bracket | None:
        """Bounds on λ, where states can be listed."""
        return None


def grows_without_bound(values: np.ndarray) -> bool:
    """Whether, along any ray (column), values at distances ten times apart rise steadily to +∞."""
    with np.errstate(invalid="ignore", over="ignore"):
        last = values[-3:]
        steady = (last[0] > 0) & (last[1] >= 2 * last[0]) & (last[2] >= 2 * last[1])
    return bool(steady.any())
