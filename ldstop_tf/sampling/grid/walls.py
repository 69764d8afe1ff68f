"""The natural lengths of a diffusion, and the walls that its drift or its noise makes."""

import numpy as np

from ldstop_tf.sampling.grid.model import Model

_LENGTHS = 2.0 ** np.arange(-120, 120, 0.5)
_DISTANCES = 2.0 ** np.arange(-20, 70, 1 / 32)  # in widths
_SIDES = np.array([-1.0, 1.0])
_LEAST_PUSH = 0.02  # of Feller's exponent, below which an end counts as regular
_SWELLING = 100.0  # of the variance
_LONGEST_SLIDE = 30.0  # down a constant drift, in units of D / |F|
_WEAKEST, _OUT_OF_REACH, _OVERFLOWING = 1e-4, 1e4, 1e60  # barriers, in units of the noise


def widths(model: Model, points: np.ndarray, k: float | None = None) -> np.ndarray:
    """Along each axis, how far the noise spreads before it, the drift or k f changes."""
    offsets = np.einsum("s,ij,l->silj", _SIDES, np.eye(model.size), _LENGTHS)
    here = points[:, None, None, None]
    there = here + offsets
    noise = np.maximum(model.variances(here), model.variances(there))
    drift = model.drift(here)
    push = np.abs(model.drift(there) - drift) + np.abs(drift) / _LONGEST_SLIDE
    time = _LENGTHS**2 / np.einsum("psili->psil", noise)
    action = np.sum(push**2 / noise, axis=-1) * time
    if k is not None:
        action += np.nan_to_num(np.abs(model.merit(there, k) - model.merit(here, k))) * time
    swelling = (noise / model.variances(here)).max(axis=-1)
    action[(swelling > _SWELLING) & np.isfinite(swelling)] = 1.0
    turned = np.where(action >= 1, _LENGTHS, np.inf).min(axis=(1, 3))
    is_out = np.isnan(push + noise).any(axis=-1) | model.is_outside(there)
    ended = np.where(is_out, _LENGTHS, np.inf).min(axis=3).max(axis=1)
    return np.minimum(turned, np.minimum(ended, np.where(model.is_open, np.inf, model.periods)) / 4)


def find_walls(model: Model, start: np.ndarray, width: np.ndarray) -> np.ndarray | None:
    """The lower and upper wall of each axis, `[2, d]`; None unless they form a box."""
    axes = np.vstack([-np.diag(width), np.diag(width)])
    hits = np.array([_first_wall(model, start, ray) for ray in axes]).reshape(2, -1)
    if np.isnan(hits).any() or np.isfinite(hits[:, ~model.is_open]).any():
        return None
    if model.is_open.sum() > 1:
        for ray in np.random.RandomState(0).standard_normal((6, model.size)) * model.is_open:
            for way in (ray, -ray):
                expected = np.min(np.where(way < 0, hits[0], hits[1]) / np.abs(way))
                if not np.isclose(_first_wall(model, start, way * width), expected, 1e-3, 1e-5):
                    return None
    return start + _SIDES[:, None] * hits * width


def find_faces(model: Model, start: np.ndarray) -> np.ndarray:
    """`[2, d]`: on each side, a plane that paths do not outlive, and reach alive all along it."""
    faces, random = model.faces.copy(), np.random.RandomState(0)
    lengths = np.multiply.outer(_SIDES, np.eye(model.size)) * model.is_open
    reach = np.array([[_first_end(model, start, ray) for ray in rays] for rays in lengths])
    for side, axis in np.argwhere(np.isfinite(reach)):
        scales = np.where(np.isfinite(reach.min(axis=0)), reach.min(axis=0), reach[side, axis])
        z = random.standard_normal((512, model.size)) * 10 ** random.uniform(-2, 2, (512, 1))
        z = start + z * np.where(model.is_open, scales, model.periods)
        z[:, axis] = start[axis]
        z = z[~model.is_killed(z)]
        step = lengths[side, axis] * reach[side, axis]
        before, after = (model.is_killed(z + share * step) for share in (1 - 1e-9, 1 + 1e-9))
        if (
            after.all()
            and not before.any()
            and not np.any((start + step - faces[side])[axis] * _SIDES[side] > 0)
        ):
            faces[side, axis] = (start + step)[axis]
    return faces


@np.errstate(all="ignore")
def has_singular_end(model: Model, start: np.ndarray, closest: float) -> bool:
    """Whether paths end on a plane that they reach against a singular push, by Feller's test.

    At a distance d let β = 2 F d / D, with F pointing away from the plane. It tends to 0 at a
    regular end. If it stays between 0 and 1, paths arrive, and survival goes as d^(1 − β) there,
    which neither a grid nor Euler's steps follow. `closest` is the d that is resolved, as a share
    of the distance from `start`.
    """
    faces = find_faces(model, start)
    for side, axis in np.argwhere(np.isfinite(faces) & (faces != model.walls)):
        gaps = (start - faces[side])[axis] * np.array([1e-9, closest, 4 * closest])
        z = np.tile(start, (len(gaps), 1))
        z[:, axis] = faces[side, axis] + gaps
        limit, near, further = 2 * model.drift(z)[:, axis] * gaps / model.variances(z)[:, axis]
        if limit < 1 - 1e-6 and near > max(_LEAST_PUSH, further / 2):
            return True
    return False


