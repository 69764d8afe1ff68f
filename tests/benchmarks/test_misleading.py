"""The misleading problems: each reference again, from the functions that the library is given."""

import functools
import json

import numpy as np
import pytest
from scipy import integrate, linalg, sparse
from scipy.sparse.linalg import eigsh

import ldstop_tf as ld
from benchmarks.problems import problem, runner
from benchmarks.problems.misleading import KINDS, couplings, lattices, offsets
from benchmarks.problems.misleading.case import NUMPY, MisleadingProblem
from benchmarks.problems.misleading.diffusions import Gradient
from benchmarks.problems.posing import Resolution, Units
from benchmarks.problems.summary import Comparison, Record, summary


@functools.cache
def misleading(seed):
    return problem(seed, "misleading")


def called(function, x):
    return np.asarray(function(x)) if function else np.zeros(len(x))


@pytest.mark.parametrize("seed", range(48))
def test_every_variant_has_an_accurate_reference(seed):
    posed = misleading(seed)
    reference = posed.reference()
    finite = np.isfinite(reference.scgf)
    floor = 1e-9 / posed.units.time

    assert posed.kind == list(KINDS)[seed % 8]
    assert finite.all() or (posed.kind == "boundary term" and finite.any())
    assert (reference.scgf_err <= 2e-6 * abs(reference.scgf) + floor).all()
    assert (reference.a_err <= 2e-6 * abs(reference.a) + floor * posed.units.observable)[
        finite
    ].all()


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 11, 12, 13, 14, 20, 24, 28, 29, 30, 47])
def test_a_is_the_slope(seed):
    posed = misleading(seed)
    for k in posed.k * posed.units.observable:
        below, at, above = (
            posed.model.solve(k * factor, Resolution.COARSE) for factor in (0.9999, 1, 1.0001)
        )
        if np.isfinite(at[0]):
            assert (above[0] - below[0]) / (2e-4 * k) == pytest.approx(at[1], rel=1e-5, abs=1e-8)


def test_references_give_known_values():
    def line(force, f, breaks, **others):
        model = Gradient(xp=NUMPY, force=force, f=f, breaks=[breaks], start=np.zeros(1), **others)
        return lambda k: model.solve(k, Resolution.FINE)[0]

    window = line(
        lambda xp, x: [-x],
        lambda xp, x: 1.0 * (abs(x - 4.25) < 0.25),
        [0, 4, 4.5],
        rates=np.ones(1),
        weights=np.array([0.01]),
    )
    staggered = lattices.collective(
        np.random.default_rng(0), (-1.0) ** np.arange(30), lambda xp, m: 1.0 * (abs(m) >= 24)
    )

    assert window(40) == pytest.approx(22.374447, rel=1e-7)
    assert staggered.solve(25, Resolution.FINE)[0] == pytest.approx(8.388221, rel=1e-7)


def along(posed, axes, grids):
    """The drift along some of the model's axes and f, in natural units, on a grid of those axes."""
    model = posed.model
    length, time, size = posed.units
    frame = np.eye(len(model.start)) if model.frame is None else model.frame

    points = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1)
    z = np.tile(model.start, (points[..., 0].size, 1))
    z[:, axes] = points.reshape(-1, len(axes))
    x = posed.process.x0 + (z - model.start) @ frame.T * length

    drift = (called(posed.process.drift, x) @ frame)[:, axes] * time / length
    f = called(posed.observable.f, x) * time / size - model.offset
    return drift.reshape(points.shape), f.reshape(points.shape[:-1])


def by_hopping(posed, axes, grids, k):
    """λ of walkers that hop between the cells of a grid, with rates that balance the drift."""
    drift, f = along(posed, axes, grids)
    diagonal = k * f
    hops = []
    for axis, grid in enumerate(grids):
        step = grid[1] - grid[0]
        force = np.moveaxis(drift[..., axis], axis, 0)
        rise = (force[1:] + force[:-1]) * step / 2
        leaving = np.zeros(force.shape)
        leaving[:-1] += np.exp(rise)
        leaving[1:] += np.exp(-rise)
        diagonal = diagonal - np.moveaxis(leaving, 0, axis) / (2 * step**2)
        hops.append(np.full(len(grid) - 1, 0.5 / step**2))

    if len(grids) == 1:
        last = len(diagonal) - 1
        return linalg.eigvalsh_tridiagonal(diagonal, hops[0], "i", (last, last))[0]

    first, second = (sparse.diags_array([each, each], offsets=[-1, 1]) for each in hops)
    matrix = sparse.kronsum(second, first) + sparse.diags_array(diagonal.ravel())
    return eigsh(matrix.tocsc(), 1, sigma=(k * f).max(), tol=1e-8)[0][0]


