"""The commands `ask`, `tell` and `add`, with which a stored run goes on from a spreadsheet."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from botorch_gpei._utils import checks
from botorch_gpei._utils.text import printable
from botorch_gpei.loop.commands import ask_and_write
from botorch_gpei.loop.history.review import what_is_replaced
from botorch_gpei.loop.history.run_file import is_database
from botorch_gpei.loop.inspection import related_sizes
from botorch_gpei.loop.optimizer import Optimizer


def add_commands(commands: Any) -> None:
    repeated: dict[str, Any] = {"action": "append", "default": []}
    asking = commands.add_parser("ask", help="start trials, and write all pending ones to a sheet")
    asking.add_argument("file", type=Path, metavar="RUN_FILE")
    asking.add_argument("-n", type=int, default=1, help="new trials (default: 1); 0 only writes")
    asking.add_argument("--out", type=Path, required=True, metavar="SHEET", help=".csv or .xlsx")
    add_fixed(asking, "a value for all new trials")
    asking.add_argument(
        "--overwrite", action="store_true", help="replace SHEET even if something in it is lost"
    )

    telling = commands.add_parser("tell", help="finish trials from a sheet that was filled in")
    telling.add_argument("file", type=Path, metavar="RUN_FILE")
    telling.add_argument("table", type=Path, metavar="SHEET")
    add = telling.add_argument
    add("--amend", action="store_true", help="let the sheet correct what was told before")
    _add_reading(add, repeated)

    adding = commands.add_parser("add", help="record earlier results, or a related run")
    adding.add_argument("file", type=Path, metavar="RUN_FILE")
    adding.add_argument("table", type=Path, metavar="TABLE", help=".csv or .xlsx")
    add = adding.add_argument
    add("--related", metavar="NAME", help="TABLE, or a run file, is about a similar problem")
    _add_reading(add, repeated)


def add_fixed(command: Any, meaning: str) -> None:
    command.add_argument(
        "--fixed", type=_pair, metavar="NAME=VALUE", help=meaning, action="append", default=[]
    )


def _add_reading(add: Any, repeated: dict[str, Any]) -> None:
    add("--columns", type=_pair, metavar="NAME=HEADER", help="a renamed column", **repeated)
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
    add("--encoding", metavar="NAME", help="that of a text file, if it is not UTF-8")


def ask(options: argparse.Namespace) -> Iterator[str]:
    count = checks.whole("-n", options.n, 0)
    optimizer = Optimizer.load(options.file)
    pending = ask_and_write(optimizer, count, options.out, dict(options.fixed), options.overwrite)
    yield printable(f"Wrote {len(pending)} pending trials, {count} of them new, to {options.out}")


def tell(options: argparse.Namespace) -> Iterator[str]:
    reading = _reading(options)
    optimizer = Optimizer.load(options.file)
    before = optimizer.trials
    told = optimizer.tell_table(options.table, amend=options.amend, **reading)
    states = Counter("edited" if trial.state == "pending" else trial.state for trial in told)
    counts = ", ".join(f"{count} {state}" for state, count in states.items()) or "nothing new"
    pending = sum(trial.state == "pending" for trial in optimizer.trials)
    yield f"Recorded {counts}; {pending} still pending"
    for trial in told if options.amend else ():
        if replaced := what_is_replaced(before[trial.number], trial):
            yield printable(f"Replaced in {replaced}")


def add(options: argparse.Namespace) -> Iterator[str]:
    reading = _reading(options)
    if options.related == "":
        raise ValueError("--related needs a name")
    if options.related is None and is_database(options.table):
        raise ValueError("a run file can be added only as a related run: give --related NAME")
    optimizer = Optimizer.load(options.file)
    if options.related is None:
        states = Counter(trial.state for trial in optimizer.add_table(options.table, **reading))
        counts = ", ".join(f"{count} {state}" for state, count in states.items())
        yield f"Recorded {counts or 'nothing'}"
    else:
        name = optimizer.add_related(options.table, options.related, **reading)
        yield printable(f"Recorded the related run {name}: {related_sizes(optimizer)[name]} rows")


def _reading(options: argparse.Namespace) -> dict[str, Any]:
    if options.skip is not None:
        checks.whole("--skip", options.skip, 0)
    given = {name: getattr(options, name) for name in ("skip", "decimal", "sheet", "encoding")}
    return given | {"columns": dict(options.columns), "meanings": dict(options.meanings)}


def _pair(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} needs a name, then '=' and what it stands for")
    return name, value


def _meaning(text: str) -> tuple[str, float | str | None]:
    cell, sign, value = text.rpartition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} is not CELL=VALUE")
    if value in ("", "None", "failed"):
        return cell, value if value == "failed" else None
    try:
        return cell, float(value)
    except ValueError:
        cause = f"{value!r} is not a number such as 0.05, 'failed' or nothing"
        raise argparse.ArgumentTypeError(cause) from None
