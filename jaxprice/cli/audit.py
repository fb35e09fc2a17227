"""`jaxprice audit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxprice as jp
from jaxprice.cli import options
from jaxprice.cli.output import print_json


def _text(metavar: str, help_: str) -> Any:
    return Annotated[str | None, typer.Option(metavar=metavar, help=help_)]


LOG_FLAGS = {
    "layout": _text("KIND", "wide, or long for a row for each good offered."),
    "price_column": _text("NAME", "The prices. In a wide log * is the good, as in '*_CO'."),
    "choice_column": _text("NAME", "What was chosen, or none."),
    "quantity_column": _text("NAME", "The units bought, or none."),
    "available_column": _text("NAME", "Whether a good was offered, or none."),
    "weight_column": _text("NAME", "How many buyers a row stands for, or none."),
    "good_column": _text("NAME", "The good of each row of a long log."),
    "id_column": _text("A,B,..", "What tells one buyer from the next in a long log."),
    "outside": _text("NAME", "The alternative that means buying nothing."),
    "numbered_from": Annotated[
        int | None, typer.Option(metavar="0|1", help="The number of the first good in choices.")
    ],
    "choice_codes": _text("1=A,..", "The good that each choice stands for, or none."),
    "ignore_columns": _text("A,B,..", "Columns to set aside."),
}


@options.with_flags(LOG_FLAGS | options.FORMAT_FLAGS, "form", dict)
def audit(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A purchase log, wide or long.")],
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
