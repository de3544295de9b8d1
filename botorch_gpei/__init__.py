"""Noisy Bayesian optimisation: scaled expected improvement on a partitioned Gaussian process."""

from .acquisition import constructors as _constructors  # noqa: F401 (registers with BoTorch)
from .acquisition.analytic import LogScaledExpectedImprovement, ScaledExpectedImprovement
from .acquisition.monte_carlo import qLogScaledExpectedImprovement, qScaledExpectedImprovement
from .acquisition.multi_objective import qLogScaledExpectedHypervolumeImprovement
from .acquisition.ucb import PartitionedUpperConfidenceBound
from .loop.history.run_file import StorageError
from .loop.optimizer import Optimizer
from .loop.runner.maximize import maximize, minimize
from .loop.space.parameters import Choice, Float, Int
from .loop.trial import Best, Prediction, Trial
from .migrations import old_names as _old_names
from .models import dispatch as _dispatch  # noqa: F401 (registers with BoTorch)
from .models.cells.splits import CapacitySplit, HypercubeSplit
from .models.partitioned import PartitionedGP, fit_partitioned_gp
from .optim.box import optimize_acqf
from .optim.cellwise import optimize_acqf_cellwise
from .optim.pool import optimize_acqf_discrete
from .search.search import Search

__all__ = [
    "Best",
    "CapacitySplit",
    "Choice",
    "Float",
    "HypercubeSplit",
    "Int",
    "LogScaledExpectedImprovement",
    "Optimizer",
    "PartitionedGP",
    "PartitionedUpperConfidenceBound",
    "Prediction",
    "ScaledExpectedImprovement",
    "Search",
    "StorageError",
    "Trial",
    "fit_partitioned_gp",
    "maximize",
    "minimize",
    "optimize_acqf",
    "optimize_acqf_cellwise",
    "optimize_acqf_discrete",
    "qLogScaledExpectedHypervolumeImprovement",
    "qLogScaledExpectedImprovement",
    "qScaledExpectedImprovement",
]

_old_names.install()
