"""The law of one step from each of a batch of states, as a tfp distribution."""

from collections.abc import Callable

import tensorflow as tf
import tensorflow_probability as tfp
from numpy.typing import ArrayLike

from ldstop_tf._backend.distributions import tfd
from ldstop_tf.errors import InputError


def as_batch(x: ArrayLike, shape: tuple[int, ...], dtype: tf.DType = tf.float64) -> tf.Tensor:
    """One state or several, as `[batch, *shape]`. It may be a symbolic tensor."""
    states = tf.cast(tf.convert_to_tensor(x, dtype_hint=dtype), dtype)
    if states.shape == shape or (states.shape.rank <= 1 and set(shape) <= {1}):
        return tf.reshape(states, [-1, *shape])
    if states.shape[1:] != shape:
        raise InputError(
            f"x has shape {states.shape}. Give one state of shape {shape}, or a batch of them."
        )
    return states


def of_rows(
    entries: tf.Tensor, targets: tf.Tensor, starts: tf.Tensor, x: tf.Tensor
) -> tfd.Categorical:
    """From the rows `x` of a sparse matrix of probabilities or rates."""
    values, columns = (
        tf.gather(tf.RaggedTensor.from_row_splits(part, starts, validate=False), x)
        for part in (entries, tf.cast(targets, tf.int32))
    )
    places = tf.stack([tf.cast(columns.value_rowids(), tf.int32), columns.flat_values], axis=1)
    rows = tf.scatter_nd(places, values.flat_values, [tf.size(x), len(starts) - 1])
    return tfd.Categorical(probs=rows / tf.reduce_sum(rows, axis=1, keepdims=True))


def of_moves(following: tf.Tensor, weights: tf.Tensor) -> tfd.MixtureSameFamily:
    """From the next states `[batch, moves, *state]` and their probabilities or rates."""
    return tfd.MixtureSameFamily(
        tfd.Categorical(probs=weights / tf.reduce_sum(weights, axis=1, keepdims=True)),
        tfd.Independent(tfd.Deterministic(following), following.shape.rank - 2),
    )


class EulerStep(tfd.MultivariateNormalTriL):
    """A normal law, wrapped where a period is not 0. With degenerate noise it has no density."""

    def __init__(self, mean: tf.Tensor, noise: tf.Tensor, periods: tf.Tensor) -> None:
        parameters = {"mean": mean, "noise": noise, "periods": periods}
        padded = tf.pad(noise, [[0, 0], [0, 0], [0, max(noise.shape[1] - noise.shape[2], 0)]])
        upper = tf.linalg.qr(tf.linalg.matrix_transpose(padded)).r
        super().__init__(mean, tf.linalg.matrix_transpose(upper), name="EulerStep")
        self._parameters, self.periods = parameters, periods

    @classmethod
    def _parameter_properties(cls, dtype: tf.DType, num_classes: None = None) -> dict[str, object]:
        axes = {"mean": 1, "noise": 2, "periods": 1}
        return {name: tfp.util.ParameterProperties(event_ndims=n) for name, n in axes.items()}

    def _turns(self, x: tf.Tensor, whole: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
        return tf.stop_gradient(whole(tf.math.divide_no_nan(x, self.periods)) * self.periods)

    def _call_sample_n(self, *shape_and_seed: object, **options: object) -> tf.Tensor:
        draws = super()._call_sample_n(*shape_and_seed, **options)
        return draws - self._turns(draws, tf.floor)

    def _log_prob(self, y: tf.Tensor) -> tf.Tensor:
        """Of the nearest image, since a step is far shorter than a period."""
        return super()._log_prob(y - self._turns(y - self.loc, tf.round))


class Simulated(tfd.Distribution):
    """A law known by its sampler `(x, seed)` and its log density `(x, y)`, both on batches."""

    def __init__(
        self, x: tf.Tensor, draw: Callable[..., tf.Tensor], density: Callable[..., tf.Tensor]
    ) -> None:
        self._x, self._draw, self._density = x, draw, density
        parameters = {"x": x, "draw": draw, "density": density}
        super().__init__(x.dtype, tfd.NOT_REPARAMETERIZED, False, True, parameters, name="Driven")

    @classmethod
    def _parameter_properties(cls, dtype: tf.DType, num_classes: None = None) -> dict[str, object]:
        return {"x": tfp.util.ParameterProperties(event_ndims=lambda law: law._x.shape.rank - 1)}

    def _event_shape(self) -> tf.TensorShape:
        return self._x.shape[1:]

    def _rows(self, states: tf.Tensor, shape: tf.Tensor) -> tf.Tensor:
        return tf.reshape(tf.broadcast_to(states, shape), [-1, *self._x.shape[1:]])

    def _sample_n(self, n: tf.Tensor, seed: object = None) -> tf.Tensor:
        shape = tf.concat([[n], tf.shape(self._x)], axis=0)
        draws = self._draw(self._rows(self._x, shape), tfp.random.sanitize_seed(seed))
        return tf.reshape(draws, shape)

    def _log_prob(self, y: tf.Tensor) -> tf.Tensor:
        shape = tf.broadcast_dynamic_shape(tf.shape(y), tf.shape(self._x))
        values = self._density(self._rows(self._x, shape), self._rows(y, shape))
        return tf.reshape(values, shape[: tf.size(shape) - self._x.shape.rank + 1])
