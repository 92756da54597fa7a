"""The compiled part of the sampler, which pairs and trees share. Start at ``population``.

Particles are the last axis of every array. A lane is one of the blocks that are handled side by
side, and a slot is one place in a block's list of jumps. ``leave`` is always a leaving rate: the
total rate at which a site or a sequence mutates.
"""
