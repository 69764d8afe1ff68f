"""Tensor grids whose axes stay the same smooth curves however many nodes they have."""

from math import prod
from typing import NamedTuple

import numpy as np
from scipy import interpolate


class Axis(NamedTuple):
    """Nodes are even in asinh((z − centre) / core), and crowd quadratically at a wall."""

    low: float
    high: float
    centre: float = 0.0
    core: float = 1.0
    periodic: bool = False
    walled: tuple[bool, bool] = (False, False)
    faced: tuple[bool, bool] = (False, False)  # a face is a declared end, with no crowding

    def stretch(self, z: np.ndarray | float) -> np.ndarray:
        return np.asarray(z) if self.periodic else np.arcsinh((z - self.centre) / self.core)

    def unstretch(self, s: np.ndarray) -> np.ndarray:
        return s if self.periodic else self.centre + self.core * np.sinh(s)

    def angle(self, u: np.ndarray) -> np.ndarray:
        """0 or π at a wall, and π/2 at any other end."""
        return np.pi / 2 * (1 - self.walled[0] + sum(self.walled) * u)

    def at(self, u: np.ndarray) -> np.ndarray:
        """z, for u from 0 to 1."""
        if any(self.walled):
            u = (self.walled[0] - np.cos(self.angle(u))) / sum(self.walled)
        low, high = self.stretch(self.low), self.stretch(self.high)
        return self.unstretch(low + (high - low) * u)

    def leaks(self, side: int) -> bool:
        return not (self.periodic or self.walled[side] or self.faced[side])


class Mesh(NamedTuple):
    """Nodes are at the centres of cells, so none is on a wall or where a period wraps."""

    axes: tuple[Axis, ...]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return prod(self.shape)

    def line(self, axis: int, ghosts: int = 0) -> np.ndarray:
        count = self.shape[axis]
        return self.axes[axis].at((np.arange(-ghosts, count + ghosts) + 0.5) / count)

    def lines(self) -> list[np.ndarray]:
        return [self.line(axis) for axis in range(len(self.axes))]

    def indices(self) -> np.ndarray:
        """`[nodes, d]`."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def at(self, indices: np.ndarray) -> np.ndarray:
        """z at fractional indices. Beyond the outer nodes it stays at them."""
        z = np.empty(indices.shape)
        for i, (axis, count) in enumerate(zip(self.axes, self.shape, strict=True)):
            index = indices[..., i] if axis.periodic else indices[..., i].clip(0, count - 1)
            z[..., i] = axis.at((index + 0.5) / count)
        return z

    def nearest(self, z: np.ndarray) -> np.ndarray:
        """The numbers of the nodes closest to the points `z`."""
        found = []
        for axis, line, values in zip(self.axes, self.lines(), z.T, strict=True):
            values = values % axis.high if axis.periodic else values
            found.append(np.searchsorted((line[1:] + line[:-1]) / 2, values))
        return np.ravel_multi_index(found, self.shape)

    def resample(self, values: np.ndarray, lines: list[np.ndarray], degree: int) -> np.ndarray:
        """Values at the nodes, interpolated on the tensor grid `lines`."""
        values = values.reshape(self.shape)
        for i, (axis, own, new) in enumerate(zip(self.axes, self.lines(), lines, strict=True)):
            if axis.periodic:
                own = self.line(i, ghosts=8)
                values = values.take(np.arange(-8, self.shape[i] + 8), i, mode="wrap")
            spline = interpolate.make_interp_spline(own, values, degree, axis=i)
            ends = np.where(axis.faced, [axis.low, axis.high], own[[0, -1]])
            values = spline(new.clip(*ends))
        return values
