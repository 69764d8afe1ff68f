"""Two logical devices, two worker processes on loopback, and two separate jobs."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import tensorflow as tf
import workers
from workers import CHAIN, K
from workflows import Power, assert_identical, compiled

import ldstop_tf as ld

pytestmark = pytest.mark.filterwarnings(
    "ignore::ldstop_tf.errors.ConvergenceWarning", "error::RuntimeWarning"
)

PATIENCE = 600  # seconds; only a hang takes this long
NAMES = ["newton", "score", "refine"]


def cluster():
    with socket.socket() as first, socket.socket() as second:
        for each in (first, second):
            each.bind(("127.0.0.1", 0))
        addresses = [f"127.0.0.1:{each.getsockname()[1]}" for each in (first, second)]
    tasks = [{"type": "worker", "index": index} for index in range(2)]
    configs = [{"cluster": {"worker": addresses}, "task": task} for task in tasks]
    return [{"TF_CONFIG": json.dumps(config), "no_grpc_proxy": "127.0.0.1"} for config in configs]


@contextmanager
def running(directory, environments, *jobs):
    """Gives a function that waits for one of the processes and checks how it ended."""

    def expect(index, code):
        assert runs[index].wait(PATIENCE) == code, (directory / f"log{index}").read_text()

    command, runs = [sys.executable, workers.__file__, str(directory), *jobs], []
    with ExitStack() as stack:
        for index, more in enumerate(environments):
            log = stack.enter_context((directory / f"log{index}").open("w"))
            run = subprocess.Popen(command, env=os.environ | more, stdout=log, stderr=log)
            runs.append(stack.enter_context(run))
            stack.callback(run.kill)
        yield expect


@pytest.fixture(scope="module")
def alone():
    return workers.estimates(tf.distribute.get_strategy())


@pytest.fixture(scope="module")
def two_devices(tmp_path_factory):
    directory = tmp_path_factory.mktemp("devices")
    with running(directory, [{}], "whole") as expect:
        expect(0, 0)
    return directory


@pytest.fixture(scope="module")
def two_workers(tmp_path_factory):
    """They end with a sweep in which one is killed, which saves starting them again."""
    directory = tmp_path_factory.mktemp("workers")
    with running(directory, cluster(), "whole", "killed") as expect:
        expect(1, -signal.SIGKILL)
    return directory


@pytest.fixture(
    params=[pytest.param(name, marks=pytest.mark.slow) for name in ("two_workers", "two_devices")]
)
def chief(request):
    return request.getfixturevalue(request.param) / "worker0"


@pytest.mark.parametrize("name", NAMES)
def test_two_replicas_agree_with_one(name, chief, alone):
    one, two = alone[name], ld.Result.load(chief / name)
    assert (one.settings["replicas"], two.settings["replicas"]) == (1, 2)
    assert list(two.status) == list(one.status)
    for figure in ("scgf", "a"):
        errors = [getattr(result, f"{figure}_err") for result in (one, two)]
        assert np.all(abs(getattr(one, figure) - getattr(two, figure)) < 4 * np.hypot(*errors))
    assert np.all(two.scgf_err < 0.01 * abs(two.scgf))
    assert np.all(two.scgf < CHAIN.exact(two.k) + 4 * two.scgf_err)


def test_two_replicas_refine_to_the_exact_value(chief):
    result = ld.Result.load(chief / "refine")
    assert np.all(abs(result.scgf - CHAIN.exact(K)) < 4 * result.scgf_err)
    assert np.all(CHAIN.exact(K) - result.bound > 8 * result.scgf_err)
    assert np.all(abs(result.a - CHAIN.slope(K)) < 4 * result.a_err)


def test_the_optimiser_counts_a_gradient_once(chief):
    np.testing.assert_allclose(np.load(chief / "steps.npy"), -(0.5 + 0.75) * np.arange(3))


def test_each_replica_has_its_own_rows_and_noise(chief):
    draws = np.load(chief / "draws.npz")
    np.testing.assert_array_equal(draws["rows"], np.arange(2000))
    assert len(set(draws["noise"])) == 2000
    assert abs(np.corrcoef(draws["noise"].reshape(2, -1))[0, 1]) < 4 / np.sqrt(1000)
    assert draws["total"] == pytest.approx(draws["noise"].sum())


def test_the_chief_alone_can_save_and_export_inside_the_scope(chief):
    result = ld.Result.load(chief / "table")
    np.testing.assert_allclose(result.scgf, CHAIN.exact(K), atol=1e-12)
    paths = tf.saved_model.load(chief / "export").simulate(np.zeros(2, np.int32), 3, [0, 1])
    assert paths["states"].shape == (2, 4)


def test_a_distributed_run_prints_no_warnings_of_tensorflows(chief):
    assert "WARNING:tensorflow" not in (chief.parent / "log0").read_text()


def notes(directory):
    return [json.loads((directory / f"worker{index}/notes.json").read_text()) for index in (0, 1)]


@pytest.mark.slow
def test_every_worker_has_the_same_result_and_seed(two_workers):
    for name in NAMES:
        assert_identical(*(ld.Result.load(two_workers / f"worker{i}" / name) for i in (0, 1)))
    first, second = notes(two_workers)
    assert first["seed"] == second["seed"]


@pytest.mark.slow
def test_only_the_chief_writes_files(two_workers):
    written = [{path.name for path in (two_workers / f"written{i}").iterdir()} for i in (0, 1)]
    assert written == [{"checkpoints", "logs", "epochs.csv"}, set()]


@pytest.mark.slow
def test_workers_that_are_out_of_step_are_refused(two_workers):
    for each in notes(two_workers):
        assert each["own seed"].startswith("The workers differ in their seed")
        assert each["own checkpoint"].startswith("The workers differ in their checkpoint")


@pytest.mark.slow
def test_a_restart_resumes_after_a_worker_is_killed(two_workers):
    with running(two_workers, cluster(), "restarted") as expect:
        expect(0, 0)
        expect(1, 0)
    uninterrupted = ld.Result.load(two_workers / "worker0" / "score")
    for index in (0, 1):
        assert_identical(ld.Result.load(two_workers / f"restarted{index}"), uninterrupted)
        # The chief may or may not have saved the epoch at whose end the other died.
        assert int((two_workers / f"epochs{index}").read_text()) in (5, 6)


@pytest.mark.slow
def test_other_processes_and_gradients_on_two_workers(tmp_path):
    with running(tmp_path, cluster(), "others") as expect:
        expect(0, 0)
        expect(1, 0)
    for name, (case, gradient, _, _) in workers.OTHERS.items():
        result, exact = ld.Result.load(tmp_path / name), case().exact(-0.3)
        gain = abs(exact + 0.3 * case().slope(0.0))  # what training has to find
        bias = gain * (1e-3 if gradient == "newton" else 0.1)
        assert result.settings["replicas"] == 2
        assert abs(result.scgf - exact) < 4 * result.scgf_err + bias < gain, name


@pytest.mark.slow
def test_two_workers_agree_with_one_on_a_plane_on_particles_and_on_a_probability(tmp_path):
    with running(tmp_path, cluster(), "newer") as expect:
        expect(0, 0)
        expect(1, 0)
    alone = workers.newer_routes(tf.distribute.get_strategy())
    spins = ld.LatticeProcess({"0>1": 1.0, "1>0": 1.0}, np.zeros((3, 3)))
    exact = {
        "plane": ld.exact.scgf(spins, spins.count({"00": 1, "11": 1}), 0.3),
        "gas": (3 - np.sqrt(9 + 4)) / 2,  # their distance relaxes at the rate 3, with noise² = 4
        "tail": CHAIN.trainer().log_probability(40, below=0.6, verbose=0).value[0],
    }
    for name, one in alone.items():
        value, error = ("value", "error") if name == "tail" else ("scgf", "scgf_err")
        runs = [one, *(type(one).load(tmp_path / f"{name}{index}") for index in (0, 1))]
        (one, chief, other), errors = ([getattr(r, x)[0] for r in runs] for x in (value, error))
        assert [run.status[0] for run in runs] == ["ok"] * 3 and chief == other, name
        assert abs(one - chief) <= 4 * np.hypot(*errors[:2]) + 1e-12, name
        assert abs(chief - exact[name]) <= 4 * errors[1] + 1e-12, name


def test_the_two_sides_as_separate_jobs_merge_to_the_whole_sweep(tmp_path):
    trainer = compiled(CHAIN, control=Power())
    for name, k in (("left", [-0.5, -0.2]), ("right", [0.0, 0.2, 0.5])):
        trainer.fit(k, trajectories=64, verbose=0).save(tmp_path / name)
    merged = ld.Result.merge(*(ld.Result.load(tmp_path / name) for name in ("left", "right")))
    whole = trainer.fit([-0.5, -0.2, 0.0, 0.2, 0.5], trajectories=64, verbose=0)
    assert_identical(merged, whole)
    matrices = [result.driven(0.5).transition_matrix().toarray() for result in (merged, whole)]
    np.testing.assert_array_equal(*matrices)
