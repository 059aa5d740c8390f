"""The GMI, its solvers, and training."""
