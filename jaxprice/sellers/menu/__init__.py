"""Sellers that choose from a menu of price vectors: bandits with knapsacks."""
