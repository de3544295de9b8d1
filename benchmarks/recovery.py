"""A fit that is confident and wrong: a narrow, higher peak beside a broad one."""

from __future__ import annotations

from functools import partial

import numpy as np

from botorch_gpei.search.tuning import Tuning

from .regret import optimizer
from .store import Row, Store

# name -> (dimensions, the peak's width, the noise's deviation, evaluations)
PEAKS = {
    "d = 1, width 0.01, 70 steps": (1, 0.01, 0.0, 70),
    "the same with noise of sd 0.02, 200 steps": (1, 0.01, 0.02, 200),
    "d = 2, width 0.04, 200 steps": (2, 0.04, 0.0, 200),
}
VARIANTS = {"auto": Tuning(), "no spike steps": Tuning(spike_candidates=0)}


def _run(variant: str, peak: str, seed: int, device: str) -> Row:
    (dim, width, noise, steps), rng = PEAKS[peak], np.random.default_rng(seed)
    summit = rng.uniform(0.65, 0.95, dim)

    def height(params: dict[str, float]) -> float:
        x = np.array(list(params.values()))
        narrow = 2 * np.exp(-np.square(x - summit).sum() / (2 * width**2))
        return np.exp(-np.square(x - 0.3).sum() / 0.1) + narrow

    opt = optimizer(dim, seed, device, tuning=VARIANTS[variant])
    for _ in range(steps):
        trial = opt.ask()
        opt.tell(trial, -height(trial.params) + noise * rng.standard_normal())
    return {"found": bool(height(opt.best().params) > 1.7)}


def recovery(device: str) -> None:
    for seed in range(20):
        for variant in VARIANTS:
            for peak in PEAKS:
                key = {"variant": variant, "peak": peak, "seed": seed}
                Store("recovery").run(partial(_run, device=device, **key), **key)
