"""Bid prices: sell a stock by a forecast of the buyers who are still to come."""
