"""One sheet of an xlsx workbook as a grid of cells."""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

from jaxprice.core.errors import InputError, suggest
from jaxprice.tables.column import Column
from jaxprice.tables.grid import Grid
from jaxprice.tables.names import fold, listing, quote
from jaxprice.tables.options import ReadOptions, option
from jaxprice.tables.spelling import is_number
from jaxprice.tables.table import check_size

_CELL = rb"<(?:\w+:)?c\s[^<>]*?\br=[\"']([A-Za-z]+)([0-9]+)[\"']"
_FILLED = re.compile(_CELL + rb"[^<>]*(?<!/)>")
_ERROR = re.compile(
    _CELL + rb"[^<>]*\bt=\"e\"[^<>]*>(?:<f[^<>]*/>|<f[^<>]*>[^<]*</f>)?<v>([^<]*)</v>"
)
_UNCOMPUTED = re.compile(
    _CELL + rb"(?:\s+s=\"\d+\")?(?:\s+t=\"n\")?><f[^<>]*>([^<]*)</f>(?:<v\s*/>|<v></v>)?</c>"
)


def read_workbook(data: bytes, source: str, options: ReadOptions) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    f"{source} is an archive but not an xlsx workbook. "
                    "Unpack it, or save the table as xlsx or CSV."
                )
            parts = _sheet_parts(archive)
            names = _candidates(parts, source, options.sheet)
            sheets = {
                name: _rows(data, name, archive.read(parts[name][0]), source) for name in names
            }
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # Calamine's panics do not derive from Exception.
        raise InputError(f"{source} is a damaged workbook. Save it again.") from error
    tables = [name for name in names if _holds_a_table(sheets[name])]
    tables = tables or [name for name in names if sheets[name]]
    if not tables:
        raise InputError(f"{source} is empty. Check that it is the right file and sheet.")
    if len(tables) > 1:
        raise InputError(
            f"{source} has tables on the sheets {listing([quote(name) for name in tables])}. "
            f"Choose one with {option('sheet')}."
        )
    columns = [Column.of_objects(cells) for cells in zip(*sheets[tables[0]], strict=True)]
    remarks = (f"Read the sheet {quote(tables[0])}.",) if len(parts) > 1 else ()
    return Grid(source=source, columns=columns, remarks=remarks)


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, tuple[str, bool]]:
    """For each worksheet, its path in the archive and whether it is visible."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    parts = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        path = posixpath.normpath(posixpath.join("/xl", targets[link])).lstrip("/")
        if "chartsheets/" not in path:
            parts[sheet.get("name", "")] = path, sheet.get("state", "visible") == "visible"
    return parts


def _candidates(
    parts: dict[str, tuple[str, bool]], source: str, wanted: str | int | None
) -> list[str]:
    if wanted is None:
        return [name for name, (_, visible) in parts.items() if visible]
    found = [name for name in parts if fold(name) == fold(str(wanted))]
    found = found or [name for place, name in enumerate(parts, 1) if str(place) == str(wanted)]
    if not found:
        raise InputError(f'{source} has no sheet "{wanted}". {suggest(str(wanted), parts)}')
    return found[:1]


def _column_number(letters: bytes) -> int:
    return sum(26**power * (letter - 64) for power, letter in enumerate(letters.upper()[:-9:-1]))


def _rows(data: bytes, name: str, xml: bytes, source: str) -> list[list]:
    from python_calamine import CalamineWorkbook

    # Calamine fills the whole rectangle, so one stray cell far away could take all memory.
    height, letters = 0, set()
    for cell in _FILLED.finditer(xml):
        height = max(height, int(cell[2]))
        letters.add(cell[1])
    width = max(map(_column_number, letters), default=0)
    check_size(f"{source}, sheet {quote(name)},", height, width, bytes_per_cell=128)
    sheet = CalamineWorkbook.from_filelike(io.BytesIO(data)).get_sheet_by_name(name)
    rows: list[list] = sheet.to_python(skip_empty_area=False)
    # It also gives errors and uncomputed formulas as blanks, which would mean "never buys".
    for pattern, sign, prefix in ((_ERROR, b't="e"', ""), (_UNCOMPUTED, b"</f>", "=")):
        for cell in pattern.finditer(xml if sign in xml else b""):
            rows += [[] for _ in range(height - len(rows))]
            row = rows[int(cell[2]) - 1]
            row += [""] * (width - len(row))
            row[_column_number(cell[1]) - 1] = prefix + cell[3].decode()
    width = max(map(len, rows), default=0)
    return [row if len(row) == width else row + [""] * (width - len(row)) for row in rows]


def _holds_a_table(rows: list[list]) -> bool:
    """Tells data from a cover sheet or a page of notes."""
    return any(is_number(str(cell)) for row in rows[:200] for cell in row)
