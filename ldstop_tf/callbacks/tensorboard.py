"""Watching a sweep in TensorBoard."""

import json
import math
import os
import posixpath
import textwrap
import time
from contextlib import ExitStack
from numbers import Real

from ldstop_tf._io.atomic import PathLike
from ldstop_tf._io.event_file import EventFile
from ldstop_tf.callbacks.base import Callback, Logs
from ldstop_tf.plotting.scaled_loss import scaled_loss

_SECONDS_BETWEEN_FLUSHES = 2.0
_REST_PER_SECOND_OF_DRAWING = 10.0
_SMALLEST_VARIANCE = 1e-32  # float64 rounding, squared: keeps the logarithm finite


class TensorBoard(Callback):
    """Logs a sweep for TensorBoard: run `tensorboard --logdir <log_dir>` to watch it.

    Each k is a run, such as `k=0.2500`, so each chart under `each_k` has one line for each k:
    A, K, the loss, the local variance and any logs of your own. The scaled loss, which is the loss
    minus its final average, is added when a k is finished. The run filter `k=-` shows one side.

    The run `all_k` has the same logs end to end, the figures of λ(k) and I(a) as they grow and,
    under Text, the settings and the table of results. Fast points share a figure, so that drawing
    takes little of the time.

    Args:
        log_dir: Where to write. Use a new one for each sweep, and the same one to resume.
    """

    def __init__(self, log_dir: PathLike) -> None:
        super().__init__()
        self.log_dir = os.path.expanduser(log_dir)
        self._sweep: EventFile | None = None
        self._runs: dict[float, EventFile] = {}

    def on_sweep_begin(self, logs: Logs | None = None) -> None:
        if not self.trainer.is_chief:
            return
        self._epochs_logged: int | None = None
        self._points_drawn = 0
        self._next_drawing = self._next_flush = time.monotonic()
        # TensorBoard lists runs and charts by name: these names put the overview first.
        self._sweep = EventFile(posixpath.join(self.log_dir, "all_k"))
        self._sweep.text("settings", _settings_text(self.params), step=0)
        self._sweep.flush()

    def on_epoch_end(self, epoch: int, logs: Logs | None = None) -> None:
        if self._sweep is None or not logs:
            return
        values = {name: float(value) for name, value in logs.items() if isinstance(value, Real)}
        if "local_variance" in values:
            # It falls by many decades, and TensorBoard's charts start with a linear axis.
            variance = max(values["local_variance"], _SMALLEST_VARIANCE)
            values["log10_local_variance"] = math.log10(variance)
        self._sweep.scalars(_tagged("whole_sweep", values), self._sweep_step(epoch))
        run = self._run(values.pop("k"))
        run.scalars(_tagged("each_k", values), epoch)
        if time.monotonic() >= self._next_flush:
            self._refresh(self._sweep)

    def on_k_end(self, k: float, logs: Logs | None = None) -> None:
        if self._sweep is None:
            return
        # The history, unlike the epochs seen here, is whole after a resume.
        loss = self.trainer.result.history.get(k, {}).get("loss", ())
        for epoch, value in enumerate(scaled_loss(loss, self.params.get("average_last"))):
            self._run(k).scalars({"each_k/scaled_loss": value}, epoch)
        if k in self._runs:
            self._runs.pop(k).close()
        self._refresh(self._sweep)

    def on_sweep_end(self, logs: Logs | None = None) -> None:
        sweep, runs = self._sweep, self._runs
        self._sweep, self._runs = None, {}
        if sweep is None:
            return
        with ExitStack() as closing:
            for file in (sweep, *runs.values()):
                closing.callback(file.close)
            self._draw(sweep)

    def _run(self, k: float) -> EventFile:
        if k not in self._runs:
            self._runs[k] = EventFile(posixpath.join(self.log_dir, _run_name(k)))
        return self._runs[k]

    def _sweep_step(self, epoch: int) -> int:
        if self._epochs_logged is None:  # a resumed sweep carries on where it was
            histories = self.trainer.result.history.values()
            self._epochs_logged = epoch + sum(len(logs.get("loss", ())) for logs in histories)
        self._epochs_logged += 1
        return self._epochs_logged - 1

    def _refresh(self, sweep: EventFile) -> None:
        if time.monotonic() >= self._next_drawing:
            self._draw(sweep)
        for file in (sweep, *self._runs.values()):
            file.flush()
        self._next_flush = time.monotonic() + _SECONDS_BETWEEN_FLUSHES

    def _draw(self, sweep: EventFile) -> None:
        result = self.trainer.result
        if len(result) == self._points_drawn:
            return
        from ldstop_tf.plotting.estimates import panel_images

        started = time.monotonic()
        for name, png in panel_images(result.points).items():
            sweep.image(f"curves/{name}", png, step=len(result))
        sweep.text("result", str(result), step=0)  # each table replaces the one before
        self._points_drawn = len(result)
        finished = time.monotonic()
        self._next_drawing = finished + _REST_PER_SECOND_OF_DRAWING * (finished - started)


def _run_name(k: float) -> str:
    # Equal numbers of decimals make TensorBoard list the runs in order.
    fixed = f"{k + 0.0:.4f}"
    return f"k={fixed}" if math.isclose(float(fixed), k, rel_tol=1e-12) else f"k={k:.12g}"


def _tagged(group: str, values: dict[str, float]) -> dict[str, float]:
    return {f"{group}/{name}": value for name, value in values.items()}


def _settings_text(settings: Logs) -> str:
    lines = (
        f"{name}: {json.dumps(value, ensure_ascii=False, default=str)}"
        for name, value in settings.items()
    )
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)
