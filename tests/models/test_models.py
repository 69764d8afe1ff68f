"""The ready-made models, against rules written out again one state at a time."""

import itertools
import math

import numpy as np
import pytest
import tensorflow as tf

import ldstop_tf as ld
from ldstop_tf._backend import calculus
from ldstop_tf.controls.particles import cosine_and_sine
from ldstop_tf.models import (
    ActiveBrownian,
    East,
    Exclusion,
    FredricksonAndersen,
    LinearDiffusion,
    ReactionNetwork,
)

K = 0.37
ENDS = {"enter_left": 0.6, "leave_right": 0.8, "leave_left": 0.2, "enter_right": 0.1}


def changed(state, *sites):
    return tuple(1 - n if i in sites else n for i, n in enumerate(state))


def tilted(states, moves, f=lambda state: 0.0):
    """{(from, to): entry} of the tilted generator; `moves` yields (next state, rate, g)."""
    entries = {}
    for state in states:
        entries[state, state] = K * f(state)
        for following, rate, g in moves(state):
            if rate:
                before = entries.get((state, following), 0.0)
                entries[state, following] = before + rate * math.exp(K * g)
                entries[state, state] -= rate
    return entries


def tilted_by_model(states, process, observable):
    following, rates, f, g = process.tabulate(observable, np.array(states, float))
    row = {state: i for i, state in enumerate(states)}

    def moves(state):
        i = row[state]
        return zip(map(tuple, following[i].astype(int).tolist()), rates[i], g[i], strict=True)

    return tilted(states, moves, lambda state: f[row[state]])


def lattice(sites):
    return list(itertools.product((0, 1), repeat=sites))


def hops(state, right, left, ends):
    """(next state, rate, reverse rate, direction, bond) for each move."""
    size = len(state)
    for i in range(size if ends is None else size - 1):
        j = (i + 1) % size
        if state[i] and not state[j]:
            yield changed(state, i, j), right, left, 1, j
        if state[j] and not state[i]:
            yield changed(state, i, j), left, right, -1, j
    if ends is not None:
        for site, side, inward, bond in ((0, "left", 1, 0), (size - 1, "right", -1, size)):
            enter, leave = ends.get(f"enter_{side}", 0), ends.get(f"leave_{side}", 0)
            rates = (leave, enter, -inward) if state[site] else (enter, leave, inward)
            yield changed(state, site), *rates, bond


@pytest.mark.parametrize("sites", [2, 5])
@pytest.mark.parametrize("ends", [None, ENDS, {"enter_left": 0.3, "leave_left": 0.5}])
@pytest.mark.parametrize(
    ("observable", "value"),
    [
        (Exclusion.current, lambda rate, reverse, direction, bond: direction),
        (lambda p: p.current(1), lambda rate, reverse, direction, bond: direction * (bond == 1)),
        (Exclusion.activity, lambda *move: 1),
        (Exclusion.entropy_production, lambda rate, reverse, *_: rate and math.log(rate / reverse)),
    ],
)
def test_exclusion_generator(sites, ends, observable, value):
    process = Exclusion(sites, 1, right=1.3, left=0.4, **(ends or {}))
    expected = tilted(
        lattice(sites),
        lambda state: [(m[0], m[1], value(*m[1:])) for m in hops(state, 1.3, 0.4, ends)],
    )
    assert tilted_by_model(lattice(sites), process, observable(process)) == pytest.approx(expected)


def test_exclusion_starts_with_its_particles():
    assert [Exclusion(7, n).x0.sum() for n in range(1, 7)] == [1, 2, 3, 4, 5, 6]
    assert Exclusion(8, **ENDS).x0.sum() == 4
    assert Exclusion(8, 0, **ENDS).x0.sum() == 0


@pytest.mark.parametrize("boundary", ["periodic", "excited"])
@pytest.mark.parametrize(("model", "offsets"), [(East, [-1]), (FredricksonAndersen, [-1, 1])])
def test_constrained_generator(model, offsets, boundary):
    def moves(state):
        for i, n in enumerate(state):
            around = [
                state[(i + d) % 5] if boundary == "periodic" or 0 <= i + d < 5 else 1
                for d in offsets
            ]
            yield changed(state, i), sum(around) * (0.8 if n else 0.2), 1.0

    process, states = model(5, 0.2, boundary), lattice(5)
    assert tilted_by_model(states, process, process.activity()) == pytest.approx(
        tilted(states, moves)
    )
    assert tilted_by_model(states, process, process.density()) == pytest.approx(
        tilted(states, lambda state: [(y, rate, 0) for y, rate, _ in moves(state)], np.mean)
    )


