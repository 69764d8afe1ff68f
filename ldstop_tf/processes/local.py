"""Chains and jump processes given by a rule, whose states are never listed."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ldstop_tf import controls
from ldstop_tf._backend import laws, rows
from ldstop_tf._backend.distributions import tfd
from ldstop_tf._backend.rows import Size, batch_size, choose, pick
from ldstop_tf.core.dynamics import (
    Checks,
    Controlled,
    Dynamics,
    Fingerprint,
    Local,
    Move,
    Simulator,
    Steering,
    Terms,
    Traits,
)
from ldstop_tf.core.lattices import Geometry
from ldstop_tf.core.space import Changes, Space
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import functions, options
from ldstop_tf.inputs.lifting import lifted
from ldstop_tf.processes import choices
from ldstop_tf.processes.base import Process, attach, parts_of
from ldstop_tf.processes.fields import Given
from ldstop_tf.processes.local_step import LocalStep
from ldstop_tf.processes.observable import Observable
from ldstop_tf.processes.rule import Rule, following
from ldstop_tf.processes.survey import Survey
from ldstop_tf.processes.tables import Tables, UnsuitableError

_MOST_NEIGHBOUR_NUMBERS = 2**24
_LATTICES_LARGER = 64  # since their neighbours are made only when a user asks for them


class _Local(Process):
    continuous_time: ClassVar[bool]
    moves: Callable[..., Terms]

    def __init__(
        self, moves: Callable[..., Terms] | None = None, x0: ArrayLike | None = None
    ) -> None:
        if not callable(self._given("moves", moves)):
            raise TypeError(
                "`moves` must be a function from a batch of states to (next states, weights). "
                "For a matrix, use MarkovChain or JumpProcess."
            )
        if moves is not None:
            self.moves = moves
        self.x0 = options.finite_array("x0", self._given("x0", x0))

    @property
    def changes(self) -> Changes | None:
        """On a lattice, what each move does. The process then has `move_rates` too."""
        return None

    def make_dynamics(self, observable: Observable | None, precision: str) -> Dynamics:
        return RuleDynamics(Rule(self, self._require_ready("x0", observable), precision))

    def kernel(self, x: ArrayLike) -> tfd.Distribution:
        rule = Rule(self, Observable(f=0.0), "float64", check=False)
        rule.killing = None  # the step that ends a path is a step too
        states = laws.as_batch(x, rule.shape)
        return laws.of_moves(rule.neighbours(states), rule.weights(states))

    def tabulate(self, observable: Observable, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """Next states `[b, m, *state]`, weights `[b, m]`, f `[b]` and g `[b, m]`, as arrays."""
        return Rule(self, observable, "float64", check=False).tabulate(x)


class LocalChain(_Local):
    """A chain in discrete time on a huge or infinite space.

    Args:
        moves: A function `[batch, *state] -> ([batch, m, *state], [batch, m])` in NumPy or
            TensorFlow: the next states and their probabilities, which sum to 1. Zero marks a move
            that is not possible. A subclass may write `moves(self, x)` instead.
        x0: The starting state. States are float64 tensors, counts and spins too.
    """

    continuous_time = False


class LocalJumpProcess(_Local):
    """A process in continuous time on a huge or infinite space.

    Args:
        moves: As for a `LocalChain`, with rates in place of probabilities.
        x0: The starting state.
    """

    continuous_time = True


class SpinFlips(LocalJumpProcess):
    """Sites in {0, 1} on a lattice, which flip one at a time.

    A step costs far less than with the same rule as a `LocalJumpProcess`.

    Args:
        rates: A function from `[batch, *lattice]` to one flip rate a site, or a constant. A
            subclass may write `rates(self, x)` instead.
        x0: The starting state, of zeros and ones. Its shape, 1-D or 2-D, is the lattice's.

    Attributes:
        flips: `[moves, 2]`: the flat indices of the sites that each move flips, the second −1 if
            there is one only. A subclass may set it after `__init__`, to have exchanges as well;
            `rates` then gives one rate a move.
    """

    rates: Given
    flips: np.ndarray

    def __init__(self, rates: Given | None = None, x0: ArrayLike | None = None) -> None:
        self._given("rates", rates)
        if rates is not None:
            self.rates = rates
        self.x0 = options.finite_array("x0", self._given("x0", x0))
        if self.x0.ndim not in (1, 2) or not self.x0.size:
            raise InputError(f"x0 has shape {self.x0.shape}. Give a 1-D or 2-D lattice.")
        if not np.isin(self.x0, (0, 1)).all():
            raise InputError("x0 must hold zeros and ones. For spins s = ±1, pass (s + 1) / 2.")
        sites = np.arange(self.x0.size)
        self.flips = np.stack([sites, np.full_like(sites, -1)], axis=1)

    @property
    def changes(self) -> Changes:
        """What each move does."""
        sites = np.asarray(self.flips)
        return Changes(sites, (sites >= 0).astype(int), 2)

    @property
    def windows(self) -> np.ndarray:
        """The sites that each move is known to read."""
        return self.changes.sites

    def move_rates(self, x: tf.Tensor) -> tf.Tensor:
        """The rates as `[batch, moves]`."""
        if callable(self.rates):
            return functions.tidy(lifted(self.rates, is_discrete=True)(x), x, [len(self.flips)])
        rates = options.finite_array("rates", self.rates).ravel()
        if rates.size not in (1, len(self.flips)):
            raise InputError(f"`rates` has {rates.size} entries. Give one, or {len(self.flips)}.")
        shape = [batch_size(x), len(self.flips)]
        return tf.broadcast_to(tf.constant(rates, x.dtype), shape)

    def moves(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Every next state, and the rates."""
        return following(self.changes, x), self.move_rates(x)


