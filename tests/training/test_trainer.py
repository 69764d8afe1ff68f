"""Seeds, tracing, compiling, tolerances and statuses."""

import cases
import numpy as np
import pytest
import tensorflow as tf

import ldstop_tf as ld
from ldstop_tf import controls
from ldstop_tf._backend import runtime
from ldstop_tf.errors import CompilationWarning, ConvergenceWarning


class Slope(controls.Potential):
    """Too simple for the small chain, so that its estimates have errors and a gap."""

    linear = True

    def build(self, input_shape):
        self.slope = self.add_weight(shape=(), initializer="zeros")

    def call(self, x):
        return self.slope * tf.cast(x, tf.float64)


def test_one_seed_gives_one_result_from_one_trace():
    trainer, sizes = cases.small_chain().trainer(), {"trajectories": 2000, "horizon": 64}
    trainer.compile("score")
    results = []
    for seed in (0, 0, 1):
        trainer.seed = seed
        results.append(trainer.fit([-0.05, 0.05, 0.1], epochs=40, verbose=0, **sizes))
    first, again, other = (np.array([r.scgf, r.a, r.scgf_err]) for r in results)
    np.testing.assert_array_equal(first, again)
    assert np.all(first != other)
    assert trainer._runtime.traces == 1


def test_chunks_cover_each_row_once_with_their_own_noise(monkeypatch):
    monkeypatch.setattr(runtime, "WORKING_NUMBERS", 2**17)

    def build(compiled):
        return lambda x, seed: ({"x": 2 * x, "u": tf.random.stateless_uniform(x.shape, seed)}, {})

    kernel = runtime.Runtime(None, jit=False).kernel("double", build, 101, 2**13)
    first, again = (kernel(np.arange(101.0), 0)[0] for _ in range(2))
    np.testing.assert_array_equal(first["x"], 2 * np.arange(101.0))
    np.testing.assert_array_equal(first["u"], again["u"])
    assert len(set(first["u"])) == 101


def test_function_that_xla_cannot_compile():
    def drift(x):
        return tf.ensure_shape(tf.numpy_function(np.negative, [x], x.dtype), x.shape)

    case = cases.ornstein_uhlenbeck()._replace(process=ld.Diffusion(drift, 1.0, 0.0, dt=0.1))
    with pytest.warns(CompilationWarning, match="jit_compile=False") as caught:
        result = case.fit(-0.3, trajectories=64)
    assert sum(w.category is CompilationWarning for w in caught) == 1
    np.testing.assert_allclose(result.scgf, case.exact(-0.3), atol=1e-8)


def test_tolerances():
    case = cases.small_chain()
    trainer = case.trainer(Slope())
    loose = trainer.fit(0.3, atol=1e-2, verbose=0)
    assert loose.status == "ok"
    assert abs(loose.scgf - case.exact(0.3)) < 1e-2
    with pytest.warns(ConvergenceWarning, match="tolerance"):
        tight = trainer.fit(0.3, atol=5e-5, verbose=0)
    assert tight.scgf_err < 7.5e-5 < loose.scgf_err
    assert tight.scgf_lower <= case.exact(0.3) <= tight.scgf_upper


def test_update_that_is_not_finite_is_never_applied():
    class Poisoned(ld.LDSTOPTrainer):
        def train_step(self, k):
            gradients, logs = self.compute_gradients(k)
            self.apply_gradients([gradient + (np.nan if k else 0) for gradient in gradients])
            return logs

    case = cases.small_chain()
    trainer = Poisoned(case.process, case.observable, seed=0)
    with pytest.warns(ConvergenceWarning):
        assert trainer.fit(0.5, verbose=0).status == "unconverged"
    assert np.isfinite(trainer.control.get_flat()).all()


def test_too_few_epochs_are_unconverged():
    trainer = cases.small_chain().trainer()
    trainer.compile("score")
    with pytest.warns(ConvergenceWarning, match="k = 1"):
        result = trainer.fit(1.0, epochs=1, trajectories=64, horizon=32, verbose=0)
    assert result.status == "unconverged"


def test_a_basin_that_the_walkers_never_reach_is_found():
    process = ld.Diffusion(lambda x: x - x**3, 0.15, -1.0, dt=0.05)
    case = cases.Case(process, ld.Observable(f=lambda x: x[:, 0]), None)
    with pytest.warns(ConvergenceWarning, match="another long-lived basin"):
        result = case.fit([-0.2, 0.2], controls.QuadraticPotential())
    assert list(result.status) == ["ok", "unconverged"]


def test_a_long_queue_that_drains_is_no_basin():
    def moves(x):
        return tf.stack([x + 1, x - 1], axis=1), tf.concat([0.5 + 0 * x, tf.minimum(x, 3)], axis=1)

    served = ld.Observable(g=[0.0, 1.0])  # in the long run, those that arrive
    case = cases.Case(ld.LocalJumpProcess(moves, [0]), served, lambda k: 0.5 * np.expm1(k))
    result = case.fit(0.2, controls.QuadraticPotential())
    assert result.status == "ok"
    np.testing.assert_allclose(result.scgf, case.exact(0.2), rtol=1e-6)
