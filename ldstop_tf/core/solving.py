"""What a solver gives: λ and the potential from sums over states, with no sampling."""

import enum
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from math import nan
from typing import NamedTuple, Protocol

import numpy as np


class Allowance(NamedTuple):
    """The error in λ that is aimed at, as a function of λ."""

    error: Callable[[float], float]
    asked: bool  # by the user, which allows far more effort
    reported: bool = True  # or else k = 0 is only the start, and a costly λ'' may be left out

    def __call__(self, scgf: float) -> float:
        return self.error(scgf)


class Outcome(enum.Enum):
    """What one stage of a solver has shown."""

    REFINING = "refining"  # a later stage will do better
    SETTLED = "settled"  # the errors hold the truth, and no later stage is needed or affordable
    TRUNCATED = "truncated"  # the same, but they are large, and the weights may guide populations
    ONE_BASIN = "one basin"  # at k = 0, the basins cannot be weighed, and this is that of x0
    INFINITE = "infinite"  # λ(k) is infinite
    BOUNDARY_TERM = "boundary term"  # it is infinite through that, though the eigenvalue is finite
    UNRESOLVED = "unresolved"  # the solver gives up, and its errors are not to be trusted


class Solution(NamedTuple):
    """One stage at one k. Each error is the whole one: the truth lies within about two of it."""

    outcome: Outcome
    method: str  # in words, such as "grid of 129 × 65 points, extrapolated"
    scgf: float = nan
    scgf_err: float = nan
    a: float = nan
    a_err: float = nan
    rate: float = nan
    rate_err: float = nan
    curvature: float = nan  # λ''(k); needed at k = 0 only
    curvature_err: float = nan
    a_spread: float = nan  # standard deviation of the observable's local value
    weights: np.ndarray = np.zeros(0)  # for the solver's control
    states: np.ndarray = np.zeros(0)  # a few hundred, typical of the driven process
    mean_state: np.ndarray = np.zeros(0)  # under the driven process, if it is known
    stride: int = 1  # steps between nearly independent states, if walkers may start from these


class Solver(Protocol):
    """Solves one k in stages, each finer or wider than the one before."""

    def stages(self, k: float, start: np.ndarray, allowance: Allowance) -> Iterator[Solution]:
        """Every stage but the last is `REFINING`.

        `start` is the weights of a solution nearer to k = 0, or empty. The stages depend on the
        arguments alone, not on earlier calls, so that a resumed sweep repeats them to the last bit.
        """


def until_final(
    steps: Iterator[Solution],
    setting: Callable[[], AbstractContextManager[object]],
    failure: type[Exception],
    verdict: str,
) -> Iterator[Solution]:
    """Stages up to the first that is final. A `failure` ends them as unresolved, with `verdict`.

    Each is computed within `setting()`, which is not held while the caller runs.
    """
    while True:
        try:
            with setting():
                solution = next(steps)
        except failure as error:
            solution = Solution(Outcome.UNRESOLVED, f"{verdict}: {error}")
        yield solution
        if solution.outcome is not Outcome.REFINING:
            return
