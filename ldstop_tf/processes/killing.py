"""Where paths end: the user's conditions, checked and in one form."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import conditions
from ldstop_tf._backend.rows import batch_size
from ldstop_tf.errors import FunctionError, InputError
from ldstop_tf.inputs import functions
from ldstop_tf.inputs.lifting import lifted

Where = Callable[[tf.Tensor], tf.Tensor]


class Killing:
    """Called on a batch of states, it says in which of them a path has ended."""

    def __init__(self, ends: Sequence[Where], is_discrete: bool = False) -> None:
        self.ends = [lifted(where, is_discrete) for where in ends]

    @classmethod
    def of(
        cls, process: object, precision: str, check: bool = True, is_discrete: bool = False
    ) -> "Killing | None":
        """None if nothing kills the process."""
        if not (ends := getattr(process, "ends", ())):
            return None
        if check:
            cls(ends, is_discrete)._check(process.x0, precision)  # type: ignore[attr-defined]
        return cls(ends, is_discrete)

    def _check(self, x0: np.ndarray, precision: str) -> None:
        batch = functions.probe_batch(x0, precision)
        for where in self.ends:
            functions.require_shape("`where`", functions.trace("`where`", where, batch), (), batch)
            if not np.isin(where(batch), (0, 1)).all():
                raise FunctionError(
                    "`where` must say True or False for each state, as `x[:, 0] >= 1` does. It is "
                    "no rate of killing: for one, subtract it in the observable, and take k = 1."
                )
        if self(batch)[0]:
            raise InputError(
                f"`where` is true at x0 = {x0}, so every path ends at once. Start among the "
                "states that are alive."
            )

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        parts = (tf.reshape(tf.cast(where(x), tf.bool), [batch_size(x)]) for where in self.ends)
        return functools.reduce(tf.logical_or, parts)

    @functools.cached_property
    def log_room(self) -> Where:
        """Near where a diffusion is killed, its V is this plus a smooth function."""
        return conditions.log_room(self)

    def is_smooth(self, x: tf.Tensor) -> bool:
        """Whether Λ holds all that `log_room` adds. A kink adds a term that no sample sees."""
        return conditions.is_smooth(self.log_room, x)
