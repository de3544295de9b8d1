"""Seeding torch's global generators for a while."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seeds the generators of the CPU and of `device`, and puts them back afterwards.

    BoTorch reseeds those of all the GPUs, so they are put back too, unless that would start CUDA.
    """
    on_cuda = device is not None and device.type == "cuda"
    in_use = on_cuda or torch.cuda.is_initialized()
    with torch.random.fork_rng(devices=range(torch.cuda.device_count() if in_use else 0)):
        torch.default_generator.manual_seed(seed)
        if on_cuda:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield
