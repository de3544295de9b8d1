"""`Search` as an Optuna sampler."""

from botorch_gpei._utils.extras import require

require("optuna", "optuna")

from .sampler import GPEISampler

__all__ = ["GPEISampler"]
