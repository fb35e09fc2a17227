import subprocess
import sys

import pytest

from jaxprice.core import limits

MIB = 2**20


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these caps")
@pytest.mark.parametrize(("cap", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_ulimit_counts_less_what_is_already_taken(cap, used):
    script = (
        "import psutil, resource; from jaxprice.core import limits\n"
        f"cap = psutil.Process().memory_info().{used} + {100 * MIB}\n"
        f"resource.setrlimit(resource.{cap}, (cap, cap)); print(limits.free_memory())"
    )
    assert 95 * MIB < int(subprocess.check_output([sys.executable, "-c", script])) <= 100 * MIB


@pytest.mark.parametrize(
    ("membership", "group", "cap", "held"),
    [
        ("0::/", "", "memory.max", "anon"),
        ("0::/batch/job/step", "batch/job", "memory.max", "anon"),
        ("0::/batch/job", "batch/job", "memory.high", "shmem"),
        ("5:cpu:/other\n4:memory:/batch/job", "memory/batch", "memory.limit_in_bytes", "total_rss"),
        ("4:memory:/seen/from/the/host", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_cap_on_any_enclosing_group_counts(tmp_path, monkeypatch, membership, group, cap, held):
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    (tmp_path / "membership").write_text(membership)
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / group).mkdir(parents=True, exist_ok=True)
    (tmp_path / group / cap).write_text(f"{100 * MIB}\n")
    (tmp_path / group / "memory.stat").write_text(f"{held} {30 * MIB}\nfile {60 * MIB}\n")
    assert limits.free_memory() == 70 * MIB
