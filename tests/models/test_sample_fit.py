"""The closed-form slopes of the fit to a sample, against finite differences."""

import pytest
import torch
from helpers import uniform

from botorch_gpei.models.algebra import standardized
from botorch_gpei.models.cube_transform import CubeTransform
from botorch_gpei.models.fit.coordinates import InputWarps, SmallRotations
from botorch_gpei.models.fit.hyperparameters import Hyperparameters
from botorch_gpei.models.fit.priors import Prior
from botorch_gpei.models.kernels import Matern52, RationalQuadratic


@pytest.mark.parametrize("kernel", [Matern52(), RationalQuadratic()])
@pytest.mark.parametrize(
    "coordinates",
    [
        InputWarps(torch.tensor([0, 2])),
        SmallRotations(torch.tensor([0, 1]), torch.tensor([2, 2]), uniform(1, 2)),
    ],
)
def test_the_gradient_is_that_of_the_loss(kernel, coordinates):
    var = torch.where(uniform(1, 25, seed=3) < 0.2, 0.05, torch.nan).double()
    data = standardized(uniform(25, 3), uniform(1, 25, seed=1), var)[0]
    point = uniform(1, 11, seed=4) - 1.5
    point[:, 3:5], point[:, 5:8] = 2 * uniform(1, 2, seed=5) - 1, -uniform(1, 3)
    given = data, Prior(point, None, None, None), uniform(25, 2, seed=6), data.y.abs()

    def evaluate(values):
        return Hyperparameters(kernel, values, 3, coordinates).evidence(*given)

    steps = 1e-6 * torch.eye(11).double()[:10]
    slopes = [(evaluate(point + s).loss - evaluate(point - s).loss) / 2e-6 for s in steps]
    torch.testing.assert_close(evaluate(point).gradient[0], torch.cat(slopes), atol=1e-5, rtol=1e-5)


def test_a_chart_is_inverted_and_keeps_the_ends_of_each_range():
    stretch, U = torch.tensor([9, -9, 1e-5]).double(), torch.cat([uniform(20, 3), torch.eye(3)])
    matrix = torch.linalg.qr(uniform(3, 3)).Q
    transform = CubeTransform(stretch, matrix, matrix.T, 0.5)
    torch.testing.assert_close(transform.invert(transform(U)), U)
    assert torch.equal(CubeTransform(stretch).invert(U[20:]), U[20:])
    assert CubeTransform(stretch)(U.new_tensor([0.011, 0.989, 0.5])).tolist() == pytest.approx(
        [0.5] * 3, abs=0.01
    )
