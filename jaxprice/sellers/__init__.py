"""Pricing algorithms. They see prices and purchases, never a valuation."""
