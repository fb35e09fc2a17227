"""The textbook rule, with a constant step."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxprice.core.record import AnyArray
from jaxprice.core.terms import Terms
from jaxprice.sellers.subgradient.rule import StepRule, Walk, surplus_of


class ConstantStep(StepRule):
    """Start at cost, and move by `rate` for each unit sold beyond the target."""

    rate: Float[AnyArray, ""] = eqx.field(kw_only=True)

    def observe(
        self, walk: Walk, bought: Float[Array, "cohort goods"], served: Bool[Array, " cohort"]
    ) -> Walk:
        anchor = walk.anchor + self.rate * surplus_of(walk, bought, served)
        walk = super().observe(walk, bought, served)
        return walk.replace(anchor=jnp.maximum(anchor, self.floor(walk)))

    def _opening(self, terms: Terms) -> Any:
        return 0
