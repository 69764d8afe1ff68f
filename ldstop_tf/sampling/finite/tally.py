"""What independent populations say about one question, and how far that can be trusted."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ldstop_tf._numerics.statistics import Estimate
from ldstop_tf.core.events import Event, Finding
from ldstop_tf.core.faults import Fault
from ldstop_tf.core.policies import FINITE
from ldstop_tf.sampling.finite.runs import Outcome


def log_shares(outcome: Outcome, k: float, event: Event | None) -> np.ndarray:
    """Each path's part in its population's estimate."""
    if event is None:
        return outcome.log_weight
    # Totals that differ only by rounding say nothing of the spread.
    spread = float(np.ptp(outcome.totals))
    if spread <= 1e-12 * np.abs(outcome.totals).max():
        spread = np.inf
    holds = event.widened(spread).holds(outcome.totals)
    return np.where(holds, outcome.log_weight - k * outcome.totals, -np.inf)


def effective(logs: np.ndarray) -> float:
    """How many equal weights these are worth."""
    return 1 / float(np.sum(special.softmax(logs) ** 2)) if np.isfinite(logs).any() else 0.0


@dataclass
class _Level:
    logs: list[float] = field(default_factory=list)  # one for each population
    wholes: list[float] = field(default_factory=list)  # the same for E[exp(k S)]
    paths: float = 0.0  # effective ones

    def mean(self) -> Estimate:
        value = special.logsumexp(self.logs) - np.log(len(self.logs))
        shares = np.exp(np.array(self.logs) - value)
        return Estimate(float(value), float(shares.std(ddof=1) / np.sqrt(len(shares))))


class Tally:
    """With an `order`, runs at twice the step remove the step's bias."""

    def __init__(self, k: float, event: Event | None, order: int) -> None:
        self.k, self.event, self.order = k, event, order
        self.fine, self.coarse = _Level(), _Level()

    @np.errstate(all="ignore")
    def add(self, outcome: Outcome, coarse: bool) -> None:
        level = self.coarse if coarse else self.fine
        level.logs += special.logsumexp(log_shares(outcome, self.k, self.event), axis=1).tolist()
        level.wholes += special.logsumexp(outcome.log_weight, axis=1).tolist()
        level.paths += effective(outcome.log_weight)

    @property
    def scatter(self) -> float:
        """Of the populations' weights. Where it is large, the rare ones that count are missed."""
        return len(self.fine.wholes) / max(effective(np.array(self.fine.wholes)), 1.0) - 1

    @np.errstate(all="ignore")
    def parts(self) -> tuple[float, float, float]:
        """The value, its statistical error, and the bias that may be left."""
        value, noise = self.fine.mean()
        # A kind of path that none of these took has at most the share of one, at the top weight.
        top = 0.0 if self.event is None or not self.k else -self.k * self.event[self.k < 0]
        whole = special.logsumexp(self.fine.wholes) - np.log(len(self.fine.wholes))
        unseen = np.exp(whole + top - value) / self.fine.paths
        if not self.order:
            return value, math.hypot(noise, unseen), 0.0
        (coarse, its_noise), share = self.coarse.mean(), 1 / (2**self.order - 1)
        change = math.sqrt(max((value - coarse) ** 2 - noise**2 - its_noise**2, 0.0))
        noise = math.hypot((1 + share) * noise, share * its_noise, unseen)
        return value + share * (value - coarse), noise, FINITE.bias_left * share * change

    def finding(self, method: str) -> Finding:
        value, noise, bias = self.parts()
        if not np.isfinite(value):
            return Finding(np.nan, np.nan, method, self.k).doubted(Fault.NEVER_REACHED)
        error = math.hypot(noise, bias)  # past 1, it is no error of a logarithm
        found = Finding(value, error if error <= 1 else np.inf, method, self.k)
        is_sound = effective(np.array(self.fine.logs)) >= FINITE.least_effective
        return found.doubted(
            None if is_sound and found.error <= FINITE.imprecise else Fault.FEW_PATHS
        )
