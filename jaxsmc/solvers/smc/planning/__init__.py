"""What the host decides before a run, for pairs and trees: units, blocks and array sizes.

These choices set the variance and the cost. The estimate of Z is unbiased whatever they are.
"""
