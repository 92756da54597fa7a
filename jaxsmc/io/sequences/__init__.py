"""Alignments and tables of pairs."""
