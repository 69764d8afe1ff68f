"""The driven process of every kind of process: in memory, from a saved result, and exported."""

import json
import subprocess
import sys
import warnings
from typing import Any, NamedTuple

import cases
import keras
import numpy as np
import pytest
import tensorflow as tf
from workflows import SQUARE, CtrlC, Power, Spring, assert_identical, compiled, lazy_walk

import ldstop_tf as ld
from ldstop_tf.errors import ConvergenceWarning, StorageWarning


class Kind(NamedTuple):
    case: Any
    k: float
    steps: int
    f: Any  # in NumPy, of states `[paths, steps, *state]`
    control: Any = lambda: None


def bonds(x):
    return ((2 * x - 1) * np.roll(2 * x - 1, 1, axis=-1)).sum(axis=-1)


KINDS = {
    "iid": Kind(cases.exponential, 0.4, 50, lambda x: x),
    "chain": Kind(cases.small_chain, 0.5, 200, lambda x: np.array([0, 1, 2.5])[x]),
    "jump": Kind(cases.three_states, 0.5, 400, lambda x: x),
    "local_chain": Kind(lazy_walk, -0.3, 200, lambda x: x[..., 0], lambda: Power(1)),
    "local_jump": Kind(cases.birth_and_death, 0.2, 400, lambda x: x[..., 0], lambda: Power(1)),
    "spins": Kind(lambda: cases.ising(4), 0.4, 400, bonds, ld.controls.PairPotential),
    "diffusion": Kind(
        lambda: cases.Case(Spring(), SQUARE, None), 0.3, 1000, lambda x: x[..., 0] ** 2, Power
    ),
}

PLAIN_TENSORFLOW = """
import json, sys
import numpy as np, tensorflow as tf

for path, steps in json.loads(sys.argv[1]).items():
    model = tf.saved_model.load(path)
    starts = model.typical_states.numpy()
    for batch, length in ((1, 0), (1, 3), (5, 1)):
        paths = model.simulate(starts[:batch], length, [1, 2])
        assert paths["states"].shape == (batch, length + 1, *starts.shape[1:])
        assert paths["times"].shape == (batch, length + 1)
        assert np.array_equal(paths["states"][:, 0], starts[:batch])
    other = starts[:5].astype(np.int64 if starts.dtype == np.int32 else np.float32)
    assert np.allclose(model.simulate(other, 1, [1, 2])["states"], paths["states"], atol=1e-4)
    seed = tf.constant([1, 2])
    served = model.signatures["serving_default"](x0=starts[:5], steps=tf.constant(1), seed=seed)
    # TensorFlow may order the sums differently in the two graphs.
    np.testing.assert_allclose(served["states"], paths["states"], rtol=0, atol=1e-14)
    paths = model.simulate(starts[np.arange(500) % len(starts)], tf.constant(steps), seed)
    np.savez(path + ".npz", a=model.a.numpy(), **paths)
assert not {"ldstop_tf", "tensorflow_probability"} & set(sys.modules)
"""


@pytest.fixture(scope="module")
def results():
    # The local chain's control is limited, and its driven process must have its `a` all the same.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return {
            name: compiled(kind.case(), control=kind.control()).fit(kind.k, verbose=0)
            for name, kind in KINDS.items()
        }


@pytest.fixture(scope="module")
def loaded(results, tmp_path_factory):
    directory = tmp_path_factory.mktemp("results")
    for name, result in results.items():
        result.save(directory / name)
    return {name: ld.Result.load(directory / name) for name in results}


@pytest.fixture(scope="module")
def exported(results, loaded, tmp_path_factory):
    directory = tmp_path_factory.mktemp("exports")
    for index, (name, kind) in enumerate(KINDS.items()):
        (loaded if index % 2 else results)[name].driven(kind.k).export(directory / name)
    steps = json.dumps({name: kind.steps for name, kind in KINDS.items()})
    command = [sys.executable, "-c", PLAIN_TENSORFLOW, steps]
    run = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return directory


