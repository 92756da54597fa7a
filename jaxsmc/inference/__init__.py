"""What users call: each function checks its input, asks a solver and builds the result."""
