"""What CUDA does otherwise than the CPU, with stand-ins for it: memory and NaN."""

import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel
from helpers import fitted, uniform, wavy
from torch.testing import assert_close

from benchmarks.operations import counted
from botorch_gpei import CapacitySplit, PartitionedGP, fit_partitioned_gp
from botorch_gpei.models import algebra, tensor_table
from botorch_gpei.models.cells import factor_cache
from botorch_gpei.models.fit import blocks
from botorch_gpei.models.view import unit_view

GB = 1 << 30


@pytest.mark.parametrize(
    ("free", "idle", "power"), [(80 * GB, 0, 28), (4 * GB, 0, 26), (GB, 3 * GB, 26), (0, 0, 21)]
)
def test_pieces_follow_the_memory_that_is_free_or_that_torch_holds_idle(
    free, idle, power, monkeypatch
):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, 80 * GB))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: idle + GB)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: GB)
    assert tensor_table.piece_elements(torch.device("cuda")) == 1 << power
    assert tensor_table.piece_elements(torch.device("cpu")) == 1 << 21


def test_little_free_memory_keeps_fewer_factors_and_changes_no_answer(monkeypatch):
    def answers():
        model = fitted(PartitionedGP(*wavy(200, 2), split=CapacitySplit(16, 8)))
        return model.posterior(uniform(50, 2)).variance, len(unit_view(model).core.cache.slots)

    ample = answers()
    monkeypatch.setattr(factor_cache, "free_bytes", lambda device: 60_000)
    scarce = answers()
    assert scarce[1] == 3 < ample[1]
    assert_close(scarce[0], ample[0])


def test_with_the_pieces_of_a_gpu_the_cost_of_a_fit_hardly_grows_with_the_rows(monkeypatch):
    def cost(n):
        model = PartitionedGP(*wavy(n, 2), split=CapacitySplit())
        return counted(lambda: fit_partitioned_gp(model))

    in_small_pieces = cost(8000)
    monkeypatch.setattr(tensor_table, "piece_elements", lambda device: 1 << 28)
    few, many = cost(1000), cost(8000)
    assert (many < 1.4 * few).all() and (in_small_pieces > 1.4 * few).all()


def test_the_counter_takes_an_upload_for_a_wait():
    x, places = torch.ones(3), torch.arange(2)
    assert counted(lambda: x.new_tensor([1.0, 2.0]))[1] == 1
    assert counted(lambda: x.__setitem__(places, 2.0))[1] == 1
    assert counted(lambda: (x.__setitem__(slice(2), 2.0), x.index_fill_(0, places, 2.0)))[1] == 0


@pytest.fixture
def silent_on_nan(monkeypatch):
    """As CUDA's factorisation can be: it reports success, and the NaN spreads."""
    real = torch.linalg.cholesky_ex

    def cholesky_ex(K, **options):
        if not K.isnan().any():
            return real(K, **options)
        L = torch.zeros_like(K)
        for j in range(K.shape[-1]):
            column = K[..., j:, j] - (L[..., j:, :j] * L[..., j : j + 1, :j]).sum(-1)
            L[..., j:, j] = column / column[..., :1].sqrt()
        return L, torch.zeros(K.shape[:-2], dtype=torch.int32)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", cholesky_ex)


@pytest.mark.parametrize("place", [(0, 0), (3, 1), (4, 4)])
def test_nan_in_a_covariance_is_an_error_though_the_device_reports_success(place, silent_on_nan):
    K = torch.eye(5, dtype=torch.float64).repeat(2, 1, 1)
    K[1, place[0], place[1]] = torch.nan
    with pytest.raises(ValueError, match="not finite"):
        algebra.cholesky_with_jitter(K, K.new_ones(2))


def test_the_fit_on_blocks_sees_that_nan_too(silent_on_nan):
    class Broken(MaternKernel):
        def forward(self, *points, **options):
            return super().forward(*points, **options) * torch.nan

    model = PartitionedGP(*wavy(20, 2), covar_module=LinearKernel() + Broken()).train()
    with pytest.raises(RuntimeError, match="NaN"):
        blocks.block_loss(model, torch.arange(20).view(2, 10))


def test_the_inverse_that_cuda_takes_is_lapacks():
    A = uniform(3, 9, 9)
    L = torch.linalg.cholesky(A @ A.mT + torch.eye(9))
    assert_close(algebra._inverse_by_solving(L), algebra.inverse_of(L))
