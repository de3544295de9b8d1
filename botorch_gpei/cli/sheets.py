"""The commands `ask` and `tell`, with which a stored run goes on from a spreadsheet."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from botorch_gpei._utils import checks
from botorch_gpei._utils.text import printable
from botorch_gpei.loop.inspection import ask_for_sheet
from botorch_gpei.loop.optimizer import Optimizer


def add_commands(commands: Any) -> None:
    asking = commands.add_parser("ask", help="start trials, and write all pending ones to a sheet")
    asking.add_argument("file", type=Path, metavar="RUN_FILE")
    asking.add_argument("-n", type=int, default=1, help="new trials (default: 1); 0 only writes")
    asking.add_argument("--out", type=Path, required=True, metavar="SHEET", help=".csv or .xlsx")

    telling = commands.add_parser("tell", help="finish trials from a sheet that was filled in")
    telling.add_argument("file", type=Path, metavar="RUN_FILE")
    telling.add_argument("table", type=Path, metavar="SHEET")
    add = telling.add_argument
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--amend", action="store_true", help="let the sheet correct finished trials")
    add("--columns", type=_column, metavar="NAME=HEADER", help="a renamed column", **repeated)
    add(
        "--meanings",
        type=_meaning,
        metavar="CELL=VALUE",
        help="what a cell such as n.d. means: a number, 'failed', or nothing for not measured",
        **repeated,
    )
    add("--skip", type=int, metavar="N", help="rows under the header to pass over")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--sheet", metavar="NAME", help="which sheet of a workbook")


def ask(options: argparse.Namespace) -> Iterator[str]:
    count = checks.whole("-n", options.n, 0)
    pending = ask_for_sheet(Optimizer.load(options.file), count, options.out)
    yield printable(f"Wrote {len(pending)} pending trials, {count} of them new, to {options.out}")


def tell(options: argparse.Namespace) -> Iterator[str]:
    optimizer = Optimizer.load(options.file)
    told = optimizer.tell_table(
        options.table,
        amend=options.amend,
        columns=dict(options.columns),
        meanings=dict(options.meanings),
        skip=options.skip,
        decimal=options.decimal,
        sheet=options.sheet,
    )
    states = Counter(trial.state for trial in told)
    counts = ", ".join(f"{count} {state}" for state, count in states.items()) or "nothing new"
    pending = sum(trial.state == "pending" for trial in optimizer.trials)
    yield f"Recorded {counts}; {pending} still pending"


def _column(text: str) -> tuple[str, str]:
    name, sign, header = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=HEADER")
    return name, header


def _meaning(text: str) -> tuple[str, float | str | None]:
    cell, sign, value = text.rpartition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} is not CELL=VALUE")
    try:
        return cell, float(value)
    except ValueError:
        return cell, None if value in ("", "None") else value
