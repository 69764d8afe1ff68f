"""Chains and jump processes given by a matrix."""

import functools
from collections.abc import Hashable, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from scipy import sparse

from ldstop_tf import controls
from ldstop_tf._backend import laws, ranges, rows
from ldstop_tf._backend.distributions import tfd
from ldstop_tf._backend.rows import Size
from ldstop_tf._numerics.digest import digest
from ldstop_tf._numerics.ledger import Ledger
from ldstop_tf._numerics.table import Table
from ldstop_tf.core.counts import Counts
from ldstop_tf.core.dynamics import (
    Controlled,
    Dynamics,
    Fingerprint,
    Local,
    Move,
    Search,
    Simulator,
    Steering,
    Terms,
    Traits,
)
from ldstop_tf.core.space import Space
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import functions, markov, values
from ldstop_tf.inputs.matrices import LabelledMatrix
from ldstop_tf.processes import choices
from ldstop_tf.processes.base import Process, attach
from ldstop_tf.processes.counted import CountChecks
from ldstop_tf.processes.observable import Observable

_NEVER = -1e6  # the log factor on a move that ends the path


class _Listed(Process):
    continuous_time: ClassVar[bool]
    _visits: np.ndarray | None = None  # the transitions seen from each state, if it was counted

    def _set_up(self, labelled: LabelledMatrix, x0: Hashable, absorbing: object = None) -> None:
        self.labelled = labelled
        x0 = getattr(self, "x0", None) if x0 is None else x0
        self.start = None if x0 is None else values.locate_state(labelled.states, x0)
        if absorbing is not None:
            self.ends = (self._read_end(absorbing),)

    def _read_end(self, where: object) -> np.ndarray:
        marked = values.marked_states(where, self.states)
        dead = np.any([marked, *self.ends], axis=0)
        if not marked.any() or dead.all():
            raise InputError(
                f"{'Every' if marked.any() else 'No'} state is marked as one where paths end. "
                "Give the labels of some of them."
            )
        if self.start is not None and dead[self.start]:
            raise InputError("x0 is a state where paths end. Start among those that are alive.")
        return marked

    def _matrix(self, name: str, value: object) -> object:
        matrix = self._given(name, value)
        return matrix() if value is None and callable(matrix) else matrix

    @property
    def states(self) -> Sequence[Hashable]:
        """The labels of the states. Functions and simulations use positions in this list."""
        return self.labelled.states

    def make_dynamics(self, observable: Observable | None, precision: str) -> Dynamics:
        return ListedDynamics(self, self._require_ready("labelled", observable))

    def kernel(self, x: ArrayLike) -> tfd.Distribution:
        matrix = self.labelled.matrix
        return laws.of_rows(
            matrix.data, matrix.indices, matrix.indptr, laws.as_batch(x, (), tf.int32)
        )


class MarkovChain(_Listed):
    """A chain in discrete time on states that can be listed.

    Args:
        transitions: A row-stochastic matrix: nested lists, NumPy, SciPy sparse (it stays sparse),
            a tensor, a DataFrame or a dict of dicts. A subclass may write `transitions(self)`.
        x0: The label of the state where walkers start; by default they start everywhere. The
            long-time results do not depend on it, unless states are absorbing.
        absorbing: The labels of states where paths end, as in `killed`. The matrix may then be
            reducible.
    """

    continuous_time = False

    def __init__(
        self, transitions: object = None, x0: Hashable = None, *, absorbing: object = None
    ) -> None:
        matrix = markov.read_transitions(self._matrix("transitions", transitions), absorbing)
        self._set_up(matrix, x0, absorbing)

    @classmethod
    def random_walk(cls, graph: object, weight: str | None = None, x0: Hashable = None) -> Self:
        """The walk that leaves each node along an edge chosen at random.

        Args:
            graph: A networkx graph, or an adjacency matrix whose entries are the weights.
            weight: The edge attribute to choose in proportion to; by default edges are equal.
            x0: As for a `MarkovChain`.
        """
        chain = cls.__new__(cls)
        chain._set_up(markov.read_walk(graph, weight), x0)
        return chain

    @classmethod
    def from_sequence(
        cls, *sequences: object, x0: Hashable = None, absorbing: object = None
    ) -> Self:
        """The chain whose probabilities are the frequencies of observed transitions.

        The errors of its results hold the noise in the counts. A transition that was never seen is
        taken to be impossible. It warns if the data are plainly not Markov.

        Args:
            sequences: One or more lists, arrays, Series or strings of labels. None or NaN is a gap.
            x0: As for a `MarkovChain`.
            absorbing: As for a `MarkovChain`.
        """
        chain = cls.__new__(cls)
        transitions, chain._visits = markov.read_sequences(sequences, absorbing)
        chain._set_up(transitions, x0, absorbing)
        return chain


