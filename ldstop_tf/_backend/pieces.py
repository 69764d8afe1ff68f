"""A law taken apart into simple ones, each with its own support and scale."""

import contextlib
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special

from ldstop_tf._backend import distributions, measures
from ldstop_tf._backend.distributions import tfb, tfd

_MOST_PIECES = 64


class Piece(NamedTuple):
    """With probability exp(`log_weight`), a draw from `law` goes through `bijectors` in turn."""

    log_weight: float
    law: tfd.Distribution
    bijectors: tuple[tfb.Bijector, ...] = ()

    def forward(self, z: tf.Tensor | np.ndarray) -> tf.Tensor:
        """The values of the whole law, in double precision."""
        for bijector in self.bijectors:
            z = bijector.forward(tf.cast(z, bijector.dtype or tf.float64))
        return tf.cast(z, tf.float64)

    def draws(self, count: int = 256) -> np.ndarray:
        """From `law`, and always the same."""
        return np.asarray(self.law.sample(count, seed=(0, 1)), float)


def pieces_of(law: tfd.Distribution) -> list[Piece]:
    """Mixtures and bijectors undone, however nested. A law of very many parts is left whole."""
    found = _split(law)
    if len(found) > _MOST_PIECES:
        return [Piece(0.0, law)]
    return [piece._replace(law=distributions.in_precision(piece.law, "float64")) for piece in found]


def _split(law: tfd.Distribution) -> list[Piece]:
    whole = [Piece(0.0, law)]
    if type(law).__name__.lstrip("_") == "TransformedDistribution":
        last = _steps(law.bijector)
        if law.distribution.event_shape != law.event_shape:
            return whole
        if law.distribution.batch_shape != law.batch_shape:
            return whole
        return [part._replace(bijectors=part.bijectors + last) for part in _split(law.distribution)]
    if law.batch_shape.rank or not isinstance(law, tfd.Mixture | tfd.MixtureSameFamily):
        return whole
    choice = law.cat if isinstance(law, tfd.Mixture) else law.mixture_distribution
    choice = distributions.in_precision(choice, "float64")
    weights = special.log_softmax(np.asarray(choice.logits_parameter(), float))
    if len(weights) > _MOST_PIECES:
        return whole
    try:
        parts = getattr(law, "components", None) or [
            law.components_distribution[index] for index in range(len(weights))
        ]
    except (NotImplementedError, TypeError, ValueError):  # tfp cannot slice every law
        return whole
    return [
        piece._replace(log_weight=piece.log_weight + weight)
        for weight, part in zip(weights, parts, strict=True)
        if weight > -np.inf
        for piece in _split(part)
    ]


def _steps(bijector: tfb.Bijector) -> tuple[tfb.Bijector, ...]:
    """In the order in which they act, and in double precision where tfp can remake them."""
    if isinstance(bijector, tfb.Chain):
        return tuple(step for part in bijector.bijectors[::-1] for step in _steps(part))
    with contextlib.suppress(TypeError, ValueError):
        return (distributions.rebuild(bijector, lambda _, v: tf.constant(np.asarray(v, float))),)
    return (bijector,)


def outcomes(law: tfd.Distribution, most: int = 256) -> np.ndarray | None:
    """The values of a scalar law that has a short list of them, or None."""
    if not measures.parts_of(law):
        return distributions.outcomes(law, most)
    if not measures.has_atoms(law):
        return None
    found = []
    for piece in pieces_of(law):
        if (values := distributions.outcomes(piece.law, most)) is None:
            return None
        found.append(piece.forward(values))
    # Pieces may share a value, but for the rounding in their bijectors.
    values = np.unique(np.concatenate(found))
    values = values[np.append(True, np.diff(values) > 4e-16 * np.abs(values[1:]))]
    return values if len(values) <= most else None


def same_support(first: tfd.Distribution, second: tfd.Distribution) -> bool:
    """Whether two laws can give the same values. Every piece is tried, however rare."""
    return distributions.same_support(first, second) and all(
        distributions.covers(other, piece.forward(piece.draws()))
        for law, other in ((first, second), (second, first))
        if measures.parts_of(law)
        for piece in pieces_of(law)
    )


def free_coordinates(law: tfd.Distribution, draws: np.ndarray) -> tfb.Bijector | None:
    """As `distributions.unconstrainer`, but the same in any units."""
    bijector = distributions.unconstrainer(law)
    if bijector is None or law.event_shape.rank:
        return bijector
    low = np.asarray(distributions.support_ends(law), float)[0]
    far = bijector.forward(tf.fill(draws.shape[1:], tf.constant(1e3, law.dtype)))
    if not (np.isfinite(low).all() and np.allclose(far - low, 1e3)):
        return bijector
    # A softplus bends at 1, which must be the law's own unit.
    shift, unit = (tf.constant(part, law.dtype) for part in (low, np.mean(draws - low, axis=0)))
    return tfb.Chain([tfb.Shift(shift), tfb.Scale(unit), tfb.Softplus()])
