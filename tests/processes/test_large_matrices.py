"""Tables that are large enough for the rescaled solves, against dense eigenvectors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import ldstop_tf as ld
from ldstop_tf._numerics import blocks, resolvent
from ldstop_tf._numerics.balance import Balance

pytestmark = pytest.mark.filterwarnings("error::ldstop_tf.errors.LDSTOPWarning")

SIZE = 420


def weights(random, kind):
    links = np.roll(np.eye(SIZE), 1, 1) + (random.random((SIZE, SIZE)) < 1 / SIZE)
    links *= 10 ** random.uniform(-4 if kind == "stiff" else -1, 0, links.shape)
    if kind == "one way":
        return links
    return (links + links.T) * np.exp(random.normal(size=SIZE))[:, None]


def dense_answer(matrix, f, g, k, timed):
    gain = g if timed else g + f
    tilted = matrix * np.exp(k * gain)
    slope = tilted * gain + timed * np.diag(f)
    values, left, right = linalg.eig(tilted + timed * np.diag(k * f - matrix.sum(1)), left=True)
    top = values.real.argmax()
    value, left, right = values[top].real, left[:, top].real, right[:, top].real
    a = left @ slope @ right / (left @ right)
    return (value, a) if timed else (np.log(value), a / value)


@pytest.fixture(params=["LU", "Krylov", "Krylov in blocks", "Krylov, then LU"])
def solver(request, monkeypatch):
    if request.param == "Krylov in blocks":  # and so partly in single precision
        monkeypatch.setattr(blocks, "_ENTRIES", 300)
    if request.param in ("Krylov", "Krylov in blocks"):
        monkeypatch.setattr(resolvent, "_MOST_DIRECT_WORK", 0)
    elif request.param != "LU":
        monkeypatch.setattr(resolvent, "_FEW_ITERATIONS", 0)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("kind", ["reversible", "current", "one way", "stiff"])
def test_each_solver_agrees_with_dense_eigenvectors(kind, timed, solver):
    random = np.random.default_rng(len(kind))
    matrix, f = weights(random, kind), random.normal(size=SIZE)
    g = random.normal(size=(SIZE, SIZE)) * (kind == "current")
    matrix = matrix * (1 - np.eye(SIZE)) if timed else matrix / matrix.sum(1, keepdims=True)
    process = (ld.JumpProcess if timed else ld.MarkovChain)(matrix)
    result = ld.LDSTOPTrainer(process, ld.Observable(f, g)).fit([-0.1, 2.0], verbose=0)
    exact = np.array([dense_answer(matrix, f, g, k, timed) for k in result.k])
    assert_allclose(result.scgf, exact[:, 0], rtol=1e-10)
    assert_allclose(result.a, exact[:, 1], rtol=1e-8)
    assert np.all(result.scgf_upper - result.scgf_lower < 1e-9)


@pytest.mark.parametrize(("spoilt", "is_balanced"), [(0, True), (1e-9, False)])
@pytest.mark.parametrize("part", [0, 1])
def test_the_least_circulation_is_no_balance(part, spoilt, is_balanced):
    random = np.random.default_rng(0)
    matrix = sparse.csr_array(weights(random, "reversible"))
    sources, f = matrix.tocoo().row, random.normal(size=SIZE)
    gains = f[matrix.indices]
    (matrix.data, gains)[part][np.flatnonzero(sources == matrix.indices - 1)[7]] *= 1 + spoilt
    balance = Balance.of(matrix, sources, gains)
    assert (balance is not None) == is_balanced
    if is_balanced:
        assert_allclose(balance.slope, f - f[0], atol=1e-13)
