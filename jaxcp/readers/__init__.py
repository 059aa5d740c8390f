"""Other people's formats: arrays, matrices and curves."""
