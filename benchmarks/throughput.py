"""Rounds a second with 1,024 runs, beside NumPy, Numba and plain JAX.

It runs on whatever device JAX finds. Each row also gives the mean price that was learned, to show
that all contestants solved the same problem.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks import ces_baselines, unit_baselines
from benchmarks.harness import Timing, isolated, machine, print_table, timed, timed_on_each_core

RUNS, TYPES, COST = 1024, 2876, 10.0
BASELINES = {"NumPy": "with_numpy", "Numba": "with_numba", "plain JAX": "with_plain_jax"}


def values(goods: int, types: int = TYPES) -> np.ndarray:
    """A generated table, about the size of a real survey."""
    return np.random.default_rng(0).gamma(4.0, 10.0, size=(types, goods))


def baseline(make: Callable[..., Any], table: np.ndarray, target: float, rounds: int) -> Timing:
    """NumPy gets a process for each core. The others have threads of their own."""
    table = table.astype(np.float32)
    if make.__name__ == BASELINES["NumPy"]:
        return timed_on_each_core(functools.partial(_one_core, make, table, target, rounds))
    work = make(table, target, RUNS, rounds)
    return timed(lambda: float(work().mean()))


def _one_core(
    make: Callable[..., Any], table: np.ndarray, target: float, rounds: int, core: int, cores: int
) -> float:
    return float(make(table, target, len(range(core, RUNS, cores)), rounds, core)().mean())


def unit_demand(contestant: str, goods: int, rounds: int) -> Timing:
    table, supply = values(goods), 0.5 / goods
    if contestant in BASELINES:
        make = getattr(unit_baselines, BASELINES[contestant])
        timing = baseline(make, table - COST, supply, rounds)
        return dataclasses.replace(timing, answer=COST + timing.answer)
    import jaxprice as jp

    market = jp.Market(jp.UnitDemand(table), cost=COST, supply=supply)
    seller = jp.DualDescent(noise="gumbel", eta=float(unit_baselines.ETA))
    settings: dict[str, Any] = {"rounds": rounds, "runs": RUNS, "cohort": 1, "progress": False}
    return timed(lambda: jp.simulate(market, seller, **settings).policy.prices.mean())


def ces(contestant: str, goods: int, rounds: int) -> Timing:
    shares, target = np.random.default_rng(0).uniform(0.1, 1.2, (TYPES, goods)), 0.3
    if contestant in BASELINES:
        return baseline(getattr(ces_baselines, BASELINES[contestant]), shares, target, rounds)
    import jaxprice as jp

    market = jp.Market(jp.CES(shares, ces_baselines.RHO, ces_baselines.DEGREE), cost=0, supply=1)
    settings: dict[str, Any] = {"rounds": rounds, "runs": RUNS, "cohort": 4, "progress": False}
    return timed(lambda: jp.induce(market, [target] * goods, **settings).policy.prices.mean())


def compared(workload: str, timings: dict[str, tuple[int, Timing]]) -> Iterator[list[Any]]:
    rates = {name: RUNS * rounds / timing.seconds for name, (rounds, timing) in timings.items()}
    fastest = max(rate for name, rate in rates.items() if name in BASELINES)
    for name, (_, timing) in timings.items():
        yield [
            *(
                workload,
                name,
                f"{rates[name] / 1e6:.1f}",
            ),
            *(f"{rates[name] / rates['NumPy']:.1f}", f"{rates[name] / fastest:.2f}"),
            *(f"{timing.compile_seconds:.1f}", f"{timing.peak_megabytes:.0f}"),
            f"{timing.answer:.3g}",
        ]


WORKLOADS = [
    ("Gumbel", unit_demand, 8, 120_000),
    ("Gumbel", unit_demand, 50, 40_000),
    ("CES", ces, 8, 60_000),
]


def rows() -> Iterator[list[Any]]:
    for name, workload, goods, long in WORKLOADS:
        # The baselines' rates do not depend on the rounds, so the slow ones take fewer.
        rounds = {"NumPy": long // 10, "Numba": long, "plain JAX": long // 50, "jaxprice": long}
        timings = {who: (n, isolated(workload, who, goods, n)) for who, n in rounds.items()}
        yield from compared(f"{name}, d = {goods}", timings)


if __name__ == "__main__":
    print(machine())
    header = ["workload", "how", "million rounds/s", "times NumPy", "times the best baseline"]
    print_table([*header, "compile (s)", "peak memory (MB)", "mean price"], rows())
