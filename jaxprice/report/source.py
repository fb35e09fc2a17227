"""What a report reads from a study. It needs no market and no seller."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from jaxprice.core.resources import Capacity, Resources
from jaxprice.core.terms import Objective
from jaxprice.evaluation.evaluate import gap


class Runs(Protocol):
    """The finished runs of one cell."""

    def read(self, names: list[str]) -> dict[str, np.ndarray]:
        """Those of these columns that it has, with a row for each finished run."""


class Source(Protocol):
    folder: Path | None
    manifest: dict[str, Any]

    @property
    def stores(self) -> Sequence[Runs]: ...

    @property
    def failed(self) -> dict[int, str]: ...


def columns(study: Source, index: int, *, by_good: bool = False) -> dict[str, Any]:
    """One cell's stored figures and its gaps, as arrays over runs."""
    selling = study.manifest["stockout"] is not None
    names = [
        "run",
        "welfare",
        "profit",
        "excess",
        "eta",
        *(["revenue", "served"] if selling else []),
    ]
    lists = ["prices", "sold" if selling else "demand", "chances"] if by_good else []
    found = study.stores[index].read(names + lists)
    if found and (gaps := gap(found[study.manifest["objective"]], best(study, index))) is not None:
        found["gap"] = gaps
    return found


def best(study: Source, index: int) -> float:
    """The optimum in a cell's own terms: per buyer for learning, and in total for selling."""
    per_buyer, rounds = float(optima(study, index)[-1]), study.manifest["cells"][index]["rounds"]
    return per_buyer if study.manifest["stockout"] is None else per_buyer * rounds


def optima(study: Source, index: int) -> np.ndarray:
    """Per buyer, at each recorded point. Learning is judged in the season then in force."""
    cell, entry = study.manifest["cells"][index], market(study, index)
    if "seasons" in cell:
        return np.array([entry["season_optima"][str(season)] for season in cell["seasons"]])
    return np.full(len(cell["recorded"]), entry["optimum"])


def market(study: Source, index: int) -> dict[str, Any]:
    """The manifest's entry for a cell's market."""
    return study.manifest["markets"][study.manifest["cells"][index]["market"]]


def capacity(entry: dict[str, Any]) -> Capacity:
    """All the limits of such an entry."""
    own = None if entry["supply"] is None else np.array(entry["supply"])
    shared = Resources(**entry["resources"]) if "resources" in entry else None
    return Capacity(own, shared, len(entry["goods"]))


def curve_names(objective: Objective) -> list[str]:
    return [f"{objective}_curve", "excess_curve"]


def curves(study: Source, index: int) -> tuple[np.ndarray, ...]:
    """A cell's recorded rounds, then its objective and its excess by point and run."""
    recorded = np.array(study.manifest["cells"][index]["recorded"])
    found = study.stores[index].read(curve_names(study.manifest["objective"]))
    return recorded, *(column.T for column in found.values())
