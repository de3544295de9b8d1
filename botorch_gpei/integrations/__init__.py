"""Adapters for Ax and Optuna. Each needs the extra of its name."""
