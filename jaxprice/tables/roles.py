"""Decides which columns of a table of values are goods, and refuses where it cannot know."""

from collections.abc import Sequence

import numpy as np

from jaxprice.core import limits
from jaxprice.core.errors import InputError
from jaxprice.tables import vocabulary
from jaxprice.tables.names import fold, quote
from jaxprice.tables.options import ReadOptions, option
from jaxprice.tables.table import Table

# An amount in a spelling that the reader does not know, such as "12 dinars".
_AMOUNT = r"^[^\pL\d#]*\d[\d.,]*[^\d]*$|\d[.,]\d+\D*$"
_FRACTION = r"^-?\d*[.,]\d*[1-9]\d*$"


def chosen(table: Table, name: str | None) -> int | None:
    """The column that an id or weight option names."""
    return None if name is None or fold(name) == "none" else table.find(name)


def find_weights(table: Table, options: ReadOptions, taken: Sequence[int | None]) -> int | None:
    if options.weight_column is not None:
        return chosen(table, options.weight_column)
    found = [
        column
        for column, name in enumerate(table.names)
        if column not in taken and vocabulary.is_weight_name(name)
    ]
    if len(found) > 1:
        raise InputError(
            f"{table.source}: columns {table.label(found[0])} and {table.label(found[1])} may "
            f"both be weights. Choose one with {option('weight_column')}."
        )
    return found[0] if found else None


def assign(table: Table, options: ReadOptions) -> tuple[list[int], list[int], int | None]:
    """The columns of goods, of ids and of weights in a wide table."""
    named_id = chosen(table, options.id_column)
    ids = [*range(table.index_columns), *([] if named_id is None else [named_id])]
    goods = [table.find(name) for name in options.columns or ()]
    weights = find_weights(table, options, [*goods, named_id])
    for column in {named_id, weights} & set(goods) | {named_id} & {weights}:
        if column is not None:
            raise InputError(
                f"{table.source}: column {table.label(column)} is given two roles. "
                "Name it as only one of a good, the id and the weight."
            )
    others = [i for i in range(len(table.names)) if i not in {*ids, weights}]
    if options.columns is None:
        check_goods_count(table.source, len(others) - 10)
        if options.id_column is None or named_id is not None:
            ids += [column for column in others if _is_id(table, column, options, ids)]
        goods = [column for column in others if column not in ids]
        for column in goods:
            _check_good(table, column, options)
    elif options.id_column is None:
        ids += [i for i in others if i not in goods and vocabulary.is_id_name(table.names[i])]
    if not goods:
        raise InputError(
            f"{table.source} has no column of values. Check the {option('delimiter')}, "
            f"or name the goods with {option('columns')}."
        )
    check_goods_count(table.source, len(goods))
    _check_distinct(table, goods)
    return goods, [column for column in ids if column != weights], weights


def check_goods_count(source: str, goods: int) -> None:
    if goods > limits.GOODS:
        raise InputError(
            f"{source} has more goods than the limit of {limits.GOODS:,}. "
            f"Choose some with {option('columns')}."
        )


def _is_id(table: Table, column: int, options: ReadOptions, known: Sequence[int]) -> bool:
    name, cells = table.names[column], table.columns[column]
    if table.is_array and cells.is_numeric:
        return False
    is_first = column == table.index_columns
    if is_first and vocabulary.is_good_name(name) and cells.is_text() and not options.layout:
        raise InputError(
            f"{table.source}: column {table.label(column)} suggests a row per good, but a table "
            f"of values has a row per buyer. Transpose it, or set {option('layout')}."
        )
    if vocabulary.is_id_name(name) or (is_first and table.has_header and not name):
        if not cells.is_text() and cells[:1000].matches(_FRACTION).any():
            if options.id_column is None:
                raise _doubt(table, column, "looks like an id column but holds fractions")
            return False
        return True
    if is_first and not (known and known[-1] >= table.index_columns) and cells.is_text():
        if cells[:1000].matches(_AMOUNT).mean() > 0.5:
            raise table.error(
                int(cells.missing().argmin()),
                column,
                f"is not a number. If the column names the buyers, set {option('id_column')}.",
            )
        return True
    if options.id_column is not None or (numbers := cells.integers()) is None:
        return False
    steps = np.diff(numbers)
    is_count = bool((steps == 1).all())
    if vocabulary.may_be_id_name(name):
        if is_first and is_count and len(numbers) > 2 and fold(name) != "x":
            return True
        if is_first and len(numbers) > 2 and (is_count or fold(name) != "x"):
            if len(np.unique(numbers)) == len(numbers):
                raise _doubt(table, column, "has a different whole number in every row")
    if len(table.names) - table.index_columns > 1:
        if is_count and len(numbers) >= (4 if is_first else 8):
            raise _doubt(table, column, "counts up row by row")
        if is_first and len(numbers) >= 12 and (steps > 0).all():
            raise _doubt(table, column, "holds whole numbers that rise row by row")
    return False


def _doubt(table: Table, column: int, reason: str) -> InputError:
    return InputError(
        f"{table.source}: column {table.label(column)} {reason}, so it may be an id or a good. "
        f'Name it with {option("id_column")}, or set that to "none" if it is a good.'
    )


def _check_good(table: Table, column: int, options: ReadOptions) -> None:
    name = table.names[column]
    where = f"{table.source}: column {table.label(column)}"
    choose = f"Name the goods with {option('columns')}"
    if table.columns[column].is_text():
        row = int(table.columns[column].missing().argmin())
        mend = f"{choose}, or an id column with {option('id_column')}."
        if len(table.names) <= 4 and options.layout is None:
            mend += f" For rows of buyer, good and value, set {option('layout', 'long')}."
        raise table.error(row, column, f"is not a number, nor is any cell of its column. {mend}")
    if table.has_header and not name:
        raise InputError(f"{where} has numbers but no name. Give it one. Or: {choose}.")
    if vocabulary.is_trait_name(name):
        raise InputError(f"{where} may describe the buyers and not be a good. {choose}.")
    if vocabulary.is_summary_name(name) and len(table.names) > 2:
        raise InputError(f"{where} may sum up the others and not be a good. {choose}.")
    is_n = fold(name) == "n" and not table.named({"m"})
    if options.weight_column is None and (is_n or vocabulary.may_be_weight_name(name)):
        raise InputError(
            f"{where} may be weights or a good. Name it with {option('weight_column')}, "
            'or set that to "none" if it is a good.'
        )


def _check_distinct(table: Table, goods: Sequence[int]) -> None:
    seen: dict[str | int, int] = {}
    for column in goods:
        key = fold(table.names[column]) or column
        if key in seen and seen[key] == column:
            raise InputError(f"{option('columns')} names {table.label(column)} twice. Drop one.")
        if key in seen:
            raise InputError(
                f"{table.source}: columns {table.places[seen[key]]} and {table.places[column]} "
                f"are both named {quote(table.names[column])}. Rename one, or choose the goods "
                f"by number with {option('columns')}."
            )
        seen[key] = column
