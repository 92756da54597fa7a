"""The compiled part of the particle engine."""
