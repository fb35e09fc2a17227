"""The measurements behind docs/benchmarks.md and docs/results.md. See `python -m benchmarks -h`."""
