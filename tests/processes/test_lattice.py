"""Lattices from rules, against moves that are found by matching strings."""

import itertools
from collections import Counter

import numpy as np
import pytest
import tensorflow as tf
from matplotlib.figure import Figure

import ldstop_tf as ld
from benchmarks.rule_sets import RuleSet, draw
from ldstop_tf.errors import InputError, ReducibleError

HOP = {"10>01": 1.0}


def moves_of(process, observable, state):
    following, rates, f, g = process.tabulate(observable, np.array([state], float))
    found = Counter()
    for new, rate, gain in zip(following[0].astype(int), rates[0], g[0], strict=True):
        found[tuple(new.ravel()), round(gain, 9)] += rate
    return +found, f[0]


@pytest.mark.parametrize("seed", range(8))
def test_moves_and_observables_are_those_of_the_rules(seed):
    rule_set = draw(seed)[0]
    (states, *_, f), built = rule_set.listed(), rule_set.build()
    for place in range(0, len(states), len(states) // 5):
        expected = Counter()
        for new, rate, gain in rule_set.moves_from(str(states[place])):
            expected[tuple(map(int, new)), round(gain, 9)] += rate
        found, own_f = moves_of(*built, list(map(int, states[place])))
        assert found == pytest.approx(expected) and own_f == pytest.approx(f[place], abs=1e-9)


@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 3), (1, 5)])
@pytest.mark.parametrize("periodic", [True, False])
def test_rules_act_along_every_axis_and_a_one_site_rule_once(shape, periodic):
    x = np.random.default_rng(1).integers(3, size=shape)
    ends = () if periodic else ({"0>2": 16.0}, {"1>2": 64.0})
    process = ld.LatticeProcess({"10>01": 1.0, "2>0": 4.0}, x, periodic, *ends)
    hops, axes = [], [axis for axis in range(x.ndim) if shape[axis] > 1]
    for axis in axes:
        pairs = (x == 1) & (np.roll(x, -1, axis) == 0)
        hops.append(pairs.sum() - (0 if periodic else pairs.take(-1, axis).sum()))
    at_ends = sum(16 * (x.take(0, a) == 0).sum() + 64 * (x.take(-1, a) == 1).sum() for a in axes)
    _, rates, f, _ = process.tabulate(process.count({"10": 1, "2": 100}), x[None])
    assert rates.sum() == sum(hops) + 4 * (x == 2).sum() + (0 if periodic else at_ends)
    assert f[0] == sum(hops) + 100 * (x == 2).sum()
    assert process.tabulate(process.current(HOP, axis=-1), x[None])[3].sum() == hops[-1]


def test_a_weight_for_one_end():
    process = ld.LatticeProcess(HOP, [0, 1, 0], False, {"0>1": 1.0}, {"0>1": 2.0, "1>0": 1.0})
    found, _ = moves_of(process, process.current({"0>1": 5}, right={"0>1": -1}), [0, 1, 0])
    assert found == {((1, 1, 0), 5): 1, ((0, 0, 1), 0): 1, ((0, 1, 1), -1): 2}