class JumpProcess(_Listed):
    """A process in continuous time on states that can be listed.

    Args:
        rates: The rates from row to column, alone or as a generator, in any container that
            `MarkovChain` takes. A subclass may write `rates(self)` instead.
        x0: As for a `MarkovChain`.
        absorbing: As for a `MarkovChain`.
    """

    continuous_time = True

    def __init__(
        self, rates: object = None, x0: Hashable = None, *, absorbing: object = None
    ) -> None:
        self._set_up(markov.read_rates(self._matrix("rates", rates), absorbing), x0, absorbing)


class _Tensors(NamedTuple):
    """The table as eager tensors, which graphs capture without copying."""

    sources: tf.Tensor
    targets: tf.Tensor
    starts: tf.Tensor
    base: tf.Tensor
    on_move: tf.Tensor
    in_state: tf.Tensor


class _Among(Search):
    def __init__(self, alive: np.ndarray, starts_everywhere: bool, table: Table) -> None:
        self.alive, self.starts_everywhere, self.table = alive, starts_everywhere, table

    def first_states(self, count: int, random: np.random.Generator) -> np.ndarray | None:
        states = np.flatnonzero(self.alive)
        return states[random.integers(len(states), size=count)] if self.starts_everywhere else None

    def is_alive(self, states: np.ndarray) -> np.ndarray:
        return self.alive[states]

    def extent(self) -> tuple[float, float]:
        table = self.table
        f, g = table.in_state[self.alive], table.on_move[self.alive[table.targets]]
        gains = g.min(initial=np.inf), g.max(initial=-np.inf)
        gains = ranges.product(gains, (0.0, np.inf)) if table.timed else gains
        return ranges.total((f.min(), f.max()), gains)


def _with_loops(labelled: LabelledMatrix, dead: np.ndarray) -> LabelledMatrix:
    """Where a path has ended or cannot move, it moves to the same state, which changes nothing."""
    matrix = sparse.csr_array(sparse.diags_array(1.0 * ~dead) @ labelled.matrix)
    return LabelledMatrix(
        matrix + sparse.diags_array(1.0 * (matrix.sum(axis=1) == 0)), labelled.states
    )


