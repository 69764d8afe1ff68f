"""The default fit on lattices in two dimensions, against VarBench and diagonalisation."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import sparse
from scipy.sparse.linalg import eigs

import ldstop_tf as ld
from benchmarks.planes import problem


def top_eigenvalue(process, observable, k, skip=0):
    """Over all states but the first `skip`."""
    values, shape = process.changes.values, process.x0.shape
    powers = values ** np.arange(process.x0.size)
    states = np.arange(values**process.x0.size)[:, None] // powers % values
    following, rates, f, g = process.tabulate(observable, states.reshape(-1, *shape) * 1.0)
    targets = (following.reshape(*rates.shape, -1) @ powers).astype(int)
    places = np.indices(rates.shape)[0].ravel(), targets.ravel()
    tilted = sparse.csr_array(((rates * np.exp(k * g)).ravel(), places))
    tilted += sparse.diags_array(k * f - rates.sum(axis=1))
    return eigs(tilted[skip:, skip:], 1, which="LR")[0][0].real


def require_covered(result, exact, rtol):
    assert set(result.status) == {"ok"}
    assert np.all(np.abs(result.scgf - exact) < 3 * result.scgf_err)
    np.testing.assert_allclose(result.scgf, exact, rtol=rtol)


def facilitated(side):
    def rates(x):
        return (0.3 + 0.4 * x) * sum(tf.roll(x, n, axis) for axis in (1, 2) for n in (1, -1))

    return ld.SpinFlips(rates, np.eye(side)), ld.Observable(g=1.0)


@pytest.mark.slow
def test_three_values_between_reservoirs():
    rules = {"10>01": 2.0, "01>10": 0.6, "1>2": 0.5, "2>0": 0.9}
    process = ld.LatticeProcess(rules, np.zeros((2, 4)), False, {"0>1": 1.5}, {"1>0": 1.0})
    observable = process.current({"10>01": 1, "01>10": -1})
    trainer = ld.LDSTOPTrainer(process, observable, seed=0)
    trainer.compile(sampled=True)
    require_covered(trainer.fit(0.4, verbose=0), top_eigenvalue(process, observable, 0.4), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("made", "k", "exact", "rtol"),
    [
        ((6, False), 1 / 3, 2.410902435, 4e-5),
        ((12, False, False), 1 / 3, 8.347289, 1e-4),
        ((6, True), 2.0, 84.8787948, 3e-5),
        ((10, True), 2.0, 234.3098, 1e-4),
    ],
)
def test_benchmarks_of_quantum_states(made, k, exact, rtol):
    result = ld.LDSTOPTrainer(*problem(*made), seed=0).fit(k, rtol=rtol, verbose=0)
    require_covered(result, exact, rtol)


@pytest.mark.slow
def test_a_constrained_model_on_both_sides_of_its_transition():
    k, trainer = [-0.6, -0.2, -0.05, 0.1], ld.LDSTOPTrainer(*facilitated(4), seed=0)
    trainer.compile(sampled=True)
    exact = [top_eigenvalue(*facilitated(4), each, skip=1) for each in k]
    require_covered(trainer.fit(k, verbose=0), exact, 1e-3)
