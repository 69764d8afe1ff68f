"""What holds for every chain and jump process, checked on random ones."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from cases import top_eigenvalue
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import ldstop_tf as ld

pytestmark = [
    pytest.mark.filterwarnings("error::ldstop_tf.errors.LDSTOPWarning"),
    pytest.mark.parametrize("timed", [False, True], ids=["chain", "jumps"]),
]
# Shrinking would take thousands of fits.
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=15, phases=[Phase.generate]
)

K = np.array([-2.0, -0.5, 0.0, 0.25, 1.5])


class Problem(NamedTuple):
    weights: np.ndarray
    f: np.ndarray
    g: np.ndarray

    def matrix(self, timed):
        if timed:
            return self.weights - np.diag(np.diag(self.weights))
        return self.weights / self.weights.sum(axis=1, keepdims=True)

    def fit(self, timed, k=K):
        return fit(self.matrix(timed), self.f, self.g, timed, k)

    def dense(self, timed, k):
        """λ from NumPy, and the size of its rounding."""
        matrix = self.matrix(timed)
        if timed:
            tilted = matrix * np.exp(k * self.g) + np.diag(k * self.f - matrix.sum(axis=1))
            return top_eigenvalue(tilted), 1e-13 * np.abs(tilted).max()
        tilted = matrix * np.exp(k * (self.f + self.g))
        return np.log(top_eigenvalue(tilted)), 1e-13 * tilted.max() / top_eigenvalue(tilted)


def fit(matrix, f, g, timed, k=K):
    process = ld.JumpProcess(matrix) if timed else ld.MarkovChain(matrix)
    result = ld.LDSTOPTrainer(process, ld.Observable(f, g), seed=0).fit(k, verbose=0)
    assert set(result.status) == {"ok"}
    return result


@st.composite
def problems(draw, reversible=False):
    """A cycle through all the states, with more moves at random; weights span 1e4."""
    size = draw(st.integers(2, 9))
    extra = draw(arrays(bool, (size, size)))
    allowed = extra | np.roll(np.eye(size, dtype=bool), 1, axis=1)
    # Hypothesis favours equal entries, so each table is also tried with generic ones.
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    logs, f, g = (
        draw(arrays(float, shape, elements=st.integers(-2, 2)))
        if draw(st.booleans())
        else random.uniform(-2, 2, shape)
        for shape in (allowed.shape, size, allowed.shape)
    )
    return Problem((allowed | allowed.T if reversible else allowed) * 10**logs, f, g)


def rounding(result):
    return 1e-10 * (1 + np.abs([result.scgf, result.a, result.rate]).max())


@seeded
@given(problem=problems())
def test_the_scgf_is_convex_through_the_origin_and_the_rate_is_not_negative(timed, problem):
    result = problem.fit(timed)
    assert result.point(0).scgf == result.point(0).rate == 0
    assert result.rate.min() >= 0
    assert_allclose(result.rate, K * result.a - result.scgf, rtol=0, atol=rounding(result))
    chords = np.diff(result.scgf) / np.diff(K)
    assert np.all(result.a[:-1] <= chords + rounding(result))
    assert np.all(chords <= result.a[1:] + rounding(result))


@seeded
@given(problem=problems(), epochs=st.sampled_from([None, 1]))
def test_the_bracket_holds_the_eigenvalue_even_before_it_closes(timed, problem, epochs):
    process = (ld.JumpProcess if timed else ld.MarkovChain)(problem.matrix(timed))
    trainer = ld.LDSTOPTrainer(process, ld.Observable(problem.f, problem.g), seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if epochs else "error", ld.errors.ConvergenceWarning)
        result = trainer.fit(K, epochs, verbose=0)
    for point in result.points:
        exact, slack = problem.dense(timed, point.k)
        assert point.scgf_lower - slack <= exact <= point.scgf_upper + slack
        assert point.scgf_lower <= point.scgf <= point.scgf_upper
        if point.status == "ok":
            assert abs(point.scgf - exact) <= 1e-8 * (1 + abs(exact)) + slack


@seeded
@given(problem=problems(), data=st.data())
def test_relabelling_changes_nothing(timed, problem, data):
    labels = [f"state {index}" for index in range(len(problem.f))]

    def shuffled(table):
        rows, columns = (data.draw(st.permutations(labels)) for _ in range(2))
        return pd.DataFrame(table, labels, labels).loc[rows, columns]

    plain, f = problem.fit(timed), dict(zip(labels, problem.f, strict=True))
    other = fit(shuffled(problem.matrix(timed)), f, shuffled(problem.g), timed)
    assert_allclose([other.scgf, other.a], [plain.scgf, plain.a], rtol=0, atol=rounding(plain))


@seeded
@given(problem=problems(), c=st.floats(-100, 100))
def test_a_shift_of_f_by_c_adds_ck(timed, problem, c):
    plain, shifted = problem.fit(timed), problem._replace(f=problem.f + c).fit(timed)
    assert_allclose(
        [shifted.scgf, shifted.a, shifted.rate],
        [plain.scgf + c * K, plain.a + c, plain.rate],
        rtol=0,
        atol=rounding(plain) + rounding(shifted),
    )


@seeded
@given(problem=problems(reversible=True))
def test_entropy_production_has_the_fluctuation_symmetry(timed, problem):
    matrix, k = problem.matrix(timed), np.array([-1.5, -1.0, -0.75, -0.25, 0.0, 0.5])
    result = fit(matrix, None, lambda x, y: np.log(matrix[x, y] / matrix[y, x]), timed, k)
    assert_allclose(
        [result.scgf[::-1], -result.a[::-1], result.rate[::-1]],
        [result.scgf, result.a, result.rate + result.a],
        rtol=0,
        atol=rounding(result),
    )
    assert result.point(0).a >= -rounding(result)
