"""`Search` as an Ax generation strategy.

Importing this module registers its classes with Ax, so import it before loading a saved client.
"""

from botorch_gpei._utils.extras import require

require("ax", "ax")

from .strategy import generation_strategy, weights

__all__ = ["generation_strategy", "weights"]
