"""Matrices that are given move by move: as a dict of dicts, or as observed sequences."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ldstop_tf.errors import InputError
from ldstop_tf.inputs.containers import dense_numbers, is_frame
from ldstop_tf.inputs.labels import MISSING, find_labels
from ldstop_tf.inputs.messages import show

Rows = Mapping[Hashable, Mapping[Hashable, Any]]


def read_rows(rows: Rows, name: str) -> tuple[sparse.csr_array, list[Hashable]]:
    """`rows[x][y]` belongs to the move from x to y. States come in the order of the rows."""
    if not rows or not all(isinstance(row, Mapping) for row in rows.values()):
        raise InputError(
            f"If {name} is a dict, each state must have a dict of where it leads, as in "
            '{"sun": {"sun": 0.9, "rain": 0.1}, "rain": {"sun": 1.0}}.'
        )
    states = list(rows)
    named = list(dict.fromkeys(target for row in rows.values() for target in row))
    place = dict(zip(named, find_labels(named, states), strict=True))
    for target in named:
        if place[target] == MISSING:
            place[target] = len(states)
            states.append(target)
    sources = [source for source, row in enumerate(rows.values()) for _ in row]
    targets = [place[target] for row in rows.values() for target in row]
    values = dense_numbers([value for row in rows.values() for value in row.values()], name)
    if values.ndim != 1:
        raise InputError(f"Each entry of {name} must be one number.")
    return sparse.csr_array((values, (sources, targets)), shape=(len(states),) * 2), states


def unbroken_runs(sequences: Iterable[Any]) -> list[list[Hashable]]:
    """The stretches of the sequences between their missing values."""
    runs = []
    for sequence in sequences:
        if is_frame(sequence) or not isinstance(sequence, Iterable):
            raise InputError(f"Give a sequence of states, not a {type(sequence).__name__}.")
        labels = sequence.tolist() if hasattr(sequence, "tolist") else list(sequence)
        if bad := [label for label in labels if not isinstance(label, Hashable)][:1]:
            raise InputError(
                f"{show(bad[0]):.60} cannot label a state. Use tuples for vectors, and give "
                "several sequences as `from_sequence(*sequences)`."
            )
        runs += [list(run) for is_gap, run in groupby(labels, _is_missing) if not is_gap]
    return runs


def count_moves(runs: Iterable[list[Hashable]]) -> Rows:
    """How often each state follows each other."""
    counts: dict[Hashable, Counter[Hashable]] = defaultdict(Counter)
    for run in runs:
        for source, target in pairwise(run):
            counts[source][target] += 1
    if not counts:
        raise InputError("The sequence has no transition. Give at least two states in a row.")
    return dict(counts)


def _is_missing(label: Hashable) -> bool:
    is_nan = isinstance(label, float) and bool(np.isnan(label))
    return is_nan or label is None or type(label).__name__ in ("NAType", "NaTType")