def test_a_cold_ring_starts_with_an_excitation():
    assert East(5, 1e-3).x0.sum() == 1


@pytest.mark.parametrize(
    "process", [Exclusion(6, 3), Exclusion(6, **ENDS), East(6, 0.3), FredricksonAndersen(6, 0.3)]
)
def test_lattice_models_use_fast_differences(process):
    trainer = ld.LDSTOPTrainer(process, process.activity(), seed=0)
    control = trainer.control
    control.set_flat(np.random.default_rng(0).normal(size=control.get_flat().size))
    x = tf.constant(lattice(6), tf.float64)
    following, rates = process.moves(x)
    slow = tf.reshape(control.value(tf.reshape(following, [-1, 6])), rates.shape)
    slow -= control.value(x)[:, None]
    fast = control.flip_differences(process.flips)(x)
    np.testing.assert_allclose(fast[rates > 0], slow[rates > 0], atol=1e-10)


# 0 ⇌ X, and 2X + Y ⇌ 3X + Y: two pathways with the same net change. Then X ⇌ Y.
TAKES = [(0, 0), (1, 0), (2, 1), (3, 1), (1, 0), (0, 1)]
GIVES = [(1, 0), (0, 0), (3, 1), (2, 1), (0, 1), (1, 0)]
CONSTANTS = [2.0, 0.7, 0.3, 0.05, 1.1, 0.4]
COUNTS = list(itertools.product(range(6), range(3)))


def propensity(reaction, state):
    return CONSTANTS[reaction] * math.prod(map(math.perm, state, TAKES[reaction]))


def reactions(value):
    def moves(state):
        for r in range(6):
            if propensity(r, state):
                after = tuple(n - a + b for n, a, b in zip(state, TAKES[r], GIVES[r], strict=True))
                yield after, propensity(r, state), value(r, state, after)

    return moves


def test_reaction_generator():
    network = ReactionNetwork(TAKES, GIVES, CONSTANTS, [1, 1], species=["X", "Y"])
    weights = [0, 0, 1, -1, 0.5, 0]
    for observable, expected in [
        (network.count(0), tilted(COUNTS, reactions(lambda *_: 0), lambda state: state[0])),
        (network.count("Y"), tilted(COUNTS, reactions(lambda *_: 0), lambda state: state[1])),
        (network.activity(), tilted(COUNTS, reactions(lambda *_: 1))),
        (network.current(weights), tilted(COUNTS, reactions(lambda r, *_: weights[r]))),
        (
            network.entropy_production(),
            tilted(
                COUNTS, reactions(lambda r, x, y: math.log(propensity(r, x) / propensity(r ^ 1, y)))
            ),
        ),
    ]:
        assert tilted_by_model(COUNTS, network, observable) == pytest.approx(expected)


def test_repeated_reactions_count_as_one_in_the_entropy_production():
    split = ReactionNetwork([0, 0, 1], [1, 1, 0], [0.5, 1.5, 3.0], 2)
    whole = ReactionNetwork([0, 1], [1, 0], [2.0, 3.0], 2)
    states = [(0,), (1,), (4,)]
    assert tilted_by_model(states, split, split.entropy_production()) == pytest.approx(
        tilted_by_model(states, whole, whole.entropy_production())
    )


def test_linear_diffusion_fields():
    matrix, x = np.array([[1.0, 1.0], [-1.0, 1.0]]), np.array([[0.3, -2.0], [1.0, 0.5]])
    process = LinearDiffusion(matrix)
    drift, noise, _, g = process.tabulate(process.entropy_production(), x)
    np.testing.assert_allclose(drift, -x @ matrix.T)
    np.testing.assert_allclose(noise[0], np.eye(2))
    np.testing.assert_allclose(g, 2 * np.column_stack([-x[:, 1], x[:, 0]]))
    np.testing.assert_allclose(process.tabulate(process.linear([1, 2]), x)[2], [-3.7, 2.0])
    np.testing.assert_allclose(process.tabulate(process.quadratic(), x)[2], [4.09, 1.25])
    area = process.current([[0, -0.5], [0.5, 0]])
    np.testing.assert_allclose(process.tabulate(area, x)[3], g / 4)


