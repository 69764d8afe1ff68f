"""The time-averaged quantity whose fluctuations are wanted."""

from typing import Any

from ldstop_tf.errors import InputError


class Observable:
    """A time average with a part `f` accumulated over time and a part `g` over moves.

    Pass `f` and `g`, or subclass and write them as methods.

    Args:
        f: A callable `[batch, ...] -> [batch]` or a constant. For a matrix process, also one
            value a state: an array, or a dict or Series by label.
        g: For discrete processes, a callable `g(x, y) -> [batch]` or a constant (`g=1.0` counts
            moves). For a matrix process, also a matrix. For a local rule, also one value a move:
            an array, or a callable `g(x) -> [batch, moves]`. For a diffusion, a callable
            `[batch, d] -> [batch, d]` or a constant, integrated in the Stratonovich sense.
    """

    f: Any = None
    g: Any = None

    def __init__(self, f: object = None, g: object = None) -> None:
        if f is not None:
            self.f = f
        if g is not None:
            self.g = g
        if self.f is None and self.g is None:
            raise InputError(
                "The observable is empty. Give f (accumulated over time), g (over moves) or both."
            )
