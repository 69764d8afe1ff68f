import cases
import numpy as np
import pytest
import tensorflow as tf

import ldstop_tf as ld
from ldstop_tf import controls

OPEN_ENDS = {"enter_left": 0.7, "leave_right": 0.6}
LATTICES = {
    "ring": lambda: ld.models.Exclusion(10, 5, left=0.3),
    "open": lambda: ld.models.Exclusion(9, **OPEN_ENDS),
    "east": lambda: ld.models.East(9, 0.3),
    "plane": lambda: ld.SpinFlips(1.0, np.zeros((3, 4))),
}
LATTICE_CONTROLS = {
    "lattice": controls.LatticePotential,
    "near pairs": lambda: controls.PairPotential(reach=2),
    "patterns": controls.PatternPotential,
    "convolution": controls.ConvPotential,
}


def shake(control, size=0.3):
    flat = control.get_flat()
    flat[: control.parameters] += np.random.default_rng(0).normal(0, size, control.parameters)
    control.set_flat(flat)


def attached(process, control, observable=None):
    ld.LDSTOPTrainer(process, observable or ld.Observable(g=1.0), control, seed=0)
    return control


@pytest.mark.parametrize("control", LATTICE_CONTROLS)
@pytest.mark.parametrize("lattice", LATTICES)
def test_lattice_differences_equal_those_of_the_neighbours(lattice, control):
    process = LATTICES[lattice]()
    control = attached(process, LATTICE_CONTROLS[control]())
    x = np.random.default_rng(1).integers(2, size=(7, *process.x0.shape)).astype(float)
    assert not control(x).numpy().any()
    shake(control)
    neighbours = np.repeat(x.reshape(7, 1, -1), len(process.flips), axis=1)
    for move, sites in enumerate(process.flips):
        neighbours[:, move, sites[sites >= 0]] = 1 - neighbours[:, move, sites[sites >= 0]]
    direct = control(neighbours.reshape(-1, *x.shape[1:])).numpy().reshape(7, -1)
    found = control.flip_differences(process.flips)(tf.constant(x))
    np.testing.assert_allclose(found, direct - control(x).numpy()[:, None], atol=1e-12)


@pytest.mark.parametrize("control", LATTICE_CONTROLS)
def test_lattice_potentials_keep_the_symmetries_of_the_problem(control):
    case = cases.ising(10)
    control = attached(case.process, LATTICE_CONTROLS[control](), case.observable)
    shake(control)
    x = np.random.default_rng(1).integers(2, size=(7, 10)).astype(float)
    assert np.ptp(control(x)) > 0.01
    for image in (np.roll(x, 3, axis=1), 1 - x):
        np.testing.assert_allclose(control(image), control(x), atol=1e-12)


@pytest.mark.parametrize(
    ("case", "control"),
    [
        (cases.transverse, controls.LinearDrift),
        (cases.transverse, lambda: controls.PolynomialDrift(3)),
        (cases.transverse, controls.RationalDrift),
        (cases.transverse, controls.NeuralDrift),
        (cases.transverse, controls.QuadraticPotential),
        (cases.transverse, controls.NeuralPotential),
        (cases.ring, lambda: controls.FourierDrift(3)),
        (cases.ring, lambda: controls.FourierPotential(3)),
        (cases.birth_and_death, controls.CountPotential),
        (cases.birth_and_death, controls.SplinePotential),
    ],
)
def test_a_new_control_changes_nothing_and_its_weights_act(case, control):
    case = case()
    control = attached(case.process, control(), case.observable)
    x = np.random.default_rng(0).uniform(0, 3, size=(5, len(case.process.x0)))
    assert not control(x).numpy().any()
    shake(control)
    assert control(x).numpy().all()
