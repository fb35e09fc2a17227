"""Means with intervals and paired differences."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxprice.evaluation.intervals import Margin, dominates, interval
from jaxprice.report import source
from jaxprice.report.margins import of_means

SHARES = ("gap", "excess")
_ALL_PAIRS = 4  # A larger group is compared with its first seller only.


@dataclasses.dataclass(frozen=True)
class Analysis:
    study: source.Source
    cells: list[dict[str, Any]]
    differences: list[dict[str, Any]]
    failed: list[dict[str, Any]]
    """Cells that failed, with their errors."""
    unfinished: int
    """How many of the other cells lack some of their runs."""
    sample_bound: tuple[str, ...] = ()
    """The markets in which the error of a sample of buyers outweighs that of the runs."""

    @property
    def selling(self) -> bool:
        return self.study.manifest["stockout"] is not None

    @property
    def objective(self) -> str:
        return self.study.manifest["objective"]


def analysed(study: source.Source) -> Analysis:
    """Read one group of comparable cells at a time, so that a large study fits in memory."""
    entries, groups = study.manifest["cells"], collections.defaultdict(list)
    for index, cell in enumerate(entries):
        groups[cell["market"], cell["rounds"], cell["seed"]].append(index)
    cells: list[dict[str, Any]] = []
    differences: list[dict[str, Any]] = []
    names = (study.manifest["objective"], *SHARES)
    limited: dict[str, None] = {}
    for group in groups.values():
        read = {index: columns for index in group if (columns := source.columns(study, index))}
        margins = {index: of_means(study, index) for index in read}
        for index, columns in read.items():
            own = margins[index]
            figures = {name: _estimate(columns.get(name), own.get(name, 0.0)) for name in names}
            if "gap" in own and dominates(own["gap"], columns["gap"]):
                limited[entries[index]["market"]] = None
            cells.append(_identity(entries, index) | {"runs": len(columns["run"]), **figures})
        differences += _differences(entries, read, margins, names)
    complete = {cell["cell"] for cell in cells if cell["runs"] >= study.manifest["runs"]}
    return Analysis(
        study,
        sorted(cells, key=lambda cell: cell["cell"]),
        differences,
        [_identity(entries, index) | {"error": error} for index, error in study.failed.items()],
        len(entries) - len(complete | study.failed.keys()),
        tuple(limited),
    )


def label(cell: dict[str, Any]) -> str:
    """A seller with its settings, such as `dual-descent (eta=0.1)`."""
    settings = ", ".join(f"{key}={value}" for key, value in cell["params"].items())
    return f"{cell['seller']} ({settings})" if settings else cell["seller"]


def _identity(entries: list[dict[str, Any]], index: int) -> dict[str, Any]:
    keys = ("market", "seller", "params", "rounds")
    return {"cell": index} | {key: entries[index][key] for key in keys}


def _estimate(
    samples: Float[np.ndarray, " runs"] | None, margin: Margin
) -> dict[str, float | None]:
    if samples is None:
        return dict.fromkeys(("mean", "low", "high"))
    return {
        key: None if x is None else float(x) for key, x in vars(interval(samples, margin)).items()
    }


def _differences(
    entries: list[dict[str, Any]],
    read: dict[int, Any],
    margins: dict[int, Any],
    figures: tuple[str, ...],
) -> Iterator[dict[str, Any]]:
    """Run i of two cells met the same buyers, so its difference is free of their luck."""
    pairs = itertools.combinations(read, 2)
    for base, other in pairs if len(read) <= _ALL_PAIRS else itertools.islice(pairs, len(read) - 1):
        shared, theirs, ours = np.intersect1d(read[base]["run"], read[other]["run"], True, True)
        if len(shared):
            names = [name for name in figures if name in read[base]]
            deltas = {name: read[other][name][ours] - read[base][name][theirs] for name in names}
            both = {k: np.max(x) + np.max(margins[base][k]) for k, x in margins[other].items()}
            if "gap" in both and figures[0] not in both:
                # In a sale only the bound is sampled, and both gaps share it.
                both["gap"] = abs(margins[other]["gap"] - margins[base]["gap"])
            yield (
                _identity(entries, other)
                | {"against": _identity(entries, base), "runs": len(shared)}
                | {name: _estimate(deltas.get(name), both.get(name, 0.0)) for name in figures}
            )
