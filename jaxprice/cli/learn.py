"""`jaxprice learn`."""

from pathlib import Path
from typing import Annotated, Any

import jaxprice as jp
from jaxprice.cli import options
from jaxprice.cli.output import policy_columns, print_json, rows, save_plot


@options.takes_market
def learn(
    market: Any,
    seller: options.SellerName = "dual-descent",
    rounds: Annotated[int, options.count("Buyers in each run.")] = 1_000_000,
    runs: options.Runs = 8,
    cohort: options.Cohort = None,
    seed: options.Seed = 0,
    noise: options.NoiseName = None,
    eta: options.Eta = None,
    objective: options.Objective = "welfare",
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Learn prices from purchases alone, and compare them with the optimum."""
    chosen = options.seller_from(seller, noise=noise, eta=eta)
    settings: dict[str, Any] = {
        "runs": runs,
        "seed": seed,
        "cohort": cohort,
        "objective": objective,
    }
    result = jp.simulate(market, chosen, rounds=rounds, record=None if plot else 1, **settings)
    show(result, json, plot)


def show(result: Any, json: bool, plot: Path | None) -> None:
    """Print a result, and then plot it."""
    if json:
        names = ("welfare", result.objective, "demand", "gap", "excess")
        best = getattr(result.optimum, result.objective)
        figures = {name: getattr(result, name) for name in names}
        runs = rows(result.runs, **policy_columns(result.policy), rounds=result.rounds, **figures)
        print_json({"goods": result.market.goods, "optimum": best, "runs": runs})
    else:
        print(result.summary())
    save_plot(result, plot)
