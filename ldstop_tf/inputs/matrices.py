"""One sparse, labelled form for a square matrix in any container."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ldstop_tf.errors import InputError
from ldstop_tf.inputs import sums
from ldstop_tf.inputs.containers import (
    dense_numbers,
    is_frame,
    is_graph,
    is_sparse,
    sparse_numbers,
)
from ldstop_tf.inputs.frames import read_frame
from ldstop_tf.inputs.graphs import read_graph
from ldstop_tf.inputs.messages import show, warn_of_repair
from ldstop_tf.inputs.moves import read_rows


@dataclass(frozen=True, eq=False)
class LabelledMatrix:
    """A square matrix whose entry (x, y) belongs to the move from state x to state y.

    Attributes:
        matrix: a float64 copy, with sorted indices and no stored zeros or duplicates.
        states: the labels: a list, or `range(n)` if the input had none.
    """

    matrix: sparse.csr_array
    states: Sequence[Hashable]

    def __post_init__(self) -> None:
        matrix = sparse.csr_array(self.matrix, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        object.__setattr__(self, "matrix", matrix)

    @property
    def sources(self) -> np.ndarray:
        """The row of each stored entry; `matrix.indices` holds the columns."""
        return np.repeat(np.arange(len(self.states)), np.diff(self.matrix.indptr))

    def describe_move(self, entry: int) -> str:
        """Where a stored entry is, in the user's labels."""
        source, target = self.sources[entry], self.matrix.indices[entry]
        return f"from state {show(self.states[source])} to state {show(self.states[target])}"

    def normalised(self) -> "LabelledMatrix":
        """Each row divided by its sum."""
        matrix = self.matrix.copy()
        matrix.data /= matrix.sum(axis=1)[self.sources]
        return LabelledMatrix(matrix, self.states)

    def off_diagonal(self) -> "LabelledMatrix":
        """The same with a zero diagonal."""
        matrix = self.matrix.copy()
        matrix.data[self.sources == matrix.indices] = 0.0
        return LabelledMatrix(matrix, self.states)


def read_matrix(obj: object, name: str) -> LabelledMatrix:
    """Read a square matrix of finite numbers; `name` is what errors call it."""
    if isinstance(obj, LabelledMatrix):
        labelled = obj
    elif is_graph(obj):
        raise InputError(
            f"{name} must be a matrix, but is a graph. Use `ld.MarkovChain.random_walk(graph)` "
            "for a walk on it, or pass `networkx.to_pandas_adjacency(graph)`."
        )
    elif is_frame(obj):
        labelled = LabelledMatrix(*read_frame(obj, name))
    elif isinstance(obj, Mapping) and not is_sparse(obj):
        labelled = LabelledMatrix(*read_rows(obj, name))
    else:
        numbers = sparse_numbers(obj, name) if is_sparse(obj) else dense_numbers(obj, name)
        _require_square(numbers.shape, name)
        labelled = LabelledMatrix(numbers, range(numbers.shape[0]))
    labelled = _without_blanks(labelled, name)
    _require_finite(labelled, name)
    return _without_rounding(labelled)


def read_adjacency(obj: object, weight: str | None, name: str) -> LabelledMatrix:
    """Read a graph, or a matrix whose entries are the weights."""
    if is_graph(obj):
        return LabelledMatrix(*read_graph(obj, weight))
    if weight is not None:
        raise InputError(
            f"weight={weight!r} names an edge attribute, which only a networkx graph has. "
            "Leave it out: the entries of a matrix are its weights."
        )
    return read_matrix(obj, name)


def _require_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) == 2 and shape[0] == shape[1] > 0:
        return
    remedy = "Give one row and one column a state."
    if len(shape) == 2 and shape[1] in (2, 3) and shape[0] > shape[1] + 1:
        remedy += " If it is an edge list, make a networkx graph from it first."
    elif len(shape) == 2 and abs(shape[0] - shape[1]) == 1:
        remedy += " If it came from a file, check for a header row or a column of labels."
    raise InputError(f"{name} must be a square matrix, but has shape {shape}. {remedy}")


def _without_blanks(labelled: LabelledMatrix, name: str) -> LabelledMatrix:
    """An empty cell is a move that cannot happen, if the sums of the rows show as much."""
    matrix, blank = labelled.matrix.copy(), np.isnan(labelled.matrix.data)
    if not blank.any():
        return labelled
    size = len(labelled.states)
    empty = np.flatnonzero(np.bincount(labelled.sources[blank], minlength=size) == size)
    if empty.size:
        raise InputError(
            f"{name} has NaN in the whole row of state {show(labelled.states[empty[0]])}. If it "
            "comes from counts, that state may never have been left. Drop it, or write its row."
        )
    matrix.data[blank] = 0.0
    if not (sums.is_stochastic(matrix) or sums.is_generator(matrix)):
        return labelled
    warn_of_repair(
        f"{name} has empty cells ({blank.sum():,}). Its rows add up, so they count as 0."
    )
    return LabelledMatrix(matrix, labelled.states)


def _without_rounding(labelled: LabelledMatrix) -> LabelledMatrix:
    """A difference that should be 0 may come out just below it."""
    matrix = labelled.matrix
    if not np.any(matrix.data < 0):
        return labelled
    noise = sums.machine_rounding(matrix) * abs(matrix).sum(axis=1)[labelled.sources]
    matrix = matrix.copy()
    matrix.data[(-noise < matrix.data) & (matrix.data < 0)] = 0.0
    return LabelledMatrix(matrix, labelled.states)


def _require_finite(labelled: LabelledMatrix, name: str) -> None:
    bad = np.flatnonzero(~np.isfinite(labelled.matrix.data))
    if bad.size:
        value = labelled.matrix.data[bad[0]]
        raise InputError(
            f"{name} has {'NaN' if np.isnan(value) else value} {labelled.describe_move(bad[0])}. "
            "Entries must be finite: write 0 for a move that cannot happen (`.fillna(0)` in "
            "pandas)."
        )
