"""The jobs beside learning: a sale, exact evaluation, the demo, and a study on workers.

Each figure is a ratio within one run, and the two sides take turns. Markets are generated.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import isolated, machine, print_table
from benchmarks.throughput import COST, RUNS, TYPES, values

HERE = Path(__file__).parents[1]
REPEATS = 3
NOT_FOR_USERS = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")  # They change a start.
STUDY = """
markets = [{source = "bids.npy", cost = 10, supply = 0.06}]
sellers = [{name = "dual-descent"}]
rounds = 400_000
runs = 4096
"""


def in_turns(*calls: Callable[[], Any], repeats: int = REPEATS, warm: bool = True) -> list[float]:
    """The best time of each call. To be `warm`, each is first made once without the clock."""
    seconds = []
    for call in calls * (warm + repeats):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return np.reshape(seconds, (-1, len(calls)))[int(warm) :].min(0).tolist()


def compared(job: str, ours: float, other: str, base: float, unit: str) -> list[Any]:
    return [job, f"{ours:.1f} {unit}", other, f"{base:.1f} {unit}", f"{ours / base:.2f}"]


def round_rows(goods: int) -> list[list[Any]]:
    """Evaluation is of the policies that the runs learned, and counts each policy and type."""
    import jaxprice as jp

    market = jp.Market(jp.UnitDemand(values(goods)), cost=COST, supply=0.5 / goods)
    rounds, shared = 400_000 // goods, {"runs": RUNS, "cohort": 1, "record": 1, "progress": False}
    learn = functools.partial(jp.simulate, market, rounds=rounds, **shared)
    sell = functools.partial(jp.sell, market, horizon=rounds, **shared)
    seconds = in_turns(learn, sell, functools.partial(jp.evaluate, market, learn().policy))
    learning, selling, scoring = np.divide(seconds, [rounds, rounds, TYPES]) / RUNS * 1e9
    return [
        compared(f"{job}, {goods} goods", ours, "a round of `simulate`", learning, "ns")
        for job, ours in [("a round of `sell`", selling), ("`evaluate` for one type", scoring)]
    ]


def command(checkout: Path, folder: str, *arguments: str) -> None:
    """Run a checkout's `jaxprice`, with its cache of compiled programs in the folder."""
    environment = {name: x for name, x in os.environ.items() if name not in NOT_FOR_USERS}
    environment |= {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": folder}
    line = [sys.executable, "-m", "jaxprice", *arguments]
    subprocess.run(line, cwd=folder, env=environment, check=True, capture_output=True)


def demo_row(other: Path | None) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        ours = functools.partial(command, HERE, folder, "demo")
        if other is None:
            first, again = in_turns(ours, ours, repeats=1, warm=False)
            return compared("the demo, run again", again, "its first run", first, "s")
        again, theirs = in_turns(ours, functools.partial(command, other, folder, "demo"), repeats=2)
    return compared("the demo, run again", again, "the other checkout's", theirs, "s")


def study_row() -> list[Any]:
    """Each side starts with nothing compiled."""

    def study(*flags: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "bids.npy"), values(goods=8, types=200))
            Path(folder, "study.toml").write_text(STUDY)
            command(HERE, folder, "study", "study.toml", "--out", "out", *flags)

    shared, alone = in_turns(lambda: study("--workers", "2"), study, repeats=1, warm=False)
    return compared("a study with `--workers 2`", shared, "the same in one process", alone, "s")


def rows(other: Path | None) -> Iterator[list[Any]]:
    for goods in (8, 50):
        yield from isolated(round_rows, goods)
    yield demo_row(other)
    yield study_row()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", nargs="?", type=Path, help="another one, to time its demo")
    checkout = parser.parse_args().checkout
    if checkout is not None and not (checkout / "jaxprice").is_dir():
        parser.error(f"{checkout} has no folder jaxprice. Give the root of a checkout.")
    print(machine())
    print_table(["job", "time", "compared with", "its time", "ratio"], rows(checkout))
