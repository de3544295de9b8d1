"""How far the answers of `best()` can be trusted."""
