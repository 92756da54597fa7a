"""The sampler for one pair of sequences, or for a batch of pairs."""
