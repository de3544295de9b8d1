"""Ax and Optuna, where they are installed: when they start CUDA, and what they find on it."""

from importlib import import_module

import pytest
import torch
from helpers import needs_cuda


@pytest.fixture
def ax():
    pytest.importorskip("ax")
    return import_module("ax_helpers")


@pytest.fixture
def GPEISampler():
    pytest.importorskip("optuna")
    return import_module("botorch_gpei.integrations.optuna").GPEISampler


@pytest.fixture
def unstarted_gpu(monkeypatch):
    """A machine with a GPU, on which anything that would start CUDA fails."""

    def start(*arguments, **options):
        pytest.fail("CUDA was started")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for name in ("_lazy_init", "get_rng_state"):
        monkeypatch.setattr(torch.cuda, name, start)
    return start


@pytest.mark.parametrize("device", [None, "cuda", "cpu"])
def test_making_a_sampler_leaves_a_process_free_to_fork(
    device, GPEISampler, unstarted_gpu, monkeypatch
):
    monkeypatch.setattr(torch.cuda, "is_available", unstarted_gpu)
    assert GPEISampler(device=device)._options["device"] == device
    with pytest.raises(ValueError, match="sees 1 CUDA"):
        GPEISampler(device="cuda:1")


@pytest.mark.parametrize("logit", [False, True])
def test_ax_on_the_cpu_does_not_start_cuda(logit, ax, unstarted_gpu):
    client = ax.make(device="cpu", logit=logit, initial_trials=3)
    assert len(ax.run(client, lambda p: {"loss": ax.bowl(p)}, 4)) == 4
    assert set(client.get_best_parameterization()[0]) >= {"a", "b"}


def allocations():
    return torch.cuda.memory_stats().get("allocation.all.allocated", 0)


@needs_cuda
def test_ax_finds_the_optimum_on_cuda(ax):
    before, client = allocations(), ax.make(device="cuda")
    ax.run(client, ax.loss, 20)
    assert ax.bowl(client.get_best_parameterization()[0]) < 0.01 and allocations() > before


@needs_cuda
def test_optuna_finds_the_optimum_on_cuda(GPEISampler):
    before, sampler = allocations(), GPEISampler(seed=0, device="cuda")
    study = import_module("optuna").create_study(sampler=sampler)
    study.optimize(lambda trial: (trial.suggest_float("x", 0, 1) - 0.3) ** 2, n_trials=20)
    assert sampler.best(study).params["x"] == pytest.approx(0.3, abs=0.01)
    assert allocations() > before
