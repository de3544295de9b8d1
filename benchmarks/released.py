"""A step and a large fit against those of another checkout, such as a release, taking turns."""

from __future__ import annotations

import os
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from .store import Row, Store

# It uses only what every release has, and answers each line of "n steps seed" with the mean time;
# or, for no steps, with the time and the error of a fit.
_WORKER = """
import sys, time, torch
from botorch.test_functions import Hartmann
from botorch_gpei import Optimizer, PartitionedGP, fit_partitioned_gp

f = Hartmann(6, noise_std=0.1)
for line in sys.stdin:
    n, steps, seed = map(int, line.split())
    torch.manual_seed(seed)
    if not steps:
        X, T = torch.rand(n, 6).double(), torch.rand(4000, 1, 6).double()
        Y, start = f(X)[:, None], time.process_time()
        model = fit_partitioned_gp(PartitionedGP(X, Y, bounds=f.bounds.double()))
        seconds = time.process_time() - start
        error = model.posterior(T).mean[..., 0] - f.evaluate_true(T)
        print(seconds, float(error.square().mean().sqrt()), flush=True)
        continue
    opt = Optimizer({f"x{i}": (0, 1) for i in range(6)}, direction="minimize", seed=seed)
    for x in torch.rand(n, 6).double():
        opt.add(dict(zip(opt.space, x)), f(x))
    trial, total = opt.ask(), 0.0
    for _ in range(steps):
        y = f(torch.tensor(list(trial.params.values()), dtype=torch.float64))
        start = time.process_time()
        opt.tell(trial, y)
        trial = opt.ask()
        total += time.process_time() - start
    print(total / steps, flush=True)
"""


def released(other: Path) -> None:
    with ExitStack() as stack:
        workers = {
            name: stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-c", _WORKER],
                    cwd=folder,
                    env=os.environ | {"PYTHONPATH": str(folder.resolve())},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                )
            )
            for name, folder in (("now", Path(__file__).parent.parent), ("other", other))
        }

        def ask(worker: subprocess.Popen, *numbers: int) -> list[float]:
            print(*numbers, file=worker.stdin, flush=True)
            return [float(word) for word in worker.stdout.readline().split()]

        def measure(n: int, steps: int) -> Row:
            seeds = range(6 if steps else 2)
            times = [[ask(w, n, steps, seed) for w in workers.values()] for seed in seeds]
            return dict(zip(workers, np.mean(times, 0).round(5).tolist(), strict=True))

        for n, steps in ((100, 50), (1000, 100), (100_000, 0)):
            Store("released").run(partial(measure, n, steps), n=n)
