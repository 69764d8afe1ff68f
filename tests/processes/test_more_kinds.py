"""Diffusions with walls, jumps or a cycle, alone and combined."""

import dataclasses

import numpy as np
import pytest
import tensorflow as tf
from scipy import special, stats

import ldstop_tf as ld
from benchmarks.problems import problem
from benchmarks.problems.extended import Extended
from benchmarks.problems.posing import Resolution, Units
from ldstop_tf.errors import ConvergenceWarning, DivergenceWarning, FunctionError, InputError

POSITION, SQUARE = ld.Observable(f=lambda x: x[:, 0]), ld.Observable(f=lambda x: x[:, 0] ** 2)
ROUTES = [False, pytest.param(True, marks=pytest.mark.slow)]


def trainer(process, observable=None, sampled=False):
    made = ld.LDSTOPTrainer(process, observable, seed=0)
    made.compile(sampled=sampled)
    return made


def assert_covers(result, exact, rtol, digits=2e-7):
    assert set(result.status) == {"ok"}, result
    assert np.all(np.abs(result.scgf - exact) <= 3 * result.scgf_err + digits * np.abs(exact))
    np.testing.assert_allclose(result.scgf, exact, rtol=rtol)


def back_to_zero(x):
    return 0 * x[:, None], 2 + 0 * x


def resetting(drift=lambda x: -x):
    return ld.Diffusion(drift, 1.0, 0.0, jumps=back_to_zero)


def tumbling():
    def flip(x):
        return (x * [1.0, -1.0])[:, None], 0.7 + 0 * x[:, :1]

    return ld.Diffusion(lambda x: (x[:, 1:] - x[:, :1]) * [1.0, 0.0], 0.0, [0.0, 1.0], jumps=flip)


def shaken():
    return ld.Diffusion(lambda x, t: tf.sin(t) - x, 1.0, 0.0, cycle=2 * np.pi)


def shaken_scgf(k):
    return (1 - np.sqrt(1 - 2 * k)) / 2 + k / (4 - 4 * k)


CASES = {
    "one wall": (
        lambda: ld.Diffusion(-1.0, 1.0, 0.0, bounds=(0, None)),
        POSITION,
        [-1],
        [-0.4008777],
    ),
    "two walls": (
        lambda: ld.Diffusion(0.0, 1.0, 0.3, bounds=(0, 1)),
        POSITION,
        [-5, 5],
        [-2.109112, 2.890888],
    ),
    "resetting": (resetting, POSITION, [1, 2], [0.08815466, 0.47010529]),
    "run and tumble": (tumbling, POSITION, [-1, 2], np.hypot(0.7, [-1, 2]) - 0.7),
    "periodic driving": (shaken, SQUARE, [0.3], [shaken_scgf(0.3)]),
}


@pytest.mark.parametrize("sampled", ROUTES)
@pytest.mark.parametrize("name", CASES)
def test_known_answers(name, sampled):
    process, observable, k, exact = CASES[name]
    result = trainer(process(), observable, sampled).fit(k)
    assert_covers(result, np.array(exact), 2e-3 if sampled else 1e-5)
    assert ("grid" in result.method[0]) != sampled


@pytest.mark.parametrize(
    ("process", "observable", "k"),
    [
        (CASES["one wall"][0], POSITION, 0.1),
        (shaken, SQUARE, 0.6),
        (lambda: resetting(0.0), POSITION, 0.01),
    ],
)
def test_an_infinite_scgf_is_diverged(process, observable, k):
    with pytest.warns(DivergenceWarning):
        assert trainer(process(), observable).fit(k).status[0] == "diverged"


@pytest.mark.slow
def test_an_infinite_scgf_that_no_bound_shows_is_not_ok():
    process = ld.Diffusion(lambda x: -x, lambda x: 1 + tf.tanh(x) / 9, 0.0, jumps=back_to_zero)
    with pytest.warns(ConvergenceWarning, match="may be infinite"):
        assert trainer(process, SQUARE).fit(2).status[0] == "unconverged"


