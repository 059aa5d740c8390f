"""Hard decoding on syndromes and packed bits, where the only messages are flips."""
