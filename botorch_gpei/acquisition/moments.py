"""The posterior moments of any BoTorch model."""

from __future__ import annotations

from contextlib import suppress

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.posteriors.multitask import MultitaskGPPosterior
from linear_operator import LinearOperator
from torch import Tensor

from botorch_gpei.models.algebra import cholesky_with_jitter

from .baseline import joined, one_at_a_time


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
    """The posterior means at `... x n x d` points: `n x (model batch) x outputs`."""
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
    return means[..., 0, :]


def moments_in_turn(
    model: Model, X: Tensor, transform: PosteriorTransform | None, known: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The `... x q x outputs` means and deviations at `... x q x d` points.

    Each output's deviation is what remains once it is known at the earlier points and at `known`.
    """
    q = X.shape[-2]
    if known is None and q == 1:
        posterior = model.posterior(X, posterior_transform=transform)
        mean = posterior.mean
        if isinstance(posterior, GPyTorchPosterior):  # `.variance` has a floor in the user's units
            variance = _covariance(posterior).diagonal(dim1=-2, dim2=-1).view_as(mean)
        else:
            variance = posterior.variance
        return mean, variance.clamp_min(torch.finfo(mean.dtype).tiny ** 0.5).sqrt()
    mean, K = _joint(model, X if known is None else joined(model, known, X), transform)
    variance = K.diagonal(dim1=-2, dim2=-1).detach()
    scale = variance.amax(-1).clamp_min(torch.finfo(K.dtype).tiny ** 0.5)
    K = K + (1e-8 * variance).diag_embed()
    L, _ = cholesky_with_jitter(K.flatten(0, -3), scale.flatten())
    return mean[..., -q:, :], L.view_as(K).diagonal(dim1=-2, dim2=-1)[..., -q:].mT


def is_gaussian(model: Model, X: Tensor, transform: PosteriorTransform | None) -> bool:
    """Whether the posterior at `... x n x d` points can be conditioned on pending ones."""
    try:
        _joint(model, one_at_a_time(model, X)[:1], transform)
    except UnsupportedError:
        return False
    return True


@torch.no_grad()
def independent_normals(model: Model, X: Tensor, transform: PosteriorTransform | None) -> int:
    """The number of outputs, if each is one normal at a point and they are independent; else 0."""
    posterior = model.posterior(one_at_a_time(model, X)[:1], posterior_transform=transform)
    if type(posterior) not in (GPyTorchPosterior, GaussianMixturePosterior):
        return 0
    values, outputs = posterior.mean.shape[-2:]
    return 0 if values > 1 or _covariance(posterior).to_dense().triu(1).any() else outputs


def _joint(model: Model, X: Tensor, transform: PosteriorTransform | None) -> tuple[Tensor, Tensor]:
    """The `... x n x outputs` means, and each output's covariance: `... x outputs x n x n`."""
    if type(model) is ModelList and isinstance(transform, ScalarizedPosteriorTransform):
        posterior = model.posterior(X)  # BoTorch scalarises such a list for one point only
        K = _by_output(posterior) * transform.weights.square()[:, None, None]
        return transform.evaluate(posterior.mean).unsqueeze(-1), K.sum(-3, keepdim=True)
    posterior = model.posterior(X, posterior_transform=transform)
    K = _by_output(posterior)
    return posterior.mean, K


def _by_output(posterior: Posterior) -> Tensor:
    if isinstance(posterior, PosteriorList):
        return torch.cat([_by_output(part) for part in posterior.posteriors], -3)
    K = _covariance(posterior).to_dense()
    n, m = posterior.mean.shape[-2:]
    if getattr(posterior.distribution, "_interleaved", False):
        return K.view(*K.shape[:-2], n, m, n, m).diagonal(dim1=-3, dim2=-1).movedim(-1, -3)
    return K.view(*K.shape[:-2], m, n, m, n).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def _covariance(posterior: Posterior) -> LinearOperator:
    if not isinstance(posterior, GPyTorchPosterior):
        raise UnsupportedError(
            f"X_pending needs a Gaussian posterior, got a {type(posterior).__name__}; "
            "use qLogScaledExpectedImprovement"
        )
    return posterior.distribution.lazy_covariance_matrix
