"""The keys of a market file, and the buyers that they describe."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from jaxprice.buyers.unit_demand import Indifferent, Ties, UnitDemand
from jaxprice.core import checks
from jaxprice.core.errors import InputError
from jaxprice.files.settings import Settings, read_toml, validated
from jaxprice.tables import ReadOptions, ValueTable, read_values

PerGood = Annotated[
    float | list[float] | dict[str, float] | None,
    Field(description="one number, a list with one for each good, or a table of them by name"),
]
Matrix = Annotated[
    str | list[list[float]], Field(description="a list of rows of numbers, or the path of a table")
]
Numbers = Annotated[list[float] | None, Field(description="a list of numbers")]


class MarketFile(Settings):
    cost: PerGood = None
    supply: PerGood = None
    goods: Annotated[
        list[str] | str | None, Field(description="a list of names, or the path of a goods table")
    ] = None
    max_value: float | None = None
    buyers: Any


class _Tabled(Settings):
    """Buyers whose matrices may be in tables. These keys say how to read them."""

    kind: str
    weights: Numbers = None
    columns: list[str] | None = None
    id_column: str | None = None
    weight_column: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    layout: Literal["wide", "long"] | None = None
    keep_empty_rows: bool = False

    def table(self, key: str, folder: Path) -> ValueTable:
        given = getattr(self, key)
        if not isinstance(given, str):
            return ValueTable(None, checks.array(key, given), None)
        options = self.model_dump(include=set(ReadOptions.__dataclass_fields__))
        return read_values(beside(folder, given), ReadOptions(**options))

    def weights_of(self, table: ValueTable) -> Any:
        if self.weights is not None and table.weights is not None:
            raise InputError('The table has a weight column and "weights" is given. Drop one.')
        return table.weights if self.weights is None else self.weights

    def build(self, folder: Path) -> Any:
        raise NotImplementedError


class _UnitDemand(_Tabled):
    values: Matrix
    ties: Ties = "first"
    indifferent: Indifferent = "buys"

    def build(self, folder: Path) -> UnitDemand:
        table = self.table("values", folder)
        rules: dict[str, Any] = {"ties": self.ties, "indifferent": self.indifferent}
        return UnitDemand(table.values, self.weights_of(table), **rules).replace(goods=table.goods)


_KINDS: dict[str, type[_Tabled]] = {"unit-demand": _UnitDemand}


def read_market_file(path: Path, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Market`. `options` replace keys of the buyers' table."""
    file = validated(MarketFile, read_toml(path), path)
    table = file.buyers | options if isinstance(file.buyers, dict) else file.buyers
    buyers = validated(_kind(table, _KINDS, path, "buyers"), table, path, "buyers")
    try:
        arguments = {"buyers": buyers.build(path.parent)}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    goods = beside(path.parent, file.goods) if isinstance(file.goods, str) else file.goods
    return arguments | file.model_dump(include={"cost", "supply", "max_value"}) | {"goods": goods}


def beside(folder: Path, given: str) -> Path:
    """A path written in a settings file, which is relative to that file on any system."""
    path = folder / given
    return folder / given.replace("\\", "/") if "\\" in given else path


def _kind(table: Any, kinds: dict[str, Any], path: Path, within: str) -> Any:
    if not isinstance(table, dict) or "kind" not in table:
        known = ", ".join(f'"{kind}"' for kind in kinds)
        raise InputError(f'{path}: [{within}] needs the key "kind", which is one of {known}.')
    return kinds[checks.choice(f'{path}: "{within}.kind"', table["kind"], kinds)]
