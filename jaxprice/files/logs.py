"""Purchase logs: a row for each arriving buyer, with the prices she saw and what she took."""

import collections
import dataclasses
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from jaxprice.core import checks
from jaxprice.core.errors import InputError, suggest
from jaxprice.files.atomic import replacing
from jaxprice.tables import ReadOptions, Source, Table, fold, match_names, read_table
from jaxprice.tables.names import count
from jaxprice.tables.options import DEFAULTS

if TYPE_CHECKING:
    import pandas as pd

_NOTHING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nothing", "-", ".", "?"}


@dataclasses.dataclass(frozen=True)
class PurchaseLog:
    goods: tuple[str, ...]
    prices: Float[np.ndarray, "rounds goods"]
    """NaN where a good was off the shelf."""
    bought: Float[np.ndarray, "rounds goods"]
    unit_demand: bool
    table: Table | None = None
    """Where it was read from, so that a message can name a row."""
    counts: Float[np.ndarray, " rounds"] | None = None
    """The buyers that each row stands for, when rows are grouped. They then have no order."""
    answered: Bool[np.ndarray, " rounds"] | None = None
    """False for a quote whose answer is not known. Its row of `bought` is 0."""

    def where(self, row: int) -> str:
        """The source of a round and its row there, for a message."""
        if self.table is None:
            return f"the log, row {row + 1}"
        return f"{self.table.source}, row {self.table.rows[row]}"

    def to_pandas(self, **leading: Any) -> "pd.DataFrame":
        """The log in the form that `read_log` reads, after any `leading` columns."""
        return self._frame(self.goods, leading)

    def write_csv(self, path: str | os.PathLike[str], **leading: Any) -> None:
        """Write `to_pandas(**leading)` atomically, with no cell that a spreadsheet would run."""
        frame = self._frame(as_text(self.goods), leading)
        with replacing(path) as file:
            frame.to_csv(file, index=False)

    def _frame(self, choices: Sequence[str], leading: dict[str, Any]) -> "pd.DataFrame":
        import pandas as pd

        columns = leading | {f"price.{g}": self.prices[:, j] for j, g in enumerate(self.goods)}
        if self.unit_demand:
            choice = np.where(self.bought.any(1), self.bought.argmax(1), -1)
            columns["choice"] = np.array([*choices, ""], object)[choice]
        else:
            columns |= {f"quantity.{g}": self.bought[:, j] for j, g in enumerate(self.goods)}
        extra = {"count": self.counts, "answered": self.answered}
        return pd.DataFrame(columns | {k: v for k, v in extra.items() if v is not None})


def as_text(goods: Sequence[str]) -> list[str]:
    """Each name as a cell that a spreadsheet shows as text, and that is no other good's name."""
    taken, cells = set(goods), []
    for cell in goods:
        if cell.lstrip().startswith(("=", "+", "-", "@")):
            while cell in taken:
                cell = f"'{cell}"
        cells.append(cell)
    return cells


def read_log(source: Source, options: ReadOptions = DEFAULTS, **given: Any) -> PurchaseLog:
    """Read `price.<good>` columns, and `choice` or `quantity.<good>` columns. Ignore others."""
    for name in given:
        checks.choice("An option for reading a log", name, ReadOptions.__dataclass_fields__)
    options = dataclasses.replace(options, **given)
    table = read_table(source, dataclasses.replace(options, header=True))
    goods, priced = _prefixed(table, "price")
    counted, quantities = _prefixed(table, "quantity")
    has_choice = bool(table.named({"choice"}))
    if not goods or has_choice == bool(counted):
        raise InputError(
            f"{table.source} is not a purchase log. It needs a header with price.<good> columns, "
            "and either a choice column or quantity.<good> columns, not both."
        )
    match_names(goods, goods, wanted_in="the log", found_in=table.source)
    if has_choice:
        answers = [table.find("choice")] * len(goods)
        prices = table.numbers(priced, mend="Leave it blank if the good was off the shelf.")
        bought = _choices(table, answers[0], goods)
    else:
        match_names(counted, goods, wanted_in="the quantities", found_in="the prices")
        order = match_names(goods, counted, wanted_in="the prices", found_in="the quantities")
        answers = [quantities[index] for index in order]
        prices, bought = np.hsplit(table.numbers([*priced, *answers]), 2)
        bought = np.nan_to_num(bought)
    for j, column in enumerate(answers):
        table.reject(bought[:, j] < 0, column, "is negative. Give 0 or more.")
        unpriced = np.isnan(prices[:, j]) & (bought[:, j] > 0)
        table.reject(
            unpriced, column, "was bought with no price, so off the shelf. Give its price."
        )
    answered = None
    for column in table.named({"answered"}):
        codes, labels = table.labels(column)
        answered = np.array([fold(label) in ("true", "1") for label in labels])[codes]
        answers = [*answers, column]
    table.report(
        f"read {count(len(table), 'buyer')} and {count(len(goods), 'good')}", [*priced, *answers]
    )
    return PurchaseLog(goods, prices, bought, has_choice, table, answered=answered)


def _prefixed(table: Table, prefix: str) -> tuple[tuple[str, ...], list[int]]:
    pattern = re.compile(rf"{prefix} ?\. ?(.+)", re.IGNORECASE)
    found = {
        i: match[1] for i, name in enumerate(table.names) if (match := pattern.fullmatch(name))
    }
    return tuple(found.values()), list(found)


def _choices(
    table: Table, column: int, goods: tuple[str, ...]
) -> Float[np.ndarray, "rounds goods"]:
    codes, labels = table.labels(column)
    places = {fold(good): index for index, good in enumerate(goods)}
    # A column of numbers with blanks comes back from pandas as 7.0 for the good named 7.
    places = {f"{name}.0": index for name, index in places.items() if name.isdigit()} | places
    places = dict.fromkeys(_NOTHING, -1) | places
    # Names that differ only in case must be spelt exactly.
    alike = collections.Counter(map(fold, goods))
    places = {name: index for name, index in places.items() if alike[name] < 2}
    exact = {name: j for names in (as_text(goods), goods) for j, name in enumerate(names)}
    chosen = np.array([exact.get(label, places.get(fold(label), -2)) for label in labels])[codes]
    if (chosen == -2).any():
        row = int((chosen == -2).argmax())
        mend = f"{suggest(labels[codes[row]], goods)} Leave it blank if she bought nothing."
        raise table.error(row, column, f"has no price column. {mend}")
    return (chosen[:, None] == np.arange(len(goods))).astype(np.float64)
