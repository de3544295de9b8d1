"""Checks a device against the CPU, and times ours beside stock BoTorch on both.

The CPU has one thread, and runs in a process of its own at the same time as the device. Rows are
saved as they end, and a second call with the same folder makes only those that are missing.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import platform
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import botorch
import scipy
import torch

from botorch_gpei.loop.setup import resolve_device

from ..store import Row, Store
from . import tables
from .checks import checks
from .timings import REHEARSAL, Sizes, timings, warm_up

MOST_STOCK_ROWS_ON_A_GPU = 4000
# Where torch and CUDA keep the kernels that they compile.
CACHES = "TORCH_EXTENSIONS_DIR", "PYTORCH_KERNEL_CACHE_PATH", "CUDA_CACHE_PATH", "TMPDIR"


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks gpu", description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu gives a smaller rehearsal")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    options = parser.parse_args(arguments)
    try:
        resolve_device(options.device)
    except ValueError as error:
        parser.error(str(error))
    sizes = REHEARSAL if options.device == "cpu" else Sizes()
    options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.out) as scratch:
        os.environ.update(dict.fromkeys(CACHES, str(Path(scratch).resolve())))
        passed = run(options.device, options.out, sizes)
    sys.exit(not passed)


def run(device: str, folder: Path, sizes: Sizes) -> bool:
    """Write the rows and `report.md` into the folder, and say whether all checks passed."""
    if device == "cpu":
        _check_and_time(device, folder, sizes)
    else:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            on_the_cpu = pool.submit(_time, "cpu", folder, sizes)
            _check_and_time(
                device, folder, replace(sizes, most_stock_rows=MOST_STOCK_ROWS_ON_A_GPU)
            )
            on_the_cpu.result()
    (folder / "report.md").write_text(report := tables.report(folder))
    print(report)
    return all(row["passed"] for row in _store(device, folder).rows() if "check" in row)


def _store(device: str, folder: Path) -> Store:
    return Store(folder / f"{device.replace(':', '-')}.jsonl")


def _check_and_time(device: str, folder: Path, sizes: Sizes) -> None:
    with warnings.catch_warnings(action="ignore"):
        for name, check in checks(device, sizes.checked):
            _store(device, folder).run(check, device=device, check=name)
    _time(device, folder, sizes)


def _time(device: str, folder: Path, sizes: Sizes) -> None:
    store = _store(device, folder)
    store.run(partial(_machine, device), device=device, about="the machine")
    with warnings.catch_warnings(action="ignore"):
        warm_up(device)
        for key, work in timings(device, sizes):
            store.run(work, device=device, **key)


def _machine(device: str) -> Row:
    hardware = f"{platform.machine()}, {torch.get_num_threads()} thread"
    if torch.device(device).type == "cuda":
        hardware = torch.cuda.get_device_name(device)
    versions = (f"{each.__name__} {each.__version__}" for each in (torch, botorch, scipy))
    return {"hardware": hardware, "software": ", ".join(versions)}
