"""What the particle engine needs for a tree, beyond what it has for a pair."""