class _Terms(NamedTuple):
    weights: tf.Tensor
    on_move: tf.Tensor
    in_state: tf.Tensor
    neighbours: tf.Tensor | tuple[()]  # only where the control has no fast differences
    loss: tf.Tensor | tuple[()]  # only where paths may end


class _RuleChecks(Checks):
    def __init__(self, rule: Rule) -> None:
        self.rule = rule

    def inspect(self, states: np.ndarray) -> None:
        self.rule.require_valid(states[np.isfinite(states).reshape(len(states), -1).all(axis=1)])


class RuleDynamics(Dynamics):
    """Only the moves out of the walkers' own states are ever looked at."""

    def __init__(self, rule: Rule) -> None:
        what, size = "The number of moves times the size of a state", rule.count * rule.x0.size
        most = _MOST_NEIGHBOUR_NUMBERS * (1 if rule.changes is None else _LATTICES_LARGER)
        options.within_limit(what, size, "Use a smaller system.", most)
        self.rule, self.checks = rule, _RuleChecks(rule)
        self.search = self._survey = survey = Survey(rule)
        translation, inversion = survey.symmetries()
        self.space = Space(
            *("local", rule.shape, rule.precision, rule.timed),
            levels=survey.levels,
            translation=translation,
            inversion=inversion,
        )
        self.traits = Traits(
            rule.x0,
            is_lattice=bool(survey.levels or rule.changes),
            bounded=survey.bounded,
            observable_varies=survey.observable_varies,
            whole_numbers=not np.mod(survey.states, 1).any(),
            moves=rule.count,
            killed=rule.killing is not None,
        )

    def fingerprint(self) -> Fingerprint:
        return self._survey.fingerprint()

    def noise(self, seed: tf.Tensor, steps: int, batch: Size) -> tf.Tensor:
        return rows.uniforms(seed, steps, batch, self.rule.timed, self.space.precision)

    def steer(self, control: Steering, seed: int) -> Simulator:
        for part in parts_of(control, controls.DeepLatticePotential) if self.rule.changes else ():
            part.lay_out(self.geometry)
        model, rule, size = attach(control, self, seed), self.rule, self.space.size
        fast = rule.changes is not None and model.differences(rule.changes) is not None
        footprint = rule.count * (size + model.footprint)
        if fast:
            lists_neighbours = rule.g_on_pairs or not rule.timed or self.traits.killed
            footprint = 16 * (rule.count + size) + lists_neighbours * rule.count * size
            footprint += model.footprint_of_differences
        at = functools.partial(_ControlledRule, self, model, fast)
        terms = functools.partial(_terms, rule, fast)
        return Simulator(
            *(self, model, at, model.value, terms),
            views={"moves": lambda k, x: (rule.neighbours(x), at(k).tilt(x, terms(x))[0])},
            footprint=footprint,
            more_for_jacobian=model.footprint,
            stepper=functools.cache(lambda: self._stepper(model)),
        )

    @functools.cached_property
    def tables(self) -> Tables | None:
        """A lattice's rates, f and g, if each reads only a few sites."""
        if self.rule.changes is None or not self.rule.timed or self.rule.killing:
            return None
        try:
            rule = Rule(self.rule.process, self.rule.observable, "float64", check=False)
            tables = Tables(rule, self.rule.changes, prove=False)
        except UnsuitableError:
            return None
        return tables if tables.long_range is None else None

    @functools.cached_property
    def geometry(self) -> Geometry:
        shape, is_symmetric = self.rule.shape, self._survey.is_symmetric
        axes = [axis for axis, length in enumerate(shape) if length > 1]

        def holds(change: Callable[..., np.ndarray], *along: int) -> bool:
            return is_symmetric(lambda x: change(x, *(axis - len(shape) for axis in along)))

        def wraps(axis: int) -> bool:
            terms = (*self.tables.moves, *self.tables.parts) if self.tables else ()
            places = (np.unravel_index(term.sites, shape)[axis] for term in terms if term.sites)
            joined = any(
                np.diff(np.unique(each)).max(initial=0) > shape[axis] / 2 for each in places
            )
            return joined or holds(lambda x, along: np.roll(x, 1, along), axis)

        swaps = [
            pair
            for pair in itertools.combinations(axes, 2)
            if shape[pair[0]] == shape[pair[1]] and holds(np.swapaxes, *pair)
        ]
        return Geometry(
            self.rule.changes.values if self.rule.changes else 0,
            tuple(axis in axes and wraps(axis) for axis in range(len(shape))),
            tuple(axis for axis in axes if holds(np.flip, axis)),
            sum(swaps, ()),
        )

    def _stepper(self, control: controls.Potential) -> LocalStep | None:
        def form(weights: np.ndarray) -> Any:
            with control.holding(tf.constant(weights)):
                return control.local_form()

        def diagonal(x: tf.Tensor) -> tf.Tensor:
            return tf.stack([self.rule.f(x), tf.reduce_sum(self.rule.weights(x), axis=1)], axis=1)

        weights = control.get_flat()
        weights[: control.parameters] = np.random.RandomState(0).normal(size=control.parameters)
        generic = form(weights)
        if generic is None or self.tables is None:
            return None
        return LocalStep(self.tables, form, generic, diagonal, self.space.precision)


