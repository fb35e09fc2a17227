"""xls and ods workbooks. The samples are generated: by xlwt, and by pandas with odfpy."""

import gzip
import io
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest

from jaxprice.core import limits
from jaxprice.core.errors import InputError
from jaxprice.tables.cells.xls import _workbook_stream
from tests.tables.test_forms import VALUES

SAMPLES = Path(__file__).parent / "samples"
# The hidden sheets "Errors" and "Formula" each have an error in B5.
XLS = gzip.decompress((SAMPLES / "bids.xls.gz").read_bytes())
ODS = (SAMPLES / "bids.ods").read_bytes()


def ods(*rows: str, more: str = "") -> bytes:
    spaces = " ".join(
        f'xmlns:{part[:2]}="urn:oasis:names:tc:opendocument:xmlns:{part}:1.0"'
        for part in ("office", "table", "text", "style")
    )
    style = '<st:style st:name="off"><st:table-properties ta:display="false"/></st:style>'
    table = f'<ta:table ta:name="Bids">{"".join(rows)}</ta:table>{more}'
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        body = f"{style}<of:spreadsheet>{table}</of:spreadsheet>"
        archive.writestr("content.xml", f"<of:document {spaces}>{body}</of:document>")
    return buffer.getvalue()


def row(*cells: str, times: int = 1) -> str:
    return f'<ta:table-row ta:number-rows-repeated="{times}">{"".join(cells)}</ta:table-row>'


def cell(shown: str = "", attributes: str = "", times: int = 1) -> str:
    start = f'<ta:table-cell ta:number-columns-repeated="{times}" {attributes}>'
    comment = "<of:annotation><te:p>Ask Ann</te:p></of:annotation>"
    return f"{start}{comment}<te:p>{shown}</te:p></ta:table-cell>"


HEADER = row(cell("Green<te:s/><te:span>tea</te:span>"), cell("Pie"), cell(times=16_000))
PRICE = 'of:value-type="currency" of:value="2.125"'


@pytest.mark.parametrize("content", [XLS, ODS], ids=["xls", "ods"])
def test_a_workbook_reads_as_its_clean_twin(read, content):
    table = read(content)
    assert table.goods == ("Café", "Tea")
    np.testing.assert_array_equal(table.values, VALUES, strict=True)


def test_ods_repeats_are_laid_out_and_hidden_sheets_and_comments_are_not(read):
    body = row(cell("2,13 €", PRICE, times=2), times=3)
    hidden = f'<ta:table ta:name="Old" ta:style-name="off">{body}</ta:table>'
    table = read(ods(HEADER, body, row(cell(times=16_384), times=10**6), more=hidden))
    assert table.goods == ("Green tea", "Pie")
    assert table.values.tolist() == [[2.125] * 2] * 3


@pytest.mark.parametrize(
    ("bad", "shown"),
    [
        (cell("#DIV/0!", 'ta:formula="of:=1/0" of:value-type="float" of:value="0"'), "#DIV/0!"),
        (cell("Err:502", 'ta:formula="of:=X" of:value-type="string" of:string-value=""'), "Err"),
        (cell("", 'ta:formula="of:=1+1"'), "=1+1"),
        (cell("1.5", 'of:value-type="date" of:date-value="2024-05-01"'), "2024-05-01"),
    ],
    ids=range(4),
)
def test_an_ods_cell_that_holds_no_number_is_not_a_blank(refusal, bad, shown):
    content = ods(HEADER, row(cell("", PRICE, times=2)), row(cell("", PRICE), bad))
    assert f'row 3, column "Pie": "{shown}' in refusal(content)


@pytest.mark.parametrize(("sheet", "shown"), [("Errors", "#DIV/0!"), ("Formula", "#REF!")])
def test_an_xls_error_is_not_a_blank(refusal, sheet, shown):
    assert f'row 5, column "Tea": "{shown}"' in refusal(XLS, sheet=sheet)


def test_a_workbook_that_would_take_all_memory_is_refused(refusal, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_CELLS", 1000)
    assert "the limit" in refusal(ods(row(cell("", PRICE, times=50), times=50)))
    declared = struct.pack("<HHII", 0x200, 14, 0, 4)
    assert "the limit" in refusal(XLS.replace(declared, struct.pack("<HHII", 0x200, 14, 0, 9000)))
    monkeypatch.setattr(limits, "free_memory", lambda: 2**20)
    assert "GiB of memory" in refusal(ods(HEADER, " " * 2**23))


def test_an_xls_with_a_password_or_no_workbook_says_so(refusal):
    assert "password" in refusal(XLS.replace(b"\xe1\0\2\0", b"\x2f\0\2\0", 1))
    assert "no workbook" in refusal(XLS.replace(*(n.encode("utf-16-le") for n in ("Work", "Word"))))


def test_sectors_that_run_in_a_circle_are_damage(refusal):
    links = 512 * (1 + struct.unpack_from("<I", XLS, 76)[0])
    assert "damaged" in refusal(XLS[:links] + bytes(4) + XLS[links + 4 :])
    with pytest.raises(ValueError, match="index of sectors"):
        _workbook_stream(XLS[:68] + bytes(4) + XLS[72:1020] + bytes(4) + XLS[1024:])


def test_a_damaged_xls_is_read_or_refused(read):
    random, refused = np.random.default_rng(0), 0
    for _ in range(300):
        content = np.frombuffer(XLS, np.uint8).copy()
        content[random.choice(np.flatnonzero(content % 255), 3)] = random.integers(256, size=3)
        try:
            read(content.tobytes())
        except InputError:
            refused += 1
    assert 0 < refused < 300
