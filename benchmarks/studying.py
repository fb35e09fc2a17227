"""Time and peak memory of a study at d = 8, with ten times the runs and ten times the rounds."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import isolated, machine, peak_megabytes, print_table
from benchmarks.throughput import values


def measure(runs: int, rounds: int) -> list[str]:
    import jaxprice as jp

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "study.toml")
        np.save(Path(folder, "bids.npy"), values(goods=8, types=200))
        markets = 'markets = [{source = "bids.npy", cost = 10, supply = 0.06}]'
        sellers = 'sellers = [{name = "dual-descent"}]'
        file.write_text(f"{markets}\nrounds = {rounds}\nruns = {runs}\n{sellers}")
        start = time.perf_counter()
        jp.run_study(file, Path(folder, "out"), progress=False)
        seconds = time.perf_counter() - start
    return [f"{runs:,}", f"{rounds:,}", f"{seconds:.0f}", f"{peak_megabytes():.0f}"]


if __name__ == "__main__":
    print(machine())
    sizes = [(100_000, 1000), (1_000_000, 1000), (100_000, 10_000)]
    header = ["runs", "rounds", "seconds", "peak memory (MB)"]
    print_table(header, (isolated(measure, *size) for size in sizes))
