"""Everything known about one value of k."""

import dataclasses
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

    scgf: float = nan
    scgf_err: float = nan
    a: float = nan
    a_err: float = nan
    rate: float = nan
    rate_err: float = nan
    curvature: float = nan  # λ''(k), measured directly
    curvature_err: float = nan

    a_spread: float = nan  # standard deviation of the observable's local value
    reach: float = nan  # how far in k these weights are a safe start

    local_variance: float = nan
    gap: float = nan  # λ minus the control's bound: estimated by fit, measured by refine
    scgf_lower: float = nan  # the bracket, where states can be listed
    scgf_upper: float = nan

    bound: float = nan  # refined points: the variational estimate they started from
    bound_err: float = nan
    ess: float = nan  # refined points: effective walkers in one population

    weights: np.ndarray = field(default_factory=_nothing)  # the control's, flattened
    tangent: np.ndarray = field(default_factory=_nothing)  # d(trainable weights)/dk
    critic: np.ndarray = field(default_factory=_nothing)  # actor-critic's weights
    walkers: np.ndarray = field(default_factory=_nothing)
    stride: int = 1  # steps between nearly independent samples
    history: dict[str, np.ndarray] = field(default_factory=dict)  # each log, by epoch

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def doubted(self, fault: Fault | None, *details: object) -> Self:
        """Marked unconverged, unless `fault` is None or it has a fault already."""
        if fault is None or self.status != OK:
            return self
        return self.replace(status=UNCONVERGED, reason=fault.reason(*details))

    @property
    def fault(self) -> Fault | None:
        return Fault.of(self.reason)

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
