"""Numbers as people type them into tables."""

import re
from fractions import Fraction
from typing import Any

import numpy as np

from ldstop_tf.inputs.messages import show, warn_of_repair

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_cell(cell: Any) -> float | None:
    """The number in a cell such as `1/3`, `0,9` or `90%`; NaN if it is blank; else None."""
    try:
        return float(cell)
    except (TypeError, ValueError):
        if not isinstance(cell, str):
            return np.nan if cell is None else None
    text = cell.strip().replace("−", "-")
    scale, text = (100, text[:-1].strip()) if text.endswith("%") else (1, text)
    if _THOUSANDS.fullmatch(text):  # either 1.250 or 1250
        return None
    try:
        return float(Fraction(text.replace(",", ".").replace(" ", "")) / scale)
    except (ValueError, ZeroDivisionError):
        return None if cell.strip() else np.nan


def read_cells(cells: np.ndarray, name: str) -> np.ndarray | None:
    """All of them, with one warning; None if any is not a number."""
    numbers = [read_cell(cell) for cell in cells.flat]
    if None in numbers:
        return None
    for cell, number in zip(cells.flat, numbers, strict=True):
        if isinstance(cell, str) and re.search("[/,%]", cell):
            warn_of_repair(f"{name} holds text, read as numbers: {show(cell)} as {number:.6g}.")
            break
    return np.reshape(np.array(numbers, float), cells.shape)