class ListedDynamics(Dynamics):
    """A step is a binary search in one row, so it costs less than the state's out-degree."""

    def __init__(self, process: _Listed, observable: Observable) -> None:
        labelled, labels, timed = process.labelled, process.states, process.continuous_time
        self.alive = ~np.any([np.zeros(len(labels), bool), *process.ends], axis=0)
        labelled = _with_loops(labelled, ~self.alive) if process.ends else labelled
        matrix = labelled.matrix
        self.f = values.state_values(observable.f, labels)
        self.g = values.move_values(observable.g, labelled)
        if timed:
            self.g = np.where(labelled.sources == matrix.indices, 0.0, self.g)
        self.table = Table(matrix, self.f, self.g, timed)
        self.space = Space("listed", (), "float64", timed, len(labels), transitions=matrix.nnz)
        # Each chunk of steps makes the table of transitions anew.
        chunk = int(np.clip(matrix.nnz // 64, 256, 4096))
        self.traits = Traits(
            np.array(self.alive.argmax() if process.start is None else process.start),
            labels=labels,
            bounded=True,
            calls_user_code=False,
            chunk=chunk,
            killed=bool(process.ends),
        )
        self.search = _Among(self.alive, process.start is None, self.table)
        self.search_depth = int(np.diff(matrix.indptr).max() - 1).bit_length()
        if process._visits is not None:
            self.checks = CountChecks(Counts(self.ledger, self.alive, process._visits), self.starts)

    @property
    def starts(self) -> np.ndarray:
        """The states in which paths start, each as likely as the others."""
        everywhere = self.search.first_states(0, np.random.default_rng(0)) is not None
        return np.flatnonzero(self.alive) if everywhere else self.traits.start[None]

    @property
    def ledger(self) -> Ledger:
        """With the states where paths end, and the moves into them."""
        table = self.table
        moves = table.sources, table.targets, table.matrix.data, table.on_move
        return Ledger(*moves, table.in_state, 0 * self.f, table.timed)

    def fingerprint(self) -> Fingerprint:
        matrix = self.table.matrix
        parts = [self.space.continuous_time, matrix.indptr, matrix.indices, matrix.data]
        if self.traits.killed:  # the start then decides which classes count
            parts += [self.alive, self.starts]
        process = digest(*parts)
        return Fingerprint(process, digest(self.f, self.g))

    def noise(self, seed: tf.Tensor, steps: int, batch: Size) -> tf.Tensor:
        return rows.uniforms(seed, steps, batch, self.space.continuous_time, "float64")

    def steer(self, control: Steering, seed: int) -> Simulator:
        states, space = functions.probe_batch(self.traits.start, "int32"), self.space
        is_table = isinstance(control, controls.TransitionTable)
        takes_pairs = isinstance(control, controls.Transitions) and not is_table
        example = tf.stack([states, states], axis=1) if takes_pairs else tf.zeros_like(states)
        model = attach(control, self, seed, example)
        if takes_pairs:
            functions.check(f"{type(model).__name__}.call", model, (), example)
        at = functools.partial(_ControlledMatrix, self, model)

        def entries(k: tf.Tensor, x: tf.Tensor) -> Terms:
            return at(k).entries, self.tensors.targets, self.tensors.starts

        return Simulator(
            self,
            model,
            at,
            model.value if isinstance(model, controls.Potential) else None,
            views={"rate_matrix" if space.continuous_time else "transition_matrix": entries},
            footprint=8,
            more_for_jacobian=4 * (space.transitions + model.footprint * space.states),
        )

    @functools.cached_property
    def tensors(self) -> _Tensors:
        table = self.table
        whole = (a.astype(np.int32) for a in (table.sources, table.targets, table.matrix.indptr))
        with tf.init_scope():
            arrays = *whole, table.matrix.data, table.on_move, table.in_state
            return _Tensors(*map(tf.constant, arrays))


class _ControlledMatrix(Controlled):
    def __init__(self, dynamics: ListedDynamics, control: controls.Control, k: tf.Tensor) -> None:
        self.dynamics, self.k, self.tensors = dynamics, k, dynamics.tensors
        self.timed, states = dynamics.space.continuous_time, dynamics.space.states
        sources, targets, base = self.tensors.sources, self.tensors.targets, self.tensors.base
        self.is_potential = isinstance(control, controls.Potential)
        if self.is_potential:
            potential = control.value(tf.range(states))
            change = tf.gather(potential, targets) - tf.gather(potential, sources)
            factor = k * self.tensors.on_move + change
        else:
            factor = control.log_factors(sources, targets, base)
        if dynamics.traits.killed:
            factor += tf.gather(_NEVER * ~dynamics.alive, targets)
        logits = tf.math.log(base) + factor
        top = tf.stop_gradient(tf.math.unsorted_segment_max(logits, sources, states))
        self.log_total = top + tf.math.log(self._sum(tf.exp(logits - tf.gather(top, sources))))
        self.log_prob = logits - tf.gather(self.log_total, sources)
        self.log_ratio = factor if self.timed else factor - tf.gather(self.log_total, sources)
        self.entries = base * tf.exp(factor) if self.timed else tf.exp(self.log_prob)
        self.escape = self._sum(base), tf.exp(self.log_total)
        self.cumulative = tf.pad(tf.cumsum(tf.stop_gradient(tf.exp(self.log_prob))), [[1, 0]])
        self._everywhere = self._at_every_state()

    def _sum(self, on_moves: tf.Tensor) -> tf.Tensor:
        sources, states = self.tensors.sources, self.dynamics.space.states
        return tf.math.unsorted_segment_sum(on_moves, sources, states)

    def _at_every_state(self) -> Local:
        base, in_state = self.tensors.base, self.tensors.in_state
        a = in_state + self._sum(self.entries * self.tensors.on_move)
        excess = self._sum(base * tf.math.expm1(self.log_ratio)) if self.timed else 0.0
        if not self.is_potential:
            scgf = self.k * a - self._sum(self.entries * self.log_ratio) + excess
        else:
            scgf = excess + self.k * in_state if self.timed else self.log_total
        return Local(scgf, a, 1 / self.escape[1] if self.timed else tf.ones_like(a))

    def local(self, x: tf.Tensor, terms: Terms) -> Local:
        return Local(*(tf.gather(part, x) for part in self._everywhere))

    def _choose(self, x: tf.Tensor, uniform: tf.Tensor) -> tf.Tensor:
        starts = self.tensors.starts
        entry, end = tf.gather(starts, x), tf.gather(starts, x + 1)
        target = tf.gather(self.cumulative, entry) + uniform
        for level in reversed(range(self.dynamics.search_depth)):
            further = tf.minimum(entry + 2**level, end - 1)
            entry = tf.where(tf.gather(self.cumulative, further) <= target, further, entry)
        return entry

    def move(self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool = False) -> Move:
        entry = self._choose(x, noise[:, 0])
        tables = (self.tensors.targets, self.log_prob, self.log_ratio, self.tensors.on_move)
        state, log_prob, log_ratio, on_move = (tf.gather(table, entry) for table in tables)
        if not self.timed:
            return choices.chain_move(state, log_prob, log_ratio, on_move)
        escape = tf.gather(self.escape[0], x), tf.gather(self.escape[1], x)
        observable = tf.gather(self.tensors.in_state, x), on_move
        return choices.jump_move(
            self.dynamics.space, state, log_prob, log_ratio, escape, observable, noise[:, 1]
        )
