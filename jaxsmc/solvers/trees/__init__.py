"""What a solver of trees provides, and the choice between the solvers."""
