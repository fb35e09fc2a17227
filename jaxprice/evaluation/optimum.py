"""The best welfare that any lottery over allocations reaches within the supply."""

import dataclasses
from typing import Literal, TypeAlias, get_args

import numpy as np
from jaxtyping import Float

from jaxprice.buyers.market import Market, require_market
from jaxprice.buyers.oracle import Oracle
from jaxprice.core import checks
from jaxprice.core.policy import Noise, Policy
from jaxprice.core.tracing import require_concrete
from jaxprice.evaluation import convex
from jaxprice.evaluation.logit import LogitRows
from jaxprice.evaluation.profit import degree_of, require_no_cap_binds
from jaxprice.evaluation.smoothed import smoothed_margins
from jaxprice.evaluation.transport import transport

Objective: TypeAlias = Literal["welfare", "profit"]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Optimum:
    """The exact optimum of a market, per arriving buyer."""

    goods: tuple[str, ...]
    welfare: float
    profit: float
    """What the allocation earns over its cost at `prices`."""
    prices: Float[np.ndarray, " goods"]
    """Prices that support the allocation; others may too. Infinite for a good with no supply."""
    demand: Float[np.ndarray, " goods"]
    allocation: Float[np.ndarray, "types goods"] = dataclasses.field(repr=False)
    """The expected bundle of each buyer type. For a distribution, of each in its fixed sample."""
    duality_gap: float
    """The true optimum is at most this far above the one found."""
    standard_error: float
    """Of `welfare`, when it comes from a sample of buyers. Otherwise 0."""


def optimum(market: Market, *, objective: Objective = "welfare") -> Optimum:
    """Solve the market with full knowledge of the buyers.

    Posting these prices to unit-demand buyers can oversell badly, because they leave buyers tied.
    `smoothed_optimum` gives a policy that does not.

    Args:
        objective: `"profit"` needs divisible goods, valuations homogeneous of one degree, and no
            buyer at a cap.
    """
    require_market(market)
    require_concrete("optimum", "expected", market)
    if checks.choice("objective", objective, get_args(Objective)) == "profit":
        return _for_profit(market)
    if (rows := LogitRows.of(market)) is not None:
        return _for_logit(market, rows)
    buyers, offered = market.buyers, market.supply > 0
    if market.terms.unit_demand:
        gains = np.fmax(market.unit_buyers.values - market.cost, 0) * offered
        mass, margins, duality_gap = transport(gains, buyers.weights, market.supply)
        allocation = mass / np.where(buyers.weights > 0, buyers.weights, 1)[:, None]
        welfare = float((mass * gains).sum())
    else:
        allocation, margins, welfare, duality_gap = convex.solve(market)
    prices, demand = np.where(offered, market.cost + margins, np.inf), buyers.weights @ allocation
    # At the optimum, sampling moves welfare as it moves the mean utility (the envelope theorem).
    spread = utilities(market, prices).std() if buyers.sampled else 0.0
    return Optimum(
        goods=market.goods,
        welfare=welfare,
        profit=float(margins @ demand),
        prices=prices,
        demand=demand,
        allocation=allocation,
        duality_gap=duality_gap,
        standard_error=float(spread / np.sqrt(len(buyers.weights))),
    )


def smoothed_optimum(market: Market, eta: float, *, noise: Noise = "markup") -> Policy:
    """The noisy policy that sells each scarce good's supply exactly, to unit-demand buyers.

    It minimizes the dual smoothed by the noise. Its welfare tends to the optimum as `eta` shrinks.
    """
    require_market(market)
    require_concrete("smoothed_optimum", "expected", market, eta)
    eta = checks.number("eta", eta)
    market.require_noise_fits(checks.choice("noise", noise, ("markup", "gumbel")))
    offered = market.supply > 0
    start = np.where(offered, optimum(market).prices - market.cost, 0)
    margins = smoothed_margins(market, noise, eta, start)
    return Policy(np.where(offered, market.cost + margins, np.inf), noise, eta)


def utilities(market: Market, prices: Float[np.ndarray, " goods"]) -> Float[np.ndarray, " types"]:
    """What each type gains from her best choice at these prices.

    The types of logit buyers are their rows of means.
    """
    if (rows := LogitRows.of(market)) is not None:
        return rows.choices(prices)[0]
    if market.terms.unit_demand:
        # NumPy reduces a short last axis slowly.
        gains = np.subtract(market.unit_buyers.values.T, prices[:, None], order="C")
        return np.fmax.reduce(gains, axis=0, initial=0.0)
    bought, worth = Oracle(market.divisible_buyers, market.terms.bundles).respond(prices)
    return worth - bought @ np.where(np.isfinite(prices), prices, 0)


def _for_logit(market: Market, rows: LogitRows) -> Optimum:
    prices = rows.optimal_prices(market.cost, market.supply)
    utility, chances = rows.choices(prices)
    margins, demand = np.where(market.supply > 0, prices - market.cost, 0), rows.weights @ chances
    gains = market.unit_buyers.values - prices
    takes = (gains.argmax(1)[:, None] == np.arange(len(prices))) & (gains >= 0)
    return Optimum(
        goods=market.goods,
        welfare=float(rows.weights @ utility + margins @ demand),
        profit=float(margins @ demand),
        prices=prices,
        demand=demand,
        allocation=takes.astype(float),
        duality_gap=float(margins @ np.abs(market.supply - demand)),
        standard_error=0.0 if rows.exact else float(utility.std() / np.sqrt(len(utility))),
    )


def _for_profit(market: Market) -> Optimum:
    """A buyer pays `degree` times her value, so profit is welfare at costs `cost / degree`."""
    degree = degree_of(market)
    best = optimum(market.with_terms(market.cost / degree, market.supply))
    require_no_cap_binds(market, best.allocation)
    return dataclasses.replace(
        best,
        welfare=float(best.welfare + (1 / degree - 1) * market.cost @ best.demand),
        profit=degree * best.welfare,
        duality_gap=degree * best.duality_gap,
    )
