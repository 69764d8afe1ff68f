"""State labels as the plain trees that an archive holds."""

from collections.abc import Hashable, Sequence

import numpy as np


def states_to_tree(states: Sequence[Hashable] | None) -> object:
    """Labels that are str, int, float, bool or tuples of them are kept; others become their str."""
    if states is None:
        return None
    if isinstance(states, range):
        return {"range": [states.start, states.stop, states.step]}
    return [_label_to_tree(label) for label in states]


def states_from_tree(
    tree: dict[str, list[int]] | list[Hashable] | None,
) -> Sequence[Hashable] | None:
    """The inverse of `states_to_tree`."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return range(*tree["range"])
    return [_label_from_tree(label) for label in tree]


def _label_to_tree(label: object) -> object:
    if isinstance(label, np.bool_ | np.integer | np.floating | np.str_):
        label = label.item()
    if isinstance(label, tuple):
        return [_label_to_tree(part) for part in label]
    return label if isinstance(label, str | int | float) else str(label)


def _label_from_tree(tree: Hashable | list) -> Hashable:
    return tuple(_label_from_tree(part) for part in tree) if isinstance(tree, list) else tree
