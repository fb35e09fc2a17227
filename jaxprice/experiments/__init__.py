"""Experiments on the host, each beside its result."""
