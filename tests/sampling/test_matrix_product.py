"""Chains of sites as matrix products, against diagonalisation and known answers."""

import itertools
import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from workflows import CtrlC, assert_identical

import ldstop_tf as ld
from benchmarks import known_chains, rule_sets
from benchmarks.rule_sets import RuleSet
from ldstop_tf.controls import MatrixProductPotential
from ldstop_tf.core.solving import Allowance
from ldstop_tf.errors import InputError, ReducibleError
from ldstop_tf.processes.rule import Rule
from ldstop_tf.processes.tables import UnsuitableError
from ldstop_tf.sampling.matrix_product import (
    MatrixProductSolver,
    read_chain,
    states,
)
from ldstop_tf.sampling.matrix_product.phase import Phase

slow = pytest.mark.slow
EAST = {"10>11": 0.2, "11>10": 0.8}
OPEN = RuleSet(
    {"10>01": 1.0, "01>10": 0.3, "20>02": 0.5, "12>21": 0.7},
    "000000",
    False,
    {"0>1": 0.6, "0>2": 0.2},
    {"1>0": 0.9, "2>0": 0.4},
    {"0>1": 1.0},
)


def chain_of(process, observable):
    return read_chain(Rule(process, observable, "float64"))


def solve(process, observable, k):
    allowance = Allowance(lambda scgf: 1e-7 * abs(scgf), False)
    solver = MatrixProductSolver(chain_of(process, observable))
    return list(solver.stages(k, np.zeros(0), allowance))[-1]


def fit(parts, k, control=None, **options):
    return ld.LDSTOPTrainer(*parts, control, seed=0).fit(k, verbose=0, **options)


def assert_solves(found, exact):
    scgf, a, profile = exact
    assert found.scgf == pytest.approx(scgf, abs=3 * found.scgf_err + 1e-13 * abs(scgf))
    assert found.a == pytest.approx(a, abs=3 * found.a_err + 1e-11 * abs(a))
    assert found.scgf_err < 1e-7 * abs(scgf) and found.a_err < 1e-6 * abs(a)
    np.testing.assert_allclose(found.mean_state, profile, atol=1e-4)


@pytest.mark.parametrize("seed", [0, 1, 4, 7, 16, 19])
def test_random_rule_sets(seed):
    rule_set, k = rule_sets.draw(seed)
    assert_solves(solve(*rule_set.build(), k[seed % 2]), rule_set.solve(k[seed % 2]))


@pytest.mark.parametrize(
    ("seed", "side"),
    [(1002, 1), (1019, 1), (1030, 0)],  # vectors that part; two crystals; a slow mode
)
def test_errors_cover_what_sweeps_cannot_see(seed, side):
    rule_set, k = rule_sets.draw(seed)
    found, (scgf, a, _) = solve(*rule_set.build(), k[side]), rule_set.solve(k[side])
    assert abs(found.scgf - scgf) < 2 * found.scgf_err < 1e-4 * abs(scgf)
    assert abs(found.a - a) < 2 * found.a_err < 1e-3 * abs(a)


@pytest.mark.parametrize(
    ("rules", "x0"),
    [
        (EAST, "10000100"),  # not the empty state, whose eigenvalue is 0
        ({"10>01": 1.0}, "11010000"),  # a number
        ({"00>11": 1.0, "11>00": 2.0, "10>01": 1.0}, "1000000"),  # a parity
        ({"000>010": 1.0, "010>000": 0.5}, "00000000"),  # no two neighbours
        ({"0110>1001": 1.0, "1001>0110": 1.0, "101>010": 0.0}, "011001100110"),  # fragments
        ({"11>10": 1.0, "100>010": 1.0, "00>01": 0.0, "010>100": 0.2, "000>010": 1}, "11111111"),
    ],
)
def test_only_the_closed_class_of_x0_counts(rules, x0):
    rule_set = RuleSet(rules, x0, moves=dict.fromkeys(rules, 1.0))
    parts = rule_set.build()
    assert np.exp(chain_of(*parts).sector.log_count) == pytest.approx(len(rule_set.listed()[0]))
    assert_solves(solve(*parts, -0.2), rule_set.solve(-0.2))


