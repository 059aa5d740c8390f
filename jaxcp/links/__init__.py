"""Links: the framing, scrambling, interleaving and mapping around a code."""
