"""Projected subgradient descent on margins over cost, and the rules that size its steps."""
