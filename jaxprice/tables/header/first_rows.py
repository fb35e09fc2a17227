"""Tells titles, a header and data apart, from the first rows of a table that are not empty."""

import itertools
import re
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
    # Look for a row of words that names every column below it, but perhaps an index.
    filled = [_filled(row) for row in head]
    for place, row in enumerate(head[:-1]):
        if any(map(is_number, row)):
            # "Respondents, 60" may stand above a header. Other rows with numbers are data.
            is_small = len(filled[place]) <= 2 and (any(apart[place:]) or len(filled[-1]) > 2)
            if widths[place] == widths[-1] and not (is_small and is_text(row[filled[place][0]])):
                break
            continue
        used = sorted(set().union(*filled[place + 1 :]))
        needed = used[1:] or used
        if set(needed) <= set(filled[place]) and any(is_text(row[column]) for column in needed):
            below = head[place + 1]
            names_follow = not any(map(is_number, below)) and is_text(below[needed[-1]])
            words = [*itertools.takewhile(lambda row: not any(map(is_number, row)), head[place:])]
            is_set_off = (
                any(apart[place : place + len(words) - 1]) or widths[place] != widths[place + 1]
            )
            if not (names_follow and (is_set_off or len(filled[place]) < len(filled[place + 1]))):
                return place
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
    """Whether the first row names the columns."""
    # A row per column that is in use: the first cell, and the filled cells below it.
    columns = [(first, [*filter(None, rest)]) for first, *rest in zip(*head, strict=True)]
    columns = [(first, rest) for first, rest in columns if first or rest]
    tops = [first for first, rest in columns if 2 * sum(map(is_text, rest[:9])) <= len(rest[:9])]
    words, numbers = sum(map(is_text, tops)), sum(map(is_number, tops))
    has_role = any(is_id_name(cell) or is_weight_name(cell) for cell in head[0])
    if has_role or words > numbers or not tops:
        return True
    verdict = None if words else numbers > 0 and _are_codes(columns, len(head) - 1)
    if verdict is None:
        shown = ", ".join(quote(first) for first, _ in columns[:6])
        raise InputError(
            f"{where} is ambiguous: {shown} may be names of goods or a buyer's values. "
            "Say which with --header or --no-header (header= in Python)."
        )
    return verdict


def _are_codes(columns: Sequence[tuple[str, list[str]]], height: int) -> bool | None:
    """Whether a first row of numbers names the goods, or None if it well might."""
    corner, stub = columns[0]
    named = columns if is_number(corner) else columns[1:]
    codes = [first for first, _ in named]
    if not height or not all(map(str.isdecimal, codes)) or len(set(codes)) < len(codes):
        return False
    # pandas numbers unnamed columns from 0, and writes floats with a decimal mark.
    from_zero = codes == [str(place) for place in range(len(codes))]
    if not corner and len(set(stub)) == height:
        is_index = all(map(str.isdecimal, stub))
        if all(map(is_text, stub)) or (is_index and from_zero):
            return True
        if is_index and height > 2 and stub == sorted(stub, key=lambda cell: (len(cell), cell)):
            return None
    cells = [cell for _, rest in named[:100] for cell in rest if not is_missing(cell)]
    pointed = sum(not cell.lstrip("-").isdecimal() for cell in cells)
    if from_zero and cells and pointed == len(cells) and (len(codes) > 1 or height > 2):
        return True
    # Article numbers and years stand out: whole above fractions, or longer than every value.
    longest = max((len(re.split("[.,]", cell)[0]) for cell in cells), default=0)
    are_longer = height > 1 and min(map(len, codes), default=0) > max(longest, 2)
    are_whole = len(cells) >= 8 and pointed >= 0.8 * len(cells)
    return None if len(codes) > 1 and (from_zero or are_longer or are_whole) else False
