"""Working with tfp distributions: their precision, free parameters and support."""

import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

tfd, tfb = tfp.distributions, tfp.bijectors
Path = tuple[str, ...]


def rebuild(distribution: Any, change: Callable[[Path, Any], Any], path: Path = ()) -> Any:
    """A copy with each tensor parameter, nested ones too, passed through `change`."""
    changed = {}
    for name, properties in _properties(distribution).items():
        value = distribution.parameters.get(name)
        if isinstance(value, tfd.Distribution | tfb.Bijector):
            changed[name] = rebuild(value, change, (*path, name))
        elif isinstance(value, list | tuple) and any(hasattr(v, "parameters") for v in value):
            changed[name] = [rebuild(v, change, (*path, name, str(i))) for i, v in enumerate(value)]
        elif value is not None and properties.is_tensor and not properties.specifies_shape:
            changed[name] = change((*path, name), value)
    return distribution.copy(**changed) if changed else distribution


def _properties(distribution: Any) -> dict[str, Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return dict(type(distribution).parameter_properties())
    except NotImplementedError:
        return {}


def in_precision(distribution: Any, precision: str) -> Any:
    """The same law with parameters of type `precision`; unchanged if tfp cannot remake it."""

    def cast(path: Path, value: Any) -> tf.Tensor:
        return tf.constant(np.asarray(value, dtype=precision))

    try:
        converted = rebuild(distribution, cast)
        converted.log_prob(converted.sample(2, seed=(0, 0)))
    except Exception:  # a custom law may have its type built in
        return distribution
    return converted


def parameter_fault(distribution: Any) -> str:
    """What tfp finds wrong with a law's parameters when it is asked to look, or `""`."""
    for value in distribution.parameters.values():
        for part in value if isinstance(value, list | tuple) else [value]:
            if isinstance(part, tfd.Distribution) and (fault := parameter_fault(part)):
                return fault
    try:
        distribution.copy(validate_args=True).sample(seed=(0, 0))
    except tf.errors.InvalidArgumentError as error:
        return " ".join(error.message.split())[:300]
    except Exception:  # a custom law may not take the option
        return ""
    return ""


def log_density(distribution: Any, x: tf.Tensor) -> tf.Tensor:
    """One log density a draw, in the type of `x`. A batch of laws is one vector law."""
    values = tf.cast(distribution.log_prob(tf.cast(x, _input_type(distribution, x))), x.dtype)
    return tf.reduce_sum(values, axis=list(range(1, values.shape.rank)))


def _input_type(distribution: Any, x: tf.Tensor) -> Any:
    return x.dtype if distribution.dtype is None else distribution.dtype


def unconstrainer(distribution: Any) -> Any:
    """A bijector from the real numbers onto a continuous law's support, or None."""
    try:
        return distribution.experimental_default_event_space_bijector()
    except NotImplementedError:
        return None


def support_ends(distribution: Any) -> np.ndarray | None:
    """The lower and upper ends of a continuous law's support, or None."""
    bijector = unconstrainer(distribution)
    if bijector is None:
        return None
    free = bijector.inverse(distribution.sample(seed=(0, 0)))
    return np.array([bijector.forward(tf.zeros_like(free) + end) for end in (-np.inf, np.inf)])


def same_ends(first: Any, second: Any) -> bool:
    """Whether two laws are both discrete, or continuous between the same ends."""
    one, other = support_ends(first), support_ends(second)
    if one is None or other is None:
        return one is other
    return one.shape == other.shape and np.allclose(one, other, 1e-6, 1e-12, equal_nan=True)


def covers(distribution: Any, draws: tf.Tensor) -> bool:
    """Whether a law can give all of `draws`."""
    try:
        strict = distribution.copy(validate_args=True)
    except Exception:
        strict = distribution
    try:
        return bool(np.all(log_density(strict, tf.cast(draws, tf.float64)) > -np.inf))
    except (tf.errors.InvalidArgumentError, ValueError):
        return False


def outcomes(distribution: Any, most: int = 256) -> np.ndarray | None:
    """The values of a scalar law that has a short list of them, or None."""
    if distribution.batch_shape.rank or distribution.event_shape.rank:
        return None
    if isinstance(distribution, tfd.FiniteDiscrete):
        values = np.asarray(distribution.outcomes, dtype=float)
    elif isinstance(distribution, tfd.Bernoulli):
        values = np.arange(2.0)
    elif isinstance(distribution, tfd.Categorical):
        values = np.arange(float(distribution.probs_parameter().shape[-1]))
    else:
        return None
    possible = values[np.isfinite(log_density(distribution, tf.constant(values)))]
    return possible if len(possible) <= most else None


def logistic_of(distribution: Any) -> Any:
    """The law whose sigmoid is this relaxed Bernoulli, or None for any other law.

    At a low temperature its draws round to 0 or 1, where the density is NaN; logits do not.
    """
    if not isinstance(distribution, tfd.RelaxedBernoulli):
        return None
    temperature = tf.convert_to_tensor(distribution.temperature)
    return tfd.Logistic(distribution.logits_parameter() / temperature, 1 / temperature)


class _Free(NamedTuple):
    bijector: Any
    start: np.ndarray  # unconstrained
    place: slice


class Parameterisation:
    """A law as a function of unconstrained offsets from a first member of its family.

    Parameters that set the support, or have no constraint in tfp, stay fixed.
    """

    def __init__(self, first: Any, fixed: Collection[str] = ()) -> None:
        self.first = first
        self.free: dict[Path, _Free] = {}
        self.size = 0
        for path, value, bijector in _constrained_parameters(first):
            try:
                start = np.asarray(bijector.inverse(tf.convert_to_tensor(value)))
            except (TypeError, ValueError, NotImplementedError):  # some have float32 built in
                continue
            if path[-1] in fixed or start.dtype.kind != "f" or not np.isfinite(start).all():
                continue
            self.free[path] = _Free(bijector, start, slice(self.size, self.size + start.size))
            nudge = np.zeros(self.size + start.size)
            nudge[self.size :] = 0.1 + 0.01 * np.abs(start).ravel()
            if same_ends(first, self(tf.constant(nudge))):
                self.size += start.size
            else:
                del self.free[path]

    def __call__(self, offsets: tf.Tensor) -> Any:
        def move(path: Path, value: Any) -> Any:
            if path not in self.free:
                return value
            bijector, start, place = self.free[path]
            offset = tf.cast(tf.reshape(offsets[place], start.shape), start.dtype)
            # At p = ½ a step then moves p by its own size, as the paper's learning rates assume.
            unit = 4 if path[-1] in ("probs", "logits") else 1
            return bijector.forward(unit * offset + start)

        return rebuild(self.first, move) if self.free else self.first


def _constrained_parameters(distribution: Any, path: Path = ()) -> list[tuple[Path, Any, Any]]:
    found = []
    for name, properties in _properties(distribution).items():
        value = distribution.parameters.get(name)
        if isinstance(value, tfd.Distribution):
            found += _constrained_parameters(value, (*path, name))
        elif value is not None and properties.is_tensor and not properties.specifies_shape:
            if isinstance(distribution, tfd.Deterministic | tfd.VectorDeterministic):
                continue
            try:
                bijector = properties.default_constraining_bijector_fn()
            except (NotImplementedError, TypeError):
                continue
            if name == "probs" and properties.event_ndims == 0:  # tfp has some as a simplex
                bijector = tfb.Sigmoid()
            # An exponential makes a step mean the same in any units; a softplus does not.
            elif isinstance(bijector, tfb.Softplus):
                bijector = tfb.Exp()
            elif isinstance(bijector, tfb.FillScaleTriL):
                bijector = tfb.FillScaleTriL(tfb.Exp(), diag_shift=None)
            if name not in ("atol", "rtol"):
                found.append(((*path, name), value, bijector))
    return found
