"""The error from a threshold in the rate, the gain or the aim of a jump.

A grid reads them at its nodes, so it moves such a threshold by up to half a cell. Successive
grids may all move it to the same place, and then agree.
"""

import numpy as np

from ldstop_tf.sampling.grid.perron import Driven

_SHARP = 4.0  # a step is this much larger than the changes on both sides of it together


def errors_from_steps(driven: Driven, k: float, sheets: int, jumps: int, moves: int) -> np.ndarray:
    """In λ, a, I and λ″. The last `moves` of the chain are the shares of the `jumps` in turn."""
    chain, shape = driven.chain, (jumps, sheets, *driven.chain.mesh.shape)

    def by_jump(values: np.ndarray) -> np.ndarray:
        return values[-moves:].reshape(-1, *shape).sum(axis=0)

    on_scgf = by_jump(driven.rates - chain.rates)
    on_a = by_jump(driven.rates * (chain.gains + driven.tangent[chain.targets] - driven.tangent))
    law = np.broadcast_to(driven.law.reshape(shape[1:]), shape)

    totals = np.zeros(2)
    for axis in range(2, len(shape)):
        weight = np.maximum(law, np.roll(law, -1, axis)) / 2
        if not chain.mesh.axes[axis - 2].periodic:
            np.moveaxis(weight, axis, 0)[-1] = 0.0
        totals += [np.sum(weight * _steps(values, axis)) for values in (on_scgf, on_a)]

    scgf, a = totals[0], totals[1] + totals[0] * min(driven.response, 1 / abs(k) if k else 0.0)
    return np.array([scgf, a, scgf + abs(k) * a, 0.0])


def _steps(values: np.ndarray, axis: int) -> np.ndarray:
    """The change to the next node where it stands out from those beside it, and else 0."""
    change = np.abs(np.roll(values, -1, axis) - values)
    beside = np.roll(change, 1, axis) + np.roll(change, -1, axis)
    return np.where(change > _SHARP * beside, change, 0.0)
