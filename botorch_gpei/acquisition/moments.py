"""What the acquisitions read from any BoTorch model: its observed points and its moments."""

from __future__ import annotations

from types import SimpleNamespace

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model, ModelList
from botorch.optim.utils import get_X_baseline
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList
from botorch.utils.transforms import is_ensemble, match_batch_shape
from linear_operator import LinearOperator
from torch import Tensor

from ..models.algebra import cholesky_with_jitter


def check_points(name: str, X: Tensor) -> Tensor:
    if not isinstance(X, Tensor) or X.ndim != 2:
        got = tuple(X.shape) if isinstance(X, Tensor) else type(X).__name__
        raise ValueError(f"{name} must be an n x d tensor, got {got}")
    if not X.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity")
    return X.detach().clone()


def observed_points(model: Model) -> Tensor | None:
    """The model's training points before any input transform; of a list, its largest member's."""
    if isinstance(model, ModelList):
        found = [X for X in map(observed_points, model.models) if X is not None]
        return max(found, key=len, default=None)
    if not hasattr(model, "train_inputs"):
        return None
    return get_X_baseline(SimpleNamespace(model=model))


def baseline(model: Model, X_baseline: Tensor | None) -> tuple[Tensor, int]:
    """The points among which the incumbent is sought, and the number of observations."""
    observed = observed_points(model)
    points = observed if X_baseline is None else X_baseline
    if points is None or not len(points):
        raise ValueError(f"X_baseline needs a point: this {type(model).__name__} offers none")
    if observed is not None and observed.shape[-1] != points.shape[-1]:
        raise ValueError(
            f"X_baseline has {points.shape[-1]} columns, the model's data {observed.shape[-1]}"
        )
    return points, len(points if observed is None else observed)


@torch.no_grad()
def means_at(model: Model, X: Tensor, transform: PosteriorTransform | None) -> Tensor:
    """Posterior means at `n x d` points, one at a time: `n x (model batch) x 1 x outputs`."""
    first = model.models[0] if isinstance(model, ModelList) else model
    batch = 0 if is_ensemble(model) else len(getattr(first, "batch_shape", ()))
    X = X.view(len(X), *[1] * (batch + 1), -1)
    parts = X.split(256)
    return torch.cat([model.posterior(x, posterior_transform=transform).mean for x in parts])


def mean_and_deviation(
    model: Model, X: Tensor, transform: PosteriorTransform | None, pending: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Moments at `... x 1 x d` points, given that the function equals its mean at `pending`."""
    if pending is None:
        posterior = model.posterior(X, posterior_transform=transform)
        mean = posterior.mean[..., 0, 0]
        if isinstance(posterior, GPyTorchPosterior):  # `.variance` has a floor in the user's units
            variance = _covariance(posterior).diagonal(dim1=-2, dim2=-1)[..., 0]
        else:
            variance = posterior.variance[..., 0, 0]
        return mean, variance.clamp_min(torch.finfo(mean.dtype).tiny ** 0.5).sqrt()
    means, K = _joint(model, torch.cat([match_batch_shape(pending.to(X), X), X], -2), transform)
    among = K[..., :-1, :-1].detach()
    scale = among.diagonal(dim1=-2, dim2=-1).amax(-1).clamp_min(torch.finfo(K.dtype).tiny)
    among = among + (1e-8 * among.diagonal(dim1=-2, dim2=-1)).diag_embed()
    L, _ = cholesky_with_jitter(among.reshape(-1, *among.shape[-2:]), scale.flatten())
    explained = torch.linalg.solve_triangular(L.view_as(among), K[..., :-1, -1:], upper=False)
    variance = K[..., -1, -1] - explained.square().sum((-1, -2))
    floor = (1e-10 * K[..., -1, -1].detach()).clamp_min(torch.finfo(K.dtype).tiny ** 0.5)
    return means[..., -1], variance.clamp_min(floor).sqrt()


def _joint(model: Model, X: Tensor, transform: PosteriorTransform | None) -> tuple[Tensor, Tensor]:
    if type(model) is ModelList and isinstance(transform, ScalarizedPosteriorTransform):
        posterior = model.posterior(X)  # BoTorch scalarises such a list for one point only
        assert isinstance(posterior, PosteriorList)
        parts = zip(transform.weights, posterior.posteriors, strict=True)
        K = torch.stack([w * w * _covariance(part).to_dense() for w, part in parts]).sum(0)
        return transform.evaluate(posterior.mean), K
    posterior = model.posterior(X, posterior_transform=transform)
    return posterior.mean[..., 0], _covariance(posterior).to_dense()


def _covariance(posterior: Posterior) -> LinearOperator:
    if not isinstance(posterior, GPyTorchPosterior):
        raise UnsupportedError(
            f"X_pending needs a Gaussian posterior, got a {type(posterior).__name__}; "
            "use qLogScaledExpectedImprovement"
        )
    return posterior.distribution.lazy_covariance_matrix
