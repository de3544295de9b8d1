"""The `botorch-gpei` command."""

from .command import main

__all__ = ["main"]
