import os
from types import SimpleNamespace

import numpy as np
import pytest
from fake_sweep import run_sweep
from made_up_points import made_up_point
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ldstop_tf.callbacks import tensorboard
from ldstop_tf.callbacks.tensorboard import TensorBoard
from ldstop_tf.plotting import estimates
from ldstop_tf.results.result import Result

POINTS = [made_up_point(k, error=1e-3) for k in (0, 0.25, 1.5, -0.25)]


def read(directory):
    return EventAccumulator(str(directory), {"images": 0, "scalars": 0, "tensors": 0}).Reload()


def values(events, tag):
    return [event.value for event in events.Scalars(tag)]


def steps(events, tag):
    return [event.step for event in events.Scalars(tag)]


def text(events, tag):
    return events.Tensors(tag)[-1].tensor_proto.string_val[0].decode()


def started(log_dir):
    callback = TensorBoard(log_dir)
    callback.set_model(SimpleNamespace(is_chief=True, result=Result([])))
    callback.set_params({"k": [0.1, 0.2]})
    callback.on_sweep_begin({})
    return callback


@pytest.fixture(scope="module")
def log_dir(tmp_path_factory):
    directory = tmp_path_factory.mktemp("logs")
    run_sweep(TensorBoard(directory), POINTS, average_last=10, note="<b>\n*$x$*")
    return directory


def test_each_k_is_a_run_with_the_same_charts(log_dir):
    assert sorted(os.listdir(log_dir)) == ["all_k", "k=-0.2500", "k=0.0000", "k=0.2500"]
    events, history = read(log_dir / "k=0.2500"), POINTS[1].history
    expected = {
        **history,
        "scaled_loss": history["loss"] - history["loss"][-10:].mean(),
        "log10_local_variance": np.log10(history["local_variance"]),
    }
    for name, series in expected.items():
        np.testing.assert_allclose(values(events, f"each_k/{name}"), series, rtol=1e-6)
        assert steps(events, f"each_k/{name}") == list(range(30))


def test_the_sweep_has_the_logs_end_to_end_the_figures_and_the_text(log_dir):
    events = read(log_dir / "all_k")
    assert values(events, "whole_sweep/k") == [0] * 30 + [0.25] * 30 + [-0.25] * 30
    assert steps(events, "whole_sweep/A") == list(range(90))
    for tag in ("curves/scgf", "curves/rate"):
        first, *_, last = events.Images(tag)
        assert (first.step, last.step) == (1, 4)
        assert last.encoded_image_string.startswith(b"\x89PNG")
    assert "average_last: 10" in text(events, "settings")
    assert all(line.startswith("    ") for line in text(events, "settings").splitlines())
    assert "4 values of k (1 diverged)" in text(events, "result")


def test_fast_points_share_a_figure_and_the_last_is_drawn(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(estimates, "panel_images", lambda p: drawn.append(len(p)) or {})
    monkeypatch.setattr(tensorboard, "_REST_PER_SECOND_OF_DRAWING", 1e9)
    run_sweep(TensorBoard(tmp_path), POINTS)
    assert drawn == [1, 4]


def test_a_resumed_sweep_carries_on(tmp_path):
    run_sweep(TensorBoard(tmp_path), POINTS[1:2], restored=POINTS[:1], first_epoch=20)
    assert steps(read(tmp_path / "all_k"), "whole_sweep/A") == list(range(50, 60))
    events = read(tmp_path / "k=0.2500")
    assert steps(events, "each_k/A") == list(range(20, 30))
    assert steps(events, "each_k/scaled_loss") == list(range(30))


def test_interleaved_epochs_are_readable_while_they_run(tmp_path, monkeypatch):
    monkeypatch.setattr(tensorboard, "_SECONDS_BETWEEN_FLUSHES", 0)
    callback = started(tmp_path)
    for epoch in range(3):
        for k in (0.1, 0.10001):
            logs = {"k": k, "mine": k + epoch, "loss": 1e300, "local_variance": 0.0, "note": "x"}
            callback.on_epoch_end(epoch, logs)
    assert values(read(tmp_path / "k=0.1000"), "each_k/mine") == pytest.approx([0.1, 1.1, 2.1])
    assert steps(read(tmp_path / "k=0.10001"), "each_k/mine") == [0, 1, 2]
    callback.on_sweep_end({})


def test_only_the_chief_writes(tmp_path):
    run_sweep(TensorBoard(tmp_path / "logs"), POINTS, is_chief=False)
    assert os.listdir(tmp_path) == []


def test_an_unwritable_directory_is_refused_before_training(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="Cannot write TensorBoard logs.*file.*log_dir"):
        started(tmp_path / "file")
