"""Reading a lattice's rules and patterns, such as `{"10>01": 1.0}` and `{"11": -0.5}`."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options

Pattern = tuple[int, ...]


class Rewrite(NamedTuple):
    """A run of sites that holds `before` comes to hold `after`."""

    before: Pattern
    after: Pattern

    def __str__(self) -> str:
        return ">".join("".join(map(str, side)) for side in self)


def read_rewrites(
    name: str, given: object, example: str = '{"10>01": 1.0}'
) -> dict[Rewrite, float]:
    """Each rule with its number. Spaces do not matter, and the arrow may be `->` or `→`."""
    found: dict[Rewrite, float] = {}
    for text, value in _items(name, given, example):
        match = re.fullmatch("([0-9]+)(?:-?>|→)([0-9]+)", "".join(text.split()))
        if match is None:
            raise InputError(
                f"The rule {text!r} in `{name}` is malformed. Write the digits of a run of sites, "
                'then ">", then the digits that they become, as in "10>01".'
            )
        rewrite = Rewrite(*(tuple(map(int, side)) for side in match.groups()))
        if len(rewrite.before) != len(rewrite.after):
            raise InputError(
                f"The rule {text!r} in `{name}` has sides of different lengths. Write every site "
                "of the run on both sides."
            )
        if rewrite.before == rewrite.after:
            raise InputError(f"The rule {text!r} in `{name}` changes nothing. Leave it out.")
        if rewrite in found:
            raise InputError(f"The rule {text!r} is in `{name}` twice. Give it once.")
        found[rewrite] = options.number(f"The number for {text!r} in `{name}`", value)
    return found


def read_rates(name: str, given: object) -> dict[Rewrite, float]:
    """Each rule with its rate; none for None."""
    rates = read_rewrites(name, {} if given is None else given)
    for rewrite, rate in rates.items():
        options.positive(f"The rate of '{rewrite}' in `{name}`", rate, or_zero=True)
    return rates


def read_patterns(name: str, given: object) -> dict[Pattern, float]:
    """Each pattern with its weight."""
    found: dict[Pattern, float] = {}
    for text, value in _items(name, given, '{"11": 1.0}'):
        if not re.fullmatch("[0-9]+", digits := "".join(text.split())):
            raise InputError(
                f"The pattern {text!r} in `{name}` is malformed. Write the digits of a run of "
                'sites, as in "101".'
            )
        pattern, weight = tuple(map(int, digits)), options.number(f"The weight of {text!r}", value)
        found[pattern] = found.get(pattern, 0.0) + weight
    return found


def read_start(x0: object, named: set[int]) -> np.ndarray:
    """A lattice whose sites hold only values that the rules name."""
    if isinstance(x0, str) and re.fullmatch("[0-9]+", x0):
        x0 = list(map(int, x0))
    start = options.finite_array("x0", x0)
    if start.ndim not in (1, 2, 3) or not start.size:
        raise InputError(f"x0 has shape {start.shape}. Give a lattice of one to three axes.")
    if strange := np.setdiff1d(start, list(named)).tolist():
        raise InputError(
            f"x0 holds the value {strange[0]:g}, and the rules name only {sorted(named)}. Sites "
            "take whole values from 0 to 9. For sites that never change, name their value in a "
            "rule with the rate 0."
        )
    return start


def _items(name: str, given: object, example: str) -> list[tuple[str, object]]:
    if not isinstance(given, Mapping):
        raise TypeError(f"`{name}` must be a dict such as {example}, not {given!r}.")
    for key in given:
        if not isinstance(key, str):
            raise InputError(f"The key {key!r} in `{name}` is no string. Write it as in {example}.")
    return list(given.items())
