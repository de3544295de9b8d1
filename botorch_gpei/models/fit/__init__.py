"""Learning hyperparameters by Newton steps, for many cells at once."""