BASE = Extended("", noise=0.8, cubic=0.3, shape="sin", start=0.1)
COMBINATIONS = {
    "walls and a current": {"walls": (-0.5, 1.0), "current": 0.7},
    "walls and driving": {"walls": (-0.6, 0.9), "cycle": 3.0, "swing": 1.0, "current": 0.3},
    "jumps and killing": {"reset": (1.5, -0.2), "killed_above": 0.8, "counted": 0.4},
    "switches and killing": {"switch": (1.0, 0.5), "push": 0.8, "killed_above": 1.0},
    "a wall, resets and killing": {"walls": (-0.4, None), "reset": (1.0, 0.0), "killed_above": 1.0},
}


@pytest.mark.parametrize("sampled", ROUTES)
@pytest.mark.parametrize("name", COMBINATIONS)
def test_combinations_agree_with_collocation(name, sampled):
    model, units = dataclasses.replace(BASE, **COMBINATIONS[name]), Units(1e-3, 20.0, 1.0)
    k = [0.0, 1.2] if model.killed_above and not sampled else [1.2]
    result = trainer(*model.build(units), sampled).fit(k)
    exact, slope = np.array([model.solve(each, Resolution.FINE) for each in k]).T / units.time
    assert_covers(result, exact, 5e-3 if sampled else 1e-4)
    assert np.all(np.abs(result.a - slope) <= 3 * result.a_err + 1e-6 * np.abs(slope))


@pytest.mark.parametrize("family", ["walls", "resets", "switches"])
def test_drawn_problems(family):
    posed = problem(2, family)
    assert_covers(
        trainer(posed.process, posed.observable).fit(posed.k), posed.reference().scgf, 1e-4
    )


def test_the_work_in_a_dragged_trap_and_its_driven_process(tmp_path):
    """The work is Gaussian, so it obeys Jarzynski's equality: λ(−1/T) = 0 at the temperature T."""
    work = ld.Observable(f=lambda x, t: (tf.sin(t) - x) * tf.cos(t))
    trainer(shaken(), work).fit([-2.0, 1.0]).save(tmp_path / "result")
    result = ld.Result.load(tmp_path / "result")
    np.testing.assert_allclose(result.scgf, [0, 3 / 8], atol=1e-5)
    driven, t = result.driven(1.0), np.array([0.0, 1.0, 7.0])
    np.testing.assert_allclose(
        driven.drift(0.2, t)[:, 0], np.sin(t) - 0.2 + (np.sin(t) - np.cos(t)) / 2, atol=2e-3
    )
    paths = driven.simulate(400, 4 * np.pi, seed=0)
    assert paths.states.shape[2] == 1
    assert paths.observable.mean() == pytest.approx(
        driven.a, abs=4 * stats.sem(paths.observable) + 0.01
    )
    driven.export(tmp_path / "export")
    model = tf.saved_model.load(str(tmp_path / "export"))
    assert model.simulate(model.typical_states, tf.constant(3), tf.constant([0, 1]))[
        "states"
    ].shape[1:] == (4, 1)
    with pytest.raises(InputError, match="Give `t`"):
        driven.drift(0.2)


def test_the_control_changes_the_drift_and_the_rates_together():
    driven, states = trainer(tumbling(), POSITION).fit(2.0).driven(2.0), [[0.3, 1.0], [0.3, -1.0]]
    following, rates = driven.jumps(states)
    np.testing.assert_array_equal(following[:, 0], states[::-1])
    np.testing.assert_allclose(rates[:, 0], np.hypot(0.7, 2) + np.array([-2, 2]), rtol=1e-4)
    paths = driven.simulate(300, 20.0, seed=0)
    assert paths.observable.mean() == pytest.approx(
        driven.a, abs=4 * stats.sem(paths.observable) + 0.005
    )


