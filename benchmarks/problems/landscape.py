"""What the three families of diffusions share: motion in a potential, and its observables.

    dX = m(X) force(X) dt + √(2 ε m(X)) dW

The mobility m makes the noise multiplicative, and leaves the barriers, in units of ε, as they are.
Functions take `xp`, which is NumPy or TensorFlow, and then one array a coordinate. So the library
and the reference read the same formulas.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import ndimage

import ldstop_tf as ld
from benchmarks.problems import elements, perron
from benchmarks.problems.posing import Resolution, Units, log_uniform, one_of

_ORDERS = {1: (8, 14, 18), 2: (6, 12, 14)}  # by dimension, then resolution
_RIM_HEIGHTS = (20, 32, 38)  # of the box above the highest pass, in ε
_ELEMENT_WIDTHS = {1: 3.0, 2: 5.0}  # in thermal lengths


@dataclass(frozen=True)
class Landscape:
    description: str
    potential: Callable  # of NumPy coordinates; it only places and conditions the mesh
    force: Callable
    temperature: float  # ε
    highest_pass: float  # the potential below which all wells are joined
    dimension: int = 1
    periodic: bool = False  # with period 2π

    @functools.cached_property
    def _survey(self) -> tuple[np.ndarray, np.ndarray]:
        """A grid `[coordinates, ...]`, and the potential on it."""
        ends = (0, 2 * np.pi) if self.periodic else (-16, 16)
        axis = np.linspace(*ends, 3201 if self.dimension == 1 else 321)
        grid = np.array(np.meshgrid(*[axis] * self.dimension, indexing="ij"))
        return grid, self.potential(*grid)

    def below(self, height: float) -> np.ndarray:
        """`[coordinates, points]` that lie at most `height` ε above the highest pass."""
        grid, potential = self._survey
        return grid[:, potential <= self.highest_pass + height * self.temperature]

    @functools.cached_property
    def stiffness(self) -> np.ndarray:
        """How fast the force changes along each coordinate, at most, where paths go."""
        x = self.below(3)
        slopes = elements.gradient(lambda *x: np.array(self.force(np, *x)), x)
        return np.linalg.norm(slopes, axis=1).max(axis=1)

    def near_a_well(self, random: np.random.Generator) -> np.ndarray:
        grid, potential = self._survey
        lowest = potential == ndimage.minimum_filter(potential, 7, mode="wrap")
        well = one_of(random, grid[:, lowest & (potential <= self.highest_pass)].T)
        return well + random.normal(size=self.dimension) * np.sqrt(self.temperature)


class Measured(NamedTuple):
    """An observable, and the tilts that suit it."""

    description: str
    tilts: tuple[float, float]
    f: Callable | None = None
    g: Callable | None = None
    breaks: tuple[float, ...] = ()  # where f is rough, along the first coordinate


@dataclass(frozen=True)
class Diffusing:
    """A landscape, beside any Ornstein–Uhlenbeck spectators, seen at `origin + frame @ x`."""

    landscape: Landscape
    measured: Measured
    start: np.ndarray
    frame: np.ndarray
    origin: np.ndarray
    mobility: Callable | None = None
    spectator_rates: np.ndarray = field(default_factory=lambda: np.zeros(0))
    spectator_weights: np.ndarray = field(default_factory=lambda: np.zeros(0))  # in f
    continuous_time = True

    @property
    def description(self) -> str:
        parts = [self.landscape.description, self.measured.description]
        if self.mobility:
            parts.insert(1, "multiplicative noise")
        if self.spectator_weights.any():
            parts[-1] += " plus a sum of the other coordinates"
        if self.spectator_rates.size:
            parts.append(f"hidden among {len(self.start)} coordinates")
        return "; ".join(parts)

    @property
    def tilts(self) -> tuple[float, float]:
        return self.measured.tilts

    def solve(self, k: float, resolution: Resolution) -> tuple[float, float]:
        scgf, a = self._solve_landscape(k, resolution)
        responses = self.spectator_weights / self.spectator_rates
        variance = 2 * self.landscape.temperature * responses @ responses
        return scgf + variance * k**2 / 2, a + variance * k

    def _solve_landscape(self, k: float, resolution: Resolution) -> tuple[float, float]:
        landscape, measured, mesh = self.landscape, self.measured, self._mesh(resolution)
        x, temperature = np.array(mesh.points), landscape.temperature
        mobility = functools.partial(self.mobility or (lambda xp, *x: 1 + 0 * x[0]), np)
        drift = mobility(*x) * landscape.force(np, *x)
        tilted, change, bound = elements.generators(
            mesh,
            drift=drift - temperature * elements.gradient(mobility, x),
            variance=2 * temperature * mobility(*x),
            gauge=elements.gradient(landscape.potential, x) / (2 * temperature),
            f=measured.f(np, *x) if measured.f else 0 * x[0],
            g=np.array(measured.g(np, *x)) if measured.g else 0 * x,
            k=k,
        )
        if resolution == Resolution.DRAFT:
            mode = perron.by_shift(tilted, bound + 0.1, 1e-7)
        else:  # a closer shift converges in fewer steps
            draft = self._solve_landscape(k, Resolution.DRAFT)[0]
            mode = perron.by_shift(tilted, draft + 0.05 * (1 + abs(draft)), 1e-13)
        return mode.value, mode.mean(change)

    def _mesh(self, resolution: Resolution) -> elements.Mesh:
        landscape, dimension = self.landscape, self.landscape.dimension
        widths = _ELEMENT_WIDTHS[dimension] * np.sqrt(landscape.temperature / landscape.stiffness)
        # At high noise the features of the force set the scale, and not the thermal length.
        widths, axes = np.minimum(widths, 1.0 if landscape.periodic else 2.0), []
        for axis, inside in enumerate(landscape.below(_RIM_HEIGHTS[resolution])):
            low, high = (0, 2 * np.pi) if landscape.periodic else (inside.min(), inside.max())
            rough = [x for x in self.measured.breaks if axis == 0 and low < x < high]
            breaks, order = [low, *sorted(rough), high], _ORDERS[dimension][resolution]
            axes.append(elements.interval(breaks, widths[axis], order, landscape.periodic))
        return functools.reduce(elements.product, axes)

    def build(self, units: Units) -> tuple[ld.Diffusion, ld.Observable]:
        landscape, measured, rates = self.landscape, self.measured, self.spectator_rates
        frame, origin = self.frame * units.length, self.origin * units.length
        inverse, core = np.linalg.inv(frame), landscape.dimension
        amplitude = frame * np.sqrt(2 * landscape.temperature / units.time)

        def natural(x: tf.Tensor) -> tuple[list[tf.Tensor], tf.Tensor]:
            """The landscape's coordinates, and the spectators."""
            x = (x - origin) @ inverse.T
            return [x[:, axis] for axis in range(core)], x[:, core:]

        def joined(inner: list[tf.Tensor], outer: tf.Tensor) -> tf.Tensor:
            inner = tf.stack(inner, axis=1)
            return tf.concat([inner, outer], axis=1) if rates.size else inner

        def drift(x: tf.Tensor) -> tf.Tensor:
            inner, outer = natural(x)
            mobility = self.mobility(tf, *inner) if self.mobility else 1.0
            velocity = [mobility * force for force in landscape.force(tf, *inner)]
            return joined(velocity, -outer * rates) @ (frame.T / units.time)

        def noise(x: tf.Tensor) -> tf.Tensor:
            inner, outer = natural(x)
            factors = joined([tf.sqrt(self.mobility(tf, *inner))] * core, tf.ones_like(outer))
            return factors[:, None, :] * amplitude

        def f(x: tf.Tensor) -> tf.Tensor:
            inner, outer = natural(x)
            total = measured.f(tf, *inner) if measured.f else 0.0
            if self.spectator_weights.any():
                total += tf.reduce_sum(outer * self.spectator_weights, axis=1)
            return total * (units.observable / units.time)

        def g(x: tf.Tensor) -> tf.Tensor:
            inner, outer = natural(x)
            return joined(measured.g(tf, *inner), 0 * outer) @ (inverse * units.observable)

        fastest = max([*landscape.stiffness, *rates]) * (1.6 if self.mobility else 1)
        process = ld.Diffusion(
            drift,
            noise if self.mobility else amplitude,
            x0=origin + frame @ self.start,
            dt=float(f"{0.04 * units.time / fastest:.1g}"),
            period=2 * np.pi * np.diag(frame) if landscape.periodic else None,
        )
        has_f = measured.f or self.spectator_weights.any()
        return process, ld.Observable(f if has_f else None, g if measured.g else None)


