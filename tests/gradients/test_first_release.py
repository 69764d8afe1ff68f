"""Gradients whose `bind` has the four arguments of version 0.1."""

import dataclasses

import numpy as np
import pytest

import ldstop_tf as ld
from ldstop_tf.errors import InputError
from ldstop_tf.gradients.score import ScoreMethod

MATRIX = np.array([[0.5, 0.5], [0.2, 0.8]])


def fit(gradient, control=None, **settings):
    trainer = ld.LDSTOPTrainer(ld.MarkovChain(MATRIX), ld.Observable(f=[0, 1]), control, seed=3)
    trainer.compile(gradient, jit_compile=False)
    return trainer.fit(0.3, verbose=0, **settings)


def test_a_subclass_that_passes_the_arguments_on():
    seen = []

    class Noting(ld.gradients.Newton):
        def bind(self, simulator, runtime, settings, seed):
            seen.append((type(simulator.control), runtime.replicas, settings.rtol, seed))
            return super().bind(simulator, runtime, settings=settings, seed=seed)

    exact = np.log(np.linalg.eigvals(MATRIX * np.exp([0, 0.3])).max())
    assert fit(Noting(), rtol=1e-9).scgf[0] == pytest.approx(exact, rel=1e-9)
    assert seen == [(ld.controls.TablePotential, 1, 1e-9, 3)]


@pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")
def test_its_own_settings_and_a_subclass_of_a_method():
    sizes = []

    class Counting(ScoreMethod):
        most_epochs = 4

        def compute(self, k):
            sizes.append((k, self.walkers.count))
            return super().compute(k)

    class Fewer(ld.gradients.Gradient):
        def bind(self, simulator, runtime, settings, seed):
            settings = dataclasses.replace(settings, trajectories=70)
            return Counting(simulator, runtime, settings, seed, ld.gradients.Score())

    own, plain = fit(Fewer(), horizon=8), fit("score", horizon=8, trajectories=70, epochs=4)
    assert sizes.count((0.3, 70)) == 4
    np.testing.assert_array_equal(own.history[0.3]["loss"], plain.history[0.3]["loss"])


def test_a_hook_that_would_never_be_called_is_refused():
    class Impatient(ScoreMethod):
        settled = True

    class Own(ld.gradients.Score):
        def bind(self, simulator, runtime, settings, seed):
            return Impatient(simulator, runtime, settings, seed, self)

    with pytest.raises(InputError, match=r"\(settled\).*BaseMethod"):
        fit(Own())
