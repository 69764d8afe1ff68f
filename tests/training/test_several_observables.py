"""Sums, multiples and stacks of observables."""

import itertools

import numpy as np
import pytest
import tensorflow as tf

import ldstop_tf as ld
from ldstop_tf._backend.distributions import tfd
from ldstop_tf.errors import DivergenceWarning, InputError

RATES = np.random.default_rng(0).uniform(0.5, 3, (4, 4)) * (1 - np.eye(4))
RATES[0, 2] = RATES[2, 0] = 0.0
RATES[1, 3] = RATES[3, 1] = 2.0


def current(x, y):
    weights = np.zeros((4, 4))
    weights[x, y], weights[y, x] = 1, -1
    return weights


def affinity(*cycle):
    return sum(np.log(RATES[x, y] / RATES[y, x]) for x, y in itertools.pairwise((*cycle, cycle[0])))


CURRENTS = np.array([current(0, 1), current(1, 2)])
AFFINITIES = np.array([affinity(0, 1, 3), affinity(1, 2, 3)])


def top(k):
    tilted = RATES * np.exp(np.tensordot(k, CURRENTS, 1)) - np.diag(RATES.sum(axis=1))
    return np.linalg.eigvals(tilted).real.max()


def network():
    both = ld.Observable.stack(*(ld.Observable(g=each) for each in CURRENTS))
    return ld.LDSTOPTrainer(ld.JumpProcess(RATES), both, seed=0)


@pytest.fixture(scope="module")
def joint():
    return network().fit(list(itertools.product([0.8, 0.0, -1.0], [-0.5, 0.0, 0.7])))


def test_two_currents_obey_the_fluctuation_symmetry(joint):
    mirrored = network().fit(-AFFINITIES - joint.k)
    np.testing.assert_allclose(mirrored.scgf, joint.scgf, rtol=0, atol=1e-10)
    np.testing.assert_allclose(mirrored.a, -joint.a, atol=1e-7)


def test_slopes_and_covariance(joint):
    steps = 1e-4 * np.eye(2)
    assert isinstance(joint, ld.Result) and joint.k[0].tolist() == [0.8, -0.5]
    np.testing.assert_allclose(joint.scgf, list(map(top, joint.k)), atol=1e-12)
    slopes = [[(top(k + h) - top(k - h)) / 2e-4 for h in steps] for k in joint.k]
    assert np.all(np.abs(joint.a - slopes) <= 3 * joint.a_err + 1e-8) and joint.a_err.max() < 1e-4
    np.testing.assert_allclose(
        joint.rate, np.sum(joint.k * joint.a, axis=1) - joint.scgf, atol=1e-12
    )
    bends = [
        [(top(g + h) - top(g - h) - top(h - g) + top(-g - h)) / 4e-8 for g in steps] for h in steps
    ]
    np.testing.assert_allclose(joint.covariance, bends, atol=1e-6)
    np.testing.assert_allclose(joint.typical_value, slopes[4], atol=1e-8)


def test_it_is_shown_stored_and_driven(joint, tmp_path):
    joint.save(tmp_path / "joint")
    loaded = ld.Result.load(tmp_path / "joint")
    assert repr(loaded) == repr(joint) and "k2" in repr(joint)
    assert {"k1", "k2", "a2", "a2_err", "scgf"} <= set(loaded.to_dataframe())
    assert len(loaded.plot(path=tmp_path / "joint.png").axes) == 4
    driven = loaded.driven([0.8, 0.7])
    flux = driven.occupation().probabilities[:, None] * driven.rate_matrix().toarray()
    np.testing.assert_allclose(np.tensordot(CURRENTS, flux), driven.a, atol=1e-8)
    driven.export(tmp_path / "export")
    assert tf.saved_model.load(str(tmp_path / "export")).k.numpy().tolist() == [0.8, 0.7]


def test_it_resumes(tmp_path):
    class Epochs(ld.callbacks.Callback):
        count = 0

        def on_epoch_end(self, epoch, logs=None):
            self.count += 1

    def run(k):
        epochs = Epochs()
        return network().fit(k, callbacks=[ld.callbacks.Checkpoint(tmp_path), epochs]), epochs.count

    (first, some), (again, none) = run([[0.5, 0.2]]), run([[0.5, 0.2]])
    assert some and not none and repr(first) == repr(again)


