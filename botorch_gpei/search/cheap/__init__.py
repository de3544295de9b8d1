"""Cheap evaluations: their levels, what they cost, and when they pay."""
