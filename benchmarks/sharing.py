"""What shared resources cost: in a round, and in the optimum. The markets are generated."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxprice as jp
from benchmarks.harness import isolated, machine, peak_megabytes, print_table

RUNS, ROUNDS, REPEATS = 1024, 4000, 3
CALLS: dict[str, Callable[[jp.Market], Any]] = {
    "simulate": lambda market: jp.simulate(market, rounds=ROUNDS, runs=RUNS, cohort=1, record=1),
    "sell": lambda market: jp.sell(market, horizon=ROUNDS, runs=RUNS, cohort=1, record=1),
}


def generated(types: int, goods: int, resources: int) -> jp.Market:
    """Half a unit for each buyer, limited by this many resources, or with none by own supplies."""
    random, share = np.random.default_rng(0), 0.5 / goods
    buyers = jp.UnitDemand(random.uniform(0, 10, (types, goods)))
    if not resources:
        return jp.Market(buyers, cost=1, supply=share)
    shape = resources, goods
    uses = random.integers(1, 4, shape) * (random.uniform(size=shape) < 0.4)
    return jp.Market(buyers, cost=1, resources=jp.Resources(uses, share * uses.sum(1)))


def round_row(call: str) -> list[str]:
    """CPU time, summed over threads. The markets take turns, so that other load hits both."""
    markets, seconds = [generated(1000, 50, resources) for resources in (0, 6)], []
    for market in markets * (REPEATS + 1):
        start = time.process_time()
        CALLS[call](market)
        seconds.append(time.process_time() - start)
    own, shared = np.reshape(seconds, (-1, 2))[1:].min(0) / (RUNS * ROUNDS) * 1e9
    return [call, f"{own:.0f} ns", f"{shared:.0f} ns", f"{shared / own:.2f}"]


def optimum_row(types: int, goods: int, resources: int) -> list[str]:
    market, start = generated(types, goods, resources), time.perf_counter()
    jp.optimum(market)
    cost = f"{time.perf_counter() - start:.1f} s", f"{peak_megabytes():.0f} MB"
    return [f"{types:,}", str(goods), str(resources), *cost]


if __name__ == "__main__":
    print(machine())
    header = ["CPU time of a round, 50 goods", "50 supplies", "6 resources", "ratio"]
    print_table(header, (isolated(round_row, call) for call in CALLS))
    header = ["types", "goods", "resources", "optimum", "peak memory"]
    print_table(header, [isolated(optimum_row, 100_000, 20, 10)])
