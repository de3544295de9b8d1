"""`Search`: suggest, observe and recommend, on tensors."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from torch import Tensor

from botorch_gpei._utils.pickling import Cached, State, snapshot
from botorch_gpei.models.partitioned import PartitionedGP

from .arguments import read_costs, read_problem
from .engine import Answer, Engine


class Search(Cached):
    """Finds the best point of a noisy function, for loops that work on tensors.

    It lives on the device of `bounds` and answers in its dtype. A call that raises changes
    nothing, and only `observe`, `observe_related` and `suggest` affect later suggestions.

    Args:
        bounds: The `2 x d` box.
        maximize: False to minimise; or one of those for each objective.
        algorithm: "auto", or one of the paper's: "gp-ei", "modified-gp-ei", "improved-gp-ei" and
            "pi-gp-ucb".
        budget: The planned number of evaluations, if known.
        seed: Fixes the run.
        num_objectives: How many of the first columns of Y are objectives, up to four.
        ref_point: The worst value of interest of each objective. NaN or None means infer it.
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
            makes no difference, and counts as 0 in a sum. A linear constraint does not apply where
            a condition shared by all its terms of one sign fails. Nor does a function where one
            of its `columns` is inactive.
        descriptors: Columns of `cat_dims` mapped to a row of numbers for each of their values, in
            the order of those. NaN is a missing entry. Such a column may have 10,000 values.
        target_fidelities: Columns mapped to the one value that counts. Their other values are
            cheaper. The search chooses them, and recommends only at the value that counts.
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
        maximize: bool | Sequence[bool] = True,
        algorithm: str = "auto",
        budget: int | None = None,
        seed: int | None = None,
        num_objectives: int = 1,
        ref_point: Sequence[float] | Tensor | None = None,
        discrete_dims: Mapping[int, Any] | None = None,
        cat_dims: Mapping[int, Any] | None = None,
        log_dims: Collection[int] = (),
        inequality_constraints: Collection[tuple[Any, Any, float]] | None = None,
        equality_constraints: Collection[tuple[Any, Any, float]] | None = None,
        nonlinear_inequality_constraints: Collection[Any] | None = None,
        conditions: Mapping[int, Mapping[int, Any]] | None = None,
        descriptors: Mapping[int, Any] | None = None,
        target_fidelities: Mapping[int, float] | None = None,
        **settings: Any,
    ) -> None:
        described = {
            "bounds": bounds,
            "maximize": maximize,
            "num_objectives": num_objectives,
            "ref_point": ref_point,
            "discrete_dims": discrete_dims,
            "cat_dims": cat_dims,
            "log_dims": log_dims,
            "inequality_constraints": inequality_constraints,
            "equality_constraints": equality_constraints,
            "nonlinear_inequality_constraints": nonlinear_inequality_constraints,
            "conditions": conditions,
            "descriptors": descriptors,
            "target_fidelities": target_fidelities,
        }
        described = snapshot(described)
        problem = read_problem(**described)
        run = {"algorithm": algorithm, "budget": budget, "seed": seed, **settings}
        self._engine = engine = Engine(problem, bounds.device, **run)
        self._dtype = bounds.dtype
        self._arguments = described | run | {"budget": engine.budget, "seed": engine.seed}

    @property
    def model(self) -> PartitionedGP | None:
        """A copy of the first objective's model, or None before the first success.

        It maximises on the unit cube. Under "auto" its outputs are also scaled and warped.
        """
        return self._engine.model()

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
        X = self._engine.suggest(
            q, X_pending=X_pending, fixed=fixed_features, choices=choices, step=step
        )
        return X.to(self._dtype)

    def observe(
        self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None, *, cost: Tensor | None = None
    ) -> None:
        """Record results, whether or not they were suggested.

        Args:
            X: `n x d` points. One that breaks a constraint on X is never recommended.
            Y: Their `n x m` results: the objectives, and then any constraints, which hold at or
                below zero. NaN or infinity means not measured. A row with nothing else is a
                failure, which the search avoids.
            Yvar: The `n x m` variances of the noise. NaN means unknown.
            cost: What each of the `n` evaluations cost, in any unit. Once given, it must always
                be. Without it, the cost is in proportion to a numeric fidelity.
        """
        engine = self._engine
        if cost is None and engine.has_costs:
            raise ValueError("cost is missing: earlier results came with one")
        if cost is None and not engine.levels.have_amounts:
            raise ValueError("cost is missing: a fidelity in cat_dims has no number to go by")
        engine.observe(X, Y, Yvar, cost=None if cost is None else read_costs(cost, X, Y))

    def observe_related(self, X: Tensor, Y: Tensor, *, name: str | None = None) -> None:
        """Take in one earlier run on a similar problem. Its points are never recommended.

        Args:
            X: `n x d` points, which may lie outside the bounds. NaN is a value that it lacks.
            Y: Their results in any units, with the columns that `observe` takes. Those of the
                constraints may be left out.
            name: What errors and warnings call it. The default is its number, from 0.
        """
        engine = self._engine
        engine.relate(engine.read_related(X, Y, name, len(engine.related)))

    def recommend(
        self, *, fixed_features: Mapping[int, float] | None = None, anywhere: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The observed point (`d`) that the model thinks best, its estimates and errors (`m`).

        Under constraints it is safely feasible by the model. If no point is, it is the nearest
        to being so, and a constraint's estimate may lie above zero. With `fixed_features`, the
        observed points are moved to those values, and compete by their estimates there.
        With `anywhere`, it is the best allowed point by `predict`, whether or not it was observed.
        """
        X, mean, sem = self._handed_out(self._engine.best(fixed_features, anywhere))
        return X[0], mean[0], sem[0]

    def recommended_index(self, *, fixed_features: Mapping[int, float] | None = None) -> int:
        """The place of the recommended point, in the order of observation, before any move."""
        return int(self._engine.best(fixed_features).rows)

    def pareto(
        self, *, fixed_features: Mapping[int, float] | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The observed points on the feasible front by the model, their estimates and errors."""
        return self._handed_out(self._engine.front(fixed_features))

    def pareto_indices(self, *, fixed_features: Mapping[int, float] | None = None) -> list[int]:
        """The places of those points, in the order of observation."""
        return self._engine.front(fixed_features).rows.tolist()

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The estimates of the true values at `n x d` points, and their errors: `n x m` each."""
        mean, sem = map(self._copied, self._engine.predict(X))
        return mean, sem

    def importances(self) -> Tensor:
        """`m x d` shares: how much each column of X moves each outcome, by the model."""
        return self._copied(self._engine.importances())

    def converged(self, tolerance: float | Sequence[float]) -> bool:
        """Whether doubling the run would most likely gain less than `tolerance`.

        That is in the objective's units; with several objectives, give one for each. It is no
        promise that the global optimum has been found.
        """
        given: Any = tolerance.tolist() if isinstance(tolerance, Tensor) else tolerance
        return self._engine.converged(given if isinstance(given, list | tuple) else [given])

    def weights(self) -> dict[str, Tensor]:
        """How far each outcome's model believes what was known beforehand.

        Under "related" is an `m x runs` tensor: about 1 for a run that explains our results, 0 for
        a useless one, and negative for one that points the wrong way. Under "descriptors" is an
        `m x d` tensor: their share in the distance between a column's values. NaN means no entry.
        """
        return {kind: self._copied(each) for kind, each in self._engine.weights().items()}

    def _to_plain(self) -> State:
        engine, record = self._engine, self._engine.record
        X, Y, sem = record.since(0)
        return {
            "arguments": self._arguments,
            "related": [(r.name, r.X, r.Y * record.signs_of(r.Y)) for r in engine.related],
            "observed": (X.clone(), Y * record.signs, sem.square()),
            "costs": record.costs.clone() if engine.has_costs else None,
            "next step": engine.next_step,
            "next turn": engine.next_turn,
        }

    def _from_plain(self, state: State) -> None:
        Search.__init__(self, **state["arguments"])
        for name, X, Y in state.get("related", ()):
            self.observe_related(X, Y, name=name)
        if len(state["observed"][0]):
            self._engine.observe(*state["observed"], cost=state["costs"])
        self._engine.next_step, self._engine.next_turn = state["next step"], state["next turn"]

    def _handed_out(self, answer: Answer) -> tuple[Tensor, Tensor, Tensor]:
        self._engine.warn_of_wild_results("row {}".format)
        return self._copied(answer.X), self._copied(answer.mean), self._copied(answer.sem)

    def _copied(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._dtype, copy=True)
