"""Reading text however it was saved, and writing files whole. Stores and readers share it."""
