import numpy as np
import pytest
import tensorflow as tf

import ldstop_tf as ld
from benchmarks.planes import problem


def potts(shape, periodic):
    rules = {"0>1": 1.0, "1>2": 0.7, "2>0": 1.0, "12>21": 0.5, "21>12": 0.5}
    process = ld.LatticeProcess(rules, np.zeros(shape), periodic)
    return process, process.count({"00": 1, "11": 1, "22": 1})


def driven_gas(shape):
    process = ld.LatticeProcess({"10>01": 1.0}, np.indices(shape).sum(axis=0) % 2)
    return process, process.current({"10>01": 1}, axis=0)


def at_random(control, *built_for):
    ld.LDSTOPTrainer(*built_for, control, seed=0)
    random = np.random.default_rng(0)
    control.set_flat(random.normal(0, 0.3, control.parameters))
    shape = (3, *built_for[0].x0.shape)
    return random.integers(built_for[0].values, size=shape).astype(float)


@pytest.mark.parametrize(
    ("made", "depth", "reach"),
    [
        (lambda: problem(4, False), 3, None),
        (lambda: potts((5, 4), False), 2, None),
        (lambda: potts((2, 3, 2), True), 1, None),
        (lambda: potts((40,), False), 2, 1),
        (lambda: driven_gas((6, 4)), 2, 2),
    ],
)
def test_differences_are_those_of_the_value(made, depth, reach):
    control, (process, observable) = ld.controls.DeepLatticePotential(depth, 3, reach), made()
    x = tf.constant(at_random(control, process, observable))
    following = process.moves(x)[0]
    there = tf.reshape(control.value(tf.reshape(following, [-1, *x.shape[1:]])), [len(x), -1])
    expected = there - control.value(x)[:, None]
    np.testing.assert_allclose(control.differences(process.changes)(x), expected, atol=1e-10)


def test_it_has_the_symmetries_of_the_problem_and_no_others():
    def keeps(made, change):
        control = ld.controls.DeepLatticePotential(2, 3)
        x = at_random(control, *made)
        return np.allclose(control.value(x), control.value(change(x).copy()), rtol=1e-10)

    def turned(x):
        return np.rot90(x, axes=(1, 2))

    def shifted(x):
        return np.roll(x, 1, axis=1)

    assert keeps(problem(5, False, periodic=False), lambda x: 1 - turned(x))
    assert keeps(potts((4, 4), True), lambda x: shifted(turned(x)))
    assert keeps(potts((4, 4), False), turned)
    assert not keeps(potts((4, 4), False), shifted)
    assert not keeps(driven_gas((4, 4)), turned)


def test_it_needs_a_lattice():
    process = ld.LocalJumpProcess(lambda x: (1 - x[:, None], tf.ones_like(x)), [0.0])
    with pytest.raises(ld.errors.InputError, match="LatticeProcess or SpinFlips"):
        ld.LDSTOPTrainer(process, ld.Observable(g=1.0), ld.controls.DeepLatticePotential())


@pytest.mark.parametrize("kind", [lambda: None, ld.controls.LatticePotential])
@pytest.mark.slow
def test_a_small_lattice_starts_a_larger_one(kind, tmp_path):
    def first_variance(side, checkpoint):
        trainer = ld.LDSTOPTrainer(*problem(side, False, periodic=False), kind(), seed=0)
        result = trainer.fit(0.15, epochs=3, callbacks=[checkpoint], verbose=0)
        return result.points[0].history["local_variance"][0]

    first_variance(4, ld.callbacks.Checkpoint(tmp_path / "small"))
    started = first_variance(
        6, ld.callbacks.Checkpoint(tmp_path / "a", start_from=tmp_path / "small")
    )
    # With no control Λ is k times a sum of 60 independent signs.
    assert started < 0.15**2 * 60 / 20


@pytest.mark.slow
def test_tens_of_thousands_of_weights_train():
    control = ld.controls.DeepLatticePotential(3, 64)
    trainer = ld.LDSTOPTrainer(*problem(3, False), control, seed=0)
    result = trainer.fit(0.3, epochs=5, trajectories=64, horizon=32, verbose=0)
    exact = ld.exact.scgf(*problem(3, False), 0.3)
    assert control.parameters > 20_000
    assert abs(result.scgf[0] - exact) < 4 * result.scgf_err[0] + 1e-3 * exact
