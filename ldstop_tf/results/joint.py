"""The joint SCGF and rate function of several observables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf._io.atomic import PathLike
from ldstop_tf.core.point import Point
from ldstop_tf.errors import InputError
from ldstop_tf.results import summary, tables
from ldstop_tf.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ldstop_tf.results.driven import Driven


class Ray(NamedTuple):
    """One k. The scalar problem of the observable k·A has the same λ, I and driven process at 1."""

    k: np.ndarray
    a: np.ndarray
    a_err: np.ndarray
    result: Result  # of that problem, with one point


class Typical(NamedTuple):
    """At k = 0."""

    value: np.ndarray
    value_err: np.ndarray
    covariance: np.ndarray
    covariance_err: np.ndarray


class JointResult(Result):
    """The `Result` for `Observable.stack`, with its points in the order given.

    `k`, `a` and `a_err` are `[points, n]`, and `typical_value` is `[n]`. The other arrays are as
    for one observable.

    Attributes:
        covariance, covariance_err: The limit of T Cov(A_T), `[n, n]`; also `asymptotic_variance`.
    """

    def __init__(
        self,
        rays: Sequence[Ray],
        typical: Typical,
        settings: dict[str, Any],
        problem: dict[str, Any],
    ) -> None:
        self.rays, self._typical, self.settings, self.problem = (
            tuple(rays),
            typical,
            settings,
            problem,
        )
        self.points = tuple(ray.result.points[0] for ray in rays)
        self.origin = rays[0].result.origin if rays else None
        self.states = rays[0].result.states if rays else None
        self._set_columns()
        self.k, self.a, self.a_err = (
            np.reshape([ray[place] for ray in rays], (len(rays), len(typical.value)))
            for place in range(3)
        )
        rows: list[Any] = list(map(tuple, self.k.tolist()))
        self.history = {k: point.history for k, point in zip(rows, self.points, strict=True)}
        self.covariance, self.covariance_err = typical.covariance, typical.covariance_err

    typical_value = property(lambda self: self._typical.value)
    typical_value_err = property(lambda self: self._typical.value_err)
    asymptotic_variance = property(lambda self: self.covariance)
    asymptotic_variance_err = property(lambda self: self.covariance_err)

    def _table(self) -> tables.Table:
        own = range(self.k.shape[1])
        columns = {f"k{i + 1}": [f"{k + 0.0:.10g}" for k in self.k[:, i]] for i in own}
        columns["scgf"] = list(map(summary.estimate, self.scgf, self.scgf_err))
        columns |= {
            f"a{i + 1}": list(map(summary.estimate, self.a[:, i], self.a_err[:, i])) for i in own
        }
        columns["rate"] = list(map(summary.estimate, self.rate, self.rate_err))
        title = f"Result at {len(self)} value{'' if len(self) == 1 else 's'} of k"
        return summary.with_statuses(title, columns, self.status.tolist(), self.reasons.tolist())

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {}
        for name, values in super()._columns().items():
            if values.ndim == 1:
                columns[name] = values
            else:
                columns |= {f"{name[0]}{i + 1}{name[1:]}": part for i, part in enumerate(values.T)}
        return columns

    def _ray(self, k: ArrayLike) -> Ray:
        wanted = np.asarray(k, float)
        if wanted.shape == self.k.shape[1:]:
            slack = 1e-12 * np.abs(self.k).max(axis=0, initial=0.0)
            for ray in self.rays:
                if np.all(np.abs(ray.k - wanted) <= 2e-7 * np.abs(wanted) + slack):
                    return ray
        raise InputError(
            f"k = {wanted} was not fitted. Give a row of `result.k`, or fit this k too."
        )

    def point(self, k: ArrayLike) -> Point:
        """The record of the scalar problem k·A at 1."""
        return self._ray(k).result.points[0]

    def driven(self, k: ArrayLike) -> Driven:
        """The learned process at a row of `k`, under which that row of `a` is typical."""
        ray = self._ray(k)
        driven = ray.result.driven(ray.result.k[0])
        driven.k, driven.a = ray.k, ray.a
        driven._name = "k·A"
        for typical in driven._compared:
            typical.k, typical.a = 0 * ray.k, self.typical_value
        return driven

    def plot(self, *, path: PathLike | None = None) -> Figure:  # type: ignore[override]
        """Draw contours of λ(k) and of I(a), for two observables, and return the figure."""
        from ldstop_tf.plotting import contours, figures

        if self.k.shape[1] != 2:
            raise InputError("Contours are for two observables. Use `to_dataframe` for more.")
        with figures.drawing(contours.SIZE, path) as figure:
            found = self.k, self.scgf, self.a, self.rate, self.status, self.typical_value
            contours.draw(figure, *found, self.settings.get("observables", ["", ""]))
        return figure

    def _for_one_observable(self, *arguments: object, **options: object) -> NoReturn:
        raise InputError(
            "This is for a result of one observable. Fit the values of k that you need in one "
            "call, with a Checkpoint to keep the others; or fit a sum such as `2 * a - b`."
        )

    scgf_at = rate_at = plot_convergence = merge = _for_one_observable

    def _tree(self) -> dict[str, Any]:
        rays = [[*ray[:3], ray.result._tree()] for ray in self.rays]
        return {
            "rays": rays,
            "typical": list(self._typical),
            "settings": self.settings,
            "problem": self.problem,
        }

    @classmethod
    def _from_tree(cls, tree: dict[str, Any]) -> JointResult:
        rays = [Ray(k, a, a_err, Result._from_tree(own)) for k, a, a_err, own in tree["rays"]]
        return cls(rays, Typical(*tree["typical"]), tree["settings"], tree["problem"])
