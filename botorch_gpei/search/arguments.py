"""The keywords of `Search`, read into a `Problem`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei.models.interface.box import check_bounds

from .domain.columns import Steps, column_of, read_values
from .domain.descriptors import Descriptors
from .domain.encoding import precision_of
from .domain.parameter import Column, Need
from .domain.rules import Linear, named
from .problem import Problem


def read_problem(bounds: Tensor, **given: Any) -> Problem:
    if not isinstance(bounds, Tensor) or bounds.dtype not in (torch.float32, torch.float64):
        raise TypeError("bounds must be a float32 or float64 tensor of shape 2 x d")
    if bounds.ndim != 2 or not (d := bounds.shape[-1]):
        raise ValueError(f"bounds must have shape 2 x d, got {tuple(bounds.shape)}")
    check_bounds(bounds.detach().double() / 2, d)
    directions = _directions(given.get("maximize", True), given.get("num_objectives", 1))
    return Problem(
        _columns(bounds, given),
        tuple(_rules(given, d)),
        directions,
        _reference(given.get("ref_point"), len(directions)),
        dtype=bounds.dtype,
        takes_any_step=False,
    )


def _columns(bounds: Tensor, given: Mapping[str, Any]) -> tuple[Column, ...]:
    columns = [Column(low, high) for low, high in bounds.T.tolist()]
    d = len(columns)
    for column in given.get("log_dims", ()):
        i = column_of("log_dims", column, d)
        if columns[i].low <= 0:
            raise ValueError(f"log_dims names column {i}, whose lower bound is not positive")
        columns[i] = replace(columns[i], log=True)
    for name in ("discrete_dims", "cat_dims"):
        for i, values in _by_column(given, name, d, "its allowed values"):
            if columns[i].levels is not None:
                raise ValueError(f"column {i} is named twice in discrete_dims and cat_dims")
            levels = _levels(f"{name}[{i}]", values, columns[i], bounds.dtype)
            columns[i] = replace(columns[i], levels=levels, ordered=name == "discrete_dims")
    for i, rows in _by_column(given, "descriptors", d, "its rows of numbers"):
        if columns[i].ordered:
            raise ValueError(f"descriptors names column {i}, which is not in cat_dims")
        columns[i] = replace(columns[i], descriptors=Descriptors(rows, f"descriptors[{i}]"))
    for i, needs in _by_column(given, "conditions", d, "{parent: values}"):
        columns[i] = replace(columns[i], when=columns[i].when + tuple(_needs(i, needs, d)))
    for i, value in _by_column(given, "target_fidelities", d, "its full level"):
        columns[i] = _as_fidelity(f"target_fidelities[{i}]", value, columns[i], bounds.dtype)
    return tuple(columns)


def _by_column(given: Mapping[str, Any], name: str, d: int, what: str) -> list[tuple[int, Any]]:
    if not isinstance(mapping := given.get(name), Mapping | None):
        raise TypeError(f"{name} must map each column to {what}, got {mapping!r:.80}")
    return [(column_of(name, column, d), each) for column, each in (mapping or {}).items()]


def _numbers(name: str, given: Any) -> range | list[float]:
    """Checked values, in the order given."""
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    if isinstance(read_values(name, given, like), Steps):
        return given
    return torch.as_tensor(given, dtype=like.dtype, device=like.device).tolist()


def _levels(name: str, given: Any, column: Column, dtype: torch.dtype) -> range | list[float]:
    levels = _numbers(name, given)
    ends = [levels[0], levels[-1]] if isinstance(levels, range) else levels
    if replace(column, levels=ends).allowed(precision_of(dtype)) != ends:
        raise ValueError(f"{name} has values outside {[column.low, column.high]}")
    return levels


def _as_fidelity(name: str, value: Any, column: Column, dtype: torch.dtype) -> Column:
    full = checks.finite(name, value.item() if isinstance(value, Tensor) else value)
    if not column.holds(full, precision_of(dtype)):
        raise ValueError(f"{name} is {full}, outside the bounds {[column.low, column.high]}")
    if isinstance(levels := column.levels, list):
        listed = any(math.isclose(full, x, rel_tol=precision_of(dtype)) for x in levels)
    else:
        listed = column.has_level(full)
    if not listed:
        raise ValueError(f"{name} is {full}, which is not among the values of that column")
    return column.as_fidelity(min(max(full, column.low), column.high))


def read_costs(given: Any, X: Tensor, Y: Tensor) -> Tensor:
    """One for each row of these results. Only a failure may have NaN."""
    if not (isinstance(X, Tensor) and isinstance(Y, Tensor) and Y.ndim == 2):
        raise TypeError("X and Y must be tensors of shape n x d and n x m")
    try:
        cost = torch.as_tensor(given, dtype=torch.float64, device=Y.device).detach().reshape(len(Y))
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"cost must hold {len(Y)} numbers, one for each row of Y") from None
    sound = (cost > 0) & cost.isfinite() | cost.isnan() & ~Y.isfinite().any(-1)
    if not sound.all():
        row = int((~sound).nonzero()[0])
        raise ValueError(f"cost must be positive and finite, but row {row} has {float(cost[row])}")
    return cost


def _needs(child: int, needs: Any, d: int) -> Iterator[Need]:
    name = f"conditions[{child}]"
    if not isinstance(needs, Mapping):
        raise TypeError(f"{name} must map parents to values, got {needs!r}")
    for parent, values in needs.items():
        listed = _numbers(f"{name}[{parent}]", list(values) if isinstance(values, set) else values)
        yield column_of(name, parent, d), tuple(listed)


def _rules(given: Mapping[str, Any], d: int) -> Iterator[Any]:
    for kind in ("inequality_constraints", "equality_constraints"):
        for name, triple in named(kind, given.get(kind)).items():
            yield _linear(name, triple, d, equal=kind == "equality_constraints")
    kind = "nonlinear_inequality_constraints"
    yield from named(kind, given.get(kind)).values()


def _linear(name: str, given: Any, d: int, equal: bool) -> Linear:
    try:
        indices, coefficients, rhs = (x.tolist() if hasattr(x, "tolist") else x for x in given)
        pairs = list(zip(indices, coefficients, strict=True))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be (indices, coefficients, rhs), with one coefficient for each index"
        ) from None
    if not pairs:
        raise ValueError(f"{name} names no column")
    if any(isinstance(i, list) for i, _ in pairs):
        raise ValueError(f"{name} is between points; only those within one are supported")
    columns = tuple(column_of(name, i, d) for i, _ in pairs)
    weights = tuple(checks.finite(f"a coefficient of {name}", weight) for _, weight in pairs)
    return Linear(columns, weights, checks.finite(f"the rhs of {name}", rhs), equal, name)


def _directions(maximize: Any, objectives: Any) -> tuple[bool, ...]:
    objectives = checks.whole("num_objectives", objectives)
    flags = list(maximize) if isinstance(maximize, list | tuple) else [maximize] * objectives
    if len(flags) != objectives or not all(isinstance(f, bool | np.bool_) for f in flags):
        raise TypeError(
            f"maximize must be True or False, or one for each objective; got {maximize!r}"
        )
    return tuple(map(bool, flags))


def _reference(given: Any, objectives: int) -> tuple[float | None, ...] | None:
    if given is None:
        return None
    point = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    if point.shape != (objectives,) or point.isinf().any():
        raise ValueError(f"ref_point must hold {objectives} numbers, finite or NaN")
    return tuple(None if math.isnan(x) else x for x in point.tolist())
