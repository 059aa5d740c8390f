"""From a recording to bits: alignment, demapping, the LLR scale, and decoding in pieces."""
