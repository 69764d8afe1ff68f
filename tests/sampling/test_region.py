"""Sums over a rule's states, against formulas and dense eigenvalues."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import linalg, special

import ldstop_tf as ld
from ldstop_tf.controls.regions import RegionPotential
from ldstop_tf.core.solving import Outcome
from ldstop_tf.core.space import Space
from ldstop_tf.errors import FunctionError, ReducibleError
from ldstop_tf.models import East, Exclusion, ReactionNetwork
from ldstop_tf.processes.rule import Rule
from ldstop_tf.sampling.region import region_solver

COUNT = ld.Observable(f=lambda x: x[:, 0])


def stepping(steps, rates, x0, kind=ld.LocalJumpProcess):
    steps = np.reshape(steps, (len(steps), -1)).astype(float)

    def moves(x):
        columns = [rate + 0 * x[:, 0] for rate in rates(*tf.unstack(x, axis=1))]
        return x[:, None] + steps, tf.stack(columns, axis=1)

    return kind(moves, np.atleast_1d(x0))


def one_if(condition):
    return tf.cast(condition, tf.float64)


def solver_of(process, observable=COUNT):
    return region_solver(Rule(process, observable, "float64"))


def solve(solver, k, start=()):
    *early, last = solver.stages(k, np.array(start), lambda scgf: 1e-7 * abs(scgf))
    assert all(stage.outcome is Outcome.REFINING for stage in early)
    return last


def check(solution, reference_error=1e-13, **truths):
    assert solution.outcome is Outcome.SETTLED, solution.method
    for name, truth in truths.items():
        value, error = getattr(solution, name), getattr(solution, f"{name}_err")
        assert abs(value - truth) <= 2 * error + reference_error * abs(truth), name
        assert error <= 1e-6 * abs(truth), name


def ladder(up, down, k):
    """λ and a for the count of a birth-death process, from its symmetric form."""
    x = np.arange(len(up))
    diagonal = k * x - np.append(up[:-1], 0) - down
    top = {"select": "i", "select_range": (x[-1], x[-1])}
    value, vector = linalg.eigh_tridiagonal(diagonal, np.sqrt(up[:-1] * down[1:]), **top)
    return {"scgf": value[0], "a": x @ vector[:, 0] ** 2}


def queue(wall=np.inf):
    return stepping([1, -1], lambda x: [one_if(x < wall), 2 * one_if(x > 0)], 0)


def schlogl_rates(x):
    return [200 + 0.015 * x * (x - 1), 3.5 * x + 1e-4 * x * (x - 1) * (x - 2) / 6]


@pytest.fixture(scope="module")
def gene():
    takes, gives = [[0, 0], [1, 0], [1, 0], [0, 1]], [[1, 0], [0, 0], [1, 1], [0, 0]]
    network = ReactionNetwork(takes, gives, [2, 1, 5, 0.2], [0, 0])
    return solver_of(network, network.count(1))


@pytest.mark.parametrize(
    ("mean", "x0", "step", "time", "unit"),
    [(3, 1e6, 1, 1, 1), (1e4, 0, 1, 1e6, 1e-6), (300, 0.3, 0.1, 1e-6, 1e6)],
)
def test_birth_and_death_in_any_units_from_any_start(mean, x0, step, time, unit):
    process = stepping([step, -step], lambda x: [mean / time, tf.round(x / step) / time], x0)
    solver = solver_of(process, ld.Observable(f=lambda x: tf.round(x[:, 0] / step) * unit / time))
    check(solve(solver, 0.0), scgf=0, a=mean * unit / time, curvature=2 * mean * unit**2 / time)
    for k in (-2, 0.9):
        scgf, a = mean * k / (1 - k) / time, mean / (1 - k) ** 2 / time
        check(solve(solver, k / unit), scgf=scgf, a=a * unit, rate=k * a - scgf)
    assert solve(solver, 1.001 / unit).outcome is Outcome.INFINITE


def test_the_edge_of_the_domain(gene):
    check(solve(gene, 0.02), scgf=2.5, a=312.5)
    assert solve(gene, 1 / 30).outcome is Outcome.INFINITE
    solver = solver_of(stepping([1, -1], lambda x: [3, x], 0))
    assert solve(solver, 1.0).outcome is Outcome.INFINITE
    assert solve(solver, 1 - 1e-7).outcome is Outcome.UNRESOLVED


@pytest.mark.parametrize("x0", [90, 600])
def test_schlogl_from_either_basin(x0):
    solver = solver_of(stepping([1, -1], schlogl_rates, x0))
    x = np.arange(1500.0)
    up, down = schlogl_rates(x)
    for k in (-0.001, 0.001):
        check(solve(solver, k), 1e-9, **ladder(up, down, k))
    law = special.softmax(np.append(0, np.cumsum(np.log(up[:-1] / down[1:]))))
    excess = np.cumsum(law * (x - law @ x))[:800]
    curvature = 2 * np.sum(excess**2 / (law * up)[:800])
    check(solve(solver, 0.0), 1e-10, a=law @ x, curvature=curvature)


def test_the_toggle_switch_leaves_the_basin_of_x0():
    def rates(a, b):
        return [30 / (1 + (b / 6) ** 3), a, 30 / (1 + (a / 6) ** 3), b]

    solver = solver_of(stepping([[1, 0], [-1, 0], [0, 1], [0, -1]], rates, [0, 30]))
    check(solve(solver, 0.05), 5e-8, scgf=1.5762496)


def test_a_queue_diverges_unless_it_has_a_wall():
    assert solve(solver_of(queue()), 1e-6).outcome is Outcome.INFINITE
    x = np.arange(10_001)
    check(solve(solver_of(queue(10_000)), 0.01), 1e-11, **ladder(x * 0 + 1.0, 2.0 * (x > 0), 0.01))


def test_a_queue_with_a_current_is_right_or_unresolved():
    arrivals = solver_of(queue(), ld.Observable(g=[1.0, 0.0]))
    check(solve(arrivals, 0.5), scgf=np.expm1(0.5), a=np.exp(0.5))
    assert solve(arrivals, 1.0).outcome is Outcome.UNRESOLVED
    # The eigenvalue is 0 at every k, but past ln 2 the paths that never come back outweigh it.
    net = solver_of(queue(), ld.Observable(g=[1.0, -1.0]))
    assert solve(net, 1.0).outcome is Outcome.UNRESOLVED


def test_a_chain_on_counts():
    def probabilities(x):
        return [0.2, 0.5 * one_if(x > 0), 0.8 - 0.5 * one_if(x > 0)]

    solver = solver_of(stepping([1, -1, 0], probabilities, 0, ld.LocalChain))
    matrix = 0.2 * np.eye(60, k=1) + 0.5 * np.eye(60, k=-1) + np.diag([0.8] + [0.3] * 59)
    top = np.linalg.eigvals(matrix * np.exp(-np.arange(60))).real.max()
    check(solve(solver, -1.0), scgf=np.log(top))
    assert solve(solver, 0.01).outcome is Outcome.INFINITE


def test_parallel_moves_staying_put_and_a_transient_start():
    def moves(x):
        other = tf.where(x == 0.25, x + 0.5, 0.25 + 0 * x)
        return tf.stack([other, other, x], 1), tf.stack([1 + 0 * x, 2 + 0 * x, x], 1)

    solver = solver_of(ld.LocalJumpProcess(moves, 7.0), ld.Observable(g=[1.0, -2.0, 3.0]))
    hop, stay = np.exp(0.4) + 2 * np.exp(-0.8), np.expm1(1.2)
    top = np.linalg.eigvalsh([[stay / 4 - 3, hop], [hop, 3 * stay / 4 - 3]])[-1]
    check(solve(solver, 0.4), scgf=top)


def test_a_species_that_dies_out():
    takes, gives = (
        [[1, 0], [1, 0], [2, 0], [0, 0], [0, 1]],
        [[2, 0], [0, 0], [1, 0], [0, 1], [0, 0]],
    )
    network = ReactionNetwork(takes, gives, [3, 1, 0.05, 4, 1], [30, 0])
    check(solve(solver_of(network, ld.Observable(f=lambda x: x[:, 0] + x[:, 1])), 0.0), a=4)


def test_faulty_rules_are_refused():
    def two_ends(x):
        return [one_if((x == 0) | (x == 1) | (x == -2)), one_if((x == 0) | (x == -1) | (x == 2))]

    with pytest.raises(ReducibleError, match="Start from one of them"):
        solver_of(stepping([1, -1], two_ends, 0))
    with pytest.raises(FunctionError, match="negative"):
        solver_of(stepping([1, -1], lambda x: [10.5 - x, x], 0))


def test_lattices_are_solved_to_rounding_from_any_start():
    jam = Exclusion(16, 8)
    solver = solver_of(jam, jam.current())
    check(solve(solver, -0.5, solve(solver, 2.0).weights), 1e-8, scgf=-0.96402758)
    bonds = ld.Observable(f=lambda x: tf.reduce_sum((2 * x - 1) * tf.roll(2 * x - 1, 1, 1), 1))
    modes = np.sqrt(2 - 2 * np.cos((2 * np.arange(14) + 1) * np.pi / 14))
    solution = solve(solver_of(ld.SpinFlips(1.0, np.zeros(14)), bonds), 1.0)
    check(solution, scgf=modes.sum() - 14, a=modes.sum() / 2)
    assert 0 < solution.scgf_err < 1e-11


def test_huge_spaces_are_left_to_sampling():
    east, each = East(40, 0.2, "excited"), np.eye(12)
    assert solver_of(east, east.activity()) is None
    takes, gives = np.vstack([each, 0 * each]), np.vstack([0 * each, each])
    assert solver_of(ReactionNetwork(takes, gives, np.ones(24), np.zeros(12))) is None


def test_stages_repeat_to_the_last_bit(gene):
    first, _, again = (solve(gene, k) for k in (-0.1, -0.2, -0.1))
    np.testing.assert_equal(tuple(first), tuple(again))


def built(shape):
    potential = RegionPotential()
    potential.attach(Space("local", shape), tf.zeros((2, *shape), tf.float64), 0)
    return potential


def test_the_potential_is_exact_inside_and_draws_back_from_outside(tmp_path):
    process = stepping([0.1, -0.1], lambda x: [300, tf.round(10 * x)], 0.3)
    solution = solve(solver_of(process, ld.Observable(f=lambda x: 10 * x[:, 0])), 0.5)
    potential, counts = built((1,)), np.arange(5000.0)
    assert not potential(counts[:, None]).numpy().any()

    def evaluate(flat, x):
        with potential.holding(flat):
            return potential(x)

    module = tf.Module()
    specs = [tf.TensorSpec([None], tf.float64), tf.TensorSpec([None, 1], tf.float32)]
    module.evaluate = tf.function(evaluate, input_signature=specs, autograph=False)
    tf.saved_model.save(module, str(tmp_path))
    states = np.float32(counts[:, None] / 10)
    rise = np.diff(tf.saved_model.load(str(tmp_path)).evaluate(solution.weights, states))
    np.testing.assert_allclose(rise[1150:1250], np.log(2), atol=1e-5)
    drift = 300 * np.exp(rise[1:]) - counts[1:-1] * np.exp(-rise[:-1])
    assert (drift[:1190] > 0).all() and (drift[1210:] < 0).all()


def test_the_driven_process_comes_back_to_a_region_of_two_species(gene):
    solution, potential = solve(gene, 0.01), built((2,))
    potential.set_flat(solution.weights)
    value = tf.function(potential, autograph=False)
    steps = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    x, random = np.array([[100.0, 0], [0, 900], [60, 900]]), np.random.default_rng(0)
    for _ in range(2500):
        around = value((x[:, None] + steps).reshape(-1, 2)).numpy().reshape(3, 5)
        rates = np.c_[[2] * 3, x[:, 0], 5 * x[:, 0], 0.2 * x[:, 1]]
        rates *= np.exp(around[:, 1:] - around[:, :1])
        x += steps[1 + (rates / random.exponential(size=rates.shape)).argmax(axis=1)]
    assert (x < [20, 400]).all()


@pytest.mark.slow
def test_three_species_with_counts_in_the_tens():
    takes, gives = np.eye(4, 3, -1), np.eye(4, 3)
    network = ReactionNetwork(takes, gives, [30, 1, 1.5, 1], [0, 0, 0])
    check(solve(solver_of(network, network.count(2)), -0.3), scgf=-9 / 1.3, a=30 / 1.3**2)
