"""The command's arguments, and what it does with them."""

from __future__ import annotations

import argparse
import itertools
import secrets
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from tqdm.auto import tqdm

from botorch_gpei._utils import checks
from botorch_gpei._utils.extras import require
from botorch_gpei._utils.text import printable
from botorch_gpei.loop.advice import for_a_shell
from botorch_gpei.loop.commands import read_fixed
from botorch_gpei.loop.history.resuming import read_run
from botorch_gpei.loop.history.run_file import RunFile, StorageError
from botorch_gpei.loop.optimizer import Optimizer
from botorch_gpei.loop.runner.maximize import maximize, minimize
from botorch_gpei.loop.setup import resolve_device
from botorch_gpei.loop.space.parameters import Int
from botorch_gpei.problems import catalog
from botorch_gpei.problems.comparison import CONTESTANTS, Run, curves_of, write_csv
from botorch_gpei.problems.problem import Problem
from botorch_gpei.search.algorithms import ALGORITHMS

from . import sheets
from .check_device import check_device
from .show import summary

_INTERRUPTED = 130
_RUN_EPOCHS, _FIXED_EPOCHS = 8, 2  # of mnist-mlp: with cheap trainings, and without


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"botorch-gpei: error: {printable(message)}\n")


def _parser() -> _Parser:
    parser = _Parser(prog="botorch-gpei", description="Optimise noisy black-box functions.")
    commands = parser.add_subparsers(dest="command", required=True)
    problems = f"one of {', '.join(catalog.NAMES)}"

    run = commands.add_parser("run", help="optimise one problem")
    run.add_argument("problem", metavar="PROBLEM", help=problems)
    run.add_argument("--algorithm", default="auto", help=f"one of {', '.join(ALGORITHMS)}")
    run.add_argument("--seed", type=int, help="fixes the run")
    run.add_argument("--storage", type=Path, metavar="FILE", help="keep the run here, or resume it")
    run.add_argument("--plot", type=Path, metavar="FILE", help="draw the run's history to FILE")

    compare = commands.add_parser("compare", help="compare algorithms over several seeds")
    compare.add_argument("problems", metavar="PROBLEM", nargs="+", help=problems)
    compare.add_argument(
        "--algorithms",
        nargs="+",
        default=CONTESTANTS,
        metavar="A",
        help=f"default: {' '.join(CONTESTANTS)}",
    )
    compare.add_argument("--seeds", type=int, default=15, metavar="N", help="default: 15")
    compare.add_argument(
        "--out",
        type=Path,
        default=Path("comparison"),
        metavar="DIR",
        help="gets results.csv, comparison.png and the finished runs (default: comparison)",
    )

    check = commands.add_parser("check-device", help="check a device against the CPU; time both")
    check.add_argument("--device", default="cuda", metavar="D", help="default: cuda")

    show = commands.add_parser("show", help="print the state of a stored run, finished or live")
    show.add_argument("file", type=Path, metavar="RUN_FILE")
    show.add_argument("--plot", type=Path, metavar="FILE", help="draw the run to FILE as well")

    sheets.add_fixed(show, "a value that the best point must have")
    sheets.add_commands(commands)

    for command in (run, compare):
        command.add_argument("--budget", type=int, default=100, metavar="N", help="default: 100")
        command.add_argument(
            "--noise", type=float, metavar="SD", help="added noise (default: 0.1; 0 for mnist-mlp)"
        )
        command.add_argument("--device", help="cpu or cuda (default: cpu)")
        command.add_argument(
            "--data", type=Path, metavar="DIR", help="the full MNIST, as IDX files"
        )
        command.add_argument(
            "--epochs",
            type=int,
            metavar="N",
            help="of a full training of mnist-mlp (default: 8 for run, 2 for compare)",
        )
    return parser


