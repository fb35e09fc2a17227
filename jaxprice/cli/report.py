"""`jaxprice report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import jaxprice as jp
from jaxprice.cli import options
from jaxprice.cli.output import print_json


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a study.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the files go. By default DIR/report.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Say who won a study, and write its figures, its tables and one HTML page."""
    from jaxprice.report import page, statistics, tables

    analysis = statistics.analysed(jp.load_study(folder))
    path = page.write_report(analysis, out)
    if json:
        missing = {"failed": analysis.failed, "unfinished": analysis.unfinished}
        print_json(tables.records(analysis) | missing)
    else:
        print(tables.summary(analysis))
    print(f"Wrote {path}, with its figures and tables beside it.", file=sys.stderr)
