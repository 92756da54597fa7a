"""The public functions on trees, which ``jaxsmc.trees`` lists."""
