"""Matching state labels, which files turn into text: `"0"` stands for `0`."""

import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from ldstop_tf.errors import InputError
from ldstop_tf.inputs.messages import show_some

MISSING = -1


def find_labels(wanted: Sequence[Hashable], available: Sequence[Hashable]) -> np.ndarray:
    """The position of each wanted label in `available`, or `MISSING`.

    Equal labels pair up first, and the rest by their text, so that a graph may
    have both `0` and `"0"` as nodes. Last, spaces and letter case are ignored, where no
    two labels on either side differ only in those.
    """
    exact = {label: position for position, label in enumerate(available)}
    positions = np.array([exact.get(label, MISSING) for label in wanted], dtype=np.int64)
    unmatched = np.flatnonzero(positions == MISSING)
    if unmatched.size:
        taken = set(positions.tolist())
        by_text = {_text(label): at for label, at in exact.items() if at not in taken}
        for position in unmatched.tolist():
            positions[position] = by_text.pop(_text(wanted[position]), MISSING)
    unmatched = np.flatnonzero(positions == MISSING)
    if unmatched.size:
        ours, theirs = ([_folded(label) for label in side] for side in (wanted, available))
        counts, place = Counter(ours + theirs), {text: at for at, text in enumerate(theirs)}
        for position in unmatched.tolist():
            if counts[ours[position]] == 2:
                positions[position] = place.get(ours[position], MISSING)
    return positions


def require_labels(
    states: Sequence[Hashable], available: Sequence[Hashable], name: str, entry: str
) -> np.ndarray:
    """The position of each state in `available`; `entry` says what a missing state lacks."""
    require_distinct(available, name)
    positions = find_labels(states, available)
    missing = np.flatnonzero(positions == MISSING)
    if missing.size:
        raise InputError(
            f"{name} has no {entry} for {missing.size:,} of the {len(states):,} states: "
            f"{show_some(states, missing)}. Its labels are {show_some(available) or 'none'}. "
            "Give every state by its label, or pass an array in the order of `process.states`."
        )
    return positions


def require_distinct(labels: Sequence[Hashable], name: str) -> None:
    """Refuse labels that occur more than once."""
    if len(set(labels)) < len(labels):
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        raise InputError(
            f"{name} repeats the labels {show_some(repeated)}. Give each state its own label."
        )


def look_alikes(labels: Sequence[Hashable]) -> list[str]:
    """The first two texts that differ only in spaces, letter case or Unicode's form, if any."""
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str) and (first := seen.setdefault(_folded(label), label)) != label:
            return [first, label]
    return []


def _folded(label: Hashable) -> str:
    return "".join(unicodedata.normalize("NFKC", _text(label)).split()).casefold()


def _text(label: Hashable) -> str:
    if isinstance(label, float | np.floating) and float(label).is_integer():
        label = int(label)
    return str(label).strip()
