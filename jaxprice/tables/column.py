"""One column of cells, held in Arrow so that no step loops over a large table in Python."""

from __future__ import annotations

import decimal
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.tables.spelling import MISSING, NUMBER, SPACES

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


def mask(flags: pa.ChunkedArray) -> Bool[np.ndarray, " rows"]:
    return pc.fill_null(flags, False).to_numpy()


def present(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Trimmed cells, with every spelling of a missing value made null."""
    text = pc.utf8_trim(text, SPACES)
    missing = pc.is_in(pc.ascii_lower(text), pa.array(sorted(MISSING)))
    return pc.if_else(missing, None, text) if pc.any(missing).as_py() else text


@dataclass(frozen=True)
class Column:
    cells: pa.ChunkedArray  # Strings or numbers, null where empty.
    # In a column of both kinds, the cells that were stored as numbers, and NaN elsewhere.
    # No decimal mark applies to them.
    stored: Float[np.ndarray, " rows"] | None = None

    @classmethod
    def of_objects(cls, objects: Iterable[object]) -> Column:
        text, stored = [], []
        for cell in objects:
            shown, number = None if cell is None else str(cell), np.nan
            if isinstance(cell, numbers.Real | decimal.Decimal) and not isinstance(cell, bool):
                number = float(cell)
                shown = None if number != number else str(cell).removesuffix(".0")
            text.append(shown or None)
            stored.append(number)
        return cls(pa.chunked_array([pa.array(text, pa.string())]), np.array(stored, float))

    @property
    def is_numeric(self) -> bool:
        return pa.types.is_integer(self.cells.type) or pa.types.is_floating(self.cells.type)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: slice | Int[np.ndarray, " kept"]) -> Column:
        cells = self.cells[rows] if isinstance(rows, slice) else self.cells.take(rows)
        return Column(cells, None if self.stored is None else self.stored[rows])

    def text(self) -> pa.ChunkedArray:
        cells = pc.cast(self.cells, pa.string()) if self.is_numeric else self.cells
        return pc.fill_null(pc.utf8_trim(cells, SPACES), "")

    def strings(self) -> list[str]:
        return self.text().to_pylist()

    def cell(self, row: int) -> str:
        return self[row : row + 1].strings()[0]

    def matches(self, pattern: str) -> Bool[np.ndarray, " rows"]:
        return mask(pc.match_substring_regex(self.text(), pattern))

    def empty(self) -> Bool[np.ndarray, " rows"]:
        if self.is_numeric or self.cells.null_count == len(self):
            return mask(pc.is_null(self.cells))
        return mask(pc.equal(self.text(), ""))

    def is_empty(self) -> bool:
        return bool(self[:16].empty().all() and self.empty().all())

    def missing(self) -> Bool[np.ndarray, " rows"]:
        return mask(pc.is_null(present(self.text())))

    def is_text(self) -> bool:
        """Whether the column holds words and not a single number."""
        if self.is_numeric or self[:16].matches(NUMBER).any():
            return False
        return not self.missing().all() and not self.matches(NUMBER).any()

    def integers(self) -> Int[np.ndarray, " rows"] | None:
        """The cells, if every one is written as a whole number."""
        if pa.types.is_floating(self.cells.type):
            return None
        if not self[:16].matches("^[0-9]{1,18}$").all():
            return None
        try:
            return pc.cast(self.text(), pa.int64()).to_numpy()
        except pa.ArrowInvalid:
            return None

    def factorize(self) -> tuple[Int[np.ndarray, " rows"], list[str]]:
        """A code for each cell, and the text of each code, in order of first appearance."""
        text = self.text()
        distinct = pc.unique(text)
        return pc.index_in(text, distinct).to_numpy().astype(np.int64), distinct.to_pylist()
