"""Alignments, pairs and trees as arrays of sites, and substitution paths as lists of jumps."""
