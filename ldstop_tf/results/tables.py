"""Tables as text, as HTML, as CSV files and as DataFrames."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ldstop_tf._io.atomic import PathLike, atomic_write
from ldstop_tf._io.text import csv_text, html_text, printable

if TYPE_CHECKING:
    import pandas

Columns = Mapping[str, Sequence[object] | np.ndarray]


@dataclass(frozen=True)
class Table:
    """Formatted cells, for people to read. Columns of numbers line up on the decimal point."""

    title: str
    columns: dict[str, list[str]]
    text_columns: tuple[str, ...] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        columns = [[*map(printable, [name, *cells])] for name, cells in self._aligned().items()]
        widths = [max(map(len, column)) for column in columns]
        rows = [
            "  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns, strict=True)
        ]
        return printable("\n".join([self.title, *rows, *self.notes]))

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            start = f'<{tag} style="text-align:left;white-space:pre;font-family:monospace">'
            return f"<tr>{''.join(f'{start}{html_text(cell)}</{tag}>' for cell in cells)}</tr>"

        columns = self._aligned()
        body = "".join(row("td", cells) for cells in zip(*columns.values(), strict=True))
        notes = "".join(f"<div><small>{html_text(note)}</small></div>" for note in self.notes)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><div>{html_text(self.title)}</div>'
            f"<table><thead>{row('th', list(columns))}</thead><tbody>{body}</tbody></table>"
            f"{notes}</div>"
        )

    def _aligned(self) -> dict[str, list[str]]:
        return {
            name: cells if name in self.text_columns else _align_decimal_points(cells)
            for name, cells in self.columns.items()
        }


def _align_decimal_points(cells: list[str]) -> list[str]:
    leads = [len(cell) - len(cell.lstrip("-0123456789")) for cell in cells]
    widest = max(leads, default=0)
    return [" " * (widest - lead) + cell for cell, lead in zip(cells, leads, strict=True)]


def write_csv(path: PathLike, columns: Columns) -> None:
    """Write `columns` under one header line, in UTF-8, with every digit of each number."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows(
        [csv_text(cell) for cell in row] for row in zip(*columns.values(), strict=True)
    )
    with atomic_write(path) as file:
        file.write(text.getvalue().encode("utf-8", "backslashreplace"))


def dataframe(columns: Columns) -> "pandas.DataFrame":
    """`columns` as a DataFrame."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            "to_dataframe needs pandas. Run `pip install pandas`, or use to_csv."
        ) from error
    return pandas.DataFrame(dict(columns))
