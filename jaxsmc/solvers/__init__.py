"""The ways to compute a likelihood, and the choice between them."""
