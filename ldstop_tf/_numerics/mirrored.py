"""Pairs of generators whose draws are opposite, so that much of their noise cancels."""

from typing import Any

import numpy as np


class Mirrored(np.random.Generator):
    """Alone it is an ordinary generator, whatever is drawn from it.

    The two sides of one seed draw opposite normal and uniform numbers, and all else independently.
    """

    def __init__(self, seed: np.ndarray, side: int) -> None:
        shared, *own = np.random.SeedSequence(seed).spawn(3)
        super().__init__(np.random.PCG64(own[side]))
        self._shared, self._sign = np.random.default_rng(shared), 1 - 2 * side

    def standard_normal(self, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        draws = self._shared.standard_normal(*arguments, **options)
        draws *= self._sign
        return draws

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        draws = self._shared.normal(loc, scale, size)
        return draws if self._sign > 0 else 2 * np.asarray(loc) - draws

    def random(self, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        draws = self._shared.random(*arguments, **options)
        if self._sign < 0:  # the largest draw changes places with 0
            draws *= -1
            draws += 1 - float(np.finfo(np.result_type(draws)).epsneg)
        return draws

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        shape = (np.broadcast(low, high).shape or None) if size is None else size
        return low + np.subtract(high, low) * self.random(shape)

    def spawn(self, n_children: int) -> list[Any]:
        return np.random.Generator(self.bit_generator).spawn(n_children)
