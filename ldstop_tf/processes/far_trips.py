"""Whether E[exp(k T A)] is infinite at every time, for a diffusion whose noise varies.

A path can be steered along a ray to a far state, and held there. In a fixed time that costs a
multiple of the squared distance in the metric of the noise, and of the largest cost of holding on
the way. The mean is infinite if k f outgrows every such multiple, as for a log-normal price.
"""

import numpy as np
import tensorflow as tf

from ldstop_tf._numerics.statistics import grows_without_bound
from ldstop_tf.processes.fields import Fields
from ldstop_tf.processes.walls import Walls

_STEPS_A_DECADE = 8
_DISTANCES = 10.0 ** np.arange(-2, 30.01, 1 / _STEPS_A_DECADE)  # in units of 1 + |x0|
_BLUR = 1e-4  # a path cannot be held on a line, so each ray is a cone of this angle
_RANDOM_RAYS = 8
_MOST_COORDINATES = 32


@np.errstate(all="ignore")
def earns_without_bound(fields: Fields, k: float) -> bool:
    """It concludes nothing with a `g`, a cycle, or a noise that is singular far away."""
    size = fields.x0.size
    if fields.has_g or fields.cycle or size > _MOST_COORDINATES:
        return False

    random, unit = np.random.RandomState(0), (1 + np.abs(fields.x0)) * (fields.periods == 0)
    rays = np.vstack([np.eye(size), np.ones(size), random.standard_normal((_RANDOM_RAYS, size))])
    rays = np.unique(
        np.vstack([rays, -rays]) / np.tile(np.abs(rays).max(axis=1), 2)[:, None], axis=0
    )
    blur = _BLUR * random.standard_normal(size)
    for ray in rays:
        lines = [fields.x0 + _DISTANCES[:, None] * (ray + side * blur) * unit for side in (1, -1)]
        ratios = np.min([_gain_over_cost(fields, line, k) for line in lines], axis=0)
        decades = ratios[::-_STEPS_A_DECADE][:3][::-1, None]
        if grows_without_bound(decades) and Walls(fields).is_open(fields.x0, lines[0][-1]):
            return True
    return False


def _gain_over_cost(fields: Fields, line: np.ndarray, k: float) -> np.ndarray:
    x = tf.constant(line, fields.precision)
    f, drift, noise = (
        np.asarray(part, float) for part in (fields.f(x), fields.drift(x), fields.spread(x)[0])
    )
    is_inside = np.all((fields.bounds[0] <= line) & (line <= fields.bounds[1]))
    if not (is_inside and np.isfinite(noise).all() and np.isfinite(drift).all()):
        return np.full(len(line), np.nan)
    if np.linalg.matrix_rank(noise).min() < line.shape[1]:
        return np.full(len(line), np.nan)

    inverse = np.linalg.pinv(noise)
    steps = np.linalg.norm(inverse @ np.gradient(line, axis=0)[..., None], axis=(1, 2))
    holding = np.sum((inverse @ drift[..., None]) ** 2, axis=(1, 2))
    # Itô's term: how fast the noise changes, over a unit of its own metric.
    holding += (np.linalg.norm(inverse @ np.gradient(noise, axis=0), axis=(1, 2)) / steps) ** 2
    if fields.jumps:
        terms = fields.jumps.terms(x)
        holding += np.sum(terms.rates, axis=1) + terms.loss.numpy()

    worst = np.maximum.accumulate(holding + np.maximum(-k * f, 0.0))
    return k * f / (np.cumsum(steps) ** 2 + worst)
