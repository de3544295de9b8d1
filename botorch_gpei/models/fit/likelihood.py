"""The marginal likelihood of a batch of cells, with its gradient and curvature in closed form."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from botorch_gpei.models.algebra import (
    LENGTHSCALE,
    NOISE,
    NUGGET,
    OUTPUTSCALE,
    Training,
    inverse_of,
)
from botorch_gpei.models.kernels import Radial


@dataclass(frozen=True)
class Evidence:
    """`p = d + 2` parameters: theta without the mean, which is solved for."""

    loss: Tensor  # k, minus the log marginal likelihood up to a constant; inf if K does not factor
    gradient: Tensor  # k x p
    root: Tensor  # k x m x p; root' root is the average information matrix
    mean: Tensor  # k

    def total(self) -> Evidence:
        """For one GP, of whose rows the cells are independent blocks."""
        loss, gradient = self.loss.sum(0, True), self.gradient.sum(0, True)
        return Evidence(loss, gradient, self.root.flatten(0, 1)[None], self.mean.mean(0, True))


def evidence(
    kernel: Radial,
    data: Training,
    theta: Tensor,
    mean_centre: Tensor,
    mean_precision: Tensor,
    moves: tuple[Tensor, Tensor] | None = None,
    noise_rates: Tensor | None = None,
) -> Evidence:
    """Evaluate at `theta`, with the best constant mean under a normal prior.

    With D_i = dK / d theta_i and alpha = K^-1 (y - mean), the gradient is
    (tr(K^-1 D_i) - alpha' D_i alpha) / 2. The average of the observed and the expected Hessian is
    (D_i alpha)' K^-1 (D_j alpha) / 2, which is never indefinite and costs one more product.

    Further parameters come after the lengthscales. `moves` has the columns of the points that some
    of them move, and the `k x n x p` rates. `noise_rates` (`k x n x f`) has the rates at which the
    others raise the rows' noise variances.
    """
    lengthscale = theta[:, None, LENGTHSCALE].exp()
    Z = data.U / lengthscale
    signal = theta[:, OUTPUTSCALE, None].exp()
    variance = theta[:, NOISE].exp()
    base, slope = kernel.with_slope(Z, Z)
    K = data.covariance(base, theta, data.noise(theta, NUGGET))
    L, failed = torch.linalg.cholesky_ex(K)
    diagonal = L.diagonal(dim1=-2, dim2=-1)
    diagonal.masked_fill_(failed.unsqueeze(-1) > 0, 1.0)
    inverse = inverse_of(L)
    inverse.diagonal(dim1=-2, dim2=-1).mul_(data.real)  # which leaves zeros in the padding

    both = torch.stack([data.y * data.real, data.real], -1)
    white_y, white_one = solve_triangular(L, both, upper=False).unbind(-1)
    pull = (white_one * white_y).sum(-1) + mean_precision * mean_centre
    mean = pull / (white_one.square().sum(-1) + mean_precision)
    white = white_y - mean.unsqueeze(-1) * white_one
    alpha = solve_triangular(L.mT, white.unsqueeze(-1), upper=True)
    loss = white.square().sum(-1) + mean_precision * (mean - mean_centre).square()
    loss = loss / 2 + diagonal.log().sum(-1)

    if moves is None:
        products, traces = kernel.lengthscale_terms(Z, slope, alpha, inverse)
    else:
        columns, rates = moves
        A, B = (
            torch.cat([Z, more], -1)
            for more in (Z[..., columns], -rates / lengthscale[..., columns])
        )
        products, traces = kernel.lengthscale_terms(A, slope, alpha, inverse, B)
    learned = variance.unsqueeze(-1) * data.share
    noises = torch.stack([-(learned + data.known), learned], -1)  # D_outputscale is K less these
    if noise_rates is not None:
        noises = torch.cat([noise_rates, noises], -1)
    by_noise = noises * alpha
    by_noise[..., -2] += data.y - mean.unsqueeze(-1)
    noise_traces = (noises * inverse.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)).sum(-2)
    noise_traces[:, -2] += data.real.sum(-1)
    products = torch.cat([products * signal.unsqueeze(-1), by_noise], -1)
    gradient = (torch.cat([traces * signal, noise_traces], -1) - (products * alpha).sum(-2)) / 2
    whitened = solve_triangular(L, products * data.real.unsqueeze(-1), upper=False)
    root = torch.nn.functional.pad(whitened.mul_(0.5**0.5), (0, 0, 0, 1))

    # Replicates also speak of the noise through their scatter about their own mean.
    repeats = data.repeats.sum(-1)
    scatter = data.scatter.sum(-1) / variance
    loss = loss + (repeats * theta[:, NOISE] + scatter) / 2
    gradient[:, -1] += (repeats - scatter) / 2
    root[:, -1, -1] = (repeats + scatter).sqrt() / 2
    broken = (failed > 0) | ~(loss + gradient.sum(-1) + root.square().sum((-1, -2))).isfinite()
    return Evidence(loss.masked_fill(broken, torch.inf), gradient, root, mean)
