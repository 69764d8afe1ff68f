"""Recognising containers and getting numbers out of them.

pandas and networkx are never imported here: whoever holds one of their objects has done so.
"""

import sys
from collections.abc import Hashable, Iterable, Mapping
from os import PathLike
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np
from scipy import sparse

from ldstop_tf.errors import InputError
from ldstop_tf.inputs.cells import read_cells

if TYPE_CHECKING:
    import networkx
    import pandas
    import tensorflow as tf

Frame: TypeAlias = "pandas.DataFrame"
Graph: TypeAlias = "networkx.Graph"
Sparse: TypeAlias = "sparse.sparray | sparse.spmatrix | tf.SparseTensor"
Numbers: TypeAlias = np.ndarray | sparse.csr_array


def is_frame(obj: object) -> TypeGuard[Frame]:
    """Whether `obj` is a pandas DataFrame."""
    return _is_instance(obj, "pandas", "DataFrame")


def is_series(obj: object) -> TypeGuard["pandas.Series"]:
    """Whether `obj` is a pandas Series."""
    return _is_instance(obj, "pandas", "Series")


def is_graph(obj: object) -> TypeGuard[Graph]:
    """Whether `obj` is a networkx graph of any kind."""
    return _is_instance(obj, "networkx", "Graph")


def is_node_view(obj: object) -> TypeGuard[Iterable[tuple[Hashable, object]]]:
    """Whether `obj` is a networkx view of (node, value) pairs, such as `graph.degree`."""
    views = ("DiDegreeView", "NodeDataView")
    return any(_is_instance(obj, "networkx.classes.reportviews", view) for view in views)


def is_sparse(obj: object) -> TypeGuard[Sparse]:
    """Whether `obj` is a SciPy or TensorFlow sparse matrix."""
    return sparse.issparse(obj) or _is_instance(obj, "tensorflow", "SparseTensor")


def dense_numbers(obj: object, name: str) -> np.ndarray:
    """`obj` as a float64 array, which may share its memory."""
    if isinstance(obj, str | bytes | PathLike):
        raise InputError(
            f"{name} must hold numbers, but is the text {str(obj)[:60]!r}. If that is a file, "
            "read it first, with pandas, networkx or scipy.io."
        )
    if isinstance(obj, Mapping):
        raise InputError(f"{name} must hold numbers, in a list or an array, and cannot be a dict.")
    if isinstance(obj, np.ma.MaskedArray):
        obj = np.ma.filled(obj.astype(np.float64), np.nan)
    try:
        array = np.asarray(obj)
    except ValueError as error:
        raise InputError(
            f"{name} has rows of different lengths. Give every row the same number of entries."
        ) from error
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex. If the imaginary parts are rounding, pass `.real`.")
    try:
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        if (numbers := read_cells(array, name)) is not None:
            return numbers
        raise InputError(
            f"{name} must hold only numbers, in a list, array or tensor: {error}."
        ) from error


def sparse_numbers(obj: Sparse, name: str) -> sparse.csr_array:
    """A float64 copy of a sparse matrix, with duplicate entries added up."""
    if len(obj.shape) != 2:
        raise InputError(f"{name} must be a matrix, but has shape {tuple(obj.shape)}.")
    if sparse.issparse(obj):
        # SciPy's `astype` would merge the duplicates in the user's own matrix.
        entries = obj.tocoo(copy=True)
        if entries.dtype == bool:
            entries.sum_duplicates()
        values, rows, columns = entries.data, entries.row, entries.col
    else:
        values, (rows, columns) = obj.values, np.asarray(obj.indices).T
    return sparse.csr_array((dense_numbers(values, name), (rows, columns)), shape=tuple(obj.shape))


def _is_instance(obj: object, module: str, class_name: str) -> bool:
    return isinstance(obj, getattr(sys.modules.get(module), class_name, ()))
