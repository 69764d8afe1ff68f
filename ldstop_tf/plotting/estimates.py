"""The figure of λ(k) and I(a)."""

from collections.abc import Sequence
from itertools import groupby, pairwise

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ldstop_tf._io.text import plot_text
from ldstop_tf._numerics.hermite import convex_hermite, leeway
from ldstop_tf.core.point import DIVERGED, OK, UNCONVERGED, Point
from ldstop_tf.errors import InputError
from ldstop_tf.plotting.exact_curve import Exact, ExactCurve
from ldstop_tf.plotting.figures import axis_label, detached_figure, png_bytes
from ldstop_tf.plotting.insets import Style, error_inset, relative_error

SIZE = (10.0, 4.3)
_PANEL_SIZE, _PANEL_DPI = (3.3, 2.18), 200  # twice the pixels of a TensorBoard card
_BETWEEN = 16  # places on the curve between two points

Series = tuple[str | None, Sequence[Point]]

_COLOURS = ("tab:blue", "tab:green", "tab:purple", "tab:brown", "tab:cyan", "tab:pink")
_MARKERS = ("x", "s", "^", "D", "v")
_RING: Style = {"marker": "o", "ms": 11, "mfc": "none", "mec": "tab:orange", "ls": "none"}


def draw(
    figure: Figure,
    series: Sequence[Series],
    exact: Exact | None = None,
    typical: float = np.nan,
    name: str = "",
) -> None:
    """Draw each named list of points. An `exact` array and `typical` belong to the first."""
    if not any(points for _, points in series):
        raise InputError("This result has no points to plot. Fit at least one value of k.")
    scgf_axes, rate_axes = figure.subplots(1, 2, gridspec_kw={"wspace": 0.05})
    legend = _draw_panels(scgf_axes, rate_axes, series, exact)
    scgf_axes.set_title("Scaled cumulant generating function")
    rate_axes.set(title="Rate function", xlabel=axis_label("a", name))
    low, high = rate_axes.get_xlim()
    if exact is None and rate_axes.lines and low <= typical <= high:
        line = rate_axes.axvline(typical, color="0.4", lw=0.8, ls=":", zorder=0)
        legend.append((line, f"typical value, {typical + 0.0:.4g}"))
    if len(legend) > 1 or series[0][0] is not None:
        handles, names = zip(*legend, strict=True)
        columns = min(len(legend), 5)
        figure.legend(handles, names, loc="outside upper center", ncols=columns, frameon=False)


def panel_images(points: Sequence[Point]) -> dict[str, bytes]:
    """λ(k) and I(a) as two PNG images, small enough to read in a dashboard's card."""
    figures = {name: detached_figure(_PANEL_SIZE) for name in ("scgf", "rate")}
    scgf_axes, rate_axes = (figure.subplots() for figure in figures.values())
    legend = _draw_panels(scgf_axes, rate_axes, [(None, points)], None)
    if flags := legend[1:]:
        scgf_axes.legend(*zip(*flags, strict=True), fontsize="small")
    return {name: png_bytes(figure, _PANEL_DPI) for name, figure in figures.items()}


def _draw_panels(
    scgf_axes: Axes, rate_axes: Axes, series: Sequence[Series], exact: Exact | None
) -> list[tuple[Artist, str]]:
    """Returns the entries of a legend: the series first."""
    scgf_axes.set(xlabel="$k$", ylabel=r"$\lambda(k)$")
    rate_axes.set(xlabel="$a$", ylabel="$I(a)$")
    legend: list[tuple[Artist, str]] = []
    flags: dict[str, Artist] = {}
    drawn = []

    for index, (name, points) in enumerate(series):
        colour, marker = _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]
        style: Style = {"color": colour, "marker": marker, "ms": 5, "mfc": "none", "ls": "none"}
        estimated = [point for point in points if point.status != DIVERGED]
        handle = _draw_points(scgf_axes, rate_axes, estimated, style, flags)
        legend.append((handle, "LDSTOP" if name is None else plot_text(name)))
        if exact is None:
            _draw_curve(scgf_axes, points, ("k", "scgf", "a"), colour)
            _draw_curve(rate_axes, points, ("a", "rate", "k"), colour)
        _shade_diverged(scgf_axes, points, flags)
        drawn.append((estimated, style))

    any_estimates = any(points for points, _ in drawn)
    if exact is not None and any_estimates:
        asked = _values(series[0][1], "k").tolist()
        curve = ExactCurve(exact, asked, [point.k for points, _ in drawn for point in points])
        for axes, line in zip((scgf_axes, rate_axes), curve.curves(), strict=True):
            marker = "_" if line.shape[1] == 1 else ""
            (flags["exact"],) = axes.plot(*line, color="black", lw=1, zorder=1, marker=marker)
        _draw_errors(scgf_axes, rate_axes, drawn, curve)

    for axes in (scgf_axes, rate_axes):
        axes.ticklabel_format(scilimits=(-3, 4), useMathText=True)
        axes.locator_params(axis="x", nbins=7)
    if not any_estimates:
        rate_axes.text(0.5, 0.5, "every point diverged", ha="center", transform=rate_axes.transAxes)
        rate_axes.set(xticks=[], yticks=[])
        scgf_axes.set(yticks=[])
    return legend + [(handle, name) for name, handle in flags.items()]


