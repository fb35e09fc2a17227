"""Run the speed benchmarks on whatever device JAX finds: all of them, or those that are named."""

import argparse
import subprocess
import sys

ARGUMENTS: dict[str, list[str]] = {
    "throughput": [],
    "jobs": [],
    "scaling": [],
    "sweeping": [],
    "sharing": [],
    "rivals": ["speed"],
    "fitting": [],
    "studying": [],
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(ARGUMENTS))
    names = parser.parse_args().names or list(ARGUMENTS)
    if unknown := [name for name in names if name not in ARGUMENTS]:
        parser.error(f"There is no benchmark {unknown[0]}. Choose from {', '.join(ARGUMENTS)}.")
    failed = []
    for name in names:
        print(f"\n## {name}\n", flush=True)
        # A process for each, so that none holds the device's memory while the next one runs.
        line = [sys.executable, "-m", f"benchmarks.{name}", *ARGUMENTS[name]]
        if subprocess.run(line, check=False).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
