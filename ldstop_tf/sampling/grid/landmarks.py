"""Places where the driven process may live: the drift's attractors, and the peaks of the merit."""

from typing import NamedTuple

import numpy as np

from ldstop_tf.processes.distant_features import FeatureSearch
from ldstop_tf.processes.holding import features_of
from ldstop_tf.sampling.grid.model import Model
from ldstop_tf.sampling.grid.policy import Policy, UnresolvedError
from ldstop_tf.sampling.grid.walls import widths

_DESCENTS, _FLOWS, _FLOW_STEPS, _CLIMBS, _TRIALS = 6, 3, 60, 10, 16
_TYPICAL_STATES = 512
_LEAST_LOG_WEIGHT = -20.0  # of paths that go to a feature, against those that stay


class Terrain(NamedTuple):
    """What is known of a diffusion before any k."""

    model: Model
    walls: np.ndarray  # [2, d]
    centre: np.ndarray  # where the drift takes x0
    width: np.ndarray  # there

    @property
    def pace(self) -> float:
        """The slowest rate of relaxation at the centre."""
        return float(np.min(self.model.variances(self.centre) / self.width**2))

    def contains(self, z: np.ndarray) -> np.ndarray:
        return np.all((self.walls[0] < z) & (z < self.walls[1]), axis=-1) & ~self.model.is_killed(z)

    def distance(self, z: np.ndarray) -> np.ndarray:
        """From the centre along the open axes, in widths."""
        return np.linalg.norm((z - self.centre) / self.width * self.model.is_open, axis=-1)

    def scatter(self, count: int) -> np.ndarray:
        """Points at distances up to 10⁵ widths, half of them within about 30."""
        random, model = np.random.RandomState(0), self.model
        ways = random.standard_normal((count, model.size)) * model.is_open
        ways /= np.maximum(np.linalg.norm(ways, axis=1, keepdims=True), 1e-300)
        radii = 10 ** np.interp(np.linspace(0, 1, count), [0, 0.1, 0.6, 1], [-1, 0.3, 1.7, 5])
        z = self.centre + radii[:, None] * ways * self.width
        z = np.where(model.is_open, z, random.uniform(size=z.shape) * model.periods)
        return z[self.contains(z) & np.isfinite(model.drift(z)).all(axis=1)]


def explore(model: Model, walls: np.ndarray, start: np.ndarray) -> Terrain:
    """Go down from `start`, which may be far up a slope, and take the scales from there."""
    for _ in range(_DESCENTS):
        terrain = Terrain(model, walls, start, widths(model, start[None])[0])
        if not np.isfinite(terrain.width).all():
            raise UnresolvedError("nothing confines the process")
        start = _flow(terrain, start[None], faithful=False)[0][-1, 0]
        if terrain.distance(start) < 1e-2:
            break
    return terrain


def distant_features(terrain: Terrain) -> FeatureSearch | None:
    """The search for the windows and wells that do not show within the first well."""
    normal = np.random.RandomState(0).standard_normal((_TYPICAL_STATES, terrain.model.size))
    z = terrain.centre + normal * terrain.width / 2
    z = z[terrain.contains(z)]
    features = features_of(terrain.model.fields)
    return features.search(terrain.model.states(z)) if features and len(z) > 1 else None


def profitable(
    terrain: Terrain, features: FeatureSearch | None, k: float, scgf: float
) -> np.ndarray:
    """Those of the features at which staying may earn about `scgf`, or more."""
    if features is None:
        return np.zeros((0, terrain.model.size))
    z = features.profitable(k, 1 / terrain.pace, scgf) @ terrain.model.inverse.T
    return z[terrain.contains(z)]


def in_reach(
    model: Model, starts: np.ndarray, width: np.ndarray, k: float, horizon: float
) -> np.ndarray:
    """The features at which a path may earn about as much by the horizon as the trip costs."""
    random = np.random.RandomState(0)
    starts = starts[random.randint(len(starts), size=_TYPICAL_STATES)]
    near = starts + random.standard_normal(starts.shape) * width / 2
    near = near[~model.is_outside(near)]
    features = features_of(model.fields) if k and len(near) > 1 else None
    if features is None or (search := features.search(model.states(near))) is None:
        return starts[:0]

    states, excess = search.best_states(k)
    z, centre = states @ model.inverse.T, starts.mean(axis=0)
    way = np.where(model.is_open, z - centre, 0.0)
    trip = np.sum(way**2 / model.variances(centre), axis=1) / (2 * horizon)
    pays = (excess > 0) & (excess * horizon - trip > _LEAST_LOG_WEIGHT)
    return z[pays][~model.is_outside(z[pays])] if pays.any() else z[:0]


