"""A NumPy function gives what it means in NumPy, with its present parameters, or is refused."""

import itertools

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from numpy_programs import compiled, in_numpy, random_program
from scipy import linalg

import ldstop_tf as ld
from ldstop_tf._backend.arrays import ufuncs
from ldstop_tf._backend.tracing import traced
from ldstop_tf.errors import FunctionError
from ldstop_tf.inputs import functions
from ldstop_tf.inputs.comparison import require_agreement
from ldstop_tf.inputs.lifting import lifted

tfd = tfp.distributions
FIRST = ld.Observable(f=lambda x: x[:, 0])
STATES = np.random.default_rng(0).normal(0, 2, (7, 4))


def fitted(process, observable, k=0.5):
    result = ld.LDSTOPTrainer(process, observable, seed=0).fit(k, verbose=0)
    assert result.status[0] == "ok"
    return result.scgf[0]


def in_graph(function, x):
    return tf.nest.map_structure(np.asarray, traced(lambda x: lifted(function)(x))(tf.constant(x)))


def on_a_line(drift, slope, k=0.5):
    """λ for f = x and unit noise, as the ground state of the equivalent Schrödinger operator."""
    x, step = np.linspace(-6, 6, 6001, retstep=True)
    diagonal = k * x - (drift(x) ** 2 + slope(x)) / 2 - 1 / step**2
    return linalg.eigvalsh_tridiagonal(diagonal, np.full(6000, 0.5 / step**2), "i", (6000, 6000))[0]


def test_a_changed_parameter_gives_the_new_answer_and_old_results_keep_theirs():
    parameters = {"a": 1.0}
    drift = ld.per_state(lambda x: parameters["a"] * x - x**3)
    early = ld.Diffusion(drift, 1.0, 0.0)
    trainer = ld.LDSTOPTrainer(early, FIRST, seed=0)
    old = trainer.fit(0.5, verbose=0)
    assert old.scgf[0] == pytest.approx(0.31329, abs=1e-5)

    parameters["a"] = 2.0
    exact = on_a_line(lambda x: 2 * x - x**3, lambda x: 2 - 3 * x**2)
    assert exact == pytest.approx(0.59964, abs=1e-5)
    assert drift(tf.ones([1, 1], tf.float64)).numpy() == 1.0
    assert fitted(ld.Diffusion(drift, 1.0, 0.0), FIRST) == pytest.approx(exact, abs=1e-5)
    assert fitted(early, FIRST) == pytest.approx(exact, abs=1e-5)
    new = trainer.fit(0.5, verbose=0)
    assert new.scgf[0] == pytest.approx(exact, abs=1e-5)

    # The drift at x = 1 has risen by 1, which the control does not undo.
    assert new.driven(0.5).drift([1.0]) - old.driven(0.5).drift([1.0]) > 0.5


@pytest.mark.parametrize("recompiles", [False, True])
def test_a_refit_follows_a_change_that_shows_only_in_a_rare_state(recompiles):
    parameters, pattern = {"height": 1.0}, np.array([1, 0, 1, 1, 0, 0, 1, 0, 1, 1, 1, 0])
    rare = ld.Observable(f=lambda x: parameters["height"] * np.all(x == pattern, axis=1))
    trainer = ld.LDSTOPTrainer(ld.SpinFlips(1.0, np.zeros(12)), rare, seed=0)
    trainer.fit(10.0, verbose=0)

    parameters["height"] = 2.0
    if recompiles:
        trainer.compile("score")
        trainer.compile()
    distance = np.arange(12)  # from the pattern, which is a birth-death process
    hops = np.sqrt((12.0 - distance) * (distance + 1))
    exact = linalg.eigvalsh_tridiagonal(20.0 * np.eye(13)[0] - 12, hops)[-1]
    assert trainer.fit(10.0, verbose=0).scgf[0] == pytest.approx(exact, rel=1e-6)


def test_a_refit_with_no_change_keeps_what_was_traced():
    layer = tf.keras.layers.Dense(1, dtype="float64")
    layer.build((None, 1))
    observable = ld.Observable(f=ld.per_state(lambda x: np.sin(x[0])), g=lambda x: layer(x))
    trainer = ld.LDSTOPTrainer(ld.Diffusion(tf.function(lambda x: -x), 1.0, 0.0), observable)
    version = trainer._parts.version
    trainer._parts.refresh(trainer.process, observable)
    assert trainer._parts.version is version


def test_a_parameter_may_select_code_in_another_language():
    parameters = {"sine": tf.sin}

    def drift(x):
        return parameters["sine"](x) - 2 * x

    first = fitted(ld.Diffusion(drift, 1.0, 0.0), FIRST)
    parameters["sine"] = np.sin
    assert fitted(ld.Diffusion(drift, 1.0, 0.0), FIRST) == pytest.approx(first, rel=1e-9)


