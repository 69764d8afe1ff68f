"""A diffusion's tilted generator, sampled at the centres of the cells of a box."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ldstop_tf.errors import InputError

# States [b, d] -> drift [b, d], noise [b, d, m], f [b], g [b, d].
Tabulate = Callable[[np.ndarray], tuple[np.ndarray, ...]]
OUTSIDE = -1


@dataclass(frozen=True)
class Mesh:
    """`points` cells along each side of `box`, which is [d, 2]; `periodic` sides wrap."""

    box: np.ndarray
    periodic: np.ndarray
    points: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells as an array."""
        return (self.points,) * len(self.box)

    @property
    def spacing(self) -> np.ndarray:
        """The width of a cell along each axis."""
        return (self.box[:, 1] - self.box[:, 0]) / self.points

    @property
    def cells(self) -> np.ndarray:
        """The integer coordinates of every cell, [cells, d]."""
        return np.indices(self.shape).reshape(len(self.box), -1).T

    @property
    def centres(self) -> np.ndarray:
        """The state at the middle of every cell, [cells, d]."""
        return self.box[:, 0] + (self.cells + 0.5) * self.spacing

    def neighbours(self, offset: np.ndarray) -> np.ndarray:
        """For every cell, the number of the cell `offset` away, or `OUTSIDE`."""
        moved = self.cells + offset
        inside = (self.periodic | ((moved >= 0) & (moved < self.points))).all(axis=1)
        return np.where(inside, np.ravel_multi_index(moved.T, self.shape, mode="wrap"), OUTSIDE)


@dataclass(frozen=True)
class TiltedGenerator:
    """½ `diffusion`:∇∇ + `drift`·∇ + `potential`, at the centres of `mesh`.

    `walls` is [d, 2], and marks the sides beyond which the process is not defined.
    """

    mesh: Mesh
    diffusion: np.ndarray
    drift: np.ndarray
    potential: np.ndarray
    walls: np.ndarray


def tilt(tabulate: Tabulate, mesh: Mesh, k: float) -> TiltedGenerator:
    """The generator with ∇ replaced by ∇ + k g, plus k f."""
    drift, noise, f, g = tabulate(mesh.centres)
    diffusion = noise @ noise.transpose(0, 2, 1)
    push = np.einsum("bij,bj->bi", diffusion, k * g)
    potential = k * f + k * np.sum((drift + push / 2) * g, axis=1)
    if g.any():
        # The Stratonovich integral's excess over Itô's.
        potential += k * np.sum(diffusion * _jacobian_of_g(tabulate, mesh), axis=(1, 2)) / 2
    finite = np.isfinite(potential + push.sum(axis=1))
    if not finite.all():
        raise InputError(
            f"The drift, the noise or the observable is not finite at x = "
            f"{mesh.centres[finite.argmin()]}. Give `bounds` within which they all are."
        )
    return TiltedGenerator(mesh, diffusion, drift + push, potential, find_walls(tabulate, mesh))


def is_defined(tabulate: Tabulate, x: np.ndarray) -> np.ndarray:
    """Whether all the functions are finite at each state."""
    return np.isfinite(np.hstack([part.reshape(len(x), -1) for part in tabulate(x)])).all(axis=1)


def find_walls(tabulate: Tabulate, mesh: Mesh) -> np.ndarray:
    """Which sides of the box, [d, 2], have undefined functions just beyond their middles."""
    beyond = np.tile(mesh.box.mean(axis=1), (len(mesh.box), 2, 1))
    for axis, step in enumerate(mesh.spacing):
        beyond[axis, :, axis] = mesh.box[axis] + np.array([-step, step]) / 2
    return ~is_defined(tabulate, beyond.reshape(-1, len(mesh.box))).reshape(-1, 2)


def _jacobian_of_g(tabulate: Tabulate, mesh: Mesh) -> np.ndarray:
    slopes = []
    for axis, step in enumerate(np.diag(mesh.spacing / 8)):
        g = {multiple: tabulate(mesh.centres + multiple * step)[3] for multiple in (-2, -1, 1, 2)}
        slopes.append((8 * (g[1] - g[-1]) - (g[2] - g[-2])) / (12 * step[axis]))
    return np.stack(slopes, axis=1)
