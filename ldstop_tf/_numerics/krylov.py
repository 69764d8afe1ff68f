"""BiCGSTAB, for an operator that is given as a function."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

Operator = Callable[[np.ndarray], np.ndarray]

_SINGLE, _LEAST_GAIN = 1e-4, 0.03  # the residual asked of one rough solve, and that it must reach


def solve(
    apply: Operator, source: np.ndarray, tolerance: float, most: int, rough: Operator | None = None
) -> np.ndarray | None:
    """To a relative residual of `tolerance`; None if `most` iterations do not get there.

    `rough` is the operator in single precision, which is faster where memory sets the pace. It
    corrects the true residual for as long as that helps.
    """
    answer, residual, left = np.zeros_like(source), source, float(np.linalg.norm(source))
    enough = tolerance * left
    while rough is not None and left > enough:
        aim, scaled = max(0.5 * enough / left, _SINGLE), (residual / left).astype(np.float32)
        if (step := _bicgstab(rough, scaled, aim, most // 10)) is None:
            break
        trial = answer + left * step.astype(float)
        rest = source - apply(trial)
        if not (size := float(np.linalg.norm(rest))) <= max(_LEAST_GAIN * left, enough):
            break
        answer, residual, left = trial, rest, size
    if left <= enough:
        return answer
    step = _bicgstab(apply, residual, enough / left, most)
    return None if step is None else answer + step


def _bicgstab(
    apply: Operator, source: np.ndarray, tolerance: float, most: int
) -> np.ndarray | None:
    """In place, since SciPy's spends longer on its copies than on the matrix. None if it fails."""
    add = blas.get_blas_funcs("axpy", [source])
    answer, residual, direction = np.zeros_like(source), source.copy(), source.copy()
    # A shadow that is the source itself breaks down where that is one state, or a few.
    shadow = source + np.sqrt(source @ source / len(source)) * _signs(len(source))
    enough, overlap = tolerance**2 * float(source @ source), shadow @ source
    for _ in range(most):
        if not enough < (left := float(residual @ residual)) < np.inf:
            return answer if left <= enough else None
        pushed = apply(direction)
        alpha = overlap / (shadow @ pushed)
        add(direction, answer, a=alpha)
        add(pushed, residual, a=-alpha)
        smoothed = apply(residual)
        omega = (smoothed @ residual) / (smoothed @ smoothed or 1.0)
        add(residual, answer, a=omega)
        add(smoothed, residual, a=-omega)
        before, overlap = overlap, shadow @ residual
        add(pushed, direction, a=-omega)
        direction *= overlap / before * alpha / omega
        direction += residual
    return None


@functools.lru_cache(1)
def _signs(size: int) -> np.ndarray:
    return np.random.RandomState(0).choice(np.array([-1, 1], np.int8), size)
