"""The gap and the excess of the prices that untuned sellers learn for welfare.

Arguments name market files or examples, in place of the generated markets.
"""

import sys
from collections.abc import Iterator

import numpy as np

import jaxprice as jp
from benchmarks.harness import percent, print_table
from benchmarks.markets import FEATURES, named

RUNS, BUDGETS = 16, (10**4, 10**6)
STEADY = [name for name in FEATURES if "airline" not in name]  # The airlines have seasons.
# Factors on all money, and on the ceiling alone.
RESTATEMENTS = {
    "none": (1, 1),
    "all money times 0.0001": (1e-4, 1),
    "all money times 1,000,000": (1e6, 1),
    "`max_value` 100 times too high": (1, 100),
}
TARGET, TARGET_BUDGET = 0.8, 10**5  # For `induce`: a share of the optimal demand, and the buyers.


def misses(market: jp.Market, seller: jp.Seller, rounds: int) -> np.ndarray:
    """Each run's absolute gap, and its excess."""
    result = jp.simulate(market, seller, rounds=rounds, runs=RUNS, record=1, progress=False)
    return np.array([np.abs(result.gap), result.excess])


def owel(market: jp.Market) -> jp.OWel:
    """The paper's Gumbel noise needs every value to be 0 or more."""
    if market.terms.unit_demand and not np.all(market.buyers.values >= 0):
        return jp.OWel(noise="markup")
    return jp.OWel()


def learning(markets: dict[str, jp.Market]) -> Iterator[list[str]]:
    for name, market in markets.items():
        for rounds in BUDGETS:
            found = [misses(market, seller, rounds) for seller in (jp.DualDescent(), owel(market))]
            yield [name, f"{rounds:,}", *map(percent, np.vstack(found))]


def restated(market: jp.Market, money: float, ceiling: float) -> jp.Market:
    """The market in another currency, or with a ceiling that is too high."""
    return jp.Market(
        jp.UnitDemand(money * market.buyers.values, market.buyers.weights),
        cost=money * market.cost,
        supply=market.supply if np.isfinite(market.supply).all() else None,
        resources=market.resources,
        max_value=money * ceiling * float(market.terms.max_value),
    )


def restating(markets: list[jp.Market]) -> Iterator[list[str]]:
    for change, factors in RESTATEMENTS.items():
        twins = [restated(market, *factors) for market in markets]
        means = [misses(twin, jp.DualDescent(), BUDGETS[-1]).mean(1) for twin in twins]
        yield [change, *map("{:.2%}".format, np.max(means, axis=0))]


def inducing(markets: dict[str, jp.Market]) -> Iterator[list[str]]:
    for name, market in markets.items():
        target = TARGET * jp.optimum(market).demand
        found = jp.induce(market, target, rounds=TARGET_BUDGET, runs=RUNS, progress=False)
        shares = found.distance / np.linalg.norm(target)
        yield [name, percent(shares), f"{shares.max():.2%}"]


if __name__ == "__main__":
    markets = named(sys.argv[1:] or STEADY)
    columns = [f"{who}, {what}" for who in ("DualDescent", "OWel") for what in ("gap", "excess")]
    print_table(["market", "buyers", *columns], learning(markets))
    if tables := [market for market in markets.values() if market.terms.unit_demand]:
        print_table(["change", "worst market's gap", "worst market's excess"], restating(tables))
    if divisible := {name: x for name, x in markets.items() if not x.terms.unit_demand}:
        print_table(["market", "mean miss", "worst miss"], inducing(divisible))
