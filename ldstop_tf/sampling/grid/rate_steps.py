"""The error from a threshold in the rate of a jump.

A grid reads the rates at its nodes, so it moves such a threshold by up to half a cell. Successive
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

    rates = by_jump(chain.rates)
    on_scgf = by_jump(driven.rates - chain.rates)
    on_a = by_jump(driven.rates * (chain.gains + driven.tangent[chain.targets] - driven.tangent))
    law = np.broadcast_to(driven.law.reshape(shape[1:]), shape)

    totals = np.zeros(2)
    for axis in range(2, len(shape)):
        change = np.abs(np.roll(rates, -1, axis) - rates)
        beside = np.roll(change, 1, axis) + np.roll(change, -1, axis)
        is_step = change > _SHARP * beside + 1e-9 * rates
        if not chain.mesh.axes[axis - 2].periodic:
            np.moveaxis(is_step, axis, 0)[-1] = False
        weight = is_step * np.maximum(law, np.roll(law, -1, axis)) / 2
        totals += [np.sum(weight * np.abs(np.roll(v, -1, axis) - v)) for v in (on_scgf, on_a)]

    scgf, a = totals[0], totals[1] + totals[0] * min(driven.response, 1 / abs(k) if k else 0.0)
    return np.array([scgf, a, scgf + abs(k) * a, 0.0])
