"""Find the scale of money: lower all margins from the ceiling until something sells."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprice.core.record import Record
from jaxprice.core.terms import Terms

FALL, HASTE = 0.05, 0.005
"""Buyer k sees the ceiling times exp(-FALL k - HASTE k^2). A factor of 1e6 takes 48 buyers."""
SWEEP = 80
"""The buyers after which the fall, by then a factor of 1e15, starts again from the ceiling."""
PATIENCE = 8
"""Where a whole sweep sold nothing, a first sale may be at any depth. Wait for this many."""
TRICKLE = 0.01
"""A share of what may be sold that is no sale. Some divisible goods sell a little at any price."""


class Opening(Record):
    """The sales so far. A factor is a margin as a share of `headroom`."""

    highest: Float[Array, ""]
    """The largest factor at which something sold."""
    sales: Int[Array, ""]

    @classmethod
    def start(cls) -> Self:
        return cls(jnp.zeros(()), jnp.int32(0))

    def after(self, factors: Float[Array, " cohort"], sold: Bool[Array, " cohort"]) -> Self:
        highest = jnp.maximum(self.highest, jnp.where(sold, factors, 0).max())
        return type(self)(highest, self.sales + sold.sum(dtype=jnp.int32))

    def is_over(self, done: Int[Array, ""]) -> Bool[Array, ""]:
        return self.sales >= jnp.where(done > SWEEP, PATIENCE, 1)


def headroom(terms: Terms) -> Float[Array, ""]:
    """The largest margin that the ceiling allows."""
    most = jnp.max(terms.max_value - terms.origin - terms.cost)
    return jnp.where(most > 0, most, terms.max_value)


def falling(numbers: Int[Array, " cohort"]) -> Float[Array, " cohort"]:
    """The factor for each buyer, by her place in the run."""
    k = (numbers % SWEEP).astype(float)
    return jnp.exp(-k * (FALL + HASTE * k))


def is_sale(bought: Float[Array, "cohort goods"], terms: Terms) -> Bool[Array, " cohort"]:
    return (bought > TRICKLE * terms.reach[None]).any(1)