@pytest.mark.parametrize(
    ("seed", "rtol"),
    [
        *[(seed, 5e-3) for seed in (0, 8, 40, 48, 55)],  # steps in f, or large offsets
        *[(seed, 5e-3) for seed in (4, 16)],  # planes
        *[(seed, 1e-4) for seed in (1, 9, 17, 25, 33, 41, 32, 12, 44, 7, 15, 39, 38)],
    ],
)
def test_diffusions_agree_with_a_walk_on_a_fine_grid(seed, rtol):
    posed = misleading(seed)
    model = posed.model
    core = len(model.breaks)
    k = max(posed.k * posed.units.observable, key=abs)
    count = 400_000 if core == 1 else 520

    grids = [np.linspace(min(each) - 4, max(each) + 4, count) for each in model.breaks]
    scgf = by_hopping(posed, list(range(core)), grids, k)
    for axis in range(core, len(model.start)):  # f at the start is counted once only
        scgf += by_hopping(posed, [axis], [np.linspace(-60, 60, 40_000)], k)
        scgf -= k * along(posed, [axis], [model.start[[axis]]])[1].item()

    assert scgf == pytest.approx(model.solve(k, Resolution.FINE)[0], rel=rtol)


def scgf_of_generator(targets, rates, f, g, k):
    matrix = np.diag(k * f - rates.sum(axis=1))
    np.add.at(matrix, (np.arange(len(f))[:, None], targets), rates * np.exp(k * g))
    return linalg.eigvals(matrix).real.max()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "draw",
    [
        *lattices.THRESHOLDS,
        *lattices.MOTIFS,
        *lattices.DEFECTS,
        couplings.draw_mean_field,
        couplings.draw_rare_slowing,
        offsets.draw_spins,
    ],
)
def test_short_chains_agree_with_all_of_their_states(draw, seed):
    random = np.random.default_rng(seed)
    case = next(filter(None, (draw(random, size=8) for _ in range(50))))
    units = Units(1.0, 0.3, 7.0)
    process, observable = case.model.build(units)
    k = np.array(case.k) / units.observable
    reference = MisleadingProblem("", "", process, observable, k, units, case.model).reference()

    codes = np.arange(2**8)[:, None]
    x = (codes >> np.arange(8) & 1).astype(float)
    rates = called(process.rates, x) if callable(process.rates) else process.rates + 0 * x
    g = 0.0 if observable.g is None else np.asarray(observable.g)
    f = called(observable.f, x)
    listed = [scgf_of_generator(codes ^ 1 << np.arange(8), rates, f, g, each) for each in k]

    np.testing.assert_allclose(listed, reference.scgf, rtol=1e-11, atol=1e-9)


@pytest.mark.parametrize("seed", [24, 31, 72])
def test_counts_agree_with_their_listed_generator(seed):
    posed = misleading(seed)
    x = posed.model.origin + np.arange(400.0)[:, None]
    landed, rates = map(np.array, posed.process.moves(x))
    targets = np.clip(landed[..., 0] - x[0], 0, 399).astype(int)
    f = called(posed.observable.f, x)
    reference = posed.reference()

    for k, scgf, error in zip(posed.k, reference.scgf, reference.scgf_err, strict=True):
        # The geometric mean of opposite rates gives a similar matrix that is well conditioned.
        jumps = np.zeros((400, 400))
        jumps[np.arange(400)[:, None], targets] = rates
        matrix = np.sqrt(jumps * jumps.T) + np.diag(k * f - rates.sum(axis=1))
        assert linalg.eigvalsh(matrix)[-1] == pytest.approx(scgf, abs=20 * error)


