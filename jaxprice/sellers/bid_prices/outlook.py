"""The rest of a sale as the forecast sees it, with each buyer's choice smoothed into a logit."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxprice.core import fastmath
from jaxprice.core.record import Record
from jaxprice.core.terms import Terms
from jaxprice.sellers.bid_prices.forecast import Forecast

BLUR = 0.5
"""Over the root of the buyers to come, it is about how far prices will yet move, as a share."""
BLUR_RANGE = (0.002, 0.05)
"""Under it float32 loses the dual's curvature. Over it, distinct values would merge."""
LEAST_GAIN = 0.1
"""Of the typical gain. A type who gains less is smoothed as if she gained this much."""
TINY = 1e-30


class Choices(NamedTuple):
    """What each type does at some prices."""

    goods: Float[Array, "types goods"]
    nothing: Float[Array, " types"]
    utility: Float[Array, " types"]


class Outlook(Record):
    """Demand to come and stock left. Limits count typical uses, and money typical gains."""

    gains: Float[Array, "types goods"]
    """Value less cost. It is -inf where she gains nothing, or the stock cannot cover the good."""
    arrivals: Float[Array, " types"]
    uses: Float[Array, "limits goods"]
    stock: Float[Array, " limits"]
    blur: Float[Array, ""]
    """The smoothing, as a share of a buyer's best gain."""
    temperatures: Float[Array, " types"]
    money: Float[Array, ""]
    """The typical gain: a geometric mean over the whole sale, which rare fortunes hardly move."""

    @classmethod
    def of(
        cls,
        forecast: Forecast,
        terms: Terms,
        stock: Float[Array, " limits"],
        done: Int[Array, ""],
        rounds: Int[Array, ""],
    ) -> Self:
        """The outlook after `done` of `rounds` buyers, from a forecast that is net of cost."""
        capacity, best = terms.capacity, jnp.max(forecast.values, axis=1)
        weights = jnp.where(best > 0, jnp.mean(forecast.seasons, axis=0), 0)
        logs = jnp.log(jnp.where(best > 0, best, 1))
        money = jnp.exp((weights * logs).sum() / jnp.maximum(weights.sum(), TINY))
        wanted = (forecast.values > 0) & capacity.covers(stock)[None]
        arrivals = forecast.arrivals(done, rounds)
        blur = jnp.clip(BLUR / jnp.sqrt(jnp.maximum(arrivals.sum(), 1)), *BLUR_RANGE)
        return cls(
            gains=jnp.where(wanted, forecast.values / money, -jnp.inf),
            arrivals=arrivals,
            uses=capacity.use(jnp.eye(len(terms.cost))).T / capacity.typical[:, None],
            stock=stock / capacity.typical,
            blur=blur,
            temperatures=blur * jnp.maximum(best / money, LEAST_GAIN),
            money=money,
        )

    def choices(self, bids: Float[Array, " limits"]) -> Choices:
        """Each type's chance of each purchase, when goods cost what they use at these prices."""
        scores = (self.gains - dot(bids, self.uses)[None]) / self.temperatures[:, None]
        top = scores.max(1, initial=0)
        odds, outside = fastmath.exp(scores - top[:, None]), fastmath.exp(-top)
        total = odds.sum(1) + outside
        utility = self.temperatures * (top + jnp.log(total))
        return Choices(odds / total[:, None], outside / total, utility)


def dot(left: Array, right: Array) -> Array:
    """A matrix product that an accelerator does not round to fewer digits."""
    return jnp.dot(left, right, precision="highest")
