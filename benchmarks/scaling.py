"""Time for a round and peak memory, as a size, the limits or the seller change; then the waits."""

import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import isolated, machine, print_table, timed
from benchmarks.throughput import values

BASE: dict[str, Any] = {
    "goods": 8,
    "types": 1000,
    "runs": 1024,
    "weighted": False,
    "resources": 0,
    "call": "simulate",
    "seller": "DualDescent",
    "rounds": 20_000,
}
ON_A_MENU = ("ThompsonSampling", "ExploreThenSolve", "KnapsackUCB", "PrimalDualBwK")
MENU = np.array([45.0, 55.0, 65.0, 75.0])  # Common prices, around the one that clears the market.
CHANGES: list[dict[str, Any]] = [
    {},
    {"runs": 10_240, "rounds": 4000},
    {"goods": 80, "rounds": 4000},
    {"types": 10_000},
    {"types": 1_000_000, "weighted": True, "rounds": 5000},
    {"runs": 1, "rounds": 1_000_000},
    {"resources": 4},
    {"seller": "OWel", "rounds": 10_000},
    {"call": "sell", "seller": "BidPrices", "types": 100, "runs": 32, "rounds": 2000},
    {"seller": "ProfitAscent", "rounds": 5000},
    *({"call": "sell", "seller": name, "runs": 256, "rounds": 500} for name in ON_A_MENU),
]


def generated(case: dict[str, Any]) -> Any:
    """Half a unit for each buyer, limited by the goods' own supplies or by shared resources."""
    import jaxprice as jp

    random, goods, types = np.random.default_rng(1), case["goods"], case["types"]
    weights = random.exponential(size=types) if case["weighted"] else None
    terms: dict[str, Any] = {"supply": 0.5 / goods}
    if case["resources"]:
        uses = random.integers(0, 3, (case["resources"], goods))
        terms = {"resources": jp.Resources(uses, 0.5 / goods * uses.sum(1))}
    if case["seller"] in ON_A_MENU:
        terms["menu"] = MENU[:, None].repeat(goods, 1)
    return jp.Market(jp.UnitDemand(values(goods, types), weights), cost=10, **terms)


def measure(change: dict[str, Any]) -> list[str]:
    import jaxprice as jp

    case = BASE | change
    market, runs, rounds = generated(case), case["runs"], case["rounds"]
    given = {"DualDescent": {"noise": "gumbel"}, "BidPrices": {"forecast": market}}
    seller = getattr(jp, case["seller"])(**given.get(case["seller"], {}))
    run, budget = getattr(jp, case["call"]), "horizon" if case["call"] == "sell" else "rounds"
    settings = {budget: rounds, "runs": runs, "cohort": 1, "record": 1, "progress": False}
    timing = timed(lambda: run(market, seller, **settings).runs, repeats=1)
    label = ", ".join(f"{key} = {value}" for key, value in change.items())
    return [
        label or "none",
        f"{timing.seconds / (runs * rounds) * 1e9:,.0f}",
        f"{timing.compile_seconds:.1f}",
        f"{timing.peak_megabytes:.0f}",
    ]


def waits() -> Iterator[list[str]]:
    first = "import jaxprice as jp; jp.simulate(jp.example('cafe'), rounds=10**5).summary()"
    for label, arguments in [
        ("`jaxprice --help`", ["-m", "jaxprice", "--help"]),
        ("the first result in a fresh Python", ["-c", first]),
    ]:
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        yield [label, f"{time.perf_counter() - start:.1f}"]


if __name__ == "__main__":
    print(machine())
    header = ["change", "nanoseconds a round", "compile (s)", "peak memory (MB)"]
    print_table(header, (isolated(measure, change) for change in CHANGES))
    print_table(["wait", "seconds"], waits())
