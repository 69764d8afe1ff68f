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
    cells: dict[str, Callable[[Point], str]] = {
        "k": lambda p: f"{p.k + 0.0:.10g}",
        "scgf": lambda p: estimate(p.scgf, p.scgf_err),
        "a": lambda p: estimate(p.a, p.a_err),
        "rate": lambda p: estimate(p.rate, p.rate_err),
    }
    if any(math.isfinite(point.ess) for point in points):
        cells["bound"] = lambda p: estimate(p.bound, p.bound_err)
        cells["gap"] = lambda p: rough(p.gap)
        cells["ess"] = lambda p: "" if math.isnan(p.ess) else f"{p.ess:.0f}"
    elif any(math.isfinite(point.scgf_upper - point.scgf_lower) for point in points):
        cells["bracket width"] = lambda p: rough(p.scgf_upper - p.scgf_lower)
    else:
        cells["local variance"] = lambda p: rough(p.local_variance)
    columns = {name: [cell(point) for point in points] for name, cell in cells.items()}
    title = f"Result at {len(points)} value{'' if len(points) == 1 else 's'} of k"
    return with_statuses(title, columns, [p.status for p in points], [p.reason for p in points])


def with_statuses(
    title: str, columns: dict[str, list[str]], statuses: Sequence[str], reasons: Sequence[str]
) -> Table:
    """The columns that are not empty, then the statuses, with reasons as footnotes."""
    distinct = list(dict.fromkeys(filter(None, reasons)))
    marked = [
        status + (f" [{distinct.index(reason) + 1}]" if reason else "")
        for status, reason in zip(statuses, reasons, strict=True)
    ]
    notes = [
        textwrap.fill(f"[{number}] {reason}", _NOTE_WIDTH, subsequent_indent="    ")
        for number, reason in enumerate(distinct, start=1)
    ]
    if any("(" in cell for column in columns.values() for cell in column):
        notes.insert(0, "In brackets: the error in the last digits.")
    troubled = Counter(status for status in statuses if status != OK)
    counts = ", ".join(f"{count} {status}" for status, count in troubled.items())
    applicable = {name: column for name, column in columns.items() if any(column)}
    title = f"{title} ({counts})" if counts else title
    return Table(title, {**applicable, "status": marked}, ("status",), notes)


def estimate(value: float, error: float) -> str:
    """Nothing where there is none."""
    return "" if math.isnan(value) else with_error(value, error)
