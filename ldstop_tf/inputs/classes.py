"""Communicating classes: refusing a reducible process, and cutting one down."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ldstop_tf.errors import InputError, ReducibleError
from ldstop_tf.inputs import sums
from ldstop_tf.inputs.containers import is_frame, is_graph, is_sparse
from ldstop_tf.inputs.matrices import LabelledMatrix, read_adjacency
from ldstop_tf.inputs.messages import show_some

KINDS = ("auto", "transitions", "rates", "weights")
_OFFER = (
    " To study the time until absorption, pass `absorbing=labels` to MarkovChain or JumpProcess: "
    "paths are then killed there."
)


def largest_class(obj: object, weight: str | None = None, *, kind: str = "auto") -> Any:
    """Keep the largest set of states that can all reach one another.

    Moves that leave the set are dropped, so the result is the process that is
    never offered them, not the original process conditioned to stay.

    Args:
        obj: a networkx graph, a DataFrame or a matrix. It is not changed.
        weight: for a graph, the edge attribute you will walk by; edges where it is 0
            connect nothing.
        kind: what a matrix holds. The rows of `"transitions"` are renormalised; `"rates"` and
            `"weights"` keep their values, but a generator's diagonal is recomputed. `"auto"`
            takes a matrix for transitions if its rows sum to 1.

    Returns:
        A graph, DataFrame, dict, sparse matrix or NumPy array, as `obj` was. The first three keep
        their labels. A matrix is renumbered: `largest_class_states` tells which rows remain.
    """
    if kind not in KINDS:
        raise InputError(f"kind={kind!r} is not known. Choose from {show_some(KINDS)}.")
    labelled = read_adjacency(obj, weight, "The matrix")
    keep = _positions_to_keep(labelled)
    states = [labelled.states[position] for position in keep]
    if is_graph(obj):
        # A subgraph view may list its nodes in hash order, which differs between runs.
        graph = obj.copy()
        graph.remove_nodes_from(set(obj).difference(states))
        return graph
    matrix = _restrict(labelled, keep, kind)
    if is_frame(obj):
        import pandas as pd

        labels = pd.Index(states)
        return pd.DataFrame(matrix.toarray(), index=labels, columns=labels)
    if is_sparse(obj):
        return type(obj)(matrix) if sparse.issparse(obj) else matrix
    if isinstance(obj, Mapping):
        rows: dict[Hashable, dict[Hashable, float]] = {state: {} for state in states}
        for (source, target), value in sorted(matrix.todok().items()):
            rows[states[source]][states[target]] = float(value)
        return rows
    return matrix.toarray()


def largest_class_states(obj: object, weight: str | None = None) -> list[Hashable]:
    """The labels (for a plain matrix, the row numbers) that `largest_class` keeps, in order.

    Use it to cut an array of values down to match: `f[largest_class_states(matrix)]`.
    """
    labelled = read_adjacency(obj, weight, "The matrix")
    return [labelled.states[position] for position in _positions_to_keep(labelled)]


def require_irreducible(labelled: LabelledMatrix, remedy: str) -> None:
    """Refuse a process unless every state can reach every other; `remedy` is a line of code.

    Without one, the matrix has been counted from data.
    """
    count, inside = _find_largest(labelled)
    if count == 1 and labelled.matrix.nnz:
        return
    _require_a_cycle(labelled, inside)
    states = labelled.states
    stuck = np.flatnonzero(np.diff(labelled.off_diagonal().matrix.indptr) == 0)
    absorbing = f" Absorbing, with no way out: {show_some(states, stuck)}." if stuck.size else ""
    remedy = f"`{remedy}`." if remedy else "a sequence without its visits to the others."
    remedy += _OFFER if stuck.size else ""
    raise ReducibleError(
        f"The process is reducible: its {len(states):,} states fall into {count:,} communicating "
        f"classes, so the long-time answer depends on where it starts.{absorbing} Outside the "
        f"largest class, of {inside.sum():,} states: {show_some(states, np.flatnonzero(~inside))}."
        f" To keep only that class, use {remedy}"
    )


def _find_largest(labelled: LabelledMatrix) -> tuple[int, np.ndarray]:
    """The number of classes, and a mask of the largest.

    Among equals, take one that has a move, then one that cannot be left, then the first.
    """
    count, classes = connected_components(labelled.matrix, connection="strong")
    if count == 1:
        return 1, classes == 0
    moves = labelled.matrix.data > 0
    sources, targets = classes[labelled.sources[moves]], classes[labelled.matrix.indices[moves]]
    has_move = np.bincount(sources[sources == targets], minlength=count) > 0
    is_closed = np.bincount(sources[sources != targets], minlength=count) == 0
    merit = 4 * np.bincount(classes) + 2 * has_move + is_closed
    return count, classes == classes[merit[classes].argmax()]


def _require_a_cycle(labelled: LabelledMatrix, inside: np.ndarray) -> None:
    if inside.sum() == 1 and labelled.matrix.diagonal()[inside][0] <= 0:
        stuck = np.flatnonzero(np.diff(labelled.matrix.indptr) == 0)
        raise ReducibleError(
            "The process is reducible: it never returns to a state, so there is no class for "
            "`ld.largest_class` to keep. Add the moves that lead back. Absorbing, with no way "
            f"out: {show_some(labelled.states, stuck) or 'none'}.{_OFFER}"
        )


def _positions_to_keep(labelled: LabelledMatrix) -> np.ndarray:
    _, inside = _find_largest(labelled)
    _require_a_cycle(labelled, inside)
    return np.flatnonzero(inside)


def _restrict(labelled: LabelledMatrix, keep: np.ndarray, kind: str) -> sparse.csr_array:
    whole = labelled.matrix
    part = LabelledMatrix(whole[keep][:, keep], range(keep.size))
    if kind == "transitions" or (kind == "auto" and sums.is_stochastic(whole)):
        return part.normalised().matrix
    if sums.is_generator(whole):
        rates = part.off_diagonal().matrix
        return sparse.csr_array(rates - sparse.diags_array(rates.sum(axis=1)))
    return part.matrix
