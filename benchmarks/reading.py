"""Time and peak memory of reading a large table, beside pandas' own reader.

    python benchmarks/reading.py [--rows 1000000] [--goods 20] [--forms plain european]

Each form is read at a tenth of the size and in full, every time in a new process.
"""

import argparse
import logging
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# File name, how pandas writes it, and what pandas must be told to read it back.
FORMS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "plain": ("t.csv", {}, {}),
    "integers": ("t.csv", {"float_format": "%.0f"}, {}),
    "r": ("t.csv", {"na_rep": "NA", "index": True}, {"index_col": 0}),
    "european": ("t.csv", {"sep": ";", "decimal": ","}, {"sep": ";", "decimal": ","}),
    "thousands": ("t.csv", {"float_format": "{:,.2f}".format}, {"thousands": ","}),
    "spaces": ("t.txt", {"sep": " ", "na_rep": "nan"}, {"sep": r"\s+"}),
    "gzip": ("t.csv.gz", {"compression": {"method": "gzip", "compresslevel": 1}}, {}),
}


def write(path: Path, form: str, rows: int, goods: int) -> None:
    random = np.random.default_rng(0)
    values = random.lognormal(5, 1, (rows, goods)).round(2)
    values[random.random(values.shape) < 0.1] = np.nan
    frame = pd.DataFrame(values, columns=[f"good_{good}" for good in range(goods)])
    frame.to_csv(path, **{"index": False} | FORMS[form][1])


def measure(path: Path, form: str, ours: bool) -> tuple[float, float]:
    """The best of three times in seconds, and the growth of peak memory in MiB."""
    import jaxprice.tables.sources  # Imports are no part of the time.

    logging.getLogger("jaxprice").setLevel(logging.ERROR)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    times = []
    for _ in range(3):
        start = time.perf_counter()
        if ours:
            jaxprice.tables.read_values(path)
        else:
            pd.read_csv(path, **FORMS[form][2])
        times.append(time.perf_counter() - start)
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return min(times), growth / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--goods", type=int, default=20)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    arguments = parser.parse_args()
    print("| form | rows | jaxprice, s | pandas, s | ratio | jaxprice, MiB | pandas, MiB |")
    print("| --- |" + " ---: |" * 6)
    for form in arguments.forms:
        for rows in (arguments.rows // 10, arguments.rows):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, FORMS[form][0])
                in_new_process(write, path, form, rows, arguments.goods)
                ours, our_memory = in_new_process(measure, path, form, True)
                theirs, their_memory = in_new_process(measure, path, form, False)
            print(
                f"| {form} | {rows:,} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} "
                f"| {our_memory:.0f} | {their_memory:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
