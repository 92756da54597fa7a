"""Trees as tools write them, and the sequences that go with them."""
