"""Separation of variables: linear coordinates in which a diffusion falls into independent parts."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.sparse import csgraph

from ldstop_tf._backend import calculus
from ldstop_tf.processes.fields import Fields
from ldstop_tf.processes.observable import Observable
from ldstop_tf.sampling.grid.model import Model

_MOST_COORDINATES = 48
_SLOPES, _PROBES = 12, 96
_ROUNDING = 1e-10  # of a field's size at a probe


class Part(NamedTuple):
    """Some of the coordinates z, as a diffusion of their own."""

    axes: np.ndarray
    fields: Fields
    is_observed: bool


class Separation:
    """In the coordinates of `model`, parts share no drift and no noise, and f and g add up."""

    def __init__(self, model: Model, groups: list[np.ndarray], probes: np.ndarray) -> None:
        self.model, self.groups, self.start = model, groups, model.inverse @ model.fields.x0
        self.constant = float(model.f(self.start))
        self.parts = [self._part(axes, probes) for axes in groups]

    def _alone(self, axes: np.ndarray, z: np.ndarray) -> np.ndarray:
        """With the other parts at x0."""
        return np.where(np.isin(np.arange(self.model.size), axes), z, self.start)

    def _part(self, axes: np.ndarray, probes: np.ndarray) -> Part:
        model, fields = self.model, self.model.fields
        along, across = model.basis[:, axes], model.inverse[axes]
        base, constant = fields.x0 - along @ self.start[axes], self.constant

        def on_part(field: calculus.Field, then: calculus.Field) -> calculus.Field:
            return lambda z: then(field(base + z @ along.T))

        noise = on_part(lambda x: fields.spread(x)[0], lambda sigma: across @ sigma)
        equation = SimpleNamespace(
            x0=self.start[axes],
            periods=np.zeros(len(axes)),
            drift=on_part(fields.drift, lambda drift: drift @ across.T),
            noise=noise if fields.noise_varies else 1.0,
        )
        g = on_part(fields.g, lambda g: g @ along) if fields.has_g else None
        alone = self._alone(axes, probes)
        f, all_g = model.f(probes), model.g(probes)
        is_observed = _differ(model.f(alone), constant, np.fmax(np.abs(f), abs(constant))).any()
        is_observed |= _differ(model.g(alone)[:, axes], 0.0, _size(all_g)).any()
        observable = Observable(on_part(fields.f, lambda f: f - constant), g)
        if not is_observed:  # f would be rounding alone, which no grid resolves
            observable = Observable(lambda z: z[:, 0])
        return Part(axes, Fields(equation, observable, "float64", check=False), bool(is_observed))

    def holds(self, z: np.ndarray) -> bool:
        """Whether the parts give the whole's own fields at these points."""
        model, f = self.model, np.full(len(z), self.constant)
        whole, size = [field(z) for field in _by_axis(model)], np.abs(model.f(z))
        for part in self.parts:
            alone = self._alone(part.axes, z)
            own = model.f(alone)
            f, size = f + part.is_observed * (own - self.constant), size + np.abs(own)
            for field, values in zip(_by_axis(model), whole, strict=True):
                if _differ(field(alone)[:, part.axes], values[:, part.axes], _size(values)).any():
                    return False
        return not _differ(f, model.f(z), size + np.median(size)).any()


@np.errstate(all="ignore")
def separate(fields: Fields, largest: int) -> Separation | None:
    """Into parts of at most `largest` coordinates, if there are such."""
    size = len(fields.x0)
    if fields.periods.any() or size > _MOST_COORDINATES:
        return None
    try:  # where the noise is white at x0, independent parts are orthogonal
        white = Model(fields, np.linalg.cholesky(Model(fields, np.eye(size)).covariance(fields.x0)))
    except np.linalg.LinAlgError:
        return None
    random, start = np.random.RandomState(0), white.inverse @ fields.x0
    pace = np.abs(_slopes(white, start[None])).max()
    if not 0 < pace < np.inf:
        return None
    radii = np.logspace(-1, 1.5, _PROBES)[:, None] / np.sqrt(pace)
    steps = radii * random.standard_normal((2, _PROBES, size))
    slopes = _slopes(white, start + steps[0, _PROBES // 4 :][:_SLOPES])
    slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
    # A random mixture has no eigenvector that straddles two parts, unless they are alike.
    mixture = np.tensordot(random.standard_normal(len(slopes)), slopes, 1)
    model = Model(fields, white.basis @ np.linalg.eigh(mixture + mixture.T)[1])
    probes, others = model.inverse @ fields.x0 + steps
    count, labels = csgraph.connected_components(_couplings(model, probes, others), directed=False)
    if np.bincount(labels).max() > largest:
        return None
    found = Separation(model, [np.flatnonzero(labels == each) for each in range(count)], probes)
    return found if any(part.is_observed for part in found.parts) and found.holds(others) else None


def _slopes(model: Model, z: np.ndarray) -> np.ndarray:
    """The Jacobians of the drift."""
    x = tf.constant(model.states(z))
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x)
        components = tf.unstack(model.fields.drift(x), axis=1)
    rows = [tape.gradient(each, x, unconnected_gradients="zero") for each in components]
    return model.inverse @ np.stack([tf.convert_to_tensor(row) for row in rows], 1) @ model.basis


def _by_axis(model: Model) -> list[Callable[[np.ndarray], np.ndarray]]:
    """The fields whose second axis is that of the coordinates."""
    return [model.drift, model.g, *[model.covariance] * model.fields.noise_varies]


def _size(values: np.ndarray) -> np.ndarray:
    return np.abs(values).max(axis=tuple(range(1, values.ndim)), keepdims=True)


def _differ(one: np.ndarray, other: np.ndarray | float, size: np.ndarray) -> np.ndarray:
    """Not where a value is NaN, as beyond a wall."""
    return np.abs(one - other) > _ROUNDING * size


def _couplings(model: Model, probes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which pairs of coordinates feel each other, when one is swapped for another probe's."""
    size, unit = model.size, np.eye(model.size, dtype=bool)
    swapped, coupled = np.where(unit[:, None], others, probes), unit.copy()
    for field in _by_axis(model):
        here = field(probes)
        for axis in range(size):
            there = field(swapped[axis])
            moved = _differ(there, here, np.fmax(_size(here), _size(there)))
            coupled[axis] |= moved.reshape(len(probes), size, -1).any(axis=(0, 2))
        if here.ndim == 3:  # correlated noise
            coupled |= _differ(here, 0.0, _size(here)).any(axis=0)
    here, single = model.f(probes), model.f(swapped)
    for axis in range(size):
        both = model.f(np.where(unit[axis], others, swapped))
        sizes = np.abs(both) + np.abs(single) + np.abs(here) + np.median(np.abs(here))
        mixed = _differ(both - single, single[axis] - here, sizes)
        coupled[axis] |= mixed.any(axis=1)
    return coupled
