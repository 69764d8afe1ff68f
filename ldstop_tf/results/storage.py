"""Points and state labels as the plain trees that an archive holds."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from ldstop_tf.core.point import Point


def point_to_tree(point: Point) -> dict[str, Any]:
    """Every field of `point`, by name."""
    return {field.name: getattr(point, field.name) for field in fields(Point)}


def point_from_tree(tree: dict[str, Any]) -> Point:
    """The inverse of `point_to_tree`. A field that an older file lacks takes its default."""
    return Point(**{field.name: tree[field.name] for field in fields(Point) if field.name in tree})


def states_to_tree(states: Sequence[Any] | None) -> Any:
    """Labels that are str, int, float, bool or tuples of them are kept; others become their str."""
    if states is None:
        return None
    if isinstance(states, range):
        return {"range": [states.start, states.stop, states.step]}
    return [_label_to_tree(label) for label in states]


def states_from_tree(tree: Any) -> Sequence[Any] | None:
    """The inverse of `states_to_tree`."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return range(*tree["range"])
    return [_label_from_tree(label) for label in tree]


def _label_to_tree(label: Any) -> Any:
    if isinstance(label, np.bool_ | np.integer | np.floating | np.str_):
        label = label.item()
    if isinstance(label, tuple):
        return [_label_to_tree(part) for part in label]
    return label if isinstance(label, str | int | float) else str(label)


def _label_from_tree(tree: Any) -> Any:
    return tuple(_label_from_tree(part) for part in tree) if isinstance(tree, list) else tree
