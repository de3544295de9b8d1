"""Each kind of BoTorch loop: as it is, with two names changed, and with our optimiser too."""
