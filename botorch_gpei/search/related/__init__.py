"""Earlier runs on similar problems: their results, their models, and how far to believe them."""
