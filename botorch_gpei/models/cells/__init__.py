"""The cells of one output: their cover, their data and their factors."""
