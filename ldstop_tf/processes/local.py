"""Chains and jump processes given by a rule, whose states are never listed."""

from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.rows import batch_size
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import functions, options
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.local_dynamics import LocalSimulator
from ldstop_tf.processes.observable import Observable
from ldstop_tf.processes.rule import Rule


class _Local(Process):
    continuous_time: ClassVar[bool]
    moves: Any
    flips: np.ndarray | None = None

    def __init__(self, moves: Any = None, x0: Any = None) -> None:
        if not callable(self._given("moves", moves)):
            raise TypeError(
                "`moves` must be a function from a batch of states to (next states, weights). "
                "For a matrix, use MarkovChain or JumpProcess."
            )
        if moves is not None:
            self.moves = moves
        self.x0 = options.finite_array("x0", self._given("x0", x0))

    def simulator(self, observable: Observable | None, precision: str) -> Simulator:
        rule = Rule(self, self._require_ready("x0", observable), precision)
        return LocalSimulator(rule, self.default_potential)

    def tabulate(self, observable: Observable, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """Next states `[b, m, *state]`, weights `[b, m]`, f `[b]` and g `[b, m]`, as arrays."""
        return Rule(self, observable, "float64", check=False).tabulate(x)


class LocalChain(_Local):
    """A chain in discrete time on a huge or infinite space.

    Args:
        moves: A function `[batch, *state] -> ([batch, m, *state], [batch, m])` in TensorFlow
            operations: the next states and their probabilities, which sum to 1. Zero marks a move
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

    rates: Any
    flips: np.ndarray

    def __init__(self, rates: Any = None, x0: Any = None) -> None:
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

    def move_rates(self, x: tf.Tensor) -> tf.Tensor:
        """The rates as `[batch, moves]`."""
        if callable(self.rates):
            return functions.tidy(self.rates(x), x, [len(self.flips)])
        rates = options.finite_array("rates", self.rates).ravel()
        if rates.size not in (1, len(self.flips)):
            raise InputError(f"`rates` has {rates.size} entries. Give one, or {len(self.flips)}.")
        shape = [batch_size(x), len(self.flips)]
        return tf.broadcast_to(tf.constant(rates, x.dtype), shape)

    def moves(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Every next state, and the rates."""
        flipped = (self.flips[:, :, None] == np.arange(self.x0.size)).any(axis=1)
        mask = flipped.reshape(-1, *self.x0.shape)
        return tf.where(mask, 1 - x[:, None], x[:, None]), self.move_rates(x)
