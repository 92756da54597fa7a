"""Searches for the maximum of a likelihood. They are given functions, and know no solver."""
