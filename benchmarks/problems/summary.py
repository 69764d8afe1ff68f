"""Scoring fitted points against their references."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

_SUMMED = ("grid", "listed", "region", "quadrature", "matrix product")  # words in a method
_HEADINGS = (
    "Family",
    "Points",
    "ok",
    "ok, within 1e-3",
    "Worst λ, in errors",
    "Worst a, in errors",
    "Two errors cover λ",
    "Two errors cover a",
    "Sampled error bar / error, λ",
    "The same, a",
    "Diverged",
    "Median s",
    "Worst s",
)


class Comparison(NamedTuple):
    """One quantity at one k, fitted and true."""

    value: float
    error: float
    truth: float
    truth_error: float

    @property
    def relative_miss(self) -> float:
        return abs(self.value / self.truth - 1)

    @property
    def relative_error(self) -> float:
        return self.error / abs(self.truth)

    @property
    def distance(self) -> float:
        """From the truth, in combined errors. A missing value or error covers nothing."""
        distance = abs(self.value - self.truth) / np.hypot(self.error, self.truth_error)
        return np.inf if np.isnan(distance) else distance


class Record(NamedTuple):
    """One point. `seconds` is the time of the whole fit, for both values of k."""

    seed: int
    family: str
    description: str
    k: float
    status: str  # the library's, or "failed" after an exception
    reason: str
    method: str
    seconds: float
    scgf: Comparison
    a: Comparison

    def to_json(self) -> dict:
        return {**self._asdict(), "scgf": self.scgf._asdict(), "a": self.a._asdict()}

    @classmethod
    def from_json(cls, fields: dict) -> "Record":
        return cls(**fields | {name: Comparison(**fields[name]) for name in ("scgf", "a")})

    def __str__(self) -> str:
        misses = "  ".join(
            f"{name} off {each.relative_miss:7.1e} = {each.distance:7.2g} errors"
            for name, each in (("λ", self.scgf), ("a", self.a))
        )
        return (
            f"{self.seed:5} {self.family:12} k={self.k:+9.2e} {self.status:11} {misses} "
            f"{self.seconds:6.1f} s  {self.method}"
        )


def summary(records: Sequence[Record]) -> str:
    """A Markdown table, by family and in all. The columns on errors count "ok" points only."""
    groups = {
        family: [record for record in records if record.family == family]
        for family in sorted({record.family for record in records})
    }
    rows = [(name, *_scores(group)) for name, group in {**groups, "all": records}.items()]
    lines = ["| " + " | ".join(row) + " |" for row in (_HEADINGS, *rows)]
    return "\n".join([lines[0], "|---" * len(_HEADINGS) + "|", *lines[1:]])


def _scores(records: Sequence[Record]) -> list[str]:
    ok = [record for record in records if record.status == "ok"]
    sampled = [each for each in ok if not any(word in each.method.lower() for word in _SUMMED)]
    distances = [[record.scgf.distance for record in ok], [record.a.distance for record in ok]]
    seconds = [record.seconds for record in records]
    return [
        str(len(records)),
        _share(record.status == "ok" for record in records),
        _share(record.status == "ok" and record.scgf.relative_miss <= 1e-3 for record in records),
        *(f"{max(each):.3g}" if each else "–" for each in distances),
        *(_share(distance <= 2 for distance in each) for each in distances),
        _caution([record.scgf for record in sampled]),
        _caution([record.a for record in sampled]),
        str(sum(record.status == "diverged" for record in records)),  # every λ here is finite
        *(f"{pick(seconds):.1f}" if seconds else "–" for pick in (np.median, max)),
    ]


def _share(outcomes: Iterable[bool]) -> str:
    outcomes = list(outcomes)
    return f"{np.mean(outcomes):.1%}" if outcomes else "–"


def _caution(comparisons: Sequence[Comparison]) -> str:
    """The median error bar over the median true error, both relative."""
    if not comparisons:
        return "–"
    bar, miss = np.median([(each.relative_error, each.relative_miss) for each in comparisons], 0)
    return f"{bar / miss:.3g}" if miss else "inf"
