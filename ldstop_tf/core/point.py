"""Everything known about one value of k."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass, field
from math import nan
from typing import Any, Self

import numpy as np

from ldstop_tf.core.faults import Fault

OK, UNCONVERGED, DIVERGED = "ok", "unconverged", "diverged"


def _nothing() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True)
class Point:
    """The estimates at one k, and what is needed to have its driven process again.

    A figure that does not apply is NaN; an array that does not apply is empty.
    """

    k: float
    status: str = OK
    reason: str = ""  # cause and remedy, where the status is not "ok"
    further_reasons: list[str] = field(default_factory=list, kw_only=True)  # of later faults
    method: str = field(default="", kw_only=True)  # how it was solved, in words
    control: str = field(default="", kw_only=True)  # whose weights these are, if not the problem's

    scgf: float = nan
    scgf_err: float = nan
    a: float = nan
    a_err: float = nan
    rate: float = nan
    rate_err: float = nan
    curvature: float = nan  # λ''(k), measured directly
    curvature_err: float = nan

    a_spread: float = nan  # standard deviation of the observable's local value
    a_share: float = nan  # the part of that spread which the estimate of a is exposed to
    exposure: float = nan  # what one excursion too rare to be seen may add to the log weight
    reach: float = nan  # how far in k these weights are a safe start

    local_variance: float = nan
    gap: float = nan  # λ minus the control's bound: estimated by fit, measured by refine
    scgf_lower: float = nan  # the bracket, where states can be listed
    scgf_upper: float = nan

    bound: float = nan  # the variational estimate, where `scgf` is that of the true λ
    bound_err: float = nan
    ess: float = nan  # refined points: effective walkers in one population

    weights: np.ndarray = field(default_factory=_nothing)  # the control's, flattened
    tangent: np.ndarray = field(default_factory=_nothing)  # d(trainable weights)/dk
    critic: np.ndarray = field(default_factory=_nothing)  # actor-critic's weights
    walkers: np.ndarray = field(default_factory=_nothing)
    mean_state: np.ndarray = field(default_factory=_nothing, kw_only=True)  # where it was summed
    stride: int = 1  # steps between nearly independent samples
    history: dict[str, np.ndarray] = field(default_factory=dict)  # each log, by epoch

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def doubted(self, fault: Fault | None, *details: object) -> Self:
        """With this fault too, unless it is None. The first fault stays the reason."""
        if fault is None or fault in self.faults:
            return self
        if self.status == OK:
            return self.replace(status=UNCONVERGED, reason=fault.reason(*details))
        return self.replace(further_reasons=[*self.further_reasons, fault.reason(*details)])

    def cleared(self, answered: Collection[Fault]) -> Self:
        """Without the faults that a measurement has answered."""
        left = [reason for reason in self._reasons if Fault.of(reason) not in answered]
        first, status = (left[0], self.status) if left else ("", OK)
        return self.replace(status=status, reason=first, further_reasons=left[1:])

    @property
    def _reasons(self) -> list[str]:
        return [self.reason, *self.further_reasons] if self.reason else []

    @property
    def faults(self) -> list[Fault | None]:
        return [Fault.of(reason) for reason in self._reasons]

    def tangent_at(self, k: float) -> tuple[float, float]:
        """The bound on λ(k) that this point gives, and its error."""
        return self.scgf + (k - self.k) * self.a, self.scgf_err + abs(k - self.k) * self.a_err

    @property
    def a_shown(self) -> float:
        """`a` for a label: 0 where it is only rounding."""
        return 0.0 if abs(self.a) <= 1e-9 * self.a_spread else self.a

    @property
    def is_usable(self) -> bool:
        """Whether it has estimates and a control."""
        return bool(np.isfinite(self.scgf) and np.isfinite(self.a) and self.walkers.size)

    @property
    def scale(self) -> float:
        """What errors in λ are compared with: the rate, which no shift of f changes."""
        return abs(self.rate) + 1e-6 * abs(self.scgf)

    def scale_beyond(self, origin: "Point") -> float:
        """The same, or λ − k a(0) where that is smaller, as near the edge of the domain."""
        doubt = 4 * abs(self.k) * np.nan_to_num(origin.a_err) + 1e-6 * abs(self.scgf)
        return float(np.fmin(self.scale, abs(self.scgf - self.k * origin.a) + doubt))
