"""`python -m benchmarks gpu` at the smallest sizes, and the other benchmarks' `--device`."""

import subprocess
import sys

import pytest
import torch
from helpers import ROOT

from benchmarks.gpu import checks, command, timings
from benchmarks.store import Store

TINY = timings.Sizes(checked=(30,), fits=(40,), results=(12,), turns=1, pool=50, batch=3)


def test_it_checks_and_times_every_loop_and_a_second_call_repeats_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "warm_up", lambda device: None)
    assert command.run("cpu", tmp_path, TINY)
    rows = Store(tmp_path / "cpu.jsonl").rows()
    assert {row["turn"] for row in rows if "turn" in row} == set(timings.LOOPS)
    assert all(name in (tmp_path / "report.md").read_text() for name in timings.LOOPS)
    assert command.run("cpu", tmp_path, TINY)
    assert Store(tmp_path / "cpu.jsonl").rows() == rows
    assert {path.name for path in tmp_path.iterdir()} == {"cpu.jsonl", "report.md"}


def test_a_check_fails_when_the_answers_differ(monkeypatch):
    factors = iter([1.0, 1.001])
    monkeypatch.setattr(checks, "_moments", lambda model, device: [torch.ones(3) * next(factors)])
    _, check = next(checks.checks("cpu", (30,)))
    assert not check()["passed"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("swap --device cuda", "swap cannot run on cuda"),
        ("gpu --device cuda:63 --out x", "cuda:63"),
    ],
)
def test_a_device_that_cannot_serve_is_refused_before_any_work(arguments, message):
    line = [sys.executable, "-m", "benchmarks", *arguments.split()]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 2 and message in done.stderr and not (ROOT / "x").exists()
