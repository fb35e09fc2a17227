"""Mean |gap| and excess over 8 untuned runs, on market files or examples named as arguments."""

import sys
from pathlib import Path

import numpy as np

import jaxprice as jp
from benchmarks.harness import print_table
from jaxprice.buyers.examples import EXAMPLES
from jaxprice.files.markets import open_market


def miss(market: jp.Market, seller: jp.Seller, rounds: int) -> tuple[float, float]:
    result = jp.simulate(market, seller, rounds=rounds, runs=8, record=1, progress=False)
    return np.abs(result.gap).mean(), result.excess.mean()


def shown(figures: tuple[float, float]) -> str:
    return "{:.2%} / {:.2%}".format(*figures)


def restated(market: jp.Market, money: float, ceiling: float) -> jp.Market:
    """The market in another currency, or with a ceiling that is too high."""
    buyers = jp.UnitDemand(money * market.buyers.values, market.buyers.weights)
    max_value = money * ceiling * float(market.terms.max_value)
    return jp.Market(buyers, cost=money * market.cost, supply=market.supply, max_value=max_value)


def unit_demand_row(name: str, market: jp.Market) -> list[str]:
    twins = [restated(market, *change) for change in ((1e-4, 1), (1e6, 1), (1, 100))]
    worst = np.max([miss(twin, jp.DualDescent(), 10**6) for twin in twins], axis=0)
    noise = "gumbel" if np.all(market.buyers.values >= 0) else "markup"
    figures = (
        miss(market, jp.DualDescent(), 10**6),
        worst,
        miss(market, jp.OWel(noise=noise), 4 * 10**6),
    )
    return [name, "{} x {}".format(*market.buyers.values.shape), *map(shown, figures)]


def divisible_row(name: str, market: jp.Market) -> list[str]:
    induced = jp.induce(
        market, 0.8 * jp.optimum(market).demand, rounds=10**5, runs=8, progress=False
    )
    figures = miss(market, jp.DualDescent(), 10**5), miss(market, jp.OWel(), 10**6)
    return [name, *map(shown, figures), f"{induced.distance.max():.4f}"]


if __name__ == "__main__":
    markets = {Path(name).stem: open_market(name) for name in sys.argv[1:] or EXAMPLES}
    print_table(
        ["market", "types x goods", "DualDescent, 1e6", "worst restated", "OWel, 4e6"],
        (unit_demand_row(*item) for item in markets.items() if item[1].terms.unit_demand),
    )
    print_table(
        ["market", "DualDescent, 1e5", "OWel, 1e6", "induce, 1e5: worst distance"],
        (divisible_row(*item) for item in markets.items() if not item[1].terms.unit_demand),
    )
