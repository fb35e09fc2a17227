"""Delimited text as a grid of cells."""

import csv
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxprice.core.errors import InputError
from jaxprice.tables.column import Column, mask
from jaxprice.tables.delimiter import NONE, sniff, split, usual_width
from jaxprice.tables.encoding import to_utf8
from jaxprice.tables.grid import Grid
from jaxprice.tables.options import ReadOptions, option
from jaxprice.tables.spelling import is_text
from jaxprice.tables.table import check_size

_NAMES = {"\t": "tabs", ";": "semicolons", " ": "spaces"}
_LONGEST_LINE = 2**23


def read_delimited(data: bytes, source: str, options: ReadOptions) -> Grid:
    data, remarks = to_utf8(data, source, options.encoding)
    if not data or data.isspace():
        raise InputError(f"{source} is empty. Check that it is the right file.")
    if re.match(rb'\s*(?:\[\s*[\[{]|\{\s*"|<[?!]|<html|<table)', data[:200], re.IGNORECASE):
        raise InputError(f"{source} is JSON, XML or HTML. Save the table as CSV, xlsx or Parquet.")
    delimiter = options.delimiter
    if declared := re.match(rb'"?sep=([\t -/:-@|~^])"?[,;\t ]*(?=\n)', data[:200], re.IGNORECASE):
        delimiter = delimiter or declared[1].decode().strip('"')
        data = data[declared.end() :]  # Its line stays, so that rows keep their numbers.
    try:
        lines = _head(data, source)
        delimiter = delimiter or sniff(lines, options.decimal)
        rows = [split(line, delimiter) for line in lines if not line.startswith("# ")]
        width = usual_width(rows)
        check_size(source, data.count(b"\n") + 1, width)
        data = _without_comments(data, delimiter, width)
        data = _without_padding(data, delimiter)
        columns, widths = _parse(data, source, delimiter, width)
    except (csv.Error, pa.ArrowInvalid) as error:
        raise InputError(
            f"{source} cannot be split into cells. Look for a quote that is never closed, "
            f"or give the separator with {option('delimiter')}."
        ) from error
    if delimiter not in (",", NONE):
        remarks += (f"Cells are separated by {_NAMES.get(delimiter, repr(delimiter))}.",)
    return Grid(
        source=source,
        columns=[Column(cells) for cells in columns],
        widths=widths,
        delimiter=delimiter,
        is_guess=options.delimiter is None and not declared and b'"' not in data[:200],
        remarks=remarks,
    )


def _head(data: bytes, source: str) -> list[str]:
    """The first records that are not blank. A record may span lines inside quotes."""
    records: list[str] = []
    size = 0
    for found in re.finditer(rb'(?:"[^"]{0,500}"(?![^\s,;|"])|[^\n])++', data[: 2 * _LONGEST_LINE]):
        if len(found[0]) > _LONGEST_LINE:
            raise InputError(f"{source} has a line of over 8 MiB. Give each buyer a row.")
        size += len(found[0])
        if record := found[0].decode(errors="ignore").replace("\n", " ").rstrip(" "):
            records.append(record)
        if len(records) >= 80 or (len(records) >= 8 and size > 2**16):
            break
    return records


def _without_comments(data: bytes, delimiter: str, width: int) -> bytes:
    """Blank the leading "#" lines, but for a last one that is the header, as NumPy writes it."""
    if not (block := re.match(rb"(?:#[^\n]*\n|\n)*+", data)) or b"#" not in block[0]:
        return data
    lines = block[0].decode().split("\n")
    following = data[block.end() : block.end() + 2**16].partition(b"\n")[0].decode(errors="ignore")
    cells = split(following, delimiter)
    header_follows = any(map(is_text, cells[1:] or cells))
    last = max(place for place, line in enumerate(lines) if line)
    kept = [""] * len(lines)
    for place, line in enumerate(lines):
        if place == last and not header_follows:
            bare = line.lstrip("# ")
            if line[1:2] != delimiter or delimiter == " ":
                kept[place] = bare if len(split(bare, delimiter)) == width else ""
        # "#" may be the name of an id column, and "#1" an id.
        is_row = len(split(line, delimiter)) == width and not line.startswith("# ")
        if line and not kept[place] and (is_row or (place == last and not header_follows)):
            kept[place] = line if len(split(line, delimiter)) == width else ""
    return "\n".join(kept).encode() + data[block.end() :]


