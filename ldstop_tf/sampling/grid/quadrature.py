"""Averages of fields over cells, which find their steps, kinks and narrow bumps.

A cell is split where its samples are rough, and also where interval arithmetic shows a feature that
lies between them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ldstop_tf.sampling.grid.mesh import Mesh
from ldstop_tf.sampling.grid.model import Model
from ldstop_tf.sampling.grid.policy import UnresolvedError

Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]  # cells [n], places in them [n, p, d]
Detail = Callable[..., np.ndarray | None]  # the height of the features in boxes, or None for 0

_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_SEEN = 0.25  # of a feature's height: samples that are rougher than this have met it
_NEGLIGIBLE, _SMALLEST = 1e-11, 1e-8  # a piece's share of the integral, and of its cell's side


class Integrals(NamedTuple):
    values: np.ndarray
    variance: np.ndarray  # of what was left unresolved
    roughness: np.ndarray  # about the height of a step in each cell; of order h⁴ where smooth
    is_rough: bool  # whether smaller pieces looked no smoother
    has_feature: np.ndarray  # whether small pieces of each cell still hold a kink, however mild


def _lattice(count: int, size: int) -> np.ndarray:
    return np.indices((count,) * size).reshape(size, -1).T


def _hats(places: np.ndarray) -> np.ndarray:
    """The multilinear weight of each corner of the unit cell, `[..., 2^d]`."""
    corners, places = _lattice(2, places.shape[-1]), places[..., None, :]
    return np.where(corners, places, 1 - places).prod(axis=-1)


def integrate(
    integrand: Integrand, detail: Detail, importance: np.ndarray, size: int, splits: int
) -> Integrals:
    """Over unit cells, against the weight of each corner: `[cells, 2^d]`.

    `detail` takes cells, and the lowest and the highest corner of a box in each, `[n, d]`.
    """
    count, random = len(importance), np.random.RandomState(0)
    lattice = _lattice(5, size)
    rule = functools.reduce(np.kron, [_BOOLE] * size)[:, None] * _hats(lattice / 4)
    boxed = np.eye(len(lattice)).reshape(-1, *[5] * size)
    fourth = np.hstack([np.diff(boxed, 4, axis=i + 1).reshape(len(boxed), -1) for i in range(size)])
    total, variance = np.zeros((count, 2**size)), np.zeros(count)
    has_feature = np.zeros(count, bool)
    cells, origins, side, is_rough = np.arange(count), np.zeros((count, 1, size)), 1.0, False
    while len(cells):
        values = integrand(cells, origins + side * lattice / 4)
        if not np.isfinite(values).all():
            raise UnresolvedError("a field is not finite where the process may go")
        moments, span = values @ rule, np.ptp(values, axis=1)
        roughness = np.abs(values @ fourth).max(axis=1)
        roughness *= roughness > 1e-11 * np.abs(values[:, 0])
        if (heights := detail(cells, origins[:, 0], origins[:, 0] + side)) is not None:
            has_feature[cells[heights > 0]] |= side < 0.2
            is_missed = _SEEN * heights > roughness + 1e-11 * np.abs(values[:, 0])
            roughness = np.where(is_missed, heights, roughness)
            span = np.where(is_missed, heights, span)
        if side == 1:
            negligible, whole = _NEGLIGIBLE * importance @ np.abs(values).max(axis=1), roughness
        sharpness = roughness / (span + 1e-300)  # about 1 at a step, and h³ where smooth
        doubt = 0.05 * side**size * roughness * np.minimum(1, 100 * sharpness) ** 2
        urgency = doubt * importance[cells]
        split = urgency > negligible
        is_rough |= side < 0.2 and bool(np.any(split & (sharpness > 0.2)))
        allowed = splits // 2 if side > _SMALLEST and splits > 200 else 0
        if split.sum() > allowed:
            split &= urgency > np.partition(urgency, -allowed - 1)[-allowed - 1]
        splits -= split.sum()
        # A fixed rule errs the same way all along a straight step. Random points do not.
        steps = np.flatnonzero(~split & (sharpness > 0.5) & (urgency > negligible))
        if len(steps):
            places = (lattice + random.uniform(size=(len(steps), *lattice.shape))) / 5
            drawn = integrand(cells[steps], origins[steps] + side * places)
            moments[steps] = np.einsum("np,npc->nc", drawn, _hats(places)) / len(lattice)
        if side < 1:
            corners = _hats(origins + side * _lattice(2, size))
            moments = side**size * np.einsum("nc,nce->ne", moments, corners)
        np.add.at(total, cells[~split], moments[~split])
        variance += np.bincount(cells[~split], (doubt[~split] / size**2) ** 2, count)
        parts = 2 if size > 1 else 8 if split.sum() > 32 else 128  # each round costs a call
        cells, side = np.repeat(cells[split], parts**size), side / parts
        origins = (origins[split] + side * _lattice(parts, size)).reshape(-1, 1, size)
    return Integrals(total, variance, whole, is_rough, has_feature)


def average(
    model: Model, name: str, axis: int | None, mesh: Mesh, importance: np.ndarray, splits: int
) -> Integrals:
    """Of the field with this name, or its component along `axis`, under each node's hat function.

    Where a step falls in its cell then matters only at h³.
    """
    size, shape = len(mesh.shape), np.array(mesh.shape)
    extra = np.array([not each.periodic for each in mesh.axes])
    firsts = np.indices(shape + extra).reshape(size, -1).T - extra
    corners = firsts[:, None] + _lattice(2, size)
    modes = ["wrap" if each.periodic else "clip" for each in mesh.axes]
    nodes = np.ravel_multi_index(tuple(corners.T), mesh.shape, modes).T  # type: ignore[call-overload]
    is_node = np.all(~extra | (corners >= 0) & (corners < shape), axis=-1)

    def field(z: np.ndarray) -> np.ndarray:
        values = getattr(model, name)(z)
        return values if axis is None else values[..., axis]

    def integrand(cells: np.ndarray, places: np.ndarray) -> np.ndarray:
        return field(mesh.at(firsts[cells, None] + places))

    def detail(cells: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
        heights = model.detail(name, mesh.at(firsts[cells] + low), mesh.at(firsts[cells] + high))
        return None if heights is None else heights[:, axis or 0]

    found = integrate(integrand, detail, importance[nodes].max(axis=1), size, splits)
    values = np.bincount(nodes[is_node], found.values[is_node], mesh.size)
    # Beside a wall a field may have a pole, whose average would swamp its value.
    index, walled = mesh.indices(), np.array([each.walled for each in mesh.axes]).T
    beside = np.any(walled[0] & (index < 6) | walled[1] & (index >= shape - 6), axis=1)
    if beside.any():
        values[beside] = field(mesh.at(index[beside]))
    variance, roughness = (
        np.bincount(nodes.ravel(), part.repeat(2**size), mesh.size) / 2**size * ~beside
        for part in (found.variance, found.roughness)
    )
    has_feature = np.isin(np.arange(mesh.size), nodes[found.has_feature]) & ~beside
    return Integrals(values, variance, roughness, found.is_rough, has_feature)
