"""Logarithms of probabilities and of moment generating functions, at finite times."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ldstop_tf._io.archive import read_archive, write_archive
from ldstop_tf._io.atomic import PathLike
from ldstop_tf._io.records import from_tree, to_tree
from ldstop_tf.core.events import Finding
from ldstop_tf.core.point import DIVERGED, OK, UNCONVERGED, Point
from ldstop_tf.errors import FormatError
from ldstop_tf.results import summary, tables
from ldstop_tf.results.interpolation import interpolate

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_KIND, _VERSION = "estimate", 1
_NAMES = {"log_mgf": "ln E", "log_probability": "ln P", "log_survival": "ln P(alive)"}
_CURVE_POINTS = 200


class Estimate:
    """What `log_mgf`, `log_probability` and `log_survival` return.

    Each array has one entry for each value that was asked for, in the order given.

    Attributes:
        value: The natural logarithm. It is −inf for an impossible event, and inf if diverged.
        error: Its whole error: the truth lies within three of it.
        status: `"ok"`, `"unconverged"` or `"diverged"`.
        reasons: The cause and the remedy where the status is not `"ok"`, else `""`.
        method: How each value was found, in words.
        horizon, above, below: What was asked; the last two are infinite where they were left out.
        k: What was asked of `log_mgf`; for a probability, the tilt that was used.
        quantity: The name of the method that made it.
        settings: How the run was made.
    """

    def __init__(
        self,
        quantity: str,
        asked: Mapping[str, np.ndarray],
        findings: Sequence[Finding],
        settings: Mapping[str, Any] | None = None,
        curve: Callable[[], Sequence[Point]] = tuple,
    ) -> None:
        self.quantity, self.settings = quantity, dict(settings or {})
        self._asked, self._findings, self._curve = dict(asked), list(findings), curve
        self.value, self.error, tilts = (
            np.array([getattr(each, name) for each in findings], float)
            for name in ("value", "error", "k")
        )
        self.reasons = np.array([each.reason for each in findings], str)
        self.method = np.array([each.method for each in findings], str)
        self.status = np.where(
            self.value == np.inf, DIVERGED, np.where(self.reasons, UNCONVERGED, OK)
        )
        self.horizon, self.k = asked["horizon"], asked.get("k", tilts)
        self.above = asked.get("above", np.full(len(self), -np.inf))
        self.below = asked.get("below", np.full(len(self), np.inf))

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> tables.Table:
        columns = {
            name: [f"{x + 0.0:.10g}" for x in values] for name, values in self._asked.items()
        }
        columns[_NAMES[self.quantity]] = list(map(summary.estimate, self.value, self.error))
        title = f"Estimate of {len(self)} value{'' if len(self) == 1 else 's'}"
        return summary.with_statuses(title, columns, self.status.tolist(), self.reasons.tolist())

    def _columns(self) -> dict[str, np.ndarray]:
        found = {name: getattr(self, name) for name in ("value", "error", "status", "method")}
        return {**self._asked, **found, "reason": self.reasons}

    def to_csv(self, path: PathLike) -> None:
        """Write one row for each value: what was asked, and then what was found."""
        tables.write_csv(path, self._columns())

    def to_dataframe(self) -> pandas.DataFrame:
        """The columns of `to_csv` as a pandas DataFrame."""
        return tables.dataframe(self._columns())

    def _points(self) -> list[Point]:
        """Of the rate function. They may be fitted on first use."""
        points = [
            Point(p.k, scgf=p.scgf, a=p.a, rate=p.rate, a_err=0.0, scgf_err=0.0, rate_err=0.0)
            for p in self._curve()
            if p.status == OK and np.isfinite(p.a + p.rate)
        ]
        self._curve = lambda: points
        return sorted({point.k: point for point in points}.values(), key=lambda point: point.k)

    def plot(self, *, path: PathLike | None = None) -> Figure:
        """Draw the values against what was varied, and return the Matplotlib figure.

        ln P against the threshold a has −T·I(a) beside it: the distance is the prefactor.

        Args:
            path: A file to save to, as in `Result.plot`.
        """
        from ldstop_tf.plotting import figures, finite

        points = self._points() if self.quantity == "log_probability" else []
        rising = [p for i, p in enumerate(points) if all(p.a > q.a for q in points[:i])]
        curve = np.zeros((2, 0))
        if len(rising) > 1:
            a = np.linspace(rising[0].a, rising[-1].a, _CURVE_POINTS)
            curve = np.array([a, interpolate(rising, a, position="a", value="rate", slope="k")])
        with figures.drawing(finite.SIZE, path) as figure:
            found = self.value, self.error, self.status == UNCONVERGED
            name = self.settings.get("observables", [""])[0]
            finite.draw(figure, _NAMES[self.quantity], self._asked, *found, curve, name)
        return figure

    def save(self, path: PathLike) -> None:
        """Store it in one file at exactly `path`."""
        tree = {
            "quantity": self.quantity,
            "asked": self._asked,
            "findings": to_tree(self._findings),
            "settings": self.settings,
            "curve": [[p.k, p.scgf, p.a, p.rate] for p in self._points()],
        }
        write_archive(path, _KIND, _VERSION, tree)

    @classmethod
    def load(cls, path: PathLike) -> Estimate:
        """Read a file that `save` wrote. Raises `FormatError` if it is damaged or too new."""
        tree = read_archive(path, _KIND, _VERSION)
        try:
            curve = [Point(k, scgf=scgf, a=a, rate=rate) for k, scgf, a, rate in tree["curve"]]
            findings = from_tree(list[Finding], tree["findings"])
            return cls(tree["quantity"], tree["asked"], findings, tree["settings"], lambda: curve)
        except (KeyError, TypeError, ValueError) as error:
            raise FormatError(
                f"'{path}' is not a complete estimate ({error!r}). Use another copy of the file."
            ) from error
