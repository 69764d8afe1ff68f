"""Problems whose answer lies in states that probes and typical paths never meet."""

import numpy as np
import pytest
from scipy import linalg

import ldstop_tf as ld
from ldstop_tf.core.faults import Fault

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.LDSTOPWarning")


def fitted(process, f, k, sampled=False, **options):
    trainer = ld.LDSTOPTrainer(process, ld.Observable(f), seed=0)
    trainer.compile(sampled=sampled)
    return trainer.fit(k, verbose=0, **options).points


def relaxing(size):
    return ld.Diffusion(lambda x: -x, 1.0, np.zeros(size))


def within(x, low, high):
    return (low < x) & (x < high)


def window_by_differences(k, low, high, step):
    """λ for dX = −X dt + dW, as a Schrödinger problem. The window's edges lie between the nodes."""

    def on(step):
        x = np.arange(-7, high + 4, step) + step / 2
        diagonal = k * within(x, low, high) - x**2 / 2 + 0.5 - 1 / step**2
        return top_eigenvalue(diagonal, np.full(len(x) - 1, 0.5 / step**2))

    return (4 * on(step / 2) - on(step)) / 3


def top_eigenvalue(diagonal, beside):
    last = len(diagonal) - 1
    return linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (last, last))[0]


def assert_right(point, exact, slack=0.0):
    assert point.status == "ok", point.reason
    assert abs(point.scgf - exact) <= 3 * point.scgf_err + slack
    assert point.scgf_err < 1e-3 * abs(exact)


@pytest.mark.parametrize("low, high, k", [(4, 4.5, 40), (2.5, 2.6, 2)])
def test_a_window_in_one_of_four_coordinates(low, high, k):
    (point,) = fitted(relaxing(4), lambda x: 0.01 * x[:, 1] + within(x[:, 0], low, high), k)
    exact = window_by_differences(k, low, high, 0.005) + (0.01 * k) ** 2 / 2
    assert_right(point, exact, slack=1e-6 * exact)


def test_a_window_far_beyond_the_grid_of_typical_states():
    mild, strong = fitted(
        relaxing(1), lambda x: 0.01 * x[:, 0] + within(x[:, 0], 14, 14.1), [10, 500]
    )
    assert_right(mild, 0.005)
    # The slope shifts x by 0.01 k, and so the window by −5.
    assert_right(strong, window_by_differences(500, 9, 9.1, 0.001) + 12.5, slack=1e-5)


def test_a_window_between_the_samples_of_every_cell():
    """To first order in its weight, it adds that times the driven density, here at its peak."""
    (point,) = fitted(relaxing(1), lambda x: x[:, 0] + 100 * within(x[:, 0], 0.5, 0.500001), 0.5)
    assert_right(point, 0.125 + 0.5e-4 / np.sqrt(np.pi), slack=1e-8)


def distant_well(x):
    return -x - 203 * (x - 20) / 0.09 * np.exp(-((x - 20) ** 2) / 0.18)


def test_a_narrow_and_distant_well():
    origin, point = fitted(ld.Diffusion(distant_well, 1.0, 0.0), lambda x: x[:, 0], [0, 0.5])
    # Paths stay in the well, whose Boltzmann law gives the mean. The variance adds only 2e-8.
    x = np.linspace(19.5, 20.5, 20001)
    energy = x**2 / 2 - 203 * np.exp(-((x - 20) ** 2) / 0.18)
    assert_right(point, 0.5 * np.average(x, weights=np.exp(-2 * energy)), slack=1e-7)
    assert origin.faults == [Fault.NEARLY_REDUCIBLE] and origin.a_err > 19


def test_sampling_names_a_well_that_it_never_visits():
    process = ld.Diffusion(distant_well, 1.0, 0.0)
    away, towards = fitted(process, lambda x: x[:, 0], [-0.5, 0.5], sampled=True)
    assert_right(away, 0.125)
    assert towards.faults == [Fault.UNVISITED_STATES] and "19.9" in towards.reason


