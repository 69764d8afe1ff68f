"""Identical overdamped particles with any pair energy."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ldstop_tf import controls
from ldstop_tf._backend import calculus
from ldstop_tf._backend.neighbours import Near, Neighbours, Partners, over_partners
from ldstop_tf.core.arrangement import Arrangement
from ldstop_tf.core.dynamics import Dynamics
from ldstop_tf.errors import FunctionError, InputError
from ldstop_tf.inputs import functions, options
from ldstop_tf.inputs.lifting import lifted
from ldstop_tf.models import pilot
from ldstop_tf.processes.diffusion import MOST_COORDINATES, Diffusion, read_periods
from ldstop_tf.processes.fields import Fields
from ldstop_tf.processes.held_step import steps_held
from ldstop_tf.processes.observable import Observable
from ldstop_tf.processes.particles import ParticleDynamics, as_states, headings, positions

_TURN = 0.02  # the rotational diffusivity times dt
_MOST_SHORTENING = 30  # of the pilot's step, to resolve rare collisions
_COLLAPSE = 1e3  # temperatures


class Particles(Diffusion):
    """Each obeys dr = (v e + external(r) − Σ ∇pair) dt + √(2D) dW, in one to three dimensions.

    A state is flat, and holds each particle in turn: its position, and then its heading if it is
    active. That is an angle, or in three dimensions a unit vector. `positions` unpacks states.

    Args:
        pair: The energy of a pair, from a tensor of distances of any shape, in NumPy or TensorFlow
            operations; or None. In a box a particle feels the nearest image of each other one.
        x0: `[particles, dimensions]`. Overlaps do no harm.
        box: The side of a periodic box; or one an axis, with None for those that are open.
        diffusivity: D, which is also the temperature.
        external: A force, `[batch, particles, dimensions]` in and out.
        speed: v. Above 0 the particles are active. On a line, e is the cosine of the angle.
        rotational_diffusivity: Of the heading; by default 3D, as for a sphere of diameter 1.
        cutoff: The distance beyond which the pair force is 0. With one, a step of many particles
            takes a time linear in their number.
        dt: By default one that resolves a hard collision, found by a short run from `x0`.
        most_density: Sizes the lists of neighbours, which hold twice this. An error asks for it
            if the driven process crowds far more than the typical one.
    """

    pair: Any
    external: Any
    arrangement: Arrangement

    def __init__(
        self,
        pair: Callable[[tf.Tensor], tf.Tensor] | None,
        x0: ArrayLike,
        box: float | Sequence[float | None] | None = None,
        diffusivity: float = 1.0,
        external: Callable[[tf.Tensor], tf.Tensor] | None = None,
        speed: float = 0.0,
        rotational_diffusivity: float | None = None,
        cutoff: float | None = None,
        *,
        dt: float | None = None,
        most_density: float | None = None,
    ) -> None:
        start = _read_start(x0)
        misfit = (
            f"`box` has {{}} sides and x0 has {start.shape[1]} dimensions. Give one number, or "
            "one an axis."
        )
        sides = read_periods("box", box, start.shape[1], misfit, or_zero=False)
        self.particles, self.box = len(start), box
        for name, given in (("pair", pair), ("external", external)):
            if given is not None and not callable(given):
                raise TypeError(f"`{name}` must be a function or None, not {given!r}.")
            if given is not None or not hasattr(self, name):  # a subclass may have a method
                setattr(self, name, given)
        self.diffusivity = options.positive("diffusivity", diffusivity)
        self.speed = options.positive("speed", speed, or_zero=True)
        turning = 3 * self.diffusivity if rotational_diffusivity is None else rotational_diffusivity
        self.rotational_diffusivity = options.positive("rotational_diffusivity", turning)
        cutoff = None if cutoff is None else options.positive("cutoff", cutoff)
        self.arrangement, safe = self._arranged(start, sides, cutoff)
        if most_density is not None:
            density = options.positive("most_density", most_density)
            self.arrangement = dataclasses.replace(self.arrangement, density=density)
        facing = _first_headings(self.arrangement)
        noise = [self.diffusivity] * len(sides) + [self.rotational_diffusivity] * facing.shape[1]
        super().__init__(
            noise=np.sqrt(2 * np.tile(noise, len(start))),
            x0=np.column_stack([start, facing]).ravel(),
            dt=safe if dt is None else dt,
            period=[*sides, *[2 * np.pi * (len(sides) < 3)] * facing.shape[1]] * len(start),
        )

    def _arranged(
        self, start: np.ndarray, box: np.ndarray, cutoff: float | None
    ) -> tuple[Arrangement, float]:
        """With a safe time step."""
        size = cutoff or box.max() or np.ptp(start, axis=0).max() or np.abs(start).max() or 1.0
        first = pilot.survey(start[None], box, 0.03 * size / len(start))

        def arranged(found: pilot.Survey, core: float = 0.0, wall: float = 0.0) -> Arrangement:
            extent = np.array([*map(pilot.rounded, found.extent)])
            return Arrangement(
                count=len(start),
                box=tuple(box.tolist()),
                is_active=self.speed > 0,
                cutoff=cutoff,
                spacing=pilot.rounded(found.spacing),
                core=pilot.rounded(core),
                wall=pilot.rounded(wall),
                centre=tuple((np.round(4 * found.centre / extent) * extent / 4).tolist()),
                extent=tuple(extent.tolist()),
                density=pilot.rounded(found.density),
                is_trapped=self.external is not None,
            )

        def forces(x: np.ndarray, found: pilot.Survey) -> np.ndarray:
            by_axis = tf.unstack(tf.constant(x), axis=2)
            return np.stack(self._forces(by_axis, arranged(found)), axis=2)

        self._check(start, arranged(first))
        found, dt = pilot.Pilot(
            forces, start, box, self.diffusivity, self.speed, first.spacing
        ).settle()
        core = wall = 0.0
        if self._interacts:
            r = min(2 * found.spacing, cutoff or np.inf) * np.geomspace(1, 1e-4, 4000)
            energy = np.asarray(lifted(self.pair)(tf.constant(r)), float)
            core, wall = (
                pilot.approach(r, energy, 2 * self.speed, heat * self.diffusivity)
                for heat in (pilot.RARE, pilot.NEVER)
            )
        if core:
            slopes = -self._push(tf.constant([1.0, 1.01], tf.float64) * core).numpy() * [1.0, 1.01]
            resolved = min(
                0.25 / abs(100 * np.diff(slopes)[0]), (core / 3) ** 2 / (4 * self.diffusivity)
            )
            dt = float(np.clip(resolved, dt / _MOST_SHORTENING, dt))
        if self.speed:
            dt = min(dt, _TURN / self.rotational_diffusivity)
        return arranged(found, core, wall), float(f"{dt:.1g}")

    def _check(self, start: np.ndarray, given: Arrangement) -> None:
        if (given.cutoff or 0.0) > given.half_box:
            raise InputError(
                f"cutoff={given.cutoff:g} is more than half the box, {given.half_box:g}, so a "
                "particle would feel two images of another. Use a larger box."
            )
        if self.external is not None:
            batch = functions.probe_batch(start, "float64")
            functions.check("`external`", lifted(self.external), start.shape, batch)
        pulls = False
        if self._interacts:
            r = tf.constant(given.spacing * np.geomspace(1e-6, 1e3, 60))
            functions.check("`pair`", lifted(self.pair), (6,), tf.reshape(r, [10, 6]))
            energy, push = np.asarray(lifted(self.pair)(r)), self._push(r).numpy()
            if np.nanmin(energy) < np.nanmax(energy) and not np.nan_to_num(push).any():
                raise FunctionError(
                    "`pair` varies but has no slope, so it gives no force. For hard spheres use a "
                    "steep power, such as (diameter / r)**12."
                )
            if energy[0] < np.nanmin(energy[10:]) - _COLLAPSE * self.diffusivity:
                raise InputError(
                    "`pair` falls without bound as r goes to 0, so the particles collapse. It is "
                    "an energy: check its sign, or add a repulsive core."
                )
            pulls = given.cutoff is None and push[-1] < 0
        if not (all(given.box) or self.external is not None or pulls):
            raise InputError(
                "Nothing holds the particles together, so they have no stationary state. Give a "
                "`box`, or a trap such as external=lambda x: -x."
            )

    @property
    def _interacts(self) -> bool:
        return self.pair is not None and self.particles > 1

    def _push(self, r: tf.Tensor) -> tf.Tensor:
        """The repulsive force over the distance."""
        return -calculus.gradient(lifted(self.pair), r) / r

    def _distances(self, partners: Partners, given: Arrangement) -> tf.Tensor:
        """Functions are defined at all of them. The floor lets overlaps relax, not explode."""
        square = tf.where(partners.counts > 0, partners.square, given.spacing**2)
        return tf.sqrt(tf.maximum(square, max(given.wall / 2, 1e-6 * given.spacing) ** 2))

    def _push_among(self, partners: Partners, given: Arrangement) -> tf.Tensor:
        return self._push(self._distances(partners, given))

    def _neighbours(self, given: Arrangement, reach: float | None) -> Neighbours:
        return Neighbours(given.count, given.box, reach or np.inf, given.density)

    def _forces(
        self, places: list[tf.Tensor], given: Arrangement, near: Near | None = None
    ) -> list[tf.Tensor]:
        forces = [tf.zeros_like(along) for along in places]
        if self.external is not None:
            stacked = tf.stack(places, axis=2)
            found = functions.tidy(lifted(self.external)(stacked), stacked, stacked.shape[1:])
            forces = tf.unstack(found, axis=2)
        if self._interacts:
            partners = (near or self._neighbours(given, given.cutoff))(places)
            push = self._push_among(partners, given) * partners.counts
            forces = [
                force - over_partners(push * apart)
                for force, apart in zip(forces, partners.apart, strict=True)
            ]
        return forces

    def drift(self, x: tf.Tensor) -> tf.Tensor:
        """Forces and propulsion, in the shape of the states."""
        return self._drift_among(x, None)

    def _drift_among(self, x: tf.Tensor, near: Near | None) -> tf.Tensor:
        given = self.arrangement
        velocity = self._forces(positions(x, given), given, near)
        for axis, facing in enumerate(headings(x, given)):
            velocity[axis] += self.speed * facing
        return as_states(velocity, given)

    def positions(self, states: Any) -> Any:
        """`[…, particles, dimensions]`, from an array or a tensor of flat states."""
        given, shape = self.arrangement, [self.particles, self.arrangement.width]
        if tf.is_tensor(states):
            unpacked = tf.reshape(states, [*tf.unstack(tf.shape(states))[:-1], *shape])
        else:
            unpacked = np.reshape(states, [*np.shape(states)[:-1], *shape])
        return unpacked[..., : given.dimensions]

    def pair_sum(
        self, u: Callable[[tf.Tensor], tf.Tensor], cutoff: float | None = None
    ) -> Observable:
        """Σ u(r) over the pairs, in time: all, or those within `cutoff`, which is faster."""
        reach = None if cutoff is None else options.positive("cutoff", cutoff)
        r = self.arrangement.spacing * np.linspace(1, 2, 60).reshape(10, 6)
        functions.check("`u`", u := lifted(u), (6,), tf.constant(r))

        def f(x: tf.Tensor) -> tf.Tensor:
            given = self.arrangement
            partners = self._neighbours(given, reach)(positions(x, given))
            values = tf.cast(u(self._distances(partners, given)), x.dtype)
            return tf.reduce_sum(over_partners(values * partners.counts), axis=1) / 2

        return Observable(f=f, name="sum over pairs")

    def current(self, axis: int = 0) -> Observable:
        """The distance that all the particles together move along `axis`, in unit time."""
        given = self.arrangement
        options.one_of("axis", axis, range(given.dimensions))
        return Observable(g=np.tile(np.eye(given.width)[axis], given.count), name="current")

    def active_work(self) -> Observable:
        """The work of propulsion over the temperature, (v/D) Σ e∘dr, in unit time.

        It is summed over particles. If they are free, λ(k) = N (v²/D) k(1 + k). Collisions lower
        it, so k < 0 favours jammed clusters, and k > 0 particles that align or keep apart.
        """
        if not self.arrangement.is_active:
            raise InputError("These particles are passive, and do no active work. Give a `speed`.")
        return _ActiveWork(self).named("active work")

    def default_potential(self) -> controls.Potential | None:
        """Terms for each particle and each pair. One particle is an ordinary diffusion."""
        is_plain = self.particles == 1 and self.arrangement.width < 6
        return None if is_plain else controls.MessagePotential(channels=0)

    def make_dynamics(self, observable: Observable | None, precision: str) -> Dynamics:
        fields, given = (
            Fields(self, self._require_ready("periods", observable), precision),
            self.arrangement,
        )
        if isinstance(observable, _ActiveWork):
            # g acts on positions and depends on headings, so its Stratonovich correction is zero.
            # Finding that out would take one pass for each coordinate, at every step.
            fields.g_varies = False
        is_plain = (
            getattr(self.drift, "__func__", None) is Particles.drift and not fields.noise_varies
        )
        held = is_plain * steps_held(given, self.diffusivity, self.speed, self.dt)
        own = self._neighbours(given, given.cutoff)
        return ParticleDynamics(fields, self.dt, given, own, self._drift_among, held)


class _ActiveWork(Observable):
    def __init__(self, process: Particles) -> None:
        super().__init__()
        self._process = process

    def g(self, x: tf.Tensor) -> tf.Tensor:
        given, factor = self._process.arrangement, self._process.speed / self._process.diffusivity
        return as_states([factor * part for part in headings(x, given)], given)


def _read_start(x0: ArrayLike) -> np.ndarray:
    start = options.finite_array("x0", x0)
    if start.ndim != 2 or not len(start) or start.shape[1] not in (1, 2, 3):
        raise InputError(
            f"x0 has shape {start.shape}, and must be [particles, dimensions], with one to three "
            "dimensions. For points on a line, pass x[:, None]."
        )
    options.within_limit(
        "The number of coordinates", start.size, "Use fewer particles.", MOST_COORDINATES
    )
    return start


def _first_headings(given: Arrangement) -> np.ndarray:
    """The golden angle spreads them evenly, so the start has no polar order."""
    angles = np.arange(given.count) * np.pi * (3 - math.sqrt(5)) % (2 * np.pi)
    if given.width < 6:
        return angles[:, None][:, : given.width - given.dimensions]
    height = (2 * np.arange(given.count) + 1) / given.count - 1
    across = np.sqrt(1 - height**2)
    return np.column_stack([across * np.cos(angles), across * np.sin(angles), height])
