"""Damaged logs, market files and study files. JAXPRICE_FUZZ_SECONDS sets a longer run."""

import itertools
import os
import re
import time

import numpy as np
import pytest

import jaxprice as jp
from jaxprice.study.plan import read_plan

TERMS = jp.Terms(cost={"tea": 1, "pie": 2}, supply=0.3, max_value=9)
SAMPLES = [
    ("log.csv", "id,price.tea,price.pie,choice\n1,2.5,3.5,tea\n2,2.5,,\n3,1.5,4.5,pie\n"),
    ("log.csv", "price.tea;price.pie;quantity.tea;quantity.pie\n2,5;3,5;1;0\n2,5;3;0,5;0\n"),
    (
        "market.toml",
        'cost = 1\nsupply = [0.1, 0.2]\ngoods = ["tea", "pie"]\nmax_value = 9.0\n[buyers]\n'
        'kind = "unit-demand"\nvalues = [[3, 4], [5, nan]]\nweights = [1, 2]\nties = "last"\n',
    ),
    (
        "market.toml",
        'cost = {tea = 1, pie = 2}\nsupply = 0.1\n[buyers]\nkind = "unit-demand"\n'
        'values = "bids.csv"\ncolumns = ["tea", "pie"]\ndecimal = "."\nheader = true\n',
    ),
    (
        "market.toml",
        'cost = 1\nsupply = 0.1\n[buyers]\nkind = "ces"\nshares = [[1, 2]]\nrho = 0.5\n'
        'degree = [0.6]\n[bundles]\nkind = "box"\nupper = [1, 2]\n',
    ),
    (
        "study.toml",
        'markets = ["seats", {source = "bids.csv", cost = 1, supply = [0.1, 0.2]}]\n'
        "rounds = [10, 20]\nruns = 2\nseed = 0\ncohort = 1\n[[sellers]]\n"
        'name = "owel"\neta = [0.1, 0.3]\nnoise = "markup"\ncommit_after = 5\n[[sellers]]\n'
        'name = "fixed"\nprices = [1, 2]\nlabel = "mine"\n',
    ),
]
TOKENS = [
    *[
        "0",
        "-1",
        "1e400",
        "1e300",
        "1e-300",
        "nan",
        "inf",
        "true",
        "[]",
        "[[]]",
        "[1]",
        "[[1],[1,2]]",
        "{}",
        "{a=1}",
        "2001-01-01",
    ],
    *(
        '""',
        '"."',
        '"tea"',
        '["a"]',
        '"a:b"',
        '"\\u0000"',
        "9" * 30,
        "0x" + "f" * 240,
        "[" * 15 + "]" * 15,
        "a." * 20 + "a",
        '"1-2"',
        ",",
        "\n",
        "\0",
        "é",
        "",
    ),
]


def damaged(text, random):
    parts = re.findall(r'"[^"]*"|\[[\d., ]*\]|[\w.]+|.', text, re.DOTALL)
    words = [index for index, part in enumerate(parts) if len(part) > 1 or part.isalnum()]
    for index in random.choice(words, random.integers(1, 3)):
        parts[index] = (
            TOKENS[random.integers(len(TOKENS))]
            if random.random() < 0.8
            else parts[random.choice(words)]
        )
    content = bytearray("".join(parts).encode())
    if random.random() < 0.1:
        content[random.integers(len(content))] = random.integers(256)
    return content[: random.integers(len(content))] if random.random() < 0.05 else content


@pytest.mark.filterwarnings("error")
def test_a_damaged_file_is_read_or_clearly_refused(tmp_path):
    (tmp_path / "bids.csv").write_text("tea,pie\n3,4\n5,\n")
    end = time.monotonic() + float(os.environ.get("JAXPRICE_FUZZ_SECONDS", "0"))
    for seed in itertools.takewhile(
        lambda n: n < 1500 or time.monotonic() < end, itertools.count()
    ):
        name, text = SAMPLES[seed % len(SAMPLES)]
        path = tmp_path / name
        path.write_bytes(damaged(text, np.random.default_rng(seed)))
        try:
            if name == "log.csv":
                assert np.isfinite(jp.audit(path, TERMS).loss_bound)
            elif name == "market.toml":
                assert np.isfinite(jp.read_market(path).terms.max_value)
            else:
                assert read_plan(path).cells
        except (jp.InputError, jp.ConvergenceError):
            pass
        except Exception as error:
            error.add_note(f"seed {seed}: {path.read_bytes()!r}")
            raise