def _values(points: Sequence[Point], name: str) -> np.ndarray:
    return np.array([getattr(point, name) for point in points], dtype=float)


def _bars(points: Sequence[Point], name: str) -> np.ndarray:
    return np.nan_to_num(_values(points, name), posinf=0.0)


def _draw_points(
    scgf_axes: Axes,
    rate_axes: Axes,
    points: Sequence[Point],
    style: Style,
    flags: dict[str, Artist],
) -> Artist:
    k, scgf, a, rate = (_values(points, name) for name in ("k", "scgf", "a", "rate"))
    bars = scgf_axes.errorbar(k, scgf, _bars(points, "scgf_err"), elinewidth=1, **style)
    rate_axes.errorbar(
        a, rate, _bars(points, "rate_err"), _bars(points, "a_err"), elinewidth=1, **style
    )
    doubtful = np.array([point.status == UNCONVERGED for point in points], dtype=bool)
    if doubtful.any():
        scgf_axes.plot(k[doubtful], scgf[doubtful], **_RING)
        (flags[UNCONVERGED],) = rate_axes.plot(a[doubtful], rate[doubtful], **_RING)
    return bars.lines[0]


def _draw_curve(axes: Axes, points: Sequence[Point], names: tuple[str, ...], colour: str) -> None:
    """Through each run of sound points, with their slopes, in a band of one error.

    Errors in a and I move a point along the curve, so I's band is that of λ too.
    """
    for is_sound, run in groupby(points, lambda point: point.status == OK):
        sound = list(run)
        if not is_sound or len(sound) < 2:
            continue
        nodes = np.column_stack([_values(sound, name) for name in names]).tolist()
        pairs = [sorted(map(tuple, pair)) for pair in pairwise(nodes)]
        x = [np.linspace(left[0], right[0], _BETWEEN) for left, right in pairs]
        y = np.concatenate([convex_hermite(at, *pair) for at, pair in zip(x, pairs, strict=True)])
        errors = pairwise(_bars(sound, "scgf_err"))
        band = np.concatenate([np.linspace(*ends, _BETWEEN) for ends in errors])
        axes.plot(np.ravel(x), y, color=colour, lw=1, zorder=1)
        low, high = np.hstack([leeway(at, *pair) for at, pair in zip(x, pairs, strict=True)])
        axes.fill_between(np.ravel(x), low - band, high + band, color=colour, alpha=0.2, lw=0)


def _shade_diverged(axes: Axes, points: Sequence[Point], flags: dict[str, Artist]) -> None:
    """Shade each run of diverged points, out to halfway to its neighbours."""
    k = _values(points, "k")
    if len(k) > 1:
        middles = (k[1:] + k[:-1]) / 2
        edges = np.r_[2 * k[0] - middles[0], middles, 2 * k[-1] - middles[-1]]
    else:
        edges = np.r_[0.95 * k, 1.05 * k]
    for diverged, run in groupby(range(len(k)), lambda index: points[index].status == DIVERGED):
        if diverged:
            indices = list(run)
            left, right = edges[indices[0]], edges[indices[-1] + 1]
            shade = axes.axvspan(left, right, color="0.5", alpha=0.2, lw=0, zorder=0)
            shade.sticky_edges.x.extend([left, right])  # no white strip past the last point
            flags[DIVERGED] = shade


def _draw_errors(
    scgf_axes: Axes,
    rate_axes: Axes,
    drawn: Sequence[tuple[Sequence[Point], Style]],
    curve: ExactCurve,
) -> None:
    scgf_errors, rate_errors = [], []
    for points, style in drawn:
        k, scgf, a, rate = (_values(points, name) for name in ("k", "scgf", "a", "rate"))
        exact = curve.at(k)
        scgf_errors.append((k, relative_error(scgf, exact), style))
        # k a − λ(k) is the exact I at the estimated a, up to the square of the error in a.
        rate_errors.append((a, relative_error(rate, k * a - exact), style))
    error_inset(scgf_axes, scgf_errors)
    error_inset(rate_axes, rate_errors)
