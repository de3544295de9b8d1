"""`botorch-gpei check-device`: whether a device gives the CPU's answers, and how fast each is.

Devices draw different random numbers, so their suggestions differ. What must agree is what they
learn from the same results.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.test_functions import Hartmann
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel, ScaleKernel
from torch import Tensor

from botorch_gpei.models.partitioned import PartitionedGP, fit_partitioned_gp
from botorch_gpei.search.search import Search

_CPU = torch.device("cpu")
_NOISE = 0.1
_TOLERANCE = 0.01  # a tenth of the noise: rounding may move where a fit stops


@dataclass(frozen=True)
class Sizes:
    steps: int = 30
    batch: int = 1000
    short_history: int = 500  # results before the single steps and the batch
    long_history: int = 100_000
    widest: int = 5000  # rows, on which the fit chooses its widest cells
    any_kernel: int = 1000  # rows, for a kernel that the Newton fit does not know


class _Run:
    """A search of noisy Hartmann6 that is given `n` random results, the same on any device."""

    def __init__(self, device: torch.device, n: int) -> None:
        self.device = device
        self.f = Hartmann(6, negate=True)
        self.generator = torch.Generator(_CPU).manual_seed(0)
        self.search = Search(self.f.bounds.to(device, torch.float64), seed=0)
        self.observe(self.uniform(n))

    def uniform(self, n: int) -> Tensor:
        X = torch.rand(n, 6, generator=self.generator, dtype=torch.float64, device=_CPU)
        return X.to(self.device)

    def results(self, X: Tensor) -> Tensor:
        y = self.f(X.cpu())
        y = y + _NOISE * torch.empty_like(y).normal_(generator=self.generator)
        return y.unsqueeze(-1).to(self.device)

    def observe(self, X: Tensor) -> None:
        self.search.observe(X, self.results(X))

    def step(self, q: int = 1) -> Tensor:
        """The points come back to the CPU, so a clock around this waits for the device."""
        self.observe(X := self.search.suggest(q))
        return X.cpu()


@dataclass(frozen=True)
class _Measured:
    predictions: Tensor
    batch: Tensor
    batch_value: float  # the mean true value in the batch, above that of random points
    errors: tuple[float, ...]  # of the regressions, against the truth
    seconds: tuple[float, ...]


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _short_run(device: torch.device, sizes: Sizes) -> tuple[Tensor, Tensor, float, float]:
    run = _Run(device, sizes.short_history)
    predictions = torch.cat(run.search.predict(run.uniform(200))).cpu()
    steps = _seconds(lambda: [run.step() for _ in range(sizes.steps)]) / sizes.steps
    start = time.perf_counter()
    batch = run.step(sizes.batch)
    run.step()  # results are learned at the next suggestion
    return predictions, batch, steps, time.perf_counter() - start


def _regressions(sizes: Sizes) -> dict[str, tuple[int, Kernel | None]]:
    other = LinearKernel() + ScaleKernel(MaternKernel(ard_num_dims=6))
    return {
        f"a regression on {sizes.long_history:,} rows": (sizes.long_history, None),
        f"a regression in wide cells, on {sizes.widest:,}": (sizes.widest, None),
        f"a regression with a sum of kernels, on {sizes.any_kernel:,}": (sizes.any_kernel, other),
    }


def _regression(device: torch.device, n: int, kernel: Kernel | None) -> tuple[float, float]:
    """The error of a `PartitionedGP` of `n` noisy rows, and the seconds to fit and predict."""
    run = _Run(device, 0)
    X = run.uniform(n)
    T = run.uniform(2000)
    Y = run.results(X)
    start = time.perf_counter()
    model = fit_partitioned_gp(PartitionedGP(X, Y, covar_module=kernel))
    with torch.no_grad():
        mean = model.posterior(T).mean.cpu()
    seconds = time.perf_counter() - start
    return float((mean.flatten() - run.f(T.cpu())).square().mean().sqrt()), seconds


def _measure(device: torch.device, sizes: Sizes) -> _Measured:
    predictions, batch, steps, large = _short_run(device, sizes)
    run = _Run(device, sizes.long_history)
    load = _seconds(run.step)
    value = run.f(batch).mean() - run.f(run.uniform(1000).cpu()).mean()
    found = (_regression(device, *each) for each in _regressions(sizes).values())
    errors, fits = zip(*found, strict=True)
    return _Measured(predictions, batch, float(value), errors, (steps, large, load, *fits))


def check_device(device: torch.device, sizes: Sizes | None = None) -> bool:
    """Print the checks and the timings, and say whether all checks passed."""
    sizes = sizes or Sizes()
    name = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    threads = torch.get_num_threads()
    print(f"{device}{name} against the CPU (threads: {threads}), on noisy Hartmann6", flush=True)
    first_batch = _short_run(device, sizes)[1]  # this also warms the device up
    ours, cpu = _measure(device, sizes), _measure(_CPU, sizes)
    gap = float((ours.predictions - cpu.predictions).abs().max())
    values = f"{ours.batch_value:.2f} above random points; the CPU's, {cpu.batch_value:.2f}"
    checks = {
        f"predictions differ by {gap:.1e}; the limit is {_TOLERANCE}": gap <= _TOLERANCE,
        f"a batch scores {values}": ours.batch_value >= cpu.batch_value - abs(cpu.batch_value) / 2,
        "a seed repeats its run": torch.equal(first_batch, ours.batch),
    }
    for name, here, there in zip(_regressions(sizes), ours.errors, cpu.errors, strict=True):
        checks[f"{name}, errs by {here:.3f}; the CPU's, by {there:.3f}"] = here <= 1.1 * there
    for text, passed in checks.items():
        print(f"  {'ok' if passed else 'FAILED':<8}{text}")
    tasks = (
        f"a single step, from {sizes.short_history:,} results",
        f"a batch of {sizes.batch:,}, and learning from it",
        f"a history of {sizes.long_history:,}, and a step",
        *_regressions(sizes),
    )
    print(f"{'Seconds':<50}{device!s:>10}{'cpu':>10}{'speed-up':>10}")
    for task, here, there in zip(tasks, ours.seconds, cpu.seconds, strict=True):
        print(f"  {task:<48}{here:10.3f}{there:10.3f}{there / here:9.2f}x")
    return all(checks.values())
