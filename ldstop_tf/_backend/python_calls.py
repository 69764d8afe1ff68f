"""Errors from users' Python code that a graph calls, which TensorFlow would log and garble."""

_pending: list[Exception] = []


def defer(error: Exception) -> None:
    """Keep the first error until the graph has returned."""
    _pending[:] = _pending or [error]


def is_failing() -> bool:
    return bool(_pending)


def raise_deferred() -> None:
    if _pending:
        raise _pending.pop()
