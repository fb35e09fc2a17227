"""The share of the fluid bound that each seller earns from a stock, and how regret grows.

Arguments name market files or examples for the first table, in place of the generated markets.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import jaxprice as jp
from benchmarks.accuracy import owel
from benchmarks.harness import percent, print_table, with_error
from benchmarks.markets import named
from jaxprice.evaluation.intervals import growth_exponent, interval

HORIZONS = np.array([10**3, 10**4, 10**5, 10**6])
RUNS, FIXED_RUNS = 32, 64
MARKETS = ["cafe", "few-types", "pareto", "farm-stall"]
Regrets = dict[str, dict[str, np.ndarray]]
"""By market and seller, the regret against hindsight at each horizon and in each run."""


def sellers(market: jp.Market) -> dict[str, jp.Seller]:
    return {
        "DualDescent": jp.DualDescent(),
        "OWel, then commit": jp.LearnThenCommit(owel(market)),
        "prices at cost": jp.AtCost(),
    }


def exponent(losses: np.ndarray) -> str:
    fit = growth_exponent(HORIZONS, losses)
    return "none" if fit is None else fit.show("{:.2f}".format)


def shares(markets: dict[str, jp.Market], regrets: Regrets) -> Iterator[list[str]]:
    """The rows of the first table. `regrets` is filled on the way."""
    for name, market in markets.items():
        hindsight, regrets[name] = None, {}
        for label, seller in sellers(market).items():
            sales = [jp.sell(market, seller, horizon=T, runs=RUNS, record=1) for T in HORIZONS]
            if hindsight is None:  # A run meets the same buyers under every seller.
                hindsight = np.array([sale.hindsight for sale in sales])
            regret = regrets[name][label] = hindsight - [sale.welfare for sale in sales]
            yield [name, label, *(percent(sale.share) for sale in sales), exponent(regret)]


def draw(regrets: Regrets, path: Path) -> None:
    figure = Figure(figsize=(7, 2.6 * -(-len(regrets) // 2)), layout="constrained")
    for place, (name, curves) in enumerate(regrets.items(), 1):
        panel = figure.add_subplot(-(-len(regrets) // 2), 2, place, title=name)
        for (label, regret), style in zip(curves.items(), ("o-", "s--", "^:"), strict=True):
            found = interval(regret)
            panel.loglog(HORIZONS, found.mean, style, label=label, markersize=4)
            panel.fill_between(HORIZONS, found.low, found.high, alpha=0.2)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    figure.supxlabel("horizon T", size="medium")
    figure.supylabel("regret against hindsight", size="medium")
    entries = panel.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=len(curves), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context({"svg.hashsalt": "jaxprice"}):  # The same figures, the same file.
        figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)


def optimal(market: jp.Market, horizon: int) -> jp.Policy:
    return jp.Policy(jp.optimum(market).prices)


def smoothed(market: jp.Market, horizon: int) -> jp.Policy:
    return jp.smoothed_optimum(market, jp.optimum(market).welfare / np.sqrt(horizon))


def fixed_row(name: str, label: str, policy: Callable[[jp.Market, int], jp.Policy]) -> list[str]:
    market, settings = jp.example(name), {"runs": FIXED_RUNS, "stockout": "halt", "record": 1}
    sales = [jp.sell(market, policy(market, T), horizon=T, **settings) for T in HORIZONS]
    losses = np.array([sale.bound - sale.welfare for sale in sales])
    scaled = losses / np.sqrt(HORIZONS * np.log(HORIZONS))[:, None]
    return [name, label, *(with_error(row, ",.1f") for row in scaled), exponent(losses)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("markets", nargs="*", default=MARKETS)
    parser.add_argument("--figure", type=Path, help="where to draw regret against the horizon")
    given, regrets = parser.parse_args(), {}
    columns = [*(f"T = {horizon:,}" for horizon in HORIZONS), "exponent"]
    print_table(["market", "seller", *columns], shares(named(given.markets), regrets))
    if given.figure:
        draw(regrets, given.figure)
    policies = [
        ("farm-stall", "optimal prices", optimal),
        ("seats", "smoothed optimum", smoothed),
        ("seats", "optimal prices", optimal),
    ]
    print_table(["market", "policy", *columns], (fixed_row(*policy) for policy in policies))
