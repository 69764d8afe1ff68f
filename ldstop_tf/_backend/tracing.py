"""One way to make a `tf.function`."""

import functools
from collections.abc import Callable
from typing import TypeVar

import tensorflow as tf

_Value = TypeVar("_Value")


def traced(
    function: Callable[..., object], **options: object
) -> tf.types.experimental.PolymorphicFunction:
    """`function` as a graph, without AutoGraph, which is slow and which our code does not need."""
    # TensorFlow counts traces by code object, and would warn of retracing once a few trainers had
    # each traced their own. A partial has no code object.
    return tf.function(functools.partial(function), autograph=False, **options)


def compiled(function: Callable[..., _Value], jit: bool) -> Callable[..., _Value]:
    """`function` of tensors, for use inside a graph; compiled with XLA if `jit`.

    It is traced outside XLA's context. Inside it the gradient of a slice has no gradient itself,
    which rules out second derivatives of any model that concatenates.
    """
    plain, wrappers = traced(function), {}

    def call(*arguments: object) -> _Value:
        tensors = tf.nest.map_structure(tf.convert_to_tensor, arguments)
        specs = tf.nest.map_structure(lambda t: tf.TensorSpec(t.shape, t.dtype), tensors)
        graph = plain.get_concrete_function(*specs)
        if graph not in wrappers:
            wrappers[graph] = traced(lambda *inputs: graph(*inputs), jit_compile=jit)
        return wrappers[graph](*tensors)

    return call
