"""Counting errors by Monte-Carlo simulation, and the intervals of those counts."""
