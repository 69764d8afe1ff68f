"""One way to make a `tf.function`."""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf


def traced(function: Callable[..., Any], **options: Any) -> Any:
    """`function` as a graph, without AutoGraph, which is slow and which our code does not need."""
    # TensorFlow counts traces by code object, and would warn of retracing once a few trainers had
    # each traced their own. A partial has no code object.
    return tf.function(functools.partial(function), autograph=False, **options)
