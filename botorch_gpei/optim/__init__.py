"""Maximising an acquisition cell by cell."""
