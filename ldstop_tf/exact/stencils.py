"""Two discretisations of a tilted generator.

The rough one is a jump process between cells, which stays positive on any grid however poor.
The fine one is of sixth order, but borrows the rough one's rows beside the sides of the box.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ldstop_tf.exact.mesh import OUTSIDE, TiltedGenerator
from ldstop_tf.exact.perron import PositiveMatrix

REACH = 3
OFFSETS = range(-REACH, REACH + 1)
FIRST = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
SECOND = np.array([2, -27, 270, -490, 270, -27, 2]) / 180
UPWIND = np.array([1, -6, 15, -20, 15, -6, 1]) / 60

# An offset between cells, and its coefficient in the row of each cell.
Terms = Iterator[tuple[np.ndarray, np.ndarray]]


def rough_matrix(generator: TiltedGenerator) -> PositiveMatrix:
    """Paths that leave the box are dropped, except at a wall, which they cannot cross."""
    mesh, diagonal = generator.mesh, generator.potential.copy()
    terms = list(_jump_rates(generator))
    # A trace of every jump keeps the matrix irreducible under degenerate noise.
    trace = 1e-12 * sum(rates for _, rates in terms) + 1e-100
    parts = []
    for offset, rates in terms:
        rates, columns = rates + trace, mesh.neighbours(offset)
        diagonal -= np.where(_meets_wall(generator, offset), 0.0, rates)
        rows = np.flatnonzero(columns != OUTSIDE)
        parts.append((rows, columns[rows], np.log(rates[rows])))
    rows, columns, logs = (np.concatenate(part) for part in zip(*parts, strict=True))
    return PositiveMatrix(rows, columns, logs, diagonal)


def fine_matrix(generator: TiltedGenerator) -> sparse.csr_array:
    """Sixth order where diffusion outweighs drift across a cell, and fifth elsewhere."""
    mesh = generator.mesh
    from_side = np.minimum(mesh.cells, mesh.points - 1 - mesh.cells)
    has_room = (mesh.periodic | (from_side >= REACH)).all(axis=1)
    rows = np.flatnonzero(has_room)
    matrix = sparse.diags_array(1.0 * ~has_room) @ rough_matrix(generator).to_sparse()
    for offset, coefficients in _fine_terms(generator):
        places = (rows, mesh.neighbours(offset)[rows])
        matrix += sparse.csr_array((coefficients[rows], places), shape=matrix.shape)
    return matrix


def _meets_wall(generator: TiltedGenerator, offset: np.ndarray) -> np.ndarray:
    mesh, (low, high) = generator.mesh, generator.walls.T
    moved = mesh.cells + offset
    return (~mesh.periodic & (low & (moved < 0) | high & (moved >= mesh.points))).any(axis=1)


def _jump_rates(generator: TiltedGenerator) -> Terms:
    spacing = generator.mesh.spacing
    spread = generator.diffusion / np.outer(spacing, spacing) / 2
    cross = spread[:, 0, 1] if spacing.size == 2 else np.zeros(len(spread))
    for axis, unit in enumerate(np.eye(spacing.size, dtype=int)):
        flow = generator.drift[:, axis] / spacing[axis] / 2
        both_ways = np.maximum(spread[:, axis, axis] - np.abs(cross), np.abs(flow))
        # The noise dies at a wall, so only the drift carries paths away from it.
        at_low, at_high = _meets_wall(generator, -unit), _meets_wall(generator, unit)
        leaving = at_low & (flow > 0) | at_high & (flow < 0)
        both_ways[leaving] = np.abs(flow[leaving])
        yield unit, both_ways + flow
        yield -unit, both_ways - flow
    if cross.any():
        for first, second in [(1, 1), (-1, -1), (1, -1), (-1, 1)]:
            yield np.array([first, second]), np.maximum(first * second * cross, 0.0)


def _fine_terms(generator: TiltedGenerator) -> Terms:
    spacing = generator.mesh.spacing
    spread = generator.diffusion / np.outer(spacing, spacing)
    yield np.zeros(spacing.size, dtype=int), generator.potential
    for axis, unit in enumerate(np.eye(spacing.size, dtype=int)):
        flow, own = generator.drift[:, axis] / spacing[axis], spread[:, axis, axis]
        # Where diffusion is too weak to damp a sawtooth, lean the stencil upwind.
        excess = np.maximum(np.abs(flow) - own, 0.0)
        for offset, first, second, upwind in zip(OFFSETS, FIRST, SECOND, UPWIND, strict=True):
            yield offset * unit, flow * first + own * second / 2 + excess * upwind
    if spacing.size == 2 and spread[:, 0, 1].any():
        for place, weight in np.ndenumerate(np.outer(FIRST, FIRST)):
            if weight:
                yield np.array(place) - REACH, spread[:, 0, 1] * weight
