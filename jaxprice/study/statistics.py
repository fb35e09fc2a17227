"""Means with intervals, paired differences and curves, from a stored study."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxprice.evaluation.intervals import interval
from jaxprice.study.store import CellStore

if TYPE_CHECKING:
    from jaxprice.study.results import Study

FIGURES = ("welfare", "gap", "excess")
_ALL_PAIRS = 4  # A larger group is compared with its first seller only.


@dataclasses.dataclass(frozen=True)
class Analysis:
    study: "Study"
    cells: list[dict[str, Any]]
    differences: list[dict[str, Any]]
    failed: list[dict[str, Any]]
    """Cells that failed, with their errors."""
    unfinished: int
    """How many of the other cells lack some of their runs."""

    @property
    def selling(self) -> bool:
        return self.study.manifest["stockout"] is not None


def analysed(study: "Study") -> Analysis:
    """Read one group of comparable cells at a time, so that a large study fits in memory."""
    entries, groups = study.manifest["cells"], collections.defaultdict(list)
    for index, cell in enumerate(entries):
        groups[cell["market"], cell["rounds"], cell["seed"]].append(index)
    cells: list[dict[str, Any]] = []
    differences: list[dict[str, Any]] = []
    for group in groups.values():
        read = {index: columns for index in group if (columns := study._columns(index))}
        for index, columns in read.items():
            figures = {name: _estimate(columns.get(name)) for name in FIGURES}
            cells.append(_identity(entries, index) | {"runs": len(columns["run"]), **figures})
        differences += _differences(entries, read)
    complete = {cell["cell"] for cell in cells if cell["runs"] >= study.manifest["runs"]}
    return Analysis(
        study,
        sorted(cells, key=lambda cell: cell["cell"]),
        differences,
        [_identity(entries, index) | {"error": error} for index, error in study.failed.items()],
        len(entries) - len(complete | study.failed.keys()),
    )


def curves(study: "Study", index: int) -> tuple[np.ndarray, ...]:
    """A cell's recorded rounds, then its welfare and its excess by point and run."""
    from jaxprice.study.results import matrix

    table: Any = CellStore(study.folder, index).read(["welfare_curve", "excess_curve"])
    recorded = np.array(study.manifest["cells"][index]["recorded"])
    return recorded, *(matrix(column).T for column in table.columns)


def label(cell: dict[str, Any]) -> str:
    """A seller with its settings, such as `dual-descent (eta=0.1)`."""
    settings = ", ".join(f"{key}={value}" for key, value in cell["params"].items())
    return f"{cell['seller']} ({settings})" if settings else cell["seller"]


def _identity(entries: list[dict[str, Any]], index: int) -> dict[str, Any]:
    keys = ("market", "seller", "params", "rounds")
    return {"cell": index} | {key: entries[index][key] for key in keys}


def _estimate(samples: Float[np.ndarray, " runs"] | None) -> dict[str, float | None]:
    if samples is None:
        return dict.fromkeys(("mean", "low", "high"))
    return {key: None if x is None else float(x) for key, x in vars(interval(samples)).items()}


def _differences(entries: list[dict[str, Any]], read: dict[int, Any]) -> Iterator[dict[str, Any]]:
    """Run i of two cells met the same buyers, so its difference is free of their luck."""
    pairs = itertools.combinations(read, 2)
    for base, other in pairs if len(read) <= _ALL_PAIRS else itertools.islice(pairs, len(read) - 1):
        shared, theirs, ours = np.intersect1d(read[base]["run"], read[other]["run"], True, True)
        if len(shared):
            names = [name for name in FIGURES if name in read[base]]
            deltas = {name: read[other][name][ours] - read[base][name][theirs] for name in names}
            yield (
                _identity(entries, other)
                | {"against": _identity(entries, base), "runs": len(shared)}
                | {name: _estimate(deltas.get(name)) for name in FIGURES}
            )
