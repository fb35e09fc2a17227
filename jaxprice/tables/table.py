"""Named columns of cells: what every kind of file becomes, and every reader starts from."""

from __future__ import annotations

import collections
import functools
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

from jaxprice.core import limits
from jaxprice.core.errors import InputError, note, suggest
from jaxprice.tables.names import count, fold, listing, quote, tidy
from jaxprice.tables.options import DEFAULTS, ReadOptions, option

if TYPE_CHECKING:
    import pandas as pd
    from jaxtyping import Bool, Float, Int

    from jaxprice.tables.column import Column

Source: TypeAlias = Union[str, os.PathLike[str], "pd.DataFrame"]

# A purchase log has two columns for each good, and may have others.
MAX_COLUMNS = 4 * limits.GOODS
_RANGE = re.compile(r"([0-9]{1,18}) ?- ?([0-9]{1,18})")


@dataclass(frozen=True, kw_only=True)
class Table:
    """The body of a table. Methods take rows and columns by index; messages show the source's."""

    source: str
    names: tuple[str, ...]  # Tidied, and "" where a column has none.
    columns: tuple[Column, ...]
    rows: Int[np.ndarray, " rows"] | pd.Index  # What the source calls each row.
    places: tuple[int, ...]  # The number of each column in the source, from 1.
    index_columns: int = 0  # So many leading columns are the index of a DataFrame.
    is_file: bool = True
    is_array: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    remarks: tuple[str, ...] = ()  # Sentences on how the source was read.

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def has_header(self) -> bool:
        return any(self.names[self.index_columns :])

    def label(self, column: int) -> str:
        """A column as messages show it."""
        return quote(self.names[column]) if self.names[column] else str(self.places[column])

    def named(self, names: Collection[str]) -> list[int]:
        """The columns that have any of these folded names."""
        return sorted(index for name in set(names) for index in self._by_name.get(name, ()))

    @functools.cached_property
    def _by_name(self) -> dict[str, list[int]]:
        found = collections.defaultdict(list)
        for index, name in enumerate(self.names):
            found[fold(name)].append(index)
        return dict(found)

    @functools.cached_property
    def _by_number(self) -> dict[str, int]:
        return {str(place): index for index, place in enumerate(self.places)}

    def select(self, names: Sequence[str]) -> list[int]:
        """The columns of these names, numbers, and ranges of numbers such as "20-127"."""
        found: list[int] = []
        for name in names:
            if self.named({fold(name)}) or not (span := _RANGE.fullmatch(fold(name))):
                found.append(self.find(name))
                continue
            first, last = int(span[1]), int(span[2])
            inside = [index for index, place in enumerate(self.places) if first <= place <= last]
            if not inside or first < 1 or last > self.places[-1]:
                raise InputError(
                    f"{self.source} has no columns {first}-{last}. Give a rising range within "
                    f"{max(self.places[0], 1)}-{self.places[-1]}."
                )
            found += inside
            if len(found) > len(self.names):
                raise InputError(f"{option('columns')} names a column twice. Drop one.")
        return found

    def find(self, name: str) -> int:
        """The column of this name, or else of this number."""
        found = self.named({fold(name)})
        if len(found) > 1:
            found = [index for index in found if self.names[index] == tidy(name)] or found
        if len(found) != 1 and name.strip() in self._by_number:
            return self._by_number[name.strip()]
        if len(found) > 1:
            raise InputError(
                f"{self.source}: columns {listing([str(self.places[i]) for i in found])} are all "
                f"named {quote(name)}. Rename them, or give the column by its number."
            )
        if found:
            return found[0]
        known = [other for other in self.names if other]
        mend = suggest(name, known) if known else "It has no header, so its columns go by number."
        raise InputError(f"{self.source} has no column {quote(name)}. {mend}")

    def numbers(
        self,
        columns: Sequence[int],
        *,
        mend: str = "Write a number.",
        percent: Collection[int] = (),
    ) -> Float[np.ndarray, "rows columns"]:
        """Finite numbers, with NaN where a cell is blank or spells a missing value.

        Ask for all columns at once: any of them may settle the decimal mark of the others.
        `mend` ends the message about a bad cell. Columns in `percent` may hold "5%" for 0.05.
        """
        from jaxprice.tables.numbers import parse

        return parse(self, columns, mend=mend, percent=percent)

    def labels(self, column: int) -> tuple[Int[np.ndarray, " rows"], list[str]]:
        """A code for each row, and the trimmed text of each code; a blank cell is ""."""
        return self.columns[column].factorize()

    def take(self, rows: slice | Int[np.ndarray, " kept"], *remarks: str) -> Table:
        return replace(
            self,
            columns=tuple(column[rows] for column in self.columns),
            rows=self.rows[rows],
            remarks=self.remarks + remarks,
        )

    def error(self, row: int, column: int, complaint: str) -> InputError:
        """An error that gives a cell's row, column and content, then the complaint."""
        cell = self.columns[column].cell(row)
        return InputError(
            f"{self.source}, row {self.rows[row]}, column {self.label(column)}: "
            f"{quote(cell) if cell else 'a blank cell'} {complaint}"
        )

    def reject(self, bad: Bool[np.ndarray, " rows"], column: int, complaint: str) -> None:
        """Refuse the first bad cell of a column, if there is one."""
        if bad.any():
            raise self.error(int(bad.argmax()), column, complaint)

    def report(self, summary: str, used: Collection[int]) -> None:
        """Say how a file was read. Of a DataFrame, speak only if something was left out."""
        unused = sorted(set(range(self.index_columns, len(self.names))) - set(used))
        sentences = [f"{self.source}: {summary}."]
        if unused:
            labels = listing([self.label(column) for column in unused])
            sentences.append(f"Set aside column{'s' * (len(unused) > 1)} {labels}.")
        if self.is_file or unused or self.remarks:
            note(" ".join([*sentences, *self.remarks]))


def check_size(source: str, rows: int, columns: int, *, bytes_per_cell: int = 32) -> None:
    """Refuse a table that is past the limits or would not fit in memory."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{source} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            f"Check that each buyer has a row, and the {option('delimiter')}."
        )
    size = f"{count(rows, 'row')} by {count(columns, 'column')}"
    if rows * columns > limits.TABLE_CELLS:
        raise InputError(
            f"{source} spans {size}, and the limit is {limits.TABLE_CELLS:,} cells. "
            "Use a sample of the rows."
        )
    needed = rows * (columns + 1) * bytes_per_cell
    limits.require_memory(needed, f"{source}, at {size},", "Use a sample of the rows.")


def read_table(source: Source, options: ReadOptions = DEFAULTS) -> Table:
    """The cells of a file or a DataFrame, with at least one row and one column."""
    from jaxprice.tables.sources import load

    table = load(source, options)
    if len(table) == 0 or len(table.columns) == table.index_columns:
        raise InputError(f"{table.source} has no rows of data. Check that it is the right table.")
    return _told_apart(replace(table, decimal=options.decimal), options.columns or ())


def _told_apart(table: Table, columns: Sequence[str]) -> Table:
    """Chosen columns that share a name get their numbers added to it."""
    try:
        chosen = set(table.select(columns))
    except InputError:  # In a long table these are names in the cells. Its reader judges them.
        return table
    uses = collections.Counter(fold(table.names[index]) for index in chosen)
    names = [
        f"{name} (column {place})" if name and index in chosen and uses[fold(name)] > 1 else name
        for index, (name, place) in enumerate(zip(table.names, table.places, strict=True))
    ]
    return replace(table, names=tuple(names))
