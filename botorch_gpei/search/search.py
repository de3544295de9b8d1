"""`Search`: suggest, observe and recommend, on tensors."""

from __future__ import annotations

import math
import secrets
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from ..models.partitioned import PartitionedGP
from ..models.table import Table
from .algorithms import configure
from .domain import Domain
from .fitted import FittedSurrogate
from .policy import CyclingPolicy, Policy
from .recommendation import Report
from .regions import Request
from .setting import Setting
from .surrogate import Surrogate

MAX_PENDING = 1024


class Observed(Table):
    """What was observed, in float64. Everything else can be rebuilt from it."""

    X: Tensor
    Y: Tensor  # signed, so that higher is better; NaN for a failure
    sem: Tensor  # NaN if unknown


class Search:
    """Finds the best point of a noisy function, for loops that work on tensors.

    It lives on the device of `bounds` and answers in its dtype. A call that raises changes
    nothing, and only `observe` and `suggest` affect later suggestions.

    Args:
        bounds: The `2 x d` box.
        maximize: False to minimise.
        algorithm: "auto", or one of the paper's: "gp-ei", "modified-gp-ei", "improved-gp-ei" and
            "pi-gp-ucb".
        budget: The planned number of evaluations, if known.
        seed: Fixes the run.
        discrete_dims: Columns mapped to their allowed, ordered values. A `range` may be huge.
        cat_dims: Columns mapped to their allowed values, which have no order.
        log_dims: Columns that are searched on a log scale.
        inequality_constraints: Triples (indices, coefficients, rhs), each of which demands
            `sum(X[indices] * coefficients) >= rhs`.
        equality_constraints: Such triples, with `==`.
        nonlinear_inequality_constraints: Functions of one point (`d`) that are `>= 0` where it is
            allowed. One with the attribute `batched = True` takes `... x d` points, and one with
            the attribute `columns` reads only those.
        conditions: `{column: {parent: values}}`. The column is active only if each parent, a
            discrete or categorical column, is active and has one of the values. An inactive column
            makes no difference, and a constraint that names it does not apply.
        settings: Changes to the algorithm's defaults, listed in docs/algorithms.md.

    Example:
        >>> search = Search(bounds)
        >>> for _ in range(25):
        ...     X = search.suggest(q=4)
        ...     search.observe(X, f(X).unsqueeze(-1))
        >>> x, mean, sem = search.recommend()
    """

    def __init__(
        self,
        bounds: Tensor,
        *,
        maximize: bool = True,
        algorithm: str = "auto",
        budget: int | None = None,
        seed: int | None = None,
        discrete_dims: Mapping[int, Any] | None = None,
        cat_dims: Mapping[int, Any] | None = None,
        log_dims: Collection[int] = (),
        inequality_constraints: Collection[tuple[Any, Any, float]] | None = None,
        equality_constraints: Collection[tuple[Any, Any, float]] | None = None,
        nonlinear_inequality_constraints: Collection[Any] | None = None,
        conditions: Mapping[int, Mapping[int, Any]] | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(maximize, bool | np.bool_):
            raise TypeError(f"maximize must be True or False, got {maximize!r}")
        self._domain = Domain(
            bounds,
            discrete_dims,
            cat_dims,
            log_dims,
            inequality_constraints=inequality_constraints,
            equality_constraints=equality_constraints,
            nonlinear_inequality_constraints=nonlinear_inequality_constraints,
            conditions=conditions,
        )
        self._budget = None if budget is None else _checks.whole("budget", budget)
        self._seed = secrets.randbits(63) if seed is None else _checks.whole("seed", seed, 0)
        self._algorithm = configure(algorithm, self._budget, settings)
        self._dtype, self._sign = bounds.dtype, 1.0 if maximize else -1.0
        like = self._domain.bounds
        self._observed = Observed(
            X=like[:0].clone(), Y=like.new_zeros(0, 1), sem=like.new_zeros(0, 1)
        )
        self._next_step = 0
        self._state: tuple[Surrogate, Policy] | None = None  # as of the last suggestion
        self._preview: Surrogate | None = None  # a copy that has seen more since
        self._report: Report | None = None

    @property
    def model(self) -> PartitionedGP | None:
        """A copy of the model behind the suggestions, or None before the first success.

        It maximises on the unit cube. Under "auto" its outputs are also scaled and warped.
        """
        with self._mode():
            model = self._current().on_the_cube()
        return deepcopy(model)

    def suggest(
        self,
        q: int = 1,
        *,
        X_pending: Tensor | None = None,
        fixed_features: Mapping[int, float] | None = None,
        choices: Tensor | None = None,
        step: int | None = None,
    ) -> Tensor:
        """The `q x d` points to evaluate next, apart from each other and from those pending.

        Args:
            q: How many points.
            X_pending: `p x d` points that are being evaluated.
            fixed_features: Values for some columns.
            choices: `c x d` points, if only these can be evaluated.
            step: The number of the first point in the run, which fixes its random choices. For
                hosts that number their own trials; by default the search counts.
        """
        q, domain = _checks.whole("q", q), self._domain
        pending = domain.bounds[:0] if X_pending is None else domain.check(X_pending, "X_pending")
        if q + len(pending) > MAX_PENDING:
            raise ValueError(
                f"q = {q} and {len(pending)} pending points exceed the limit of {MAX_PENDING}"
            )
        if step is None:
            step = max(self._next_step, len(self._observed) + len(pending))
        step = _checks.whole("step", step, 0)
        if fixed_features:
            domain = domain.fixing(fixed_features)
        if choices is not None:
            choices = _allowed(domain, domain.check(choices, "choices"))
        with self._mode():
            X = self._suggest(range(step, step + q), domain, domain.encode(pending), choices)
        X = X.clone()
        for column, value in (fixed_features or {}).items():
            X[:, column] = value
        self._next_step = step + q
        return X.to(self._dtype)

    def observe(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None) -> None:
        """Record results, whether or not they were suggested.

        Args:
            X: `n x d` points.
            Y: Their `n x 1` results. NaN or infinity is a failure, which the search avoids.
            Yvar: The `n x 1` variances of the noise. NaN means unknown.
        """
        X = self._domain.check(X, "X")
        Y = _check_outcomes("Y", Y, X)
        Yvar = torch.full_like(Y, math.nan) if Yvar is None else _check_outcomes("Yvar", Yvar, X)
        if ((Yvar < 0) | Yvar.isinf()).any():
            raise ValueError("Yvar must not be negative or infinite")
        if len(self._observed) + len(X) > self._algorithm.limit:
            raise ValueError(f"this algorithm has a limit of {self._algorithm.limit:,} results")
        Y = (self._sign * Y).nan_to_num_(math.nan, math.nan, math.nan)
        self._observed.extend(len(X), X=X, Y=Y, sem=Yvar.sqrt())
        self._report = None

    def recommend(self) -> tuple[Tensor, Tensor, Tensor]:
        """The observed point (`d`) that the model thinks best, its estimate and standard error."""
        row, mean, sem = self._recommendation()
        found = self._observed.X[row], self._sign * mean.view(1), sem.view(1)
        x, mean, sem = (tensor.to(self._dtype, copy=True) for tensor in found)
        return x, mean, sem

    def recommended_index(self) -> int:
        """The place of the recommended point, in the order of observation."""
        return int(self._recommendation()[0])

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate of the true value at `n x d` points, and its standard error: `n x 1`."""
        U = self._domain.encode(self._domain.check(X, "X"))
        with self._mode():
            mean, sem = self._reported("predict").predict(U)
        return (self._sign * mean[:, None]).to(self._dtype), sem[:, None].to(self._dtype, copy=True)

    def _mode(self) -> AbstractContextManager[Any]:
        """Inference mode takes a fifth off a step, but the paper's other kernels need autograd."""
        return torch.inference_mode() if self._algorithm.fitted else torch.no_grad()

    def _suggest(
        self, steps: range, domain: Domain, pending: Tensor, choices: Tensor | None
    ) -> Tensor:
        # Detached while it changes: after an interruption it is rebuilt, not left half done.
        state, preview, self._state, self._preview = self._state, self._preview, None, None
        surrogate, policy = state or (None, self._new_policy())
        fresh = preview is not None and len(preview.results) == len(self._observed)
        surrogate = self._updated(preview if fresh else surrogate)
        offered = None if choices is None else domain.encode(choices)
        points = []
        for step in steps:
            waiting = pending if len(pending) else None
            request = Request(step, self._generator(step), domain, waiting, None)
            U = policy.propose(surrogate, request if offered is None else request.among(offered))
            if choices is None or offered is None:
                points.append(domain.decode(U[None]))
            else:
                points.append(choices[(offered - U).abs().amax(-1).argmin(0, keepdim=True)])
            pending = torch.cat([pending, U[None]])
        self._state = surrogate, policy
        return torch.cat(points)

    def _new_policy(self) -> Policy:
        if self._algorithm.fitted:
            return CyclingPolicy(self._algorithm, self._domain, self._seed, self._budget)
        return Policy(self._algorithm)

    def _updated(self, surrogate: Surrogate | None) -> Surrogate:
        observed, domain = self._observed, self._domain
        if surrogate is None:
            algorithm, like = self._algorithm, domain.encode(observed.X[:0])
            if algorithm.fitted:
                surrogate = FittedSurrogate(algorithm, like, Setting.of(domain, algorithm.tuning))
            else:
                surrogate = Surrogate(algorithm, like)
        if (seen := len(surrogate.results)) < len(observed):
            U = domain.encode(observed.X[seen:])
            surrogate.observe(U, observed.Y[seen:, 0], observed.sem[seen:, 0])
        return surrogate

    def _current(self) -> Surrogate:
        """A surrogate that has seen everything, on a copy if need be: looking changes no run."""
        kept = None if self._state is None else self._state[0]
        for surrogate in (kept, self._preview):
            if surrogate is not None and len(surrogate.results) == len(self._observed):
                return surrogate
        with self._mode():
            self._preview = self._updated(deepcopy(kept))
        return self._preview

    def _reported(self, caller: str) -> Report:
        if self._report is None:
            if (surrogate := self._current()).model is None:
                raise ValueError(
                    f"there is no result yet: {caller}() needs one successful evaluation"
                )
            self._report = Report(surrogate)
        return self._report

    def _recommendation(self) -> tuple[Tensor, Tensor, Tensor]:
        with self._mode():
            return self._reported("recommend").best

    def _generator(self, step: int) -> torch.Generator:
        """Each step has a stream of its own, so a resumed run repeats no random choice."""
        seed = np.random.SeedSequence([self._seed, step]).generate_state(1)[0]
        return torch.Generator(self._domain.bounds.device).manual_seed(int(seed))


def _check_outcomes(name: str, Y: Tensor, X: Tensor) -> Tensor:
    if not isinstance(Y, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(Y).__name__}")
    if Y.shape != (len(X), 1):
        raise ValueError(f"{name} must have shape {len(X)} x 1, got {tuple(Y.shape)}")
    if Y.device != X.device:
        raise ValueError(f"{name} is on {Y.device}, and bounds on {X.device}")
    return Y.detach().double()


def _allowed(domain: Domain, choices: Tensor) -> Tensor:
    if not len(choices):
        raise ValueError("choices is empty")
    if domain.box is not None:
        U = domain.encode(choices)
        choices = choices[(U - U.clamp(*domain.box)).abs().amax(-1) < 1e-6]
        if not len(choices):
            raise ValueError("none of the choices has the values of fixed_features")
    return choices
