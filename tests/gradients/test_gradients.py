"""Each gradient's mean, at weights away from the optimum, against that of the exact loss."""

import cases
import numpy as np
import pytest
import tensorflow as tf
from cases import tfd
from scipy import linalg, special

import ldstop_tf as ld
from ldstop_tf import controls, gradients

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")


class Frozen(ld.LDSTOPTrainer):
    """Records the gradients at one k, and never applies them."""

    def train_step(self, k):
        gradient, logs = self.compute_gradients(self.k)
        self.seen.append(np.concatenate([part.ravel() for part in gradient]))
        self.stop_sweep = len(self.seen) == self.wanted
        return logs


def sampled(case, control, gradient, k, weights, epochs, **settings):
    trainer = Frozen(case.process, case.observable, control, seed=0)
    trainer.compile(gradient=gradient)
    trainer.k, trainer.seen, trainer.wanted, flat = k, [], epochs, control.get_flat()
    flat[: len(weights)] = weights
    control.set_flat(flat)
    trainer.fit(0.0, epochs=epochs + 1, verbose=0, **settings)
    return np.array(trainer.seen)


def assert_is_gradient(samples, loss, weights):
    steps = 1e-5 * np.eye(len(weights))
    exact = np.array([loss(weights + step) - loss(weights - step) for step in steps]) / 2e-5
    samples = samples[5:]  # until the walkers and the baseline have settled
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert error.max() < 0.05 * np.abs(exact).max()
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - exact), 4 * error + 1e-9)


def stationary(generator):
    vector = linalg.null_space(generator.T)[:, 0]
    return vector / vector.sum()


SCORES = [
    pytest.param(gradients.Score("total"), marks=pytest.mark.slow),
    gradients.Score("partial"),
    gradients.Score("truncated"),
    pytest.param(gradients.Score(baseline=False), marks=pytest.mark.slow),
    gradients.ActorCritic(),
]


MATRIX = np.array([[0.2, 0.8, 0.0], [0.3, 0.3, 0.4], [0.5, 0.1, 0.4]])
ON_MOVES, CHAIN_K = np.array([[0, 1, 0], [-1, 0.5, 2], [1, 0, 1.5]]), 0.4
LOGITS = np.random.default_rng(0).normal(0, 0.6, 8)


def controlled_chain(logits):
    """The transition matrix, and the cost of each move."""
    controlled = MATRIX.copy()
    controlled[MATRIX > 0] *= np.exp(logits)
    controlled /= controlled.sum(axis=1, keepdims=True)
    return controlled, np.log((controlled + 1e-300) / (MATRIX + 1e-300)) - CHAIN_K * ON_MOVES


def sampled_on_chain(gradient, horizon):
    case = cases.Case(ld.MarkovChain(MATRIX), ld.Observable(g=ON_MOVES), None)
    sizes = {"epochs": 50, "trajectories": 1000, "horizon": horizon}
    return sampled(case, controls.TransitionTable(), gradient, CHAIN_K, LOGITS, **sizes)


@pytest.mark.parametrize("gradient", SCORES, ids=repr)
def test_chain(gradient):
    def loss(logits):
        controlled, cost = controlled_chain(logits)
        return stationary(controlled - np.eye(3)) @ (controlled * cost).sum(axis=1)

    assert_is_gradient(sampled_on_chain(gradient, 150), loss, LOGITS)


@pytest.mark.slow
def test_untruncated_sum_is_the_gradient_of_short_horizons():
    horizons = np.arange(1, 41)
    later, cost = controlled_chain(LOGITS)
    steps = [np.linalg.matrix_power(later, n) @ (later * cost).sum(axis=1) for n in horizons - 1]
    to_go = np.cumsum([np.zeros(3), *steps[:-1]], axis=0)

    def loss(logits):
        """Only the first move is changed. Each horizon counts in inverse to its length."""
        first = controlled_chain(logits)[0]
        totals = ((first * cost).sum(axis=1) + to_go @ first.T) @ stationary(later - np.eye(3))
        return np.average(totals, weights=1 / horizons)

    assert_is_gradient(sampled_on_chain(gradients.Score("untruncated"), 40), loss, LOGITS)


def jump_loss(rates, controlled, k, f, g):
    cost = (special.kl_div(controlled, rates) - k * controlled * g).sum(axis=1) - k * f
    return stationary(controlled - np.diag(controlled.sum(axis=1))) @ cost


