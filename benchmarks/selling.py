"""The share of the bound that each seller earns, and how losses grow with the horizon.

Arguments name the markets of the first table. The growth tables use generated examples.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxprice as jp
from benchmarks.harness import print_table
from jaxprice.evaluation.intervals import growth_exponent
from jaxprice.files.markets import open_market

HORIZONS = np.array([10**3, 10**4, 10**5, 10**6])
SELLERS = {
    "DualDescent": jp.DualDescent(),
    "OWel, then commit": jp.LearnThenCommit(jp.OWel()),
    "prices at cost": jp.AtCost(),
}


def shares(names: list[str]) -> Iterator[list[str]]:
    for name in names:
        market = open_market(name)
        for horizon in (10**4, 10**5):
            sales = [
                jp.sell(market, s, horizon=horizon, runs=64, record=1) for s in SELLERS.values()
            ]
            yield [Path(name).stem, f"{horizon:,}", *(f"{sale.share.mean():.2%}" for sale in sales)]


def fixed_row(name: str, label: str, policy: Callable[[jp.Market, int], jp.Policy]) -> list[str]:
    market, losses = jp.example(name), []
    for horizon in HORIZONS:
        sale = jp.sell(market, policy(market, horizon), horizon=horizon, runs=128, stockout="halt")
        losses.append(sale.bound - sale.welfare)
    scaled = np.mean(losses, axis=1) / np.sqrt(HORIZONS * np.log(HORIZONS))
    return [
        name,
        label,
        *(f"{x:.2f}" for x in scaled),
        shown(growth_exponent(HORIZONS, np.array(losses))),
    ]


def optimal(market: jp.Market, horizon: int) -> jp.Policy:
    return jp.Policy(jp.optimum(market).prices)


def smoothed(market: jp.Market, horizon: int) -> jp.Policy:
    return jp.smoothed_optimum(market, jp.optimum(market).welfare / np.sqrt(horizon))


def shown(exponent: Any) -> str:
    return "none" if exponent is None else exponent.show("{:.2f}".format)


def exponents(name: str) -> list[str]:
    fits = [jp.regret(jp.example(name), s, horizons=HORIZONS, runs=128) for s in SELLERS.values()]
    return [name, *(shown(fit.exponent) for fit in fits)]


if __name__ == "__main__":
    print_table(["market", "T", *SELLERS], shares(sys.argv[1:] or ["cafe", "farm-stall"]))
    policies = [
        ("farm-stall", "optimal prices", optimal),
        ("seats", "smoothed optimum", smoothed),
        ("seats", "optimal prices", optimal),
    ]
    header = ["market", "policy", *(f"T = {horizon:,}" for horizon in HORIZONS), "exponent"]
    print_table(header, (fixed_row(*policy) for policy in policies))
    print_table(["market", *SELLERS], map(exponents, ["cafe", "farm-stall"]))
