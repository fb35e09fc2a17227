"""A grid of experiments: planned from a file, run in resumable pieces, stored and reported."""
