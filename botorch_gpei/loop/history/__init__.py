"""A run's trials, in memory and in its file."""