def test_the_order_parameter_of_two_angles():
    angles = ld.Diffusion(0.0, 1.0, [0.0, 0.0], period=2 * np.pi)
    order = ld.Observable(f=lambda x: np.abs(np.mean(np.exp(1j * x), axis=1)) ** 2)
    modes = np.arange(-10, 11)  # of the difference θ, in which f = (1 + cos θ) / 2
    exact = linalg.eigvalsh_tridiagonal(0.25 - modes**2, np.full(20, 0.125))[-1]
    assert exact == pytest.approx(0.28044, abs=1e-5)
    assert fitted(angles, order) == pytest.approx(exact, abs=1e-5)


def test_a_change_to_a_view_reaches_its_base():
    def drift(x):
        force = -x
        first = force[:, 0]
        first += 1
        return force

    assert fitted(ld.Diffusion(drift, 1.0, [0.0, 0.0]), FIRST) == pytest.approx(0.625)


def test_tensorflow_code_keeps_its_own_meaning():
    def drift(x):
        force = tf.negative(x)
        first = force[:, 0]
        first += 1
        return force

    assert fitted(ld.Diffusion(drift, 1.0, [0.0, 0.0]), FIRST) == pytest.approx(0.125)


def test_a_scalar_is_replaced_not_changed():
    def share(x):
        n = (x > 0).sum()
        n /= len(x)
        return n

    exact = 4 * np.linalg.eigvalsh([[-1, 1], [1, 0.5 / 4 - 1]])[-1]
    found = fitted(ld.SpinFlips(1.0, np.zeros(4)), ld.Observable(f=ld.per_state(share)))
    assert found == pytest.approx(exact)


def filled(x):
    w = np.zeros_like(x)
    w[..., :2] = 1
    return w


def with_nan(x):
    return np.sqrt(np.where(x > 3, -1, np.abs(x)))


FORMS = [
    *(
        lambda x, call=call: call(np.exp(1j * x), axis=1)
        for call in (np.sum, np.mean, np.var, np.std, np.prod, np.cumsum, np.linalg.norm)
    ),
    ld.per_state(filled),
    ld.per_state(lambda x: x[..., [0, 1]]),
    ld.per_state(lambda x: x[[0, 2]]),
    lambda x: x // 0.1,
    lambda x: np.rint(x) // 0.1,
    *(
        lambda x, call=call: call(with_nan(x), axis=1)
        for call in (np.max, np.min, np.argmax, np.argmin)
    ),
    lambda x: np.roll(x.reshape(-1, 2, 2), 1, axis=(1, 2)),
    lambda x: np.floor(x.astype(int)) + np.ceil((x > 0).sum(axis=1, keepdims=True)),
    lambda x: np.take(x, [7, -9], axis=1, mode="clip"),
]


@pytest.mark.parametrize("form", FORMS)
def test_forms_have_their_values_in_numpy(form):
    with np.errstate(invalid="ignore"):
        expected = form(STATES.copy())
    np.testing.assert_allclose(in_graph(form, STATES), expected, 1e-12, 1e-14, strict=True)


def test_operators_alone_have_their_values_in_numpy():
    whole, planes = np.arange(7.0)[:, None], STATES.reshape(7, 4, 1) * [1, 2, 3]
    np.testing.assert_array_equal(in_graph(lambda x: x // 0.1, whole), whole // 0.1)
    np.testing.assert_array_equal(
        in_graph(ld.per_state(lambda x: x[[0, 2]]), planes), planes[:, [0, 2]]
    )


@pytest.mark.parametrize(
    "process",
    [
        ld.Diffusion(ld.per_state(lambda x: -x + np.random.default_rng().normal()), 1.0, 0.0),
        ld.Diffusion(ld.per_state(lambda x: tf.random.normal([], dtype=tf.float64) - x), 1.0, 0.0),
        ld.KernelChain(lambda x: tfd.Normal(x / 2 + np.random.default_rng().normal(), 1.0), 0.0),
        ld.KernelChain(
            lambda x: tfd.Normal(tf.tanh(x) + np.random.default_rng().normal(), 1.0), 0.0
        ),
        ld.KernelChain(
            lambda x: tfd.Normal(x / 2 + tf.random.normal([], dtype=tf.float64), 1.0), 0.0
        ),
    ],
)
def test_random_functions_are_refused(process):
    with pytest.raises(FunctionError, match=r"`(drift|kernel)`.*draw no random numbers"):
        fitted(process, FIRST)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.choose(x.sum(axis=1).astype(int), [0.0, 1.0, 3.0]),
        lambda x: np.take(np.cumsum(x, axis=1), (2 * x.sum(axis=1)).astype(int), axis=1)[:, 0] * 0,
        lambda x: np.take(x, [4], axis=1),
    ],
)
def test_an_index_out_of_range_is_refused(f):
    with pytest.raises(FunctionError, match=r"(?s)`f`.*(invalid entry|out of bounds)"):
        fitted(ld.SpinFlips(1.0, np.zeros(4)), ld.Observable(f=f))


