"""The particle engine: sequential Monte Carlo over substitution paths."""