def _terms(rule: Rule, fast: bool, x: tf.Tensor) -> _Terms:
    weights = rule.weights(x)
    on_move, loss = rule.g(x, weights), rule.loss(x) if rule.killing else ()
    if not rule.timed:
        total = tf.reduce_sum(weights, axis=1)
        weights /= (total + loss if rule.killing else total)[:, None]
        on_move += rule.on_each(rule.f, rule.neighbours(x))
    return _Terms(weights, on_move, rule.f(x), () if fast else rule.neighbours(x), loss)


class _ControlledRule(Controlled):
    def __init__(
        self, dynamics: RuleDynamics, control: controls.Control, fast: bool, k: tf.Tensor
    ) -> None:
        self.rule, self.space, self.control, self.fast = (
            dynamics.rule,
            dynamics.space,
            control,
            fast,
        )
        self.k = tf.cast(k, self.rule.precision)
        if fast:
            self.differences = control.differences(self.rule.changes)

    def tilt(self, x: tf.Tensor, terms: _Terms) -> tuple[tf.Tensor, ...]:
        """The controlled weights, their log ratio to the original ones, and the local SCGF."""
        weights = terms.weights
        if self.fast:
            factor = self.differences(x)
        else:
            both = tf.concat([x[:, None], terms.neighbours], axis=1)
            values = self.control.value(tf.reshape(both, [-1, *self.rule.shape]))
            values = tf.reshape(values, [-1, self.rule.count + 1])
            factor = values[:, 1:] - values[:, :1]
        factor = tf.where(weights > 0, factor + self.k * terms.on_move, tf.zeros_like(weights))
        if self.rule.timed:
            tilted = weights * tf.exp(factor)
            scgf = tf.reduce_sum(tilted - weights, 1) + self.k * terms.in_state
            return tilted, factor, scgf - terms.loss if self.rule.killing else scgf
        top = tf.reduce_max(tf.where(weights > 0, factor, factor.dtype.min), 1, keepdims=True)
        top = tf.stop_gradient(top)
        tilted = weights * tf.exp(tf.where(weights > 0, factor - top, factor))
        total = tf.reduce_sum(tilted, axis=1, keepdims=True)
        scgf = top + tf.math.log(total)
        return tilted / total, factor - scgf, scgf[:, 0]

    def local(self, x: tf.Tensor, terms: Terms) -> Local:
        terms = _Terms(*terms)
        tilted, _, scgf = self.tilt(x, terms)
        a = tf.reduce_sum(tilted * terms.on_move, axis=1)
        if not self.rule.timed:
            return Local(scgf, a, tf.ones_like(a))
        return Local(scgf, a + terms.in_state, 1 / tf.reduce_sum(tilted, axis=1))

    def move(self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool = False) -> Move:
        terms = _terms(self.rule, self.fast, x)
        tilted, log_ratios, _ = self.tilt(x, terms)
        choice = choose(tf.stop_gradient(tilted), noise[:, 0])
        total = tf.reduce_sum(tilted, axis=1)
        # A walker at a faulty state stays there, so that the fault can be named.
        sound = tf.reshape(total > 0, [-1] + [1] * len(self.rule.shape))
        state = tf.where(sound, self.rule.land(x, choice), x)
        log_prob = tf.math.log(pick(tilted, choice) / total)
        log_ratio, on_move = (
            pick(log_ratios, choice),
            pick(terms.on_move, choice),
        )
        if not self.rule.timed:
            return choices.chain_move(state, log_prob, log_ratio, on_move)
        original = tf.reduce_sum(terms.weights, axis=1)
        escape = original + terms.loss if self.rule.killing else original, total
        observable = terms.in_state, on_move
        return choices.jump_move(
            self.space, state, log_prob, log_ratio, escape, observable, noise[:, 1]
        )
