"""A grid of experiments: planned, run in resumable pieces, and kept on disk or in memory."""
