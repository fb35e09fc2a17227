"""What BidPrices earns from a stock, with a right forecast and with wrong ones.

Arguments name market files or examples, in place of the two generated airlines.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import jaxprice as jp
from benchmarks.harness import percent, print_table
from benchmarks.markets import named
from jaxprice.sellers.bid_prices.forecast import Forecast

ERRORS = (-0.2, 0.2)


def wrong_forecasts(market: jp.Market) -> Iterator[tuple[str, Forecast]]:
    """Every type's expected arrivals are off by the same share, or else every value is."""
    right = Forecast.of(market)
    for error in ERRORS:
        yield (
            f"BidPrices, arrivals {error:+.0%}",
            right.replace(seasons=right.seasons * (1 + error)),
        )
    for error in ERRORS:
        yield f"BidPrices, values {error:+.0%}", right.replace(values=right.values * (1 + error))


def rows(market: jp.Market, horizon: int, runs: int, wrong_runs: int) -> Iterator[list[Any]]:
    def sale(seller: Any, runs: int) -> Any:
        return jp.sell(market, seller, horizon=horizon, runs=runs, record=1)

    def row(label: str, welfare: Any) -> list[Any]:
        # A run meets the same buyers under every seller, so the difference has less noise.
        lead = percent((welfare - right.welfare[: len(welfare)]) / right.bound, 1)
        return [label, len(welfare), percent(welfare / right.bound, 1), lead]

    right = sale(jp.BidPrices(market), runs)
    yield row("hindsight", right.hindsight)
    yield [*row("BidPrices, true forecast", right.welfare)[:-1], ""]
    for label, forecast in wrong_forecasts(market) if wrong_runs else ():
        yield row(label, sale(jp.BidPrices(forecast), wrong_runs).welfare)
    yield row("fixed fluid prices", sale(jp.Policy(jp.optimum(market).prices), runs).welfare)
    yield row("DualDescent, no forecast", sale(jp.DualDescent(), runs).welfare)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("markets", nargs="*", default=["airline", "tight-airline"])
    parser.add_argument("--horizon", type=int, default=200)
    parser.add_argument("--runs", type=int, default=128)
    parser.add_argument("--wrong-runs", type=int, default=128, help="for each wrong forecast")
    given = parser.parse_args()
    settings = given.horizon, given.runs, min(given.wrong_runs, given.runs)
    print_table(
        ["market", "seller", "runs", "share of the bound", "lead over the true forecast"],
        ([name, *row] for name, x in named(given.markets).items() for row in rows(x, *settings)),
    )
