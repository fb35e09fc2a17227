"""Measurements behind the figures in docs/.

`python -m benchmarks` runs all those of speed, and `python -m benchmarks.<name>` any one.
"""
