"""`python -m benchmarks [NAME ...]` makes the runs that are missing, then the tables and plots.

The commands `quick` and `real-peers` have options of their own; see their `--help`.
"""

from __future__ import annotations

import argparse
import os
import sys
from functools import partial
from importlib import import_module
from pathlib import Path

COMMANDS = {"quick": ".quick", "real-peers": ".real_peers"}


def main() -> None:
    for name in ("OMP", "MKL", "OPENBLAS", "RAYON"):  # before the libraries read them
        os.environ[f"{name}_NUM_THREADS"] = "1"
    if len(sys.argv) > 1 and sys.argv[1] in COMMANDS:
        import_module(COMMANDS[sys.argv[1]], __package__).main(sys.argv[2:])
    else:
        full_tables()


def full_tables() -> None:
    from . import ax_client, barrel, batches, cost, paper, recovery, regret, report, swap

    jobs = {
        "auto": regret.ours,
        "peers": regret.peers,
        "rescored": regret.rescore,
        "long": regret.long_runs,
        "ablation": regret.ablation,
        "recovery": recovery.recovery,
        "steps": cost.steps,
        "sizes": cost.sizes,
        "batches": batches.batches,
        "barrel": None,
        "swap": swap.swap,
        "swap-time": swap.swap_time,
        "ax-speed": ax_client.ax_speed,
        "ax-regret": ax_client.ax_regret,
        "paper": paper.figures,
        "readings": paper.readings,
        "paper-time": paper.paper_time,
        "theorems": paper.theorems,
        "report": None,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(jobs)}; default: all"
    )
    parser.add_argument("--device", default="cpu", help="for this package; the peers use the CPU")
    parser.add_argument(
        "--barrel", type=Path, metavar="CSV", help="the crossed-barrel measurements"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(jobs):
        parser.error(f"unknown benchmarks {sorted(unknown)}; choose from {', '.join(jobs)}")
    if options.barrel is not None:
        jobs["barrel"] = partial(barrel.barrel, path=options.barrel)
    elif "barrel" in options.names:
        parser.error("barrel needs --barrel CSV")
    for name in options.names or jobs:
        if job := jobs[name]:
            job(options.device)
    report.report()


if __name__ == "__main__":
    main()
