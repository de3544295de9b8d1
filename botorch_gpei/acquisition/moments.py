"""The posterior moments of any BoTorch model."""

from __future__ import annotations

from contextlib import suppress

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList
from botorch.posteriors.multitask import MultitaskGPPosterior
from linear_operator import LinearOperator
from torch import Tensor

from botorch_gpei.models.algebra import cholesky_with_jitter

from .baseline import one_at_a_time


@torch.no_grad()
def centres_at(model: Model, X: Tensor, transform: PosteriorTransform | None) -> Tensor:
    """`centre` at `n x ... x 1 x d` points: `n x (model batch) x 1 x outputs`.

    A one-to-many input transform leaves several values in place of the 1.
    """
    parts = X.split(256)
    return torch.cat([centre(model.posterior(x, posterior_transform=transform)) for x in parts])


def centre(posterior: Posterior) -> Tensor:
    """The mean or, under an outcome transform that gives none (Bilog, Power), the median."""
    if isinstance(posterior, PosteriorList):
        parts = [centre(part) for part in posterior.posteriors]
        ndim = max(part.ndim for part in parts)  # an ensemble has one dimension more
        parts = [part if part.ndim == ndim else part.unsqueeze(-3) for part in parts]
        shape = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*shape, -1) for part in parts], -1)
    # A Kronecker model's `.mean` fails in the backward pass. Its sample at zero is the same.
    if not (isinstance(posterior, MultitaskGPPosterior) and torch.is_grad_enabled()):
        with suppress(NotImplementedError):
            return posterior.mean
    one = torch.Size([1])
    like = {"dtype": posterior.dtype, "device": posterior.device}
    zeros = torch.zeros(one + posterior.base_sample_shape, **like)
    return posterior.rsample_from_base_samples(one, zeros)[0]


@torch.no_grad()
def means_at(model: Model, X: Tensor, transform: PosteriorTransform | None) -> Tensor:
    """The one posterior mean at each of `... x n x d` points: `n x (model batch)`."""
    parts = one_at_a_time(model, X).split(256)
    try:
        means = torch.cat([model.posterior(x, posterior_transform=transform).mean for x in parts])
    except NotImplementedError as error:
        raise UnsupportedError(
            f"this model gives no mean for the closed form ({error}); "
            "use qLogScaledExpectedImprovement"
        ) from error
    if means.shape[-2] != 1:
        raise UnsupportedError(
            f"the model gives {means.shape[-2]} values for each point; pass an "
            "ExpectationPosteriorTransform, or a risk measure to qLogScaledExpectedImprovement"
        )
    return means[..., 0, 0]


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
    batch = torch.broadcast_shapes(pending.shape[:-2], X.shape[:-2])
    together = torch.cat([points.to(X).expand(*batch, -1, -1) for points in (pending, X)], -2)
    means, K = _joint(model, together, transform)
    among = K[..., :-1, :-1].detach()
    scale = among.diagonal(dim1=-2, dim2=-1).amax(-1).clamp_min(torch.finfo(K.dtype).tiny)
    among = among + (1e-8 * among.diagonal(dim1=-2, dim2=-1)).diag_embed()
    L, _ = cholesky_with_jitter(among.reshape(-1, *among.shape[-2:]), scale.flatten())
    explained = torch.linalg.solve_triangular(L.view_as(among), K[..., :-1, -1:], upper=False)
    variance = K[..., -1, -1] - explained.square().sum((-1, -2))
    floor = (1e-10 * K[..., -1, -1].detach()).clamp_min(torch.finfo(K.dtype).tiny ** 0.5)
    return means[..., -1], variance.clamp_min(floor).sqrt()


def is_gaussian(model: Model, X: Tensor, transform: PosteriorTransform | None) -> bool:
    """Whether the posterior at `... x n x d` points can be conditioned on pending ones."""
    try:
        _joint(model, one_at_a_time(model, X)[:1], transform)
    except UnsupportedError:
        return False
    return True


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