def wells(terrain: Terrain, features: FeatureSearch | None, policy: Policy) -> np.ndarray:
    """A point that the drift carries outward for good has found another attractor, or escapes.

    So has one that stays at a distant feature of the drift.
    """
    scattered, stationary = terrain.scatter(policy.scouts), profitable(terrain, features, 0.0, 0.0)
    z, found = np.vstack([scattered, stationary]), [terrain.centre[None]]
    first = np.append(terrain.distance(scattered), terrain.distance(stationary) / 2)
    ages, pace = np.zeros(len(z)), terrain.pace
    for rounds_left in range(_FLOWS - 1, -1, -1):
        paths, durations = _flow(terrain, z, faithful=True)
        late, ages = terrain.distance(paths[len(paths) // 2 :]), ages + durations
        outward, escaping = late.min(axis=0) >= first, late[-1] > 4 * late[0]
        # Far up a stiff slope a point may swing outward, and be slow to come back.
        fall = np.subtract(*(part.mean(axis=0) for part in np.array_split(late, 2)))
        steady = np.ptp(late, axis=0) < 0.1 if rounds_left else fall < 0.1
        arrived = escaping | (steady & (ages * pace > 2))
        found.append(paths[-1, outward & arrived])
        z, first, ages = (part[outward & ~arrived] for part in (paths[-1], first, ages))
        if not len(z):
            break
    return spread_out(terrain, np.vstack(found), policy)


def aligned(terrain: Terrain, places: np.ndarray) -> tuple[Terrain, np.ndarray]:
    """Turn the axes along a row of wells, or along one long well, if the noise allows any axes."""
    model, unit = terrain.model, np.eye(terrain.model.size)
    root = np.sqrt(model.variances(terrain.centre))
    noise = model.covariance(terrain.scatter(64)) / np.outer(root, root)
    is_round = np.allclose(noise / noise[:, :1, :1], unit, rtol=0, atol=1e-11)
    if not (is_round and model.is_open.all() and np.isinf(terrain.walls).all()):
        return terrain, places
    ahead, behind = (model.drift(terrain.centre + way * terrain.width * unit) for way in (1, -1))
    slopes = (ahead - behind) / root / (2 * terrain.width / root)[:, None]
    if not np.isfinite(slopes).all():
        return terrain, places
    directions, stiffness, _ = np.linalg.svd(slopes)
    extent = directions / np.maximum(stiffness, 1e-6 * stiffness[0] + 1e-300) @ directions.T
    lengths, turn = np.linalg.eigh(extent + np.cov((places / root).T, ddof=0))
    if lengths[-1] < 2 * lengths[0]:
        return terrain, places
    turned = Model(model.fields, model.basis * root @ turn)
    centre = terrain.centre / root @ turn
    return Terrain(
        turned, terrain.walls, centre, widths(turned, centre[None])[0]
    ), places / root @ turn


def spread_out(terrain: Terrain, points: np.ndarray, policy: Policy) -> np.ndarray:
    """The first point, then each time the one farthest from those chosen."""
    chosen, gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < policy.most_landmarks:
        apart, periods = np.abs(points - points[chosen[-1]]), terrain.model.periods
        apart = np.where(periods > 0, np.minimum(apart % periods, -apart % periods), apart)
        gaps = np.minimum(gaps, np.linalg.norm(apart / terrain.width, axis=1))
        if gaps.max() < 1:
            break
        chosen.append(int(gaps.argmax()))
    return points[chosen]


def _flow(terrain: Terrain, z: np.ndarray, faithful: bool) -> tuple[np.ndarray, np.ndarray]:
    """Paths along the drift and their durations, by linearly implicit steps of their own sizes.

    Unless `faithful`, the steps grow into Newton's, and periodic coordinates stay as they are.
    """
    model, width, unit = terrain.model, terrain.width, np.eye(terrain.model.size)
    moving, implicit = (1.0, 0.6) if faithful else (model.is_open, 1.0)

    def linearise(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nudge = 1e-6 * (1 + terrain.distance(z))[:, None, None]
        around = np.concatenate([z[:, None], z[:, None] + nudge * unit * width], axis=1)
        speeds = model.drift(around) / width * moving
        slopes = np.swapaxes(speeds[:, 1:] - speeds[:, :1], 1, 2) / nudge
        return speeds[:, 0], np.nan_to_num(slopes, posinf=0.0, neginf=0.0)

    speed, slopes = linearise(z)
    time = 0.1 * (1 + terrain.distance(z)) / np.maximum(np.linalg.norm(speed, axis=1), 1e-100)
    path, ages = [], np.zeros(len(z))
    for _ in range(_FLOW_STEPS):
        time = np.minimum(time, 1e10 / np.abs(slopes).max(axis=(1, 2)))
        if faithful:  # a long implicit step would damp growth and rotation
            rates = np.linalg.eigvals(slopes)
            time = np.minimum(
                time, 0.5 / np.maximum(rates.real, np.abs(rates.imag)).max(1).clip(1e-300)
            )
        matrix = unit - implicit * time[:, None, None] * slopes
        step = np.linalg.solve(matrix, (time[:, None] * speed)[..., None])
        trial = z + step[..., 0] * width
        new_speed, new_slopes = linearise(trial)
        surprise = np.linalg.norm(new_speed - speed - (slopes @ step)[..., 0], axis=1)
        taken = terrain.contains(trial) & (surprise <= 0.4 * np.linalg.norm(speed, axis=1))
        z, speed = np.where(taken[:, None], trial, z), np.where(taken[:, None], new_speed, speed)
        slopes = np.where(taken[:, None, None], new_slopes, slopes)
        ages, time = ages + taken * time, time * np.where(taken, 2.1, 0.3)
        path.append(z)
        if not faithful and np.abs(step).max() < 1e-6 and ages.all():
            break
    return np.array(path), ages


def rivals(
    terrain: Terrain, features: FeatureSearch | None, k: float, scgf: float, policy: Policy
) -> np.ndarray:
    """Peaks of the merit, and distant features, at which staying might earn more than `scgf`."""
    model, random = terrain.model, np.random.RandomState(0)
    if not model.is_open.any():  # the grid covers everything
        return np.zeros((0, model.size))
    z = terrain.scatter(policy.scouts)
    step, rows = 0.15 * (1 + terrain.distance(z)), np.arange(len(z))
    for _ in range(_CLIMBS):
        moves = random.standard_normal((_TRIALS, model.size)) * terrain.width
        trials = z[:, None] + step[:, None, None] * np.vstack([0 * moves[0], moves])
        merit = model.merit(trials, k)
        best = np.where(terrain.contains(trials) & np.isfinite(merit), merit, -np.inf).argmax(1)
        z, step = trials[rows, best], step * np.where(best > 0, 0.8, 0.25)
    # The local SCGF of the control that cancels the drift. If the drift is a gradient, no phase
    # can beat `scgf` unless this does somewhere in it.
    nudge = 1e-3 * terrain.width
    around = z[:, None] + np.array([1, -1])[:, None, None, None] * np.diag(nudge)
    ahead, behind = model.over_noise(around, model.drift(around))
    bend = np.sum(model.covariance(z) * (ahead - behind) / (2 * nudge[:, None]), axis=(1, 2))
    ceiling = model.merit(z, k) - bend / 2
    peaks = z[np.isfinite(ceiling) & (ceiling > scgf)]
    return np.vstack([peaks, profitable(terrain, features, k, scgf)])


def apart(terrain: Terrain, points: np.ndarray, known: np.ndarray, k: float) -> np.ndarray:
    """The `points` from which the merit dips on the way to the nearest of `known`.

    The others are on the flank of a known peak, and the box reaches them if it has to.
    """
    if not len(points):
        return points
    nearest = known[np.linalg.norm((points[:, None] - known) / terrain.width, axis=2).argmin(1)]
    merit = terrain.model.merit(np.linspace(points, nearest, 48), k)
    return points[~(merit[1:].min(axis=0) >= merit[0])]
