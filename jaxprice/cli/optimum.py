"""`jaxprice optimum`."""

from typing import Any

import jaxprice as jp
from jaxprice.cli import options
from jaxprice.cli.output import print_json


@options.takes_market
def optimum(market: Any, json: options.Json = False) -> None:
    """Solve a market exactly, with full knowledge of its buyers."""
    from jaxprice.engine.summary import Grid, Summary, numbers

    best = jp.optimum(market)
    if json:
        keys = ("goods", "welfare", "prices", "demand", "duality_gap")
        print_json({key: getattr(best, key) for key in keys})
        return
    columns = {"cost": market.cost, "price": best.prices, "demand": best.demand}
    columns["supply"] = market.supply
    table = Grid({"good": market.goods} | {name: numbers(row) for name, row in columns.items()})
    print(Summary(f"The best welfare is {best.welfare:.8g} per arriving buyer.", table))
