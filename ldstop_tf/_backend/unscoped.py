"""Leaving a `tf.distribute` scope, for work that one worker may do alone."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import tensorflow as tf

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def unscoped(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """In a scope each new variable is broadcast, which puts a lone worker out of step."""

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Value:
        if not tf.distribute.has_strategy():
            return function(*args, **kwargs)
        with ThreadPoolExecutor(1) as thread:  # a scope belongs to its thread
            return thread.submit(function, *args, **kwargs).result()

    return call
