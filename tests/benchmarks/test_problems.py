"""The generator of problems: its references, and that they solve what the library is given."""

import json

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import ldstop_tf as ld
from benchmarks.problems import FAMILIES, iid, problem, runner
from benchmarks.problems.landscape import Diffusing, Landscape, Measured
from benchmarks.problems.lattice import Lattice
from benchmarks.problems.network import Network, Reaction, Scheme
from benchmarks.problems.posing import Resolution
from benchmarks.problems.summary import Comparison, Record, summary


@pytest.mark.parametrize("seed", range(12, 18))
def test_a_seed_gives_one_problem(seed):
    one, again = problem(seed), problem(seed, FAMILIES[seed % 6])
    assert (one.family, one.description, one.units) == (
        again.family,
        again.description,
        again.units,
    )
    assert one.k[0] < 0 < one.k[1]
    np.testing.assert_allclose(one.k, again.k, rtol=0)


def diffusing(potential, force, noise, top, dimension=1, periodic=False, **measured):
    landscape = Landscape("", potential, force, noise**2 / 2, top, dimension, periodic)
    zeros = np.zeros(dimension)
    return Diffusing(landscape, Measured("", (0, 0), **measured), zeros, np.eye(dimension), zeros)


def network(species, highest, *reactions):
    scheme = Scheme("", [Reaction(*reaction) for reaction in reactions], highest)
    return Network(scheme, np.zeros(len(highest)), species)


DOUBLE_WELL = diffusing(
    lambda x: x**4 / 4 - x**2 / 2, lambda xp, x: [x - x**3], 0.3, 0, f=lambda xp, x: x
)
OCCUPATION = diffusing(
    lambda x: x**2 / 2,
    lambda xp, x: [-x],
    1,
    0.5,
    f=lambda xp, x: 1.0 * (abs(x - 1.5) < 0.5),
    breaks=(1, 2),
)
COLD_RING = diffusing(
    np.cos, lambda xp, x: [0.5 + xp.sin(x)], 0.3, 1, periodic=True, g=lambda xp, x: [1 + 0 * x]
)
TRANSVERSE = diffusing(
    lambda x, y: (x**2 + y**2) / 2,
    lambda xp, x, y: [-x - y, x - y],
    1,
    0,
    2,
    g=lambda xp, x, y: [-2 * y, 2 * x],
)
TOGGLE = network(
    "A",
    [30, 30],
    ("", "A", 30, ("B", 6, 3)),
    ("", "B", 30, ("A", 6, 3)),
    ("A", "", 1),
    ("B", "", 1),
)
SCHLOGL = network(
    "A", [570], ("", "A", 200), ("AA", "AAA", 0.015), ("A", "", 3.5), ("AAA", "AA", 1e-4 / 6)
)
HOPS = {"swap": np.array([0, 0, 1.0, 0] * 2)}
JAM = Lattice("", np.arange(16) % 2, HOPS, np.ones(16), g=HOPS)
UNLIKE = iid.ScalarMixture(
    "",
    np.array([0.5, 0.5]),
    [iid.Component("", law, None) for law in (stats.uniform(-1, 1), stats.expon())],
    lambda xp, x: x,
    (),
    (0, 0),
)


@pytest.mark.parametrize(
    ("model", "k", "scgf", "rtol"),
    [
        (DOUBLE_WELL, 0.05, 0.04716524, 2e-7),
        (DOUBLE_WELL, -0.2, 0.1916608, 3e-7),
        (OCCUPATION, -2, -0.082151, 7e-6),
        (OCCUPATION, 5, 2.629727, 2e-7),
        (COLD_RING, 1, 1.771383e-5, 3e-7),
        (COLD_RING, 3, 0.28702056, 2e-8),
        (TRANSVERSE, -0.5, 1 - np.sqrt(2), 1e-10),
        (TOGGLE, 0.05, 1.5762496, 4e-8),
        (SCHLOGL, -0.001, -0.08676320, 6e-8),
        (SCHLOGL, 0.001, 0.55976408, 1e-8),
        (JAM, -0.5, -0.96402758, 1e-8),
        (UNLIKE, 0.5, np.log(2 - np.exp(-0.5)), 1e-12),
    ],
)
def test_references_give_known_values(model, k, scgf, rtol):
    assert model.solve(k, Resolution.FINE)[0] == pytest.approx(scgf, rel=rtol, abs=0)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_is_the_slope(family):
    posed = problem(7, family)
    k = posed.k[1] * posed.units.observable
    (below, _), (_, a), (above, _) = (
        posed.model.solve(k * factor, Resolution.DRAFT) for factor in (0.9999, 1, 1.0001)
    )
    assert (above - below) / (2e-4 * k) == pytest.approx(a, rel=1e-3)