def test_linear_entropy_production_with_correlated_noise():
    matrix, noise = np.array([[2.0, -1.0], [-0.5, 1.0]]), np.array([[1.0, 0.0], [0.4, 0.7]])
    process, covariance = LinearDiffusion(matrix, noise), noise @ noise.T
    k = np.array([-0.8, -0.2])

    # The spectral formula, for the heat: it shares its λ with the work at these k.
    omega = np.tan(np.linspace(-np.pi / 2, np.pi / 2, 4001)[1:-1])
    response = matrix + 1j * omega[:, None, None] * np.eye(2)
    forward = response.conj().transpose(0, 2, 1) @ np.linalg.inv(covariance) @ response
    mixed = (1 + k[0]) * forward - k[0] * forward.conj()
    density = np.log(np.linalg.det(mixed).real / np.linalg.det(forward).real)
    expected = -np.sum(density * (1 + omega**2)) * (np.pi / 4000) / (4 * np.pi)

    result = ld.LDSTOPTrainer(process, process.entropy_production(), seed=0).fit(k, verbose=0)
    np.testing.assert_allclose(result.scgf, expected, rtol=1e-3)


def test_linear_default_step_is_stable_for_a_fast_rotation():
    matrix = np.array([[1.0, 100.0], [-100.0, 1.0]])
    assert np.abs(np.linalg.eigvals(np.eye(2) - LinearDiffusion(matrix).dt * matrix)).max() < 1


def test_headings_are_exact():
    angles = np.linspace(-20, 20, 1001)
    cos, sin = cosine_and_sine(tf.constant(angles[None]))
    np.testing.assert_allclose([cos[0], sin[0]], [np.cos(angles), np.sin(angles)], atol=1e-14)


def test_active_fields():
    process = ActiveBrownian(4, 0.5, speed=3.0, diffusivity=0.5, repulsion=2.0)
    box = math.sqrt(8)
    # The first touches the second, and the third across the edge of the box.
    state = np.array([[0.2, 0.2, 0.3], [0.9, 0.9, 2], [box - 0.85, 0.1, 4], [1.9, 1.7, 6]])

    def energy(positions):
        total = 0.0
        for a, b in itertools.combinations(positions, 2):
            r = np.linalg.norm((a - b + box / 2) % box - box / 2)
            total += (8 * (r**-12 - r**-6) + 2) * (r < 2 ** (1 / 6))
        return total

    steps = 1e-6 * np.eye(8).reshape(8, 4, 2)
    force = [(energy(state[:, :2] - h) - energy(state[:, :2] + h)) / 2e-6 for h in steps]
    heading = np.column_stack([np.cos(state[:, 2]), np.sin(state[:, 2]), np.zeros(4)])
    drift, noise, _, g = process.tabulate(process.active_work(), state.reshape(1, 12))
    expected = 3 * heading + np.pad(np.reshape(force, (4, 2)), [(0, 0), (0, 1)])
    assert np.count_nonzero(force) == 6
    np.testing.assert_allclose(drift.reshape(4, 3), expected, atol=1e-6)
    np.testing.assert_allclose(noise[0] ** 2, np.diag([1.0, 1.0, 3.0] * 4))
    np.testing.assert_allclose(g.reshape(4, 3), 6 * heading, atol=1e-12)


def test_active_work_needs_no_stratonovich_correction():
    process = ActiveBrownian(3)
    x = tf.constant(np.random.default_rng(0).uniform(0, 3, (4, 9)))
    assert not np.any(calculus.divergence(process.active_work().g, x, tf.constant(process.noise)))


@pytest.mark.parametrize("particles", [2, 3, 5, 7, 16, 17, 50])
def test_active_particles_start_apart(particles):
    for density in np.arange(0.1, 1.2, 0.05):
        try:
            process = ActiveBrownian(particles, density)
        except ValueError:
            assert density > 0.35
            continue
        positions, box = process.x0.reshape(-1, 3)[:, :2], process.box
        for a, b in itertools.combinations(positions, 2):
            assert np.linalg.norm((a - b + box / 2) % box - box / 2) >= 1 - 1e-12


def particle_potential(radial=4):
    process = ActiveBrownian(5, 0.2)
    control = ld.controls.ParticlePotential(radial=radial, core=0.9)
    ld.LDSTOPTrainer(process, process.active_work(), control, seed=0)
    random = np.random.default_rng(1)
    states = random.uniform(size=(6, 5, 3)) * [5, 5, 2 * np.pi]
    assert not np.any(control.value(tf.constant(states.reshape(6, 15))))
    control.set_flat(random.normal(size=control.parameters))
    return control, states


