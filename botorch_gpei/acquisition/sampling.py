"""What the classes for batches share: a baseline, callables, and the choice of the closed form."""

from __future__ import annotations

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.sampling.base import MCSampler
from torch import Tensor

from .baseline import one_at_a_time
from .gains.cores import predictor_for, views_under
from .gains.limits import Draws
from .gains.predictor import Outcomes
from .moments import centres_at, independent_normals

_DRAWS = 128  # for each point, unless a sampler says how many


def closed_form_outputs(
    model: Model, X: Tensor | None, transform: PosteriorTransform | None
) -> int:
    """The number of outputs, if the means and deviations at a point describe them; else 0."""
    if (views := views_under(model, transform)) is not None:
        return len(views) if transform is None else 1
    return 0 if X is None else independent_normals(model, X, transform)


def each_output(outputs: int, device: torch.device) -> Outcomes:
    return Outcomes.weighted(torch.eye(outputs, device=device))


def baseline_centres(model: Model, points: Tensor, transform: PosteriorTransform | None) -> Tensor:
    """`centres_at` the `... x n x d` points, from the cores where the model has them."""
    if views_under(model, transform) is None:
        return centres_at(model, one_at_a_time(model, points), transform)
    outputs = each_output(closed_form_outputs(model, points, transform), points.device)
    predictor = predictor_for(model, transform, outputs, False)
    means = predictor.means(points).movedim((0, -1), (-1, 0)).unsqueeze(-2)
    return means.to(next(model.parameters()).dtype)


def seed_of(sampler: MCSampler | None) -> int:
    """The sampler's, or one from torch's generator, as a sampler would take it."""
    seed = getattr(sampler, "seed", None)
    return int(torch.randint(1_000_000, (), device="cpu")) if seed is None else seed


def draws_for(sampler: MCSampler | None, outputs: int, seed: int, device: torch.device) -> Draws:
    count = _DRAWS if sampler is None else sampler.sample_shape.numel()
    return Draws.sobol(count, outputs, getattr(sampler, "seed", seed), device)
