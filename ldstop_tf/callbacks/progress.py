"""The progress of a sweep, on standard output."""

import shutil
import sys
import time
from math import nan

from ldstop_tf.callbacks.base import Callback, Logs
from ldstop_tf.core.point import DIVERGED, OK
from ldstop_tf.errors import InputError
from ldstop_tf.results.digits import with_error

_SECONDS_BETWEEN_REDRAWS = 0.1
_BAR_WIDTH = 16


class ProgressBar(Callback):
    """Reports progress; `fit` adds one according to its `verbose`.

    Args:
        verbose: 1 rewrites one line on a terminal or in a notebook, and acts as 2 where the output
            is a file or a pipe. 2 prints a line for each finished k. 0 prints nothing.
    """

    sees_unreported_steps = True

    def __init__(self, verbose: int = 1) -> None:
        super().__init__()
        if verbose not in (0, 1, 2):
            raise InputError(
                f"verbose is {verbose!r}. Use 0 (silent), 1 (a progress bar) or 2 (a line for "
                "each k)."
            )
        self.verbose = verbose
        self._in_place = self._by_line = False

    def on_sweep_begin(self, logs: Logs | None = None) -> None:
        speaks = self.verbose > 0 and self.trainer.is_chief and sys.stdout is not None
        self._in_place = speaks and self.verbose == 1 and _can_rewrite_line()
        self._by_line = speaks and not self._in_place
        self._asked = set(self.params["k"])
        self._finished: dict[float, str] = {}
        self._started = time.monotonic()
        self._next_redraw = -float("inf")
        self._drawn_width = 0
        self._count_restored_points()
        if self._in_place:
            self._redraw("starting")

    def on_k_begin(self, k: float, logs: Logs | None = None) -> None:
        self._asked.add(k)  # an adaptive schedule adds points as it goes

    def on_epoch_end(self, epoch: int, logs: Logs | None = None) -> None:
        if self._in_place and logs and time.monotonic() >= self._next_redraw:
            scgf = 0.0 - logs.get("loss", nan)
            self._redraw(f"k={logs['k']:.6g}  epoch {epoch + 1}  scgf={scgf:.6g}")

    def on_k_end(self, k: float, logs: Logs | None = None) -> None:
        logs = logs or {}
        self._count_restored_points()
        self._asked.add(k)
        self._finished[k] = logs.get("status", OK)
        if self._by_line:
            print(f"{self._count()}  {_outcome(k, logs)}  {self._elapsed()}", flush=True)
        elif self._in_place:
            self._redraw(_outcome(k, logs))

    def on_sweep_end(self, logs: Logs | None = None) -> None:
        if self._in_place:
            statuses = list(self._finished.values())
            parts = ["done" if len(statuses) >= len(self._asked) else "stopped"]
            parts += [f"{statuses.count(name)} {name}" for name in sorted(set(statuses) - {OK})]
            self._redraw(", ".join(parts))
            print(flush=True)
        self._in_place = self._by_line = False

    def _count_restored_points(self) -> None:
        result = self.trainer.result
        if result is not None:
            self._finished.update({point.k: point.status for point in result.points})
            self._asked.update(self._finished)

    def _redraw(self, detail: str) -> None:
        filled = _BAR_WIDTH * len(self._finished) // max(len(self._asked), 1)
        line = f"{self._count()} [{'=' * filled:<{_BAR_WIDTH}}] {self._elapsed()}  {detail}"
        padded = line.ljust(self._drawn_width)
        if sys.stdout.isatty():  # a line that wraps cannot be rewritten
            padded = padded[: shutil.get_terminal_size().columns - 1]
        print(f"\r{padded}", end="", flush=True)
        self._next_redraw, self._drawn_width = (
            time.monotonic() + _SECONDS_BETWEEN_REDRAWS,
            len(line),
        )

    def _count(self) -> str:
        asked = str(len(self._asked))
        return f"{len(self._finished):>{len(asked)}}/{asked}"

    def _elapsed(self) -> str:
        minutes, seconds = divmod(int(time.monotonic() - self._started), 60)
        hours, minutes = divmod(minutes, 60)
        return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


def _can_rewrite_line() -> bool:
    in_notebook = type(sys.stdout).__module__.startswith(("ipykernel", "google.colab"))
    return in_notebook or (hasattr(sys.stdout, "isatty") and sys.stdout.isatty())


def _outcome(k: float, logs: Logs) -> str:
    status = logs.get("status", OK)
    parts = [f"k={k:<8.6g}"]
    if status != DIVERGED:
        parts.append(f"scgf={with_error(logs.get('scgf', nan), logs.get('scgf_err', nan)):<16}")
    if status != OK:
        parts.append(status)
    return " ".join(parts)
