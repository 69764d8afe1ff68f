"""Observables whose total is a function of the last state, so that λ is either 0 or infinite."""

import numpy as np
import pytest

import ldstop_tf as ld
from ldstop_tf.core.faults import Fault

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.LDSTOPWarning")


def with_inertia(force):
    """At temperature 1. The heat is the change in energy, whose law has an exponential tail."""
    process = ld.Diffusion(
        lambda x: np.stack([x[:, 1], force(x[:, 0]) - x[:, 1]], axis=1), [0, 2**0.5], [0, 0]
    )
    return process, ld.Observable(g=lambda x: np.stack([-force(x[:, 0]), x[:, 1]], axis=1))


def overdamped(force, size=1):
    """g is the gradient of the energy U, and the stationary law is exp(−2U)."""
    return ld.Diffusion(force, 1.0, np.zeros(size)), ld.Observable(g=lambda x: -force(x))


@pytest.mark.parametrize(
    "problem, edge",
    [
        (overdamped(lambda x: -x), 2),
        (with_inertia(lambda q: -q), 1),
        (overdamped(lambda x: -(x**3)), 2),
        (overdamped(lambda x: -x - np.tanh(x + np.roll(x, 1, axis=1)), 2), 2),
        ((ld.Diffusion(lambda x: 2 - x, np.sqrt, 2.0), ld.Observable(g=1.0)), 2),
    ],
    ids=["linear", "heat", "quartic", "plane", "square root"],
)
def test_the_edge_that_a_boundary_term_sets(problem, edge):
    *finite, infinite = (
        ld.LDSTOPTrainer(*problem).fit(edge * np.array([-1, 0.6, 1.5]), verbose=0).points
    )
    for point in finite:
        assert point.status == "ok" and abs(point.scgf) <= 3 * point.scgf_err + 1e-12 < 1e-5
    assert infinite.status == "diverged" and infinite.faults == [Fault.BOUNDARY_TERM]


def test_the_heat_in_an_anharmonic_well():
    result = ld.LDSTOPTrainer(*with_inertia(lambda q: -(q**3)), seed=0).fit(1.5, verbose=0)
    assert result.status[0] == "diverged" and "boundary term" in result.reasons[0]


def test_a_term_that_the_drift_outgrows_never_diverges():
    process = ld.Diffusion(lambda x: -x - 1e-6 * x**3, 1.0, 0.0)
    (point,) = ld.LDSTOPTrainer(process, ld.Observable(g=lambda x: x)).fit(3, verbose=0).points
    assert point.status == "ok" and abs(point.scgf) <= 3 * point.scgf_err + 1e-12


def test_paths_that_run_off_at_a_finite_rate_are_not_overlooked():
    """Far out the drift is −1, so λ = k²/2 − k for k > 2. The eigenvalue stays at 0."""
    process = ld.Diffusion(lambda x: -np.tanh(x), 1.0, 0.0)
    result = ld.LDSTOPTrainer(process, ld.Observable(g=1.0), seed=0).fit(3, seconds=10, verbose=0)
    assert Fault.UNVISITED_STATES in result.points[0].faults


def test_the_riccati_reference_has_the_same_edges():
    assert ld.exact.scgf(*overdamped(lambda x: -x), [1.99, 2.01]).tolist() == [0, np.inf]
    inside, outside = ld.exact.scgf(*with_inertia(lambda q: -q), [0.99, 1.01])
    assert abs(inside) < 1e-12 and outside == np.inf


def test_the_square_of_a_count():
    """A Poisson law has a finite mean of exp(k n) for every k, and of exp(k n²) for none."""

    def moves(n):
        return np.stack([n + 1, n - 1], axis=1), np.concatenate([3 + 0 * n, n], axis=1)

    process = ld.LocalJumpProcess(moves, [3.0])
    linear, square = (
        ld.LDSTOPTrainer(process, ld.Observable(g=g)).fit(0.01, verbose=0).points[0]
        for g in (lambda x, y: (y - x)[:, 0], lambda x, y: (y**2 - x**2)[:, 0])
    )
    assert linear.status == "ok" and abs(linear.scgf) < 1e-12
    assert square.status == "diverged" and square.faults == [Fault.BOUNDARY_TERM]


def test_a_chosen_method_diverges_too():
    trainer = ld.LDSTOPTrainer(*overdamped(lambda x: -x), seed=0)
    assert trainer.fit(3, epochs=5, verbose=0).points[0].faults == [Fault.BOUNDARY_TERM]
