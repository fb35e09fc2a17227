"""A sweep of 200 generated markets beside as many runs on one, with optima and scoring."""

import time
from typing import Any

import numpy as np

from benchmarks.harness import isolated, machine, print_table

MARKETS, TYPES, GOODS, RUNS, ROUNDS = 200, 200, 8, 8, 20_000
REPEATS = 3


def measure(swept: bool) -> list[list[float]]:
    """Wall and CPU seconds of the first call, which compiles, and of the best later one."""
    import jaxprice as jp

    tables = np.random.default_rng(0).lognormal(3.5, 0.5, (MARKETS, TYPES, GOODS))
    markets = [jp.Market(jp.UnitDemand(table), cost=10, supply=0.06) for table in tables]
    shared: dict[str, Any] = {"rounds": ROUNDS, "progress": False}
    times = []
    for _ in range(1 + REPEATS):
        wall, cpu = time.perf_counter(), time.process_time()
        if swept:
            table = jp.sweep(markets, jp.DualDescent(), runs=RUNS, **shared).to_pandas()
        else:
            result = jp.simulate(markets[0], jp.DualDescent(), runs=MARKETS * RUNS, **shared)
            table = result.to_pandas()
        times.append([time.perf_counter() - wall, time.process_time() - cpu])
        assert table.gap.count() == MARKETS * RUNS
    return [times[0], np.min(times[1:], axis=0).tolist()]


if __name__ == "__main__":
    print(machine())
    alone, swept = (np.ravel(isolated(measure, swept)) for swept in (False, True))
    names = [f"{call}, {clock}" for call in ("first call", "compiled") for clock in ("wall", "CPU")]
    print_table(
        [
            "seconds",
            f"1 market, {MARKETS * RUNS:,} runs",
            f"{MARKETS} markets, {RUNS} runs",
            "ratio",
        ],
        (
            [name, f"{a:.2f}", f"{b:.2f}", f"{b / a:.2f}"]
            for name, a, b in zip(names, alone, swept, strict=True)
        ),
    )