def test_sampling_rules_out_a_window_only_while_it_costs_too_much():
    def f(x):
        return 0.05 * x[:, 1] + within(x[:, 0], 9, 9.5)

    mild, strong = fitted(relaxing(2), f, [10, 80], sampled=True)
    assert mild.status == "ok" and abs(mild.scgf - 0.125) < 3 * mild.scgf_err < 1e-3
    assert Fault.UNVISITED_STATES in strong.faults


def birth_and_death(n):
    return np.stack([n + 1, n - 1], axis=1), np.concatenate([20 + 0 * n, n], axis=1)


def test_a_window_in_counts():
    (point,) = fitted(
        ld.LocalJumpProcess(birth_and_death, [20.0]), lambda n: 1.0 * within(n[:, 0], 90, 94), 90
    )
    n = np.arange(400)
    assert_right(
        point, top_eigenvalue(90 * within(n, 90, 94) - 20.0 - n, np.sqrt(20 * n[1:])), 1e-11
    )


def free_spins_by_sum(count, k, h):
    """The sum of spins that flip at rate 1 is a birth–death process."""
    up = np.arange(count + 1)
    return top_eigenvalue(k * h(2 * up - count) - count, np.sqrt(up[1:] * (count - up[:-1])))


def staggered(x):
    spins = 2 * x.reshape(len(x), -1) - 1
    return 1.0 * (np.abs((spins * (-1.0) ** np.arange(30)).sum(axis=1)) >= 24)


def test_a_threshold_on_a_staggered_sum():
    for point in fitted(ld.SpinFlips(1.0, np.zeros(30)), staggered, [-3, 15, 25]):
        assert_right(point, free_spins_by_sum(30, point.k, lambda m: np.abs(m) >= 24), 1e-12)
    assert point.scgf == pytest.approx(8.388221, abs=1e-6)


def test_the_same_threshold_on_a_plane_is_not_taken_for_zero():
    (point,) = fitted(ld.SpinFlips(1.0, np.zeros((5, 6))), staggered, 25, seconds=10)
    assert Fault.UNVISITED_STATES in point.faults


def alternating_runs(length):
    def f(x):
        differs = np.abs(x - np.roll(x, 1, axis=1))
        found = differs
        for shift in range(1, length - 1):
            found = found * np.roll(differs, shift, axis=1)
        return found.sum(axis=1)

    return f


def test_a_long_motif_against_all_states():
    process, observable = ld.SpinFlips(1.0, np.zeros(12)), ld.Observable(alternating_runs(10))
    trainer = ld.LDSTOPTrainer(process, observable, ld.controls.MatrixProductPotential())
    for point in trainer.fit([0.3, 2.0], verbose=0).points:
        assert_right(point, ld.exact.scgf(process, observable, point.k), 1e-11)


def test_a_long_motif_on_a_long_ring():
    (point,) = fitted(ld.SpinFlips(1.0, np.zeros(28)), alternating_runs(14), 5)
    # An alternating state has 28 runs, and a flip breaks 14. This is second-order perturbation.
    assert_right(point, 5 * 28 - 28 + 28 / (5 * 14), slack=2e-3)


def test_rates_that_trap_in_a_rare_pattern():
    """Where they are slow, paths can stay at a cost of under 3. Elsewhere λ would be −19."""
    process = ld.SpinFlips(lambda x: 1 - 0.9 * staggered(x)[:, None] + 0 * x, np.zeros(30))
    result = ld.LDSTOPTrainer(process, ld.Observable(g=1.0), seed=0).fit(-1, seconds=10, verbose=0)
    assert Fault.UNVISITED_STATES in result.points[0].faults


def test_sampled_counts_rule_out_a_window_only_while_it_costs_too_much():
    def f(n):
        return 0.001 * n[:, 0] + within(n[:, 0], 150, 154)

    mild, strong = fitted(ld.LocalJumpProcess(birth_and_death, [20.0]), f, [10, 90], sampled=True)
    assert mild.status == "ok" and abs(mild.scgf - 0.2 / 0.99) < 3 * mild.scgf_err < 1e-2
    assert Fault.UNVISITED_STATES in strong.faults
