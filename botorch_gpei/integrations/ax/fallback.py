"""The fallback: scaled EI on Ax's transformed data, where a `Search` cannot serve."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from ax.adapter.transforms.one_hot import OH_PARAM_INFIX
from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import UnsupportedError
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from scipy.optimize import linprog
from torch import Tensor

from botorch_gpei._utils.seeding import seeded
from botorch_gpei.acquisition.monte_carlo import qLogScaledExpectedImprovement
from botorch_gpei.models.view import has_unit_view, unit_view
from botorch_gpei.optim.cellwise import optimize_in_box, search_box
from botorch_gpei.optim.starts import Effort

Linear = tuple[Tensor, Tensor, float]  # columns, weights, and the least that their sum may be

SEVERAL_OBJECTIVES = (
    "without the search, botorch-gpei optimises one objective, and this experiment has several; "
    "use a new generation_strategy() with the default surrogate, and no logit-scaled, fidelity or "
    "task parameter, constraint on a dependent parameter, or model_gen_options"
)
_EFFORT = Effort(restarts=9, raw_samples=512, iterations=10)
_MARGIN = 1e-8  # kept from a linear constraint, as a share of the range of its sum
_TOLERANCE = 1e-8  # by which Ax lets a point break one


class ScaledImprovementAcquisition(Acquisition):
    """Switches to Monte Carlo under outcome constraints, and searches cell by cell where it can."""

    def __init__(self, *, torch_opt_config: Any, botorch_acqf_class: type, **options: Any) -> None:
        if torch_opt_config.is_moo:
            raise UnsupportedError(SEVERAL_OBJECTIVES)
        if torch_opt_config.outcome_constraints is not None:
            botorch_acqf_class = qLogScaledExpectedImprovement
        with seeded(0, options["surrogate"].Xs[0].device):
            super().__init__(
                torch_opt_config=torch_opt_config, botorch_acqf_class=botorch_acqf_class, **options
            )

    def optimize(
        self,
        n: int,
        search_space_digest: SearchSpaceDigest,
        *,
        fixed_features: dict[int, float] | None = None,
        rounding_func: Callable[[Tensor], Tensor] | None = None,
        **others: Any,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Linear constraints, and anything else in `others`, are left to Ax's own optimisers."""
        digest = search_space_digest
        observed = self.surrogate.Xs[0]
        trials = len(observed) + (0 if self.X_pending is None else len(self.X_pending))
        with seeded((self.options["seed"] * 1_000_003 + trials) % 2**63, observed.device):
            if has_unit_view(self.acqf.model) and not any(map(_given, others.values())):
                X, values = self._cell_by_cell(n, digest, fixed_features or {})
                X = X if rounding_func is None else rounding_func(X)
            else:
                effort = {"num_restarts": _EFFORT.restarts, "raw_samples": _EFFORT.raw_samples}
                others["optimizer_options"] = effort | (others.get("optimizer_options") or {})
                if limits := others.get("inequality_constraints"):
                    limits = _tightened(limits, digest, fixed_features or {})
                    others["inequality_constraints"] = limits or None
                others |= {"fixed_features": fixed_features, "rounding_func": rounding_func}
                X, values = self._one_by_one(n, digest, others)
        return X, values, torch.ones(len(X), dtype=self.dtype)

    def _cell_by_cell(
        self, n: int, digest: SearchSpaceDigest, fixed: Mapping[int, float]
    ) -> tuple[Tensor, Tensor]:
        model = self.acqf.model
        bounds = model.bounds.new_tensor(digest.bounds).T
        box = search_box(unit_view(model), bounds.clamp(*model.bounds), fixed)
        levels = {i: v for i, v in digest.discrete_choices.items() if box[0, i] < box[1, i]}
        groups = _one_hot_groups(digest)

        def legal(X: Tensor) -> Tensor:
            X = _corners(X, groups).clone()
            for column, allowed in levels.items():
                values = X.new_tensor(sorted(allowed))
                borders = (values[1:] + values[:-1]) / 2
                X[..., column] = values[torch.bucketize(X[..., column].contiguous(), borders)]
            return X

        snap = legal if levels or groups else None
        X, values = optimize_in_box(self.acqf, n, box, _EFFORT, None, snap)
        return legal(X), values

    def _one_by_one(
        self, n: int, digest: SearchSpaceDigest, options: dict[str, Any]
    ) -> tuple[Tensor, Tensor]:
        """Ax's mixed optimisers score a whole batch at once, which analytic EI cannot."""
        pending: Tensor | None = self.X_pending
        groups = _one_hot_groups(digest)
        hook = self.acqf.register_forward_pre_hook(lambda _, X: _corners(X[0], groups))
        points, values = [], []
        try:
            for _ in range(n):
                fresh = options | {"optimizer_options": dict(options["optimizer_options"])}
                X, value, _ = super().optimize(n=1, search_space_digest=digest, **fresh)
                points.append(_corners(X, groups))
                values.append(value.reshape(-1))
                self._set_pending(torch.cat(points if pending is None else [pending, *points]))
        finally:
            hook.remove()
            self._set_pending(pending)
        return torch.cat(points), torch.cat(values)

    def _set_pending(self, X: Tensor | None) -> None:
        self.X_pending = X
        self.acqf.set_X_pending(X)


def _given(value: Any) -> bool:
    return value is not None and not (isinstance(value, list | dict) and not value)


def _one_hot_groups(digest: SearchSpaceDigest) -> list[list[int]]:
    """The columns of each unordered choice. Ax lists them as continuous."""
    groups: dict[str, list[int]] = {}
    for column, name in enumerate(digest.feature_names):
        if OH_PARAM_INFIX in name:
            groups.setdefault(name.rpartition(OH_PARAM_INFIX)[0], []).append(column)
    return list(groups.values())


def _corners(X: Tensor, groups: list[list[int]]) -> Tensor:
    """X with a 1 at the largest column of each group, and 0 at the others."""
    for columns in groups:
        part = X[..., columns].detach()
        X = X.clone()
        X[..., columns] = torch.zeros_like(part).scatter_(-1, part.argmax(-1, keepdim=True), 1.0)
    return X


def _tightened(
    limits: list[Linear], digest: SearchSpaceDigest, fixed: Mapping[int, float]
) -> list[Linear]:
    """The constraints that are still open, moved inward as far as that leaves room.

    Ax never reports a trial as best if it breaks a constraint, even by a rounding error.
    """
    box = np.array([(fixed[i],) * 2 if i in fixed else b for i, b in enumerate(digest.bounds)])
    A = np.zeros((len(limits), len(box)))
    least = np.array([float(c[2]) for c in limits])
    for row, (columns, weights, _) in zip(A, limits, strict=True):
        row[columns.tolist()] = weights.tolist()
    widths = box[:, 1] - box[:, 0]
    settled = (abs(A) @ widths == 0) & (A @ box[:, 0] >= least - _TOLERANCE)
    spans = abs(A) @ (widths * [i not in digest.discrete_choices for i in range(len(box))])
    # The largest share t with A x >= least + t spans for some x of the box.
    room = linprog(
        [0] * len(box) + [-1],
        np.column_stack([-A, spans]),
        -least,
        bounds=[*box.tolist(), (0, 1)],
    )
    share = min(_MARGIN, room.x[-1] / 2) if room.success else 0.0
    return [
        (columns, weights, bound + share * float(span))
        for (columns, weights, bound), span, done in zip(limits, spans, settled, strict=True)
        if not done
    ]
