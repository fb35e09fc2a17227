"""The buyers that a certificate needs at delta 0.05, beside the count of the paper's schedule.

Arguments name the markets of the first table. The second uses generated ones.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxprice as jp
from benchmarks.harness import print_table
from benchmarks.throughput import values
from jaxprice.files.markets import open_market
from jaxprice.sellers.owel.schedule import magnitude

HEADER = ["market", "d", "alpha", "cap", "certified", "refuted", "median buyers", "the paper's"]


def papers_count(market: jp.Market, alpha: float) -> str:
    constants = {}
    if isinstance(market.buyers, jp.Quadratic):
        types = market.buyers.population.types
        constants = {"lambda_": types["slope"].max(), "beta": 1, "sigma": types["curvature"].min()}
    elif not market.terms.unit_demand:
        return "n/a"
    schedule = jp.Schedule(alpha=alpha, delta=0.05, **constants)
    return magnitude(jp.schedule_cost(market, schedule).rounds)


def row(name: str, market: jp.Market, share: float, runs: int, cap: float) -> list[str]:
    best = jp.optimum(market).welfare
    found = jp.certify(market, alpha=share * best, delta=0.05, runs=runs, rounds=int(cap))
    wrong = (best - found.welfare > found.alpha) | (found.excess > 0)
    return [
        *(name, str(len(market.goods)), f"{share:.0%}", f"{cap:.0e}".replace("+0", "")),
        *(f"{found.certified.sum()} of {runs}", str((found.certified & wrong).sum())),
        *(f"{np.median(found.rounds):,.0f}", papers_count(market, found.alpha)),
    ]


def named(names: list[str]) -> Iterator[list[str]]:
    for name in names:
        market = open_market(name)
        runs, cap = (100, 2e7) if len(market.goods) <= 8 else (8, 2e8)
        yield row(Path(name).stem, market, 0.02, runs, cap)


def generated() -> Iterator[list[str]]:
    for goods in (2, 8, 32):
        market = jp.Market(jp.UnitDemand(values(goods)), cost=10, supply=0.5 / goods)
        yield from (row("generated", market, share, 8, 2e8) for share in (0.1, 0.05, 0.02))


if __name__ == "__main__":
    print_table(HEADER, named(sys.argv[1:] or ["seats", "farm-stall"]))
    print_table(HEADER, generated())
