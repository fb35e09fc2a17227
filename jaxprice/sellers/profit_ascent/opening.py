"""Find the scale of money: lower all margins from the ceiling until something sells.

A first sale far under the ceiling means that the ceiling is loose, or else that few ever buy and
the fall has passed their values. So half the buyers then see a margin well above the highest that
has sold, and half see one under it, until only the lower one sells.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprice.core.record import Record
from jaxprice.core.terms import Terms
from jaxprice.sellers.subgradient.rule import TINY

FALL, HASTE = 0.05, 0.005
"""Buyer k sees the ceiling times exp(-FALL k - HASTE k^2). A factor of 1e6 takes 48 buyers."""
SWEEP = 64
"""The buyers after which the fall, by then a factor of 1e10, starts again from the ceiling."""
ABOVE, UNDER = 3.0, 0.5
"""The two margins that test the highest that has sold, as multiples of it."""
SHALLOW, MOST_PROOFS = 2.0, 10
"""Each factor of e under the ceiling, past the first few, takes two sales at the lower margin."""
TRICKLE = 0.01
"""A share of what may be sold that is no sale. Some divisible goods sell a little at any price."""


class Opening(Record):
    """The sales so far. A factor is a margin as a share of `headroom`."""

    highest: Float[Array, ""]
    """The largest factor at which something sold."""
    proofs: Int[Array, ""]
    """The sales since then."""

    @classmethod
    def start(cls) -> Self:
        return cls(jnp.zeros(()), jnp.int32(0))

    @property
    def is_over(self) -> Bool[Array, ""]:
        depth = -jnp.log(jnp.maximum(self.highest, TINY))
        needed = jnp.minimum(jnp.floor(2 * (depth - SHALLOW)), MOST_PROOFS)
        return (self.highest > 0) & (self.proofs.astype(float) >= needed)

    def factors(
        self, numbers: Int[Array, " cohort"], heads: Bool[Array, " cohort"]
    ) -> Float[Array, " cohort"]:
        """The factor for each buyer, by her place in the run and the toss of a coin."""
        k = (numbers % SWEEP).astype(float)
        test = jnp.minimum(self.highest * jnp.where(heads, ABOVE, UNDER), 1)
        return jnp.where(self.highest > 0, test, jnp.exp(-k * (FALL + HASTE * k)))

    def after(
        self,
        terms: Terms,
        done: Int[Array, ""],
        factors: Float[Array, " cohort"],
        bought: Float[Array, "cohort goods"],
    ) -> Self:
        """The opening after a cohort's answers."""
        # If a whole sweep sold only a trickle, that is all that these buyers want.
        sold = (bought > jnp.where(done < SWEEP, TRICKLE, 0) * terms.reach[None]).any(1)
        highest = jnp.maximum(self.highest, jnp.where(sold, factors, 0).max())
        proofs = jnp.where(highest > self.highest, 0, self.proofs + sold.sum(dtype=jnp.int32))
        return type(self)(highest, proofs)


def headroom(terms: Terms) -> Float[Array, ""]:
    """The largest margin that the ceiling allows."""
    most = jnp.max(terms.max_value - terms.origin - terms.cost)
    return jnp.where(most > 0, most, terms.max_value)
