"""Optimistic estimates of each price vector, on a scale from 0 to 1."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxprice.sellers.menu.menu_seller import ByVector, MenuState


def optimistic(state: MenuState, radius: Any) -> tuple[ByVector, Float[Array, "vectors limits"]]:
    """Upper bounds on profit and lower bounds on use, as shares of `state.largest()`.

    After n plays with mean m, a bound lies sqrt(C m / n) + C / n away. C is `radius`, by default
    ln(d T K) for d limits with time, T rounds and K vectors.
    """
    if radius is None:
        sizes = (len(state.supply) + 1) * len(state.plays)
        radius = jnp.log(sizes * jnp.asarray(state.rounds, float))
    (profit, use), (most_profit, most_use) = state.figures(state.mean_demand), state.largest()
    profit, use = profit / most_profit, use / most_use[None]
    tried, width = state.plays > 0, radius / jnp.maximum(state.plays, 1).astype(float)
    upper = profit + jnp.sqrt(width * profit.clip(min=0)) + width
    lower = use - jnp.sqrt(width[:, None] * use) - width[:, None]
    return jnp.where(tried, upper.clip(max=1), 1), lower.clip(min=0)
