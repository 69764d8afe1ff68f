"""Mixtures of IID variables: scalar ones by quadrature, and Gaussian vectors in closed form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import integrate, special, stats

import ldstop_tf as ld
from benchmarks.problems.posing import Resolution, Units, log_uniform, one_of

tfd = tfp.distributions
_TOLERANCES = (1e-6, 1e-10, 1e-13)  # by resolution


class Component(NamedTuple):
    name: str
    law: Any  # frozen, from scipy.stats
    in_tfp: Callable[[tf.Tensor], Any]  # given the unit of length
    decay: float = np.inf  # the rate of an exponential tail


@dataclass(frozen=True)
class ScalarMixture:
    description: str
    weights: np.ndarray
    components: list[Component]
    f: Callable  # of NumPy or TensorFlow, and x
    breaks: tuple[float, ...]  # where f is rough
    tilts: tuple[float, float]
    continuous_time = False

    def solve(self, k: float, resolution: Resolution) -> tuple[float, float]:
        moments = [self._moments(part.law, k, _TOLERANCES[resolution]) for part in self.components]
        total, first = self.weights @ moments
        return np.log(total), first / total

    def _moments(self, law: Any, k: float, tolerance: float) -> np.ndarray:
        """E[e^{kf}] and E[f e^{kf}]."""

        def integrand(x: float, power: int) -> float:
            f = self.f(np, x)
            return f**power * np.exp(k * f + law.logpdf(x))

        low, high = law.support()
        inner = [x for x in (*self.breaks, law.median()) if low < x < high]
        edges = np.unique([low, *inner, high])
        pieces = integrate.tanhsinh(
            integrand,
            edges[:-1],
            edges[1:],
            args=([[0], [1]],),
            rtol=tolerance,
            atol=1e-18,
            minlevel=5,
        )
        return pieces.integral.sum(axis=1)

    def build(self, units: Units) -> tuple[ld.IID, ld.Observable]:
        length = tf.constant(units.length, tf.float64)
        parts = [component.in_tfp(length) for component in self.components]
        law = tfd.Mixture(tfd.Categorical(probs=self.weights), parts)
        return ld.IID(law), ld.Observable(lambda x: self.f(tf, x / length) * units.observable)


@dataclass(frozen=True)
class GaussianMixture:
    """Vectors whose components have independent coordinates; f = Σ (linear + square x) x."""

    description: str
    weights: np.ndarray
    means: np.ndarray  # [components, coordinates]
    spreads: np.ndarray
    linear: np.ndarray
    square: np.ndarray
    tilts: tuple[float, float]
    continuous_time = False

    def solve(self, k: float, resolution: Resolution) -> tuple[float, float]:
        variances = self.spreads**2 / (1 - 2 * k * self.square * self.spreads**2)
        means = variances * (self.means / self.spreads**2 + k * self.linear)
        exponents = means**2 / variances - (self.means / self.spreads) ** 2
        logs = np.log(self.weights) + (exponents + np.log(variances / self.spreads**2)).sum(1) / 2
        tilted_f = means @ self.linear + (means**2 + variances) @ self.square
        return special.logsumexp(logs), special.softmax(logs) @ tilted_f

    def build(self, units: Units) -> tuple[ld.IID, ld.Observable]:
        parts = tfd.MultivariateNormalDiag(self.means * units.length, self.spreads * units.length)
        law = tfd.MixtureSameFamily(tfd.Categorical(probs=self.weights), parts)

        def f(x: tf.Tensor) -> tf.Tensor:
            x = x / units.length
            return tf.reduce_sum((x * self.square + self.linear) * x, axis=1) * units.observable

        return ld.IID(law), ld.Observable(f)


def draw(random: np.random.Generator) -> ScalarMixture | GaussianMixture:
    weights = log_uniform(random, 1e-3, 1, random.integers(2, 5))  # a tilt can favour a rare part
    return (_draw_vector if random.uniform() < 0.2 else _draw_scalar)(
        random, weights / weights.sum()
    )


def _draw_scalar(random: np.random.Generator, weights: np.ndarray) -> ScalarMixture:
    components = [_draw_component(random) for _ in weights]
    edge = one_of(random, components).law.ppf(random.uniform(0.1, 0.9))
    shapes = {  # none grows faster than |x|, so the slowest tail bounds k
        "the mean": (lambda xp, x: x, ()),
        "a kink": (lambda xp, x: xp.abs(x - edge), (edge,)),
        "a step": (lambda xp, x: (1 + xp.sign(x - edge)) / 2, (edge,)),
        "a step on a slope": (lambda xp, x: x / 2 + xp.sign(x - edge), (edge,)),
        "a sigmoid": (lambda xp, x: 2 * xp.tanh(x - edge), (edge,)),
    }
    name = one_of(random, list(shapes))
    bounded = name in ("a step", "a sigmoid")
    strongest = 4.0 if bounded else min(3.0, *(0.85 * part.decay for part in components))
    description = f"mixture of {', '.join(part.name for part in components)}; f: {name}"
    return ScalarMixture(
        description, weights, components, *shapes[name], (strongest / 10, strongest)
    )


def _draw_component(random: np.random.Generator) -> Component:
    place, width, shape = random.uniform(-4, 4), log_uniform(random, 0.2, 2), random.uniform(1, 5)
    one = tf.constant(1.0, tf.float64)
    options = [
        Component(
            "normal", stats.norm(place, width), lambda unit: tfd.Normal(place * unit, width * unit)
        ),
        Component(
            "uniform",
            stats.uniform(place, width),
            lambda unit: tfd.Uniform(place * unit, (place + width) * unit),
        ),
        Component(
            "exponential",
            stats.expon(0, width),
            lambda unit: tfd.Exponential(1 / (width * unit)),
            1 / width,
        ),
        Component(
            "gamma",
            stats.gamma(shape, 0, width),
            lambda unit: tfd.Gamma(shape * one, 1 / (width * unit)),
            1 / width,
        ),
        Component(
            "Laplace",
            stats.laplace(place, width),
            lambda unit: tfd.Laplace(place * unit, width * unit),
            1 / width,
        ),
    ]
    return one_of(random, options)


def _draw_vector(random: np.random.Generator, weights: np.ndarray) -> GaussianMixture:
    size, quadratic = int(random.integers(2, 6)), random.uniform() < 0.5
    means = random.normal(0, 2, (len(weights), size))
    spreads = log_uniform(random, 0.4, 1.5, means.shape)
    linear = random.normal(size=size) / np.sqrt(size)
    square = random.uniform(-0.08, 0.08, size) * quadratic  # so that 2 |k square| spread² < 1
    name = "quadratic" if quadratic else "linear"
    description = f"mixture of {len(weights)} normals in {size}-D; f: {name}"
    return GaussianMixture(description, weights, means, spreads, linear, square, (0.2, 2.0))
