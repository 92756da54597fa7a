"""Windows on pairs of sequences."""
