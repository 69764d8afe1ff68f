"""What it costs to keep the coordinate n · x of a diffusion, or of counts, from moving.

Against a mean speed v and a variance D of that coordinate in unit time, the cost is v² / 2D,
whatever the other coordinates do. For jumps that is the diffusion approximation, which is too low
and so on the safe side.
"""

import numpy as np
import tensorflow as tf
from scipy import optimize

from ldstop_tf.processes.distant_features import DistantFeatures, Held
from ldstop_tf.processes.fields import Fields
from ldstop_tf.processes.rule import Rule
from ldstop_tf.processes.walls import Walls
from ldstop_tf.structure.switches import Switches

_PHASES = 7  # of a cycle
_LEAST_NOISE = 1e-2  # along the normal, against that along the line; with less it counts as none


def features_of(fields: Fields) -> DistantFeatures | None:
    """None if the fields are polynomials, which have no features."""
    if all(fields.reading(name).form.degree < np.inf for name in ("f", "drift", "g")):
        return None
    return DistantFeatures(HeldDiffusion(fields), Walls(fields).is_open)


@np.errstate(all="ignore")
def rate_of_staying(fields: Fields, state: np.ndarray, k: float) -> float:
    """What paths that stay at a far state earn in unit time: the minimum of the Hamiltonian.

    Jumps are tilted like the noise. The phase of a cycle goes round, and is averaged over.
    """
    states = state[None]
    own = slice(len(state) - bool(fields.cycle))
    if fields.cycle:
        states = np.tile(state, (_PHASES, 1))
        states[:, -1] = np.arange(_PHASES) / _PHASES * fields.cycle
    return float(np.mean([_least_hamiltonian(fields, each, own, k) for each in states]))


def _least_hamiltonian(fields: Fields, state: np.ndarray, own: slice, k: float) -> float:
    x = tf.constant(state[None], fields.precision)
    f, drift, g, noise = (
        np.asarray(part, float)[0]
        for part in (fields.f(x), fields.drift(x), fields.g(x), fields.spread(x)[0])
    )
    steps, rates, gains, loss = np.zeros((0, len(state))), np.zeros(0), np.zeros(0), 0.0
    if fields.jumps:
        following, rates, gains, loss = (np.asarray(t, float)[0] for t in fields.jumps.terms(x))
        steps = following - state

    # In these units a momentum of 1 changes no rate by more than a factor e.
    longest = np.abs(steps).max(axis=0, initial=0.0)
    diffusive = np.sum(noise**2, axis=1) / np.abs(drift)
    length = np.fmax(longest, np.where(np.isfinite(diffusive), diffusive, 0.0))
    length = np.where(length > 0, length, 1.0)
    size = rates.sum() + np.sum(np.abs(drift / length)[own]) + np.finfo(float).tiny

    def hamiltonian(momentum: np.ndarray) -> float:
        p = np.zeros(len(state))
        p[own] = momentum / length[own]
        force = p + k * g
        moving = drift @ force + np.sum((force @ noise) ** 2) / 2
        return float(moving + rates @ np.expm1(k * gains + steps @ p)) / size

    least = optimize.minimize(hamiltonian, np.zeros(len(state))[own], method="Powell").fun
    return float(k * f - loss + size * least)


def _by_line(part: tf.Tensor, states: np.ndarray) -> np.ndarray:
    return np.reshape(part, states.shape[:2] + tuple(part.shape[1:]))