@pytest.mark.parametrize("k", [0.2, 1.0])
def test_jams_melt_into_the_flowing_phase_without_a_node(k):
    process = ld.models.Exclusion(32, 16)
    chain = chain_of(process, process.current())
    tilted, jam = chain.tilted(k), np.arange(32) < 16
    for shift in (0, 8):
        start = states.product(np.eye(2)[np.roll(jam, shift)[chain.order].astype(int)])
        phase = Phase(tilted, chain.sector, start, 1e-6, 16)
        for _ in range(3):
            phase.advance(np.zeros(2))
        assert states.beside_node(phase.right) is None and states.beside_node(phase.left) is None
        assert 0 < phase.standing * tilted.units[0] < 16 * np.expm1(k)  # no more can hop


def test_a_vector_with_a_node_is_started_again():
    rule_set = RuleSet({"0>1": 1, "1>0": 1, "10>01": 1e-3}, "0" * 6, False, moves={"0>1": 1})
    chain = chain_of(*rule_set.build())
    tilted = chain.tilted(0.0)
    odd = states.product(np.array([[1, -1]] * 6))  # nearly the lowest eigenvector
    phase = Phase(tilted, chain.sector, odd, 1e-6, 8)
    for _ in range(4):
        phase.advance(np.zeros(2))
    assert states.beside_node(odd) is not None and states.beside_node(phase.right) is None
    assert abs(phase.values[0]) < 1e-8


def test_chance_between_closed_classes_is_refused():
    voters = ld.LatticeProcess({"10>11": 1, "10>00": 1, "11>12": 1, "12>11": 1}, "11000", False)
    with pytest.raises(ReducibleError):
        chain_of(voters, voters.activity())


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    rules, ends = ({r: unit * rate for r, rate in each.items()} for each in (OPEN.rules, OPEN.left))
    right = {rule: unit * rate for rule, rate in OPEN.right.items()}
    scaled = OPEN._replace(rules=rules, left=ends, right=right, moves={"0>1": unit})
    scgf, a, profile = OPEN.solve(0.4)
    assert_solves(solve(*scaled.build(), 0.4 / unit), (unit * scgf, unit**2 * a, profile))


def test_rates_and_observables_given_as_functions():
    def rates(x):
        return (tf.roll(x, 2, 1) + 0.5) * (1 + x)

    def f(x):
        return tf.reduce_sum(x * tf.roll(x, 2, 1), 1)

    rules = {f"{a}{b}{c}>{a}{b}{1 - c}": (a + 0.5) * (1 + c) for a, b, c in np.ndindex(2, 2, 2)}
    gains = {rule: int(rule[-1]) - int(rule[2]) + 0.5 for rule in rules}
    exact = RuleSet(rules, "0" * 9, moves=gains, patterns={"101": 1, "111": 1}).solve(0.3)
    observable = ld.Observable(f, lambda x, y: tf.reduce_sum(y - x, 1) + 0.5)
    assert_solves(solve(ld.SpinFlips(rates, np.zeros(9)), observable, 0.3), exact)


def test_what_is_not_short_ranged_is_found_out():
    def total(x):
        return tf.reduce_sum(x, 1, keepdims=True)

    def rare(x):  # it differs only where ten neighbours agree
        return 1 + tf.reduce_prod(x[:, 5:15], 1, keepdims=True) + 0 * x

    for rates, f in (
        (lambda x: 1 + total(x) + x, total),
        (1.0, lambda x: total(x) ** 2),
        (rare, total),
    ):
        with pytest.raises(UnsuitableError):
            chain_of(ld.SpinFlips(rates, np.zeros(30)), ld.Observable(f))
    with pytest.raises(InputError, match="one dimension"):
        ld.LDSTOPTrainer(
            ld.SpinFlips(1.0, np.zeros((3, 3))), ld.Observable(g=1.0), MatrixProductPotential()
        )


def test_detailed_balance_with_couplings_is_made_symmetric():
    process = ld.models.GlauberIsing(40, 0.8, 0.1)
    assert chain_of(process, process.energy()).tilted(0.3).symmetric
    asep = ld.models.Exclusion(12, 6, left=0.5)
    tilted = chain_of(asep, asep.current()).tilted
    assert tilted(np.log(0.5) / 2).symmetric and not tilted(0.1).symmetric


