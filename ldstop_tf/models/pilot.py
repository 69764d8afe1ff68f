"""A short run of a few copies of some particles, which shows their lengths and a safe step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import spatial

from ldstop_tf.errors import InputError

_BLOCK, _BLOCKS = 24, (1, 40)  # steps; and the least and the most blocks
_SETTLED = 0.1  # the change of each length over a block
_STIFFNESS, _KICK, _PUSH = 0.1, 0.15, 0.1  # in one step: times dt; and these two in spacings
RARE, NEVER = 6.0, 20.0  # energies, in units of the temperature


class Survey(NamedTuple):
    """Of states `[copies, particles, dimensions]`."""

    spacing: float
    centre: np.ndarray
    extent: np.ndarray
    density: float


def survey(states: np.ndarray, box: np.ndarray, least: float) -> Survey:
    """No length is below `least`."""
    count, dimensions = states.shape[1:]
    extent = np.where(box > 0, box / 2, np.maximum(states.std(axis=(0, 1)), least))
    centre = np.where(box > 0, box / 2, states.mean(axis=(0, 1)))
    if count == 1:
        return Survey(float(extent.min()), centre, extent, float(1 / extent.prod()))
    sides, crowd = np.where(box > 0, box, 1.0), min(count - 1, 16)
    wrapped = np.where(box > 0, states % sides % sides, states)  # a tiny negative first gives L
    near, far = np.concatenate(
        [spatial.KDTree(x, boxsize=box).query(x, [2, crowd + 1])[0] for x in wrapped]
    ).T
    ball = (2, np.pi, 4 * np.pi / 3)[dimensions - 1] * max(
        np.quantile(far, 0.02), least
    ) ** dimensions
    return Survey(max(float(np.median(near)), least), centre, extent, float(crowd / ball))


class Pilot:
    """Copies of the particles, whose step adapts to what they meet."""

    def __init__(
        self,
        forces: Callable[[np.ndarray, Survey], np.ndarray],
        x0: np.ndarray,
        box: np.ndarray,
        diffusivity: float,
        speed: float,
        spacing: float,
    ) -> None:
        self.forces, self.box, self.diffusivity, self.least = (
            forces,
            box,
            diffusivity,
            spacing / 1e3,
        )
        self.random, shape = np.random.RandomState(0), (np.clip(256 // len(x0), 1, 32), *x0.shape)
        self.x = x0 + _KICK * spacing * self.random.standard_normal(shape)
        facing = self.random.standard_normal(shape)
        self.propulsion = speed * facing / np.linalg.norm(facing, axis=2, keepdims=True)
        self.found, self.dt = survey(self.x, box, self.least), np.inf
        self.force = self._force()

    def _force(self) -> np.ndarray:
        force = self.forces(self.x, self.found) + self.propulsion
        if not np.isfinite(force).all():
            raise InputError(
                "The forces became NaN or infinite in a short run from x0. `pair` and `external` "
                "must be finite and smooth at every distance above 0."
            )
        return force

    @np.errstate(all="ignore")
    def _step(self, is_careful: bool) -> float:
        spacing, earlier = self.found.spacing, self.force
        dt = min(self.dt, (_KICK * spacing) ** 2 / (2 * self.diffusivity))
        size = np.abs(earlier).max(axis=2, keepdims=True)
        step = earlier * np.fmin(dt, 3 * _PUSH * spacing / size)
        step += np.sqrt(2 * self.diffusivity * dt) * self.random.standard_normal(step.shape)
        self.x = self.x + step
        self.force = self._force()
        if is_careful:
            change = np.quantile(np.abs(self.force - earlier).max(axis=2), 0.9)
            stiff = _STIFFNESS * np.sqrt(np.mean(step**2)) / change
            self.dt = min(1.5 * dt, stiff, _PUSH * spacing / np.quantile(size, 0.9))
        return dt

    def settle(self) -> tuple[Survey, float]:
        """Until the lengths stop changing: with bold steps, which undo overlaps, then with care."""
        for is_careful in (False, True):
            for block in range(_BLOCKS[1]):
                before, steps = self.found, []
                for _ in range(_BLOCK // 4):
                    steps += [self._step(is_careful) for _ in range(4)]
                    self.found = survey(self.x, self.box, self.least)
                ratios = np.append(
                    self.found.extent / before.extent, self.found.spacing / before.spacing
                )
                if block >= _BLOCKS[0] and np.abs(np.log(ratios)).max() < _SETTLED:
                    break
        return self.found, float(np.median(steps))


def approach(r: np.ndarray, energy: np.ndarray, push: float, heat: float) -> float:
    """How near a pair comes when the noise adds `heat` to a steady `push`; 0 if it is not stopped.

    `r` falls from the usual spacing.
    """
    tilted = energy + push * r
    stopped = ~(tilted - np.minimum.accumulate(tilted) < heat)
    return float(r[stopped.argmax()]) if stopped.any() else 0.0


def rounded(value: float) -> float:
    """Few digits, so that another processor's rounding seldom shows."""
    return float(f"{value:.2g}")
