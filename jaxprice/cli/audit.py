"""`jaxprice audit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxprice as jp
from jaxprice.cli import options
from jaxprice.cli.output import print_json


@options.with_flags(options.FORMAT_FLAGS, "form", dict)
def audit(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A row for each arriving buyer.")],
    goods: Annotated[
        Path, typer.Option(metavar="TABLE", help="A table with columns good, cost and supply.")
    ],
    form: Any,
    delta: Annotated[float, typer.Option(help="The chance that a bound is wrong.")] = 0.05,
    max_value: Annotated[float | None, typer.Option(help="A ceiling on a unit's value.")] = None,
    json: options.Json = False,
) -> None:
    """Bound the welfare lost and the demand, from any system's log of purchases."""
    found = jp.audit(log, goods, delta=delta, max_value=max_value, **form)
    if json:
        print_json(vars(found) | {"within_supply": found.within_supply})
    else:
        print(found.summary())