@pytest.mark.parametrize("gradient", ["score", "actor_critic"])
def test_jump_process(gradient):
    rates, f, k = np.array([[0, 2.0, 0.5], [1, 0, 0.3], [0.7, 1.5, 0]]), np.array([0, 1, 2.0]), 0.5
    case = cases.Case(ld.JumpProcess(rates), ld.Observable(f=f, g=0.5), None)

    def loss(weights):
        controlled = rates.copy()
        controlled[rates > 0] *= np.exp(weights[:6])
        controlled *= (np.exp(weights[6:]) * rates.sum(axis=1) / controlled.sum(axis=1))[:, None]
        return jump_loss(rates, controlled, k, f, 0.5)

    weights = np.random.default_rng(0).normal(0, 0.5, 9)
    sizes = {"epochs": 50, "trajectories": 500, "horizon": 150}
    assert_is_gradient(
        sampled(case, controls.RateTable(), gradient, k, weights, **sizes), loss, weights
    )


class Slope(controls.Potential):
    def build(self, input_shape):
        self.slope = self.add_weight(shape=(2,), initializer="zeros")

    def call(self, x):
        return self.slope[0] * x[:, 0] + self.slope[1] * tf.cos(x[:, 0])


@pytest.mark.slow
def test_local_rule():
    n, k = np.arange(40.0), 0.3
    rates = np.diag(np.full(39, 3.0), 1) + np.diag(n[1:], -1)

    def loss(weights):
        potential = weights[0] * n + weights[1] * np.cos(n)
        return jump_loss(rates, rates * np.exp(potential - potential[:, None]), k, n, 0.0)

    weights, sizes = np.array([-0.2, 0.3]), {"epochs": 40, "trajectories": 200, "horizon": 300}
    samples = sampled(cases.birth_and_death(), Slope(), "score", k, weights, **sizes)
    assert_is_gradient(samples, loss, weights)


class Affine(controls.Drift):
    def build(self, input_shape):
        self.coefficients = self.add_weight(shape=(2,), initializer="zeros")

    def call(self, x):
        return self.coefficients[0] * x + self.coefficients[1]


@pytest.mark.parametrize("gradient", ["pathwise", "adjoint", "score", "actor_critic"])
def test_diffusion(gradient):
    dt, sigma, k = 0.1, 0.8, -0.5
    process = ld.Diffusion(lambda x: -x, sigma, 0.0, dt=dt)
    case = cases.Case(process, ld.Observable(f=lambda x: x[:, 0] ** 2, g=lambda x: 1 + x), None)

    start = np.array([-0.8, 0.5])

    def loss(weights):
        """Of 3,000 Euler steps from the stationary law. The work of this g is a difference."""
        mean = start[1] / (1 - start[0])
        variance = sigma**2 * dt / (1 - (1 - (1 - start[0]) * dt) ** 2)
        (slope, offset), total = weights, 0.0
        for _ in range(3000):
            kl = ((slope * mean + offset) ** 2 + slope**2 * variance) / (2 * sigma**2)
            total += (kl - k * (mean**2 + variance)) * dt
            mean += ((slope - 1) * mean + offset) * dt
            variance = (1 - (1 - slope) * dt) ** 2 * variance + sigma**2 * dt
        return (total - k * (mean + (mean**2 + variance) / 2)) / 300

    sizes = {"epochs": 30, "trajectories": 64, "horizon": 300}
    assert_is_gradient(sampled(case, Affine(), gradient, k, start, **sizes), loss, start)


@pytest.mark.parametrize("horizon", [pytest.param(0.37, marks=pytest.mark.slow), 9.03])
def test_adjoint_equals_pathwise_on_the_same_noise(horizon, monkeypatch):
    monkeypatch.setattr("ldstop_tf.gradients.pathwise._MOST_CHECKPOINTS", 3)  # so, two levels
    weights = np.random.default_rng(0).normal(0, 0.2, 22)
    sizes = {"epochs": 2, "trajectories": 16, "horizon": horizon}
    pathwise, adjoint = (
        sampled(cases.transverse(), controls.NeuralDrift([4]), name, -0.1, weights, **sizes)
        for name in ("pathwise", "adjoint")
    )
    assert pathwise.all()
    np.testing.assert_allclose(adjoint, pathwise, rtol=1e-10)


@pytest.mark.parametrize("gradient", ["pathwise", "score"])
def test_exponential_variables(gradient):
    def loss(weights):
        rate = np.exp(weights[0])
        return np.log(rate) + (1 - 0.3) / rate - 1

    weights, control = np.array([0.4]), controls.Family(tfd.Exponential, rate=1.0)
    samples = sampled(cases.exponential(), control, gradient, 0.3, weights, epochs=40)
    assert_is_gradient(samples, loss, weights)


def test_bernoulli_variables():
    def loss(weights):
        p = special.expit(4 * weights[0])
        return special.rel_entr([p, 1 - p], 0.5).sum() - 0.6 * p

    weights, control = np.array([-0.2]), controls.Family(tfd.Bernoulli, probs=0.5)
    samples = sampled(cases.bernoulli(), control, "score", 0.6, weights, epochs=40)
    assert_is_gradient(samples, loss, weights)
