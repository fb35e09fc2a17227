"""What the readers of the three kinds of workbook have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from jaxprice.tables.size import check_size

Rows: TypeAlias = list[list[Any]]


class Sheet(NamedTuple):
    is_visible: bool
    read: Callable[[str], Rows]  # Takes the sheet's label for messages.


def check_sheet(label: str, height: int, width: int) -> None:
    check_size(label, height, width, bytes_per_cell=128)  # Each cell is a Python object.


def with_cells(rows: Rows, cells: dict[tuple[int, int], str]) -> Rows:
    """The rows, all of one width, with these cells put in by row and column."""
    rows += [[] for _ in range(len(rows), max((row + 1 for row, _ in cells), default=0))]
    width = max([0, *map(len, rows), *(column + 1 for _, column in cells)])
    rows = [row if len(row) == width else row + [""] * (width - len(row)) for row in rows]
    for (row, column), cell in cells.items():
        rows[row][column] = cell
    return rows
