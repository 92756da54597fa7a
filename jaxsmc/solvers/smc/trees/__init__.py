"""The sampler on a tree, where a particle is a history of every branch.

The paper treats only a pair. Units, blocks, the sweep, tempering and the control are the pair's,
with the likeliest root as x.
"""
