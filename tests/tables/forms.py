"""Writes a table in a random one of the forms that people save."""

import csv
import gzip
import io
from dataclasses import dataclass

import numpy as np
import pandas as pd

GOODS = ["Tea", "Café crème", "Mars bar", "Liquid", "Cola, large", '12" pizza', "Müsli", "Android"]


@dataclass(frozen=True)
class Saved:
    data: bytes
    goods: tuple[str, ...] | None
    values: np.ndarray
    weights: np.ndarray | None


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def random_file(random: np.random.Generator) -> Saved:
    buyers, goods = random.integers(1, 12), random.integers(2, 6)
    values = (random.normal(2, 3, (buyers, goods)) * pick(random, 1, 100, 1e5)).round(2)
    values[random.random(values.shape) < pick(random, 0, 0.3)] = np.nan
    # No row or column is wholly blank, and one cell shows the decimal mark.
    values[np.arange(buyers), random.integers(goods, size=buyers)] = 7.5
    values[random.integers(buyers, size=goods), np.arange(goods)] = 0.25
    names = tuple(map(str, random.permutation(GOODS)[:goods]))
    weights = pick(random, None, None, random.integers(1, 9, buyers) / 2)
    frame = pd.DataFrame(values, columns=names)
    if weights is not None:
        frame.insert(random.integers(goods + 1), pick(random, "weight", "Weight"), weights)
    if id_name := pick(random, None, "id", "Respondent", "customer_id", "subjectID", ""):
        ids = pick(random, np.arange(buyers) + 101, [f"p{row}" for row in range(buyers)])
        frame.insert(0, id_name, ids)
    if id_name and random.random() < 0.3:
        kept = [name for name in frame.columns if name not in names]
        frame = frame.melt(kept, var_name="Good", value_name="Value")
    kind = pick(random, *["text"] * 8, "xlsx", "parquet")
    if kind == "text":
        has_header = id_name is not None or weights is not None or random.random() < 0.6
        data = _text(random, frame, has_header, has_index=id_name == "")
        return Saved(data, names if has_header else None, values, weights)
    buffer = io.BytesIO()
    if kind == "xlsx":
        corner = {"startrow": pick(random, 0, 2), "startcol": pick(random, 0, 1)}
        frame.to_excel(buffer, index=id_name == "", **corner)
    else:
        frame.to_parquet(buffer, index=id_name == "")
    return Saved(buffer.getvalue(), names, values, weights)


def _text(random, frame: pd.DataFrame, has_header: bool, has_index: bool) -> bytes:
    delimiter, decimal = pick(random, ",.", ",.", ";,", ";.", "\t.", "\t,", " .", "|.", ",,")
    encoding = pick(random, "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    style = pick(random, "{:.2f}", "{}", "{:,.2f}", "{:.10e}")
    money = pick(random, "{}", "{}", "${}", "{} €")
    group = pick(random, "," if decimal == "." else ".", "\u00a0", "'")
    minus = "-" if encoding == "cp1252" else pick(random, "-", "\u2212")
    blank = pick(random, "NA", "n/a", "NaN", "#N/A", "NULL", *[""] * 4 * (delimiter != " "))
    pad = "" if delimiter == " " else pick(random, "", "", " ")

    def spell(cell: object) -> str:
        if not isinstance(cell, float):
            return pad + str(cell)
        if np.isnan(cell):
            return blank
        digits = style.format(cell).translate({44: group, 46: decimal, 45: minus})
        return pad + money.format(digits)

    rows = [[spell(cell) for cell in row] for row in frame.astype(object).to_numpy()]
    rows = [list(frame.columns), *rows] if has_header else rows
    if has_index:
        rows = [[str(place) if place else "", *row] for place, row in enumerate(rows)]
    if delimiter != " " and random.random() < 0.2:
        rows = [[*row, ""] for row in rows]
    if random.random() < 0.3:
        empty = [] if delimiter == " " else pick(random, [], [""] * len(rows[0]))
        rows.insert(random.integers(len(rows) + 1), empty)
    text = io.StringIO()
    ending = pick(random, "\n", "\r\n", "\r")
    if delimiter in ",;" and random.random() < 0.2:
        text.write(f"sep={delimiter}{ending}")
    if has_header and random.random() < 0.3:
        text.write(pick(random, "Survey of buyers", "Spring bids, by shop") + ending * 2)
    quoting = pick(random, csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows(rows)
    data = text.getvalue().removesuffix(pick(random, "", ending)).encode(encoding)
    return gzip.compress(data, mtime=0) if random.random() < 0.1 else data
