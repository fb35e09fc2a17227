"""Sizes past which input is refused before any memory is taken. docs/limits.md lists them."""

import contextlib
from pathlib import Path

import psutil

from jaxprice.core.errors import InputError

FILE_BYTES = 2 * 2**30
UNPACKED_BYTES = 4 * 2**30
SETTINGS_BYTES = 16 * 2**20
GOODS = 10_000
TABLE_CELLS = 200_000_000
RUNS = 100_000_000
ROUNDS = 2_000_000_000  # Rounds are counted in 32 bits on the device.
COHORT = 4096
STUDY_CELLS = 100_000
MONEY = (1e-15, 1e18)  # Leaves float32 room for steps far below a price, and for sums over rounds.


def free_memory() -> int:
    """Bytes that this process can still take, within its container's limit if it has one."""
    free = int(psutil.virtual_memory().available)
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            allowed = int(Path("/sys/fs/cgroup", limit).read_text())
            free = min(free, allowed - psutil.Process().memory_info().rss)
    return free


def require_memory(needed: float, what: str, mend: str) -> None:
    """Refuse a job that the system would otherwise kill."""
    if needed > 2**26 and needed > (free := free_memory()):
        raise InputError(
            f"{what} needs about {needed / 2**30:.1f} GiB of memory, "
            f"and {free / 2**30:.1f} GiB is free. {mend}"
        )
