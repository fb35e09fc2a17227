"""Price descent whose steps come from an optax optimizer."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxprice.core.errors import InputError
from jaxprice.core.record import select
from jaxprice.core.terms import Terms
from jaxprice.sellers.descent import Descent, Walk


class Optimized(Descent):
    """The optimizer sees the gradient `target - bought`, and moves prices in units of margin."""

    optimizer: Any = eqx.field(static=True, default=None)

    def start(self, terms: Terms, target: Float[Array, " goods"]) -> Walk:
        walk = super().start(terms, target)
        return walk.replace(memory=self.optimizer.init(_parameters(walk)))

    def observe(
        self, walk: Walk, bought: Float[Array, "cohort goods"], served: Bool[Array, " cohort"]
    ) -> Walk:
        gradient = walk.target - bought.sum(0) / jnp.maximum(served.sum(dtype=bought.dtype), 1)
        updates, memory = self.optimizer.update(gradient, walk.memory, _parameters(walk))
        anchor = jnp.maximum(walk.anchor + walk.scale * updates, self._floor(walk))
        moved = super().observe(walk, bought, served).replace(anchor=anchor, memory=memory)
        return select(served.any(), moved, walk)

    def _moved(self, walk: Walk, expected: Float[Array, " goods"]) -> Walk:
        return walk

    def _retuned(self, walk: Walk) -> Walk:
        return super()._retuned(walk).replace(step=jnp.zeros_like(walk.step))


def _parameters(walk: Walk) -> Float[Array, " goods"]:
    return (walk.anchor - walk.cost) / walk.scale


def check_optimizer(optimizer: Any) -> None:
    """Refuse what is no optimizer, or one that needs more than gradients."""

    def one_step(prices: Array) -> Any:
        return optimizer.update(prices, optimizer.init(prices), prices)

    try:
        jax.eval_shape(one_step, jax.ShapeDtypeStruct((2,), jnp.float32))
    except (AttributeError, TypeError) as error:
        raise InputError(
            "optimizer must be an optax optimizer that needs only gradients, such as "
            f"optax.adam(1e-2). A seller cannot compute a loss. ({error})"
        ) from None
