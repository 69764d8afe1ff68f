"""The progress of a sweep, on standard output."""

from math import nan

from ldstop_tf.callbacks.base import Callback, Logs
from ldstop_tf.callbacks.line import ProgressLine
from ldstop_tf.core.point import DIVERGED, OK
from ldstop_tf.errors import InputError
from ldstop_tf.results.digits import with_error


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
        self._line = ProgressLine(0, 0)

    def on_sweep_begin(self, logs: Logs | None = None) -> None:
        self._asked = set(self.params["k"])
        self._finished: dict[float, str] = {}
        self._count()
        self._line = ProgressLine(
            len(self._asked), self.verbose * self.trainer.is_chief, len(self._finished)
        )

    def on_k_begin(self, k: float, logs: Logs | None = None) -> None:
        self._asked.add(k)  # an adaptive schedule adds points as it goes
        self._line.total = len(self._asked)

    def on_epoch_end(self, epoch: int, logs: Logs | None = None) -> None:
        if logs:
            scgf = 0.0 - logs.get("loss", nan)
            self._line.tell(f"k={logs['k']:.6g}  epoch {epoch + 1}  scgf={scgf:.6g}")

    def on_k_end(self, k: float, logs: Logs | None = None) -> None:
        self._finished[k] = (logs or {}).get("status", OK)
        self._count()
        self._line.report(_outcome(k, logs or {}))

    def on_sweep_end(self, logs: Logs | None = None) -> None:
        statuses = list(self._finished.values())
        self._line.close(
            *(f"{statuses.count(name)} {name}" for name in sorted(set(statuses) - {OK}))
        )

    def _count(self) -> None:
        """With the points that a checkpoint has restored."""
        if (result := self.trainer.result) is not None:
            self._finished = {point.k: point.status for point in result.points} | self._finished
        self._asked.update(self._finished)
        self._line.total, self._line.done = len(self._asked), len(self._finished)


def _outcome(k: float, logs: Logs) -> str:
    status = logs.get("status", OK)
    parts = [f"k={k:<8.6g}"]
    if status != DIVERGED:
        parts.append(f"scgf={with_error(logs.get('scgf', nan), logs.get('scgf_err', nan)):<16}")
    if status != OK:
        parts.append(status)
    return " ".join(parts)
