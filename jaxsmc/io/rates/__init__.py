"""Tables of rates by k-mer."""
