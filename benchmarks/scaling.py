"""Time for a round and peak memory, as one size changes; then the other loops and the waits."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import isolated, machine, print_table, timed
from benchmarks.throughput import values

BASE = {"goods": 8, "types": 1000, "weighted": False, "runs": 1024, "rounds": 0, "task": "learn"}
CHANGES: list[dict[str, Any]] = [
    {},
    *({"goods": goods} for goods in (2, 30, 100, 1000)),
    *({"types": n, "weighted": w} for n in (10, 1_000_000) for w in (False, True)),
    {"runs": 1, "rounds": 3_000_000},
    {"runs": 32_768, "rounds": 3000},
    {"rounds": 300_000},
    {"task": "OWel"},
    {"task": "sell"},
]


def measure(change: dict[str, Any]) -> list[str]:
    import jaxprice as jp

    goods, types, weighted, runs, rounds, task = (BASE | change).values()
    rounds = rounds or 240_000 // max(goods, 8) + 2000
    weights = np.random.default_rng(1).exponential(size=types) if weighted else None
    market = jp.Market(jp.UnitDemand(values(goods, types), weights), cost=10, supply=0.5 / goods)
    seller = jp.OWel() if task == "OWel" else jp.DualDescent(noise="gumbel")
    run, budget = (jp.sell, "horizon") if task == "sell" else (jp.simulate, "rounds")
    settings = {budget: rounds, "runs": runs, "cohort": 1, "record": 1, "progress": False}
    timing = timed(lambda: run(market, seller, **settings).runs, repeats=1)
    label = ", ".join(f"{key} = {value}" for key, value in change.items() if value is not False)
    nanoseconds = timing.seconds / (runs * rounds) * 1e9
    return [label or "none", f"{nanoseconds:.0f}", f"{timing.peak_megabytes:.0f}"]


def waits() -> Iterator[list[str]]:
    first = "import jaxprice as jp; jp.simulate(jp.example('cafe'), rounds=10**5).summary()"
    commands = [
        ("`jaxprice --help`", ["-m", "jaxprice", "--help"]),
        ("the first result in a fresh Python", ["-c", first]),
        ("`jaxprice demo`", ["-m", "jaxprice", "demo"]),
        ("the same again, from the cache", ["-m", "jaxprice", "demo"]),
    ]
    with tempfile.TemporaryDirectory() as folder:
        for label, arguments in commands:
            cache = {"JAX_COMPILATION_CACHE_DIR": folder} if "demo" in arguments else {}
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments],
                cwd=folder,
                env=os.environ | cache,
                check=True,
                capture_output=True,
            )
            yield [label, f"{time.perf_counter() - start:.1f}"]


if __name__ == "__main__":
    print(machine())
    header = ["change", "nanoseconds a round", "peak memory (MB)"]
    print_table(header, (isolated(measure, change) for change in CHANGES))
    print_table(["wait", "seconds"], waits())
