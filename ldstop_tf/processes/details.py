"""Digests that tell apart functions which differ only in a rare region, or at another scale."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.distributions import tfd
from ldstop_tf._backend.graphs import Reading
from ldstop_tf._backend.parameters import contents
from ldstop_tf._numerics.digest import digest, of_words, outline
from ldstop_tf.core.dynamics import STANDS_ALONE, Fingerprint

_OCTAVES = np.arange(-30, 31, 3)
_MOST_PROBES, _MOST_WORK = 32, 2**16  # at one scale; and in all, if a state costs its size squared
# TensorFlow's own operations bring these in, differently from version to version.
_COMMON = (0.0, 0.5, 1.0, 2.0, np.inf)


def fingerprint(process: Sequence[Any], observable: Sequence[Any], *details: str) -> Fingerprint:
    """From the arguments of `digest` for the process and the observable, and the detail of each."""

    def is_single(part: Any) -> bool:
        return getattr(part, "dtype", None) in (np.float32, tf.float32)

    def word(part: Any) -> str:
        return outline(np.reshape(part, (1, -1)), 12) if is_single(part) else digest(part)

    finer = [
        STANDS_ALONE + of_words([own, *map(word, parts)]) if any(map(is_single, parts)) else own
        for parts, own in zip((process, observable), details, strict=True)
    ]
    return Fingerprint(digest(*process), digest(*observable), *finer)


def decades(centre: np.ndarray, precision: str) -> np.ndarray:
    """`[scales, probes, *state]`, about `centre` and 0. They are the same on every machine."""
    count = int(np.clip(_MOST_WORK / (len(_OCTAVES) * centre.size**2), 1, _MOST_PROBES))
    random = np.random.RandomState(0)  # a stream that NumPy never changes
    steps = random.uniform(-8, 8, (len(_OCTAVES), count, centre.size))
    states = np.ldexp(steps, _OCTAVES[:, None, None])
    states[:, ::2] += centre.ravel()
    return states.reshape(*states.shape[:2], *centre.shape).astype(precision)


def detail(
    readings: Iterable[Reading],
    functions: Sequence[Callable[[tf.Tensor], tf.Tensor]],
    probes: np.ndarray,
) -> str:
    """Of the numbers in the traced functions, and of their values on each group of `probes`."""
    constants = (value for reading in readings for value in reading.constants())
    words = sorted({word for value in constants if (word := _constant(value))})
    x = tf.constant(probes.reshape(-1, *probes.shape[2:]))
    for function in functions:
        try:
            values = np.asarray(function(x))
        except tf.errors.InvalidArgumentError:  # it refuses states that the process cannot reach
            continue
        words.append(outline(values.reshape(len(probes), -1), 20 if values.itemsize == 8 else 8))
    return of_words(words)


def of_law(law: tfd.Distribution) -> str:
    """Of the families and parameters of a law, nested ones too."""
    return of_words(
        part if isinstance(part, str) else _in_order(np.asarray(part)) for part in contents(law)
    )


def _in_order(value: np.ndarray) -> str:
    return outline(value.reshape(1, -1), 30 if value.itemsize == 8 else 16)


def _constant(value: np.ndarray) -> str:
    if not (value == value.flat[0]).all():
        return _in_order(value)
    size = np.abs(value.ravel()[:1])
    return "" if size[0] in _COMMON else _in_order(size)
