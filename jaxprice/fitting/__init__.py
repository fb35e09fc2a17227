"""Logit buyers, fitted to a purchase log by maximum likelihood."""
