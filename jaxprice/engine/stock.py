"""A finite stock, and the books of what it earned."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprice.core.record import AnyArray, Record
from jaxprice.core.sums import Sum
from jaxprice.core.terms import Terms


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
        bought: Float[Array, " goods"],
        posted: Float[Array, " goods"],
        worth: Float[Array, ""],
        available: Float[Array, " goods"],
        served: Bool[Array, ""],
    ) -> Self:
        """The books after one buyer."""
        # A solver stops a hair inside its cap, and must still be able to empty the shelf.
        emptied = (bought > 0) & (bought >= 0.999 * available)
        return self.replace(
            sold=self.sold.add(bought),
            worth=self.worth.add(worth),
            paid=self.paid.add((posted * bought).sum()),
            gone=self.gone | emptied,
            lasted=self.lasted + (served & ~self.gone).astype(jnp.int32),
            served=self.served + served.astype(jnp.int32),
        )


def opening_stock(terms: Terms, horizon: int) -> Float[np.ndarray, " goods"]:
    """`horizon` times the supply, in whole units if the goods are indivisible."""
    stock = horizon * terms.supply
    return np.floor(stock * (1 + 1e-14)) if terms.unit_demand else stock