def test_the_driven_process_is_the_doob_transform_and_is_stored(tmp_path):
    k, control = 0.4, MatrixProductPotential()
    trainer = ld.LDSTOPTrainer(*OPEN.build(), control, seed=0)
    result = trainer.fit([0.0, k], verbose=0)
    assert set(result.status) == {"ok"} and trainer.control is control
    curvature = (OPEN.solve(1e-4)[1] - OPEN.solve(-1e-4)[1]) / 2e-4
    assert abs(result.asymptotic_variance - curvature) < 3 * result.asymptotic_variance_err < 0.01
    assert_identical(trainer.refine(result, verbose=0), result)
    result.save(tmp_path / "result")
    driven, (scgf, a, profile) = ld.Result.load(tmp_path / "result").driven(k), OPEN.solve(k)
    x = np.array(list(itertools.product(range(3), repeat=6)), float)[::7]
    following, rates = driven.moves(x)
    original, _, g = trainer.process.tabulate(trainer.observable, x)[1:]
    np.testing.assert_allclose((rates - original).sum(axis=1), scgf, atol=1e-5)
    rises = np.reshape(control(following.reshape(-1, 6)), rates.shape) - control(x)[:, None]
    np.testing.assert_allclose(rates, original * np.exp(k * g + rises), rtol=1e-9)
    np.testing.assert_allclose(driven.profile(), profile, atol=1e-6)
    paths = driven.simulate(64, 300, seed=0)
    excess = (paths.observable - a) * paths.times[:, -1]
    assert abs(excess.mean()) < 4 * excess.std() / 8
    driven.export(tmp_path / "export")
    exported = tf.saved_model.load(tmp_path / "export").simulate(x[:3], 20, [0, 1])
    assert np.all(np.diff(exported["times"]) > 0) and np.isin(exported["states"], range(3)).all()
    control.save(tmp_path / "control.keras")
    np.testing.assert_array_equal(
        keras.saving.load_model(tmp_path / "control.keras")(x), control(x)
    )
    with pytest.raises(InputError, match="solved for"):
        trainer.fit(k, epochs=3)


def test_the_east_model_by_default_on_both_sides_of_its_transition(tmp_path):
    process, k = ld.models.East(40, 0.2, "excited"), [-0.1, -0.01, 0.1]
    trainer, checkpoint = (
        ld.LDSTOPTrainer(process, process.activity()),
        ld.callbacks.Checkpoint(tmp_path),
    )
    with pytest.raises(KeyboardInterrupt):
        trainer.fit(k, callbacks=[checkpoint, CtrlC(points=2)], verbose=0)
    result = trainer.fit(k, callbacks=[checkpoint], verbose=0)
    assert set(result.status) == {"ok"} and "matrix product" in result.method[0]
    np.testing.assert_allclose(result.scgf, [-0.0424269955, -0.0070645890, 0.4710530465], rtol=1e-8)
    # From far outside the driven process's own states, where the amplitudes are rounding.
    paths = result.driven(-0.1).simulate(4, 300, seed=0, x0=np.ones(40))
    assert np.isfinite(paths.times).all() and paths.states[:, -1].mean() < 0.3


@slow
@pytest.mark.parametrize("bond", [4, 8])
def test_a_product_that_is_cut_short_guides_populations_or_says_so(bond):
    rule_set = RuleSet({"10>01": 1.0}, "10" * 5, moves={"10>01": 1})
    with warnings.catch_warnings(action="ignore", category=ld.errors.ConvergenceWarning):
        result = fit(rule_set.build(), 0.5, MatrixProductPotential(bond), seconds=30)
    assert "guided by MatrixProductPotential" in result.method[0]
    is_covered = abs(result.scgf[0] - rule_set.solve(0.5)[0]) < 3 * result.scgf_err[0]
    assert (result.status[0] == "ok" and is_covered) or (bond == 4 and result.status[0] != "ok")


@slow
@pytest.mark.parametrize(
    ("name", "rtol"), [("ising_ring", 5e-6), ("open_tasep", 1e-7), ("tasep_ring", 1e-5)]
)
def test_long_chains(name, rtol):
    *parts, answers = getattr(known_chains, name)()
    result, exact = fit(parts, list(answers)), np.array(list(answers.values()))
    assert set(result.status) == {"ok"}
    np.testing.assert_allclose(result.scgf, exact, rtol=rtol)
    assert np.all(np.abs(result.scgf - exact) < 3 * result.scgf_err + 2e-9 * np.abs(exact))
