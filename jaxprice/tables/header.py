"""Tells titles, a header and data apart, from the first rows of a table that are not empty."""

from collections.abc import Sequence

from jaxprice.core.errors import InputError
from jaxprice.tables.names import quote
from jaxprice.tables.spelling import is_missing, is_number, is_text
from jaxprice.tables.vocabulary import is_id_name, is_weight_name

Rows = Sequence[Sequence[str]]


def _filled(row: Sequence[str]) -> list[int]:
    return [place for place, cell in enumerate(row) if cell]


def count_titles(head: Rows, apart: Sequence[bool], widths: Sequence[int]) -> int:
    """How many rows stand above the table.

    `apart` says which rows have an empty row below, and `widths` with how many cells each was
    written.
    """
    filled = [_filled(row) for row in head]
    # First look for a row of words that names every column below it, but perhaps an index.
    for place, row in enumerate(head[:-1]):
        used = sorted({column for below in filled[place + 1 :] for column in below})
        has_numbers = any(map(is_number, row))
        covers = set(used[1:] or used) <= set(filled[place])
        if covers and not has_numbers and any(is_text(row[column]) for column in used[1:] or used):
            words_follow = not any(is_number(cell) for cell in head[place + 1])
            is_set_off = apart[place] or widths[place] != widths[place + 1]
            is_shorter = len(filled[place]) < len(filled[place + 1])
            names_follow = words_follow and any(
                map(is_text, head[place + 1][1:] or head[place + 1])
            )
            if not (names_follow and (is_set_off or is_shorter)):
                return place
        elif has_numbers and len(filled[place]) > 1 and widths[place] == widths[-1]:
            # "Respondents, 60" may stand above a header. Numbers alone are data.
            if len(filled[place]) > 2 or not is_text(row[filled[place][0]]):
                break
    # Without one, only lone phrases are titles.
    titles = 0
    while titles < len(head) - 1 and _is_lone_phrase(head, titles, apart, widths):
        titles += 1
    return titles


def _is_lone_phrase(head: Rows, place: int, apart: Sequence[bool], widths: Sequence[int]) -> bool:
    filled = _filled(head[place])
    below = head[place + 1 :]
    if len(filled) > 1 or not is_text(head[place][filled[0]]):
        return False
    if all(len(_filled(row)) == 1 and row[filled[0]] for row in below):
        return False
    if apart[place] or widths[place] < widths[place + 1]:
        return True
    # Above a column of names it is one more name, and above numbers perhaps a bad cell.
    return " " in head[place][filled[0]] and not all(is_text(row[filled[0]]) for row in below[1:2])


def is_header(head: Rows, where: str) -> bool:
    first, body = head[0], head[1:]
    columns = [[row[place] for row in body if row[place]] for place in range(len(first))]
    used = [place for place, cell in enumerate(first) if cell or columns[place]]
    numeric = [p for p in used if 2 * sum(map(is_text, columns[p])) <= len(columns[p])]
    words = [first[place] for place in numeric if is_text(first[place])]
    numbers = [first[place] for place in numeric if is_number(first[place])]
    if not numbers:
        return bool(words) or not numeric or is_id_name(first[used[0]])
    has_role = any(is_id_name(cell) or is_weight_name(cell) for cell in first if is_text(cell))
    if len(words) > len(numbers) or (has_role and not _is_label(first, columns, used[0])):
        return True
    if not words:
        are_codes = all(map(str.isdigit, numbers)) and len(set(numbers)) == len(numbers)
        if not are_codes or not body or any(is_missing(first[place]) for place in used[1:]):
            return False
        corner, stub = first[used[0]], columns[used[0]]
        counts = numbers == [str(place) for place in range(len(numbers))]
        cells = [cell for p in numeric if first[p] for cell in columns[p] if is_number(cell)]
        pointed = sum(not cell.lstrip("-").isdigit() for cell in cells)
        if not corner and len(stub) == len(body):
            # An empty corner, above an index.
            is_index = len(set(stub)) == len(stub) and all(map(str.isdigit, stub))
            if all(map(is_text, stub)) or (is_index and counts):
                return True
            if not is_index or len(body) < 3:
                return False
        elif counts and len(numbers) > 1:
            # pandas numbers unnamed columns from 0, and writes the values with a decimal point.
            if cells and pointed == len(cells):
                return True
        elif counts:
            if not cells or pointed < len(cells):
                return False
        elif len(numbers) < 2 or len(cells) < 8 or pointed < 0.8 * len(cells):
            return False
    shown = ", ".join(quote(first[place]) for place in used[:6])
    raise InputError(
        f"{where} is ambiguous: {shown} may be names of goods or a buyer's values. "
        "Say which with --header or --no-header (header= in Python)."
    )


def _is_label(first: Sequence[str], columns: Rows, place: int) -> bool:
    """Whether the corner cell is like "buyer 1": one of the ids below it, not their name."""
    return any(map(str.isdigit, first[place])) and all(map(is_text, columns[place]))
