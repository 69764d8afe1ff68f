"""Over many seeds, two standard errors hold the frozen control's true value often enough."""

import cases
import numpy as np
import pytest
from scipy import linalg, special

from ldstop_tf import controls

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning"),
]


def assert_covers(trainer, k, true_values, **settings):
    """`true_values` gives K and A for a driven process."""
    scores = []
    for trainer.seed in range(100):
        result = trainer.fit(k, verbose=0, **settings)
        rate, a = true_values(result)
        found = np.ravel([result.scgf, result.a, result.rate])
        errors = np.ravel([result.scgf_err, result.a_err, result.rate_err])
        scores.append((found - [k * a - rate, a, rate]) / errors)
    shares = np.mean(np.abs(scores) <= 2, axis=0)
    print("λ, a, I: held", shares, "mean z", np.mean(scores, 0), "spread", np.std(scores, 0))
    assert np.all((shares >= 0.88) & (shares <= 0.99))


def test_chain_with_the_score_gradient():
    case, k = cases.small_chain(), 0.2
    original = case.process.labelled.matrix.toarray()

    def true_values(result):
        matrix = result.driven(k).transition_matrix().toarray()
        law = linalg.null_space(matrix.T - np.eye(3), 1e-10)[:, 0]
        law /= law.sum()
        return law @ special.rel_entr(matrix, original).sum(axis=1), law @ case.observable.f

    trainer = case.trainer()
    trainer.compile("score")
    assert_covers(trainer, k, true_values, epochs=15, trajectories=128, horizon=32)


def test_diffusion_with_a_neural_potential():
    case, k = cases.ornstein_uhlenbeck(), -0.5
    x = np.linspace(-5, 5, 4001)

    def true_values(result):
        drift = result.driven(k).drift(x)[:, 0]
        exponent = np.append(0, np.cumsum((drift[1:] + drift[:-1]) * np.diff(x)))
        law = special.softmax(exponent)
        return law @ (drift + x) ** 2 / 2, law @ x**2

    assert_covers(case.trainer(controls.NeuralPotential()), k, true_values)
