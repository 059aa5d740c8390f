"""Test vectors of the integer decoders, for a hardware team."""
