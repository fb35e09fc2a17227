"""The exact welfare and demand of a policy."""

import concurrent.futures
import dataclasses
import os
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxprice.buyers.market import Market, require_market
from jaxprice.buyers.unit_demand import UnitDemand
from jaxprice.core.policy import Policy, checked
from jaxprice.evaluation.shares import shares

_CELLS = 2**18  # Policies times types times goods in one pass: few enough to stay in cache.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Evaluation:
    """What a policy does, per arriving buyer. Leading axes are the policy's."""

    welfare: Float[np.ndarray, "*batch"]
    """The value of what is bought, less its cost."""
    demand: Float[np.ndarray, "*batch goods"]
    """The mean purchase."""
    excess: Float[np.ndarray, "*batch"]
    """Demand beyond supply, as a share of all supply."""


def evaluate(market: Market, policy: Policy | Any) -> Evaluation:
    """The exact welfare and demand of a policy, of a batch of policies, or of bare prices."""
    require_market(market)
    policy = checked(policy, market.terms)
    market.require_noise_fits(policy.noise)
    batch, goods = policy.eta.shape, len(market.goods)
    prices = np.where(market.supply > 0, policy.prices, np.inf).reshape(-1, goods)
    flat = policy.replace(prices=prices, eta=policy.eta.reshape(-1))
    value, demand = _unit_demand(market.buyers, flat, market.cost)
    demand = demand.reshape(*batch, goods)
    return Evaluation(
        welfare=value.reshape(batch)[()], demand=demand, excess=excess(demand, market.supply)
    )


def excess(
    demand: Float[np.ndarray, "*batch goods"], supply: Float[np.ndarray, " goods"]
) -> Float[np.ndarray, "*batch"]:
    """Demand beyond supply, as a share of all supply. Slack in one good does not offset another."""
    return np.maximum(demand - supply, 0).sum(-1) / (supply.sum() or 1.0)


def gap(welfare: Float[np.ndarray, "*batch"], best: float) -> Float[np.ndarray, "*batch"] | None:
    """The welfare missed, as a share of the optimum. It has no value when the optimum is 0."""
    return (best - welfare) / best if best > 0 else None


def _unit_demand(
    buyers: UnitDemand, policies: Policy, cost: Float[np.ndarray, " goods"]
) -> tuple[Float[np.ndarray, " policies"], Float[np.ndarray, "policies goods"]]:
    values = np.where(np.isnan(buyers.values), -np.inf, buyers.values)
    weights, (types, goods) = buyers.weights, values.shape
    rows, group = max(1, _CELLS // goods), max(1, _CELLS // values.size)
    welfare, demand = np.zeros(len(policies.eta)), np.zeros(policies.prices.shape)

    def fill(first: int) -> None:
        some = slice(first, first + group)
        prices, eta = policies.prices[some], policies.eta[some]
        magnitude = np.abs(prices, where=np.isfinite(prices), out=np.zeros_like(prices)).max(1)
        for start in range(0, types, rows):
            table = values[start : start + rows]
            utility = (table[None] - prices[:, None]).reshape(-1, goods)
            per_row = (np.repeat(column, len(table)) for column in (eta, magnitude))
            row, good, chance = shares(buyers, policies.noise, utility, *per_row)
            which, row = np.divmod(row, len(table))
            mass = chance * weights[start + row]
            welfare[some] += np.bincount(which, mass * (table[row, good] - cost[good]), len(eta))
            demand[some] += np.bincount(which * goods + good, mass, prices.size).reshape(-1, goods)

    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        try:
            list(pool.map(fill, range(0, len(welfare), group)))
        finally:
            pool.shutdown(cancel_futures=True)
    return welfare, demand