@pytest.mark.parametrize("name", KINDS)
def test_an_export_has_the_mean_observable_a(name, results, exported):
    paths, result, kind = np.load(exported / f"{name}.npz"), results[name], KINDS[name]
    burn = kind.steps // 5
    waits = np.diff(paths["times"])[:, burn:]
    sums, times = (kind.f(paths["states"][:, burn:-1]) * waits).sum(axis=1), waits.sum(axis=1)
    mean = sums.sum() / times.sum()
    error = np.hypot(np.std(sums - mean * times) / times.mean() / np.sqrt(500), result.a_err[0])
    if name == "diffusion":  # Euler steps raise the variance of this process by this factor
        mean *= 1 - 0.01 * np.sqrt(0.4) / 2
    assert paths["a"] == result.a[0]
    assert abs(mean - result.a[0]) < 4 * error < abs(mean - result.typical_value) / 2


@pytest.mark.parametrize("name", KINDS)
def test_a_loaded_result_gives_the_same_paths(name, results, loaded):
    assert_identical(loaded[name], results[name])
    assert loaded[name].settings == results[name].settings
    horizon, k = 0.1 if name == "diffusion" else 10, KINDS[name].k
    one, other = (r[name].driven(k).simulate(3, horizon, seed=1) for r in (results, loaded))
    np.testing.assert_equal(dict(one), dict(other))
    assert one.times.shape == (3, 11)
    assert not np.array_equal(one.states, results[name].driven(k).simulate(3, horizon, 2).states)


def doob(tilted):
    values, vectors = np.linalg.eig(tilted)
    right = vectors[:, values.real.argmax()].real
    return tilted * right / right[:, None], values.real.max()


def test_the_views_are_the_doob_transforms(loaded):
    matrix = np.array([[0.2, 0.8, 0.0], [0.3, 0.3, 0.4], [0.5, 0.1, 0.4]])
    chain, top = doob(matrix * np.exp(0.5 * np.array([0, 1, 2.5])))
    found = loaded["chain"].driven(0.5).transition_matrix()
    np.testing.assert_allclose(found.toarray(), chain / top, atol=1e-12)
    generator, top = doob(np.full((3, 3), 0.5) + np.diag([-1.5, -1.0, -0.5]))
    found = loaded["jump"].driven(0.5).rate_matrix(generator=True)
    np.testing.assert_allclose(found.toarray(), generator - top * np.eye(3), atol=1e-12)
    following, rates = loaded["local_jump"].driven(0.2).moves([4.0])
    np.testing.assert_array_equal(following, [[[5], [3]]])
    np.testing.assert_allclose(rates, [[3 / 0.8, 4 * 0.8]], rtol=1e-6)
    drift = loaded["diffusion"].driven(0.3).drift([1.0, -2.0])
    np.testing.assert_allclose(drift, -np.sqrt(0.4) * np.array([[1], [-2]]), rtol=1e-6)
    with pytest.raises(ValueError, match="`drift` is for a Diffusion.*`transition_matrix`"):
        loaded["chain"].driven(0.5).drift([0])


@pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("case", "gradient", "control"),
    [
        (cases.three_states, "score", lambda: None),
        (
            cases.exponential,
            "pathwise",
            lambda: ld.controls.Family(cases.tfd.Exponential, rate=1.0),
        ),
        pytest.param(cases.small_chain, "actor_critic", lambda: None, marks=pytest.mark.slow),
        pytest.param(cases.transverse, "adjoint", lambda: None, marks=pytest.mark.slow),
        pytest.param(cases.ring, "newton", lambda: None, marks=pytest.mark.slow),
        pytest.param(lambda: cases.ising(6), "newton", lambda: None, marks=pytest.mark.slow),
        pytest.param(cases.bernoulli, "newton", lambda: None, marks=pytest.mark.slow),
    ],
)
def test_other_controls_and_gradients(case, gradient, control, tmp_path):
    trainer = compiled(case(), gradient, control=control())
    horizon = 1 if isinstance(trainer.process, ld.Diffusion) else 32
    trainer.fit(0.1, epochs=5, trajectories=128, horizon=horizon, verbose=0).save(
        tmp_path / "result"
    )
    result = ld.Result.load(tmp_path / "result")
    driven = result.driven(0.1)
    driven.export(tmp_path / "export")
    paths = driven.simulate(400, 10 * horizon, seed=0)
    error = np.hypot(paths.observable.std() / 20, result.a_err[0])
    assert abs(paths.observable.mean() - result.a[0]) < 4 * error
    model = tf.saved_model.load(tmp_path / "export")
    assert model.simulate(paths.states[:2, 0], 3, [0, 1])["times"].shape == (2, 4)


def exclusion():
    process = ld.models.Exclusion(8, 4)
    return process, process.current(), None


