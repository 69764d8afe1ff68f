"""Simulating a chain or jump process given by a sparse matrix."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf import controls
from ldstop_tf._backend import rows
from ldstop_tf._numerics.digest import digest
from ldstop_tf._numerics.table import Bracket, Table
from ldstop_tf.core.dynamics import Controlled, Local, Move, Simulator
from ldstop_tf.core.space import Space
from ldstop_tf.inputs import functions, values
from ldstop_tf.inputs.matrices import LabelledMatrix
from ldstop_tf.processes import choices
from ldstop_tf.processes.observable import Observable


class ListedSimulator(Simulator):
    """A step is a binary search in one row, so it costs less than the state's out-degree."""

    bounded = True
    calls_user_code = False

    def __init__(
        self,
        labelled: LabelledMatrix,
        continuous_time: bool,
        start: int | None,
        observable: Observable,
    ) -> None:
        matrix = labelled.matrix
        self.f = values.state_values(observable.f, labelled.states)
        self.g = values.move_values(observable.g, labelled)
        self.table = Table(matrix, self.f, self.g, continuous_time)
        self.labels = labelled.states
        self.space = Space(
            "listed",
            (),
            continuous_time=continuous_time,
            states=matrix.shape[0],
            transitions=matrix.nnz,
        )
        self.start, self._spread_out = np.array(start or 0), start is None
        self.search_depth = int(np.diff(matrix.indptr).max() - 1).bit_length()
        # Each chunk of steps makes the table of transitions anew.
        self.chunk = int(np.clip(matrix.nnz // 64, 256, 4096))

    def default_control(self, potential: bool) -> controls.Control:
        if potential:
            return controls.TablePotential()
        return controls.RateTable() if self.space.continuous_time else controls.TransitionTable()

    def attach(self, control: controls.Control, seed: int) -> None:
        self.control = control
        super().attach(control, seed)
        if self._takes_pairs:
            pairs = self._control_input(functions.probe_batch(self.start, "int32"))
            functions.check(f"{type(control).__name__}.call", control, (), pairs)

    @property
    def _takes_pairs(self) -> bool:
        control = self.control
        is_table = isinstance(control, controls.TransitionTable)
        return isinstance(control, controls.Transitions) and not is_table

    def _control_input(self, states: tf.Tensor) -> tf.Tensor:
        if self._takes_pairs:
            return tf.stack([states, states], axis=1)
        return tf.zeros_like(states)

    @property
    def footprint(self) -> int:
        return 8

    @property
    def jacobian_footprint(self) -> int:
        each_state = self.control.footprint * self.space.states
        return 4 * (self.space.transitions + each_state + self.control.parameters)

    def first_states(self, count: int, random: np.random.Generator) -> np.ndarray:
        if self._spread_out:
            return random.integers(self.space.states, size=count).astype(np.int32)
        return super().first_states(count, random)

    def noise(self, seed: tf.Tensor, steps: Any, batch: Any) -> tf.Tensor:
        return rows.uniforms(seed, steps, batch, self.space.continuous_time, "float64")

    @functools.cached_property
    def tensors(self) -> dict[str, tf.Tensor]:
        """The table as eager tensors, which graphs capture without copying."""
        table = self.table
        whole = {"sources": table.sources, "targets": table.targets, "starts": table.matrix.indptr}
        real = {"base": table.matrix.data, "on_move": table.on_move, "in_state": table.in_state}
        with tf.init_scope():
            return {
                **{name: tf.constant(array.astype(np.int32)) for name, array in whole.items()},
                **{name: tf.constant(array) for name, array in real.items()},
            }

    def at(self, k: tf.Tensor) -> "_ControlledMatrix":
        return _ControlledMatrix(self, k)

    def views(self) -> dict[str, Any]:
        def entries(k: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
            return self.at(k).entries, self.tensors["targets"], self.tensors["starts"]

        return {"rate_matrix" if self.space.continuous_time else "transition_matrix": entries}

    def fingerprint(self) -> dict[str, str]:
        matrix = self.table.matrix
        process = digest(self.space.continuous_time, matrix.indptr, matrix.indices, matrix.data)
        return {"process": process, "observable": digest(self.f, self.g)}

    def bracket(self, weights: np.ndarray, k: float) -> Bracket:
        with self.control.holding(tf.constant(weights)):
            if self.has_local_scgf:
                potential = self.control.value(tf.range(self.space.states)).numpy()
            else:
                controlled = self.at(tf.constant(k, tf.float64))
                reward = controlled.everywhere().scgf.numpy()
                potential = self.table.value_of(controlled.entries.numpy(), reward)
        return self.table.bracket(potential, k)


class _ControlledMatrix(Controlled):
    def __init__(self, simulator: ListedSimulator, k: tf.Tensor) -> None:
        self.simulator, self.k, self.tensors = simulator, k, simulator.tensors
        self.timed = simulator.space.continuous_time
        sources, targets, base = (self.tensors[name] for name in ("sources", "targets", "base"))
        control, states = simulator.control, simulator.space.states
        if simulator.has_local_scgf:
            potential = control.value(tf.range(states))
            change = tf.gather(potential, targets) - tf.gather(potential, sources)
            factor = k * self.tensors["on_move"] + change
        else:
            factor = control.log_factors(sources, targets, base)
        logits = tf.math.log(base) + factor
        top = tf.stop_gradient(tf.math.unsorted_segment_max(logits, sources, states))
        self.log_total = top + tf.math.log(self._sum(tf.exp(logits - tf.gather(top, sources))))
        self.log_prob = logits - tf.gather(self.log_total, sources)
        self.log_ratio = factor if self.timed else factor - tf.gather(self.log_total, sources)
        self.entries = base * tf.exp(factor) if self.timed else tf.exp(self.log_prob)
        self.escape = self._sum(base), tf.exp(self.log_total)
        self.cumulative = tf.pad(tf.cumsum(tf.stop_gradient(tf.exp(self.log_prob))), [[1, 0]])
        self._everywhere = self.everywhere()

    def _sum(self, on_moves: tf.Tensor) -> tf.Tensor:
        sources, states = self.tensors["sources"], self.simulator.space.states
        return tf.math.unsorted_segment_sum(on_moves, sources, states)

    def everywhere(self) -> Local:
        """`local` at every state."""
        base, in_state = self.tensors["base"], self.tensors["in_state"]
        a = in_state + self._sum(self.entries * self.tensors["on_move"])
        excess = self._sum(base * tf.math.expm1(self.log_ratio)) if self.timed else 0.0
        if not self.simulator.has_local_scgf:
            scgf = self.k * a - self._sum(self.entries * self.log_ratio) + excess
        else:
            scgf = excess + self.k * in_state if self.timed else self.log_total
        return Local(scgf, a, 1 / self.escape[1] if self.timed else tf.ones_like(a))

    def local(self, x: tf.Tensor, terms: Any) -> Local:
        return Local(*(tf.gather(part, x) for part in self._everywhere))

    def _choose(self, x: tf.Tensor, uniform: tf.Tensor) -> tf.Tensor:
        starts = self.tensors["starts"]
        entry, end = tf.gather(starts, x), tf.gather(starts, x + 1)
        target = tf.gather(self.cumulative, entry) + uniform
        for level in reversed(range(self.simulator.search_depth)):
            further = tf.minimum(entry + 2**level, end - 1)
            entry = tf.where(tf.gather(self.cumulative, further) <= target, further, entry)
        return entry

    def move(self, x: tf.Tensor, noise: tf.Tensor, pathwise: bool = False) -> Move:
        entry = self._choose(x, noise[:, 0])
        tables = (self.tensors["targets"], self.log_prob, self.log_ratio, self.tensors["on_move"])
        state, log_prob, log_ratio, on_move = (tf.gather(table, entry) for table in tables)
        if not self.timed:
            return choices.chain_move(state, log_prob, log_ratio, on_move)
        escape = tf.gather(self.escape[0], x), tf.gather(self.escape[1], x)
        observable = tf.gather(self.tensors["in_state"], x), on_move
        return choices.jump_move(state, log_prob, log_ratio, escape, observable, noise[:, 1])
