"""Separation of variables: linear coordinates in which a diffusion falls into independent parts.

The coordinates are proposed by the slopes of the drift and by the directions that the functions
read. That the parts are independent in them is then proved from the traced functions.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import sparse
from scipy.sparse import csgraph

from ldstop_tf._backend import calculus
from ldstop_tf.processes.fields import Fields
from ldstop_tf.processes.observable import Observable
from ldstop_tf.sampling.grid.model import Model
from ldstop_tf.structure import Expression, UnreadableError

_MOST_COORDINATES = 48
_SLOPES = 12
_ROUNDING = 1e-10  # of the terms of a sum: what a change of coordinates leaves of them


class Part(NamedTuple):
    """Some of the coordinates z, as a diffusion of their own."""

    axes: np.ndarray
    fields: Fields
    is_observed: bool


class Separation:
    """In the coordinates of `model`, parts share no drift and no noise, and f and g add up."""

    def __init__(self, model: Model, groups: list[np.ndarray], observed: np.ndarray) -> None:
        self.model, self.groups, self.start = model, groups, model.inverse @ model.fields.x0
        self.constant = float(model.f(self.start))
        self.parts = [self._part(axes, bool(observed[axes].any())) for axes in groups]

    def _alone(self, axes: np.ndarray, z: np.ndarray) -> np.ndarray:
        """With the other parts at x0."""
        return np.where(np.isin(np.arange(self.model.size), axes), z, self.start)

    def _part(self, axes: np.ndarray, is_observed: bool) -> Part:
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
        observable = Observable(on_part(fields.f, lambda f: f - constant), g)
        if not is_observed:  # f would be rounding alone, which no grid resolves
            observable = Observable(lambda z: z[:, 0])
        return Part(axes, Fields(equation, observable, "float64", check=False), is_observed)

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
    try:
        if (turn := _proposed_axes(white)) is None:
            return None
        model = _without_rounding(fields, white.basis @ turn)
        coupled, observed = _couplings(model)
    except UnreadableError:
        return None
    count, labels = csgraph.connected_components(coupled, directed=False)
    if np.bincount(labels).max() > largest or not observed.any():
        return None
    return Separation(model, [np.flatnonzero(labels == each) for each in range(count)], observed)


def _proposed_axes(white: Model) -> np.ndarray | None:
    """A random mixture of matrices that keep the parts apart has no eigenvector in two of them."""
    random, start = np.random.RandomState(0), white.inverse @ white.fields.x0
    pace = np.abs(_slopes(white, start[None])).max()
    if not 0 < pace < np.inf:
        return None
    radii = np.logspace(-0.4, 0, _SLOPES)[:, None] / np.sqrt(pace)
    slopes = _slopes(white, start + radii * random.standard_normal((_SLOPES, white.size)))
    matrices = list(slopes[np.isfinite(slopes).all(axis=(1, 2))])

    f, g = (white.expression(name, _ROUNDING) for name in ("f", "g"))
    quadratic, rest = _split(f)
    matrices += [quadratic, g.outputs[:, 1 : 1 + white.size].toarray()]
    for expression in (rest, g, white.expression("drift", _ROUNDING)):
        for argument in (each for layer in expression.layers for each in layer.arguments):
            ways = argument[:, 1 : 1 + white.size].toarray()
            ways = ways[ways.any(axis=1)]
            ways /= np.linalg.norm(ways, axis=1, keepdims=True)
            matrices.append(ways.T * random.uniform(size=len(ways)) @ ways)

    mixture = np.zeros((white.size, white.size))
    for matrix in matrices:
        mixture += random.standard_normal() * matrix / (np.abs(matrix).max() or 1.0)
    return np.linalg.eigh(mixture + mixture.T)[1]


def _without_rounding(fields: Fields, basis: np.ndarray) -> Model:
    """An entry that should be zero would be taken for a coupling."""
    model = Model(fields, basis * (np.abs(basis) > _ROUNDING * _size(basis)))
    model.inverse *= np.abs(model.inverse) > _ROUNDING * _size(model.inverse.T).T
    return model


def _split(f: Expression) -> tuple[np.ndarray, Expression]:
    """The matrix of the quadratic terms, and the other terms."""
    quadratic, is_quadratic = f.quadratic_part()
    others = sparse.csr_array(f.outputs.multiply(~is_quadratic))
    others.eliminate_zeros()
    return quadratic, f.of(others)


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


def _couplings(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Which pairs of coordinates feel each other at any state, and which the observable reads."""
    size = model.size
    drift, g, f = (model.expression(name, _ROUNDING) for name in ("drift", "g", "f"))
    coupled = (drift.outputs_read + g.outputs_read).toarray()

    quadratic, rest = _split(f)
    terms = rest.reads[rest.outputs.indices]
    coupled |= (terms.T @ terms).toarray()
    coupled |= np.abs(quadratic) > _ROUNDING * np.abs(quadratic).max()

    if model.fields.noise_varies:  # else it is white
        covariance = model.expression("covariance", _ROUNDING)
        read = covariance.outputs_read.toarray().reshape(size, size, size)
        constants = covariance.outputs[:, [0]].toarray().reshape(size, size)
        coupled |= read.any(axis=1) | read.any(axis=2) | (np.abs(constants) > _ROUNDING)

    observed = f.outputs_read.toarray()[0]
    if model.fields.has_g:
        constants = g.outputs[:, [0]].toarray()[:, 0]
        observed |= np.diff(g.outputs_read.indptr) > 0
        observed |= np.abs(constants) > _ROUNDING * np.abs(constants).max()
    return coupled, observed
