"""Self-propelled particles in the plane."""

import math

import numpy as np
import tensorflow as tf

from ldstop_tf import controls
from ldstop_tf.controls.particles import Pairs, headings, interleave
from ldstop_tf.core.dynamics import Dynamics
from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options
from ldstop_tf.processes.diffusion import Diffusion, DiffusionDynamics
from ldstop_tf.processes.observable import Observable

_RANGE = 2 ** (1 / 6)  # of the repulsion
_RARE, _NEVER = 6.0, 40.0  # energies, in units of the temperature D


class ActiveBrownian(Diffusion):
    """Active Brownian discs of diameter 1 that repel each other, in a periodic square box.

    Each obeys dr = (v e(φ) + F) dt + √(2D) dW and dφ = √(2 Dr) dW, with e = (cos φ, sin φ). The
    force F comes from the WCA potential 4ε(r⁻¹² − r⁻⁶) + ε, cut off at r = 2^(1/6). A state is
    (x, y, φ) for each particle in turn: reshape it to `[..., particles, 3]`.

    Args:
        particles: Their number. A step visits all pairs, so it suits tens of particles.
        density: Particles per unit area, which sets `box`. The packing fraction is π/4 of it.
        speed: v.
        diffusivity: D, which is also the temperature.
        rotational_diffusivity: Dr; by default 3D, as for a sphere in a fluid.
        repulsion: ε; by default D. With 0 the particles are free.
        dt: By default one that resolves a hard collision. Halve it to see its bias.

    Attributes:
        box: The side of the box.
    """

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
        self.box = math.sqrt(self.particles / options.positive("density", density))
        self.speed = options.positive("speed", speed, or_zero=True)
        self.diffusivity = options.positive("diffusivity", diffusivity)
        self.rotational_diffusivity = options.positive(
            "rotational_diffusivity",
            3 * self.diffusivity if rotational_diffusivity is None else rotational_diffusivity,
        )
        self.repulsion = options.positive(
            "repulsion", self.diffusivity if repulsion is None else repulsion, or_zero=True
        )
        self._pairs = Pairs(self.particles, np.full(2, self.box))
        positions, spacing = _spread_out(self.particles)
        if self._interacts and (self.box < 2 * _RANGE or spacing * self.box < 1):
            most = self.particles * min(spacing, 1 / (2 * _RANGE)) ** 2
            raise InputError(
                f"density={density!r} leaves no room for {self.particles} particles of diameter "
                f"1. Use at most {math.floor(100 * most) / 100}."
            )
        # The golden angle spreads the headings evenly, so the start has no polar order.
        angles = np.arange(self.particles) * np.pi * (3 - math.sqrt(5)) % (2 * np.pi)
        diffusivities = [self.diffusivity, self.diffusivity, self.rotational_diffusivity]
        super().__init__(
            noise=np.sqrt(2 * np.tile(diffusivities, self.particles)),
            x0=np.column_stack([positions * self.box, angles]).ravel(),
            dt=self._safe_step() if dt is None else dt,
            period=[self.box, self.box, 2 * np.pi] * self.particles,
        )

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

    def drift(self, x: tf.Tensor) -> tf.Tensor:
        """Propulsion and repulsion, `[batch, 3 * particles]`."""
        velocity = [self.speed * part for part in headings(x)]
        if self._interacts:
            dx, dy = self._pairs.separations(x)
            # The floor is never met in a run. It lets a start with overlaps relax, not explode.
            square = tf.clip_by_value(dx * dx + dy * dy, self._approach(_NEVER) ** 2, _RANGE**2)
            inverse = 1 / square
            sixth = inverse * inverse * inverse
            push = 48 * self.repulsion * inverse * sixth * (sixth - 0.5)
            for axis, apart in enumerate((dx, dy)):
                velocity[axis] += self._pairs.collect_opposite(push * apart)
        return interleave(*velocity, tf.zeros_like(velocity[0]))

    def active_work(self) -> Observable:
        """The work of propulsion over the temperature, (v/D) Σ e(φ)∘dr, in unit time.

        It is summed over particles. If they are free, λ(k) = N (v²/D) k(1 + k). Collisions lower
        it, so k < 0 favours jammed clusters, and k > 0 particles that align or keep apart.
        """
        return _ActiveWork(self)

    def default_potential(self) -> controls.Potential | None:
        """A `ParticlePotential` whose core is the particles' own."""
        if self.particles == 1:
            return None
        return controls.ParticlePotential(core=self._approach(_RARE) if self._interacts else 0.0)

    def make_dynamics(self, observable: Observable | None, precision: str) -> Dynamics:
        dynamics = super().make_dynamics(observable, precision)
        if isinstance(observable, _ActiveWork) and isinstance(dynamics, DiffusionDynamics):
            # g acts on positions and depends on angles, so its Stratonovich correction is zero.
            # Finding that out would take one pass for each coordinate, at every step.
            dynamics.fields.g_varies = False
        return dynamics


class _ActiveWork(Observable):
    def __init__(self, process: ActiveBrownian) -> None:
        super().__init__()
        self._process = process

    def g(self, x: tf.Tensor) -> tf.Tensor:
        cos, sin = headings(x)
        factor = self._process.speed / self._process.diffusivity
        return interleave(factor * cos, factor * sin, tf.zeros_like(cos))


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
