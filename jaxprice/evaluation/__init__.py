"""Exact answers, in float64. Evaluation stands outside the wall and sees every valuation."""
