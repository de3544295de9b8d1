"""Scaled expected improvement, and the upper confidence bound that the paper compares with."""
