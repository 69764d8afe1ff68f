"""From a model in natural units to a problem: its units, its two values of k, its reference."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

import ldstop_tf as ld

_ROUNDING = 1e-12  # relative; two resolutions can agree by sharing it


class Resolution(enum.IntEnum):
    DRAFT = 0  # enough to choose k
    COARSE = 1
    FINE = 2


class Units(NamedTuple):
    """One natural unit of each quantity, as the user measures it."""

    length: float = 1.0
    time: float = 1.0
    observable: float = 1.0  # of the accumulated T A_T


class Model(Protocol):
    description: str
    tilts: tuple[float, float]  # the mildest and strongest |k|; λ is finite up to the second
    continuous_time: bool

    def solve(self, k: float, resolution: Resolution) -> tuple[float, float]:
        """λ and a, in natural units."""

    def build(self, units: Units) -> tuple[ld.Process, ld.Observable]:
        """What the library is given."""


class Reference(NamedTuple):
    scgf: np.ndarray
    scgf_err: np.ndarray
    a: np.ndarray
    a_err: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    """A process, an observable, and `k`: a negative value, then a positive one."""

    family: str
    description: str
    process: ld.Process
    observable: ld.Observable
    k: np.ndarray
    units: Units
    model: Model = field(repr=False)
    kind: str = ""  # within a family that is scored by kind

    def reference(self) -> Reference:
        """λ and a at each k. Their errors are the changes from a coarser resolution."""
        coarse, fine = (
            np.array([self.model.solve(k, resolution) for k in self.k * self.units.observable])
            * [1, self.units.observable]
            / self.units.time
            for resolution in (Resolution.COARSE, Resolution.FINE)
        )
        error = np.abs(fine - coarse) + _ROUNDING * np.abs(fine)
        return Reference(fine[:, 0], error[:, 0], fine[:, 1], error[:, 1])


def log_uniform(random: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return low * (high / low) ** random.uniform(size=size)


def one_of(random: np.random.Generator, options: Sequence[Any]) -> Any:
    return options[random.integers(len(options))]


def pose(
    family: str, draw: Callable[[np.random.Generator], Model], random: np.random.Generator
) -> Problem:
    """Draws models until one has a substantial tilt of each sign."""
    while True:
        model = draw(random)
        if (negative := _tilt(model, -1, random)) and (positive := _tilt(model, 1, random)):
            break
    length, time, observable = log_uniform(random, 1e-3, 1e3, 3).tolist()
    units = Units(length, time if model.continuous_time else 1.0, observable)
    k = np.array([negative, positive]) / units.observable
    return Problem(family, model.description, *model.build(units), k, units, model)


def _tilt(model: Model, sign: int, random: np.random.Generator) -> float | None:
    size = log_uniform(random, *model.tilts)
    while size <= model.tilts[1]:
        k = sign * size
        scgf, a = model.solve(k, Resolution.DRAFT)
        # A relative error means little near a zero, and λ = k a would test only the mean.
        away_from_zero = abs(scgf) > max(2e-3, 0.05 * abs(k * a)) and abs(k * a) > 0.05 * abs(scgf)
        if away_from_zero and k * a - scgf > 0.01 * abs(scgf):
            return k
        size *= 1.7
    return None
