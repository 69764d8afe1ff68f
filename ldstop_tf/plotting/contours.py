"""The figure of λ(k) and I(a) for two observables."""

import numpy as np
from matplotlib import tri
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ldstop_tf.core.point import DIVERGED, UNCONVERGED
from ldstop_tf.plotting.figures import axis_label

SIZE = (10.0, 4.3)


def draw(
    figure: Figure,
    k: np.ndarray,
    scgf: np.ndarray,
    a: np.ndarray,
    rate: np.ndarray,
    status: np.ndarray,
    typical: np.ndarray,
    names: list[str],
) -> None:
    left, right = figure.subplots(1, 2)
    known = np.isfinite(scgf + a.sum(axis=1))
    # The map from k to a is one to one, so triangles in k serve both, and follow the curved rim.
    triangles, scaled = None, k / (np.ptp(k, axis=0) + 1e-300)
    if known.sum() > 2 and np.linalg.matrix_rank(scaled - scaled[0], 1e-9) == 2:
        triangles = tri.Triangulation(*scaled.T).triangles
        triangles = triangles[known[triangles].all(axis=1)]
    for axes, x, values, symbol, name in (
        (left, k, scgf, "k", r"\lambda"),
        (right, a, rate, "a", "I"),
    ):
        _panel(
            axes, np.nan_to_num(x), np.nan_to_num(values), known, triangles, f"${name}({symbol})$"
        )
        axes.locator_params(nbins=5)
        axes.set(xlabel=f"${symbol}_1$", ylabel=f"${symbol}_2$")
        if (doubtful := (status == UNCONVERGED) & known).any():
            axes.plot(*x[doubtful].T, "o", ms=9, mfc="none", mec="tab:orange", label=UNCONVERGED)
    right.set(xlabel=axis_label("a_1", names[0]), ylabel=axis_label("a_2", names[1]))
    if (status == DIVERGED).any():
        left.plot(*k[status == DIVERGED].T, "x", color="0.5", label=DIVERGED)
    right.plot(*typical, "*", ms=11, color="tab:red", label="typical")
    for axes in (left, right):
        if axes.get_legend_handles_labels()[0]:
            axes.legend()


def _panel(
    axes: Axes,
    x: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    triangles: np.ndarray | None,
    name: str,
) -> None:
    if triangles is None or not len(triangles) or not np.ptp(values[known]):
        axes.figure.colorbar(axes.scatter(x[known, 0], x[known, 1], c=values[known]), label=name)
        return
    x = np.where(known[:, None], x, x[known][0])
    mesh = tri.Triangulation(x[:, 0], x[:, 1], triangles)
    axes.figure.colorbar(axes.tricontourf(mesh, values, levels=14), label=name)
    axes.tricontour(mesh, values, levels=14, colors="white", linewidths=0.4)
    axes.plot(*x[known].T, ".", color="black", ms=2)
