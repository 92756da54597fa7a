"""Windows on pairs of sequences. Many pairs are solved together, and share their equal windows."""
