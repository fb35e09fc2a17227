"""The cells of a sheet or a text file, before the table is found among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxprice.tables.cells.column import Column

if TYPE_CHECKING:
    from jaxtyping import Int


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
        # Arrow joins all the chunks of a column to take rows from it, so slice first.
        span = slice(int(rows[0]), int(rows[-1]) + 1)
        columns = [column[span][rows - rows[0]].strings() for column in self.columns]
        return [list(row) for row in zip(*columns, strict=True)]
