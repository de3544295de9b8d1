"""Parameters, their conditions, and constraints as text."""