def test_particle_potential_invariances():
    control, states = particle_potential()

    def value(states):
        return control.value(tf.constant(states.reshape(6, 15))).numpy()

    assert np.ptp(value(states)) > 0.1
    relabelled, shifted = states[:, [3, 0, 4, 1, 2]], states + np.array([1.7, -8.2, 2 * np.pi])
    mirrored = states * [1, -1, -1]
    turned = states[..., [1, 0, 2]] * [-1, 1, 1] + [0, 0, np.pi / 2]
    for image in (relabelled, shifted, mirrored, turned):
        np.testing.assert_allclose(value(image), value(states), atol=1e-10)


@pytest.mark.parametrize("radial", [1, 2, 4, 7])
def test_particle_potential_derivatives_match_automatic_ones(radial):
    control, states = particle_potential(radial)
    x = tf.constant(states.reshape(6, 15))

    def force(x):
        return calculus.gradient(control.value, x)

    np.testing.assert_allclose(control.force(x), force(x), rtol=1e-8, atol=1e-9)
    for noise in (np.tile([0.7, 0.7, 1.9], 5), np.linspace(0.5, 2, 15)):
        general = calculus.divergence(force, x, tf.constant(noise))
        found = control.curvature(x, tf.constant(noise))
        np.testing.assert_allclose(found, general, rtol=1e-8, atol=1e-9)


def birth_and_death(constants=(1, 1)):
    return ReactionNetwork([0, 1], [1, 0], constants, 1)


def with_particle_potential(process):
    return ld.LDSTOPTrainer(process, ld.Observable(g=1.0), ld.controls.ParticlePotential())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Exclusion(5), "A ring needs `particles`"),
        (lambda: Exclusion(5, 5), "at most 4"),
        (lambda: Exclusion(5, 0), "at least 1"),
        (lambda: Exclusion(5, 2, right=-1), "right must be"),
        (lambda: Exclusion(5, 2, right=0), "both 0"),
        (lambda: Exclusion(5, enter_left=1), "a way in and a way out"),
        (lambda: Exclusion(5, enter_right=1, leave_left=1), "a way in and a way out"),
        (lambda: Exclusion(5, 2).current(5), "bonds 0 to 4"),
        (lambda: Exclusion(5, 2).entropy_production(), "`right` and `left`"),
        (
            lambda: Exclusion(5, left=1, **{**ENDS, "enter_right": 0}).entropy_production(),
            "`enter_right` and `leave_right`",
        ),
        (lambda: East(5, 1.0), "between 0 and 1"),
        (lambda: East(2.5, 0.3), "whole number"),
        (lambda: East(5, 0.3, "exited"), "Did you mean 'excited'"),
        (lambda: ReactionNetwork([[0, 1]], [[1, 0]], [1, 1], 1), r"\[reactions, species\]"),
        (lambda: ReactionNetwork([0, 1], [1, 0], [1, 1], 0.5), "whole"),
        (lambda: ReactionNetwork([0, 1], [1, 1], [1, 1], 1), "Reaction 1 .* changes nothing"),
        (lambda: ReactionNetwork([0, 1], [1, 0], [1, 1], 1, ["A", "B"]), "1 different names"),
        (lambda: birth_and_death([1, -1]), "none negative"),
        (lambda: birth_and_death().count(1), "last column is 0"),
        (lambda: birth_and_death().count("X"), "no names"),
        (lambda: birth_and_death().current([1]), "each of the 2 reactions"),
        (lambda: birth_and_death([1, 0]).entropy_production(), "reaction 0 cannot be reversed"),
        (lambda: LinearDiffusion([[1, 0]]), "square"),
        (lambda: LinearDiffusion(-1.0), "drift is −Mx"),
        (lambda: LinearDiffusion(np.eye(2), [1, 1, 1]), "`noise` has shape"),
        (lambda: LinearDiffusion(np.eye(2), x0=0), "x0 has 1 coordinates"),
        (lambda: LinearDiffusion(np.eye(2), [0, 1]).entropy_production(), "degenerate"),
        (lambda: LinearDiffusion(np.eye(2)).quadratic([1, 1]), r"shape \(2, 2\)"),
        (lambda: ActiveBrownian(16, density=1.5), "no room"),
        (lambda: ActiveBrownian(16, diffusivity=0), "diffusivity must be positive"),
        (lambda: ActiveBrownian(10**6), "past the limit"),
        (lambda: with_particle_potential(LinearDiffusion(np.eye(6))), r"\(x, y, angle\)"),
    ],
)
def test_bad_arguments_are_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()
