"""Self-propelled particles in the plane."""

import math

import numpy as np
import tensorflow as tf

from ldstop_tf import controls
from ldstop_tf._backend.neighbours import Near, Partners
from ldstop_tf.controls.particles import MOST_PARTICLES, Pairs
from ldstop_tf.core.arrangement import Arrangement
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options
from ldstop_tf.models.particles import Particles
from ldstop_tf.processes.diffusion import MOST_COORDINATES

_RANGE = 2 ** (1 / 6)  # of the repulsion
_RARE, _NEVER = 6.0, 40.0  # energies, in units of the temperature D


class ActiveBrownian(Particles):
    """Active Brownian discs of diameter 1 that repel each other, in a periodic square box.

    Each obeys dr = (v e(φ) + F) dt + √(2D) dW and dφ = √(2 Dr) dW, with e = (cos φ, sin φ). The
    force F comes from the WCA potential 4ε(r⁻¹² − r⁻⁶) + ε, cut off at r = 2^(1/6). A state is
    (x, y, φ) for each particle in turn: reshape it to `[..., particles, 3]`.

    Args:
        particles: Their number.
        density: Particles per unit area, which sets `box`. The packing fraction is π/4 of it.
        speed: v.
        diffusivity: D, which is also the temperature.
        rotational_diffusivity: Dr; by default 3D, as for a sphere in a fluid.
        repulsion: ε; by default D. With 0 the particles are free.
        dt: By default one that resolves a hard collision. Halve it to see its bias.

    Attributes:
        box: The side of the box.
    """

    box: float

    def __init__(
        self,
        particles: int,
        density: float = 0.4,
        speed: float = 10.0,
        diffusivity: float = 1.0,
        rotational_diffusivity: float | None = None,
        repulsion: float | None = None,
        dt: float | None = None,
    ) -> None:
        self.particles = options.count("particles", particles)
        options.within_limit(
            "The number of particles", self.particles, "Use fewer.", MOST_COORDINATES // 3
        )
        self.box = math.sqrt(self.particles / options.positive("density", density))
        heat = options.positive("diffusivity", diffusivity)
        self.repulsion = options.positive(
            "repulsion", heat if repulsion is None else repulsion, or_zero=True
        )
        positions, spacing = _spread_out(self.particles)
        if self._interacts and (self.box < 2 * _RANGE or spacing * self.box < 1):
            most = self.particles * min(spacing, 1 / (2 * _RANGE)) ** 2
            raise InputError(
                f"density={density!r} leaves no room for {self.particles} particles of diameter "
                f"1. Use at most {math.floor(100 * most) / 100}."
            )
        few = self.particles <= MOST_PARTICLES
        self._pairs = Pairs(self.particles, np.full(2, self.box)) if few else None
        motion = heat, None, speed, rotational_diffusivity
        super().__init__(None, positions * self.box, self.box, *motion, _RANGE, dt=dt)

    def pair(self, r: tf.Tensor) -> tf.Tensor:
        """The WCA energy."""
        return 4 * self.repulsion * (tf.minimum(r, _RANGE) ** -6 - 0.5) ** 2

    def _arranged(
        self, start: np.ndarray, box: np.ndarray, cutoff: float | None
    ) -> tuple[Arrangement, float]:
        """From formulas. It has headings at any speed, and no wall, since its force has a floor."""
        core, half = self._approach(_RARE) if self._interacts else 0.0, (self.box / 2,) * 2
        packed = 0.8 if self._interacts else 3 * self.particles / self.box**2
        lengths = _RANGE, 1.0, core, 0.0, half, half, packed
        return Arrangement(self.particles, (self.box,) * 2, True, *lengths), self._safe_step()

    @property
    def _interacts(self) -> bool:
        return self.repulsion > 0 and self.particles > 1

    def _approach(self, energy: float) -> float:
        """How near a head-on pair comes when the noise adds `energy` to their own push."""
        r = np.geomspace(_RANGE, 1e-3, 4000)
        barrier = 4 * self.repulsion * (r**-6 - 0.5) ** 2 - 2 * self.speed * (_RANGE - r)
        return float(r[np.argmax(barrier > energy * self.diffusivity)])

    def _safe_step(self) -> float:
        step = 0.02 / self.rotational_diffusivity
        if self._interacts:
            r = self._approach(_RARE)
            stiffness = 8 * self.repulsion * (156 * r**-14 - 42 * r**-8)  # of a pair's distance
            step = min(step, 1 / stiffness)
        return float(f"{step:.1g}")

    def _push_at(self, square: tf.Tensor) -> tf.Tensor:
        # The floor is never met in a run. It lets a start with overlaps relax, not explode.
        inverse = 1 / tf.clip_by_value(square, self._approach(_NEVER) ** 2, _RANGE**2)
        sixth = inverse * inverse * inverse
        return 48 * self.repulsion * inverse * sixth * (sixth - 0.5)

    def _push(self, r: tf.Tensor) -> tf.Tensor:
        return self._push_at(r * r)

    def _push_among(self, partners: Partners, given: Arrangement) -> tf.Tensor:
        return self._push_at(partners.square)

    def _forces(
        self, places: list[tf.Tensor], given: Arrangement, near: Near | None = None
    ) -> list[tf.Tensor]:
        """Few particles visit each pair once, in the order on which their fingerprints rest."""
        if near or self._pairs is None or not self._interacts:
            return super()._forces(places, given, near)
        dx, dy = self._pairs.separations(places)
        push = self._push_at(dx * dx + dy * dy)
        return [self._pairs.collect_opposite(push * apart) for apart in (dx, dy)]

    def default_potential(self) -> controls.Potential | None:
        """A `ParticlePotential` whose core is the particles' own, unless they are too many."""
        if self.particles == 1 or self._pairs is None:
            return super().default_potential()
        return controls.ParticlePotential(core=self.arrangement.core)


def _spread_out(particles: int) -> tuple[np.ndarray, float]:
    """Points in the periodic unit square, in plain or staggered rows, and their least distance."""
    best: tuple[np.ndarray, float] = (np.zeros((particles, 2)), 0.0)
    for rows in range(1, particles + 1):
        columns = -(-particles // rows)
        row, column = np.divmod(np.arange(particles), columns)
        stagger = 0.5 * (rows % 2 == 0)
        points = np.column_stack([(column + stagger * (row % 2)) / columns, row / rows])
        spacing = min(1 / columns, math.hypot(stagger / columns, 1 / rows), 2 / rows)
        if spacing > best[1]:
            best = points, spacing
    return best
