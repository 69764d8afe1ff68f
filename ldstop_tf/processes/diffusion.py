"""Diffusions."""

from typing import Any

import numpy as np
import tensorflow as tf

from ldstop_tf._backend import calculus
from ldstop_tf.core.dynamics import Simulator
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options
from ldstop_tf.processes.base import Process
from ldstop_tf.processes.diffusion_dynamics import DiffusionSimulator
from ldstop_tf.processes.fields import Fields
from ldstop_tf.processes.observable import Observable

MOST_COORDINATES = 4096  # some checks hold several d × d matrices


class Diffusion(Process):
    """The Itô equation dX = drift(X) dt + noise(X) dW, simulated with Euler steps.

    A subclass may write `drift(self, x)` and `noise(self, x)` instead of passing them.

    Args:
        drift: A function `[batch, d] -> [batch, d]` in TensorFlow operations, or a constant.
        noise: A number, `[d]` (diagonal), a `[d, m]` matrix (it may be degenerate), or a function
            that gives `[batch, d, m]`, or `[batch, d]` for a diagonal.
        x0: The starting state: `[d]`, or a number in one dimension.
        dt: The time step, 0.01 by default. Keep it well below the fastest relaxation time.
        period: Makes the space a torus: one number, or one a coordinate, with None for those
            that are not periodic. States are kept in [0, period).
    """

    drift: Any
    noise: Any
    dt: float = 0.01

    def __init__(
        self,
        drift: Any = None,
        noise: Any = None,
        x0: Any = None,
        dt: float | None = None,
        period: Any = None,
    ) -> None:
        for name, value in (("drift", drift), ("noise", noise)):
            self._given(name, value)
            if value is not None:
                setattr(self, name, value)
        self.x0 = np.atleast_1d(options.finite_array("x0", self._given("x0", x0)))
        if self.x0.ndim != 1 or not self.x0.size:
            raise InputError(
                f"x0 has shape {self.x0.shape}, and must be one state: a number, or d numbers."
            )
        options.within_limit(
            "The number of coordinates", self.x0.size, "Use a smaller system.", MOST_COORDINATES
        )
        self.dt = options.positive("dt", self._given("dt", dt))
        period = getattr(self, "period", None) if period is None else period
        self.periods = _read_periods(period, len(self.x0))

    def simulator(self, observable: Observable | None, precision: str) -> Simulator:
        fields = Fields(self, self._require_ready("periods", observable), precision)
        return DiffusionSimulator(fields, self.dt, self.default_potential)

    def tabulate(self, observable: Observable, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """The drift `[b, d]`, noise `[b, d, m]`, f `[b]` and g `[b, d]` at `x`, as arrays."""
        fields = Fields(self, observable, "float64", check=False)
        states = tf.constant(x, tf.float64)
        noise = calculus.as_matrices(fields.noise(states), states)
        parts = (fields.drift(states), noise, fields.f(states), fields.g(states))
        return tuple(part.numpy() for part in parts)


def _read_periods(period: Any, size: int) -> np.ndarray:
    entries = [period] * size if period is None or np.ndim(period) == 0 else list(period)
    if len(entries) != size:
        raise InputError(
            f"`period` has {len(entries)} entries and x0 has {size}. Give one number, or one a "
            "coordinate with None where there is no period."
        )
    return np.array(
        [
            0.0
            if entry is None or entry == np.inf
            else options.positive("period", entry, or_zero=True)
            for entry in entries
        ]
    )
