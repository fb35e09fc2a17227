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
    from jaxprice.experiments.summary import Grid, Summary, numbers, sample_note

    goal: Any = objective
    best = jp.optimum(market, objective=goal)
    if json:
        keys = ("goods", "welfare", "prices", "demand", "profit", "duality_gap", "standard_error")
        print_json({key: getattr(best, key) for key in keys})
        return
    columns = {"cost": market.cost, "price": best.prices, "demand": best.demand}
    columns["supply"] = market.supply
    table = Grid({"good": market.goods} | {name: numbers(row) for name, row in columns.items()})
    title = f"The best {objective} is {getattr(best, objective):.8g} per arriving buyer."
    print(Summary(title, table, sample_note(market, best)))
