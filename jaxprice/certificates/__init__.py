"""Bounds on the welfare lost and the demand, proved from purchases alone."""
