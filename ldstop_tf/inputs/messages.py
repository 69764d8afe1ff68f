"""Wording shared by the errors and warnings about input."""

from collections.abc import Sequence

import numpy as np

from ldstop_tf.errors import InputWarning, warn_at_caller

MOST_LABELS_SHOWN = 6


def show(label: object) -> str:
    """A label as the user would type it."""
    return repr(label.item() if isinstance(label, np.generic) else label)


def show_some(labels: Sequence[object], positions: Sequence[int] | np.ndarray | None = None) -> str:
    """The first few labels (of those at `positions`), and how many are left out."""
    chosen = range(len(labels)) if positions is None else positions
    shown = ", ".join(show(labels[position]) for position in chosen[:MOST_LABELS_SHOWN])
    hidden = len(chosen) - MOST_LABELS_SHOWN
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def warn_of_repair(message: str) -> None:
    """Say that the input was used after a small repair."""
    warn_at_caller(message, InputWarning)
