"""What BidPrices earns from a stock, with a right forecast and with wrong ones.

Arguments name market files. By default the market is the generated airline example.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scipy.stats import sem

import jaxprice as jp
from benchmarks.harness import print_table
from jaxprice.files.markets import open_market
from jaxprice.sellers.bid_prices.forecast import Forecast

ERRORS = (-0.2, 0.2)


def wrong_forecasts(market: jp.Market) -> Iterator[tuple[str, Forecast]]:
    """Every type's expected arrivals are off by the same share, or else every value is."""
    right = Forecast.of(market)
    for error in ERRORS:
        yield f"arrivals {error:+.0%}", right.replace(seasons=right.seasons * (1 + error))
    for error in ERRORS:
        yield f"values {error:+.0%}", right.replace(values=right.values * (1 + error))


def rows(name: str, horizon: int, runs: int, wrong_runs: int) -> Iterator[list[Any]]:
    market = open_market(name)

    def row(label: str, seller: Any, runs: int) -> tuple[list[Any], Any]:
        sale = jp.sell(market, seller, horizon=horizon, runs=runs, record=1)
        earned = f"{sale.welfare.mean():,.0f} ± {sem(sale.welfare):,.0f}"
        return [Path(name).stem, label, runs, earned, f"{sale.share.mean():.2%}"], sale.welfare

    cells, right = row("BidPrices", jp.BidPrices(market), runs)
    yield [*cells, ""]
    others = [("DualDescent, no forecast", jp.DualDescent(), runs)]
    if wrong_runs:
        others += [(label, jp.BidPrices(f), wrong_runs) for label, f in wrong_forecasts(market)]
    for label, seller, count in others:
        cells, welfare = row(label, seller, count)
        change = welfare - right[:count]  # A run meets the same buyers under every seller.
        yield [*cells, f"{change.mean():+,.0f} ± {sem(change):,.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("markets", nargs="*", default=["airline"])
    parser.add_argument("--horizon", type=int, default=200)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--wrong-runs", type=int, default=256, help="for each wrong forecast")
    given = parser.parse_args()
    settings = given.horizon, given.runs, min(given.wrong_runs, given.runs)
    print_table(
        ["market", "seller or forecast", "runs", "welfare", "of the bound", "change"],
        (row for name in given.markets for row in rows(name, *settings)),
    )
