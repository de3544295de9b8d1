"""`python -m benchmarks gpu`, which needs no more than the package's own dependencies."""
