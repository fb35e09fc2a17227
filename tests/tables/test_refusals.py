"""What is ambiguous or bad is refused, with the place and the mend."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxprice.core import limits
from jaxprice.core.errors import InputError
from jaxprice.tables import ReadOptions, read_values
from tests.tables.test_forms import saved, workbook

COUNTED = "".join(f"{row},{row % 3}.5\n" for row in range(1, 6))
TWO_SHEETS = workbook(May=[["A"], [1]], June=[["A"], [2]])

# The file, the option that its refusal names, a setting of it, and the first buyer then.
AMBIGUOUS = [
    ('A,B\n"1,234",5\n', "--decimal", {"decimal": "."}, [1234, 5]),
    ("A;B\n1,234;5\n", "--decimal", {"decimal": ","}, [1.234, 5]),
    ("A;B\n1.234;5\n", "--decimal", {"decimal": ","}, [1234, 5]),
    ("A\tB\n1.200\t950\n", "--decimal", {"decimal": ","}, [1200, 950]),
    ("A\n1,5\n2,25\n", "--decimal", {"decimal": ","}, [1.5]),
    ("A,B,a \n1,2,3\n", "--columns", {"columns": ["2", "3"]}, [2, 3]),
    ("A,city,B\n1,Oslo,2\n", "--columns", {"columns": ["b", "A"]}, [2, 1]),
    ("A,B,age\n1,2,33\n", "--columns", {"columns": ["A", "B"]}, [1, 2]),
    ("A,B,Total\n1,2,3\n", "--columns", {"columns": ["A", "B"]}, [1, 2]),
    ("A,,B\n1,2,3\n", "--columns", {"columns": ["A", "B"]}, [1, 3]),
    ("Lfd,A\n" + COUNTED, "--id-column", {"id_column": "lfd"}, [1.5]),
    (COUNTED, "--id-column", {"id_column": "none"}, [1, 1.5]),
    (COUNTED, "--id-column", {"id_column": 1}, [1.5]),
    ("Student,Adult\n8,12\n5,9\n", "--id-column", {"id_column": "none"}, [8, 12]),
    ("user,A\n1.5,2\n", "--id-column", {"id_column": "none"}, [1.5, 2]),
    ("A,B\n12 dinars,2\n", "--id-column", {"id_column": "A"}, [2]),
    ("A,count\n1,20\n", "--weight-column", {"weight_column": "count"}, [1]),
    ("A,weight\n1,\n2,3\n", "--weight-column", {"weight_column": "none"}, [1, np.nan]),
    ("0,1\n5,3\n", "--no-header", {"header": False}, [0, 1]),
    ("1.5,x\n5,3\n", "--header", {"header": True}, [5, 3]),
    ("101,205\n" + "1.5,2.5\n" * 4, "--header", {"header": True}, [1.5, 2.5]),
    ("shop,2023,2024\nann,1,2\nbo,4,5\n", "--header", {"header": True}, [1, 2]),
    ("A\n1 234\n2 345\n", "--delimiter", {"delimiter": "tab"}, [1234]),
    ("who,what,how\na,x,1\na,y,2\n", "--layout", {"layout": "long"}, [1, 2]),
    ("id,joke,fun\n1,1,5\n1,2,6\n2,1,7\n", "--layout", {"layout": "long"}, [5, 6]),
    ("product,ann,bo\nTea,1,2\n", "--layout", {"layout": "wide"}, [1, 2]),
    (TWO_SHEETS, "--sheet", {"sheet": "june"}, [2]),
    (TWO_SHEETS, "--sheet", {"sheet": 1}, [1]),
]

BAD = {
    "a word": ("Title\n\nA,B\n1,2\n\n3,abc\n", 'row 6, column "B": "abc" is not a number'),
    "a word in one column": ("A\n1\nabc\n2\n", 'row 3, column "A": "abc"'),
    "a word without a header": ("1\n2\nabc\n5\n", 'row 3, column 1: "abc"'),
    "a word beside an id": ("ann,1.5\nbo,abc\ncy,2\n", 'row 2, column 2: "abc"'),
    "infinity": ("A,B\n1,inf\n", '"inf" is not a finite number'),
    "overflow": ("A;B\n1,5;1e999\n", '"1e999" is not a finite number'),
    "two marks": ("A;B\n1.5;2,5\n", "one decimal mark"),
    "bad groups": ('A,B\n1.5,"1,23,4"\n', '"1,23,4" is not a number'),
    "a zero before a group": ('A,B\n1.5,"0,123"\n', "one decimal mark"),
    "two currencies": ("A,B\n$1,€2\n", "one currency"),
    "a percentage": ("A,B\n1,2%\n", "is a percentage"),
    "a dash for cents": ("A,B\n1,2\n1,12.-\n", '"12.-" is not a number'),
    "a date": ("A,B\n1,2\n3,2024-01-05\n", '"2024-01-05" is not a number'),
    "a short row": ("A,B,C\n1,2,3\n4,5\n", "row 3 has 2 cells, but the header has 3"),
    "only short rows": ("A;B\n1\n2\n", "row 2 has 1 cell"),
    "a word in a sparse first column": ("A,B\n,1\nabc,2\n,3\n", 'row 3, column "A": "abc"'),
    "truth values first": ("A,B\nTRUE,2\n", '"TRUE" is not a number'),
    "a long row": ("A,B\n1,2\n4,5,6\n7,8\n", "row 3 has 3 cells"),
    "bare decimal commas": ("A,B\n1,5,2,5\n3,5,4,5\n", "row 2 has 4 cells"),
    "an open quote": ('A,id\n1,"ann\n2,bo\n3,cy\n', "row 2: a quote opens"),
    "a negative weight": ("A,weight\n1,2\n1,-1\n", 'row 3, column "weight": "-1"'),
    "no weight at all": ("A,weight\n1,0\n", "add up to 0"),
    "nothing": ("\n ,\n", "is empty"),
    "only a header": ("A,B\n", "no rows of data"),
    "only blanks": ("A,B\nNA,NA\n", "holds no value"),
    "a pair twice": ("id,good,value\n1,a,2\n1,A,3\n", "another value for this buyer in row 2"),
    "two weights": ("id,good,value,weight\n1,a,2,1\n1,b,3,2\n", "first weight"),
    "a stray byte": ("Café,Thé\n".encode() + b"1,2\xe9\n", "line 2: the text is not valid utf-8"),
    "json": ('[{"A": 1}]', "JSON"),
    "binary": (bytes(range(256)), "not text"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(99), "damaged workbook"),
    "cut gzip": (gzip.compress(b"A,B\n1,2\n")[:-9], "cut short"),
    "an error cell": (workbook(S=[["A", "B"], [1, 2], [3, "#DIV/0!"]]), 'row 3, column "B": "#DIV'),
    "a formula never computed": (workbook(S=[["A", "B"], [1, 2], [3, "=A3*2"]]), '"=A3*2"'),
    "a truth value": (workbook(S=[["A", "B"], [1, 2], [3, True]]), '"True" is not a number'),
    "pickled npy": (saved(np.save, np.array([[None]])), "array of object"),
    "flat npy": (saved(np.save, np.ones(3)), "a row per buyer"),
}


@pytest.mark.parametrize(
    ("content", "flag", "options", "first"), AMBIGUOUS, ids=range(len(AMBIGUOUS))
)
def test_an_ambiguity_names_the_option_that_settles_it(
    read, refusal, content, flag, options, first
):
    assert flag in refusal(content)
    np.testing.assert_array_equal(read(content, **options).values[0], first)


@pytest.mark.parametrize("fault", BAD)
def test_a_bad_file_is_refused_with_its_cause(refusal, fault):
    content, cause = BAD[fault]
    message = refusal(content)
    assert "bids.csv" in message
    assert cause in message


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("A,B\n1.234,5\n", [1.234, 5]),
        ('A,B\n"$1,234",5\n', [1234, 5]),
        ("A;B\n1,234;0,123\n", [1.234, 0.123]),
        ("A;B\n1,234;5\n" + "1;2\n" * 70_000 + "1,234,567;1\n", [1234, 5]),
    ],
    ids=["plain", "dollars", "leading zero", "far below"],
)
def test_any_cell_may_settle_the_decimal_mark(read, text, first):
    assert read(text).values[0].tolist() == first


def test_a_misspelt_name_gets_the_nearest_one(refusal, tmp_path):
    assert 'Did you mean "Twix"?' in refusal("Twix,Mars\n1,2\n", columns=["Twiks"])
    assert 'Did you mean "June"?' in refusal(TWO_SHEETS, sheet="Jun")
    with pytest.raises(InputError, match=r'Did you mean "bids\.csv"'):
        read_values(tmp_path / "bid.csv")


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"layout": "tall"},
        {"encoding": "klingon"},
        {"delimiter": "ab"},
        {"columns": "Tea"},
        {"columns": []},
        {"header": "yes"},
    ],
)
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))):
        ReadOptions(**options)


@pytest.mark.parametrize("source", [[[1, 2]], None, ".", pd.DataFrame(), pd.DataFrame({"A": [1j]})])
def test_what_is_no_table_is_refused(source):
    with pytest.raises(InputError):
        read_values(source)


TALL = "A,B,C\n" + "1.5,2,3\n" * 50


@pytest.mark.parametrize(
    ("limit", "size", "content"),
    [
        ("FILE_BYTES", 100, TALL),
        ("UNPACKED_BYTES", 100, gzip.compress(TALL.encode())),
        ("UNPACKED_BYTES", 100, TWO_SHEETS),
        ("GOODS", 2, TALL),
        ("TABLE_CELLS", 100, TALL),
        ("TABLE_CELLS", 100, saved(np.save, np.ones((50, 3)))),
        ("TABLE_CELLS", 100, saved(pd.DataFrame({"A": np.ones(200)}).to_parquet)),
        ("TABLE_CELLS", 100, "id,good,value\n" + "".join(f"{i},g{i},1\n" for i in range(20))),
    ],
    ids=range(8),
)
def test_a_table_past_a_limit_is_refused(refusal, monkeypatch, limit, size, content):
    monkeypatch.setattr(limits, limit, size)
    assert "the limit" in refusal(content)


def test_a_stray_cell_far_away_does_not_take_all_memory(refusal):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    assert "the limit" in refusal(saved(book.save))


def test_a_table_that_would_not_fit_in_memory_is_refused(refusal, monkeypatch):
    monkeypatch.setattr(limits, "free_memory", lambda: 2**20)
    assert "GiB of memory" in refusal("1.5,2\n" * 10**6)
