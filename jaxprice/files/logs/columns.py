"""Finds the role of each column of a purchase log, and reads the cells of each role."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from jaxprice.core.errors import InputError
from jaxprice.files.logs.options import LogOptions
from jaxprice.tables import Table, fold
from jaxprice.tables.cells.column import Column, mask
from jaxprice.tables.names import count, listing, quote
from jaxprice.tables.options import option
from jaxprice.tables.roles import log_names as names
from jaxprice.tables.spelling import is_missing
from jaxprice.tables.vocabulary import is_id_name

_YES = {"1", "true", "t", "yes", "y", "x", "✓", "wahr", "ja", "vrai", "oui", "verdadero", "sí"}
_NO = {"0", "false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso"}
_TOTAL = "((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|gesamtergebnis)( ?[:(].*)?"
_AVERAGE = "(mean|average|avg|median):?|totals? .*|.* total"
_HALF_CENT = 0.00501  # What a till's rounding can add to the money paid.
_MOST_BUYERS = 2.0**53  # Past this, a float no longer counts one by one.


@dataclass(frozen=True)
class Rounds:
    """What either layout comes to."""

    goods: tuple[str, ...]
    prices: Float[np.ndarray, "rounds goods"]
    bought: Float[np.ndarray, "rounds goods"]
    unit_demand: bool
    first: Int[np.ndarray, " rounds"]  # The first row of each round.
    round_of: Int[np.ndarray, " rows"]


def codes_of(column: Column) -> tuple[Int[np.ndarray, " rows"], pa.Array]:
    """A code for each cell and the cell of each code. Numbers are not spelt out on the way."""
    cells = column.cells if column.is_numeric else column.text()
    distinct = pc.unique(cells)
    return pc.index_in(cells, distinct).to_numpy(), distinct


def labels_of(column: Column) -> tuple[Int[np.ndarray, " rows"], list[str]]:
    codes, distinct = codes_of(column)
    return codes, pc.fill_null(pc.cast(distinct, pa.string()), "").to_pylist()


def whole(label: str) -> str:
    """A column of numbers with blanks comes back from pandas with 7.0 for 7."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", label)


def _sums_up(cells: Float[np.ndarray, " rows"], rounds: Rounds, good: int | None) -> bool:
    """Whether a column only repeats each buyer's units or the money paid, for one good or all."""
    goods = slice(None) if good is None else [good]
    with np.errstate(over="ignore", invalid="ignore"):
        units = rounds.bought[:, goods].sum(1)
        paid = np.nansum((rounds.prices * rounds.bought)[:, goods], axis=1)
        slack = np.minimum(_HALF_CENT, 0.1 * np.abs(paid))  # A tiny price is not rounded to cents.
        return any(
            np.allclose(told, units) or np.allclose(told, paid, atol=slack)
            for told in (cells[rounds.first], np.bincount(rounds.round_of, cells))
        )


