"""Protein structures and their energies."""
