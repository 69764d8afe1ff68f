"""What a GPU needs that a CPU does not."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import tensorflow as tf

_BLOCK = 32  # steps between two looks of the host at a loop's condition

_Method = TypeVar("_Method", bound=Callable[..., Any])
_lock = threading.Lock()
_callers: list[bool] = []  # the setting that each caller of `full_precision` found


def has_gpu() -> bool:
    return bool(tf.config.get_visible_devices("GPU"))


def repeat(
    step: Callable[[tf.Tensor, Any], Any],
    carried: Any,
    most: int,
    goes_on: Callable[[tf.Tensor, Any], tf.Tensor],
) -> Any:
    """`carried = step(t, carried)` for t = 0, 1, … below `most`, as long as `goes_on(t, carried)`.

    On a GPU, XLA waits for the host at each turn unless it knows their number. There the turns come
    in blocks of a fixed length, and those past the end change nothing.
    """

    def is_open(t: tf.Tensor, carried: Any) -> tf.Tensor:
        return (t < most) & goes_on(t, carried)

    def turn(t: tf.Tensor, carried: Any) -> Any:
        return t + 1, step(t, carried)

    def masked(done: tf.Tensor, now: Any) -> Any:
        t, counts = now[0], is_open(*now)
        later = tf.nest.flatten(turn(tf.minimum(t, most - 1), now[1]))
        kept = [
            tf.ensure_shape(tf.where(counts, new, old), old.shape)
            for new, old in zip(later, tf.nest.flatten(now), strict=True)
        ]
        return done + 1, tf.nest.pack_sequence_as(now, kept)

    def block(*now: Any) -> Any:
        return tf.while_loop(lambda done, _: done < min(most, _BLOCK), masked, (0, now))[1]

    if has_gpu() and most <= _BLOCK:
        return block(0, carried)[1]
    return tf.while_loop(is_open, block if has_gpu() else turn, (0, carried))[1]


@contextlib.contextmanager
def full_precision(dtype: object) -> Iterator[None]:
    """Turns TF32 off meanwhile, if `dtype` is single: it keeps 10 bits of a product's factors.

    TensorFlow has no switch for one operation, and the user's own products need their digits too.
    """
    if dtype != "float32":
        yield
        return
    settings = tf.config.experimental
    with _lock:
        _callers.append(settings.tensor_float_32_execution_enabled())
        settings.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        with _lock:
            settings.enable_tensor_float_32_execution(_callers.pop())


def in_full_precision(method: _Method) -> _Method:
    """`full_precision` round a method, for its object's `precision`."""

    @functools.wraps(method)
    def call(self: Any, *arguments: object, **options: object) -> object:
        with full_precision(self.precision):
            return method(self, *arguments, **options)

    return cast(_Method, call)
