"""Windows that no sample reaches, for independent draws, for chains and at finite times."""

import numpy as np
import pytest
from scipy import sparse, special, stats

import ldstop_tf as ld
from ldstop_tf._backend.distributions import tfd
from ldstop_tf.core.faults import Fault

pytestmark = pytest.mark.filterwarnings("ignore::ldstop_tf.errors.LDSTOPWarning")


def window(x, low, high):
    return np.where((x > low) & (x < high), 1.0, 0.0)


def log_mass(low, high):
    """Of a standard normal law between two positive numbers."""
    near, far = special.log_ndtr([-low, -high])
    return near + np.log(-np.expm1(far - near))


def autoregression(size=1):
    return ld.KernelChain(lambda x: tfd.Normal(x / 2, 1.0), np.zeros(size))


def simulated_autoregression():
    return ld.BlackBox(lambda x, rng: x / 2 + rng.normal(size=x.shape), 0.0)


@pytest.mark.parametrize("low, width, k", [(3.3, 1e-5, 30.0), (200.0, 0.01, 3e4)])
def test_a_scalar_law_finds_a_window_between_its_nodes(low, width, k):
    f = ld.Observable(f=lambda x: window(x, low, low + width))
    (point,) = ld.LDSTOPTrainer(ld.IID(tfd.Normal(0.0, 1.0)), f).fit(k, verbose=0).points
    assert point.status == "ok"
    assert point.scgf == pytest.approx(np.logaddexp(0, k + log_mass(low, low + width)), rel=1e-6)


def test_a_vector_law_weighs_a_window_that_no_draw_reaches():
    law = tfd.MultivariateNormalDiag(np.zeros(3), np.ones(3))
    f = ld.Observable(f=lambda x: x[:, 1] / 100 + window(x[:, 0], 7, 7.01))
    light, heavy = ld.LDSTOPTrainer(ld.IID(law), f, seed=0).fit([5, 60], verbose=0).points
    assert light.status == "ok"
    assert light.scgf == pytest.approx(0.05**2 / 2, abs=3 * light.scgf_err + 1e-8)
    assert 60 + log_mass(7, 7.01) > 1
    assert Fault.UNVISITED_STATES in heavy.faults


@pytest.mark.parametrize("chain", [autoregression, simulated_autoregression])
def test_a_chain_does_not_ignore_a_window(chain):
    """Staying at 9 costs about 11 a step, and earns k."""
    f = ld.Observable(f=lambda x: x[:, 0] / 200 + window(x[:, 0], 9, 9.5))
    (point,) = ld.LDSTOPTrainer(chain(), f, seed=0).fit(40, seconds=20, verbose=0).points
    assert point.status != "ok" or point.scgf > 20


def test_the_boundary_term_of_a_kernel():
    """The total is the last x², whose stationary law has the variance 4/3."""
    g = ld.Observable(g=lambda x, y: y[:, 0] ** 2 - x[:, 0] ** 2)
    trainer = ld.LDSTOPTrainer(autoregression(), g, seed=0)
    finite, infinite = trainer.fit([0.1, 0.4], seconds=30, verbose=0).points
    assert finite.status != "diverged"
    assert abs(finite.scgf) < 3 * finite.scgf_err + 1e-6
    assert infinite.status == "diverged"
    assert Fault.of(infinite.reason) is Fault.BOUNDARY_TERM


def test_the_boundary_term_of_a_simulator_is_not_ok():
    g = ld.Observable(g=lambda x, y: y[:, 0] ** 2 - x[:, 0] ** 2)
    trainer = ld.LDSTOPTrainer(simulated_autoregression(), g, seed=0)
    assert trainer.fit(0.45, seconds=20, verbose=0).status[0] != "ok"


def _log_mgf_of_window(k, horizon, h):
    """For dX = −X dt + dW from 0, by central differences in the symmetrised equation."""
    x = np.arange(-4, 9, h) + h / 2
    diagonal = -1 / h**2 + (1 - x**2) / 2 + k * window(x, 6, 6.5)
    beside = np.full(len(x) - 1, 0.5 / h**2)

    # A series of positive terms keeps its digits at the start, which is far in the tail.
    rate = -diagonal.min()
    step = sparse.diags_array([beside, diagonal + rate, beside], offsets=[-1, 0, 1]) / rate
    term, total = np.exp(-(x**2) / 2), 0.0
    counts = np.arange(int(1.3 * rate * horizon))
    for weight in stats.poisson(rate * horizon).pmf(counts):
        term, total = step @ term, total + weight * term
    return np.log(np.interp(0.0, x, total))


def test_a_grid_reaches_a_window_within_a_short_horizon():
    f = ld.Observable(f=lambda x: window(x[:, 0], 6, 6.5))
    trainer = ld.LDSTOPTrainer(ld.Diffusion(lambda x: -x, 1.0, 0.0), f, seed=0)
    found = trainer.log_mgf(200, horizon=1.0, verbose=0)
    coarse, fine = (_log_mgf_of_window(200, 1.0, h) for h in (0.01, 0.005))
    assert found.status == "ok"
    assert found.value == pytest.approx((4 * fine - coarse) / 3, abs=2e-3)


def test_sampled_paths_do_not_ignore_a_window():
    f = ld.Observable(f=lambda x: x[:, 0] / 200 + window(x[:, 0], 6, 6.5))
    process = ld.Diffusion(lambda x: -x - 0.1 * np.tanh(np.roll(x, 1, axis=1)), 1.0, np.zeros(4))
    found = ld.LDSTOPTrainer(process, f, seed=0).log_mgf(200, horizon=1.0, seconds=20, verbose=0)
    assert found.status != "ok" or found.value > 20


def test_finite_times_hold_the_noise_of_independent_data():
    """The error is compared with the spread over fresh sets of data, by the central limit."""
    size, count = 4000, 50
    data = np.random.default_rng(0).integers(0, 5, size).astype(float)
    trainer = ld.LDSTOPTrainer(ld.IID(data))
    values = np.arange(5.0)
    laws = np.random.default_rng(1).multinomial(size, np.full(5, 0.2), 2000) / size

    found = trainer.log_mgf(0.5, horizon=count, verbose=0)
    assert found.error == pytest.approx(np.std(count * np.log(laws @ np.exp(values / 2))), rel=0.1)

    for threshold in (2.0, 2.6):
        totals = np.fft.irfft(np.fft.rfft(laws, 256) ** count)
        logs = np.log(totals[:, round(threshold * count) :].sum(axis=1))
        found = trainer.log_probability(above=threshold, horizon=count, verbose=0)
        assert found.status == "ok"
        assert found.error == pytest.approx(np.std(logs), rel=0.15)


def test_a_grid_with_a_cycle_finds_a_window():
    """Held in the window a path earns 230, at a cost near 101 and 20 more for its width."""
    process = ld.Diffusion(lambda x, t: -x + 0.3 * np.sin(t), 1.0, 0.0, cycle=2 * np.pi)
    f = ld.Observable(f=lambda x: x[:, 0] / 100 + window(x[:, 0], 14, 14.5))
    (point,) = ld.LDSTOPTrainer(process, f, seed=0).fit(200, seconds=15, verbose=0).points
    assert point.status != "ok" or point.scgf > 80
