"""What the workers of a `tf.distribute` strategy must agree on."""

import secrets
from typing import Any

import tensorflow as tf


def is_chief(strategy: Any) -> bool:
    """Whether this worker is the one that writes files."""
    return strategy is None or bool(strategy.extended.should_checkpoint)


def new_seed(strategy: Any) -> int:
    """A fresh seed, the same on every worker."""
    seed = secrets.randbits(31)
    if strategy is None:
        return seed
    each = strategy.experimental_distribute_values_from_function(lambda _: tf.constant([seed]))
    return int(strategy.gather(each, 0)[0])
