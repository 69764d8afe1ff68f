"""Reading and writing a tensor at NumPy's indices."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

Key = tuple[Any, ...]


class NotCoveredError(Exception):
    """NumPy code that has no form in a graph. The message names the call and a remedy."""


def is_basic(key: Key) -> bool:
    """Whether NumPy would give a view."""
    return all(
        part is None or part is Ellipsis or type(part) in (int, slice) for part in _plain(key)
    )


def read(x: tf.Tensor, key: Key) -> tf.Tensor:
    if is_basic(key):
        return x[_plain(key)]
    if any(map(tf.is_tensor, key)):
        return _read_at_computed(x, key)
    kept, places = _places(x, key)
    return tf.gather(_flat(x, kept), places, axis=kept)


def written(x: tf.Tensor, key: Key, value: tf.Tensor) -> tf.Tensor:
    """A copy of `x` with `value`, which has its type, at `key`."""
    if any(map(tf.is_tensor, key)):
        mask = key[0]
        if len(key) > 1 or mask.dtype != tf.bool or value.shape.rank:
            raise NotCoveredError("Assigning at computed indices is not covered. Use np.where.")
        return tf.where(mask[(..., *[None] * (x.shape.rank - mask.shape.rank))], value, x)
    kept, places = _places(x, key)
    value = tf.broadcast_to(value, [*tf.unstack(tf.shape(x))[:kept], *places.shape])
    sources = np.arange(math.prod(x.shape[kept:]))
    sources[places.ravel()] = len(sources) + np.arange(places.size)
    both = tf.concat([_flat(x, kept), _flat(value, kept)], axis=kept)
    return tf.gather(both, sources.reshape(x.shape[kept:]), axis=kept)


def _plain(key: Key) -> Key:
    return tuple(int(part) if isinstance(part, np.integer) else part for part in key)


def _flat(x: tf.Tensor, kept: int) -> tf.Tensor:
    size = x.shape[kept:].num_elements()
    return tf.reshape(x, [tf.shape(x)[0], -1 if size is None else size] if kept else [-1])


def _places(x: tf.Tensor, key: Key) -> tuple[int, np.ndarray]:
    """1 and places within a row, if `key` treats all rows alike; else 0 and places in all of x."""
    size, first = math.prod(x.shape[1:]), key[0]
    indexed = sum(_axes_taken(part) for part in key)
    if (first is Ellipsis and indexed < x.shape.rank) or (
        isinstance(first, slice) and first == slice(None)
    ):
        # Arrays of indices that a slice separates put their axis before that of the rows.
        one, two = (np.arange(n * size).reshape(n, *x.shape[1:])[key] for n in (1, 2))
        if one.shape[0] != two.shape[0]:
            return 1, one[0]
    return 0, np.asarray(np.arange(math.prod(x.shape)).reshape(x.shape)[key])


def _axes_taken(part: Any) -> int:
    if part is None or part is Ellipsis:
        return 0
    return np.ndim(part) if np.asarray(part).dtype == bool else 1


def _read_at_computed(x: tf.Tensor, key: Key) -> tf.Tensor:
    indices = [part for part in key if tf.is_tensor(part) or np.ndim(part) or is_basic((part,))]
    if any(part is None or part is Ellipsis or isinstance(part, slice) for part in key) or not all(
        tf.convert_to_tensor(part).dtype.is_integer for part in indices
    ):
        raise NotCoveredError(
            "Indexing with a computed mask, or with a computed index beside a slice, is not "
            "covered. Use np.where or np.take_along_axis."
        )
    lengths = tf.shape(x, tf.int64)
    indices = [tf.cast(part, tf.int64) for part in indices]
    zero = sum(0 * part for part in indices)
    wrapped = [zero + tf.where(p < 0, p + lengths[i], p) for i, p in enumerate(indices)]
    return tf.gather_nd(x, tf.stack(wrapped, axis=-1))
