"""Finds what separates the cells of a text table.

The standard library's sniffer looks only at how often a mark occurs, so it takes decimal commas
for separators. This one also asks which mark leaves numbers between its occurrences.
"""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from jaxprice.tables.spelling import is_missing, is_number, is_text

NONE = "\x1f"  # The delimiter of a table of one column.
# Tabs and semicolons are rarely inside cells. Commas and spaces often are.
_PRIOR = {"\t": 0.31, ";": 0.3, "|": 0.1, ",": 0.01, " ": 0.0}


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return re.split(" +", line) if delimiter == " " else line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The commonest number of cells in the rows that hold numbers; of tied ones, the largest."""
    data = [row for row in rows if any(map(is_number, row[:100]))]
    widths = Counter(len(row) for row in data or rows if any(row))
    return max(widths, key=lambda width: (widths[width], width), default=1)


def sniff(lines: Sequence[str], decimal: str | None) -> str:
    lines = [line for line in lines if line.strip() and not line.startswith("# ")] or lines
    scores = {mark: _score(lines, mark) for mark in _PRIOR}
    # Spaces after commas, or beside a rarer mark, are padding.
    follows_commas = all(cell.endswith(",") for cell in lines[-1].split()[:-1] or [""])
    if follows_commas or any(scores[mark] > 0.01 for mark in "\t;|"):
        scores[" "] = 0
    best = max(scores, key=lambda mark: scores[mark])
    if best in ", " and _is_one_column(lines, best, decimal):
        return NONE
    return best if scores[best] else NONE


def _score(lines: Sequence[str], mark: str) -> float:
    try:
        rows = [split(line, mark) for line in lines]
    except csv.Error:  # The mark leaves a cell of absurd length.
        return 0
    width = usual_width(rows)
    if width == 1:
        # A header of several names shows the delimiter even so, and its short rows are refused.
        is_listed = mark != " " and bool(rows) and len(rows[0]) > 1 and f"{mark} " not in lines[0]
        return 0.001 if is_listed and all(map(is_text, rows[0])) else 0
    full = [row[:100] for row in rows if len(row) == width and any(row)]
    has_header = sum(map(is_text, full[0])) > len(full[0]) / 2
    body = full[has_header:] or full
    cells = [cell for row in body for cell in row]
    numeric = sum(is_number(cell) or is_missing(cell) for cell in cells) / len(cells)
    return numeric + has_header / 2 + len(full) / len(lines) / 2 + _PRIOR[mark]


def _is_one_column(lines: Sequence[str], mark: str, decimal: str | None) -> bool:
    """Whether the mark is inside numbers such as "1,5" and "12 €"."""
    body = lines[1:] or lines
    if any(map(is_text, body)):
        return False
    if mark == " ":
        return not all(re.fullmatch(r"[-+\d.,eE\s]+", line) for line in body)
    return decimal == ","
