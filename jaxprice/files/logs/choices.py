"""Cells that name or number the good that a buyer chose."""

import collections
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxprice.core.errors import InputError, suggest
from jaxprice.files.logs.columns import Columns, labels_of, whole
from jaxprice.tables import fold
from jaxprice.tables.names import listing, quote
from jaxprice.tables.options import option
from jaxprice.tables.roles.log_names import is_named
from jaxprice.tables.spelling import is_missing

NOTHING, UNKNOWN = -1, -2
_OUTSIDE = (
    "nothing|neither|none(?: of (?:these|them|the above))?|no (?:purchase|buy|choice|sale)"
    "|outside(?: (?:good|option))?|opt out|did not buy|walked away"
)


def means_nothing(label: str) -> bool:
    return is_missing(label) or is_named(label, _OUTSIDE)


def as_text(goods: Sequence[str]) -> list[str]:
    """Each name as a cell that a spreadsheet shows as text, and that is no other cell's name."""
    taken, cells = set(goods), []
    for cell in goods:
        if cell.lstrip().startswith(("=", "+", "-", "@")):
            while cell in taken:
                cell = f"'{cell}"
        cells.append(cell)
    return cells


def places(labels: Sequence[str], goods: Sequence[str]) -> Int[np.ndarray, " labels"]:
    """The good that each label names, or NOTHING, or UNKNOWN."""
    exact = {name: j for names in (as_text(goods), goods) for j, name in enumerate(names)}
    # Names that differ only in case must be spelt exactly.
    alike = collections.Counter(map(fold, goods))
    folded = {fold(good): j if alike[fold(good)] < 2 else UNKNOWN for j, good in enumerate(goods)}
    # A header often has "green_tea" or "green.tea" for the "green tea" of the cells.
    spaced = collections.Counter(map(_spaced, goods))
    loose = {_spaced(good): j for j, good in enumerate(goods) if spaced[_spaced(good)] < 2}

    def place(label: str) -> int:
        key = fold(label)
        for found in (exact.get(label), folded.get(key), folded.get(whole(key))):
            if found is not None:
                return found
        return NOTHING if means_nothing(label) else loose.get(_spaced(label), UNKNOWN)

    return np.array([place(label) for label in labels], np.int32)


def _spaced(name: str) -> str:
    return re.sub(r"(?<=[^\W\d])[_.-](?=[^\W\d])", " ", fold(name))


def read_choices(columns: Columns, column: int, goods: Sequence[str]) -> Int[np.ndarray, " rows"]:
    """The good that each row chose, or NOTHING."""
    table, options = columns.table, columns.options
    codes, labels = labels_of(table.columns[column])
    keys = [whole(fold(label)) for label in labels]
    found = places(labels, goods)
    if options.outside is not None:
        found[[key == fold(options.outside) for key in keys]] = NOTHING
    if meanings := options.codes():
        meant = dict(zip(map(fold, meanings), places([*meanings.values()], goods), strict=True))
        for name in meanings.values():
            if places([name], goods)[0] == UNKNOWN:
                raise InputError(
                    f"{option('choice_codes')} names {quote(name)}, which has no price in "
                    f"{table.source}. {suggest(name, goods)}"
                )
        found = np.array([meant.get(key, old) for key, old in zip(keys, found, strict=True)])
    elif options.numbered_from is not None or (found == UNKNOWN).any():
        _number(columns, column, goods, keys, found)
    chosen = found[codes]
    if (chosen == UNKNOWN).any():
        row = int((chosen == UNKNOWN).argmax())
        mend = (
            f"{suggest(labels[codes[row]][:100], goods)} Leave it blank if she bought nothing, or "
            f"say what it stands for with {option('choice_codes')}."
        )
        raise table.error(row, column, f"has no price column. {mend}")
    return chosen


def _number(
    columns: Columns,
    column: int,
    goods: Sequence[str],
    keys: Sequence[str],
    found: Int[np.ndarray, " labels"],
) -> None:
    """Fill in `found` for choices that count the goods in the order of their prices."""
    numbers = {i: int(key) for i, key in enumerate(keys) if re.fullmatch("-?[0-9]{1,9}", key)}
    start, seen = columns.options.numbered_from, set(numbers.values())
    if start is None:
        if all(good.isdecimal() for good in goods):  # The numbers are names, and no good is 0.
            found[[i for i, n in numbers.items() if n == 0 and found[i] == UNKNOWN]] = NOTHING
            return
        if not numbers or any(k != NOTHING for i, k in enumerate(found) if i not in numbers):
            return
        if min(seen) < 1 or max(seen) != len(goods) or (found >= 0).any():
            raise InputError(
                f"{columns.table.source}: column {columns.table.label(column)} numbers the choices "
                f"from {min(seen)} to {max(seen)}, which leaves open which good is which. Set "
                f"{option('numbered_from')} to 0 or 1, the number of {quote(goods[0])}, or give "
                f'{option("choice_codes")}, such as "1={goods[0]},0=none".'
            )
        start = 1
    for i, number in numbers.items():
        good = number - start
        found[i] = good if 0 <= good < len(goods) else NOTHING if good == -1 else UNKNOWN
    pairs = [f"{j + start} for {quote(good)}" for j, good in enumerate(goods)]
    pairs += [f"{start - 1} for nothing"] * (start - 1 in seen)
    columns.remarks.append(f"In column {columns.table.label(column)}, took {listing(pairs)}.")
