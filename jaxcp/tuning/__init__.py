"""Tuning a whole schedule for its error rate, by the gradient that sees lists change."""