def _without_padding(data: bytes, delimiter: str) -> bytes:
    """Remove the spaces that Arrow would take for cells, or that would hide an opening quote."""
    if delimiter == " ":
        data = data.replace(b"\t", b" ")
        while b"  " in data:
            data = data.replace(b"  ", b" ")
        return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")
    if b'"' in data and b' "' in data:
        mark = re.escape(delimiter.encode())
        data = re.sub(
            rb"(^|" + mark + rb') +"(?=[^"\n]*" *(?:$|' + mark + rb"))", rb'\1"', data, flags=re.M
        )
    return data


def _parse(
    data: bytes, source: str, delimiter: str, width: int
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """The columns, and the number of cells that each row was written with."""
    odd: dict[int, list[str]] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        odd[row.number - 1] = [row.text]
        return "skip"

    end = len(data)
    while end and data[end - 1] == ord("\n"):
        end -= 1
    # Arrow needs the line end after a table of one row.
    text = pa.py_buffer(data)[: end + 1] if end < len(data) else pa.py_buffer(data + b"\n")
    names = [str(place) for place in range(width)]
    table = arrow_csv.read_csv(
        pa.BufferReader(text),
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_LONGEST_LINE),
        arrow_csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=b'"' in data,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        ),
    )
    for place, (line,) in odd.items():
        cells = next(csv.reader([line], delimiter=delimiter), [])
        odd[place] = cells
    widths = np.full(len(table) + len(odd), width)
    widths[list(odd)] = [len(cells) for cells in odd.values()]
    check_size(source, len(widths), int(widths.max(initial=0)))
    columns = _splice(table.columns, odd, len(widths)) if odd else table.columns
    if b'"' in data and len(widths) <= data.count(b"\n", 0, end):
        _check_quotes(columns, source, delimiter, width)
    return columns, widths


def _splice(
    columns: Sequence[pa.ChunkedArray], odd: dict[int, list[str]], height: int
) -> list[pa.ChunkedArray]:
    """Put rows of another width back in their places."""
    is_odd = np.zeros(height, bool)
    is_odd[list(odd)] = True
    order = np.where(is_odd, is_odd.cumsum() - 1, len(odd) + (~is_odd).cumsum() - 1)
    blank = pa.chunked_array([pa.nulls(height - len(odd), pa.string())])
    spliced = []
    for place in range(max(len(columns), *map(len, odd.values()))):
        cells = [row[place] or None if place < len(row) else None for row in odd.values()]
        usual = columns[place] if place < len(columns) else blank
        joined = pa.chunked_array([pa.array(cells, pa.string()), *usual.chunks])
        spliced.append(joined if is_odd[: len(odd)].all() else joined.take(order))
    return spliced


def _check_quotes(
    columns: Sequence[pa.ChunkedArray], source: str, delimiter: str, width: int
) -> None:
    """A stray quote swallows the rows after it, unseen if its column is not one of numbers."""
    for cells in columns:
        if not (spanning := mask(pc.match_substring(cells, "\n"))).any():
            continue
        marks = pc.count_substring(cells, delimiter)
        if (bad := spanning & mask(pc.greater_equal(marks, max(width - 1, 1)))).any():
            bad &= mask(pc.match_substring_regex(cells, "[0-9]"))
            if bad.any():
                raise InputError(
                    f"{source}, row {bad.argmax() + 1}: a quote opens here and takes in the rows "
                    "below. Close it or remove it."
                )