@pytest.mark.parametrize("sampled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_mean_and_the_square_of_a_diffusion(sampled):
    both = ld.Observable.stack(
        ld.Observable(f=lambda x: x), ld.Observable(f=lambda x: x[:, 0] ** 2)
    )
    trainer = ld.LDSTOPTrainer(ld.Diffusion(lambda x: -x, 1.0, 0.0), both, seed=0)
    trainer.compile(sampled=sampled)
    with pytest.warns(DivergenceWarning):
        result = trainer.fit([[0.5, 0.2], [0.0, 0.6]])
    exact = (1 - 0.6**0.5) / 2 + 0.25 / 1.2
    assert list(result.status) == ["ok", "diverged"] and result.scgf[0] == pytest.approx(
        exact, rel=1e-7
    )
    assert np.all(
        np.abs(result.a[0] - [0.5 / 0.6, 0.5 / 0.6**0.5 + 1 / 1.44]) <= 3 * result.a_err[0]
    )
    assert np.all(np.abs(result.covariance - np.diag([1, 0.5])) <= 3 * result.covariance_err + 1e-9)


def scgf(process, observable):
    return ld.LDSTOPTrainer(process, observable, seed=0).fit(0.3).scgf[0]


def test_sums_of_parts_in_different_forms():
    chain, values = ld.JumpProcess(RATES), np.array([0.0, 1.0, 3.0, -1.0])
    mixed = (
        2 * ld.Observable(f=dict(enumerate(values)))
        - ld.Observable(f=lambda x: x, g=CURRENTS[0]) / 2
    )
    plain = ld.Observable(f=2 * values - np.arange(4) / 2 + 1, g=1 - CURRENTS[0] / 2)
    assert scgf(chain, sum([mixed, ld.Observable(g=1.0), 1])) == pytest.approx(scgf(chain, plain))

    lattice = ld.LatticeProcess({"10>01": 1.0, "01>10": 0.5}, [1, 1, 0, 0, 0])
    pairs = ld.Observable(g=lambda x, y: tf.reduce_sum(tf.abs(y - x), axis=1) / 2)
    total = np.float64(3) * pairs - lattice.activity() + lattice.current({"10>01": 1}) - 0 * pairs
    assert scgf(lattice, total) == pytest.approx(
        scgf(lattice, lattice.current({"10>01": 3, "01>10": 2}))
    )

    first, second = ld.Observable(f=lambda x: x[:, None]), ld.Observable(f=lambda x: 2 * x)
    assert scgf(ld.IID(tfd.Normal(np.float64(0), 1)), -first + second + 1) == pytest.approx(
        0.045 + 0.3
    )

    ring = ld.Diffusion(1.0, 1.0, 0.0, period=2 * np.pi)
    turning = ld.Observable(g=tf.cos) + 2 * ld.Observable(g=1.0)
    assert scgf(ring, turning) == pytest.approx(0.6 + 0.18, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda t: t.fit([0.1, 0.2, 0.3]), InputError, "one row of 2"),
        (lambda t: t.fit([[0.1, 0.2]], epochs=3), InputError, "default fit"),
        (lambda t: t.log_mgf(0.1, 5), InputError, "not a stack"),
        (lambda t: t.refine(t.fit([0.1, 0.2])), InputError, "not a stack"),
        (lambda t: t.fit([0.1, 0.2]).driven([0.1, 0.3]), InputError, "not fitted"),
        (lambda t: t.fit([0.1, 0.2]).rate_at(0.0), InputError, "one observable"),
        (lambda t: 2 * t.observable, TypeError, "stack cannot"),
        (lambda t: ld.Observable(f=1.0) * ld.Observable(f=1.0), TypeError, "product"),
        (lambda t: ld.Observable.stack(ld.Observable(f=1.0)), InputError, "at least two"),
    ],
)
def test_what_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(network())