def test_a_complex_result_is_refused():
    with pytest.raises(FunctionError, match="`f`.*complex number"):
        fitted(ld.Diffusion(np.negative, 1.0, 0.0), ld.Observable(f=lambda x: np.exp(1j * x)))


def away(x):
    """It is 0 at the start, so only states that the run visits can show a fault in it."""
    return np.arcsinh(x * x) / 8


def steps(x):
    return np.stack([x + 1, x - 1], 1), np.stack([np.ones_like(x), x], 1)


def uneven_steps(x):
    return np.stack([x + 1, x - 1], 1), np.stack([1 + away(x), x], 1)


def resets(x):
    return 0 * x[:, None], 1 + away(x)


def ou(**options):
    return ld.Diffusion(**{"drift": np.negative, "noise": 1.0, "x0": 0.0, **options})


PLACES = {
    "drift": lambda: (ou(drift=lambda x: away(x) - x), FIRST),
    "noise": lambda: (ou(noise=lambda x: 1 + away(x)), FIRST),
    "per_state": lambda: (ou(), ld.Observable(f=ld.per_state(away))),
    "sum": lambda: (ou(), FIRST + 2 * ld.Observable(g=away)),
    "jumps": lambda: (ou(jumps=resets), FIRST),
    "where": lambda: (ld.LocalJumpProcess(steps, 0).killed(lambda x: away(x) > 0.1), None),
    "cycle": lambda: (ou(drift=lambda x, t: away(x) * np.cos(t) - x, cycle=2 * np.pi), FIRST),
    "moves": lambda: (ld.LocalJumpProcess(uneven_steps, 0), ld.Observable(g=1.0)),
    "pairs": lambda: (ld.LocalJumpProcess(steps, 0), ld.Observable(g=lambda x, y: away(x * y))),
    "rates": lambda: (ld.SpinFlips(lambda x: 1 + away(x), np.zeros(4)), FIRST),
    "draws": lambda: (ld.IID(tfd.Normal(0, 1)), ld.Observable(f=away)),
    "kernel": lambda: (ld.KernelChain(lambda x: tfd.Normal(away(x), 1.0), 0.0), FIRST),
    "energy": lambda: (
        ld.models.Particles(away, np.arange(2.0)[:, None], external=np.negative),
        FIRST,
    ),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_right_translation_passes_wherever_the_function_stands(place):
    trainer = ld.LDSTOPTrainer(*PLACES[place](), seed=0)
    simulator = trainer._parts.route().simulator
    states = np.random.default_rng(0).integers(2, size=(20, *simulator.space.shape))
    simulator.compare_with_numpy(states + simulator.traits.start)
    called = [function for function, is_numpy in trainer._parts._comparison._called if is_numpy]
    assert {function.identity for function in called} >= trainer._parts._functions.in_numpy


@pytest.fixture
def mistranslated(monkeypatch):
    monkeypatch.setitem(ufuncs.COVERED, np.arcsinh, tf.tanh)


@pytest.mark.parametrize(
    "place", [pytest.param(p, marks=[pytest.mark.slow] * (p == "kernel")) for p in PLACES]
)
def test_a_mistranslation_is_an_error_wherever_the_function_stands(mistranslated, place):
    trainer = ld.LDSTOPTrainer(*PLACES[place](), seed=0)
    with pytest.raises(FunctionError, match=r"test_numpy_meaning.py line \d+\) disagrees.* at "):
        trainer.fit(0.2, verbose=0)
    assert not trainer.result


def test_the_paper_s_gradients_are_compared_too(mistranslated):
    trainer = ld.LDSTOPTrainer(ou(), ld.Observable(f=away), seed=0)
    trainer.compile("score", jit_compile=False)
    with pytest.raises(FunctionError, match=r"`f` \(away, .* disagrees with NumPy"):
        trainer.fit(0.1, epochs=1, trajectories=16, horizon=1.0, verbose=0)


@pytest.mark.parametrize(
    ("place", "sampled"), [("drift", False), ("moves", False), ("draws", False), ("moves", True)]
)
def test_finite_times_are_compared_too(mistranslated, place, sampled):
    trainer = ld.LDSTOPTrainer(*PLACES[place](), seed=0)
    trainer.compile(sampled=sampled, jit_compile=False)
    with pytest.raises(FunctionError, match="disagrees with NumPy"):
        trainer.log_mgf(0.2, 2, atol=0.1, verbose=0)
    assert not trainer.estimate


def test_a_stack_is_compared_too(mistranslated):
    both = ld.Observable.stack(FIRST, ld.Observable(f=away))
    with pytest.raises(FunctionError, match=r"`f` \(away, .* disagrees with NumPy"):
        ld.LDSTOPTrainer(ou(), both, seed=0).fit([[0.1, 0.1]], verbose=0)


def test_refine_compares_the_states_of_its_populations(monkeypatch):
    chain = ld.KernelChain(lambda x: tfd.Normal(away(x), 1.0), 0.0)
    trainer = ld.LDSTOPTrainer(chain, FIRST, ld.controls.QuadraticPotential(), seed=0)
    result = trainer.fit(0.2, epochs=1, trajectories=32, horizon=8, verbose=0)

    monkeypatch.setattr(np, "arcsinh", np.tanh)  # it agrees at the start, and nowhere else
    monkeypatch.setattr(trainer._parts, "refresh", lambda *problem: None)
    with pytest.raises(FunctionError, match="`kernel`.*disagrees with NumPy"):
        trainer.refine(result, walkers=8, populations=2, horizon=8, verbose=0)


def test_a_parameter_that_changes_during_a_run_is_an_error_and_earlier_points_are_kept():
    parameters = {"a": 1.0}

    class Change(ld.callbacks.Callback):
        def on_k_end(self, k, logs=None):
            parameters["a"] = 2.0

    trainer = ld.LDSTOPTrainer(ou(drift=lambda x: -parameters["a"] * x), FIRST, seed=0)
    with pytest.raises(FunctionError, match="`drift`.*changed during the run"):
        trainer.fit([0.5, 1.0], callbacks=[Change()], verbose=0)
    assert trainer.result.scgf == pytest.approx([0.125])


LATTICE = np.array(list(itertools.product([0.0, 1.0], repeat=10)))
ROUNDED = [
    (lambda x: np.sum(x, axis=1) / 10 > 0.3, LATTICE),
    (lambda x: (np.cumsum(x * 0.1, axis=1) >= 0.3).sum(axis=1), LATTICE),
    (lambda x: np.sign(x @ np.linspace(-0.9, 0.9, 10)), LATTICE),
    (lambda x: np.sign(np.dot(x, np.linspace(-0.9, 0.9, 10))), LATTICE),
    (lambda x: np.floor(np.sum(x, axis=1) * 49 / 49), LATTICE),
    (ld.per_state(lambda x: x.sum() / 10 > 0.3), LATTICE),
    (ld.per_state(lambda x: (x[0] + x[1] + x[2]) / 10 > 0.3), LATTICE),
    (lambda x: np.abs(np.mean(np.exp(2j * np.pi * (x + np.arange(10)) / 10), axis=1)), LATTICE),
    (lambda x: np.sin(x) + 1e7 + 0.1 - 1e7, STATES),
    (lambda x: np.sum(x - np.mean(x, axis=1, keepdims=True), axis=1), STATES + 1e3),
    (lambda x: np.sin(x) + 0.1 + 0.2 - 0.3, 0 * STATES),
    (lambda x: np.log(x) + np.exp(300 * x) + 1 / np.rint(x), STATES),
]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rounding_raises_no_alarm(dtype):
    for place, (function, states) in enumerate(ROUNDED):
        x = states.astype(dtype)
        found = traced(lifted(function), jit_compile=True)(tf.constant(x)).numpy()
        require_agreement(f"Function {place}", lifted(function), [x], [found])


def test_a_test_for_equality_hides_no_difference():
    function = lifted(lambda x: np.mean(x == 1, axis=1) / 3)
    with pytest.raises(FunctionError, match="disagrees"):
        require_agreement("`f`", function, [LATTICE], [np.floor(function(LATTICE))])


def run_programs(seeds):
    refused = 0
    for seed in seeds:
        random, batched = np.random.default_rng(seed), bool(seed % 3)
        x = random.normal(0, 2, (7, 4) if seed % 4 else (7, 3, 4))
        x = x if seed % 5 else np.rint(x)
        lines = random_program(random, x, batched)
        program = compiled(lines, batched)[0]
        function = lifted(program if batched else ld.per_state(program))
        try:
            functions.trace("The program", function, tf.constant(x))
        except FunctionError:
            refused += 1
            continue

        found = in_graph(function, x)
        with np.errstate(all="ignore"):
            expected = in_numpy(program, x, batched)
        for ours, theirs in zip(found, expected, strict=True):
            message = "\n".join([f"seed {seed}", *lines])
            np.testing.assert_allclose(ours, theirs, 1e-9, 1e-9, err_msg=message, strict=True)
    assert refused <= 0.2 * len(seeds)


def test_random_programs_give_their_values_in_numpy_or_are_refused():
    run_programs(range(60))


@pytest.mark.slow
def test_many_random_programs():
    run_programs(range(60, 700))
