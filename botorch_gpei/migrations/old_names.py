"""The private names that pickles of f5a564a, ab99c11 and 0e53b0a hold, and that have since gone.

A pickle imports each class by its module. These get stand-ins, which only keep their attributes.
"""

from __future__ import annotations

import sys
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The modules that are gone, with all that they defined.
_GONE = {
    "acquisition.joint": "JointScore corners",
    "acquisition.outcome_score": "OutcomeScore corners",
    "acquisition.scored_model": "ScoredModel _WithGradient",
    "loop.advisor": "Advisor",
    "loop.algorithms": "Algorithm configure",
    "loop.auto": "Auto",
    "loop.cells": """Fault _choice _in_kind _number _remembering folded has_decimal_commas is_blank
        may_be_thousands numbers values""",
    "loop.choice": "Choice _identity",
    "loop.constraints": "Constraints Slack _fault",
    "loop.drive": "_Run _accepted _directions _drive _evaluate _untried maximize minimize",
    "loop.evaluations": "Evaluations _warn_of_loss",
    "loop.expression": """Comparison Linear _Parser _apply _combine _linear _run quoted
        read_constraints refusal""",
    "loop.focus": "Focus",
    "loop.ledger": "Ledger",
    "loop.parameters": """Choice Float Int _allowed _check_inside _check_range _from_unit _identity
        _integer _to_unit place plain spread""",
    "loop.points": "Shortlist _accepted _from_table _is_row _snapshot read_point read_points",
    "loop.records": """Layout _chosen _columns _numbers _states _word from_records layout layout_in
        to_records""",
    "loop.storage": "RunFile StorageError _dump _lacks_room _to_trial",
    "loop.strategy": "Request Strategy moments",
    "loop.table": "Table _doubts",
    "loop.tally": "Tally",
    "loop.warp": "Warp clipping fit_warp",
    "models.bank": "Bank",
    "models.cell": "Cell CellGP",
    "models.chart": "Chart bent nonzero",
    "models.factor_cache": "CellFactors FactorCache Slots",
    "models.fit.sample_fit": """Coordinates Fit InputWarps SmallRotations fit_hyperparameters
        noise_factor standardized""",
    "models.interface.modules": """Modules ScaledMatern _check _keep_outputs _of_output _values
        _with_lengthscales first_theta in_logs""",
    "models.likelihood": "Evidence evidence",
    "models.observations": "Given Observations Rows check_bounds check_data",
    "models.partition": "Cells Partition",
    "models.priors": "Prior _prior child_prior limits root_prior",
    "models.splits": "CapacitySplit HypercubeSplit check_split split_from_json split_to_json",
    "models.state": "State",
    "models.stock": "StockInterface _refuse_paths",
    "models.survey": "Bends Coordinates Fit Shears noise_factor standardized survey",
    "models.table": "Table add_at chunks recent_and_spaced spaced",
    "models.unit": "UnitModel",
    "optim.search": "CellSearch Effort Memo",
    "search.assessment": "Assessment",
    "search.axes": "Categories Discrete EvenGrids Grid Scale Steps read_values",
    "search.batch": "Batch _fresh fill",
    "search.calibration": "Calibration calibrate",
    "search.conditions": "Conditions _places",
    "search.constraints": "Constraints Nonlinear _named _read _tensor",
    "search.cube": "Cube",
    "search.cycle": "CyclingPolicy _leads_in",
    "search.feasibility": "Polytope descend",
    "search.fitted": "FittedSurrogate linear",
    "search.frames": "Frames fit_frames",
    "search.front": "Standing View nadir spacing thinned undominated",
    "search.joint": "JointStep",
    "search.local": "Leader LocalModel",
    "search.noise": "NoiseFeatures",
    "search.outcomes": "Outcomes Points",
    "search.pool": "Pool",
    "search.projection": "Projection _multipliers",
    "search.recommendation": "Report _columns",
    "search.regions": """Axes Everywhere Site Spike TrustRegion emptiest moved_into some_choices
        trust_box""",
    "search.request": "Request",
    "search.results": "Repeats Results Sample",
    "search.setting": "Setting",
    "search.tuning": "Tuning",
    "search.warp": "LimitWarp Warp around_limit clipping compressions",
}
# The classes that are gone from modules that remain.
_MISSING = {
    "acquisition.scores": "CellScore",
    "loop.outcomes": "Outcomes",
    "loop.space": "Space",
    "models.algebra": "Factors",
    "models.interface.data": "TrainingData",
    "models.kernels": "GivenKernel",
    "optim.cell_search": "Offers",
    "search.domain": "Domain",
    "search.policy": "Offer Policy",
    "search.policy.regions": "Turn",
    "search.surrogate": "Surrogate",
}


class Relic:
    """An instance of a class that is gone."""

    def __new__(cls, *fields: Any) -> Relic:
        return super().__new__(cls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __getattr__(self, name: str) -> None:
        """A pickle looks up bound methods while it loads."""
        if name.startswith("__"):
            raise AttributeError(name)


def _stand_in(module: str, names: str, name: str) -> type:
    if name not in names.split():
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    package = import_module("botorch_gpei")
    return getattr(package, name) if name in package.__all__ else type(name, (Relic,), {})


def _offer(module: ModuleType, names: str) -> None:
    vars(module)["__getattr__"] = partial(_stand_in, module.__name__, names)


class _GoneModules(MetaPathFinder, Loader):
    """Python asks it last, so a new module may take an old one's name."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "botorch_gpei" and rest in _GONE else None

    def exec_module(self, module: ModuleType) -> None:
        _offer(module, _GONE[module.__name__.partition(".")[2]])


def install() -> None:
    """Call it once the package has been imported."""
    sys.meta_path.append(_GoneModules())
    for module, names in _MISSING.items():
        _offer(import_module(f"botorch_gpei.{module}"), names)
