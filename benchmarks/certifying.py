"""The buyers that a certificate needs at delta 0.05, beside the count of the paper's schedule.

Arguments name market files or examples for the first rows. The last rows vary goods and alpha.
"""

import sys
from collections.abc import Iterator

import numpy as np

import jaxprice as jp
from benchmarks.harness import print_table
from benchmarks.markets import named
from benchmarks.throughput import values
from jaxprice.sellers.owel.schedule import magnitude

MARKETS = ["seats", "farm-stall", "kitchen", "ad-slots"]
CAP = 2 * 10**8  # Buyers, after which a run gives up.


def papers_count(market: jp.Market, alpha: float) -> str:
    constants = {}
    if market.resources is not None:
        return "n/a"
    if isinstance(market.buyers, jp.Quadratic):
        types = market.buyers.population.types
        constants = {"lambda_": types["slope"].max(), "beta": 1, "sigma": types["curvature"].min()}
    elif not market.terms.unit_demand:
        return "n/a"
    schedule = jp.Schedule(alpha=alpha, delta=0.05, **constants)
    return magnitude(jp.schedule_cost(market, schedule).rounds)


def row(name: str, market: jp.Market, share: float, runs: int) -> list[str]:
    best = jp.optimum(market).welfare
    found = jp.certify(market, alpha=share * best, delta=0.05, runs=runs, rounds=CAP)
    wrong = (best - found.welfare > found.alpha) | (found.excess > 0)
    return [
        *(name, str(len(market.goods)), f"{share:.0%}"),
        *(f"{found.certified.sum()} of {runs}", str((found.certified & wrong).sum())),
        *(f"{np.median(found.rounds):,.0f}", f"{found.rounds.max():,}"),
        papers_count(market, found.alpha),
    ]


def rows(names: list[str]) -> Iterator[list[str]]:
    for name, market in named(names).items():
        yield row(name, market, 0.02, runs=64 if len(market.goods) <= 6 else 8)
    for goods in (2, 8, 32):
        market = jp.Market(jp.UnitDemand(values(goods)), cost=10, supply=0.5 / goods)
        yield from (row("gamma", market, share, runs=8) for share in (0.1, 0.05, 0.02))


if __name__ == "__main__":
    header = ["market", "goods", "alpha", "certified", "refuted", "median buyers", "most buyers"]
    print_table([*header, "the paper's schedule"], rows(sys.argv[1:] or MARKETS))