def test_walls_at_a_finite_time_and_in_the_driven_process():
    process = ld.Diffusion(0.0, 1.0, 0.0, bounds=(0, None))
    found = trainer(process, ld.Observable(g=1.0)).log_probability(4.0, above=2.0, atol=1e-3)
    assert found.value[0] == pytest.approx(
        np.log(special.erfc(8 / 8**0.5)), abs=3 * found.error[0] + 1e-6
    )
    driven = trainer(CASES["two walls"][0](), POSITION).fit(5.0).driven(5.0)
    states = driven.simulate(50, 2.0, seed=0).states
    assert states.min() >= 0 and states.max() <= 1 and np.abs(driven.drift([0.0, 1.0])).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["walls", "jumps", "cycle"])
def test_sampled_finite_times(name):
    if name == "walls":
        process, observable = (
            ld.Diffusion(-1.0, 1.0, 0.5, bounds=(0, 2)),
            ld.Observable(g=1.0) + POSITION,
        )
        found = trainer(process, observable, True).log_mgf(1.0, 3.0, atol=0.01)
        exact = trainer(process, observable).log_mgf(1.0, 3.0).value[0]
    elif name == "jumps":
        found = trainer(resetting(), ld.Observable(jump=1.0)).log_probability(
            5.0, above=5.0, atol=0.04
        )
        exact = stats.poisson.logsf(24, 10)
    else:
        found = trainer(shaken(), POSITION).log_probability(4.0, above=2.0, atol=0.04)
        mean = (1 - np.cos(4) - np.sin(4) + 1 - np.exp(-4)) / 2
        exact = stats.norm.logsf(8, mean, (4 + 2 * np.expm1(-4) - np.expm1(-8) / 2) ** 0.5)
    assert found.status[0] == "ok" and abs(found.value[0] - exact) <= 3.5 * found.error[0]


@pytest.mark.slow
def test_a_sampled_fit_resumes_and_refines(tmp_path):
    made = trainer(resetting(), POSITION, sampled=True)
    first, again = (made.fit(1.0, callbacks=[ld.callbacks.Checkpoint(tmp_path)]) for _ in "12")
    assert_covers(first, np.array([0.08815466]), 2e-3)
    assert again.scgf == first.scgf
    assert_covers(made.refine(first, horizon=5.0), np.array([0.08815466]), 2e-3)


def fitted(process, observable=POSITION, gradient="newton"):
    made = ld.LDSTOPTrainer(process, observable)
    made.compile(gradient)
    return made.fit(0.1)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ld.Diffusion(0, 1, 2.0, bounds=(0, 1)), InputError, "outside"),
        (lambda: ld.Diffusion(0, 1, 0.0, bounds=(1, 0)), InputError, "below its upper"),
        (lambda: ld.Diffusion(0, 1, 0.0, bounds=3), InputError, "low, high"),
        (lambda: ld.Diffusion(0, 1, 0.0, period=1, bounds=(0, 1)), InputError, "periodic"),
        (
            lambda: fitted(ld.Diffusion(0, [[1, 1], [0, 1]], [0, 0], bounds=(0, 1))),
            InputError,
            "correlated",
        ),
        (lambda: fitted(ld.Diffusion(lambda x, t: -x, 1, 0)), FunctionError, "cycle=tau"),
        (lambda: fitted(shaken().killed(lambda x: x[:, 0] > -1)), InputError, "true at x0"),
        (
            lambda: fitted(ld.Diffusion(lambda x, t: tf.sin(t) - x, 1, 0, cycle=5)),
            FunctionError,
            "cycle",
        ),
        (
            lambda: fitted(ld.Diffusion(0, 1, 0), ld.Observable(jump=1.0)),
            InputError,
            "with `jumps`",
        ),
        (
            lambda: fitted(ld.Diffusion(0, 1, 0, jumps=lambda x: (x[:, None], x - 1))),
            FunctionError,
            "negative",
        ),
        (lambda: fitted(resetting(), gradient="score"), InputError, "Newton"),
        (lambda: resetting().kernel([0.0]), InputError, "no `kernel`"),
        (lambda: ld.exact.scgf(resetting(), POSITION, 1.0), InputError, "does not cover"),
    ],
)
def test_what_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
