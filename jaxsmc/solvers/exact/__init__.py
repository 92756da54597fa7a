"""Exact answers for a few sites, from the chain on all their sequences."""