def draw_barrier(random: np.random.Generator) -> float:
    """In units of ε."""
    return random.uniform(1, 20)


def draw_rotation(random: np.random.Generator, size: int) -> np.ndarray:
    q, r = np.linalg.qr(random.normal(size=(size, size)))
    return q * np.sign(np.diag(r))


def draw_motion(random: np.random.Generator, landscape: Landscape, measured: Measured) -> Diffusing:
    """Adds a start, the user's axes, and one time in three a mobility."""
    size = landscape.dimension
    depth, phase = random.uniform(0.2, 0.6), random.uniform(0, 2 * np.pi)

    def mobility(xp, *x):
        return 1 + depth * xp.sin(sum(x) + phase)

    frame, origin = np.diag(log_uniform(random, 0.5, 2, size)), np.zeros(size)
    start = landscape.near_a_well(random)
    if landscape.periodic:
        start %= 2 * np.pi
    else:
        frame, origin = frame @ draw_rotation(random, size), random.normal(0, 2, size)
    varies = random.uniform() < 1 / 3
    return Diffusing(landscape, measured, start, frame, origin, mobility if varies else None)


def draw_density(random: np.random.Generator, landscape: Landscape) -> Measured:
    """An f that is smooth, or has steps or kinks where paths often go."""
    edge, width = landscape.near_a_well(random)[0], random.uniform(0.5, 2)
    slope = one_of(random, (0.0, random.uniform(-0.5, 0.5)))
    across = random.uniform(-0.7, 0.7)

    def step(xp, x):
        return (1 + xp.sign(x)) / 2

    if landscape.periodic:
        shapes = {
            "a cosine": (lambda xp, x: xp.cos(x), ()),
            "an arc's occupation": (
                lambda xp, x: step(xp, xp.cos(x - width / 2) - np.cos(width / 2)),
                (0, width),
            ),
            "kinks": (lambda xp, x: xp.abs(xp.sin(x)), (0, np.pi)),
        }
    else:
        shapes = {
            "linear": (lambda xp, x: x + edge, ()),
            "quadratic": (lambda xp, x: x * x / 4, ()),
            "a step": (step, (0,)),
            "a window": (lambda xp, x: step(xp, x) - step(xp, x - width), (0, width)),
            "a kink": (lambda xp, x: xp.abs(x), (0,)),
        }
    name = one_of(random, list(shapes))
    shape, offsets = shapes[name]

    def f(xp, x, *others):
        linear = xp.sin if landscape.periodic else lambda x: x
        return shape(xp, x - edge) + slope * linear(x) + sum(across * linear(y) for y in others)

    breaks = edge + np.array(offsets)
    breaks = breaks % (2 * np.pi) if landscape.periodic else breaks
    # Beyond this, the tilt would push paths many thermal lengths up the walls.
    strongest = min(3.0, 0.5 / np.sqrt(landscape.temperature))
    return Measured(f"f: {name}", (strongest / 30, strongest), f=f, breaks=tuple(breaks))
