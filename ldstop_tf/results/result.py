"""The estimates of a sweep over k."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf._io.archive import read_archive, write_archive
from ldstop_tf._io.atomic import PathLike
from ldstop_tf._io.records import from_tree, to_tree
from ldstop_tf.core.point import DIVERGED, Point
from ldstop_tf.errors import FormatError, InputError
from ldstop_tf.results import cumulants, merging, storage, tables
from ldstop_tf.results.interpolation import interpolate
from ldstop_tf.results.summary import summary_table

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from ldstop_tf.plotting.exact_curve import Exact
    from ldstop_tf.results.driven import Driven
    from ldstop_tf.results.program import Program

_KIND, _VERSION = "result", 2
_COLUMNS = (
    *("k", "scgf", "scgf_err", "a", "a_err", "rate", "rate_err", "status"),
    *("scgf_lower", "scgf_upper", "local_variance", "gap", "bound", "bound_err", "ess"),
)
_FLOAT32_ROUNDING, _FLOAT64_ROUNDING = 2e-7, 1e-12


class Result:
    """The SCGF λ(k) and the rate function I(a), as `fit` and `refine` return them.

    The arrays are sorted by k. By default, and after `refine`, an error is the whole one, and the
    truth lies within three of it. With a control, gradient or settings of your own, it is the
    standard error of that control's bound. A figure that does not apply is NaN, as are the
    estimates of a diverged point.

    Attributes:
        k: The values asked for.
        scgf, scgf_err: λ(k).
        a, a_err: The value of the observable that is typical at k, λ'(k).
        rate, rate_err: I(a) = k a − λ(k).
        status: `"ok"`, `"unconverged"` or `"diverged"`.
        reasons: The cause and the remedy where the status is not `"ok"`, else `""`.
        method: How each point was solved, in words.
        scgf_lower, scgf_upper: A bracket that holds the true λ(k), where states can be listed.
        local_variance: The variance of the local SCGF, which is zero for a perfect control.
        gap: λ minus the control's bound: estimated, or measured by populations.
        bound, bound_err: The variational estimate, where `scgf` is that of the true λ.
        ess: Where populations ran, the effective number of walkers in one population.
        history: `history[k][name]` is a log by epoch, such as `"loss"`, `"A"` or `"K"`.
        points: The record of each k.
        origin: The record of k = 0, which is measured even when it is not asked for.
        settings: How the run was made.
        problem: A fingerprint of the process, the observable and the control.
        states: The labels of the states, where they have any.
        program, programs: What `driven` needs: for the problem's control, and for others by name.
    """

    def __init__(
        self,
        points: Sequence[Point],
        *,
        origin: Point | None = None,
        settings: dict[str, Any] | None = None,
        problem: dict[str, Any] | None = None,
        states: Sequence[Hashable] | None = None,
        program: Program | None = None,
        programs: Mapping[str, Program] | None = None,
    ) -> None:
        self.points = tuple(sorted(points, key=lambda point: point.k))
        for left, right in pairwise(self.points):
            if left.k == right.k:
                raise InputError(f"Two points have k = {left.k:g}. Keep one, or use Result.merge.")
        self.origin = origin or next((point for point in self.points if point.k == 0), None)
        self.settings = dict(settings or {})
        self.problem = dict(problem or {})
        self.states = states
        self.program, self.programs = program, dict(programs or {})
        self._set_columns()

    def with_points(self, points: Sequence[Point]) -> Result:
        """The same result with other points."""
        kept = ("origin", "settings", "problem", "states", "program", "programs")
        return Result(points, **{name: getattr(self, name) for name in kept})

    def _set_columns(self) -> None:
        def column(name: str, dtype: type = float) -> np.ndarray:
            return np.array([getattr(point, name) for point in self.points], dtype=dtype)

        self.k = column("k")
        self.scgf, self.scgf_err = column("scgf"), column("scgf_err")
        self.a, self.a_err = column("a"), column("a_err")
        self.rate, self.rate_err = column("rate"), column("rate_err")
        self.status, self.reasons = column("status", str), column("reason", str)
        self.method = column("method", str)
        self.scgf_lower, self.scgf_upper = column("scgf_lower"), column("scgf_upper")
        self.local_variance, self.gap = column("local_variance"), column("gap")
        self.bound, self.bound_err, self.ess = column("bound"), column("bound_err"), column("ess")
        self.history = {float(point.k): point.history for point in self.points}

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> tables.Table:
        return summary_table(self.points)

    def point(self, k: float) -> Point:
        """The record of `k`, which must be a fitted value up to rounding."""
        stored = [*self.points, *([self.origin] if self.origin else [])]
        if not stored:
            raise InputError("This result has no points. Fit at least one value of k.")
        k = float(k)
        nearest = min(stored, key=lambda point: abs(point.k - k))
        slack = _FLOAT64_ROUNDING * max(abs(point.k) for point in stored)
        if not math.isclose(k, nearest.k, rel_tol=_FLOAT32_ROUNDING, abs_tol=slack):
            raise InputError(
                f"k = {k:.10g} was not fitted; the nearest is k = {nearest.k:.10g}. "
                "Use that, or fit this k too."
            )
        return nearest

    def driven(self, k: float) -> Driven:
        """The learned process at a fitted `k`, under which the value a(k) is typical."""
        point = self.point(k)
        if point.status == DIVERGED:
            raise InputError(
                f"There is no driven process at k = {point.k:g}, which diverged. "
                "Choose a k whose status is 'ok'."
            )
        program = self.programs.get(point.control) if point.control else self.program
        if program is None:
            raise InputError(
                "This result holds the estimates but not the process, so it has no driven "
                "processes. Call driven on the result that fit returns."
            )
        from ldstop_tf.results.driven import Driven

        typical = None
        if point.k != 0 and self.origin is not None:
            with contextlib.suppress(InputError):  # it is only for pictures
                typical = self.driven(0.0)
        return Driven(program, point, self.states, typical, self._name)

    @property
    def _name(self) -> str:
        return self.settings.get("observables", [""])[0]

    def scgf_at(self, k: ArrayLike) -> np.ndarray:
        """λ at any `k` (a number or an array) between the fitted points.

        The curve has the fitted values and slopes, and never overshoots at a kink. It is not
        extrapolated: a `k` outside the points, or next to a diverged one, is an error. At a
        sharp bend it is only as good as the points are close: `plot` shows where to fit more.
        """
        return interpolate(self._nodes(), k, position="k", value="scgf", slope="a")

    def rate_at(self, a: ArrayLike) -> np.ndarray:
        """I at any `a` (a number or an array) between the fitted points, as in `scgf_at`.

        Across a first-order transition this is the convex hull of the rate function.
        """
        return interpolate(self._nodes(), a, position="a", value="rate", slope="k")

    def _nodes(self) -> Sequence[Point]:
        if self.origin and len(self) and self.k[0] < 0 < self.k[-1]:
            return merging.distinct_points([*self.points, self.origin])
        return self.points

    @property
    def typical_value(self) -> float:
        """The long-time mean of the observable, λ'(0), where I(a) is zero."""
        return self._measured_origin().a

    @property
    def typical_value_err(self) -> float:
        """The standard error of `typical_value`."""
        return self._measured_origin().a_err

    @property
    def asymptotic_variance(self) -> float:
        """λ''(0), the limit of T Var(A_T).

        It is measured at k = 0, exactly where states can be listed. The slope of a(k) through
        the nearest points is used instead where that agrees and is clearly more precise.
        """
        return cumulants.asymptotic_variance(self._measured_origin(), self.points).value

    @property
    def asymptotic_variance_err(self) -> float:
        """The error of `asymptotic_variance`; for a slope, it allows for the spacing of k too."""
        return cumulants.asymptotic_variance(self._measured_origin(), self.points).error

    @property
    def escape_rate(self) -> float:
        """−λ(0), for a killed process. Given survival, I(a) is `rate` less this."""
        return 0.0 - self._measured_origin().scgf

    @property
    def escape_rate_err(self) -> float:
        """The error of `escape_rate`."""
        return self._measured_origin().scgf_err

    def _measured_origin(self) -> Point:
        if self.origin is None:
            raise InputError("This result has no point at k = 0. Include 0 among the values of k.")
        return self.origin

    def plot(
        self,
        exact: Exact | None = None,
        *,
        label: str | None = None,
        compare: Mapping[str, Result] | None = None,
        path: PathLike | None = None,
    ) -> Figure:
        """Draw λ(k) and I(a) with error bars, and return the Matplotlib figure.

        Sound points are joined as by `scgf_at` and `rate_at`, in a band of one error, which
        widens where the points are too far apart for a bend. Unconverged points are ringed, and
        the typical value is dotted. Grey starts halfway to the first k that diverged.

        Args:
            exact: The true λ, as a function of k or an array over `result.k`. Adds the exact
                curves and insets of the relative error.
            label: This result's name in the legend.
            compare: Other results to draw too, by name: `{"log-normal": other}`.
            path: A file to save to; its extension gives the format. Without it the figure
                appears in a notebook, or at `matplotlib.pyplot.show()`.
        """
        from ldstop_tf.plotting import estimates, figures

        others = {} if compare is None else compare
        if not isinstance(others, Mapping) or not all(
            isinstance(other, Result) for other in others.values()
        ):
            raise TypeError('compare must map names to results: compare={"name": other_result}.')
        series = [(label, self.points), *((name, other.points) for name, other in others.items())]
        with figures.drawing(estimates.SIZE, path) as figure:
            typical = self.origin.a_shown if self.origin else np.nan
            estimates.draw(figure, series, exact, typical, self._name)
        return figure

    def plot_convergence(
        self, *, average_last: int | None = None, path: PathLike | None = None
    ) -> Figure:
        """Draw the loss, the scaled loss, A and K by epoch, and return the Matplotlib figure.

        k = 0 is blue, positive k green and negative k red, more solid as |k| grows.

        Args:
            average_last: The scaled loss is the loss minus its mean over this many final
                epochs. By default the run's `average_last`, or else the last quarter.
            path: A file to save to, as in `plot`.
        """
        from ldstop_tf.plotting import convergence, figures

        if average_last is None:
            average_last = self.settings.get("average_last")
        with figures.drawing(convergence.SIZE, path) as figure:
            convergence.draw(figure, self.points, average_last)
        return figure

    def to_csv(self, path: PathLike) -> None:
        """Write one row for each k, always with the same columns: `nan` where one is unused."""
        tables.write_csv(path, self._columns())

    def to_dataframe(self) -> pandas.DataFrame:
        """The columns of `to_csv` as a pandas DataFrame."""
        return tables.dataframe(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        return {**{name: getattr(self, name) for name in _COLUMNS}, "reason": self.reasons}

    def save(self, path: PathLike) -> None:
        """Store everything, the driven processes included, in one file at exactly `path`."""
        write_archive(path, _KIND, _VERSION, self._tree())

    def _tree(self) -> dict[str, Any]:
        return {
            "points": to_tree(list(self.points)),
            "origin": to_tree(self.origin),
            "settings": self.settings,
            "problem": self.problem,
            "states": storage.states_to_tree(self.states),
            "program": None if self.program is None else self.program.to_bytes(),
            "programs": {name: program.to_bytes() for name, program in self.programs.items()},
        }

    @classmethod
    def load(cls, path: PathLike) -> Result:
        """Read a file that `save` wrote. Raises `FormatError` if it is damaged or too new."""
        from ldstop_tf.results.joint import JointResult

        tree = read_archive(path, _KIND, _VERSION)
        try:
            return (JointResult if "rays" in tree else cls)._from_tree(tree)
        except (KeyError, TypeError, ValueError) as error:
            raise FormatError(
                f"'{path}' is not a complete result ({error!r}). Use another copy of the file."
            ) from error

    @classmethod
    def _from_tree(cls, tree: dict[str, Any]) -> Result:
        result = cls(
            from_tree(list[Point], tree["points"]),
            origin=from_tree(Point, tree["origin"]) if tree["origin"] else None,
            settings=tree["settings"],
            problem=tree["problem"],
            states=storage.states_from_tree(tree["states"]),
        )
        stored = {"": tree["program"], **tree.get("programs", {})}
        if any(stored.values()):
            from ldstop_tf.results.program import Program

            result.programs = {
                name: Program.from_bytes(data) for name, data in stored.items() if data
            }
            result.program = result.programs.pop("", None)
        return result

    def merge(self, *others: Result) -> Result:
        """Join runs of one problem, such as the two sides of k: `Result.merge(left, right)`.

        Of two points at one k it keeps the one with the better status, then a refined one, then
        the one with the smaller error.
        """
        results = (self, *others)
        for joint in (each for each in others if hasattr(each, "rays")):
            joint.merge()  # which says why it cannot
        if not all(isinstance(result, Result) for result in results):
            raise TypeError(
                "merge takes results, one to an argument: Result.merge(left, right), or "
                "Result.merge(*results) for a list. Read files with Result.load first."
            )
        merging.check_same_problem(
            [result.problem for result in results], [result.settings for result in results]
        )
        points = merging.distinct_points(point for result in results for point in result.points)
        origins = [result.origin for result in results if result.origin]
        return Result(
            points,
            origin=merging.best_point(origins) if origins else None,
            settings=merging.merged_settings(
                [result.settings for result in results], [point.k for point in points]
            ),
            problem=self.problem,
            states=next((r.states for r in results if r.states is not None), None),
            program=next((r.program for r in results if r.program is not None), None),
            programs={name: each for r in results for name, each in r.programs.items()},
        )
