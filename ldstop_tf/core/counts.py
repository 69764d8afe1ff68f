"""What is known of the data from which a chain was counted."""

from typing import NamedTuple

import numpy as np

from ldstop_tf._numerics.ledger import Ledger

_FEWEST = 100  # observed transitions that must share the weight


class Counts(NamedTuple):
    """A chain whose rows are frequencies."""

    ledger: Ledger  # with the states where paths end
    alive: np.ndarray
    visits: np.ndarray  # how many transitions from each state were observed

    @property
    def total(self) -> int:
        return round(self.visits.sum())

    def are_too_few(self, effective: float) -> bool:
        """Whether this many of them, if they carry all the weight, leave the noise unknown."""
        return not effective >= min(_FEWEST, self.total / 2)
