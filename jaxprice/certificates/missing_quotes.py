"""What the numbers in a log's `quote` column show about the rows that it lacks."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxprice.core.errors import InputError
from jaxprice.files.logs import LogOptions
from jaxprice.tables import Source, fold, read_table

_HEAD_BYTES = 2**20  # A text file's header ends within this much of it.
_SHOP_COLUMNS = ({"quote", "price", "choice"}, {"quote", "price", "quantity"})


class Numbering(NamedTuple):
    gaps: int = 0
    repeats: int = 0
    hides_open_quotes: bool = False
    """Whether the columns are those of a shop's log, less `answered`."""


def read_numbering(source: Source, rounds: int, options: dict[str, Any]) -> Numbering:
    """The numbers that a log of this many rounds skips and repeats. Labels show neither."""
    if not _may_be_numbered(source):
        return Numbering()
    options = options | {"header": True}
    table = read_table(source, LogOptions(**options))
    if not (found := table.named({"quote"})):
        return Numbering()
    kinds = {fold(name.partition(".")[0]) for name in table.names[table.index_columns :] if name}
    hides = kinds in _SHOP_COLUMNS
    try:
        ids = table.numbers(found[:1])[:, 0]
    except InputError:
        ids = np.array([float(x) for x in table.labels(found[0])[1] if x.isdecimal()])
    ids = ids[~np.isnan(ids)]
    if not ids.size or np.any((ids % 1 != 0) | (ids < 0) | (ids > 2**53)):
        return Numbering(hides_open_quotes=hides)
    # A shop counts from 0, so a log that hides its open quotes may hide the first ones too.
    first, distinct = 0 if hides else ids.min(), len(np.unique(ids))
    gaps = int(ids.max() - first) + 1 - distinct
    return Numbering(gaps, max(min(len(ids), rounds) - distinct, 0), hides)


def _may_be_numbered(source: Any) -> bool:
    """A quick look that spares most logs a second reading."""
    if hasattr(source, "columns"):
        return any(fold(str(name)) == "quote" for name in [*source.columns, *source.index.names])
    if not (path := Path(os.path.expanduser(source))).is_file():
        return False
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES).lower()
    return b"quote" in head or b"\0" in head
