"""What a shop has left of each limit, and which goods that keeps on the shelf."""

from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxprice.core import checks
from jaxprice.core.errors import InputError
from jaxprice.core.record import Record
from jaxprice.core.terms import Terms
from jaxprice.engine.stock import coverable, opening_stock

_DUST = 1e-9  # Of a divisible purchase: sums of decimals leave this where there should be nothing.


class Inventory(Record):
    """A stock, in float64 on the host."""

    left: Float[np.ndarray, " limits"]
    residue: Float[np.ndarray, " limits"]
    """What rounding kept out of `left`, so that no error builds up over many sales."""
    allowance: Float[np.ndarray, " limits"]
    """The engine's room for rounding, with which 0.3 of a resource covers three uses of 0.1."""

    @classmethod
    def open(cls, terms: Terms, rounds: int, stock: Any) -> Self:
        if not terms.limits:
            raise InputError(
                "These terms limit nothing, so there is nothing to keep a stock of. Give them a "
                "supply or resources, or leave the stock out."
            )
        stock = opening_stock(terms, rounds) if stock is True else stock
        kind = "limit" if terms.resources else "good"
        stock = checks.per_good("stock", stock, terms.limits, kind)
        own, _ = terms.capacity.parted(stock)
        if terms.unit_demand and own is not None and np.any(own % 1):
            raise InputError("The stock of an indivisible good must be a whole number. Round it.")
        return cls(stock, np.zeros_like(stock), coverable(stock, terms) - stock)

    def on_shelf(self, terms: Terms) -> Bool[np.ndarray, " goods"]:
        if terms.unit_demand:
            return terms.capacity.covers(self._usable)
        return ~terms.capacity.needing(self.left <= 0)

    def after(self, terms: Terms, bought: Float[np.ndarray, " goods"]) -> Self:
        """The stock after a purchase, which is refused if too little is left."""
        use = terms.capacity.use(bought)
        dust = use * (0 if terms.unit_demand else _DUST)
        if (short := (use > 0) & (use > self._usable + dust)).any():
            limit = short.argmax()
            raise InputError(
                f'Cannot record this purchase, which takes {use[limit]:g} of "'
                f'{terms.limits[limit]}": too little is left, {self.left[limit]:g}. '
                "Record less, or cancel."
            )
        rough = self.left - use
        residue = self.residue + ((self.left - rough) - use)
        left = np.where(rough + residue > dust + self.allowance, rough + residue, 0)
        return self.replace(left=left, residue=residue + (rough - left))

    @property
    def _usable(self) -> Float[np.ndarray, " limits"]:
        return self.left + (self.residue + self.allowance)