@for_a_shell()
def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        if on_a_run := _ON_A_RUN.get(options.command):
            _print(on_a_run(options))
            return 0
        if options.command == "check-device":
            return 0 if check_device(resolve_device(options.device)) else 1
        checks.whole("--budget", options.budget)
        if options.noise is not None:
            checks.non_negative("--noise", options.noise)
        return _run(options) if options.command == "run" else _compare(options)
    except (ValueError, ImportError, OSError, StorageError) as error:
        print(f"botorch-gpei: error: {printable(' '.join(str(error).split()))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("botorch-gpei: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _load(names: Sequence[str], options: argparse.Namespace, epochs: int) -> dict[str, Problem]:
    for name in names:
        checks.one_of("problem", name, catalog.NAMES)
    if options.data is not None and "mnist-mlp" not in names:
        raise ValueError("--data is only for mnist-mlp")
    device = resolve_device(options.device)
    return {name: catalog.load(name, device, options.data, epochs) for name in names}


def _epochs(options: argparse.Namespace, default: int) -> int:
    return default if options.epochs is None else options.epochs


def _has_cheap_epochs(options: argparse.Namespace) -> bool:
    """A stored run goes on as it began, and the paper's algorithms take no fidelity."""
    if options.problem != "mnist-mlp" or options.algorithm != "auto":
        return False
    stored = options.storage and read_run(RunFile(options.storage), with_trials=False)
    return not stored or "epochs" in stored[0].space.parameters


def _run(options: argparse.Namespace) -> int:
    checks.one_of("algorithm", options.algorithm, ALGORITHMS)
    seed = secrets.randbits(32) if options.seed is None else checks.whole("--seed", options.seed, 0)
    if options.plot is not None:
        _check_picture(options.plot)
    cheap = _has_cheap_epochs(options)
    epochs = _epochs(options, _RUN_EPOCHS if cheap else _FIXED_EPOCHS)
    problem = _load([options.problem], options, epochs)[options.problem]
    space: dict[str, Any] = dict(problem.space)
    shared = {"algorithm": options.algorithm, "device": options.device, "storage": options.storage}
    if cheap:
        space["epochs"], shared["fidelity"] = Int(1, epochs, log=True), {"epochs": epochs}
    earlier = Optimizer(space, direction=problem.direction, **shared).trials
    f = problem.objective(options.noise, seed, len(earlier))
    optimise = maximize if problem.direction == "maximize" else minimize
    optimizer = optimise(f, space, options.budget, seed=options.seed, **shared)

    best = optimizer.best()
    finished = [t for t in optimizer.trials if t.state != "pending"]
    print(f"Best of {len(finished)} evaluations ({problem.direction}, {options.algorithm}):")
    for name, value in best.params.items():
        print(f"  {name} = {value:.6g}")
    print(f"Estimated {problem.quantity}: {best.mean:.6g} +/- {best.sem:.2g} (standard error)")
    if cheap:
        print(f"Cost: {optimizer.spent:.3g} full trainings")
    if (regret := problem.regret(best.params)) is not None:
        print(f"Regret: {regret:.4g}")
    if options.plot is not None:
        from botorch_gpei import plots
        from botorch_gpei.plots import figures

        axes = plots.plot_history(optimizer, figures.offscreen_axes()[0])
        axes.set(title=options.problem, ylabel=problem.quantity)
        axes.figure.savefig(options.plot)  # type: ignore[union-attr]
    return 0 if len(finished) >= options.budget else _INTERRUPTED


def _show(options: argparse.Namespace) -> Iterator[str]:
    if options.plot is not None:
        _check_picture(options.plot)
        if options.plot.exists() and options.plot.samefile(options.file.expanduser()):
            raise ValueError("--plot names the run file itself")
    optimizer = Optimizer.load(options.file)
    yield from summary(optimizer, read_fixed(optimizer, dict(options.fixed)))
    if options.plot is not None:
        from botorch_gpei.plots.overview import overview

        overview(optimizer).savefig(options.plot)


_ON_A_RUN = {"show": _show, "ask": sheets.ask, "tell": sheets.tell, "add": sheets.add}


def _print(lines: Iterator[str]) -> None:
    """The lines as they come, and then each warning that came with them."""
    encoding = sys.stdout.encoding or "utf-8"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        for line in lines:
            print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"botorch-gpei: warning: {printable(message)}", file=sys.stderr)


def _check_picture(path: Path) -> None:
    """Fail before the run rather than after it."""
    kinds = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    checks.one_of("--plot file type", path.suffix.lower().lstrip("."), kinds)
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"--plot: cannot write {path}; name a file in a folder that exists")


def _compare(options: argparse.Namespace) -> int:
    algorithms = [checks.one_of("algorithm", a, CONTESTANTS) for a in options.algorithms]
    seeds = range(checks.whole("--seeds", options.seeds))
    require("matplotlib", "plot")
    from botorch_gpei import plots
    from botorch_gpei.plots import figures

    epochs = _epochs(options, _FIXED_EPOCHS)
    problems = _load(options.problems, options, epochs)
    device = resolve_device(options.device)
    data = options.data and str(options.data.resolve())
    variants = {"mnist-mlp": {"data": data, "epochs": epochs}}
    options.out.mkdir(parents=True, exist_ok=True)
    rows = []
    jobs = list(itertools.product(seeds, problems, dict.fromkeys(algorithms)))
    for seed, name, algorithm in tqdm(jobs, unit="run"):
        run = Run(name, algorithm, seed, options.budget, options.noise, variants.get(name, {}))
        rows += run.rows(problems[name], device, options.out / "runs")
    write_csv(rows, options.out / "results.csv")

    panels = figures.offscreen_axes(len(problems))
    for axes, (name, problem) in zip(panels, problems.items(), strict=True):
        known = problem.optimum is not None
        steps, curves = curves_of(rows, name, "regret" if known else "value")
        label = "log10 regret" if known else problem.quantity
        plots.plot_regret(curves, axes, steps=steps, log=known)
        axes.set(title=name, ylabel=label)
        print(
            f"{name}: {label} after {options.budget} evaluations, mean (sd) of {len(seeds)} seeds"
        )
        for algorithm, runs in curves.items():
            last = figures.scaled(runs, log=known)[:, -1]
            print(f"  {algorithm:<16}{last.mean():8.3f} ({last.std(ddof=len(last) > 1):.3f})")
    figures.share_legend(panels).savefig(options.out / "comparison.png")
    print(f"Wrote {options.out / 'results.csv'} and {options.out / 'comparison.png'}")
    return 0