def test_it_declares_its_structure():
    ring = ld.LatticeProcess({"10>01": 1, "01>10": 1}, "0101")
    assert (ring.range, ring.values, ring.conserved.tolist()) == (2, 2, [[0, 1]])
    assert ring.symmetries == {"translation", "reflection", "inversion"}
    assert ld.models.East(5, 0.3).symmetries == {"translation"}
    assert not len(ld.models.Exclusion(4, enter_left=1, leave_right=1).conserved)
    charge = ld.LatticeProcess({"12>00": 1, "00>12": 1, "10>01": 1}, "0012").conserved
    assert charge.shape == (1, 3) and charge[0, 1] == -charge[0, 2] != 0


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (({"10-01": 1}, [0, 1]), InputError, "'10-01'.*malformed"),
        (({"10>1": 1}, [0, 1]), InputError, "'10>1'.*lengths"),
        (({"10>10": 1}, [0, 1]), InputError, "changes nothing"),
        (({"10>01": -1}, [0, 1]), InputError, "10>01.*positive"),
        (({"10>01": np.nan}, [0, 1]), InputError, "10>01.*finite"),
        (({"10>01": 1, "10 -> 01": 2}, [0, 1]), InputError, "twice"),
        (({}, [0, 1]), InputError, "empty"),
        ((["10>01"], [0, 1]), TypeError, "dict"),
        ((HOP, [0, 2]), InputError, "x0 holds the value 2"),
        ((HOP, [0, 0.5]), InputError, "x0 holds the value 0.5"),
        ((HOP, np.zeros((2,) * 4)), InputError, "x0 has shape"),
        (({"100>001": 1}, [0, 1], False), InputError, "100>001.*does not fit"),
        ((HOP, [0, 1], True, {"0>1": 1}), InputError, "periodic=False"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        ld.LatticeProcess(*arguments)


def test_bad_observables_are_named():
    process = ld.LatticeProcess(HOP, [0, 1, 1])
    process.current({"10>01": 1, "01>10": -1})  # the reverse of a rule may be absent
    with pytest.raises(InputError, match="no rule '11>00'"):
        process.current({"11>00": 1})
    for pattern in ("1x", "2", "1111"):
        with pytest.raises(InputError, match=f"'{pattern}'"):
            process.count({pattern: 1})


@pytest.mark.parametrize(
    "process",
    [
        ld.models.ContactProcess(60, 5.0, 0.0),
        ld.models.ContactProcess((9, 9), 5.0, 0.0),
        ld.LatticeProcess(HOP, np.ones(6)),
        ld.LatticeProcess(HOP, [1, 0] * 20, periodic=False),
    ],
)
def test_an_absorbing_state_is_named(process):
    with pytest.raises(ReducibleError, match=r"(?s)state \[.*no way out"):
        ld.LDSTOPTrainer(process, process.activity()).fit(0.1, verbose=0)


def test_the_models_keep_the_fingerprints_that_files_of_version_0_1_hold():
    models = {
        "76ecdec4654bd9e3": ld.models.East(6, 0.2),
        "c5a9a56f470057d0": ld.models.FredricksonAndersen(5, 0.3, "excited"),
        "d3e3b6bd7c39b2bd": ld.models.Exclusion(6, 2, left=0.3),
    }
    for stored, process in models.items():
        assert process.make_dynamics(process.activity(), "float64").fingerprint().process == stored


def test_a_changed_rate_is_followed():
    process = ld.models.East(4, 0.2, "excited")
    process.c = 0.4
    assert process.rates(tf.constant([[0.0, 1, 0, 0]], tf.float64)).numpy().tolist() == [
        [0.4, 0, 0.4, 0]
    ]


@pytest.mark.parametrize("periodic", [True, False])
def test_glauber_dynamics_has_the_gibbs_law(periodic):
    process = ld.models.GlauberIsing(6, 0.7, -0.2, periodic)
    spins = np.array(list(itertools.product((-1, 1), repeat=6)))
    bonds = (spins * np.roll(spins, 1, 1))[:, 1 - periodic :].sum(axis=1)
    energy = -0.7 * bonds + 0.2 * spins.sum(axis=1)
    law = np.exp(-energy) / np.exp(-energy).sum()
    result = ld.LDSTOPTrainer(process, process.energy()).fit(0.0, verbose=0)
    assert result.typical_value == pytest.approx(law @ energy, rel=1e-9)
    np.testing.assert_allclose(result.driven(0).profile(), law @ (spins + 1) / 2, rtol=1e-9)


def test_the_contact_process():
    process = ld.models.ContactProcess(6, 1.5, 0.1)
    rules = {"10>11": 1.5, "01>11": 1.5, "0>1": 0.1, "1>0": 1.0}
    exact = RuleSet(rules, "1" * 6, patterns={"1": 1 / 6}).solve(-2.0)[0]
    result = ld.LDSTOPTrainer(process, process.density()).fit(-2.0, verbose=0)
    assert result.scgf[0] == pytest.approx(exact, rel=1e-10)


def test_a_sampled_lattice_of_three_values_has_a_profile_and_a_picture(tmp_path):
    rules, x0 = {"0>1": 1.0, "1>2": 2.0, "2>0": 4.0}, np.zeros((3, 4))
    process = ld.LatticeProcess(rules, x0)
    trainer = ld.LDSTOPTrainer(process, process.activity(), seed=0)
    trainer.compile(jit_compile=False)
    driven = trainer.fit(0.0, epochs=1, verbose=0).driven(0)
    np.testing.assert_allclose(driven.profile(), np.full((3, 4), 4 / 7), atol=0.03)
    assert isinstance(driven.plot(path=tmp_path / "path.png"), Figure)
    assert (tmp_path / "path.png").stat().st_size > 5000


def test_a_plane_is_drawn_beside_the_typical_process(tmp_path):
    process = ld.LatticeProcess({"0>1": 1.0, "1>0": 1.0}, np.zeros((2, 4)))
    driven = ld.LDSTOPTrainer(process, process.count({"1": 1})).fit(200.0, verbose=0).driven(200)
    panels = driven.plot(path=tmp_path / "plane.png").axes
    assert [panel.get_title().split(":")[0] for panel in panels] == ["Typical", "Driven"]
    typical, filled = (panel.images[0].get_array().mean() for panel in panels)
    assert typical < filled == 1
