"""The dual of the fluid program, in which demand to come is exactly its mean."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Bool, Float, Int

from jaxprice.core.branching import select
from jaxprice.sellers.bid_prices.outlook import Outlook, dot

TOLERANCE = 1e-6
"""Of the dual's value. Float32 cannot see a smaller gain."""
FIRST_DAMPING, LEAST_DAMPING = 1.0, 1e-3
"""Where demand is flat, a step moves a price by at most a typical gain over the damping."""
EASING, STIFFENING = 3.0, 8.0
"""What the damping is divided by after a step that helps, and multiplied by after any other."""


class _Point(NamedTuple):
    bids: Float[Array, " limits"]
    value: Float[Array, ""]
    use: Float[Array, " limits"]
    curvature: Float[Array, "limits limits"]


class _Search(NamedTuple):
    point: _Point
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    settled: Bool[Array, ""]


def fluid_bids(
    outlook: Outlook, start: Float[Array, " limits"], most_steps: int
) -> Float[Array, " limits"]:
    """Minimize `E[utility] + <bids, stock>` over bids >= 0, by damped Newton steps from `start`.

    Close substitutes must move together, which steps in one price at a time would not do.
    """

    def step(search: _Search) -> _Search:
        point = search.point
        slope = outlook.stock - point.use
        free = (point.bids > 0) | (slope < 0)
        ridge = search.damping * jnp.maximum(jnp.maximum(outlook.stock, point.use), 1)
        matrix = jnp.where(free[:, None] & free[None], point.curvature, 0) + jnp.diag(ridge)
        move = cho_solve(cho_factor(matrix), jnp.where(free, -slope, 0))
        trial = _at(outlook, jnp.maximum(point.bids + move, 0))
        settled = -dot(slope, move) <= TOLERANCE * point.value
        helps = settled | (trial.value < point.value)
        damping = search.damping * jnp.where(helps, 1 / EASING, STIFFENING)
        damping = jnp.maximum(damping, LEAST_DAMPING)
        return _Search(select(helps, trial, point), damping, search.steps + 1, settled)

    first = _Search(
        _at(outlook, start), jnp.asarray(FIRST_DAMPING, float), jnp.int32(0), jnp.bool(False)
    )
    return lax.while_loop(lambda s: ~s.settled & (s.steps < most_steps), step, first).point.bids


def _at(outlook: Outlook, bids: Float[Array, " limits"]) -> _Point:
    choices, uses = outlook.choices(bids), outlook.uses
    by_type, sharpness = dot(choices.goods, uses.T), outlook.arrivals / outlook.temperatures
    second_moment = dot(uses * dot(sharpness, choices.goods)[None], uses.T)
    return _Point(
        bids,
        dot(outlook.arrivals, choices.utility) + dot(bids, outlook.stock),
        dot(outlook.arrivals, by_type),
        second_moment - dot(by_type.T * sharpness[None], by_type),
    )