def section(posed, axes):
    """The problem that the library is given, restricted to some of the model's own axes."""
    model, process, observable = posed.model, posed.process, posed.observable
    frame = model.frame * posed.units.length
    out, back = frame[:, axes].T, np.linalg.inv(frame)[axes]

    def lifted(z):
        return process.x0 + (z - model.start[axes]) @ out

    def noise(z):
        full = process.noise(lifted(z)) if callable(process.noise) else process.noise[None]
        return (tf.constant(back) @ full)[..., axes] + 0 * z[..., None]

    f = observable.f and (lambda z: observable.f(lifted(z)))
    g = observable.g and (lambda z: observable.g(lifted(z)) @ out.T)
    return ld.Diffusion(
        lambda z: process.drift(lifted(z)) @ back.T, noise, model.start[axes]
    ), ld.Observable(f, g)


def by_exact(posed):
    """λ from `ld.exact`, which sees the process and the observable as the trainer does."""
    process, model = posed.process, posed.model
    if posed.family == "lattice":
        return ld.exact.scgf(process, posed.observable, posed.k)
    if posed.family == "network":
        count = (
            25
            if len(model.start) == 3 and not model.scheme.total
            else 30 + 2.5 * max(model.scheme.highest)
        )
        return ld.exact.scgf(process, posed.observable, posed.k, max_count=int(count))
    if posed.family == "diffusion_2d":
        return ld.exact.scgf(process, posed.observable, posed.k, points=44)
    if posed.family == "diffusion_1d":
        return ld.exact.scgf(process, posed.observable, posed.k)
    core = model.landscape.dimension
    scgf = ld.exact.scgf(*section(posed, slice(core)), posed.k)
    if model.spectator_weights.any():  # each section has f at x0 in it, so count that once
        scgf += ld.exact.scgf(*section(posed, slice(core, None)), posed.k)
        if posed.observable.f:
            scgf -= posed.k * posed.observable.f(tf.constant(process.x0[None])).numpy()
    return scgf


@pytest.mark.parametrize(
    ("family", "seed", "rtol"),
    [
        ("diffusion_1d", 4, 1e-8),
        ("diffusion_1d", 8, 1e-8),
        ("diffusion_1d", 21, 5e-3),  # steps, which limit the grid of `ld.exact`
        ("diffusion_2d", 4, 1e-4),
        ("diffusion_2d", 11, 1e-4),
        ("hidden", 0, 1e-8),
        ("hidden", 3, 1e-8),
        ("network", 2, 1e-9),
        ("network", 6, 1e-9),
        ("network", 12, 1e-9),
        ("lattice", 0, 1e-9),
        ("lattice", 4, 1e-9),
        ("lattice", 15, 1e-9),
    ],
)
@pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")
def test_the_library_is_given_what_the_reference_solves(family, seed, rtol):
    posed = problem(seed, family)
    reference = posed.reference()
    np.testing.assert_allclose(by_exact(posed), reference.scgf, rtol=rtol)
    assert (reference.scgf_err < 1e-8 * abs(reference.scgf)).all()
    assert (reference.a_err < 1e-8 * abs(reference.a)).all()


def draws_off(posed):
    """How far a sample from the tfp law is from the reference, in errors, at a mild tilt."""
    k = min(posed.model.tilts)
    f = posed.observable.f(posed.process.distribution.sample(200_000, seed=(0, 1))).numpy()
    weights = np.exp(k * f / posed.units.observable)
    expected = np.exp(posed.model.solve(k, Resolution.FINE)[0])
    return abs(weights.mean() - expected) / stats.sem(weights)


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_mixture_is_what_the_reference_sums(seed):
    assert draws_off(problem(seed, "iid")) < 4


def test_the_summary_scores_ok_points():
    def record(status, method, value, seconds):
        fitted = Comparison(value, 3e-4, 1.0, 4e-4)
        return Record(0, "iid", "", 1.0, status, "", method, seconds, fitted, fitted)

    records = [
        record("ok", "sampled", 1.0001, 1),
        record("ok", "on a grid", 1.002, 2),
        record("diverged", "", np.inf, 3),
        record("failed", "", np.nan, 9),
    ]
    last = "| all | 4 | 50.0% | 25.0% | 4 | 4 | 50.0% | 50.0% | 3 | 3 | 1 | 2.5 | 9.0 |"
    assert summary(records).splitlines()[-1] == last


def test_the_runner_goes_on_after_an_exception(monkeypatch, tmp_path, capsys):
    def broken(*arguments, **options):
        raise RuntimeError("no fit")

    monkeypatch.setattr(ld.LDSTOPTrainer, "fit", broken)
    log = tmp_path / "points.jsonl"
    runner.main(["0", "2", "--family", "iid", "--log", str(log)])
    printed = capsys.readouterr().out
    assert [json.loads(line)["status"] for line in log.read_text().splitlines()] == ["failed"] * 4
    runner.main(["--summary", str(log)])
    assert printed.endswith(capsys.readouterr().out)