def _first_end(model: Model, start: np.ndarray, ray: np.ndarray) -> float:
    """How many times `ray` away paths end. A thin layer shows as a dip in the room left."""
    distances = np.append(0.0, 2.0 ** np.arange(-120, 120, 1 / 16))
    z = start + distances[:, None] * ray
    ends = model.is_killed(z)
    last = int(ends.argmax()) if ends.any() else len(ends)
    room = model.log_room(z)[:last]
    for dip in np.flatnonzero(room[1:-1] < np.minimum(room[:-2], room[2:]) - 1e-9)[:8]:
        near, far = distances[dip], distances[dip + 2]
        for _ in range(12):
            finer = np.linspace(near, far, 33)
            lowest = model.log_room(start + finer[:, None] * ray)[1:-1].argmin() + 1
            near, far = finer[lowest - 1], finer[lowest + 1]
            if model.is_killed(start + finer[lowest] * ray):
                return _bisected(model, start, ray, distances[dip], finer[lowest])
    return _bisected(model, start, ray, *distances[last - 1 : last + 1]) if ends.any() else np.inf


def _bisected(model: Model, start: np.ndarray, ray: np.ndarray, near: float, far: float) -> float:
    share = crossing(model, (start + near * ray)[None], ((far - near) * ray)[None])[0]
    return float(near + share * (far - near))


def crossing(model: Model, z: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The share of each step, from a state that is alive to one that is not, at which paths end."""
    low, width, parts = np.zeros(len(z)), 1.0, 16
    for _ in range(12):
        width /= parts
        shares = low[:, None] + width * np.arange(1, parts)
        ends = model.is_killed(z[:, None] + shares[..., None] * steps[:, None])
        low += width * np.where(ends.any(axis=1), ends.argmax(axis=1), parts - 1)
    return low + width


def _first_wall(model: Model, start: np.ndarray, ray: np.ndarray) -> float:
    """How many times `ray` away F/D has a pole or ends. NaN if the pole is no wall."""

    def outward(distances: np.ndarray) -> np.ndarray:
        z = start + distances[..., None] * ray
        return model.over_noise(z, model.drift(z)) @ ray

    def bends(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.abs(np.diff(values, 2)), nan=np.inf, posinf=np.inf)

    distances = _DISTANCES[
        np.all(np.abs(_DISTANCES[:, None] * ray) * ~model.is_open <= model.periods, 1)
    ]
    z = start + distances[:, None] * ray
    distances = distances[np.all((model.faces[0] < z) & (z < model.faces[1]), axis=1)]
    if len(distances) < 3:
        return np.inf
    values = outward(distances)
    if not np.isfinite(values[0]):
        return 0.0
    barrier = np.cumsum(np.abs(np.nan_to_num(values, posinf=0, neginf=0)) * np.gradient(distances))
    bend = np.pad(bends(values), 1)
    sharpest = (bend[1:-1] > bend[:-2]) & (bend[1:-1] >= bend[2:])
    # Far out, a function that is not finite has only overflowed.
    limit = np.where(np.isfinite(bend[1:-1]), _OVERFLOWING, _OUT_OF_REACH)
    where = np.flatnonzero(sharpest & (barrier[:-2] < limit))
    near, far = distances[where], distances[where + 2]
    first = np.fmin(bend[where + 1], np.abs(values[where]))  # a sample may be right on the pole
    for zoom in range(1, 11):  # by 8 each time, so that only a pole's bend keeps growing
        if not len(near):
            return np.inf
        samples = np.linspace(near, far, 17, axis=1)
        values = outward(samples)
        bend = bends(values)
        rows = np.flatnonzero(bend.max(axis=1) >= first * 4.0**zoom / 100)
        least = np.maximum(1e-6 * np.abs(values[rows, 0]), _WEAKEST / (far - near)[rows])
        rows = rows[bend[rows].max(axis=1) >= least]
        best = bend[rows].argmax(axis=1)
        near, far, first = samples[rows, best], samples[rows, best + 2], first[rows]
    if not len(near):
        return np.inf
    before, inside, beyond = outward(near[0] * (1 + np.array([-1e-5, -1e-8, 1e-8])))
    if np.isfinite(beyond) and abs(inside) * 1e-8 < 0.8 * abs(before) * 1e-5:
        return np.nan  # it is integrable, so paths cross it
    return np.nan if inside * near[0] * 1e-8 > 1e-3 else float(near[0])