def reactions():
    process = ld.models.ReactionNetwork([[0], [1]], [[1], [0]], [3.0, 1.0], [3])
    return process, ld.Observable(f=lambda x: x[:, 0]), None


def particles():
    process = ld.models.ActiveBrownian(3)
    return process, process.active_work(), None


def vectors():
    law = cases.tfd.MultivariateNormalDiag([0.0, 1.0], [1.0, 2.0])
    return ld.IID(law), ld.Observable(f=lambda x: x[:, 0] + x[:, 1]), None


def keras_model():
    layers = [keras.layers.Dense(8, "tanh"), keras.layers.Dense(1)]
    case, model = cases.ornstein_uhlenbeck(), keras.Sequential([keras.Input([1]), *layers])
    return case.process, ld.Observable(f=lambda x: x[:, 0]), ld.controls.Potential(model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ldstop_tf.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("problem", "dtype"),
    [
        (exclusion, "float32"),
        (reactions, "float64"),
        (particles, "float32"),
        (vectors, "float64"),
        (keras_model, "float64"),
    ],
)
def test_models_and_single_precision(problem, dtype, tmp_path):
    trainer = ld.LDSTOPTrainer(*problem(), seed=0, dtype=dtype)
    # Without XLA, TensorFlow adds the particles' many terms in an order that depends on timing.
    trainer.compile(jit_compile=problem is particles)
    checkpoint = ld.callbacks.Checkpoint(tmp_path / "run", seconds=0)
    options = {"epochs": 6, "trajectories": 64, "verbose": 0}
    with pytest.raises(KeyboardInterrupt):
        trainer.fit(0.2, callbacks=[checkpoint, CtrlC(epochs=5)], **options)
    trainer.fit(0.2, callbacks=[checkpoint], **options).save(tmp_path / "result")
    result = ld.Result.load(tmp_path / "result")
    assert_identical(result, trainer.fit(0.2, **options))
    driven = result.driven(0.2)
    paths = driven.simulate(100, 20 if isinstance(trainer.process, ld.Diffusion) else 500, seed=0)
    error = np.hypot(paths.observable.std() / 10, result.a_err[0])
    assert abs(paths.observable.mean() - driven.a) < 4 * error
    driven.export(tmp_path / "export")
    model = tf.saved_model.load(tmp_path / "export")
    assert np.isfinite(model.simulate(model.typical_states[:2], 3, [0, 1])["states"]).all()


def test_an_export_replaces_an_export_and_nothing_else(results, tmp_path):
    result = results["chain"]
    for k in (0.0, 0.5):
        result.driven(k).export(tmp_path / "export")
        assert tf.saved_model.load(tmp_path / "export").k.numpy() == k
    with pytest.raises(ValueError, match="exists and is not an export"):
        result.driven(0.5).export(tmp_path)
    with pytest.raises(OSError, match="Cannot write"):
        result.driven(0.5).export(tmp_path / "export" / "saved_model.pb" / "below")
    assert [path.name for path in tmp_path.iterdir()] == ["export"]


def test_no_room_to_write_is_clear_and_harms_no_file(tmp_path):
    resource = pytest.importorskip("resource")
    first, second = (cases.small_chain().fit(k) for k in (0.5, 1.0))
    first.save(tmp_path / "result")
    first.driven(0.5).export(tmp_path / "export")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(OSError, match="^Cannot write.*: File too large. Free some space"):
            second.save(tmp_path / "result")
        with pytest.raises(OSError, match="^Cannot write.*export': File too large. Check"):
            second.driven(1.0).export(tmp_path / "export")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_identical(ld.Result.load(tmp_path / "result"), first)
    assert tf.saved_model.load(tmp_path / "export").k.numpy() == 0.5
    assert {path.name for path in tmp_path.iterdir()} == {"result", "export"}


def test_a_process_that_calls_python_is_saved_without_its_driven_processes(tmp_path):
    def f(x):
        return tf.ensure_shape(tf.numpy_function(np.negative, [x], x.dtype), x.shape)

    case = cases.exponential()._replace(observable=ld.Observable(f=f))
    result = compiled(case).fit(0.5, verbose=0)
    with pytest.raises(ValueError, match="calls Python"):
        result.driven(0.5).export(tmp_path / "export")
    with pytest.warns(StorageWarning, match="without the driven processes"):
        result.save(tmp_path / "result")
    assert_identical(ld.Result.load(tmp_path / "result"), result)
