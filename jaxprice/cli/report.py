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
    """Print a study's tables, and write them as CSV, LaTeX and one HTML page."""
    from jaxprice.report import page, statistics, tables

    analysis = statistics.analysed(jp.load_study(folder))
    path = page.write_report(analysis, out)
    if json:
        print_json(
            {
                key: getattr(analysis, key)
                for key in ("cells", "differences", "failed", "unfinished")
            }
        )
    else:
        print(tables.summary(analysis))
    print(f"Wrote {path}, with CSV and LaTeX tables beside it.", file=sys.stderr)
