"""The best welfare that any lottery over allocations reaches within the supply."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxprice.buyers.market import Market, require_market
from jaxprice.evaluation.transport import transport


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optimum:
    """The exact optimum of a market, per arriving buyer."""

    goods: tuple[str, ...]
    welfare: float
    prices: Float[np.ndarray, " goods"]
    """Prices that support the allocation; others may too. Infinite for a good with no supply."""
    demand: Float[np.ndarray, " goods"]
    allocation: Float[np.ndarray, "types goods"] = dataclasses.field(repr=False)
    """The expected bundle of each buyer type."""
    duality_gap: float
    """The true optimum is at most this far above `welfare`."""


def optimum(market: Market) -> Optimum:
    """Solve the market with full knowledge of the buyers.

    Posting the optimal prices without noise can oversell badly, because they leave buyers tied.
    """
    require_market(market)
    buyers, offered = market.buyers, market.supply > 0
    gains = np.fmax(buyers.values - market.cost, 0) * offered
    mass, margins, duality_gap = transport(gains, buyers.weights, market.supply)
    return Optimum(
        goods=market.goods,
        welfare=float((mass * gains).sum()),
        prices=np.where(offered, market.cost + margins, np.inf),
        demand=mass.sum(0),
        allocation=mass / np.where(buyers.weights > 0, buyers.weights, 1)[:, None],
        duality_gap=duality_gap,
    )
