"""`ask` and `tell` from a shell, and the page that teaches them."""

import re
import shlex

import pytest
from helpers import ROOT, make, points
from sheet_helpers import LAB, add_column, edit, endings, fill, rename, rows_of, save

from botorch_gpei import Optimizer
from botorch_gpei.cli import main
from botorch_gpei.loop.tables import replacing


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    """Runs a command on a new run, `run.db`, and gives its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)
    make(LAB, storage="run.db")

    def run(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return code, "".join(capsys.readouterr())

    return run


@endings
def test_ask_starts_nothing_unless_it_may_write(ending, shell, tmp_path):
    path = tmp_path / f"plate.{ending}"
    assert shell(f"ask run.db -n 4 --out {path.name}")[0] == 0
    before = rename(fill(path, value=[41.2]), "value", "yield (%)").read_bytes()
    assert shell(f"tell run.db {path.name}")[0] == 1
    code, said = shell(f"ask run.db -n 4 --out {path.name}")
    assert code == 1 and "'yield (%)'" in said and "--overwrite" in said
    assert path.read_bytes() == before and len(Optimizer.load("run.db").trials) == 4
    assert shell(f"ask run.db -n 4 --out {path.name} --overwrite")[0] == 0
    assert len(rows_of(path)) == 9


def test_ask_reads_the_file_once_unless_it_is_saved_meanwhile(shell, tmp_path, monkeypatch):
    shell("ask run.db --out plate.csv")
    reads, table, ask = [], replacing.Table, Optimizer.ask_batch
    monkeypatch.setattr(replacing, "Table", lambda *a, **k: reads.append(a) or table(*a, **k))
    assert shell("ask run.db --out plate.csv")[0] == 0 and len(reads) == 1

    def ask_slowly(*arguments, **options):
        fill(tmp_path / "plate.csv", value=[41.2])
        return ask(*arguments, **options)

    monkeypatch.setattr(Optimizer, "ask_batch", ask_slowly)
    assert shell("ask run.db --out plate.csv")[0] == 1
    assert rows_of(tmp_path / "plate.csv")[1][4] == "41.2"


def test_ask_holds_fixed_values(shell):
    for fixed, cause in [("base=KOH", "NaH"), ("rpm=5", "range"), ("rmp=200", "unknown")]:
        code, said = shell(f"ask run.db --out a.csv --fixed {fixed}")
        assert code == 1 and cause in said
    assert shell("ask run.db -n 3 --out a.csv --fixed base=nah --fixed rpm=200")[0] == 0
    assert [(p["base"], p["rpm"]) for p in points(Optimizer.load("run.db"))] == [("NaH", 200)] * 3


def test_tell_says_what_it_recorded_and_what_it_replaced(shell, tmp_path):
    shell("ask run.db -n 3 --out plate.csv")
    fill(tmp_path / "plate.csv", value=[211, 20], température=[30, 40, 31.85])
    assert shell("tell run.db plate.csv") == (0, "Recorded 2 complete, 1 edited; 1 still pending\n")
    Optimizer.load("run.db").amend(0, 21.1)
    fill(tmp_path / "plate.csv", value=[211, "failed", 22])
    assert shell("tell run.db plate.csv --amend")[1].splitlines() == [
        "Recorded 2 complete, 1 failed; 0 still pending",
        "Replaced in trial 0: value 21.1 -> 211.0",
        "Replaced in trial 1: value 20.0 -> nothing, state 'complete' -> 'failed'",
        "botorch-gpei: warning: an earlier correction is undone in trial 0: value 21.1 -> 211.0",
    ]


FAULTS = {
    "--amend": lambda p: fill(p, value=[6]),
    "--columns 'rpm=rpm (1/min)'": lambda p: rename(fill(p, rpm=[777]), "rpm", "rpm (1/min)"),
    "--columns value=HEADER": lambda p: rename(p, "value", "result"),
    "--meanings '<0.1=VALUE'": lambda p: fill(p, value=[5, "<0.1"]),
    "--meanings=-=VALUE": lambda p: fill(p, value=[5, "-"]),
    "--meanings skip=1=VALUE": lambda p: fill(p, value=[5, "skip=1"]),
    "--decimal . or --decimal ,": lambda p: fill(p, value=[5, "1,250"]),
    "--skip 1": lambda p: edit(p, lambda rows: rows.insert(1, [None, "°C", None, None, "%"])),
    "number of its trial": lambda p: fill(p, number=[None]),
    "which trial": lambda p: rename(p, "number", "well"),
    "--columns 'rpm=real rpm'": lambda p: add_column(p, "real rpm", [777]),
    "tell --amend": lambda p: fill(p, value=[5, 6, 7, 5.5, 6.5, 7.5, 5.2, 6.2, 620]),
}


@pytest.mark.parametrize("advised", FAULTS)
def test_a_command_advises_flags_and_python_still_gets_keywords(advised, shell, tmp_path):
    shell("ask run.db -n 9 --out plate.csv")
    optimizer = Optimizer.load("run.db")
    optimizer.tell_table(path := fill(tmp_path / "plate.csv", value=[5]))
    FAULTS[advised](path)
    with pytest.raises((ValueError, UserWarning)) as caught:
        optimizer.tell_table(path)
    assert "--" not in str(caught.value)
    said = shell("tell run.db plate.csv")[1]
    assert advised in said and not re.search(r"=True|=\{|_table|\(\)|decimal=|value= ", said)


def assert_printed(said, shown):
    """A last line of dots stands for the rest. A fit's last digits depend on the machine."""
    said, shown = said.splitlines(), shown.splitlines()
    if shown[-1] == "...":
        said, shown = said[: len(shown) - 1], shown[:-1]
    estimate = re.compile(r"(\S+) \+/- (\S+)")
    for line, expected in zip(said, shown, strict=True):
        assert estimate.sub("", line) == estimate.sub("", expected)
        for (mean, sem), figures in zip(*map(estimate.findall, (line, expected)), strict=True):
            assert [*map(float, figures)] == pytest.approx(
                [float(mean), float(sem)], abs=0.1 * float(sem)
            )


def test_the_lab_page_prints_what_it_says(shell, tmp_path, capsys):
    """Each block is run as its reader would. A sheet's block shows the file, or fills it in."""
    (tmp_path / "run.db").unlink()
    page = (ROOT / "docs" / "lab.md").read_text()
    commands = 0
    for block in re.finditer(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        language, text = block.groups()
        if language == "py":
            exec(text, {})
        elif language == "text":
            assert text == capsys.readouterr().out
        elif language == "console":
            for line, shown in re.findall(r"^\$ botorch-gpei (.*)\n((?:(?!\$).*\n)*)", text, re.M):
                assert_printed(shell(line)[1], shown)
                commands += 1
        elif language == "csv":
            filled, name = re.search(
                r"(Filled in, this is )?`(\S+)`:\s*\Z", page[: block.start()]
            ).groups()
            shown = [line.split(",") for line in text.splitlines()]
            rows = rows_of(tmp_path / name)
            if filled:
                save(
                    tmp_path / name, [[*new, old[-1]] for new, old in zip(shown, rows, strict=True)]
                )
            else:
                assert [row[:-1] for row in rows] == shown
    assert commands == page.count("$ botorch-gpei") >= 6
