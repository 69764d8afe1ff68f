"""A budget of time, which its users hand on in shares."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator


class Clock:
    """Without `seconds` it never runs out and never reads the time, so results can be repeated."""

    def __init__(
        self, seconds: float | None = None, now: Callable[[], float] = time.monotonic
    ) -> None:
        self.is_limited, self._now = seconds is not None, now
        self._end = math.inf if seconds is None else now() + seconds

    @property
    def left(self) -> float:
        return self._end - self._now() if self.is_limited else math.inf

    @property
    def is_out(self) -> bool:
        return self.left <= 0

    @contextlib.contextmanager
    def share(self, fraction: float) -> Iterator[None]:
        """Run out after this part of what is left. What is not used stays for later."""
        end = self._end
        if self.is_limited:
            self._end -= (1 - fraction) * max(self.left, 0.0)
        try:
            yield
        finally:
            self._end = end
