"""Gradient diffusions in one or two coordinates, among independent Ornstein–Uhlenbeck ones.

For dX = F dt + dW with F = −∇U, the tilted generator is similar to a symmetric one, so

    λ = max ∫ k f ψ² − ½ |∇ψ − Fψ|²   over ψ with ∫ ψ² = 1.

Spectral elements discretise this form. Functions take `xp` and then one array a coordinate.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse

import ldstop_tf as ld
from benchmarks.problems import elements, perron
from benchmarks.problems.landscape import draw_rotation
from benchmarks.problems.misleading.case import NUMPY, Written
from benchmarks.problems.posing import Resolution, Units, log_uniform

_ORDERS = {1: (7, 12, 16), 2: (4, 9, 11)}  # by dimension, then resolution
_MARGINS = (4.0, 5.0, 6.0)  # from the outermost breaks to the absorbing ends, by resolution
_ELEMENT_WIDTHS = {1: 1.0, 2: 2.0}
_TOLERANCES = (1e-6, 1e-12, 1e-14)  # by resolution


@dataclass(frozen=True, kw_only=True)
class Gradient(Written):
    """Each further coordinate y relaxes at one of `rates`, and adds its weight times y to f."""

    force: Callable
    f: Callable
    breaks: Sequence[Sequence[float]]  # of elements, by coordinate; they span where paths go
    start: np.ndarray
    stiffness: float = 1.0  # the largest |F′|, which sets the time step
    rates: np.ndarray = field(default_factory=lambda: np.zeros(0))
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    frame: np.ndarray | None = None  # the user's axes, if they are not the model's
    g: Callable | None = None  # the gradient of a function of the first coordinate
    finite: Callable[[float], bool] = lambda k: True  # whether that boundary term is harmless

    def solve(self, k: float, resolution: Resolution) -> tuple[float, float]:
        if not self.finite(k):
            return np.inf, np.nan

        scgf, a = self._solve_core(k, resolution)
        return scgf + k**2 * self.variance / 2, a + k * self.variance

    @property
    def variance(self) -> float:
        """The asymptotic variance that the further coordinates add."""
        return float(np.sum((self.weights / self.rates) ** 2))

    def _solve_core(self, k: float, resolution: Resolution) -> tuple[float, float]:
        mesh = self._mesh(resolution)
        mass = mesh.value.T @ mesh.weights
        scaled = sparse.diags_array(mass**-0.5)
        f = mesh.value.T @ (mesh.weights * self.f(NUMPY, *mesh.points)) / mass

        root_weights = sparse.diags_array(np.sqrt(mesh.weights))
        factors = [
            root_weights @ (slope - sparse.diags_array(force) @ mesh.value) @ scaled
            for slope, force in zip(mesh.gradient, self.force(NUMPY, *mesh.points), strict=True)
        ]
        matrix = sparse.diags_array(k * f) - sum(factor.T @ factor for factor in factors) / 2

        # On a line, distant wells can nearly tie, and only a close shift separates them.
        above = _top_eigenvalue(matrix) + 1e-4 if len(factors) == 1 else (k * f).max()
        psi = perron.by_shift(matrix, above, _TOLERANCES[resolution]).right
        psi /= np.linalg.norm(psi)

        # A sum of squares does not lose the digits that the matrix's large entries would.
        a = f @ psi**2
        return k * a - sum(np.sum((factor @ psi) ** 2) for factor in factors) / 2, a

    def _mesh(self, resolution: Resolution) -> elements.Mesh:
        dimension = len(self.breaks)
        margin = _MARGINS[resolution]
        axes = [
            elements.interval(
                np.unique([min(breaks) - margin, *breaks, max(breaks) + margin]),
                _ELEMENT_WIDTHS[dimension],
                _ORDERS[dimension][resolution],
                periodic=False,
            )
            for breaks in self.breaks
        ]
        return functools.reduce(elements.product, axes)

    def build(self, units: Units) -> tuple[ld.Process, ld.Observable]:
        length, time, size = units
        xp = self.xp
        core = len(self.breaks)

        def columns(x):
            z = x / length - self.origin if self.origin else x / length
            z = z if self.frame is None else z @ self.frame
            return [z[:, axis] for axis in range(len(self.start))]

        def vector(parts):
            stacked = xp.stack(parts, axis=1)
            return stacked if self.frame is None else stacked @ self.frame.T

        def drift(x):
            z = columns(x)
            relaxing = [-rate * y for rate, y in zip(self.rates.tolist(), z[core:], strict=True)]
            return vector([*self.force(xp, *z[:core]), *relaxing]) * (length / time)

        def f(x):
            z = columns(x)
            total = self.f(xp, *z[:core])
            for weight, y in zip(self.weights.tolist(), z[core:], strict=True):
                total = total + weight * y if weight else total
            return (total + self.offset if self.offset else total) * (size / time)

        def g(x):
            first, *others = columns(x)
            return vector([self.g(xp, first), *(0 * y for y in others)]) * (size / length)

        start = self.start if self.frame is None else self.frame @ self.start
        dt = min(0.01, 0.1 / self.stiffness) * time
        process = ld.Diffusion(drift, length / time**0.5, (start + self.origin) * length, dt=dt)
        return process, ld.Observable(f, g if self.g else None)


def _top_eigenvalue(matrix: sparse.sparray) -> float:
    """Of a symmetric banded matrix."""
    rows, columns = matrix.nonzero()
    bands = [np.pad(matrix.diagonal(-i), (0, i)) for i in range((rows - columns).max() + 1)]
    last = matrix.shape[0] - 1
    return linalg.eigvals_banded(bands, lower=True, select="i", select_range=(last, last))[0]


def relaxing(xp, *x):
    return [-each for each in x]


def embed(
    random: np.random.Generator, model: Gradient, size: int, weight: float
) -> tuple[str, Gradient]:
    """The model among `size` coordinates, which are in order, shuffled or rotated."""
    further = size - len(model.start)
    rates = log_uniform(random, 0.5, 3, further)
    weights = weight * random.normal(size=further) * (random.uniform(size=further) < 0.6)
    start = np.r_[model.start, random.normal(0, np.sqrt(0.5 / rates))]

    chance = random.uniform()
    if size == 1 or chance < 1 / 3:
        words, frame = f"{size}-D", None
    elif chance < 2 / 3:
        words, frame = f"{size}-D, shuffled", random.permutation(np.eye(size))
    else:
        words, frame = f"{size}-D, rotated", draw_rotation(random, size)
    return words, dataclasses.replace(model, start=start, rates=rates, weights=weights, frame=frame)
