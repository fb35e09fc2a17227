"""`jaxprice optimum`."""

from typing import Any

import jaxprice as jp
from jaxprice.cli import options
from jaxprice.cli.output import print_json


@options.takes_market
def optimum(
    market: Any, objective: options.Objective = "welfare", json: options.Json = False
) -> None:
    """Solve a market exactly, with full knowledge of its buyers."""
    from jaxprice.experiments.summary import Grid, Summary, numbers, resource_grid, sample_note

    goal: Any = objective
    best = jp.optimum(market, objective=goal)
    if json:
        keys = ("goods", "welfare", "prices", "demand", "profit", "duality_gap", "standard_error")
        shared = ("resources", "use", "resource_prices") if market.resources else ()
        print_json({key: getattr(best, key) for key in (*keys, *shared, "proven")})
        return
    columns = {"cost": market.cost, "price": best.prices, "demand": best.demand}
    if market.terms.has_supply:
        columns["supply"] = market.supply
    table = Grid({"good": market.goods} | {name: numbers(row) for name, row in columns.items()})
    title = f"The best {objective} is {getattr(best, objective):.8g} per arriving buyer."
    if market.seasons > 1:
        title += f" Demand is the mean of {market.seasons:,} seasons."
    print(
        Summary(
            title,
            table,
            resource_grid(market, {"use": best.demand}, best),
            sample_note(market, best),
        )
    )
