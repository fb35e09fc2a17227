"""Finds the table in a sheet or a text file: its header, its body, and what surrounds them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxprice.core.errors import InputError
from jaxprice.tables.column import Column
from jaxprice.tables.header import count_titles, is_header
from jaxprice.tables.names import count, quote, tidy
from jaxprice.tables.options import ReadOptions, option
from jaxprice.tables.spelling import is_number, is_text
from jaxprice.tables.table import Table

if TYPE_CHECKING:
    from jaxtyping import Bool, Int

_HEAD = 60  # Rows within which the header must stand.
_FOOTNOTE = re.compile(r"#\s|(?:source|note|notes|exported|generated)\b.*[: ]", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Grid:
    """Every cell of a source, titles and all. Row i is the source's row i + 1."""

    source: str
    columns: Sequence[Column]
    widths: Int[np.ndarray, " rows"] | None = None  # Cells in each row of a text file.
    delimiter: str | None = None
    is_guess: bool = False  # Neither an option, a "sep=" line nor quotes vouch for the delimiter.
    remarks: tuple[str, ...] = ()

    def cells(self, rows: Int[np.ndarray, " some"]) -> list[list[str]]:
        span = slice(int(rows[0]), int(rows[-1]) + 1)
        columns = [column[span][rows - rows[0]].strings() for column in self.columns]
        return [list(row) for row in zip(*columns, strict=True)]


def find_table(grid: Grid, options: ReadOptions) -> Table:
    empty = _empty_rows(grid.columns)
    filled = np.flatnonzero(~empty)
    if not len(filled):
        raise InputError(f"{grid.source} is empty. Check that it is the right file.")
    remarks = list(grid.remarks)
    if footnotes := _count_footnotes(grid, filled):
        remarks.append(f"Skipped {count(footnotes, 'row')} of notes below the table.")
        filled = filled[:-footnotes]
    head = grid.cells(filled[:_HEAD])
    _shift_short_header(grid, filled, head, options)
    apart = [bool(gap > 1) for gap in np.diff(filled[:_HEAD])] + [False]
    if titles := count_titles(head, apart, _widths(grid, filled[:_HEAD])):
        title = quote(next(cell for cell in head[0] if cell))
        remarks.append(f"Skipped {count(titles, 'row')} above the table, from {title}.")
    head, filled = head[titles:], filled[titles:]
    header = options.header
    if header is None:
        header = is_header(head, f"{grid.source}, row {filled[0] + 1}")
    names = [tidy(cell) if header else "" for cell in head[0]]
    if not header:
        remarks.append("There is no header.")
    start = int(filled[0]) + header if header or titles or not options.keep_empty_rows else 0
    stop = int(filled[-1]) + 1 if footnotes else len(empty)
    body = [column[start:stop] for column in grid.columns]
    used = [place for place, column in enumerate(body) if names[place] or not column.is_empty()]
    _check_widths(grid, filled[header:], names, used)
    if not header and used and (gaps := used[-1] + 1 - len(used)):
        remarks.append(f"Skipped {count(gaps, 'empty column')}.")
    table = Table(
        source=grid.source,
        names=tuple(names[place] for place in used),
        columns=tuple(body[place] for place in used),
        rows=np.arange(start, stop) + 1,
        places=tuple(place + 1 for place in used),
        delimiter=grid.delimiter,
        remarks=tuple(remarks),
    )
    return _settle_empty_rows(table, empty[start:stop], options.keep_empty_rows)


def _widths(grid: Grid, rows: Int[np.ndarray, " some"]) -> list[int]:
    return [len(grid.columns)] * len(rows) if grid.widths is None else grid.widths[rows].tolist()


def _empty_rows(columns: Sequence[Column]) -> Bool[np.ndarray, " rows"]:
    empty = np.ones(len(columns[0]), bool)
    for column in columns:
        empty &= column.empty()
        if not empty.any():
            break
    return empty


