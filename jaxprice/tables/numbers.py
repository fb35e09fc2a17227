"""Cells as numbers, under one decimal mark and one currency for the whole table."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxprice.tables.column import Column, mask, present
from jaxprice.tables.names import quote
from jaxprice.tables.options import option
from jaxprice.tables.spelling import (
    ACCOUNTING_ZERO,
    CURRENCY,
    GROUPERS,
    MINUSES,
    NUMBER,
    SPACES,
    is_number,
    number_pattern,
)

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

    from jaxprice.tables.table import Table

_MARKS = {".": "point", ",": "comma"}
_SAMPLE = 64


def parse(
    table: Table, columns: Sequence[int], *, mend: str, percent: Collection[int]
) -> Float[np.ndarray, "rows columns"]:
    written = {index: _written(table.columns[index]) for index in columns}
    texts = {index: text for index, text in written.items() if text is not None}
    decimal, reason = table.decimal, f"{option('decimal')} says otherwise"
    if decimal is None:
        decimal, reason = _settle_decimal(table, texts)
    currencies: list[str] = []
    result = np.empty((len(columns), len(table)))
    for numbers, index in zip(result, columns, strict=True):
        column = table.columns[index]
        if column.is_numeric:
            numbers[:] = column.cells.to_numpy()
        elif (plain := _plain(texts[index], decimal)) is not None:
            numbers[:] = plain
        else:
            text = present(texts[index])
            if (plain := _plain(text, decimal)) is None:
                _check_spelling(table, index, text, decimal, reason, mend)
                if index not in percent:
                    table.reject(_find(text, "%"), index, "is a percentage. Write an amount.")
                plain = _dressed(_without_currency(table, index, text, currencies), decimal)
            numbers[:] = plain
        if column.stored is not None:
            np.copyto(numbers, column.stored, where=~np.isnan(column.stored))
        table.reject(np.isinf(numbers), index, f"is not a finite number. {mend}")
    return np.ascontiguousarray(result.T)


def _written(column: Column) -> pa.ChunkedArray | None:
    """The cells that were stored as text."""
    if column.is_numeric:
        return None
    if column.stored is None:
        return column.cells
    return pc.if_else(pa.array(np.isnan(column.stored)), column.cells, None)


def _find(text: pa.ChunkedArray, pattern: str) -> Bool[np.ndarray, " rows"]:
    return mask(pc.match_substring_regex(text, pattern))


def _may_hold(text: pa.ChunkedArray, letters: str) -> bool:
    """A scan of the raw bytes, far quicker than one cell by cell. False is certain."""
    buffers = (chunk.buffers()[2] for chunk in text.chunks)
    raws = (buffer.to_pybytes() for buffer in buffers if buffer is not None)
    return any(letter.encode() in raw for raw in raws for letter in letters)


def _settle_decimal(table: Table, texts: dict[int, pa.ChunkedArray]) -> tuple[str, str]:
    """The decimal mark, and the cell that shows it."""
    doubtful: dict[str, tuple[int, int]] = {}
    for rows in (slice(_SAMPLE), slice(None)):
        for index, whole in texts.items():
            if not _may_hold(whole[rows], ".,"):
                continue
            text = pc.utf8_trim(whole[rows], SPACES)
            fits = {mark: _find(text, number_pattern(mark)) for mark in _MARKS}
            if (telling := fits["."] != fits[","]).any():
                row = int(telling.argmax())
                mark = "." if fits["."][row] else ","
                cell = quote(table.columns[index].cell(row))
                return mark, f"row {table.rows[row]} has {cell}"
            for mark in _MARKS:
                if (both := fits["."] & _find(text, f"[0-9][{mark}][0-9]")).any():
                    doubtful.setdefault(mark, (int(both.argmax()), index))
    for mark, (row, index) in doubtful.items():
        if _is_open(mark, table.delimiter, texts.values()):
            raise table.error(
                row,
                index,
                f"is ambiguous: its {_MARKS[mark]} may mark decimals or thousands, and no other "
                f'cell settles it. Give the decimal mark, "." or ",", with {option("decimal")}.',
            )
    return ".", "the other cells have a decimal point"


def _is_open(mark: str, delimiter: str | None, texts: Collection[pa.ChunkedArray]) -> bool:
    """Whether a table whose only marks are like "1,234" or "1.234" could mean either."""

    def somewhere(pattern: str) -> bool:
        return any(_find(text, pattern).any() for text in texts)

    if delimiter == ";":
        return True
    if mark == ",":
        return not somewhere("^[ (-]*[$£] *[0-9]+,")
    if somewhere(f"{CURRENCY} *$|€"):
        return True
    # A writer that pads 1.2 to "1.200" would pad "950" as well.
    return delimiter != "," and somewhere("[.][0-9][0-9]0") and somewhere("^ *[0-9]{1,3} *$")


def _plain(text: pa.ChunkedArray, decimal: str) -> Float[np.ndarray, " rows"] | None:
    """The numbers, if no cell has more than a sign, digits, a decimal mark and an exponent."""
    try:
        for part in (text[:_SAMPLE], text):  # A cast that fails is slow, so try a few cells first.
            if decimal == ",":
                if _may_hold(part, ".") and mask(pc.match_substring(part, ".")).any():
                    return None
                part = pc.replace_substring(part, ",", ".")
            numbers = pc.cast(part, pa.float64())
    except pa.ArrowInvalid:
        return None
    return numbers.to_numpy()


def _check_spelling(
    table: Table, index: int, text: pa.ChunkedArray, decimal: str, reason: str, mend: str
) -> None:
    good = _find(text, f"{number_pattern(decimal)}|{ACCOUNTING_ZERO}")
    if not (bad := ~good & mask(pc.is_valid(text))).any():
        return
    row = int(bad.argmax())
    cell = text[row].as_py()
    if "inf" in cell.lower() and is_number(cell):
        raise table.error(row, index, f"is not a finite number. {mend}")
    if re.match(NUMBER, cell[:400]):
        other = _MARKS["," if decimal == "." else "."]
        raise table.error(
            row,
            index,
            f"is a number only with a decimal {other}, but {reason}. "
            "Use one decimal mark throughout.",
        )
    raise table.error(row, index, f"is not a number. {mend}")


def _without_currency(
    table: Table, index: int, text: pa.ChunkedArray, seen: list[str]
) -> pa.ChunkedArray:
    """Strip the table's one currency sign, which `seen` carries from column to column."""
    if not (priced := _find(text, CURRENCY)).any():
        return text
    if not seen:
        seen.append(re.findall(CURRENCY, text[int(priced.argmax())].as_py())[0])
    bare = pc.replace_substring(text, seen[0], "")
    table.reject(
        _find(bare, f"[^-+0-9eE.,()%{GROUPERS}{MINUSES}]"),
        index,
        f"is not in {seen[0]}, as other cells are. Give all amounts in one currency.",
    )
    return bare


def _dressed(text: pa.ChunkedArray, decimal: str) -> Float[np.ndarray, " rows"]:
    """The numbers in cells whose spelling has been checked."""
    swaps = dict.fromkeys(GROUPERS + ")", "") | dict.fromkeys(MINUSES + "(", "-")
    # "12." is twelve under either mark.
    swaps |= {",": ""} if decimal == "." else {".": "", ",": "."}
    swaps["%"] = ""
    scale = np.where(_find(text, "%"), 100, 1) if _may_hold(text, "%") else 1
    for old, new in swaps.items():
        if _may_hold(text, old):
            text = pc.replace_substring(text, old, new)
    text = pc.if_else(pc.equal(text, "-"), "0", text)
    return pc.cast(text, pa.float64()).to_numpy() / scale
