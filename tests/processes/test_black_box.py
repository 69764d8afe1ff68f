"""A chain that is only a NumPy simulator."""

import numpy as np
import pytest
from scipy import stats

import ldstop_tf as ld
from ldstop_tf._numerics.mirrored import Mirrored
from ldstop_tf.errors import ConvergenceWarning, FunctionError, InputError, StorageWarning

SQUARE = ld.Observable(f=lambda x: np.square(x[:, 0]))


def halve(x, rng):
    return x / 2 + rng.normal(size=x.shape)


def exact(k):
    b = 1.25 - 2 * k
    return -np.log((b + np.sqrt(b * b - 1)) / 2) / 2


def test_the_autoregression_and_its_driven_process(tmp_path):
    result = ld.LDSTOPTrainer(ld.BlackBox(halve, 0), SQUARE, seed=0).fit(-0.5, rtol=3e-3)
    assert result.status[0] == "ok" and abs(result.scgf[0] - exact(-0.5)) < 3 * result.scgf_err[0]
    driven = result.driven(-0.5)
    paths = driven.simulate(100, 50, seed=0).observable
    assert paths.mean() == pytest.approx(1 / np.sqrt(2.25**2 - 1), abs=4 * stats.sem(paths))
    with pytest.raises(InputError, match="BlackBox"):
        driven.export(tmp_path / "export")
    with pytest.warns(StorageWarning, match="without the driven"):
        result.save(tmp_path / "result")
    assert ld.Result.load(tmp_path / "result").scgf == result.scgf


@pytest.mark.slow
def test_the_autoregression_by_default_and_past_its_edge():
    trainer = ld.LDSTOPTrainer(ld.BlackBox(halve, 0.0), SQUARE, seed=0)
    result = trainer.fit([-0.5, 0.1])
    assert set(result.status) == {"ok"}
    np.testing.assert_allclose(result.scgf, exact(result.k), rtol=2e-3)
    with pytest.warns(ConvergenceWarning):
        assert trainer.fit(0.15, seconds=40).status[0] == "unconverged"


def test_whole_numbers_killing_and_a_finite_time():
    moves = np.array([[0, 1], [0, 2], [2, 2]])
    process = ld.BlackBox(lambda x, rng: moves[x, rng.integers(2, size=x.shape)], 0)
    trainer = ld.LDSTOPTrainer(process.killed(lambda x: x[:, 0] == 2), seed=0)
    found = trainer.log_survival(20, atol=0.01)
    alive = np.linalg.matrix_power([[0.5, 0.5], [0.5, 0]], 20)[0].sum()
    assert found.status[0] == "ok" and abs(found.value[0] - np.log(alive)) < 3.5 * found.error[0]


def in_place(x, rng):
    x += rng.normal(size=x.shape)
    return x


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x, rng: 1 / 0, "raised ZeroDivisionError"),
        (lambda x, rng: x * np.nan, "NaN"),
        (lambda x, rng: rng.normal(), "returned shape"),
        (lambda x, rng: None, "no array"),
        (in_place, "changes its input"),
        (lambda x, rng: x / 2 + np.random.default_rng().normal(size=x.shape), "same `rng`"),
        (lambda x, rng: x / 2 + 1, "ignores `rng`"),
    ],
)
def test_a_faulty_step_is_named(step, message):
    with pytest.raises(FunctionError, match=message):
        ld.LDSTOPTrainer(ld.BlackBox(step, 0.0), SQUARE)


def test_a_step_that_fails_later_keeps_the_finished_points():
    broken = []

    def step(x, rng):
        if broken:
            raise OverflowError("the solver gave up")
        return halve(x, rng)

    class Break(ld.callbacks.Callback):
        def on_k_end(self, k, logs=None):
            broken.append(k)

    trainer = ld.LDSTOPTrainer(ld.BlackBox(step, 0.0), SQUARE, seed=0)
    with pytest.raises(FunctionError, match="OverflowError: the solver gave up"):
        trainer.fit([0.0, -0.5], callbacks=[Break()])
    assert list(trainer.result.k) == [0.0]


def test_mirrored_generators_are_opposite_and_each_is_right():
    def draws(side):
        rng = Mirrored(np.array([1, 2]), side)
        assert isinstance(rng.normal(), float) and isinstance(rng.uniform(), float)
        assert rng.spawn(2)[1].random() != rng.choice([2, 3], p=[0.5, 0.5])
        normals = rng.standard_normal(4000), (rng.normal(np.full(4000, 3.0), 2.0) - 3) / 2
        uniforms = rng.random(4000, np.float32), rng.uniform(np.ones(4000), 3) / 2 - 0.5
        return np.array([*stats.norm.cdf(normals), *uniforms, np.exp(-rng.exponential(size=4000))])

    first, second = draws(0), draws(1)
    np.testing.assert_allclose((first + second)[:4], 1, atol=1e-6)
    assert abs(np.corrcoef(first[4], second[4])[0, 1]) < 4 / 4000**0.5
    assert all(stats.kstest(row, "uniform").pvalue > 1e-3 for row in (*first, *second))
