"""One line of progress on standard output."""

import math
import shutil
import sys
import time

from ldstop_tf._io.text import printable

_SECONDS_BETWEEN_REDRAWS = 0.1
_BAR_WIDTH = 16


class ProgressLine:
    """For `total` things to finish.

    With `verbose` 1 it rewrites one line on a terminal or in a notebook. With 2, or where the
    output is a file or a pipe, it prints a line for each thing.
    """

    def __init__(self, total: int, verbose: int, done: int = 0) -> None:
        speaks = verbose > 0 and sys.stdout is not None
        self._in_place = speaks and verbose == 1 and _can_rewrite_line()
        self._by_line = speaks and not self._in_place
        self.total, self.done, self._doubtful = total, done, 0
        self._started, self._next_redraw, self._drawn_width = time.monotonic(), -math.inf, 0
        self._restored = done
        self._marks: list[
            tuple[int, float]
        ] = []  # the count and the time: the first and the latest
        self.tell("starting")

    def tell(self, detail: str) -> None:
        """What is going on."""
        if self._in_place and time.monotonic() >= self._next_redraw:
            self._redraw(detail)

    def finish(self, outcome: str, is_doubtful: bool = False) -> None:
        self.done, self._doubtful = self.done + 1, self._doubtful + is_doubtful
        self.report(outcome + "  not ok" * is_doubtful)

    def report(self, outcome: str) -> None:
        if self._by_line:
            print(printable(f"{self._count()}  {outcome}  {self._times()}"), flush=True)
        elif self._in_place:
            self._redraw(outcome)

    def close(self, *remarks: str) -> None:
        if self._in_place:
            doubts = [f"{self._doubtful} not ok"] * bool(self._doubtful)
            self._redraw(
                ", ".join(["done" if self.done >= self.total else "stopped", *remarks, *doubts])
            )
            print(flush=True)
        self._in_place = self._by_line = False

    def _redraw(self, detail: str) -> None:
        filled = _BAR_WIDTH * self.done // max(self.total, 1)
        line = (
            f"{self._count()} [{'=' * filled:<{_BAR_WIDTH}}] {self._times()}  {printable(detail)}"
        )
        padded = line.ljust(self._drawn_width)
        if sys.stdout.isatty():  # a line that wraps cannot be rewritten
            padded = padded[: shutil.get_terminal_size().columns - 1]
        print(f"\r{padded}", end="", flush=True)
        self._next_redraw, self._drawn_width = (
            time.monotonic() + _SECONDS_BETWEEN_REDRAWS,
            len(line),
        )

    def _count(self) -> str:
        return f"{self.done:>{len(str(self.total))}}/{self.total}"

    def _times(self) -> str:
        """The time taken, and the time left at the pace since the first thing, which compiles."""
        now = time.monotonic()
        if self.done > self._restored and (not self._marks or self.done > self._marks[-1][0]):
            self._marks[1:] = [(self.done, now)]
        if len(self._marks) < 2 or self.done >= self.total:
            return _clock(now - self._started)
        (first, since), (last, until) = self._marks
        left = until + (until - since) / (last - first) * (self.total - last) - now
        return f"{_clock(now - self._started)}, {_clock(max(left, 0))} left"


def _clock(duration: float) -> str:
    minutes, seconds = divmod(int(duration), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


def _can_rewrite_line() -> bool:
    in_notebook = type(sys.stdout).__module__.startswith(("ipykernel", "google.colab"))
    return in_notebook or (hasattr(sys.stdout, "isatty") and sys.stdout.isatty())