class HeldDiffusion:
    """Any jumps are left out, and with them the cost of doing without them."""

    def __init__(self, fields: Fields) -> None:
        self.fields = fields
        self.shape = fields.x0.shape
        self.precision = fields.precision
        self.numbers = fields.x0.size**2
        is_closed = fields.periods > 0
        self.limits = np.where(is_closed, [0 * fields.periods, fields.periods], fields.bounds)

    def functions(self, x: tf.Tensor) -> list[tf.Tensor]:
        return [self.fields.f(x), self.fields.drift(x), self.fields.g(x)]

    def placed(self, states: np.ndarray) -> np.ndarray:
        return self.fields.wrapped(tf.constant(states)).numpy()

    def held(self, states: np.ndarray, switches: Switches, k: float) -> Held:
        fields = self.fields
        x = tf.constant(states.reshape(-1, states.shape[2]), fields.precision)
        f, drift, g = (_by_line(part, states) for part in self.functions(x))
        noise = _by_line(fields.spread(x)[0], states)

        speed = np.einsum("lpi,li->lp", drift, switches.normals)
        kick = np.einsum("lpim,li->lpm", noise, switches.normals)
        variance = np.sum(kick**2, axis=2)
        push = (speed / np.sqrt(variance))[..., None]
        if not fields.noise_varies and np.linalg.matrix_rank(noise[0, 0]) < states.shape[2]:
            # A position with no noise is held through the velocity that has some.
            inverse = np.linalg.pinv(noise[0, 0])
            along_line = np.sum((switches.directions @ inverse.T) ** 2, axis=1)
            is_noisy = variance[:, 0] * along_line > _LEAST_NOISE
            direct = np.pad(push, ((0, 0), (0, 0), (0, len(inverse) - 1)))
            push = np.where(is_noisy[:, None, None], direct, drift @ inverse.T)

        # Held paths earn nothing from the part of g along the normal, and may go with the rest.
        response = np.einsum("lpim,lpi->lpm", noise, g)
        share = np.nan_to_num(np.sum(response * kick, axis=2) / variance, posinf=0.0, neginf=0.0)
        current = np.sum(g * drift, axis=2) - share * speed
        fluctuations = np.sum((response - share[..., None] * kick) ** 2, axis=2)
        gain = k * (f + current) + k**2 * fluctuations / 2

        is_inside = np.all((fields.bounds[0] <= states) & (states <= fields.bounds[1]), axis=2)
        is_alive = ~_by_line(fields.is_killed(x), states)
        return Held(np.where(is_inside & is_alive, gain, np.nan), push, speed)


class HeldCounts:
    """For a rule whose states are integers. `reached` are some that span its space."""

    def __init__(self, rule: Rule, reached: np.ndarray, is_bounded: bool) -> None:
        self.rule = rule
        self.shape = rule.shape
        self.precision = rule.precision
        self.numbers = rule.count * rule.x0.size
        reached = reached.reshape(-1, rule.x0.size)
        low, high = reached.min(axis=0), reached.max(axis=0)
        if is_bounded:
            self.limits = np.array([low, high])
        else:
            self.limits = np.array([np.where(low < 0, -np.inf, 0.0), np.full_like(high, np.inf)])

    def functions(self, x: tf.Tensor) -> list[tf.Tensor]:
        weights = self.rule.weights(x)
        return [self.rule.f(x), weights, self.rule.g(x, tf.ones_like(weights))]

    def placed(self, states: np.ndarray) -> np.ndarray:
        return np.clip(np.rint(states), *self.limits)

    def held(self, states: np.ndarray, switches: Switches, k: float) -> Held:
        try:
            tables = self.rule.tabulate(states.reshape(-1, *self.shape))
        except tf.errors.OpError:  # a table of the user's ends before these states
            nothing = np.full(states.shape[:2], np.nan)
            return Held(nothing, nothing[..., None], nothing)
        following, weights, f, g = (_by_line(part, states) for part in tables)

        steps = following.reshape(*weights.shape, -1) - states[:, :, None]
        steps = np.einsum("lpmi,li->lpm", steps, switches.normals)
        tilted = weights * np.exp(k * g)
        speed = np.sum(tilted * steps, axis=2)
        push = np.where(speed != 0, speed / np.sqrt(np.sum(tilted * steps**2, axis=2)), 0.0)
        gain = k * f + np.sum(tilted - weights, axis=2)
        return Held(np.where(np.all(weights >= 0, axis=2), gain, np.nan), push[..., None], speed)
