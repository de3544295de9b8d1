"""The five algorithms, as five settings of one model, one EI formula and one loop."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from botorch_gpei._utils import checks
from botorch_gpei.acquisition.omega import Omega, Schedule
from botorch_gpei.models.cells.splits import CapacitySplit, HypercubeSplit, Split, check_split
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.kernels import MATERN


@dataclass(frozen=True)
class Algorithm:
    """The defaults are the paper's. With no `omega`, the acquisition is the UCB."""

    split: Split
    omega: Omega | None
    incumbent: str = "global"
    delta: float = 0.05
    horizon: int | None = None
    rkhs_bound: float = 1.0
    noise_bound: float = 1.0
    nu: float = 2.5
    lengthscale: float = 0.2
    noise_variance: float = 0.01
    standardize: bool = False
    fitted: bool = False

    @property
    def limit(self) -> int:
        """The most results. One GP needs memory for several n x n matrices."""
        return 1_000_000 if self.split is not None else 10_000

    def check_fitted(self, feature: str) -> None:
        if not self.fitted:
            raise ValueError(f'the paper\'s algorithms take no {feature}; use algorithm="auto"')

    def scheduled_omega(self, model: UnitModel, results: int) -> float:
        assert self.omega is not None
        return Schedule(self.omega, self.horizon, self.delta).turns(model, results)[0].omega


ALGORITHMS = {
    "auto": Algorithm(CapacitySplit(), "polylog", fitted=True),
    "gp-ei": Algorithm(None, 1.0),
    "modified-gp-ei": Algorithm(None, "information_gain"),
    "improved-gp-ei": Algorithm(HypercubeSplit(), "polylog", incumbent="cell"),
    "pi-gp-ucb": Algorithm(HypercubeSplit(), None),
}


def configure(name: str, budget: int | None, settings: Mapping[str, Any]) -> Algorithm:
    """The table's row for `name`, with the user's `settings` checked and applied."""
    row = ALGORITHMS[checks.one_of("algorithm", name, ALGORITHMS)]
    allowed = ["split", "delta"]
    allowed += ["rkhs_bound", "noise_bound"] if row.omega is None else ["omega", "incumbent"]
    allowed += [] if row.fitted else ["nu", "lengthscale", "noise_variance", "standardize"]
    if unknown := [key for key in settings if key not in allowed]:
        raise TypeError(f"{name!r} has no setting {unknown[0]!r}; it takes {', '.join(allowed)}")
    chosen = replace(row, horizon=None if row.fitted else budget, **settings)
    if chosen.omega == "auto":  # the regions do what that cycle does for a stock loop
        if not row.fitted:
            raise ValueError(f'omega="auto" is not the paper\'s, and {name!r} does not take it')
        chosen = replace(chosen, omega=row.omega)
    check_split(chosen.split)
    Schedule(1.0 if row.omega is None else settings.get("omega", 1.0), None, chosen.delta)
    checks.one_of("incumbent", chosen.incumbent, ("global", "cell"))
    for key in ("rkhs_bound", "noise_bound"):
        checks.non_negative(key, getattr(chosen, key))
    for key in ("lengthscale", "noise_variance"):
        checks.positive(key, getattr(chosen, key))
    if chosen.nu not in tuple(MATERN):
        raise ValueError(f"nu must be 0.5, 1.5, 2.5 or math.inf, got {chosen.nu!r}")
    if isinstance(row.split, HypercubeSplit) and "split" not in settings:
        nu = chosen.nu if math.isfinite(chosen.nu) else row.split.nu
        chosen = replace(chosen, split=HypercubeSplit(nu, budget))
    return chosen
