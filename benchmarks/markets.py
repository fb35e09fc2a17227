"""The markets of docs/results.md: the built-in examples, and harder ones generated from a seed."""

import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxprice as jp
from benchmarks.harness import print_table
from jaxprice.buyers.examples import EXAMPLES
from jaxprice.files.markets import open_market


def _survey(random: np.random.RandomState) -> jp.Market:
    """Those who value one good highly value all highly, so the goods are close substitutes."""
    values = random.lognormal(3, 0.5, (2000, 1)) * random.lognormal(0, 0.3, (2000, 100))
    return jp.Market(jp.UnitDemand(values.round()), cost=10, supply=0.008)


def _few_types(random: np.random.RandomState) -> jp.Market:
    """A type is larger than any good's supply, so the optimum splits each among several goods."""
    values = 10 * random.beta(2, 3, (60, 60))
    return jp.Market(jp.UnitDemand(values.round(1)), cost=1, supply=0.01)


def _pareto(random: np.random.RandomState) -> jp.Market:
    values = 1 + random.pareto(1.5, (4000, 12))  # A law with no finite variance.
    values[random.uniform(size=values.shape) < 0.7] = np.nan
    return jp.Market(jp.UnitDemand(values), cost=0, supply=np.geomspace(0.001, 0.1, 12))


def _tied(random: np.random.RandomState) -> jp.Market:
    return jp.Market(jp.UnitDemand([[1.0, 1.0]]), cost=0, supply=[0.4, 0.7])


def _cobb_douglas(random: np.random.RandomState) -> jp.Market:
    buyers = jp.CobbDouglas(random.uniform(1, 6, 50), random.uniform(0.05, 0.22, (50, 4)))
    return jp.Market(buyers, cost=0.3, supply=[0.1, 0.2, 0.4, 0.8], bundles=jp.Box(1.0))


def _tight_airline(random: np.random.RandomState) -> jp.Market:
    """Four spokes around hub 0. Each type asks for one trip at one fare."""
    trips = list(itertools.permutations(range(5), 2))
    legs = [trip for trip in trips if 0 in trip]
    flown = np.array([[leg in ((a, 0), (0, b)) for a, b in trips] for leg in legs])
    low_fares, popularity = random.uniform(20, 100, len(trips)), random.dirichlet([2] * len(trips))
    values = np.where(np.eye(2 * len(trips)), np.append(low_fares, 8 * low_fares).round(), np.nan)
    high = np.linspace(-0.6, 1, 10).clip(0)[:, None]  # The high fares' share of each season.
    requests = np.hstack([(1 - high) * popularity, high * popularity])
    seats = (200 * flown @ popularity / 1.6).round() / 200  # Whole seats, for 200 requests.
    resources = jp.Resources(np.tile(flown, 2), seats)
    return jp.Market(jp.UnitDemand(values, seasons=requests), cost=0, resources=resources)


GENERATED: dict[str, Callable[[np.random.RandomState], jp.Market]] = {
    "survey": _survey,
    "few-types": _few_types,
    "pareto": _pareto,
    "tied": _tied,
    "cobb-douglas": _cobb_douglas,
    "tight-airline": _tight_airline,
}
FEATURES = {
    "cafe": "Correlated values.",
    "ad-slots": "Log-normal bids, 70% of them blank.",
    "seats": "Close substitutes, and many ties.",
    "kitchen": "Three shared resources.",
    "survey": "Many close substitutes.",
    "few-types": "Each type outnumbers a good's supply.",
    "pareto": "Pareto tails of index 1.5, and supplies 100 times apart.",
    "tied": "Every buyer is indifferent between the goods.",
    "farm-stall": "Divisible goods, quadratic valuations.",
    "cloud": "Divisible goods, CES valuations.",
    "cobb-douglas": "Divisible goods that complement each other.",
    "airline": "Six legs, with 1.5 requests a seat. Fares 3 times as high come late.",
    "tight-airline": "Eight legs, with 1.6 requests a seat. Fares 8 times as high come late.",
}


def named(names: list[str], **options: object) -> dict[str, jp.Market]:
    """Each name is that of a market above, of an example, or of a file."""
    return {
        Path(name).stem: GENERATED[name](np.random.RandomState(0))
        if name in GENERATED
        else open_market(name, **options)
        for name in names
    }


def row(name: str, market: jp.Market) -> list[str]:
    return [
        f"`{name}`" if name in EXAMPLES else name,
        f"{len(market.buyers.weights):,}",
        str(len(market.goods)),
        f"{jp.evaluate(market, market.cost).excess:.0%}",
        FEATURES[name],
    ]


if __name__ == "__main__":
    header = ["market", "buyer types", "goods", "excess at cost", "what it tests"]
    print_table(header, itertools.starmap(row, named(list(FEATURES)).items()))
