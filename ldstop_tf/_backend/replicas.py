"""What the workers of a `tf.distribute` strategy must agree on."""

import hashlib
import json
import secrets
import time
from collections.abc import Callable, Mapping

import numpy as np
import tensorflow as tf

from ldstop_tf._backend.tracing import traced
from ldstop_tf._numerics.digest import digest
from ldstop_tf.errors import InputError


def is_chief(strategy: tf.distribute.Strategy | None) -> bool:
    """Whether this worker is the one that writes files."""
    return strategy is None or bool(strategy.extended.should_checkpoint)


def new_seed(strategy: tf.distribute.Strategy | None) -> int:
    """A fresh seed, the same on every worker."""
    seed = secrets.randbits(31)
    return seed if strategy is None else int(_from_each_replica(strategy, [seed])[0, 0])


def require_agreement(strategy: tf.distribute.Strategy | None, facts: Mapping[str, object]) -> None:
    """Raise, on every worker, unless all hold the same trees of numbers and text.

    Workers that were out of step would pool the walkers of different k or weights, unnoticed.
    """
    if strategy is None:
        return
    texts = [json.dumps(tree, sort_keys=True, default=digest) for tree in facts.values()]
    codes = [int.from_bytes(hashlib.sha256(text.encode()).digest()[:7]) for text in texts]
    for name, column in zip(facts, _from_each_replica(strategy, codes).T, strict=True):
        if np.ptp(column):
            raise InputError(
                f"The workers differ in their {name}. Run the same script with the same seed on "
                "each, and keep checkpoints and results in a directory that all of them can read."
            )


def _from_each_replica(strategy: tf.distribute.Strategy, numbers: list[int]) -> np.ndarray:
    @tf.autograph.experimental.do_not_convert
    def own() -> tf.Tensor:
        return tf.constant([numbers], tf.int64)

    # In a graph, because after a few eager gathers TensorFlow warns of retracing.
    return traced(lambda: strategy.gather(strategy.run(own), 0))().numpy()


def shared_time(strategy: tf.distribute.Strategy | None) -> Callable[[], float]:
    """A clock that reads the same on every worker, so that all of them stop together."""
    if strategy is None:
        return time.monotonic
    own = tf.autograph.experimental.do_not_convert(tf.identity)
    gather = traced(lambda now: strategy.gather(strategy.run(own, (now,)), 0))
    return lambda: float(gather(tf.constant([time.monotonic()], tf.float64))[0])
