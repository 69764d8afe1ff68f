"""The figure of an estimate at finite times."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ldstop_tf.plotting.figures import axis_label

SIZE = (5.6, 4.2)
_SYMBOLS = {"above": "a", "below": "a", "k": "k", "horizon": "T"}


def draw(
    figure: Figure,
    name: str,
    asked: Mapping[str, np.ndarray],
    value: np.ndarray,
    error: np.ndarray,
    doubtful: np.ndarray,
    curve: np.ndarray,
    observable: str,
) -> None:
    """One series for each value of what is not on the axis. `curve` is a and I(a)."""
    axes, horizon = figure.subplots(), asked["horizon"]
    across = max(asked, key=lambda each: (len(np.unique(asked[each])), each != "horizon"))
    x, symbol = asked[across], _SYMBOLS[across]
    if across != "horizon" and {"above", "below"} <= asked.keys():
        ends = np.array([asked["above"], asked["below"]])
        x = np.nanmean(np.where(np.isfinite(ends), ends, np.nan), axis=0)
    other = (
        next((each for each in asked if each != "horizon"), "horizon")
        if symbol == "T"
        else "horizon"
    )
    groups = asked[other] if other != across else 0 * x
    for group in np.unique(groups):
        own = (groups == group) & np.isfinite(value)
        label = name if other == across else f"{name}, ${_SYMBOLS[other]}$ = {group:g}"
        bars = axes.errorbar(x[own], value[own], error[own], fmt="o", ms=4, lw=1, label=label)
        a, rate = curve
        if symbol == "a" and a.size and own.any():
            shown = np.abs(a - x[own].mean()) <= 0.6 * np.ptp(x[own]) + np.ptp(a) * (own.sum() == 1)
            axes.plot(
                a[shown],
                -group * rate[shown],
                color=bars.lines[0].get_color(),
                lw=1,
                label=r"$-T\,I(a)$",
            )
        elif symbol == "T" and a.size and a[0] <= group <= a[-1]:
            times = np.array([0.0, horizon.max()])
            axes.plot(
                times,
                -times * np.interp(group, a, rate),
                color=bars.lines[0].get_color(),
                lw=1,
                label=r"$-T\,I(a)$",
            )
    if doubtful.any():
        axes.plot(
            x[doubtful],
            value[doubtful],
            "o",
            ms=11,
            mfc="none",
            mec="tab:orange",
            label="unconverged",
        )
    axes.set(xlabel=axis_label(symbol, {"a": observable, "T": "time"}.get(symbol, "")), ylabel=name)
    axes.legend(frameon=False)
