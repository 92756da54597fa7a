"""What the host decides before a run."""
