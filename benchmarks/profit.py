"""The generated markets of profit.toml, and its results as shares of one bound for each market.

It runs that study. An argument names the folder of one that has been run already.
"""

import functools
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxprice as jp

GOODS, CLASSES, COST = 4, 4, 1.0
LEVELS = np.array([3.0, 4.5, 6.0, 7.5, 9.0])  # Over the range of values, blind to the optimum.
SMALL, LARGE = len(LEVELS), 32


def generated(spread: float, scale: float, vectors: int | None = None) -> jp.Market:
    """Classes of logit buyers whose means lie `spread` apart, and two shared resources.

    The small menu has one level for all goods in each row. The large one adds random rows.
    """
    random = np.random.default_rng(0)
    means = random.uniform(4, 7, GOODS) + spread * random.normal(size=(CLASSES, GOODS))
    uses = random.integers(1, 4, (2, GOODS))
    rows = np.vstack([LEVELS[:, None] * np.ones(GOODS), random.choice(LEVELS, (LARGE, GOODS))])
    return jp.Market(
        jp.UnitDemand(jp.Logit(means, scale)),
        cost=COST,
        resources=jp.Resources(uses, 0.4 * uses.mean(1)),
        menu=rows[:vectors] if vectors else None,
    )


def informed(buyers) -> jp.Market:
    """The small menu, and the best prices too: what a seller who knew the demand would list."""
    market = buyers(vectors=SMALL)
    best = np.atleast_2d(jp.optimum(buyers(), objective="profit").policy.prices)
    menu = np.vstack([market.menu, best])
    return jp.Market(market.buyers, cost=COST, resources=market.resources, menu=menu)


smooth = functools.partial(generated, spread=0.5, scale=1.5)
segments = functools.partial(generated, spread=2.0, scale=0.2)
smooth_small, smooth_large = (functools.partial(smooth, vectors=n) for n in (SMALL, LARGE))
segments_small, segments_large = (functools.partial(segments, vectors=n) for n in (SMALL, LARGE))
smooth_informed, segments_informed = (functools.partial(informed, x) for x in (smooth, segments))


def print_results(folder: str) -> None:
    """The bound is the optimum at free prices. Of a tuned seller's grid, the best cell is shown."""
    # A study loads this file by its path, where the package may not be importable.
    from benchmarks.harness import percent, print_table

    study = jp.load_study(folder)
    optima = {name: market["optimum"] for name, market in study.manifest["markets"].items()}
    runs = study.to_pandas()
    runs["buyers"] = runs.market.str.split("_").str[0]
    runs["share"] = runs.profit / runs.rounds / runs.buyers.map(optima)
    cells = runs.groupby(["market", "seller", "buyers", "rounds", "cell"], sort=False).share
    best = cells.mean().groupby(level=[0, 1, 2, 3], sort=False).idxmax()
    columns = list(dict.fromkeys(zip(runs.buyers, runs.rounds, strict=True)))

    def rows():
        for menu in ("", "small", "large", "informed"):
            markets = [f"{buyers}_{menu}".strip("_") for buyers, _ in columns]
            pairs, prices = list(zip(markets, columns, strict=True)), f"{menu} menu"
            if menu:
                shares = (optima[market] / optima[buyers] for market, (buyers, _) in pairs)
                yield prices, "the menu's own optimum", *map("{:.1%}".format, shares)
            for seller in runs.seller[runs.market == markets[0]].unique():
                shares = (cells.get_group(best[x, seller, *column]) for x, column in pairs)
                yield prices if menu else "free", seller, *(percent(x, 1) for x in shares)

    print_table(["prices", "seller", *(f"{name}, T = {T:,}" for name, T in columns)], rows())


if __name__ == "__main__":
    if sys.argv[1:]:
        print_results(sys.argv[1])
    else:
        with tempfile.TemporaryDirectory() as folder:
            jp.run_study(Path(__file__).with_suffix(".toml"), folder)
            print_results(folder)
