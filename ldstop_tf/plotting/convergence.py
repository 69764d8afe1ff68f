"""The paper's four panels of convergence."""

from collections.abc import Sequence

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ldstop_tf.core.point import DIVERGED, Point
from ldstop_tf.errors import InputError
from ldstop_tf.plotting.scaled_loss import scaled_loss

SIZE = (10.0, 6.6)

_PANELS = {"loss": "loss $L_T$", "scaled": "scaled loss", "A": "$A_T$", "K": "$K_T$"}
_FAINTEST = 0.15
_MOST_EPOCHS_WITH_MARKERS = 15
_MOST_K_IN_LEGEND = 6


def draw(figure: Figure, points: Sequence[Point], average_last: int | None) -> None:
    """Draw the loss, the scaled loss, A and K by epoch, with one line for each k."""
    trained = [point for point in points if len(point.history.get("loss", ()))]
    # A run that blew up would flatten all the others.
    trained = [point for point in trained if point.status != DIVERGED] or trained
    if not trained:
        raise InputError(
            "This result has no history of epochs. Call plot_convergence on the result of fit."
        )
    ends = trained[0].k, trained[-1].k
    longest = max(len(point.history["loss"]) for point in trained)
    panels = figure.subplots(2, 2, sharex=True, gridspec_kw={"wspace": 0.05})

    for point in trained:
        logs = {**point.history, "scaled": scaled_loss(point.history["loss"], average_last)}
        for axes, name in zip(panels.flat, _PANELS, strict=True):
            values = logs.get(name, np.zeros(0))
            marked = longest <= _MOST_EPOCHS_WITH_MARKERS or len(values) == 1
            axes.plot(
                values,
                color=_colour(point.k, ends),
                lw=1,
                marker="." if marked else "",
                ms=4,
                zorder=3 if point.k == 0 else 2,
                label=f"$k = {point.k:g}$",
            )

    for axes, letter, name in zip(panels.flat, "abcd", _PANELS.values(), strict=True):
        axes.set_ylabel(name)
        axes.set_title(f"({letter})", loc="right", fontsize="medium")
        axes.xaxis.set_major_locator(
            MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        )
        axes.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
    for axes in panels[1]:
        axes.set_xlabel("epoch")

    if len(trained) <= _MOST_K_IN_LEGEND:
        lines = list(panels[0, 0].lines)
        figure.legend(handles=lines, loc="outside upper center", ncols=len(lines), frameon=False)
    else:
        _add_colour_bar(figure, [point.k for point in trained])


def _colour(k: float, ends: tuple[float, float]) -> tuple[float, float, float, float]:
    if k == 0:
        return to_rgba("blue")
    # Each side has its own scale, or the shorter one would be faint throughout.
    opacity = _FAINTEST + (1 - _FAINTEST) * min(k / (ends[1] if k > 0 else ends[0]), 1.0)
    return to_rgba("green" if k > 0 else "red", opacity)


def _add_colour_bar(figure: Figure, k: list[float]) -> None:
    ends = k[0], k[-1]
    colours = ListedColormap([_colour(value, ends) for value in np.linspace(*ends, 256)])
    scale = ScalarMappable(Normalize(*ends), colours)
    bar = figure.colorbar(scale, ax=figure.axes, label="$k$", aspect=40, pad=0.02)
    if 0 in k:
        bar.ax.axhline(0, color="blue", lw=2, clip_on=False)
