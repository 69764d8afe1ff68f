"""Working with tfp distributions: their precision, free parameters and support."""

import logging
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf
from tensorflow_probability import bijectors as tfb
from tensorflow_probability import distributions as tfd
from tensorflow_probability import util

from ldstop_tf._backend import measures

Path = tuple[str, ...]
Part: TypeAlias = tfd.Distribution | tfb.Bijector
_Constraint: TypeAlias = "tfb.Bijector | _Simplex"

_PROBES, _FURTHEST = 256, 2**15


def rebuild(
    distribution: Part, change: Callable[[Path, tf.Tensor], tf.Tensor], path: Path = ()
) -> Part:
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


def _properties(distribution: Part) -> dict[str, util.ParameterProperties]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return dict(type(distribution).parameter_properties())
    except NotImplementedError:
        return {}


def in_precision(distribution: tfd.Distribution, precision: str) -> tfd.Distribution:
    """The same law with parameters of type `precision`; unchanged if tfp cannot remake it."""

    def cast(path: Path, value: tf.Tensor) -> tf.Tensor:
        return tf.constant(np.asarray(value, dtype=precision))

    try:
        converted = rebuild(distribution, cast)
        converted.log_prob(converted.sample(2, seed=(0, 0)))
    except Exception:  # a custom law may have its type built in
        return distribution
    return converted


def parameter_fault(distribution: tfd.Distribution) -> str:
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


def log_density(distribution: tfd.Distribution, x: tf.Tensor) -> tf.Tensor:
    """One log density a draw, in the type of `x`: −∞ outside the support.

    A batch of laws is one vector law.
    """
    return _by_draw(lambda: measures.log_prob(distribution, x))


def unchecked_log_density(distribution: tfd.Distribution, x: tf.Tensor) -> tf.Tensor:
    """What tfp gives, which may be anything outside the support. Stored fingerprints hold it."""
    dtype = x.dtype if distribution.dtype is None else distribution.dtype
    return _by_draw(lambda: tf.cast(distribution.log_prob(tf.cast(x, dtype)), x.dtype))


def _by_draw(log_prob: Callable[[], tf.Tensor]) -> tf.Tensor:
    # Some of tfp's helpers are traced for each shape, and TensorFlow would blame the user.
    tf.get_logger().addFilter(_is_not_about_retracing)
    try:
        values = log_prob()
    finally:
        tf.get_logger().removeFilter(_is_not_about_retracing)
    return tf.reduce_sum(values, axis=list(range(1, values.shape.rank)))


def _is_not_about_retracing(record: logging.LogRecord) -> bool:
    return "triggered tf.function retracing" not in record.getMessage()


def unconstrainer(distribution: tfd.Distribution) -> tfb.Bijector | None:
    """A bijector from the real numbers onto a continuous law's support, or None."""
    if measures.has_atoms(distribution):
        return None
    if isinstance(distribution, tfd.Mixture | tfd.MixtureSameFamily):
        return _mixture_unconstrainer(distribution)
    return measures.support_bijector(distribution)


def _mixture_unconstrainer(mixture: tfd.Mixture | tfd.MixtureSameFamily) -> tfb.Bijector | None:
    """tfp has none. This one spans the supports of all the components."""
    parts = getattr(mixture, "components", None) or [mixture.components_distribution]
    ends = [each for part in parts if (each := support_ends(part)) is not None]
    if len(ends) < len(parts):
        return None
    low, high = min(each.min() for each in ends), max(each.max() for each in ends)
    if np.isfinite(low) and np.isfinite(high):
        return tfb.Sigmoid(tf.constant(low), tf.constant(high))
    if np.isfinite(low):
        return tfb.Chain([tfb.Shift(tf.constant(low)), tfb.Exp()])
    return tfb.Identity()


def support_ends(distribution: tfd.Distribution) -> np.ndarray | None:
    """The lower and upper ends of a continuous law's support, or None."""
    bijector = unconstrainer(distribution)
    if bijector is None:
        return None
    free = bijector.inverse(distribution.sample(seed=(0, 0)))
    return np.array([bijector.forward(tf.zeros_like(free) + end) for end in (-np.inf, np.inf)])


def inner_ends(distribution: tfd.Distribution, precision: str) -> np.ndarray | None:
    """The nearest numbers inside a support that has an end, where the density may be infinite."""
    ends = support_ends(distribution)
    if ends is None:
        return None
    ends = np.sort(ends, axis=0)
    if not (np.isfinite(ends).any(axis=0).all() and (ends[0] < ends[1]).all()):
        return None
    numbers = np.finfo(precision)
    step = np.where(np.isfinite(ends), np.abs(ends) * numbers.eps + numbers.tiny, 0.0)
    return np.array([ends[0] + step[0], ends[1] - step[1]], precision)


def same_ends(first: tfd.Distribution, second: tfd.Distribution) -> bool:
    """Whether two laws are both discrete, or continuous between the same ends."""
    one, other = support_ends(first), support_ends(second)
    if one is None or other is None:
        return one is other
    return one.shape == other.shape and np.allclose(one, other, 1e-6, 1e-12, equal_nan=True)


def covers(distribution: tfd.Distribution, draws: tf.Tensor) -> bool:
    """Whether a law can give all of `draws`."""
    try:
        strict = distribution.copy(validate_args=True)
    except Exception:
        strict = distribution
    try:
        return bool(np.all(log_density(strict, tf.cast(draws, tf.float64)) > -np.inf))
    except (tf.errors.InvalidArgumentError, ValueError):
        return False


