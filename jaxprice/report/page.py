"""The report's files: tables, plots, and one HTML page that holds them all."""

import base64
import collections
import importlib.resources
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from jaxprice.core.errors import InputError
from jaxprice.experiments.summary import Grid, numbers
from jaxprice.files.atomic import make_folder, replacing
from jaxprice.plots import curves as plots
from jaxprice.plots.canvas import Canvas
from jaxprice.report import margins, source, tables
from jaxprice.report.statistics import Analysis, label

_MOST_CURVES = 12


def write_report(analysis: Analysis, out: str | os.PathLike[str] | None) -> Path:
    study = analysis.study
    if out is not None:
        folder = Path(out)
    elif study.folder is not None:
        folder = study.folder / "report"
    else:
        raise InputError('This study is in memory. Name a folder, as in study.report("report").')
    files: dict[str, bytes] = {}
    grids = {}
    for name, rows in (("cells", analysis.cells), ("differences", analysis.differences)):
        grids[name] = tables.grid(rows, analysis.selling, analysis.objective) if rows else None
        if table := grids[name]:
            files[f"{name}.csv"] = tables.as_csv([tables.flat(row) for row in rows]).encode()
            files[f"{name}.tex"] = tables.as_latex(table).encode()
    sections = [_section(analysis, name, files) for name in study.manifest["markets"]]
    template = importlib.resources.files("jaxprice.report").joinpath("page.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(template)
        .render(
            title=(study.folder or folder).resolve().name,
            manifest=study.manifest,
            legend=tables.legend(analysis),
            remarks=tables.remarks(analysis),
            sections=[section for section in sections if section],
            **grids,
        )
    )
    try:
        make_folder(folder)
    except OSError as error:
        raise InputError(
            f"Cannot write {folder}: {error.strerror}. Choose another --out."
        ) from None
    for name, content in (files | {"report.html": page.encode()}).items():
        with replacing(folder / name) as file:
            file.write(content)
    return folder / "report.html"


def _section(analysis: Analysis, market: str, files: dict[str, bytes]) -> dict[str, Any] | None:
    """A market's plots and mean prices. Each seller appears at its largest budget."""
    by_seller = collections.defaultdict(list)
    for cell in sorted(analysis.cells, key=lambda cell: cell["rounds"]):
        if cell["market"] == market:
            by_seller[label(cell)].append(cell["cell"])
    if not by_seller:
        return None
    shown, study = dict(list(by_seller.items())[:_MOST_CURVES]), analysis.study
    terms = study.manifest["markets"][market]
    number, images = list(study.manifest["markets"]).index(market) + 1, []
    for name, figure in _figures(analysis, shown):
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=110)
        files[f"market-{number}-{name}.png"] = buffer.getvalue()
        images.append((name.replace("-", " "), base64.b64encode(buffer.getvalue()).decode()))
    columns = {"good": terms["goods"], "cost": numbers(terms["cost"])}
    if terms["supply"] is not None:
        columns["supply"] = numbers(terms["supply"])
    for name, indices in shown.items():
        prices = study.stores[indices[-1]].read(["prices"])["prices"]
        columns[f"price: {name}"] = numbers(prices.mean(0))
    hidden = len(by_seller) - len(shown)
    grids = {"prices": Grid(columns), "resources": _resources(analysis, terms, shown)}
    return {"name": market, "images": images, "hidden": hidden, **grids}


def _resources(
    analysis: Analysis, terms: dict[str, Any], by_seller: dict[str, list[int]]
) -> Grid | None:
    """Each resource's supply beside each seller's mean use, both per arriving buyer."""
    if not (resources := terms.get("resources")):
        return None
    study, bought = analysis.study, "sold" if analysis.selling else "demand"
    columns = {"resource": resources["names"], "supply": numbers(resources["supply"])}
    for name, (*_, index) in by_seller.items():
        use = np.array(resources["uses"]) @ study.stores[index].read([bought])[bought].mean(0)
        buyers = study.manifest["cells"][index]["rounds"] if analysis.selling else 1
        columns[f"use: {name}"] = numbers(use / buyers)
    return Grid(columns)


def _figures(analysis: Analysis, by_seller: dict[str, list[int]]) -> Iterator[tuple[str, Any]]:
    study, by_horizon, per_buyer = analysis.study, {}, {}
    over_time: dict[str, Any] = {}
    bands: dict[str, Any] = {}
    for name, indices in by_seller.items():
        drawn: list[Any] = [(index, *source.curves(study, index)) for index in indices]
        if not (drawn := [curve for curve in drawn if curve[2].size]):
            continue
        index, rounds, earned, excess = drawn[-1]
        best = source.optima(study, index)[:, None]
        if analysis.selling:
            over_time[name] = rounds, rounds[:, None] * best - earned, excess
            per_buyer[name] = margins.of_optimum(study, indices[-1])
            bands[name] = rounds * per_buyer[name], 0.0
        else:
            gaps = (best - earned) / best if best.min() > 0 else None
            over_time[name] = rounds, gaps, excess
            bands[name] = margins.of_convergence(study, indices[-1], gaps)
        if analysis.selling and len(drawn) > 1:
            runs = min(curve[2].shape[1] for curve in drawn)
            ends = [
                (t[-1], source.best(study, i) - w[-1, :runs], e[:, :runs].max(0))
                for i, t, w, e in drawn
            ]
            horizons, regrets, peaks = map(np.array, zip(*ends, strict=True))
            by_horizon[name] = horizons, regrets, peaks
    terms = source.market(study, next(iter(by_seller.values()))[0])
    shared, seasons, objective = "resources" in terms, terms.get("seasons", 1), analysis.objective
    canvas = Canvas.new(2)
    if over_time and analysis.selling:
        plots.regret_over_time(canvas, over_time, bands, shared=shared, objective=objective)
        yield "regret", canvas.finish()
    elif over_time:
        plots.convergence(canvas, over_time, bands, seasons=seasons, objective=objective)
        yield "convergence", canvas.finish()
    if by_horizon:
        canvas = Canvas.new(2)
        bands = {name: (per_buyer[name] * each[0], 0.0) for name, each in by_horizon.items()}
        plots.regret_by_horizon(canvas, by_horizon, bands, shared=shared, objective=objective)
        figure = canvas.finish()
        yield "regret-by-horizon", figure
