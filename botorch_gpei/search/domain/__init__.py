"""Which points are allowed, and their codes on the unit cube."""