@dataclass
class Columns:
    """A log's table while it is read: which columns have a role, and what to tell the user."""

    table: Table
    options: LogOptions
    used: set[int] = field(default_factory=set)
    ignored: set[int] = field(default_factory=set)
    remarks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.ignored |= {self.table.find(name) for name in self.options.ignored()}

    def free(self) -> dict[int, str]:
        taken = self.used | self.ignored
        return {i: name for i, name in enumerate(self.table.names) if i not in taken}

    def named(self, words: str) -> list[int]:
        return [i for i, name in self.free().items() if names.is_named(name, words)]

    def given(self, role: str) -> str | None:
        return getattr(self.options, role, None)

    def is_off(self, role: str) -> bool:
        return fold(self.given(role) or "") == "none"

    def one(self, role: str, *guesses: Sequence[int]) -> int | None:
        """The column that an option names, or else the only one of the first guess that has any."""
        if self.is_off(role):
            return None
        given = self.given(role)
        found = next(filter(None, guesses), []) if given is None else [self.table.find(given)]
        if len(found) > 1:
            settle = option(role if hasattr(self.options, role) else "ignore_columns")
            raise InputError(
                f"{self.table.source}: columns {self.listed(found)} have names for the same "
                f"thing. Settle it with {settle}."
            )
        if found and found[0] in self.used:
            raise self.doubt(found[0], "is given two roles", f"Check {option(role)}")
        self.used.update(found)
        return found[0] if found else None

    def each(self, role: str, guess: Callable[[str], str | None]) -> dict[int, str]:
        """The good of each column that fits the option's pattern, or else the guess."""
        given = self.given(role)
        if given is None:
            return {i: good for i, name in self.free().items() if (good := guess(name))}
        if "*" not in given:
            return {}
        pattern = re.compile("(.+)".join(map(re.escape, given.split("*", 1))), re.IGNORECASE)
        found = {i: m[1].strip() for i, n in self.free().items() if (m := pattern.fullmatch(n))}
        if not found:
            raise InputError(
                f"{self.table.source} has no column like {quote(given)}. Check {option(role)}."
            )
        return found

    def listed(self, columns: Sequence[int]) -> str:
        return listing([self.table.label(column) for column in columns])

    def doubt(self, column: int, reason: str, mend: str) -> InputError:
        return InputError(
            f"{self.table.source}: column {self.table.label(column)} {reason}. {mend}, or set it "
            f"aside with {option('ignore_columns')}."
        )

    def truth(self, column: int) -> Int[np.ndarray, " rows"]:
        """1 for yes, 0 for no, -1 for a blank and 2 for anything else."""
        codes, labels = labels_of(self.table.columns[column])
        words = (whole(fold(label)) for label in labels)
        kinds = [1 if w in _YES else 0 if w in _NO else -1 if is_missing(w) else 2 for w in words]
        return np.array(kinds, np.int8)[codes]

    def flags(self, column: int) -> Bool[np.ndarray, " rows"]:
        """Whether each cell says yes. A blank says no."""
        truth = self.truth(column)
        self.table.reject(truth == 2, column, "is neither yes nor no. Write 1 or 0.")
        return truth == 1

    def offered(self, column: int, priced: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """Whether a good was on the shelf, by a flag for or against, or by its stock."""
        name, truth = self.table.names[column], self.truth(column)
        if names.is_named(name, names.UNAVAILABLE) or names.good_in(name, names.UNAVAILABLE):
            return ~self.flags(column)
        if (truth == 0).any() or (truth == 2).any():  # Otherwise the blanks are the noes.
            self.table.reject(
                (truth == -1) & priced,
                column,
                "does not say if the good was offered. Write 1 or 0.",
            )
        elif (truth == -1).all() and priced.any():
            raise self.doubt(column, "is empty", "Write 1 where the good was offered")
        if (truth == 2).any() and "stock" in fold(name):
            return self.table.numbers([column])[:, 0] > 0
        return self.flags(column)

    def counts(self) -> tuple[int, Float[np.ndarray, " rows"]] | None:
        """The column that says how many buyers each row stands for, unless it is always one."""
        column = self.one("weight_column", self.named(names.COUNT))
        if column is None:
            return None
        mend = f"Give a whole number, or set {option('weight_column', 'none')}."
        counts = self.table.numbers([column], mend=mend)[:, 0]
        is_count = (counts >= 0) & (counts < _MOST_BUYERS) & (counts == np.floor(counts))
        self.table.reject(~is_count, column, f"is not a number of buyers. {mend}")
        if not counts.any():
            raise self.doubt(column, "counts no buyer", "Correct it")
        return None if (counts == 1).all() else (column, counts)

    def refuse_the_doubtful(self, rounds: Rounds) -> None:
        """No column that may change what the rows mean is set aside unasked."""
        known = {fold(good): index for index, good in enumerate(rounds.goods)}
        kinds = [
            (f"{names.MAYBE_COUNT}|{names.COUNT}", "weight_column", 1, "how many buyers a row is"),
            (
                f"{names.QUANTITY}|{names.MAYBE_QUANTITY}",
                "quantity_column",
                1,
                "how many units were bought",
            ),
            (names.AVAILABLE, "available_column", 1, "what was on the shelf"),
            (names.UNAVAILABLE, "available_column", 0, "what was on the shelf"),
            (names.ALTERING, "", 0, "that a purchase was undone, or made at another price"),
        ]
        for column, name in self.free().items():
            for words, role, harmless, meaning in kinds:
                good = known.get(fold(names.good_in(name, words) or ""))
                is_own = good is not None
                if self.is_off(role) or not (is_own or names.is_named(name, words)):
                    continue
                if np.isin(self.truth(column), (harmless, -1)).all() or self._numbers_rows(column):
                    continue
                if self._changes_nothing(column, role, rounds, good):
                    continue
                mend = f"Name it with {option(role)}" if role else "Apply it to the log"
                mend = (
                    "Say what was bought with quantity.<good> columns"
                    if is_own and harmless
                    else mend
                )
                raise self.doubt(column, f"may say {meaning}", mend)

    def _changes_nothing(self, column: int, role: str, rounds: Rounds, good: int | None) -> bool:
        """Whether a column's numbers show that the rows mean the same without it."""
        try:
            cells = self.table.numbers([column], percent=[column])[:, 0]
        except InputError:
            return False
        if role == "weight_column":  # Equal weights leave every mean as it is.
            return bool(cells[0] > 0 and (cells == cells[0]).all())
        if role == "quantity_column":
            return _sums_up(np.nan_to_num(cells), rounds, good)
        return not role and not np.nan_to_num(cells).any()

    def _numbers_rows(self, column: int) -> bool:
        numbers = self.table.columns[column].integers()
        if numbers is None or len(numbers) < 4 or names.plain(self.table.names[column]) != "n":
            return False
        return bool(numbers[0] <= 1 and (np.diff(numbers) == 1).all())

    def skip_totals(
        self, goods: Sequence[str], is_buyer: Bool[np.ndarray, " rows"] | None = None
    ) -> None:
        """Drop the rows that are labelled as sums. `is_buyer` marks rows that surely are not."""
        table, known = self.table, set(map(fold, goods))
        totals = np.zeros(len(table), bool)
        for index, column in enumerate(table.columns):
            if column.is_numeric:
                continue
            found = mask(pc.match_substring_regex(column.text(), f"(?i)^({_TOTAL}|{_AVERAGE})$"))
            rows = np.flatnonzero(found if is_buyer is None else found & ~is_buyer)
            if not len(rows):
                continue
            codes, labels = labels_of(column[rows])
            is_sum = np.array([bool(re.fullmatch(_TOTAL, x, re.IGNORECASE)) for x in labels])[codes]
            # In a column of other words, "total" or "average" may describe a buyer.
            is_label = index == 0 or is_id_name(table.names[index])
            is_label = is_label or not column[np.flatnonzero(~found)[:1000]].is_text()
            at_foot = (rows >= len(table) - len(labels)) & (np.bincount(codes)[codes] == 1)
            is_good = np.array([fold(label) in known for label in labels])[codes]
            totals[rows] |= ~is_good & (is_sum | at_foot if is_label else is_sum & at_foot)
        self.skip(totals, "of totals")

    def skip(self, rows: Bool[np.ndarray, " rows"], what: str) -> None:
        if rows.all():
            raise InputError(
                f"{self.table.source} has only rows {what}. Give a row for each buyer."
            )
        if rows.any():
            first = self.table.rows[int(rows.argmax())]
            remark = f"Skipped {count(int(rows.sum()), 'row')} {what}, from row {first}."
            self.table = self.table.take(np.flatnonzero(~rows), remark)