def _count_footnotes(grid: Grid, filled: Int[np.ndarray, " filled"]) -> int:
    """Rows of prose that end the table and cannot be buyers with a name and no values."""
    last = filled[1:][-10:]
    found = 0
    if not len(last):
        return 0
    for taken, (row, cells) in enumerate(zip(last[::-1], grid.cells(last)[::-1], strict=True), 1):
        written = [cell for cell in cells if cell]
        prose = " ".join(written)
        if not is_text(written[0]) or (len(written) > 1 and not _FOOTNOTE.match(written[0] + " ")):
            break
        if len(written) > 1 and not re.match(r"#$|.*:", written[0]):
            break
        is_apart = row - filled[-taken - 1] > 1
        if _FOOTNOTE.match(prose) or (is_apart and (":" in prose or prose.count(" ") > 2)):
            found = taken
    return found


def _shift_short_header(
    grid: Grid, filled: Int[np.ndarray, " filled"], head: list[list[str]], options: ReadOptions
) -> None:
    """R gives the column of row names no cell in the header."""
    widths = _widths(grid, filled[:_HEAD])
    if len(head) < 2 or options.header is False or set(widths[1:]) != {widths[0] + 1}:
        return
    names, body = head[0][: widths[0]], head[1:]
    if not all(map(is_text, names)) or not any(row[widths[0]] for row in body):
        return
    if not any(map(is_number, (cell for row in body[:1] for cell in row))):
        if all(map(is_text, body[0][: widths[1]])):
            return  # A title, and under it the header.
    labels = [row[0] for row in body]
    if widths[0] == 1 and grid.delimiter == "," and grid.is_guess:
        if all(is_number(",".join(row[:2])) for row in body):
            raise InputError(
                f"{grid.source} is ambiguous: {quote(','.join(body[0][:2]))} may be one number or "
                f'two. Set {option("decimal")} to "," for one, or {option("delimiter")} for two.'
            )
    is_counted = labels == [str(row) for row in range(1, len(body) + 1)]
    is_quoted = not grid.is_guess and all(label.isdigit() for label in labels)
    if len(set(labels)) == len(labels) and (is_counted or is_quoted or all(map(is_text, labels))):
        head[0] = ["", *head[0][:-1]]


def _check_widths(
    grid: Grid, rows: Int[np.ndarray, " filled"], names: Sequence[str], used: Sequence[int]
) -> None:
    """A row with a cell too few or too many has its values under the wrong goods."""
    if grid.widths is None or not used or not len(rows):
        return
    widths = grid.widths[rows]
    named = max((place + 1 for place in used if names[place]), default=0)
    expected = max(named, min(used[-1] + 1, int(np.bincount(widths).argmax())))
    if named and expected > named and grid.widths[rows[0] - 1] == named:
        expected = named
    bad = widths < expected
    for place in used:
        if place >= expected:
            bad |= ~grid.columns[place].empty()[rows]
    if bad.any():
        row = int(bad.argmax())
        mend = "Write a separator for each blank cell, and check that the file is not cut short."
        if widths[row] > expected:
            mend = (
                f"Put quotes around a cell that holds the separator, or set {option('delimiter')}."
            )
        raise InputError(
            f"{grid.source}, row {rows[row] + 1} has {count(int(widths[row]), 'cell')}, but the "
            f"{'header' if named else 'table'} has {expected}. {mend}"
        )


def _settle_empty_rows(table: Table, empty: Bool[np.ndarray, " rows"], keep: bool) -> Table:
    if not empty.any():
        return table
    rows = count(int(empty.sum()), "empty row")
    if keep:
        return replace(table, remarks=(*table.remarks, f"Kept {rows} as buyers who take nothing."))
    return table.take(
        np.flatnonzero(~empty),
        f"Skipped {rows}; {option('keep_empty_rows')} keeps them as buyers who take nothing.",
    )
