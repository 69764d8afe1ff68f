"""Typed records as the plain trees that an archive holds, and back."""

import dataclasses
import functools
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Record = TypeVar("Record")
_hints: Callable[[type], dict[str, type]] = functools.cache(typing.get_type_hints)


def _is_record(kind: object) -> bool:
    return dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")


def to_tree(value: object) -> Any:
    """Dataclasses and named tuples become dicts of their fields."""
    if _is_record(type(value)):
        return {name: to_tree(getattr(value, name)) for name in _hints(type(value))}
    return [to_tree(item) for item in value] if isinstance(value, list) else value


def from_tree(kind: type[Record], tree: Any, actual: Mapping[type, type] = {}) -> Record:
    """The inverse of `to_tree`. A field that an older file lacks takes its default.

    `actual` gives the subclass to make where a field is declared as its base.
    """
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if tree is not None and origin in (types.UnionType, typing.Union):
        return from_tree(arguments[0], tree, actual)
    if origin is list:
        tree = [from_tree(arguments[0], item, actual) for item in tree]
    if not _is_record(kind):
        return tree
    kind = actual.get(kind, kind)
    known = {name: hint for name, hint in _hints(kind).items() if name in tree}
    return kind(**{name: from_tree(hint, tree[name], actual) for name, hint in known.items()})
