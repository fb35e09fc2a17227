"""The keys of a study file."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from jaxprice.core import limits
from jaxprice.core.errors import InputError
from jaxprice.files.settings import Settings

_Number = int | float
Axis = Annotated[_Number | list[_Number] | None, Field(description="a number, or a list of them")]
PerGoodAxis = Annotated[
    _Number | list[_Number] | dict[str, float] | None,
    Field(description="a number, a list of numbers to try, or a table of numbers by good"),
]


class StudyFile(Settings):
    markets: Annotated[
        list[str | dict[str, Any]], Field(min_length=1, description="a list of one or more markets")
    ]
    sellers: Annotated[
        list[dict[str, Any]], Field(min_length=1, description="one or more [[sellers]] tables")
    ]
    rounds: Axis = None
    horizon: Axis = None
    stockout: Literal["withdraw", "halt"] | None = None
    runs: Annotated[_Number, Field(description="one whole number")]
    seed: Axis = 0
    cohort: Axis = None
    block: int | None = None


class MarketEntry(Settings):
    source: str | None = None
    buyers: str | None = None
    name: str | None = None
    cost: PerGoodAxis = None
    supply: PerGoodAxis = None
    max_value: Axis = None
    goods: str | None = None


@contextlib.contextmanager
def at(path: Path, key: str) -> Iterator[None]:
    """Report bad input under the key that holds it."""
    try:
        yield
    except InputError as error:
        raise InputError(f'{path}, "{key}": {error}') from None


def grid(settings: dict[str, Any]) -> list[dict[str, Any]]:
    """Every combination of the settings. A list is an axis; a list of lists gives lists."""
    axes = {key: axis if isinstance(axis, list) else [axis] for key, axis in settings.items()}
    for key, axis in axes.items():
        if not axis:
            raise InputError(f'"{key}" is an empty list. Give it a value, or leave it out.')
    require_few(math.prod(map(len, axes.values())))
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]


def require_few(cells: int) -> None:
    if cells > limits.STUDY_CELLS:
        raise InputError(
            f"The grid has {cells:,} cells, and the limit is {limits.STUDY_CELLS:,}. "
            "Shorten its lists, or split the study."
        )
