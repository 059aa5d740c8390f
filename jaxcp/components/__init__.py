"""Component decoders: from the LLRs of words to their soft output."""
