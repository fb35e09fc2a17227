"""A shop's open quotes, stock and log, and the checks that keep them true."""

import array
import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxprice.core.errors import InputError
from jaxprice.core.terms import Terms
from jaxprice.live.inventory import Inventory

_ROUNDING = 1e-6  # A quantity may pass a buyer's limit by this share, as a float32 one can.


class Open(NamedTuple):
    """A quote that awaits its answer. An infinite price marks a good that was off the shelf."""

    prices: Float[np.ndarray, " goods"]
    shift: float
    tag: PyTree
    drawn: int | None
    """The row that was drawn, if the seller offered a lottery."""


class Quotes(NamedTuple):
    """Quotes in the order that they were made. NaN stands for whatever is not known."""

    ids: Int[np.ndarray, " quotes"]
    prices: Float[np.ndarray, "quotes goods"]
    bought: Float[np.ndarray, "quotes goods"]


@dataclasses.dataclass
class Ledger:
    terms: Terms
    stock: Inventory | None
    rows: "array.array[float] | None"
    """The log, flat: each closed quote's id, prices and purchase, which is NaN if cancelled."""
    quoted: int = 0
    pending: dict[int, Open] = dataclasses.field(default_factory=dict)

    @classmethod
    def open(cls, terms: Terms, rounds: int, stock: Any, keep_log: bool) -> Self:
        held = None if stock is None or stock is False else Inventory.open(terms, rounds, stock)
        return cls(terms, held, array.array("d") if keep_log else None)

    @property
    def left(self) -> Float[np.ndarray, " limits"] | None:
        return None if self.stock is None else self.stock.left

    @property
    def on_shelf(self) -> Bool[np.ndarray, " goods"]:
        terms = self.terms
        return terms.capacity.offered if self.stock is None else self.stock.on_shelf(terms)

    def add(self, quote: Open) -> int:
        self.pending[self.quoted] = quote
        self.quoted += 1
        return self.quoted - 1

    def drop(self, number: int) -> None:
        self._find(number)
        self.close(number, np.full(len(self.terms.goods), np.nan), self.stock)

    def check(
        self, number: int, bought: Float[np.ndarray, " goods"]
    ) -> tuple[Open, Inventory | None]:
        """The quote, and the stock after this purchase. It changes nothing."""
        quote, bundles = self._find(number), self.terms.bundles
        if self.terms.unit_demand and (bought.sum() > 1 or np.any(bought % 1)):
            raise InputError("A unit-demand buyer takes one whole unit of one good, or nothing.")
        self._refuse(bought, np.isinf(quote.prices) & (bought > 0), "it was not in this quote")
        self._refuse(bought, bought > bundles.upper * (1 + _ROUNDING), "no buyer can take so much")
        if bundles.load(bought) > 1 + _ROUNDING:
            raise InputError("No buyer can take all of this bundle. Check the quantities.")
        return quote, None if self.stock is None else self.stock.after(self.terms, bought)

    def close(
        self, number: int, bought: Float[np.ndarray, " goods"], left: Inventory | None
    ) -> None:
        prices, self.stock = self.pending.pop(number).prices, left
        if self.rows is not None:
            self.rows.extend([number, *prices.tolist(), *bought.tolist()])

    def closed(self) -> Quotes:
        """The quotes that were answered or cancelled."""
        table = np.array(self.rows or []).reshape(-1, 1 + 2 * len(self.terms.goods))
        table = table[table[:, 0].argsort()]
        prices, bought = np.hsplit(table[:, 1:], 2)
        return Quotes(table[:, 0].astype(np.int64), prices, bought)

    def answered(self) -> Quotes:
        closed = self.closed()
        kept = ~np.isnan(closed.bought).any(1)
        return Quotes(*(column[kept] for column in closed))

    def history(self) -> Quotes:
        """Every quote that was made."""
        prices, bought = np.full((2, self.quoted, len(self.terms.goods)), np.nan)
        ids, *known = self.closed()
        prices[ids], bought[ids] = known
        for number, quote in self.pending.items():
            prices[number] = quote.prices
        bought[np.isinf(prices).all(1)] = 0  # An empty shelf leaves one possible answer.
        return Quotes(np.arange(self.quoted), prices, bought)

    def _find(self, number: int) -> Open:
        if number >= self.quoted:
            raise InputError(f"This shop has made no quote {number}. Pass one that quote() gave.")
        if number not in self.pending:
            raise InputError(f"Quote {number} is already answered or cancelled. Ask for a new one.")
        return self.pending[number]

    def _refuse(
        self, bought: Float[np.ndarray, " goods"], bad: Bool[np.ndarray, " goods"], why: str
    ) -> None:
        if bad.any():
            good = bad.argmax()
            raise InputError(
                f'Cannot record {bought[good]:g} of "{self.terms.goods[good]}": {why}.'
            )
