"""Where a driven process spends its time."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ldstop_tf._io.atomic import PathLike
from ldstop_tf.errors import InputError
from ldstop_tf.results import tables

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_ROWS_SHOWN = 20


class Occupation:
    """The stationary probability of each state.

    Printing and plotting show the most probable states; the rest is in the process's order.

    Attributes:
        states: The labels of the states.
        probabilities: One probability for each state.
    """

    def __init__(self, states: Sequence[object], probabilities: ArrayLike) -> None:
        self.states = list(states)
        self.probabilities = np.array(probabilities, dtype=float)
        if self.probabilities.shape != (len(self.states),):
            raise InputError(
                f"There are {len(self.states)} states, but the probabilities have shape "
                f"{self.probabilities.shape}. Give one probability for each state."
            )

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def to_csv(self, path: PathLike) -> None:
        """Write the columns `state` and `probability`, for every state."""
        tables.write_csv(path, self._columns())

    def to_dataframe(self) -> pandas.DataFrame:
        """The columns of `to_csv` as a pandas DataFrame."""
        return tables.dataframe(self._columns())

    def plot(self, top: int = 20, *, path: PathLike | None = None) -> Figure:
        """Draw a bar for each of the `top` most probable states; `path` saves the figure."""
        from ldstop_tf.plotting import figures

        if not isinstance(top, Integral) or top < 1:
            raise InputError(f"top is {top!r}. Give the number of states to show, at least 1.")
        shown = self._most_probable(top)
        labels = [figures.state_label(self.states[index]) for index in shown]
        with figures.drawing((6.4, min(1.2 + 0.24 * len(shown), 60.0)), path) as figure:
            axes = figure.subplots()
            axes.barh(range(len(shown)), self.probabilities[shown], tick_label=labels)
            axes.set(xlabel="stationary probability", ylim=(len(shown) - 0.4, -0.6))
            if len(shown) < len(self):
                share = self.probabilities[shown].sum()
                axes.set_title(f"Top {len(shown)} of {len(self):,} states: {share:.1%} of the time")
        return figure

    def _columns(self) -> tables.Columns:
        return {"state": self.states, "probability": self.probabilities}

    def _most_probable(self, count: int) -> np.ndarray:
        return np.argsort(-self.probabilities, kind="stable")[:count]

    def _table(self) -> tables.Table:
        shown = self._most_probable(_ROWS_SHOWN)
        columns = {
            "state": [str(self.states[index]) for index in shown],
            "probability": [f"{probability:#.4g}" for probability in self.probabilities[shown]],
        }
        rest = np.delete(self.probabilities, shown)
        notes = [f"and {len(rest):,} more, with {rest.sum():.4g} in all"] if len(rest) else []
        title = f"Occupation of {len(self):,} state{'' if len(self) == 1 else 's'}"
        return tables.Table(title, columns, ("state",), notes)
