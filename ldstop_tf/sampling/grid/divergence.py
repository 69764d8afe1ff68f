"""Whether λ is infinite: some loop, made larger and larger, earns without bound.

Steering the process round any closed path gives a lower bound on λ. The paths tried are ellipses,
which are the best ones for a linear process; a point is an ellipse too.
"""

import numpy as np

from ldstop_tf.processes.walls import Walls
from ldstop_tf.sampling.grid.landmarks import Terrain

_RADII = 2.0 ** np.arange(2, 60, 0.5)  # in widths
_LOOPS, _ROUNDS, _RISES = 96, 24, 6
_ROUNDING = 1e-6  # of the work along a loop, with the error of its quadrature
_STEERING = 10.0  # generous, for the terms of higher order in the noise


def diverges(terrain: Terrain, k: float) -> bool:
    """A loop is `[4, d]`: its centre, two half axes, and its turns about periodic axes."""
    model, random = terrain.model, np.random.RandomState(0)
    if falls_into_a_pole(terrain, k):
        return True
    if not k or (np.isfinite(terrain.walls).all(axis=0) | ~model.is_open).all():
        return False
    loops = random.standard_normal((_LOOPS, 4, model.size))
    loops[::2, 1:3] = loops[::4, 3] = 0.0
    points = np.broadcast_to(loops[:64:4], (len(_RADII), 16, 4, model.size))
    finite = np.isfinite(_earnings(terrain, k, points, _RADII[:, None], 1)[0]).all(axis=1)
    radius = _RADII[max(int(np.cumprod(finite).sum()) - 3, 0)]  # short of any overflow
    spread = 0.5
    for _ in range(_ROUNDS if model.size > 1 else 1):
        net, gross = _earnings(terrain, k, loops, radius, 12)
        best = loops[np.nan_to_num(net / gross, nan=-1.0).argmax()]
        shaken = random.standard_normal(loops.shape) * random.uniform(size=(_LOOPS, 1, 1)) ** 2
        shaken[::2] *= best != 0  # a path with no swing must be able to stay so
        loops, spread = best + spread * shaken, 0.75 * spread
        loops[0] = best
    net, gross = _earnings(terrain, k, np.tile(best, (len(_RADII), 1, 1)), _RADII, 101)
    last = np.flatnonzero(np.isfinite(net))[-_RISES - 1 :]
    rises = np.diff(net[last])
    growing = np.all(rises > 1e-9 * gross[last[1:]]) and np.all(rises[1:] > 0.999 * rises[:-1])
    if model.is_killed(terrain.centre + np.outer(_RADII, best[0] * terrain.width)).any():
        return False
    if not (len(rises) == _RISES and growing and net[last[-1]] > 0):
        return False
    ways = np.vstack([best[0], best[0] + best[1]]) * terrain.width * _RADII[last[-1]]
    start, *ends = model.states(terrain.centre + np.vstack([0 * ways[0], ways]))
    return not any(Walls(model.fields).loses_digits(start, end) for end in ends)


def falls_into_a_pole(terrain: Terrain, k: float) -> bool:
    """Then E[exp(k T A)] is infinite at every time too."""
    poles = np.argwhere(np.isfinite(terrain.walls) & (terrain.walls != terrain.model.walls))
    return bool(k) and any(_falls_in(terrain, k, *wall) for wall in poles)


def _falls_in(terrain: Terrain, k: float, side: int, axis: int) -> bool:
    """Whether a pole of k f at a wall beats the cost of staying ever closer (Hardy's bound)."""
    model, gaps = terrain.model, (1 - 2 * side) * terrain.width[axis] * np.array([1e-4, 1e-5, 1e-6])
    z = np.tile(terrain.centre, (len(gaps), 1))
    z[:, axis] = terrain.walls[side, axis] + gaps
    pace = model.variances(z)[:, axis] / gaps**2
    gain, cost = k * model.f(z), pace * (model.drift(z)[:, axis] / gaps / pace - 0.5) ** 2 / 2
    net = gain - 1.001 * cost - 1e-3 * pace
    return bool(net[0] > 0 and np.all(net[1:] > 2 * net[:-1]))


def _earnings(
    terrain: Terrain, k: float, loops: np.ndarray, radius: np.ndarray | float, samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """k a less the cost of steering, at the best speed; and the sum of the sizes of its terms."""
    model, walled = terrain.model, np.isfinite(terrain.walls)
    angle = (np.arange(samples)[:, None] + 0.5) * 2 * np.pi / samples
    centre, one, other, turns = (loops[..., part, None, :] for part in range(4))
    shape = centre + one * np.cos(angle) + other * np.sin(angle)
    heading = other * np.cos(angle) - one * np.sin(angle)
    unbounded = model.is_open & ~walled.all(axis=0)
    size = np.sqrt(np.mean(np.sum((shape * unbounded) ** 2, axis=-1), axis=-1))[..., None, None]
    length = np.asarray(radius)[..., None, None] * terrain.width
    fold = np.where(walled.any(axis=0), np.sign(shape) * np.where(walled[0], 1, -1), 1.0)
    stretch, winding = unbounded * fold * length / size, np.round(turns) * model.periods / 2 / np.pi
    z = terrain.centre + stretch * shape + centre * model.periods / 4 + winding * angle
    velocity, drift = stretch * heading + winding, model.drift(z)
    resistance = model.over_noise(z, velocity)
    work = np.sum(resistance * drift + k * model.g(z) * velocity, axis=-1)
    # A gradient does no work round a loop, but the rounding of its large terms would seem to.
    pull = np.maximum(np.abs(work.mean(axis=-1)) - _ROUNDING * np.abs(work).mean(axis=-1), 0.0)
    inertia = np.sum(resistance * velocity, axis=-1).mean(axis=-1)
    circling = np.where(inertia > 0, pull**2 / inertia / 2, 0.0)
    gain = k * model.f(z).mean(axis=-1)
    leeway = np.where(unbounded, length, terrain.width)
    confining = _STEERING * (unbounded * np.abs(drift) / leeway + model.variances(z) / leeway**2)
    cost = np.sum(drift * model.over_noise(z, drift) / 2 + confining, axis=-1).mean(axis=-1)
    cost = np.where(model.is_outside(z).any(axis=-1), np.inf, cost)
    return gain + circling - cost, np.abs(gain) + circling + cost