def room(
    distribution: tfd.Distribution, start: float | np.ndarray, step: float | np.ndarray, most: int
) -> int:
    """How many whole steps from `start` stay in the support, up to `most`."""
    inside, outside, steps = 0, most + 1, most
    while outside - inside > 1:
        if covers(distribution, tf.constant(np.array([start + step * steps], float))):
            inside = steps
        else:
            outside = steps
        steps = min(2 * inside + 1, (inside + outside) // 2)
    return inside


def same_support(first: tfd.Distribution, second: tfd.Distribution) -> bool:
    """Whether two laws of one shape can give the same values, as far as probing shows."""
    draws = [law.sample(_PROBES, seed=(0, 2)) for law in (first, second)]
    if not (same_ends(first, second) and covers(first, draws[1]) and covers(second, draws[0])):
        return False
    if unconstrainer(first) is not None:
        return True
    # Draws do not reach the ends of a range of counts.
    start = np.asarray(draws[0][0], float)
    steps = np.eye(min(start.size, 4), start.size).reshape(-1, *start.shape)
    return all(
        room(first, start, step, _FURTHEST) == room(second, start, step, _FURTHEST)
        for step in (*steps, *-steps)
    )


def outcomes(distribution: tfd.Distribution, most: int = 256) -> np.ndarray | None:
    """The values of a scalar law that has a short list of them, or None."""
    if distribution.batch_shape.rank or distribution.event_shape.rank:
        return None
    if isinstance(distribution, tfd.FiniteDiscrete):
        values = np.asarray(distribution.outcomes, dtype=float)
    elif isinstance(distribution, tfd.Empirical):
        values = np.unique(distribution.samples).astype(float)
    elif isinstance(distribution, tfd.Deterministic):
        values = np.asarray(distribution.loc, dtype=float)[None]
    elif isinstance(distribution, tfd.Bernoulli):
        values = np.arange(2.0)
    elif isinstance(distribution, tfd.Categorical):
        values = np.arange(float(distribution.probs_parameter().shape[-1]))
    else:
        return None
    possible = values[np.isfinite(log_density(distribution, tf.constant(values)))]
    return possible if len(possible) <= most else None


def logistic_of(distribution: tfd.Distribution) -> tfd.Logistic | None:
    """The law whose sigmoid is this relaxed Bernoulli, or None for any other law.

    At a low temperature its draws round to 0 or 1, where the density is NaN; logits do not.
    """
    if not isinstance(distribution, tfd.RelaxedBernoulli):
        return None
    temperature = tf.convert_to_tensor(distribution.temperature)
    return tfd.Logistic(distribution.logits_parameter() / temperature, 1 / temperature)


class _Free(NamedTuple):
    bijector: _Constraint
    start: np.ndarray  # unconstrained
    place: slice


class Parameterisation:
    """A law as a function of unconstrained offsets from a first member of its family.

    Parameters that set the support, or have no constraint in tfp, stay fixed.
    """

    def __init__(self, first: tfd.Distribution, fixed: Collection[str] = ()) -> None:
        self.first = first
        self.free: dict[Path, _Free] = {}
        self.size = 0
        for path, value, bijector in constrained_parameters(first):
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

    def __call__(self, offsets: tf.Tensor) -> tfd.Distribution:
        def move(path: Path, value: tf.Tensor) -> tf.Tensor:
            if path not in self.free:
                return value
            bijector, start, place = self.free[path]
            offset = tf.cast(tf.reshape(offsets[place], start.shape), start.dtype)
            # At p = ½ a step then moves p by its own size, as the paper's learning rates assume.
            unit = 4 if path[-1] in ("probs", "logits") else 1
            return bijector.forward(unit * offset + start)

        return rebuild(self.first, move) if self.free else self.first


def constrained_parameters(
    distribution: tfd.Distribution, path: Path = ()
) -> list[tuple[Path, tf.Tensor, _Constraint]]:
    found = []
    for name, properties in _properties(distribution).items():
        value = distribution.parameters.get(name)
        if isinstance(value, tfd.Distribution):
            found += constrained_parameters(value, (*path, name))
        elif value is not None and properties.is_tensor and not properties.specifies_shape:
            if isinstance(distribution, tfd.Deterministic | tfd.VectorDeterministic):
                continue
            if name not in ("atol", "rtol") and (bijector := _constraint(name, properties)):
                found.append(((*path, name), value, bijector))
    return found


def _constraint(name: str, properties: util.ParameterProperties) -> "_Constraint | None":
    if name == "probs":  # tfp has some single ones as a simplex, and that fails with NumPy 2.4
        return tfb.Sigmoid() if properties.event_ndims == 0 else _Simplex()
    try:
        bijector = properties.default_constraining_bijector_fn()
    except (NotImplementedError, TypeError):
        return None
    # An exponential makes a step mean the same in any units; a softplus does not.
    if isinstance(bijector, tfb.Softplus):
        return tfb.Exp()
    if isinstance(bijector, tfb.FillScaleTriL):
        return tfb.FillScaleTriL(tfb.Exp(), diag_shift=None)
    return bijector


class _Simplex:
    """Probabilities from their logarithms relative to the last."""

    def forward(self, x: tf.Tensor) -> tf.Tensor:
        return tf.nn.softmax(tf.concat([x, tf.zeros_like(x[..., :1])], axis=-1))

    def inverse(self, y: tf.Tensor) -> tf.Tensor:
        return tf.math.log(y[..., :-1] / y[..., -1:])
