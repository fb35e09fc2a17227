"""Each guard of the readers refuses its own fault, in its own words."""

import gzip
import io
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest

import jaxprice as jp
from jaxprice.core import limits
from jaxprice.files.goods import read_goods
from jaxprice.files.markets import open_market
from jaxprice.study import spec
from jaxprice.tables import ReadOptions, read_values
from jaxprice.tables.roles import wide
from tests.tables.test_forms import saved, workbook
from tests.tables.test_workbooks import XLS

PARQUET = saved(pd.DataFrame({"A": np.ones(200)}).to_parquet)
NPY = saved(np.save, np.ones((50, 3)))


def two_files() -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("a.csv", "1")
        archive.writestr("b.csv", "2")
    return buffer.getvalue()


FAULTS = {
    "is empty": "",
    "cannot be split": 'A,B\n1,2\n3,4\n"' + "x" * 140_000 + '"\n',
    "line of over 4 MiB": "1" * (2**22 + 1),
    "damaged Parquet": PARQUET[:200] + b"PAR1",
    "damaged npy": NPY[:-9],
    "not an xlsx or ods": two_files(),
    "right file and sheet": workbook(Bids=[]),
    "is a PDF": "%PDF-1.7\n",
    "cannot be unpacked": two_files()[:-30],
    "40,001 columns": saved(np.save, np.ones((1, 40_001), np.int8)),
    "both be weights": "A,weight,weights\n1,2,3\n",
    "no column of values": "id\n7\n",
    "rise row by row": "Lfd,A\n" + "".join(f"{3 * row},1.5\n" for row in range(12)),
    "a quote opens": 'A,id\n1,"ann\n2,bo"',
    "is not text": "A,B\n1,\0\n2,3\n4,5\n",
    "damaged workbook": XLS[:68] + struct.pack("<I", 0) + XLS[72:1020] + bytes(4) + XLS[1024:],
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named(refusal, cause):
    assert cause in refusal(FAULTS[cause])


def test_a_column_has_one_role(refusal):
    assert "two roles" in refusal("A,B\n1,2\n", id_column="A", columns=["A"])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: read_values(pd.DataFrame({("a", "b"): [1]})), "several levels"),
        (lambda: read_values(pd.DataFrame({"A": [10**400]}, dtype=object)), "neither a number"),
        (lambda: read_values("a\0.csv"), "cannot be opened"),
        (lambda: read_values("."), "is a folder"),
        (lambda: ReadOptions(keep_empty_rows="yes"), "True or False"),
        (lambda: jp.read_market("absent.toml"), "no file absent.toml"),
        (lambda: jp.read_market("a\0.toml"), "Cannot read"),
        (lambda: jp.read_market("t.csv", shet=1), 'Did you mean "sheet"'),
        (lambda: open_market("seets"), 'Did you mean "seats"'),
        (lambda: spec.grid({"eta": []}), "empty list"),
        (lambda: spec.grid({"a": [1] * 400, "b": [1] * 400}), "160,000 cells"),
    ],
)
def test_a_bad_call_is_named(call, cause):
    with pytest.raises(jp.InputError, match=cause):
        call()


def test_a_mistake_in_a_study_is_put_under_its_key():
    with pytest.raises(jp.InputError, match='s, "seed": "seed" is'), spec.at("s", "seed"):
        spec.grid({"seed": []})


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", '"buyers" is missing'), ("buyers = 1", 'needs the key "kind"')],
)
def test_a_market_file_needs_buyers(tmp_path, text, cause):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(jp.InputError, match=cause):
        jp.read_market(tmp_path / "m.toml")


def test_a_goods_table_must_fit_the_values_and_the_limit(monkeypatch):
    goods = pd.DataFrame({"good": ["a", "b"], "cost": 1, "supply": 1})
    with pytest.raises(jp.InputError, match="lists 2 goods but the values have 3"):
        jp.read_market(pd.DataFrame(np.full((2, 3), 1.5)), goods=goods)
    with pytest.raises(jp.InputError, match='"b" is in the goods table but not in the values'):
        jp.read_market(pd.DataFrame({"a": [1.5]}), goods=goods)
    monkeypatch.setattr(limits, "GOODS", 1)
    with pytest.raises(jp.InputError, match="has 2 goods, and the limit"):
        read_goods(goods)


def test_sizes_are_refused_before_the_cells_are_loaded(refusal, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_CELLS", 100)
    monkeypatch.delattr(pq.ParquetFile, "read")
    assert "the limit" in refusal(PARQUET)
    assert "the limit" in refusal(NPY[:200])
    assert "the limit" in refusal("A,B\n" + "1,2\n" * 9 + "," * 50)
    with pytest.raises(jp.InputError, match="limit"):
        read_values(pd.DataFrame(np.ones((50, 3))))


def test_too_many_goods_are_refused_before_each_is_examined(refusal, monkeypatch):
    monkeypatch.setattr(limits, "GOODS", 2)
    monkeypatch.delattr(wide, "_is_id")
    assert "more goods than the limit" in refusal("1.5," * 110)


def test_a_file_too_large_for_memory_is_refused_while_it_is_unpacked(refusal, monkeypatch):
    monkeypatch.setattr(limits, "free_memory", lambda: 2**20)
    assert "unpacked, needs about" in refusal(gzip.compress(bytes(2**24 + 9), 1))


def test_the_quirks_of_old_exporters_are_passed_over(read):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("__MACOSX/._bids.csv", "\0")
        archive.writestr("bids.csv", "1.5,2")
    book = openpyxl.Workbook()
    book.active.append([1.5, 2])
    book.create_chartsheet("Chart", 0).add_chart(openpyxl.chart.BarChart())
    for content in (buffer.getvalue(), "1.5,2\n\x1a", saved(np.save, np.array([[1.5, 2]], ">f8"))):
        assert read(content).values.tolist() == [[1.5, 2]]
    records = np.array([("ann", 1.5, 2)], [("id", ">U3"), ("A", ">f4"), ("B", ">i2")])
    assert read(saved(np.save, records)).values.tolist() == [[1.5, 2]]
    assert read(saved(book.save), sheet=1).values.tolist() == [[1.5, 2]]
    assert len(read("A,B\r\r\n1.5,2\r\r\n3,4\r\r\n", keep_empty_rows=True).values) == 2
