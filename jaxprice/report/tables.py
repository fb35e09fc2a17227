"""A study's tables as text, CSV and LaTeX. In each of them, a name stays text."""

import csv
import io
import json
from typing import Any

from jaxprice.core.terms import OBJECTIVES
from jaxprice.evaluation.intervals import Interval
from jaxprice.experiments.summary import Grid, Summary, amount, counted, sample_advice
from jaxprice.report.statistics import SHARES, Analysis, label

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line break, these two would be read as its arguments.
    "*": "{*}",
    "\n": " ",
    "\r": " ",
}


def grid(rows: list[dict[str, Any]], selling: bool, objective: str = "welfare") -> Grid:
    """Cells, or paired differences."""
    columns = {"market": [row["market"] for row in rows], "seller": [label(row) for row in rows]}
    if any("against" in row for row in rows):
        columns["less"] = [label(row["against"]) for row in rows]
    names = len(columns)
    columns["horizon" if selling else "rounds"] = [f"{row['rounds']:,}" for row in rows]
    columns["runs"] = [f"{row['runs']:,}" for row in rows]
    for name in (objective, *SHARES):
        write = amount if name == objective else "{:z.2%}".format
        each = [Interval(**row[name]) for row in rows]
        columns[name] = ["n/a" if mean.mean is None else mean.show(write) for mean in each]
    return Grid(columns, names)


def remarks(analysis: Analysis) -> list[str]:
    """What a reader must know is missing or rough."""
    lines = [
        f"Failed: {label(cell)} on {cell['market']}, {cell['rounds']:,} rounds. {cell['error']}"
        for cell in analysis.failed
    ]
    if analysis.unfinished:
        lines.append(f"Unfinished: {counted(analysis.unfinished, 'cell')}. Run the study again.")
    for name, market in analysis.study.manifest["markets"].items():
        if "seasons" in market and not analysis.selling:
            lines.append(f"The demand of {name} has seasons. Figures are for the last one.")
        if not market.get("proven", True):
            lines.append(f"The optimum of {name} is only the best found, so a gap may be negative.")
        if sample := market.get("sample"):
            lines.append(f"The buyers of {name} are sampled. Brackets hold the sample's error.")
            if name in analysis.sample_bound:
                lines.append(sample_advice(sample["size"], sample["size"], sample["size"]))
    return lines


def legend(analysis: Analysis) -> str:
    earned = "the total of a sale" if analysis.selling else "exact, per arriving buyer"
    return (
        f"{analysis.objective.capitalize()} is {earned}. "
        "Gap is the share of the optimum that is missed.\n"
        "Excess is demand beyond supply, as a share of all supply. Brackets are 95% intervals."
    )


def summary(analysis: Analysis) -> Summary:
    parts: list[Any] = [grid(analysis.cells, analysis.selling, analysis.objective)]
    if analysis.differences:
        parts += [
            "Paired differences, on the same buyers:",
            grid(analysis.differences, analysis.selling, analysis.objective),
        ]
    return Summary(*parts, legend(analysis), "\n".join(remarks(analysis)))


def flat(row: dict[str, Any]) -> dict[str, Any]:
    """A cell or a difference with one value to a column."""
    columns: dict[str, Any] = {}
    for key, value in row.items():
        if key in (*OBJECTIVES, *SHARES):
            columns |= {f"{key}_{part}": number for part, number in value.items()}
        else:
            text = label(value) if key == "against" else value
            columns[key] = json.dumps(value, ensure_ascii=False) if key == "params" else text
    return columns


def as_csv(rows: list[dict[str, Any]]) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""

    def inert(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    csv.writer(text).writerows([*map(list, rows[:1]), *(map(inert, row.values()) for row in rows)])
    return text.getvalue()


def as_latex(table: Grid) -> str:
    """A plain `tabular`, which needs no package."""
    rows = zip(*([name, *cells] for name, cells in table.columns.items()), strict=True)
    escape = str.maketrans(_LATEX)
    head, *body = (" & ".join(cell.translate(escape) for cell in row) + r" \\" for row in rows)
    layout = "l" * table.names + "r" * (len(table.columns) - table.names)
    lines = [rf"\begin{{tabular}}{{{layout}}}", r"\hline", head, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])
