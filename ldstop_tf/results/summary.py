"""What `print(result)` and a notebook show."""

import math
import textwrap
from collections import Counter
from collections.abc import Callable, Sequence

from ldstop_tf.core.point import OK, Point
from ldstop_tf.results.digits import rough, with_error
from ldstop_tf.results.tables import Table

_NOTE_WIDTH = 100


def summary_table(points: Sequence[Point]) -> Table:
    """One row for each point, with only the columns that apply, and reasons as footnotes."""
    if not points:
        return Table("Result with no points", {})
    reasons = list(dict.fromkeys(point.reason for point in points if point.reason))

    def status(point: Point) -> str:
        return point.status + (f" [{reasons.index(point.reason) + 1}]" if point.reason else "")

    cells: dict[str, Callable[[Point], str]] = {
        "k": lambda p: f"{p.k + 0.0:.10g}",
        "scgf": lambda p: _estimate(p.scgf, p.scgf_err),
        "a": lambda p: _estimate(p.a, p.a_err),
        "rate": lambda p: _estimate(p.rate, p.rate_err),
    }
    if any(math.isfinite(point.ess) for point in points):
        cells["bound"] = lambda p: _estimate(p.bound, p.bound_err)
        cells["gap"] = lambda p: rough(p.gap)
        cells["ess"] = lambda p: "" if math.isnan(p.ess) else f"{p.ess:.0f}"
    elif any(math.isfinite(point.scgf_upper - point.scgf_lower) for point in points):
        cells["bracket width"] = lambda p: rough(p.scgf_upper - p.scgf_lower)
    else:
        cells["local variance"] = lambda p: rough(p.local_variance)
    cells["status"] = status
    columns = {name: [cell(point) for point in points] for name, cell in cells.items()}

    notes = [
        textwrap.fill(f"[{number}] {reason}", _NOTE_WIDTH, subsequent_indent="    ")
        for number, reason in enumerate(reasons, start=1)
    ]
    if any("(" in cell for column in columns.values() for cell in column):
        notes.insert(0, "In brackets: the error in the last digits.")
    applicable = {name: column for name, column in columns.items() if any(column)}
    return Table(_title(points), applicable, ("status",), notes)


def _estimate(value: float, error: float) -> str:
    return "" if math.isnan(value) else with_error(value, error)


def _title(points: Sequence[Point]) -> str:
    title = f"Result at {len(points)} value{'' if len(points) == 1 else 's'} of k"
    troubled = Counter(point.status for point in points if point.status != OK)
    counts = ", ".join(f"{count} {status}" for status, count in troubled.items())
    return f"{title} ({counts})" if counts else title
