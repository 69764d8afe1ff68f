"""What a checkpoint directory accepts, refuses and survives."""

import errno
import os
from pathlib import Path

import cases
import keras
import numpy as np
import pytest
from cases import tfd
from workflows import SQUARE, CtrlC, Power, Spring, assert_identical, compiled, contents

import ldstop_tf as ld
from ldstop_tf.callbacks import Checkpoint
from ldstop_tf.errors import CheckpointError, StorageWarning

CHAIN = cases.small_chain()
K = [-0.5, 0.0, 0.5, 1.0]


def fit(directory, k=K, case=CHAIN, more=(), start_from=None, **options):
    checkpoint = Checkpoint(directory, seconds=0, start_from=start_from)
    return case.fit(k, callbacks=[checkpoint, *more], **options)


def interrupted(directory):
    with pytest.raises(KeyboardInterrupt):
        fit(directory, more=[CtrlC(points=2)])
    return contents(directory)


def test_ctrl_c_keeps_the_finished_points():
    trainer, ended = CHAIN.trainer(), []
    watcher = keras.callbacks.LambdaCallback(on_train_end=ended.append)
    with pytest.raises(KeyboardInterrupt):
        trainer.fit(K, callbacks=[CtrlC(points=3), watcher], verbose=0)
    assert list(trainer.result.k) == [0.0, 0.5, 1.0]
    np.testing.assert_allclose(trainer.result.scgf, CHAIN.exact(trainer.result.k), atol=1e-12)
    assert trainer.result.driven(1.0).transition_matrix().shape == (3, 3)
    assert len(ended) == 1
    assert_identical(trainer.fit(K, verbose=0), CHAIN.fit(K))


def test_without_a_seed_the_stored_one_is_used(tmp_path):
    first = fit(tmp_path, [0.5], seed=None)
    longer = fit(tmp_path, seed=None)
    assert longer.settings["seed"] == first.settings["seed"]
    assert_identical(longer, CHAIN.fit(K, seed=first.settings["seed"]))


def test_a_finished_sweep_is_only_read(tmp_path):
    first, before, counter = fit(tmp_path), contents(tmp_path), CtrlC()
    assert_identical(fit(tmp_path, more=[counter]), first)
    assert counter.epochs == 0
    assert contents(tmp_path) == before
    assert len(before) == 2


def test_by_default_only_the_first_epoch_and_each_k_are_saved(tmp_path):
    CHAIN.fit(K, callbacks=[Checkpoint(tmp_path, seconds=1e6)])
    assert max(contents(tmp_path)) == "checkpoint-00000005.ldstop"


def test_a_truncated_checkpoint_falls_back_to_the_one_before(tmp_path):
    files = interrupted(tmp_path)
    (tmp_path / max(files)).write_bytes(files[max(files)][:500])
    (tmp_path / ".checkpoint-00000099.ldstop.0.tmp").write_bytes(b"half")
    with pytest.warns(StorageWarning, match=f"{max(files)}.*damaged.*{min(files)}"):
        result = fit(tmp_path)
    assert_identical(result, CHAIN.fit(K))
    assert len(contents(tmp_path)) == 2


def test_nothing_is_overwritten_when_every_checkpoint_is_damaged(tmp_path):
    for name in interrupted(tmp_path):
        (tmp_path / name).write_bytes(b"")
    before = contents(tmp_path)
    with pytest.raises(CheckpointError, match="Every checkpoint.*damaged"):
        fit(tmp_path)
    assert contents(tmp_path) == before


def failing(code):
    def fail(*arguments, **options):
        raise OSError(code, os.strerror(code))

    return fail


def make_read_only(patch):
    real, fail = Path.open, failing(errno.EROFS)
    patch.setattr(Path, "open", lambda p, mode="r": real(p, mode) if "r" in mode else fail())
    patch.setattr(Path, "unlink", fail)


def fill_disk(patch):
    patch.setattr(os, "fsync", failing(errno.ENOSPC))


@pytest.mark.parametrize(
    ("fault", "message"),
    [(fill_disk, "No space left.*Free some space"), (make_read_only, "Read-only.*can write to")],
)
def test_a_failed_write_is_clear_and_harms_no_file(fault, message, tmp_path, monkeypatch):
    before, counter = interrupted(tmp_path), CtrlC()
    with monkeypatch.context() as patch:
        fault(patch)
        with pytest.raises(OSError, match=f"Cannot write '{tmp_path}.*{message}"):
            fit(tmp_path, more=[counter])
    assert counter.epochs == 0
    assert contents(tmp_path) == before
    assert_identical(fit(tmp_path), CHAIN.fit(K))


