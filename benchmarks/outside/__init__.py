"""Tasks that others made: their loader, our runs and the peers'."""
