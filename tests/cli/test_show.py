import io
import re
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA

from botorch_gpei import Choice, Optimizer
from botorch_gpei.cli import main

UNIT = {"x": (0, 1), "y": (0, 1)}


def show(capsys, *words):
    return main(["show", *map(str, words)]), *capsys.readouterr()


def filled(path, f, **options):
    opt = Optimizer(UNIT, storage=path, **options)
    for x, y in np.random.default_rng(0).random((25, 2)).tolist():
        opt.add({"x": x, "y": y}, f(x, y))
    return opt


def test_a_live_run_is_shown_and_goes_on(capsys, tmp_path):
    path = tmp_path / "run.db"
    opt = filled(path, lambda x, y: 3 * x + y, direction="minimize")
    *failing, pending = opt.ask_batch(9)
    for trial, reason in zip(failing, ["a", "oom", "oom", *"bcdef"], strict=True):
        opt.fail(trial, reason)
    before = path.read_bytes()
    code, out, err = show(capsys, path)
    assert (code, err) == (0, "") and "34 (25 complete, 8 failed, 1 pending)" in out
    assert "failures:\n  2  oom\n  1  a\n" in out and "2  other reasons" in out
    lowest = min(opt.trials[:25], key=lambda trial: trial.value)
    assert f"(trial {lowest.number}):\n  x  {lowest.params['x']:.6g}" in out
    share = Optimizer.load(path).importances()["x"]
    assert re.search(r"x +(\S+%)", out)[1] == f"{share:.1%}" and share > 0.5
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    opt.tell(pending, 1.0)
    with closing(sqlite3.connect(path, isolation_level=None)) as writer:
        writer.execute("BEGIN IMMEDIATE")
        assert "26 complete" in show(capsys, path)[1]


@pytest.mark.parametrize("name", ["run-v1.db", "run-v2.db"])
def test_both_formats_are_shown_and_left_as_they_are(capsys, tmp_path, name):
    original = DATA / name
    path = Path(shutil.copy(original, tmp_path))
    code, out, _ = show(capsys, path, "--plot", tmp_path / "run.png")
    assert code == 0 and f"Trials: {len(Optimizer.load(path).trials)} " in out
    assert "Importances" in out and path.read_bytes() == original.read_bytes()
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("cost", ["cost", "cost " * 30])
def test_a_front_is_listed_from_end_to_end(capsys, tmp_path, cost):
    direction = {"gain": "maximize", cost: "minimize"}
    options = {"direction": direction, "outcome_constraints": ["smell <= 1"]}
    opt = filled(tmp_path / "run.db", lambda x, y: {"gain": x, cost: x * x, "smell": 0}, **options)
    code, out, _ = show(capsys, tmp_path / "run.db")
    numbers = [int(n) for n in re.findall(r"^(?:  |Trial )(\d+)", out, re.MULTILINE)]
    xs = [opt.trials[n].params["x"] for n in numbers]
    every = [trial.params["x"] for trial in opt.trials]
    assert code == 0 and len(xs) == 10 and (xs[0], xs[-1]) == (max(every), min(every))
    assert out.count("Importances") == 3 and ("\nTrial " in out) == (len(cost) > 100)


def test_an_infeasible_run_says_so(capsys, tmp_path):
    options = {"direction": "maximize", "outcome_constraints": ["c <= 1", "d <= 1"]}
    filled(tmp_path / "run.db", lambda x, y: {"value": x, "c": 5 + y}, **options)
    out = show(capsys, tmp_path / "run.db")[1]
    assert "d is not measured yet" in out and "Best point" not in out
    assert "not measured" in out and out.count("Importances") == 2


def test_show_compares_the_points_at_a_fixed_value(capsys, tmp_path):
    options = {"direction": "maximize", "outcome_constraints": ["c <= 0.5"]}
    filled(tmp_path / "run.db", lambda x, y: {"value": x, "c": y}, **options)
    out = show(capsys, tmp_path / "run.db", "--fixed", "y=0.9375")[1]
    assert "Nothing is feasible yet. Nearest to it (not run yet)" in out and "0.9375" in out


def test_a_run_without_results_has_its_counts(capsys, tmp_path):
    opt = Optimizer(UNIT, direction="maximize", storage=tmp_path / "run.db")
    opt.fail(opt.ask_batch(2)[0])
    code, out, err = show(capsys, tmp_path / "run.db", "--plot", tmp_path / "run.png")
    assert (code, err) == (0, "") and out.endswith("There is no result yet.\n")
    assert "0 complete, 1 failed, 1 pending" in out


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "no run file"), (b"", "holds no run"), (b"x,y\n1,2\n", "not a botorch-gpei run")],
)
def test_a_bad_file_gives_one_line(capsys, tmp_path, content, message):
    path = tmp_path / "run\x1b.db"
    if content is not None:
        path.write_bytes(content)
    code, out, err = show(capsys, path)
    assert (code, out) == (1, "") and message in err and err[:-1].isprintable()
    assert (path.read_bytes() if path.exists() else None) == content


def test_the_plot_cannot_replace_the_run(capsys, tmp_path):
    path = tmp_path / "run.png"
    Optimizer(UNIT, direction="maximize", storage=path).ask()
    assert "run file itself" in show(capsys, path, "--plot", path)[2]
    assert len(Optimizer.load(path).trials) == 1


def test_names_choices_and_reasons_stay_text(capsys, monkeypatch, tmp_path):
    text, escaped = "é\x1b[2J\r\n\x9b\u202e\u2066$x^$", r"é\x1b[2J\r\n\x9b\u202e\u2066$x^$"
    path, space = tmp_path / "run.db", {f"p{text}": Choice([f"c{text}", "d"])}
    opt = Optimizer(space, direction={f"o{text}": "maximize"}, storage=path)
    opt.add({f"p{text}": f"c{text}"}, 1.0)
    opt.fail(opt.ask(), f"r{text}")
    code, out, err = show(capsys, path, "--plot", tmp_path / "run.svg")
    assert (code, err) == (0, "") and out.replace("\n", "").isprintable()
    assert all(letter + escaped in out for letter in "pcor")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "ascii"))
    assert main(["show", str(path)]) == 0 and rb"r\xe9\x1b" in raw.getvalue()


@pytest.mark.parametrize(("d", "objectives"), [(100, "a"), (100, "ab"), (12, "abc")])
def test_a_wide_run_fits_on_a_screen(capsys, tmp_path, d, objectives):
    names = [f"x{i}" for i in range(d)]
    direction = dict.fromkeys(objectives, "maximize")
    opt = Optimizer(dict.fromkeys(names, (0, 1)), direction=direction, storage=tmp_path / "run.db")
    for x in np.random.default_rng(0).random((20, d)).tolist():
        results = dict(zip(objectives, [(x[0], 0), (1 - x[0], 0), (x[1], 0)], strict=False))
        opt.add(dict(zip(names, x, strict=True)), results)
    code, out, _ = show(capsys, tmp_path / "run.db")
    lines = out.splitlines()
    assert code == 0 and len(lines) <= 75 and max(map(len, lines)) <= 120
    if len(objectives) == 1:
        assert all(f"{name}={x:.6g}" in out for name, x in opt.best().params.items())
    else:
        assert re.search(rf"^(  |Trial ){opt.pareto()[0].number}\b", out, re.MULTILINE)
        assert ("too many to list" in out) == (d == 100)