def by_riccati(posed, k, duration):
    """The growth rate of E exp(k T A) at a late time, for a linear drift and g and a quadratic f.

    The expectation from x is exp(x·Px/2 + p·x + c), and it is infinite once P blows up.
    """
    length, time, size = posed.units
    dimension = len(posed.process.x0)
    scale = length / time ** np.arange(2) if "inertial" in posed.description else length
    axes = np.eye(dimension) * scale

    def f(x):
        return called(posed.observable.f, x) * time / size

    drift = (called(posed.process.drift, axes) * time / scale).T
    g = (called(posed.observable.g, axes) * scale / size).T if posed.observable.g else 0 * drift
    noise = np.asarray(posed.process.noise)
    noise = noise if noise.ndim == 2 else noise * np.eye(dimension)
    variance = noise @ noise.T * time / (axes @ axes.T).diagonal()
    linear = (f(axes) - f(-axes)) / 2
    pairs = (axes[:, None] + axes).reshape(-1, dimension)
    curvature = f(pairs).reshape(dimension, dimension) - f(axes) - f(axes)[:, None]

    def change(_, state):
        p = state[:dimension]
        w = state[dimension:-1].reshape(dimension, dimension) + k * g
        of_p = drift.T @ p + w.T @ variance @ p + k * linear
        of_matrix = drift.T @ w + w.T @ drift + w.T @ variance @ w + k * curvature
        return np.r_[of_p, of_matrix.ravel(), (np.trace(variance @ w) + p @ variance @ p) / 2]

    def blows_up(_, state):
        return np.abs(state[dimension:-1]).max() - 1e6

    blows_up.terminal = True
    start = np.zeros(dimension**2 + dimension + 1)
    path = integrate.solve_ivp(
        change, (0, duration), start, "LSODA", events=blows_up, rtol=1e-10, atol=1e-12
    )
    return np.inf if path.status == 1 else change(0, path.y[:, -1])[-1]


@pytest.mark.parametrize("seed", [6, 46, 86, 126, 166, 14, 54, 30, 70, 110, 150, 28])
def test_linear_problems_and_their_edges_agree_with_finite_times(seed):
    posed = misleading(seed)
    duration = 1e6 if posed.kind == "weak coupling" else 200.0
    late = [by_riccati(posed, k, duration) for k in posed.k * posed.units.observable]

    np.testing.assert_allclose(late, posed.reference().scgf * posed.units.time, 1e-6, 1e-8)


@pytest.mark.parametrize("seed", [*range(22, 200, 40), *range(38, 200, 40)])
def test_nonlinear_boundary_terms_diverge_where_they_outgrow_the_stationary_law(seed):
    posed = misleading(seed)
    length, time, _ = posed.units
    frame = np.eye(len(posed.model.start)) if posed.model.frame is None else posed.model.frame
    far = 1e8 * length * np.outer([1, -1], frame[:, 0])

    # This is the outward slope of the logarithm of the stationary density times exp(kG).
    density = 2 * called(posed.process.drift, far) * time / length**2
    slopes = [((density + k * called(posed.observable.g, far)) * far).sum(axis=1) for k in posed.k]

    np.testing.assert_array_equal(np.max(slopes, axis=1) > 0, np.isinf(posed.reference().scgf))


def test_the_summary_scores_infinite_and_vanishing_references():
    def record(status, value, truth):
        fitted = Comparison(value, 0.1, truth, 0.0)
        return Record(0, "misleading", "words", 1.0, status, "", "", 1.0, fitted, fitted, "kind")

    records = [
        record("ok", 0.1, 0.0),
        record("ok", 1.4, 1.0),
        record("ok", 1.6, 1.0),
        record("ok", 0.0, np.inf),
        record("diverged", np.nan, np.inf),
        record("diverged", np.nan, 1.0),
        record("unconverged", 5.0, 1.0),
        record("unconverged", 5.0, np.inf),
    ]
    logged = [Record.from_json(json.loads(json.dumps(each.to_json()))) for each in records]
    _, by_kind, wrong = summary(logged).split("\n\n")

    assert by_kind.splitlines()[-1] == "| all | 8 | 3 | 2 | 1 | 50.0% | 50.0% | 60.0% | 33.3% | 0 |"
    assert wrong.count("words") == 3


def test_the_runner_records_the_kind_and_an_infinite_reference(monkeypatch):
    def broken(*arguments, **options):
        raise RuntimeError("no fit")

    monkeypatch.setattr(ld.LDSTOPTrainer, "fit", broken)
    records = runner.run(14, "misleading")

    assert [(each.kind, each.infinite) for each in records] == [
        ("boundary term", False),
        ("boundary term", True),
    ]
