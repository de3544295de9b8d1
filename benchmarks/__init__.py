"""Benchmarks of botorch-gpei. Run them from a checkout; they are not part of the wheel."""
