"""Improving a whole schedule for its error rate, and runs of that which resume from a file."""
