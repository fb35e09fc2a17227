"""Damaged purchase logs. JAXPRICE_FUZZ_SECONDS sets a longer run."""

import itertools
import os
import re
import time

import numpy as np
import pytest

from jaxprice import InputError
from jaxprice.files.logs import read_log

SAMPLES = [
    "id,price.tea,price.pie,choice,count\n1,2.5,3,tea,4\n2,2.5,,,1\n3,1,4,pie,2\nTotal,6,7,,7\n",
    "tea price;pie price;qty_tea;qty_pie;answered\n2,5;3,5;1;0;1\n2,5;3;0,5;0;1\n2;3;0;0;0\n",
    "id,tea_AV,pie_AV,tea_CO,pie_CO,CHOICE,units\n1,1,1,2,5,1,2\n1,1,0,4,0,,0\n2,1,1,3,6,2,1\n",
    "id,price_tea,price_pie,chosen_tea,chosen_pie\n1,2,5,1,0\n2,4,,0,0\n3,3,6,0,1\n4,1,1,0,0\n",
    "id,trip,alt,price,choice,av\n1,1,tea,2,yes,1\n1,1,pie,5,no,1\n1,2,tea,4,no,0\n1,2,none,0,yes,1\n",
    "id,alt,price,choice,qty,freq\n1,1,2,2,1,3\n1,2,5,2,1,3\n2,1,4,0,0,1\n2,2,4,0,0,1\n",
]
TOKENS = [
    *("", "0", "1", "2", "-1", "0.5", "1e308", "1e400", "nan", "inf", "9" * 30, "²", "٣", "TRUE"),
    *("Total", "mean", "none", "tea", "TEA", "'=1", "price", "price.", "price.tea", "price_0"),
    *("choice", "alt", "id", "count", "n", "quantity", "av.tea", "stock", "answered", "week"),
    *("amount", "mode", "weight"),
    *(",", "\n", '"', "\0", "é", "*", "(", "a_" * 400),
]
OPTIONS = [
    *({}, {}, {}, {}, {}, {}, {"by": "id"}, {"numbered_from": 0}, {"numbered_from": 1}),
    *({"layout": "long"}, {"layout": "wide"}, {"outside": "tea"}, {"id_column": "1,2"}),
    *({"choice_codes": "1=tea,0="}, {"price_column": "*e*"}, {"choice_column": "none"}),
    *({"quantity_column": "4"}, {"weight_column": "1"}, {"keep_empty_rows": True}),
]


def damaged(text, random):
    lines = text.splitlines(keepends=True)
    if random.random() < 0.3:
        lines[1:] = random.choice(lines[1:], random.integers(1, 8))
    parts = re.split(r"([,;\n])", "".join(lines))
    for index in 2 * random.integers(len(parts) // 2, size=random.integers(4)):
        pool = TOKENS if random.random() < 0.7 else parts[::2]
        parts[index] = pool[random.integers(len(pool))]
    content = bytearray("".join(parts).encode())
    if random.random() < 0.05:
        content[random.integers(len(content))] = random.integers(256)
    return content[: random.integers(len(content))] if random.random() < 0.05 else content


@pytest.mark.filterwarnings("error")
def test_a_damaged_log_is_read_soundly_or_clearly_refused(tmp_path, caplog):
    caplog.set_level("ERROR", "jaxprice")
    path, read = tmp_path / "log.csv", 0
    end = time.monotonic() + float(os.environ.get("JAXPRICE_FUZZ_SECONDS", "0"))
    for seed in itertools.takewhile(lambda n: n < 300 or time.monotonic() < end, itertools.count()):
        random = np.random.default_rng(seed)
        path.write_bytes(damaged(SAMPLES[seed % len(SAMPLES)], random))
        options = OPTIONS[random.integers(len(OPTIONS))]
        try:
            log = read_log(path, **options)
            assert log.prices.shape == log.bought.shape == (len(log.table), len(log.goods))
            assert log.prices.size
            assert (np.isfinite(log.bought) & (log.bought >= 0)).all()
            assert not log.bought[np.isnan(log.prices)].any()
            assert not log.unit_demand or np.isin(log.bought.sum(1), (0, 1)).all()
            read += 1
        except InputError:
            pass
        except Exception as error:
            error.add_note(f"seed {seed}, {options}: {path.read_bytes()!r}")
            raise
    print(f"{seed + 1} logs, of which {read} were read")
    assert read > 30
