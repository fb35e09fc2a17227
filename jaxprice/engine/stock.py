"""A finite stock, and the books of what it earned."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprice.core.record import AnyArray, Record
from jaxprice.core.sums import Sum
from jaxprice.core.terms import Terms
from jaxprice.core.tracing import numpy_for

EMPTIED = 0.999
"""A solver stops a hair inside its cap, and must still be able to empty the shelf."""


class Books(Record):
    """One run's totals. Money is counted from the job's origin."""

    sold: Sum
    worth: Sum
    paid: Sum
    gone: Bool[AnyArray, " goods"]
    lasted: Int[AnyArray, " goods"]
    """Buyers who found the good still in stock."""
    served: Int[AnyArray, ""]

    @classmethod
    def open(cls, goods: int) -> Self:
        gone, lasted = jnp.zeros(goods, bool), jnp.zeros(goods, jnp.int32)
        return cls(Sum.zeros((goods,)), Sum.zeros(), Sum.zeros(), gone, lasted, jnp.int32(0))

    def available(self, opening: Sum, terms: Terms) -> Float[Array, " goods"]:
        """What can still be sold. It never exceeds what is left, whatever the rounding."""
        left = (opening.high - self.sold.high) + (opening.low - self.sold.low)
        if not terms.unit_demand:
            eps = float(jnp.finfo(left.dtype).eps)
            left = left * (1 - 2 * eps) - 4 * eps**2 * opening.high
        return jnp.where(self.gone, 0, jnp.maximum(left, 0))

    def enter(
        self,
        bought: Float[Array, "buyers goods"],
        posted: Float[Array, "buyers goods"],
        worth: Float[Array, " buyers"],
        served: Bool[Array, " buyers"],
    ) -> Self:
        """The books after some buyers."""
        count = served.sum(dtype=jnp.int32)
        return self.replace(
            sold=self.sold.add(bought.sum(0)),
            worth=self.worth.add(worth.sum()),
            paid=self.paid.add((posted * bought).sum()),
            lasted=self.lasted + jnp.where(self.gone, 0, count),
            served=self.served + count,
        )

    def emptied(self, bought: Float[Array, " goods"], available: Float[Array, " goods"]) -> Self:
        """The books once what this purchase used up has left the shelf."""
        return self.replace(gone=self.gone | ((bought > 0) & (bought >= EMPTIED * available)))

    def welfare(self, terms: Terms) -> Float[Array, "*runs"]:
        """The value of all that was sold, less its cost."""
        return self.worth.high - _dot(self.sold.high, terms.cost)

    def profit(self, terms: Terms) -> Float[Array, "*runs"]:
        """All that buyers paid, less the cost."""
        return self.paid.high - _dot(self.sold.high, terms.cost)


def _dot(sold: Float[Array, "*runs goods"], cost: Float[Array, " goods"]) -> Float[Array, "*runs"]:
    return jnp.dot(sold, cost, precision="highest")


def opening_stock(terms: Terms, horizon: int) -> Float[AnyArray, " goods"]:
    """`horizon` times the supply, in whole units if the goods are indivisible."""
    stock, xp = horizon * terms.supply, numpy_for(terms.supply)
    # A stock within rounding error of a whole number is that number.
    return xp.floor(stock * (1 + 4 * xp.finfo(stock.dtype).eps)) if terms.unit_demand else stock


def usable_stock(terms: Terms, horizon: int) -> Float[AnyArray, " goods"]:
    """The stock, up to twice what all buyers could take. More says nothing, and could overflow."""
    return numpy_for(terms).minimum(
        opening_stock(terms, horizon), 2 * horizon * terms.bundles.upper
    )
