"""Newton's method for a linear diffusion, whose means are Gaussian integrals and need no walkers.

With y = (z, 1), where z is the state in its own units, a field is a matrix on y and a quadratic is
a form in y. Each step finds the value of the present control, and takes its gradient as the next.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg

from ldstop_tf._backend import calculus
from ldstop_tf.controls import QuadraticPotential
from ldstop_tf.core.policies import MIXING
from ldstop_tf.core.solving import Allowance, Outcome, Solution
from ldstop_tf.processes.fields import Fields

_METHOD = "QuadraticPotential, from Gaussian integrals"
_EPS, _MOST_STEPS, _STATES = np.finfo(float).eps, 200, 512
_FLAT = 1e-13  # a slope this far below the others is rounding
_ON_EDGE = 1e-9  # of the precision of the driven law: so little of it may be rounding
REACHES = (1.0, np.pi / 2, np.e)  # of three readings of the fields, whose rounding differs


class LinearModel(NamedTuple):
    drift: np.ndarray  # `[d, d + 1]`
    diffusion: np.ndarray  # `[d, d]`
    f: np.ndarray  # `[d + 1, d + 1]`
    g: np.ndarray  # `[d, d + 1]`
    free: np.ndarray  # `[d, d]`: projects on the directions that wander, and that nothing reads


class UnstableError(Exception):
    """Its argument is the fastest growth, as a share of the fastest rate."""


class DrivenGaussian:
    """The Gaussian process whose drift has gained `diffusion @ force`."""

    def __init__(self, model: LinearModel, force: np.ndarray) -> None:
        self.model, self.drift = model, model.drift + model.diffusion @ force
        # Tying the free directions down changes no mean, and makes the equations regular.
        self.pull = self.drift[:, :-1] - (np.abs(self.drift[:, :-1]).max() or 1.0) * model.free
        self.exponents = linalg.eigvals(self.pull)
        growth = self.exponents.real.max() / (np.abs(self.exponents).max() or 1.0)
        if not growth < -1e3 * _EPS:
            raise UnstableError(growth)
        self.mean = np.linalg.solve(self.pull, -self.drift[:, -1])
        self.covariance = linalg.solve_continuous_lyapunov(self.pull, -model.diffusion)
        centre = np.append(self.mean, 1.0)
        self.moments = np.pad(self.covariance, (0, 1)) + np.outer(centre, centre)
        self.a = model.f + (model.g.T @ self.drift + self.drift.T @ model.g) / 2
        self.a[-1, -1] += np.sum(model.diffusion * model.g[:, :-1]) / 2  # Stratonovich's term
        self.cost = force.T @ model.diffusion @ force / 2

    def average(self, form: np.ndarray) -> float:
        return float(np.sum(form * self.moments))

    def gradient(self, form: np.ndarray) -> np.ndarray:
        """Of the V for which L V + `form` is constant."""
        bend = linalg.solve_continuous_lyapunov(self.pull.T, -2 * form[:-1, :-1])
        bend = (bend + bend.T) / 2
        slope = np.linalg.solve(self.pull.T, -2 * form[:-1, -1] - bend @ self.drift[:, -1])
        held = np.eye(len(slope)) - self.model.free
        return held @ np.column_stack([bend @ held, slope])

    def estimates(self, k: float) -> tuple[np.ndarray, np.ndarray]:
        """λ, a, I and λ″; and the sizes of the terms that each is a sum of."""
        response = self.model.g + self.gradient(self.a)
        variance = response.T @ self.model.diffusion @ response
        forms = k * self.a - self.cost, self.a, self.cost, variance
        sizes = np.array([np.abs(form * self.moments).sum() for form in forms])
        sizes[0] = abs(k) * sizes[1] + sizes[2]
        return np.array([self.average(form) for form in forms]), sizes

    @property
    def a_spread(self) -> float:
        bent = self.a[:-1, :-1] @ self.covariance
        slope = 2 * self.a[:-1] @ np.append(self.mean, 1.0)
        return float(np.sqrt(abs(2 * np.sum(bent * bent.T) + slope @ self.covariance @ slope)))


def _settled(
    model: LinearModel, k: float
) -> tuple[DrivenGaussian, np.ndarray, np.ndarray, np.ndarray]:
    """The driven process, ∇V, the estimates and their errors.

    Where λ is finite, every step from a stable control gives another (Kleinman, 1968).
    """
    driven, before, change = DrivenGaussian(model, 0 * model.g), np.full(4, np.inf), np.inf
    for _ in range(_MOST_STEPS):
        gradient = driven.gradient(k * driven.a - driven.cost)
        driven = DrivenGaussian(model, k * model.g + gradient)
        values, sizes = driven.estimates(k)
        errors, before = np.abs(values - before), values
        last, change = change, np.max(errors / np.where(sizes > 0, sizes, 1.0))
        if change <= 8 * _EPS or last <= change < 1e-7:  # rounding ends the progress
            break
    return driven, gradient, values, errors + 32 * _EPS * sizes


def read_model(fields: Fields, centre: np.ndarray, scale: np.ndarray, reach: float) -> LinearModel:
    size = len(centre)
    z = reach * np.vstack([np.eye(size), -np.eye(size), np.zeros(size)])
    x = tf.constant(centre + scale * z)
    widths = np.diag(x[:size] - x[size:-1]) / scale  # as rounding has left them

    def affine(values: np.ndarray) -> np.ndarray:
        return np.column_stack([(values[:size] - values[size:-1]).T / widths, values[-1]])

    half = affine(calculus.gradient(fields.f, x).numpy() * scale) / 2
    f = np.vstack([half, np.append(half[:, -1], fields.f(x[-1:]))])
    diffusion = calculus.covariance(fields.noise(x)).numpy() / np.outer(scale, scale)
    drift, g = fields.drift(x).numpy() / scale, fields.g(x).numpy() * scale
    model = LinearModel(affine(drift), diffusion, (f + f.T) / 2, affine(g), 0 * diffusion)
    try:
        DrivenGaussian(model, 0 * model.g)
    except UnstableError:
        return model._replace(free=_free_directions(model))
    return model


def _free_directions(model: LinearModel) -> np.ndarray:
    """Such as a centre of mass, or a coordinate that only adds up the noise."""
    parts = [part[:, :-1] for part in (model.drift, model.f, model.g)]
    stacked = np.vstack([part / (np.abs(part).max() or 1.0) for part in parts])
    units = np.abs(stacked).max(axis=0) + ~stacked.any(axis=0)
    basis = np.linalg.qr(linalg.null_space(stacked / units, _FLAT) / units[:, None]).Q
    return basis @ basis.T


class GaussianSolver:
    """It gives up where something reads a coordinate that never settles, and on the very edge."""

    def __init__(self, fields: Fields) -> None:
        self.fields = fields

    @functools.cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        """The typical mean and spread. A second reading, in the units of the first, is sharper."""
        centre, scale = self.fields.x0.astype(float), 1 + np.abs(self.fields.x0.astype(float))
        for _ in range(2):
            model = read_model(self.fields, centre, scale, 1.0)
            typical = DrivenGaussian(model, 0 * model.g)
            centre = centre + scale * typical.mean
            spread = scale * np.sqrt(np.maximum(np.diag(typical.covariance), 0.0))
            is_noisy = spread > 1e-8 * np.maximum(np.abs(centre), 1e-4 * spread.max())
            scale = np.where(is_noisy, spread, np.maximum(np.abs(centre), spread.max() or 1.0))
        return centre, scale

    @functools.cached_property
    def _models(self) -> list[LinearModel]:
        return [read_model(self.fields, *self._units, reach) for reach in REACHES]

    @functools.cached_property
    def _reads_f(self) -> bool:
        """Whether its derivative, from which the form comes, agrees with its values."""
        centre, scale = self._units
        z = np.random.RandomState(0).standard_normal((8, len(centre)))
        y, f = np.column_stack([z, np.ones(8)]), self.fields.f(tf.constant(centre + scale * z))
        misses = np.einsum("ni,ij,nj->n", y, self._models[0].f, y) - f.numpy()
        return bool(np.abs(misses).max() <= 1e-6 * np.abs(f).max())

    def stages(self, k: float, start: np.ndarray, allowance: Allowance) -> Iterator[Solution]:
        try:
            with np.errstate(all="ignore"):
                found = self._solution(k) if self._reads_f else None
        except UnstableError as error:
            is_clear = k != 0 and error.args[0] > 1e-6
            found = Solution(Outcome.INFINITE, "growth without bound") if is_clear else None
        except (ValueError, np.linalg.LinAlgError):  # an overflow
            found = None
        yield found or Solution(Outcome.UNRESOLVED, _METHOD)

    def _solution(self, k: float) -> Solution | None:
        (driven, gradient, values, errors), *others = (_settled(m, k) for m in self._models)
        errors = errors + 4 * np.ptp([values, *(other[2] for other in others)], axis=0)
        if not errors[3] <= 1e-3 * values[3] + 1e-12 * np.sum(self._models[0].g ** 2):
            return None
        centre, scale = self._units
        spreads, axes = linalg.eigh(driven.covariance)
        root = axes * np.sqrt(np.maximum(spreads, 0.0))

        # The eigenvalue is λ only if exp(−V) has a finite mean under the driven law.
        room = 1 + linalg.eigvalsh(root.T @ gradient[:, :-1] @ root)[0]
        if room < _ON_EDGE:
            return Solution(Outcome.BOUNDARY_TERM, _METHOD) if room < -_ON_EDGE else None

        normal = np.random.RandomState(0).standard_normal((_STATES, len(centre)))
        z = driven.mean + normal @ root.T
        steps = np.log(MIXING.aim) / (driven.exponents.real.max() * self.fields.step_time)
        return Solution(
            Outcome.SETTLED,
            _METHOD,
            *(values[0], errors[0], values[1], errors[1]),
            *(values[2], errors[2], values[3], errors[3]),
            a_spread=driven.a_spread,
            weights=QuadraticPotential.weights_for(
                gradient, centre, scale, np.diag(driven.model.diffusion) * scale**2
            ),
            states=centre + scale * z,
            mean_state=centre + scale * driven.mean,
            stride=int(np.clip(steps, 2, MIXING.longest_stride)),
        )
