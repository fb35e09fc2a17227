"""A stored study, opened for reading."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxprice.core import limits
from jaxprice.core.errors import InputError
from jaxprice.evaluation.evaluate import gap
from jaxprice.experiments.summary import Summary
from jaxprice.study.store import CellStore, read_manifest

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Study:
    """The runs that a study has stored so far. They stay on disk until asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.manifest = read_manifest(folder)
        """The settings, the seed, the library versions, and an entry for each market and cell."""

    def __repr__(self) -> str:
        return f"Study(cells={len(self.manifest['cells'])}, runs={self.manifest['runs']})"

    @property
    def failed(self) -> dict[int, str]:
        """The error of each cell that failed, by its number."""
        return {i: cell["error"] for i, cell in enumerate(self.manifest["cells"]) if cell["error"]}

    def summary(self) -> Summary:
        """Each cell's means with 95% intervals, then the paired differences between sellers."""
        from jaxprice.study.statistics import analysed
        from jaxprice.study.tables import summary

        return summary(analysed(self))

    def report(self, out: str | os.PathLike[str] | None = None) -> Path:
        """Write CSV and LaTeX tables, plots and one HTML page, and return the page's path.

        They go to `out`, by default the folder `report` inside the study.
        """
        from jaxprice.study.page import write_report
        from jaxprice.study.statistics import analysed

        return write_report(analysed(self), out)

    def to_pandas(self, *, by_good: bool = False) -> "pd.DataFrame":
        """A row for each cell and run. `by_good` adds columns such as `price.<good>`."""
        import pandas as pd

        cells, markets = self.manifest["cells"], self.manifest["markets"]
        goods = sum(len(market["goods"]) for market in markets.values()) if by_good else 0
        needed = 32 * (12 + 2 * goods) * len(cells) * self.manifest["runs"]
        limits.require_memory(needed, "This study as one table", "Read the Parquet of a few cells.")
        frames = []
        for index, cell in enumerate(cells):
            if not (columns := self._columns(index, by_good=by_good)):
                continue
            for name in [name for name, column in columns.items() if column.ndim > 1]:
                labels = [
                    f"{_SINGULAR.get(name, name)}.{good}"
                    for good in markets[cell["market"]]["goods"]
                ]
                columns |= dict(zip(labels, columns.pop(name).T, strict=True))
            settings = {key: cell[key] for key in ("market", "seller", "rounds")}
            params = {f"params.{key}": _scalar(value) for key, value in cell["params"].items()}
            frames.append(pd.DataFrame({"cell": index, **settings, **params, **columns}))
        if not frames:
            raise InputError(f"{self.folder} holds no finished run yet. Run the study first.")
        return pd.concat(frames, ignore_index=True)

    def to_xarray(self) -> "xr.Dataset":
        """The figures by cell and run, with each cell's settings as coordinates."""
        table = self.to_pandas()
        settings = [name for name in table if name in ("market", "seller", "rounds") or "." in name]
        data = table.drop(columns=settings).set_index(["cell", "run"]).to_xarray()
        by_cell = table.drop_duplicates("cell")
        data = data.assign_coords({name: ("cell", by_cell[name].to_numpy()) for name in settings})
        return data.assign_attrs(version=self.manifest["version"], **self.manifest["libraries"])

    def _columns(self, index: int, *, by_good: bool = False) -> dict[str, Any]:
        """One cell's stored figures and its gaps, as arrays over runs."""
        selling = self.manifest["stockout"] is not None
        names = ["run", "welfare", "excess", "eta", *(["revenue", "served"] if selling else [])]
        lists = ["prices", "sold" if selling else "demand"] if by_good else []
        table = CellStore(self.folder, index).read(names + lists)
        if table is None:
            return {}
        columns = {name: table[name].to_numpy() for name in names}
        if (gaps := gap(columns["welfare"], self._best(index))) is not None:
            columns["gap"] = gaps
        return columns | {name: matrix(table[name]) for name in lists}

    def _best(self, index: int) -> float:
        """The optimum in a cell's own terms: per buyer for learning, and in total for selling."""
        cell = self.manifest["cells"][index]
        best = self.manifest["markets"][cell["market"]]["optimum"]
        return best if self.manifest["stockout"] is None else best * cell["rounds"]


_SINGULAR = {"prices": "price"}


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Open a study that `run_study` wrote, finished or not."""
    return Study(Path(folder))


def matrix(column: Any) -> Float[np.ndarray, "rows width"]:
    """An Arrow column of lists as an array, without the rows whose list is empty."""
    import pyarrow.compute as pc

    width = max(pc.max(pc.list_value_length(column)).as_py(), 1)
    return pc.list_flatten(column).to_numpy().reshape(-1, width)


def _scalar(value: Any) -> Any:
    return str(value) if isinstance(value, list | dict) else value
