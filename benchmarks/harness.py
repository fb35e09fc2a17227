"""Time contestants in processes of their own, and print Markdown tables."""

import concurrent.futures
import dataclasses
import importlib.metadata
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any


@dataclasses.dataclass(frozen=True)
class Timing:
    seconds: float
    compile_seconds: float
    peak_megabytes: float
    answer: Any


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a fresh process, so that its memory and its compilations are its own."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        return pool.submit(function, *arguments).result()


def timed(work: Callable[[], Any], repeats: int = 3) -> Timing:
    """The best of a few warm calls. What the first call takes beyond that counts as compiling."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    best = min(times[1:])
    return Timing(best, max(times[0] - best, 0.0), peak_megabytes(), answer)


def timed_on_each_core(work: Callable[[int, int], float]) -> Timing:
    """Time `work(core, cores)` in one process for each core. Memory is summed, answers averaged."""
    count, context = cores(), multiprocessing.get_context("spawn")
    pools = [concurrent.futures.ProcessPoolExecutor(1, mp_context=context) for _ in range(count)]

    def together() -> float:
        parts = [pool.submit(work, core, count) for core, pool in enumerate(pools)]
        return sum(part.result() for part in parts) / count

    try:
        timing = timed(together)
        memory = sum(pool.submit(peak_megabytes).result() for pool in pools)
    finally:
        for pool in pools:
            pool.shutdown()
    return dataclasses.replace(timing, compile_seconds=0.0, peak_megabytes=memory)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's peak too.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2**20 if sys.platform == "darwin" else peak / 1024


def _device() -> str:
    import jax

    return jax.devices()[0].device_kind


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()}, {cores()} cores, "
        f"Python {platform.python_version()}, JAX {importlib.metadata.version('jax')} "
        f"on {isolated(_device)}"
    )


def with_error(samples: Iterable[float], form: str, unit: str = "") -> str:
    """The mean of independent runs, and its standard error."""
    values = list(map(float, samples))
    mean = f"{statistics.fmean(values):{form}}{unit}"
    if len(values) < 2:
        return mean
    return f"{mean} ± {statistics.stdev(values) / len(values) ** 0.5:{form.lstrip('+')}}"


def percent(shares: Iterable[float], digits: int = 2) -> str:
    return with_error((100 * share for share in shares), f"z.{digits}f", "%")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Rows are printed as they come."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
