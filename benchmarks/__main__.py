"""`python -m benchmarks [NAME ...]` makes the runs that are missing, then the tables and plots.

The commands `quick`, `real-peers` and `gpu` have options of their own; see their `--help`.
"""

from __future__ import annotations

import argparse
import os
import sys
from importlib import import_module
from pathlib import Path

COMMANDS = {"quick": ".quick", "real-peers": ".outside.peers", "gpu": ".gpu.command"}
# The benchmarks whose rows name their device. The others run on the CPU alone.
ON_ANY_DEVICE = (
    *("steps", "ratios", "sizes", "operations", "daily", "known-cost"),
    *("regression", "ax-speed", "paper-time"),
)


def main() -> None:
    sys.dont_write_bytecode = True
    os.environ["PYTHONDONTWRITEBYTECODE"] = "1"
    for name in ("OMP", "MKL", "OPENBLAS", "RAYON"):  # before the libraries read them
        os.environ[f"{name}_NUM_THREADS"] = "1"
    if len(sys.argv) > 1 and sys.argv[1] in COMMANDS:
        import_module(COMMANDS[sys.argv[1]], __package__).main(sys.argv[2:])
    else:
        full_tables()


def full_tables() -> None:
    from . import (
        ax_client,
        batches,
        cost,
        daily,
        kernels,
        model_cost,
        operations,
        outcomes,
        paper,
        regret,
        released,
        report,
        rounds,
        swap,
    )
    from .answers.planned import planned
    from .answers.simulated import simulated
    from .answers.stops import stops
    from .loops.pool import plates
    from .loops.runs import loops
    from .outside import known
    from .outside import ours as real_ours
    from .outside.cheap import cheap
    from .outside.plates import real_plates
    from .outside.wide import wide
    from .regression.functions import regression
    from .regression.uci import uci

    jobs = {
        "auto": regret.ours,
        "peers": regret.peers,
        "rescored": regret.rescore,
        "real": None,
        "real-plates": None,
        "cheap": None,
        "stops": None,
        "related": None,
        "descriptors": None,
        "known-cost": known.known_cost,
        "outcomes": outcomes.ours,
        "outcomes-peers": outcomes.peers,
        "planned": planned,
        "simulated": simulated,
        "batches": batches.batches,
        "rounds": rounds.rounds,
        "steps": cost.steps,
        "ratios": cost.ratios,
        "sizes": cost.sizes,
        "operations": operations.operations,
        "daily": daily.daily,
        "released": None,
        "regression": lambda device: regression(device, options.data),
        "uci": None,
        "wide": None,
        "kernels": kernels.any_kernel,
        "loops": lambda device: loops(options.tasks),
        "plates": plates,
        "swap": swap.swap,
        "swap-long": swap.swap_long,
        "swap-time": swap.swap_time,
        "model-cost": model_cost.model_cost,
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
    parser.add_argument("--device", default="cpu", help=f"for {', '.join(ON_ANY_DEVICE)}")
    parser.add_argument(
        "--tasks",
        type=Path,
        metavar="PATH",
        help="for the benchmarks on outside tasks; see outside/tasks.py",
    )
    parser.add_argument("--checkout", type=Path, metavar="DIR", help="for released")
    parser.add_argument("--data", type=Path, metavar="DIR", help="the tables for regression")
    parser.add_argument("--sets", type=Path, metavar="PATH", help="for uci; see regression/uci.py")
    parser.add_argument("--wide", type=Path, metavar="PATH", help="for wide; see outside/wide.py")
    options = parser.parse_args()
    if unknown := set(options.names) - set(jobs):
        parser.error(f"unknown benchmarks {sorted(unknown)}; choose from {', '.join(jobs)}")
    offered = jobs if options.device == "cpu" else ON_ANY_DEVICE
    if refused := [name for name in options.names if name not in offered]:
        parser.error(f"{', '.join(refused)} cannot run on {options.device}; leave --device out")
    for name, flag, job in (
        ("real", "tasks", real_ours.real),
        ("real-plates", "tasks", real_plates),
        ("cheap", "tasks", cheap),
        ("stops", "tasks", stops),
        ("related", "tasks", known.related),
        ("descriptors", "tasks", known.descriptors),
        ("released", "checkout", released.released),
        ("uci", "sets", uci),
        ("wide", "wide", wide),
    ):
        if (path := getattr(options, flag)) is not None:
            jobs[name] = lambda device, job=job, path=path: job(path)
        elif name in options.names:
            parser.error(f"{name} needs --{flag}")
    for name in options.names or offered:
        if job := jobs[name]:
            job(options.device)
    report.report()


if __name__ == "__main__":
    main()
