"""Density evolution, thresholds, EXIT curves, capacity and bounds."""
