"""Controls go through `.keras` files with their weights, and can be trained on afterwards."""

import cases
import keras
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from cases import tfd
from workflows import Power

import ldstop_tf as ld
from ldstop_tf import controls


def network(outputs, inputs=None):
    layers = [keras.layers.Dense(4, "tanh"), keras.layers.Dense(outputs)]
    return keras.Sequential([keras.Input([inputs]), *layers] if inputs else layers)


def functional():
    x = keras.Input([2])
    return keras.Model(x, keras.layers.Dense(1)(keras.layers.Dense(3, "tanh")(x)))


@keras.saving.register_keras_serializable("tests")
class Layered(controls.Drift):
    def __init__(self, width=3):
        super().__init__()
        self.hidden, self.last = keras.layers.Dense(width, "tanh"), keras.layers.Dense(2)

    def call(self, x):
        return self.last(self.hidden(x))


@keras.saving.register_keras_serializable("tests")
class Wrapping(controls.Potential):
    def __init__(self, model, gain=1.0, **kwargs):
        super().__init__(model, **kwargs)
        self.gain = gain

    def call(self, x):
        return self.gain * super().call(x)


@keras.saving.register_keras_serializable("tests")
class OwnNetwork(controls.Potential):
    def __init__(self, **kwargs):
        super().__init__(network(1), **kwargs)


@keras.saving.register_keras_serializable("tests")
class Rate(controls.Density):
    def build(self, input_shape):
        self.log_rate = self.add_weight(shape=(), initializer="zeros")

    def distribution(self):
        return tfd.Exponential(tf.exp(self.log_rate))


def iid(law):
    return lambda: cases.Case(ld.IID(law()), ld.Observable(f=lambda x: x), None)


def mixture():
    return tfd.MixtureSameFamily(tfd.Categorical(probs=[0.3, 0.7]), tfd.Normal([0.0, 2.0], 1.0))


def shifted():
    chain = tfp.bijectors.Chain([tfp.bijectors.Shift(1.0), tfp.bijectors.Scale(2.0)])
    return tfd.TransformedDistribution(tfd.Normal(0.0, 1.0), chain)


def particles():
    process = ld.models.ActiveBrownian(4)
    return cases.Case(process, process.active_work(), None)


def lattice():
    return cases.ising(8)


CONTROLS = {
    "TablePotential": (controls.TablePotential, cases.small_chain),
    "TransitionTable": (controls.TransitionTable, cases.small_chain),
    "RateTable": (controls.RateTable, cases.three_states),
    "LinearDrift": (controls.LinearDrift, cases.transverse),
    "PolynomialDrift": (lambda: controls.PolynomialDrift(3), cases.transverse),
    "RationalDrift": (lambda: controls.RationalDrift(2, 2), cases.transverse),
    "FourierDrift": (lambda: controls.FourierDrift(2), cases.ring),
    "NeuralDrift": (lambda: controls.NeuralDrift((3, 4)), cases.transverse),
    "QuadraticPotential": (controls.QuadraticPotential, cases.transverse),
    "FourierPotential": (lambda: controls.FourierPotential(modes=3), cases.ring),
    "NeuralPotential": (lambda: controls.NeuralPotential([3], True), cases.transverse),
    "CountPotential": (lambda: controls.CountPotential(3), cases.birth_and_death),
    "SplinePotential": (controls.SplinePotential, cases.birth_and_death),
    "PairPotential": (lambda: controls.PairPotential(2), lattice),
    "PatternPotential": (lambda: controls.PatternPotential([3]), lattice),
    "DeepLatticePotential": (lambda: controls.DeepLatticePotential(2, 2), lattice),
    "LatticePotential": (controls.LatticePotential, lattice),
    "ConvPotential": (lambda: controls.ConvPotential((3,), 3), lattice),
    "WidenedPotential": (
        lambda: controls.WidenedPotential(
            controls.PairPotential(2), controls.ConvPotential((3,), 3)
        ),
        lattice,
    ),
    "MessagePotential": (lambda: controls.MessagePotential(2, radial=3), particles),
    "ParticlePotential": (lambda: controls.ParticlePotential(1.5, 3), particles),
    "Family": (
        lambda: controls.Family(tfd.Gamma, "rate", concentration=2.0, rate=1.0),
        cases.exponential,
    ),
    "Tilted": (controls.Tilted, cases.bernoulli),
    "Potential": (lambda: controls.Potential(network(1)), cases.transverse),
    "Drift": (lambda: controls.Drift(network(2, inputs=2)), cases.transverse),
    "Transitions": (lambda: controls.Transitions(network(1)), cases.small_chain),
    "a functional model": (lambda: controls.Potential(functional()), cases.transverse),
    "a tilted mixture": (controls.Tilted, iid(mixture)),
    "a tilted transformed law": (controls.Tilted, iid(shifted)),
    "a family of laws": (
        lambda: controls.Family(tfd.MixtureSameFamily, **{**mixture().parameters, "name": "m"}),
        iid(mixture),
    ),
    "a subclass with weights": (lambda: Power(4), cases.ornstein_uhlenbeck),
    "a subclass with layers": (lambda: Layered(5), cases.transverse),
    "a subclass given a model": (lambda: Wrapping(network(1), 2.0), cases.transverse),
    "a subclass that makes its model": (OwnNetwork, cases.transverse),
    "a subclass of Density": (Rate, cases.exponential),
}


def test_every_built_in_control_is_listed():
    solved = {"GridPotential", "RegionPotential", "MatrixProductPotential"}  # saved after fits
    assert set(controls.__all__) - set(CONTROLS) - solved == {"Control", "Density"}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", CONTROLS)
def test_round_trip(name, tmp_path):
    make, case = CONTROLS[name]
    trainer = case().trainer(make())
    control, random = trainer.control, np.random.default_rng(0)
    control.set_flat(control.get_flat() + random.uniform(0.1, 0.3, len(control.get_flat())))
    control.save(tmp_path / "control.keras")
    loaded = keras.saving.load_model(tmp_path / "control.keras")
    assert type(loaded) is type(control)
    x = tf.constant(control._example)
    x += tf.ones_like(x) if control.space.kind in ("continuous", "listed") else 0
    np.testing.assert_array_equal(loaded(x), control(x))
    again = ld.LDSTOPTrainer(trainer.process, trainer.observable, loaded)
    np.testing.assert_array_equal(again.control.get_flat(), control.get_flat())
    assert again.problem == trainer.problem


def test_a_loaded_control_trains_on(tmp_path):
    case = cases.small_chain()
    trainer = case.trainer()
    trainer.fit(0.5, verbose=0)
    trainer.control.save(tmp_path / "control.keras")
    result = case.fit([0.5, 1.0], keras.saving.load_model(tmp_path / "control.keras"))
    np.testing.assert_allclose(result.scgf, case.exact(result.k), atol=1e-12)
