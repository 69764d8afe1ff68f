"""Scoring fitted points against their references."""

from collections.abc import Callable, Iterable, Sequence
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
    "Finite, but diverged",
    "Median s",
    "Worst s",
)
_KIND_HEADINGS = (
    "Kind",
    "Points",
    "Infinite",
    "ok, over 5 errors off",
    "Finite, but diverged",
    "ok, of all",
    "ok or rightly diverged, of all",
    "ok, of the finite",
    "Diverged, of the infinite",
    "Raised",
)


class Comparison(NamedTuple):
    """One quantity at one k, fitted and true. The truth may be zero, or an infinite λ."""

    value: float
    error: float
    truth: float
    truth_error: float

    @property
    def relative_miss(self) -> float:
        return abs(self.value / self.truth - 1) if self.truth else np.nan

    @property
    def relative_error(self) -> float:
        return self.error / abs(self.truth) if self.truth else np.nan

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
    kind: str = ""

    @property
    def infinite(self) -> bool:
        return self.scgf.truth == np.inf

    @property
    def wrongly_ok(self) -> bool:
        """An "ok" with λ or a over five errors off, as any is where λ is infinite."""
        return self.status == "ok" and max(self.scgf.distance, self.a.distance) > 5

    @property
    def wrongly_diverged(self) -> bool:
        return self.status == "diverged" and not self.infinite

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
        if self.infinite:
            misses = "λ is infinite".ljust(len(misses))
        return (
            f"{self.seed:5} {self.family:12} k={self.k:+9.2e} {self.status:11} {misses} "
            f"{self.seconds:6.1f} s  {self.method}"
        )


def summary(records: Sequence[Record]) -> str:
    """A Markdown table, by family and in all. The columns on errors count "ok" points only.

    Points that have a kind get a second table, and those of them that are wrong are listed.
    """
    parts = [_table(records, "family", _HEADINGS, _scores)]
    if with_kind := [record for record in records if record.kind]:
        parts.append(_table(with_kind, "kind", _KIND_HEADINGS, _verdicts))
    if wrong := [each for each in with_kind if each.wrongly_ok or each.wrongly_diverged]:
        parts.append(
            "\n".join(["Wrong:", *(f"{each}\n      {each.description}" for each in wrong)])
        )
    return "\n\n".join(parts)


def _table(records: Sequence[Record], by: str, headings: Sequence[str], scores: Callable) -> str:
    groups = {
        name: [record for record in records if getattr(record, by) == name]
        for name in sorted({getattr(record, by) for record in records})
    }
    rows = [(name, *scores(group)) for name, group in {**groups, "all": records}.items()]
    lines = ["| " + " | ".join(row) + " |" for row in (headings, *rows)]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]])


def _verdicts(records: Sequence[Record]) -> list[str]:
    finite = [record for record in records if not record.infinite]
    infinite = [record for record in records if record.infinite]
    return [
        str(len(records)),
        str(len(infinite)),
        str(sum(record.wrongly_ok for record in records)),
        str(sum(record.wrongly_diverged for record in records)),
        _share(record.status == "ok" for record in records),
        _share(record.status == ("diverged" if record.infinite else "ok") for record in records),
        _share(record.status == "ok" for record in finite),
        _share(record.status == "diverged" for record in infinite),
        str(sum(record.status == "failed" for record in records)),
    ]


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
        str(sum(record.wrongly_diverged for record in records)),
        *(f"{pick(seconds):.1f}" if seconds else "–" for pick in (np.median, max)),
    ]


def _share(outcomes: Iterable[bool]) -> str:
    outcomes = list(outcomes)
    return f"{np.mean(outcomes):.1%}" if outcomes else "–"


def _caution(comparisons: Sequence[Comparison]) -> str:
    """The median error bar over the median true error, both relative."""
    comparisons = [each for each in comparisons if 0 < abs(each.truth) < np.inf]
    if not comparisons:
        return "–"
    bar, miss = np.median([(each.relative_error, each.relative_miss) for each in comparisons], 0)
    return f"{bar / miss:.3g}" if miss else "inf"
