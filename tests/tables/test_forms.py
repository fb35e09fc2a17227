"""Every ordinary way to save a table gives the result of its clean twin."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxprice.tables import read_values

CLEAN = "Café,Tea\n1234.5,2\n,-0.25\n3,40\n"
VALUES = np.array([[1234.5, 2], [np.nan, -0.25], [3, 40]])
FRAME = pd.DataFrame(VALUES, columns=["Café", "Tea"])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
LONG = "buyer,good,value\na,Café,1234.5\na,Tea,2\nb,Tea,-0.25\nc,Tea,40\nc,Café,3\n"


def saved(write, *arguments, **options) -> bytes:
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def zipped(text: str) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("bids.csv", text)
    return buffer.getvalue()


def workbook(**sheets) -> bytes:
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def with_ids(name: str, ids=(7, 3, 19)) -> str:
    lines = CLEAN.splitlines()
    return "".join(f"{first},{line}\n" for first, line in zip([name, *ids], lines, strict=True))


ROWS = [["Café", "Tea"], [1234.5, 2], [None, -0.25], [3, 40]]
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned spaces": "  Café    Tea\n1234.5      2\n    NA  -0.25 \n     3     40\n",
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "xlsx": workbook(Bids=ROWS),
    "xlsx with a cover": workbook(About=[["Spring survey"]], Bids=[["Bids"], [], *ROWS]),
    "xlsx with typed text": workbook(Bids=[*ROWS[:2], ["#N/A", "-0,25"], ROWS[3]]),
    "xlsx with an index": saved(FRAME.to_excel, startrow=2, startcol=1),
    "parquet": saved(FRAME.to_parquet),
    "parquet with an index": saved(FRAME.set_axis([5, 9, 2]).to_parquet),
    "npy records": saved(np.save, FRAME.to_records(index=False)),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    **{name: CLEAN.encode(name) for name in ("utf-32", "cp1252")},
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": 'Café,Tea\n"1234,5",2\n,"-0,25"\n3,40\n',
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Spring survey\n" + CLEAN,
    "title of two cells": "Spring survey, by shop\n\n" + CLEAN,
    "padded title": "Spring survey;\n;\n" + EUROPEAN,
    "facts above": "Survey\nRespondents,3\n\n" + CLEAN,
    "comments": "# Bids, in euros\n# by shop\n" + CLEAN,
    "numpy header": saved(np.savetxt, VALUES, header="Café Tea", encoding="utf-8"),
    "footnote": CLEAN + "\nSource: the spring survey\n",
    "a line for the index's name": with_ids("").replace("Tea\n", "Tea\nbuyer,,\n"),
    "R's own row numbers": with_ids("X", (1, 2, 3)),
    "dates for ids": with_ids("When", ("02.01.2024", "03.01.2024", "04.01.2024")),
    "facts as wide as the table": "Exported,today\nBy,Ann\n\n" + CLEAN,
    "ruler": CLEAN.replace("Tea\n", "Tea\n----,---\n"),
    "total row": with_ids("id") + "Total,1237.5,41.75\n",
    "empty rows": "\n" + CLEAN.replace("2\n", "2\n\n,\n  \n") + ",\n\n",
    "empty columns": "".join(f",{line.replace(',', ',,')},\n" for line in CLEAN.splitlines()),
    "trailing separators in the body": CLEAN.replace("\n", ",\n").replace("Tea,", "Tea"),
    "stray spaces": ' Café\u00a0, "Tea" \n 1234.5 , 2\n , -0.25\n3 ,\t40\n',
    "pandas index": FRAME.to_csv(),
    "pandas index saved twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "R write.csv": '"","Café","Tea"\n"1",1234.5,2\n"2",NA,-0.25\n"3",3,40\n',
    "R write.table": '"Café" "Tea"\n"4" 1234.5 2\n"2" NA -0.25\n"9" 3 40\n',
    **{
        f"ids under {name}": with_ids(name)
        for name in ("ID", "#", "No.", "Respondent", "user_id", "subjectID", "Customer Number")
    },
    "a count under a weak name": with_ids("Household", (1, 2, 3)),
    "names under any heading": with_ids("Who", ("Ann Lee", "Bo", "Cy")),
    "dollars": 'Café,Tea\n"$1,234.50",$2\n,($0.25)\n$ 3,$40.00\n',
    "euros": "Café;Tea\n1.234,50 €;2 €\n;-0,25 €\n3 €;40 €\n".encode("cp1252"),
    "currency codes": "Café;Tea\nCHF 1'234.50;CHF 2\n;CHF -0.25\nCHF 3;CHF 40\n",
    "crowns": "Café;Tea\n1\u202f234,5 kr.;2 kr.\n;-0,25 kr.\n3 kr.;40 kr.\n",
    "scientific": "Café,Tea\n1.2345E+03,2e0\n,-2.5e-1\n+3.,4E1\n",
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "trailing minus": CLEAN.replace("-0.25", "0.25-"),
    "full-width digits": CLEAN.replace("40", "\uff14\uff10"),
    **{
        f"missing as {word}": CLEAN.replace("\n,", f"\n{word},")
        for word in ("NA", "n/a", "NaN", "NULL", "None", "#N/A", "-", "\u2013", ".", "?", '""')
    },
    "long": LONG,
    "long with other names": LONG.replace("buyer,good,value", "Respondent ID,PRODUCT,wtp"),
    "long with an index": pd.read_csv(io.StringIO(LONG)).to_csv(),
    "long in mixed case": LONG.replace("c,Tea", "c, TEA"),
}
HEADERLESS = {
    "csv": CLEAN.partition("\n")[2],
    "decimal commas": EUROPEAN.partition("\n")[2],
    "names": "ann,1234.5,2\nbo,,-0.25\ncy,3,40\n",
    "title": "Spring survey\n" + CLEAN.partition("\n")[2],
    "savetxt": saved(np.savetxt, VALUES),
    "npy": saved(np.save, VALUES),
    "npy in another order": saved(np.save, np.asfortranarray(VALUES).astype(">f4")),
    "xlsx": workbook(Bids=ROWS[1:]),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_as_its_clean_twin(read, form):
    table = read(FORMS[form])
    assert table.goods == ("Café", "Tea")
    assert table.weights is None
    np.testing.assert_array_equal(table.values, VALUES, strict=True)


@pytest.mark.parametrize("form", HEADERLESS)
def test_a_table_without_a_header_keeps_its_first_buyer(read, form):
    table = read(HEADERLESS[form])
    assert table.goods is None
    np.testing.assert_array_equal(table.values, VALUES, strict=True)


@pytest.mark.parametrize("index", [True, False])
def test_the_column_numbers_that_pandas_writes_are_not_a_buyer(read, index):
    np.testing.assert_array_equal(read(pd.DataFrame(VALUES).to_csv(index=index)).values, VALUES)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.astype(object),
        FRAME.astype("category"),
        FRAME.set_axis(["ann", "bo", "cy"]),
        FRAME.reset_index(),
        pd.read_csv(io.StringIO(EUROPEAN), sep=";", dtype=str),
        pd.read_csv(io.StringIO(LONG)).set_index(["buyer", "good"]),
    ],
)
def test_a_dataframe_reads_as_its_file(frame):
    table = read_values(frame)
    assert table.goods == ("Café", "Tea")
    np.testing.assert_array_equal(table.values, VALUES, strict=True)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ("Молоко", "Чёрный хлеб")),
        ("cp1250", ("Masło", "Żółty ser")),
        ("cp932", ("コーヒー", "りんごジュース")),
    ],
)
def test_a_legacy_code_page_is_guessed_aloud(read, caplog, encoding, names):
    assert read(f"{','.join(names)}\n1,2\n".encode(encoding)).goods == names
    assert "--encoding" in caplog.text


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("Mars bar\n1.5\n2\n", [1.5, 2]),
        ("1.5\n2\n", [1.5, 2]),
        ("Spring survey\n\nTea\n1.5\n2\n", [1.5, 2]),
        ("Tea\n1.5 €\n2 €\n", [1.5, 2]),
        ("Tea\n$ 1.5\n$ -\n", [1.5, 0]),
        (",Tea\n0,1.5\n1,2\n", [1.5, 2]),
    ],
)
def test_one_good_is_a_table_too(read, text, values):
    assert read(text).values.tolist() == [[value] for value in values]


@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,"])
@pytest.mark.parametrize("footnote", ["", "Source: a survey\n"])
def test_a_table_of_many_blocks_keeps_every_digit(read, delimiter, decimal, footnote):
    values = np.random.default_rng(0).lognormal(0, 5, (9000, 16))
    values[::7, 3] = np.nan
    frame = pd.DataFrame(values).add_prefix("g")
    text = "A title\n" + frame.to_csv(sep=delimiter, decimal=decimal) + footnote
    np.testing.assert_array_equal(read(text).values, values)


def test_very_long_lines_are_read(read):
    names = tuple(f"{'long name ' * 30}{good}" for good in range(500))
    assert read('"' + '","'.join(names) + '"\n' + ",".join(["1.5"] * 500)).goods == names