def test_a_directory_that_cannot_be_made(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(CheckpointError, match="is a file"):
        fit(tmp_path / "file")
    with pytest.raises(OSError, match="Cannot write.*Part of the path is a file"):
        fit(tmp_path / "file" / "below")


def test_a_longer_and_finer_grid_fits_only_the_new_points(tmp_path):
    first, begun = fit(tmp_path), []
    watcher = keras.callbacks.LambdaCallback(on_k_begin=lambda k, logs: begun.append(k))
    result = fit(tmp_path, [-1.0, 0.5, 1.0, 1.01, 0.75], more=[watcher])
    assert begun == [0.75, 1.01, -1.0]
    np.testing.assert_allclose(result.scgf, CHAIN.exact(result.k), atol=1e-12)
    np.testing.assert_equal(result.history[1.0], first.history[1.0])
    assert result.history[1.01]["local_variance"][0] < 1e-8  # it began at the weights of k = 1
    assert_identical(fit(tmp_path), first)


@pytest.mark.parametrize("schedule", [list, ld.schedules.Concurrent])
def test_a_changed_parameter_starts_from_the_stored_weights(schedule, tmp_path):
    def problem(stay):
        matrix = np.array([[stay, 1 - stay], [0.4, 0.6]])
        return cases.Case(
            ld.MarkovChain(matrix),
            ld.Observable(f=[0, 1]),
            lambda k: np.log(cases.top_eigenvalue(matrix * np.exp([0, k]))),
        )

    fit(tmp_path / "old", [-2.0], problem(0.7))
    before, case = contents(tmp_path / "old"), problem(0.7001)
    warm = fit(tmp_path / "new", schedule([-2.0]), case, start_from=tmp_path / "old")
    np.testing.assert_allclose(warm.scgf, case.exact(-2.0), atol=1e-12)
    assert 0 < warm.history[-2.0]["local_variance"][0] < 1e-7
    assert case.fit([-2.0]).history[-2.0]["local_variance"][0] > 1e-5
    assert contents(tmp_path / "old") == before


def test_start_from_needs_weights_that_fit(tmp_path):
    with pytest.raises(CheckpointError, match="holds no checkpoint"):
        fit(tmp_path / "new", start_from=tmp_path / "missing")
    fit(tmp_path / "old")
    with pytest.raises(CheckpointError, match=r"\[\[3\]\], not TablePotential"):
        fit(tmp_path / "new", case=cases.graph_walk(), start_from=tmp_path / "old")


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("process", {"case": CHAIN._replace(process=ld.MarkovChain(np.full((3, 3), 1 / 3)))}),
        ("observable", {"case": CHAIN._replace(observable=ld.Observable(f=[0, 1, 2.6]))}),
        ("control", {"control": Power()}),
        (r"seed \(0 there, 1 here\)", {"seed": 1}),
        (r"epochs \(None there, 9 here\)", {"epochs": 9}),
        ("schedule", {"k": ld.schedules.Concurrent(K)}),
    ],
)
def test_another_problem_is_refused_by_name(name, change, tmp_path):
    before = interrupted(tmp_path)
    with pytest.raises(CheckpointError, match=f"another {name}.*new directory"):
        fit(tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_job_does_not_overwrite_one_that_runs_beside_it(tmp_path):
    other, written = CHAIN._replace(observable=ld.Observable(f=[1, 0, 0])), {}

    def start_the_other_job(k, logs):
        fit(tmp_path, case=other)
        written.update(contents(tmp_path))

    with pytest.raises(CheckpointError, match="Another running job.*its own directory"):
        fit(tmp_path, more=[keras.callbacks.LambdaCallback(on_k_begin=start_the_other_job)])
    assert contents(tmp_path) == written != {}


def test_another_gradient_or_optimiser_is_refused(tmp_path):
    def run(gradient, optimizer):
        stop = keras.callbacks.LambdaCallback(on_epoch_begin=failing(errno.EINTR))
        trainer = compiled(CHAIN, gradient, optimizer)
        trainer.fit(K, callbacks=[Checkpoint(tmp_path), stop], verbose=0)

    with pytest.raises(InterruptedError):
        run("score", keras.optimizers.Adam(0.1))
    with pytest.raises(CheckpointError, match="another optimizer"):
        run("score", keras.optimizers.Adam(0.2))
    with pytest.raises(CheckpointError, match="another gradient"):
        run("actor_critic", keras.optimizers.Adam(0.1))


def test_controls_of_one_class_and_size_are_told_apart():
    def form(control, case, seed=0):
        return case.trainer(control, seed).problem["control"]

    iid, spring = cases.exponential(), cases.Case(Spring(), SQUARE, None)
    gamma = form(ld.controls.Family(tfd.Gamma, concentration=1.0, rate=1.0), iid)
    assert gamma != form(ld.controls.Family(tfd.LogNormal, loc=0.0, scale=1.0), iid)
    assert gamma != form(ld.controls.Family(tfd.Gamma, concentration=2.0, rate=1.0), iid)
    assert form(Power(2), spring) != form(Power(4), spring)
    assert form(ld.controls.NeuralPotential(), spring) == form(
        ld.controls.NeuralPotential(), spring, seed=1
    )
