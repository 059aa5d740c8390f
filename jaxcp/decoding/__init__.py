"""The step, its scan, the wirings, chains, and the named decoders."""
