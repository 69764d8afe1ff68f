"""Reading a pandas DataFrame by its labels, never by position alone."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, SupportsFloat

import numpy as np

from ldstop_tf.errors import InputError
from ldstop_tf.inputs.cells import read_cell, read_cells
from ldstop_tf.inputs.containers import Frame, Numbers, sparse_numbers
from ldstop_tf.inputs.labels import MISSING, find_labels, require_distinct
from ldstop_tf.inputs.messages import show, show_some

if TYPE_CHECKING:
    import pandas


def read_frame(frame: Frame, name: str) -> tuple[Numbers, list[Hashable]]:
    """The square table of numbers, with its columns in the order of its rows, and the labels."""
    frame = with_row_labels(_without_blank_lines(frame))
    _require_square(frame, name)
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    require_distinct(rows, f"The index of {name}")
    require_distinct(columns, f"The header of {name}")
    order = find_labels(rows, columns)
    if MISSING not in order:
        return frame_numbers(frame, name)[:, order], rows
    if _is_unlabelled(frame.index):
        return frame_numbers(frame, name), columns
    if _is_unlabelled(frame.columns):
        return frame_numbers(frame, name), rows
    raise InputError(_describe_different_labels(rows, columns, name))


def _without_blank_lines(frame: Frame) -> Frame:
    """Rows and columns with no cells and no label, as spreadsheets leave at a table's edge."""
    unnamed = np.array([str(name).startswith("Unnamed: ") for name in frame.columns], bool)
    if len(frame) == frame.shape[1] and not unnamed.any():  # an empty row may then be a state's
        return frame
    empty = frame.isna().to_numpy()
    nameless = frame.index.to_flat_index().isna() | _is_unlabelled(frame.index)
    rows, columns = ~(empty.all(axis=1) & nameless), ~(empty.all(axis=0) & unnamed)
    kept = frame.loc[rows, columns]
    return kept.reset_index(drop=True) if _is_unlabelled(frame.index) else kept


def with_row_labels(frame: Frame) -> Frame:
    """Move the labels into the index if the file was read without `index_col`."""
    if frame.shape[1] < 2 or not _is_unlabelled(frame.index):
        return frame
    first, others = frame.iloc[:, 0].tolist(), frame.columns[1:].tolist()
    is_text = all(isinstance(cell, str) and not _is_number(cell) for cell in first)
    is_text &= frame.shape[0] != frame.shape[1] or None in map(read_cell, first)
    repeats_header = len(first) == len(others) and MISSING not in find_labels(first, others)
    return frame.set_index(frame.columns[0]) if is_text or repeats_header else frame


def frame_numbers(frame: Frame, name: str) -> Numbers:
    """The cells as float64; a frame of sparse columns stays sparse."""
    if all(getattr(dtype, "fill_value", None) == 0 for dtype in frame.dtypes):
        return sparse_numbers(frame.sparse.to_coo(), name)
    try:
        return frame.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        cells = frame.to_numpy(dtype=object, na_value=np.nan)
        if (numbers := read_cells(cells, name)) is not None:
            return numbers
        row, column = next(at for at, cell in np.ndenumerate(cells) if read_cell(cell) is None)
        raise InputError(
            f"{name} holds {show(cells[row, column])} in row {show(frame.index[row])}, column "
            f"{show(frame.columns[column])}, which is not a number. Mend that cell, or check "
            "`sep`, `decimal` and `index_col` in `pandas.read_csv`."
        ) from error


def _require_square(frame: Frame, name: str) -> None:
    height, width = frame.shape
    if height == width and height > 0:
        return
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    header = str(columns[0] if columns else frame.index.name)
    separators = [mark for mark in ";\t|" if mark in header]
    remedy = "Give one row and one column a state."
    if width <= 1 and separators:
        remedy = f"Its header holds {separators[0]!r}: read the file with `sep={separators[0]!r}`."
    elif height == width + 1 and columns == list(range(width)):
        remedy = "If its first row is the file's header, read the file without `header=None`."
    elif height == width + 1 and frame.index.dtype.kind == "f":
        remedy = "Its index looks like a column of data: read the file without `index_col`."
    elif height == width - 1 and _is_unlabelled(frame.index):
        remedy = (
            "Read the file with `header=None` if it has no header, or with `index_col=0` if "
            "its first column holds the labels."
        )
    elif width in (2, 3) and height > width + 1:
        remedy = "If it is an edge list, make a graph with `networkx.from_pandas_edgelist`."
    elif np.any(find_labels(rows, columns) != MISSING):
        remedy = _describe_different_labels(rows, columns, "the table")
    raise InputError(f"{name} must be square, but has shape {frame.shape}. {remedy}")


def _describe_different_labels(rows: list[Hashable], columns: list[Hashable], name: str) -> str:
    only_rows = np.flatnonzero(find_labels(rows, columns) == MISSING)
    only_columns = np.flatnonzero(find_labels(columns, rows) == MISSING)
    return (
        f"The row and column labels of {name} differ. "
        f"Only a row: {show_some(rows, only_rows) or 'none'}. "
        f"Only a column: {show_some(columns, only_columns) or 'none'}. "
        "Give every state both a row (where it leads) and a column (what leads to it)."
    )


def _is_unlabelled(axis: "pandas.Index") -> bool:
    """Whether the axis is the 0, 1, 2, ... that pandas supplies when given no labels."""
    is_range = getattr(axis, "start", None) == 0 and getattr(axis, "step", None) == 1
    return is_range and axis.name is None


def _is_number(cell: str | SupportsFloat) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True
