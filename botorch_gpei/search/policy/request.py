"""What is known when a point is asked for, and so which answers are allowed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_gpei.models.cells.cover import point_keys
from botorch_gpei.models.cube_transform import CubeTransform
from botorch_gpei.optim.ascent import Snap
from botorch_gpei.optim.cell_search import Memo
from botorch_gpei.optim.scope import Scope
from botorch_gpei.optim.starts import Effort
from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.surrogate.faces import Faces

MOST_BELIEVED = 128  # each adds a row to the factors
_MOST_VALUES = 1024  # of a described category, which are scored in one region


@dataclass(frozen=True)
class Request:
    step: int  # the number of the point in the run
    turn: int  # how many points the search has chosen before it
    generator: torch.Generator
    domain: Domain
    pending: Tensor | None  # p x dim
    choices: Tensor | None  # c x dim; if given, the answer is one of them
    faces: Faces | None  # None unless there are bounds to keep off
    tried: Callable[[Tensor], Tensor] | None = None  # marks points that are not to be repeated
    tried_choices: Tensor | None = None  # those that `with_new_choices` has set aside
    sliced: bool = False  # whether features are fixed, other than fidelities at their full level
    price: Callable[[Tensor], Tensor] | None = None  # what a point's cost takes from its score

    @property
    def believed(self) -> Tensor | None:
        """The pending points on which models are conditioned. Older ones are only not repeated."""
        return None if self.pending is None else self.pending[-MOST_BELIEVED:]

    def allows(self, U: Tensor) -> bool:
        """Whether `U` is new, and differs from every pending point."""
        if self.tried is not None and self.tried(U):
            return False
        return self.pending is None or bool((self.pending - U).abs().amax(-1).amin() > 1e-6)

    def holds(self, point: Tensor) -> bool:
        """Whether the point is allowed as it is, and has the fixed features."""
        return bool((self.domain.snap(point) - point).abs().max() < 1e-6)

    def uniform(self, *shape: int) -> Tensor:
        return self.domain.bounds.new_empty(shape).uniform_(generator=self.generator)

    def snap(self, U: Tensor) -> Tensor:
        """Allowed points near `... x dim` points of the cube, which lie on no avoided face."""
        U = self.domain.snap(U)
        return U if self.faces is None else self.faces.leave(U, self._middle, self.domain)

    def sample(self, count: int) -> Tensor:
        """Random points that `snap` would leave where they are."""
        U = self.domain.sample(count, self.generator)
        return U if self.faces is None else self.snap(U)

    @cached_property
    def _middle(self) -> Tensor:
        """The same at every step, so that a point beside a face is known when it comes again."""
        generator = torch.Generator(self.domain.bounds.device).manual_seed(0)
        return self.domain.sample(16, generator).mean(0)

    def scope(
        self,
        transform: CubeTransform,
        candidates: Tensor | None,
        box: Tensor | None,
        effort: Effort,
        memo: Memo,
    ) -> Scope:
        """The allowed points of a box, for a model with these coordinates."""
        return Scope(candidates, box, self._snap_in(transform), self._settle, effort, memo)

    def _settle(self, U: Tensor) -> Tensor:
        """A bound can come back from a model's coordinates a last digit short, and pass for new."""
        return self.snap(torch.where((U - U.round()).abs() < 1e-12, U.round(), U))

    def _snap_in(self, transform: CubeTransform) -> Snap | None:
        """Moves points, in these coordinates, onto allowed ones. Tried ones leave the cube."""
        domain, tried = self.domain, self.tried
        whole = domain.continuous and domain.box is None and self.faces is None
        if whole and transform.matrix is None:
            return None

        def snap(V: Tensor) -> Tensor:
            U = self.snap(transform.invert(V))
            if tried is None or domain.size == math.inf:
                return transform(U)
            return transform(U).masked_fill(tried(U).unsqueeze(-1), -1.0)

        return snap

    def shuffled_choices(self) -> Tensor:
        U = self.choices
        assert U is not None
        return U[torch.randperm(len(U), generator=self.generator, device=U.device)]

    def among(self, choices: Tensor) -> Request:
        """This request for one of `choices`, which is a pending one only if all are."""
        if self.pending is not None:
            free = ~torch.isin(point_keys(choices), point_keys(self.pending))
            choices = choices[free] if free.any() else choices
        return replace(self, choices=choices)

    def with_new_choices(self) -> Request:
        """This request without the tried choices. If there are no others, `tried` becomes None.

        Those at a bound that fails are not repeated, and wait until no other new one is left.
        """
        if self.choices is None or self.tried is None:
            return self
        tried = self.tried(self.choices)
        if tried.all():
            return replace(self, tried=None)
        new, old = self.choices[~tried], self.choices[tried]
        if (faces := self.faces) is not None:
            failing = faces.on_a_failing_level(new)
            new = new if failing.all() else new[~failing]
            old = old[~faces.on_a_failing_level(old)]
        return replace(self, choices=new, tried_choices=old)

    def with_choices_near(self, point: Tensor, most: int) -> Request:
        """Of too many choices to score: a quarter nearest to the point, and others at random."""
        U = self.choices
        assert U is not None
        return replace(self, choices=U[self._near_and_random(U, point, most)])

    def with_other_values(self, point: Tensor, column: int, anchor: Tensor) -> Tensor:
        """New, allowed copies of a point, with other values in a described column of X.

        If those are too many, a quarter have descriptors like the anchor's.
        """
        grid, columns = self.domain.described[column], self.domain.slices[column]
        codes, first = grid.codes, grid.identity
        if len(codes) > _MOST_VALUES:
            codes = codes[
                self._near_and_random(codes[:, first:], anchor[columns][first:], _MOST_VALUES)
            ]
        U = point.repeat(len(codes), 1)
        U[:, columns] = codes
        U = self.snap(U)
        return U if self.tried is None else U[~self.tried(U)]

    def _near_and_random(self, U: Tensor, point: Tensor, most: int) -> Tensor:
        nearest = (U - point).norm(dim=-1).topk(most // 4, largest=False).indices
        return self.uniform(len(U)).index_fill_(0, nearest, 2).topk(most).indices


# From a place in a batch, and the points chosen so far, to what is known there.
Requests = Callable[[int, Sequence[Tensor]], Request]
