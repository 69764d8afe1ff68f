"""One long path for a picture, in bounded memory."""

from collections.abc import Callable, Mapping

import numpy as np

from ldstop_tf.inputs import options

_MOST_NUMBERS = 2**23  # in one leg, and in all that is kept
_LEAST_KEPT = 1000


def thinned(
    simulate: Callable[..., Mapping[str, np.ndarray]], steps: int, step: float, size: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Times and states, after every so many of `steps` steps of length `step`."""
    options.within_limit("The number of steps", steps, "Use a shorter horizon.", 2**24)
    leg = max(1, _MOST_NUMBERS // size)
    every, first = -(-steps // max(leg, _LEAST_KEPT)), options.count("seed", seed, 0) * 2**32
    x, now, times, states = None, 0.0, [], []
    for done in range(0, steps, leg):
        paths = simulate(1, step * min(leg, steps - done), first + done, x)
        times.append(now + paths["times"][0, :-1:every])
        states.append(paths["states"][0, :-1:every].copy())
        x, now = paths["states"][:, -1], now + paths["times"][0, -1]
    return np.concatenate([*times, [now]]), np.concatenate([*states, paths["states"][:, -1]])
