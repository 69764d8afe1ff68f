"""Values attached to the states and moves of a listed process."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
from scipy import sparse

from ldstop_tf.errors import FunctionError, InputError
from ldstop_tf.inputs import containers
from ldstop_tf.inputs.combinations import Combination
from ldstop_tf.inputs.containers import Frame, Numbers
from ldstop_tf.inputs.frames import frame_numbers, read_frame, with_row_labels
from ldstop_tf.inputs.labels import MISSING, find_labels, require_labels
from ldstop_tf.inputs.matrices import LabelledMatrix
from ldstop_tf.inputs.messages import show, show_some
from ldstop_tf.inputs.moves import read_rows
from ldstop_tf.inputs.tabulation import tabulate


def locate_state(states: Sequence[Hashable], label: object, name: str = "x0") -> int:
    """The position of the state with this label. A number is a label, never a position."""
    if isinstance(label, list) or hasattr(label, "__array__"):
        array = np.asarray(label)
        label = array.item() if array.size == 1 else tuple(array.ravel().tolist())
    if isinstance(states, range) and isinstance(label, int) and label in states:
        return states.index(label)
    try:
        position = int(find_labels([label], states)[0])
    except TypeError:  # unhashable, so it labels nothing
        position = MISSING
    if position == MISSING:
        raise InputError(
            f"{name}={show(label)} is not a state. Give the label of one: {show_some(states)}."
        )
    return position


def locate_states(states: Sequence[Hashable], labels: object, name: str) -> np.ndarray:
    """The positions of one label, or of a collection of them."""
    is_label = isinstance(labels, str) or (isinstance(labels, tuple) and labels in states)
    if is_label or not isinstance(labels, Iterable) or getattr(labels, "shape", None) == ():
        labels = [labels]
    return np.array([locate_state(states, label, name) for label in labels], int)


def marked_states(where: object, states: Sequence[Hashable]) -> np.ndarray:
    """A mask, from labels, from a mask, or from a function of state indices."""
    if callable(where):
        return tabulate(where, "where", np.arange(len(states))) != 0
    if isinstance(where, list | np.ndarray) and len(where) == len(states):
        is_mask = all(isinstance(each, bool | np.bool_) for each in where)
        if is_mask and not isinstance(states[0], bool):
            return np.array(where)
    return np.isin(np.arange(len(states)), locate_states(states, where, "absorbing"))


def state_values(f: object, states: Sequence[Hashable]) -> np.ndarray:
    """The value of `f` at each state, as float64.

    `f` is None (zero), a number, one value a state (in order, or by label in a dict, Series
    or networkx view, where other labels are ignored), or a function of state indices.
    """
    if isinstance(f, Combination):
        return f.total(lambda part: state_values(part, states))
    indices = np.arange(len(states))
    # A degree view can be called too, but with labels.
    function = f if callable(f) and not containers.is_node_view(f) else None
    values = _listed_values(f, states) if function is None else tabulate(function, "f", indices)
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        raise (InputError if function is None else FunctionError)(
            f"`f` is {values[bad[0]]} at state {show(states[bad[0]])}. Give every state a "
            "finite value."
        )
    return values


def move_values(g: object, labelled: LabelledMatrix) -> np.ndarray:
    """The value of `g` on each possible move, as float64 in the order of `labelled.matrix.data`.

    `g` is None (zero), a number, a matrix (a DataFrame goes by label), or a function g(x, y) of
    state indices. What it says of moves that cannot happen is ignored.
    """
    if isinstance(g, Combination):
        return g.total(lambda part: move_values(part, labelled))
    if callable(g):
        values = tabulate(g, "g", labelled.sources, labelled.matrix.indices)
    else:
        values = _matrix_values(g, labelled)
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        raise (FunctionError if callable(g) else InputError)(
            f"`g` is {values[bad[0]]} on the move {labelled.describe_move(bad[0])}, which can "
            "happen. Give every possible move a finite value. (Entropy production is finite "
            "only if every move can be reversed.)"
        )
    return values


def _listed_values(f: object, states: Sequence[Hashable]) -> np.ndarray:
    size = len(states)
    if f is None:
        return np.zeros(size)
    if containers.is_frame(f) and f.shape[1] == 1:
        f = f.iloc[:, 0]
    if containers.is_node_view(f):
        f = dict(f)
    if containers.is_series(f) or (isinstance(f, Mapping) and not containers.is_sparse(f)):
        items = list(f.items())
        positions = require_labels(states, [label for label, _ in items], "`f`", "value")
        f = [items[position][1] for position in positions]
    values = containers.dense_numbers(f, "`f`")
    if values.ndim == 0:
        return np.full(size, values)
    if values.shape not in ((size,), (size, 1), (1, size)):
        remedy = (
            "A matrix of values on moves goes in `g`."
            if values.shape == (size, size)
            else "Give one value a state, in the order of `process.states`, or a dict by label."
        )
        raise InputError(f"`f` has shape {values.shape}, but there are {size} states. {remedy}")
    return values.reshape(size).copy()


def _matrix_values(g: object, labelled: LabelledMatrix) -> np.ndarray:
    sources, targets, states = labelled.sources, labelled.matrix.indices, labelled.states
    if g is None:
        return np.zeros(sources.size)
    if containers.is_frame(g):
        table, rows, columns = _labelled_table(g, states)
        return np.asarray(table[rows[sources], columns[targets]])
    if isinstance(g, Mapping) and not containers.is_sparse(g):
        table, labels = read_rows(g, "`g`")
        at = locate_states(states, labels, "In `g`, the label")
        entries = table.tocoo()
        g = sparse.csr_array((entries.data, (at[entries.row], at[entries.col])), (len(states),) * 2)
    read = containers.sparse_numbers if containers.is_sparse(g) else containers.dense_numbers
    table = read(g, "`g`")
    if table.ndim == 0:
        return np.full(sources.size, table)
    if table.shape != labelled.matrix.shape:
        remedy = (
            "One value a state goes in `f`."
            if table.shape == (len(states),)
            else "Entry (x, y) is the value of the move from x to y."
        )
        raise InputError(
            f"`g` has shape {table.shape}, but the process needs {labelled.matrix.shape}. {remedy}"
        )
    return np.asarray(table[sources, targets])


def _labelled_table(
    frame: Frame, states: Sequence[Hashable]
) -> tuple[Numbers, np.ndarray, np.ndarray]:
    """The frame's numbers, and the row and the column of each state."""
    frame = with_row_labels(frame)
    if frame.shape[0] == frame.shape[1]:
        table, rows = read_frame(frame, "`g`")
        columns = rows
    else:
        table = frame_numbers(frame, "`g`")
        rows, columns = frame.index.tolist(), frame.columns.tolist()
    return (
        table,
        require_labels(states, rows, "`g`", "row"),
        require_labels(states, columns, "`g`", "column"),
    )
