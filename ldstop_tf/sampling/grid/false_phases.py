"""Solutions that belong to a grid with jumps, and not to the process.

Each can stay the same as the cells shrink, so extrapolation would take it for the limit.
"""

import numpy as np
import tensorflow as tf

from ldstop_tf.sampling.grid.perron import Driven
from ldstop_tf.sampling.grid.sheets import Sheet

_NEAR = 4  # cells, within which a fixed point or a landing counts as that of a node
_STRETCH = 1 + 1e-6  # of distances, by a jump that repels
_STEEPEST = 10.0  # Péclet number at which a node counts in full


def peclet_number(sheets: list[Sheet], driven: Driven) -> float:
    """The root mean square under the driven law, along the noisy axis where it is largest.

    Where it is large, steps along the drift are so fast that they pair up with the spread of a
    jump's landing. Paths then stay far out at a cost that no spacing changes.
    """
    chain = driven.chain
    z = chain.mesh.at(chain.mesh.indices())
    is_noisy = np.concatenate([sheet.variances(z) for sheet in sheets]).T > 0
    down, up = (chain.rates[side : 2 * len(is_noisy) : 2] for side in (0, 1))
    with np.errstate(all="ignore"):
        numbers = np.where(is_noisy & (up * down > 0), np.log(up / down) / 2, 0.0)
    return float(np.sqrt(np.minimum(numbers**2, _STEEPEST**2) @ driven.law).max())


def sits_on_a_repeller(sheets: list[Sheet], driven: Driven) -> bool:
    """Whether the heaviest node is beside a fixed point from which the flow or a jump leads away.

    Paths can come ever closer to such a point, so the cost of staying depends on distances far
    below any cell.
    """
    mesh = driven.chain.mesh
    index = mesh.indices()[driven.law.argmax() % mesh.size]
    for axis, step in enumerate(np.eye(len(index), dtype=int)):
        beside = index + step if index[axis] == 0 else index - step
        z = mesh.at(np.array([index, beside]))
        if any(_repels(sheet, z, axis) for sheet in sheets):
            return True
    return False


def _repels(sheet: Sheet, z: np.ndarray, axis: int) -> bool:
    """Between the two neighbouring nodes `z`."""
    cell = z[1, axis] - z[0, axis]
    drift = sheet.drift(z)[:, axis]
    slope = (drift[1] - drift[0]) / cell
    if abs(drift[0]) < _NEAR * slope * abs(cell):
        return True
    if not sheet.fields.jumps:
        return False

    terms = sheet.fields.jumps.terms(tf.constant(sheet.states(z)))
    aims = terms.following.numpy()[..., sheet.axes[axis]]
    stretch = np.abs((aims[1] - aims[0]) / cell)
    stays_near = np.abs(aims[0] - z[0, axis]) < _NEAR * stretch * abs(cell)
    return bool(np.any(stays_near & (stretch > _STRETCH) & (terms.rates.numpy()[0] > 0)))
