"""The package on a second device, and on CUDA where there is one, against the CPU."""

import os
import re
import subprocess
import sys

import device_cases
import pytest
import torch
from device_cases import CASES, MISPLACED
from device_hazards import LAYERS, RAISE
from helpers import ROOT, drive, needs_cuda, uniform, unit_box, wavy
from torch.testing import assert_close

from botorch_gpei import (
    CapacitySplit,
    HypercubeSplit,
    LogScaledExpectedImprovement,
    Optimizer,
    PartitionedGP,
    Search,
    cli,
    fit_partitioned_gp,
    optimize_acqf,
    optimize_acqf_cellwise,
    optimize_acqf_discrete,
)
from botorch_gpei.cli import check_device

# A device draws other numbers than the CPU.
WITHOUT_RANDOM_NUMBERS = ("closed forms", "one GP that outgrows its limit", "wide cells", "moved")
SMALL = check_device.Sizes(1, 20, short_history=30, long_history=40, widest=40, any_kernel=12)


@pytest.fixture(scope="module")
def second_device(tmp_path_factory):
    """What happened in each of `device_cases`, all run in one other process."""
    path = tmp_path_factory.mktemp("device") / "reports.pt"
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    subprocess.run([sys.executable, device_cases.__file__, path], check=True, env=env)
    return torch.load(path)


@pytest.mark.parametrize("name", CASES)
def test_a_second_device_gives_the_answers_of_the_cpu(second_device, name):
    report = second_device[name]
    assert not report["error"], report["error"]
    assert report["devices"] == ["second"]
    assert_close(report["answers"], CASES[name]("cpu"), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", MISPLACED)
def test_the_second_device_catches_a_planted_placement_error(second_device, name):
    assert "PlacementError: aten." in second_device[name]["error"]


def test_nothing_sums_by_atomics_or_is_refused_as_nondeterministic_or_rounds_to_tf32(second_device):
    assert {name: found for name in CASES if (found := second_device[name]["hazards"])} == {}
    planted = [text.split()[0] for text in second_device["hazardous"]["hazards"]]
    assert planted == ["cumsum", "index_add", "index_put", "median", "mm"]


def test_the_hazards_cover_what_torch_lists_as_refused():
    refused = torch.use_deterministic_algorithms.__doc__.split("operations will throw a")[1]
    names = re.findall(r"\* :\w+:`torch[\w.]*\.(\w+)`", refused)
    layers = (*LAYERS, "interpolate")  # which runs as `upsample`
    assert len(names) > 10
    assert [n for n in names if n not in RAISE and not any(w in n.lower() for w in layers)] == []


def test_deterministic_mode_changes_no_answer():
    """It fills new memory with NaN, which a result must never read."""
    case = CASES["outcome constraints"]
    torch.use_deterministic_algorithms(True)
    try:
        found = case("cpu")
    finally:
        torch.use_deterministic_algorithms(False)
    assert_close(found, case("cpu"))


def test_check_device_passes_the_second_device(second_device):
    report = second_device["check-device"]
    assert report["answers"] == [True], report["error"]


@pytest.mark.parametrize("fault", [None, "predictions", "a batch scores", "a regression", "a seed"])
def test_check_device_prints_timings_and_fails_a_faulty_device(fault, monkeypatch, capsys):
    class Faulty(Search):
        """Goes wrong in its first two runs, which are those on the device."""

        runs = 0

        def predict(self, X):
            Faulty.runs += 1
            mean, sem = super().predict(X)
            return mean + 0.05 * (fault == "predictions" and self.runs <= 2), sem

        def suggest(self, q):
            X = super().suggest(q)
            if fault == "a batch scores" and self.runs <= 2:
                return uniform(*X.shape, seed=1)
            return X * (1 - 1e-12 * (fault == "a seed" and self.runs == 1))

    def model(X, Y, **options):
        return PartitionedGP(X, Y + (fault == "a regression" and Faulty.runs <= 2), **options)

    monkeypatch.setattr(check_device, "Search", Faulty)
    monkeypatch.setattr(check_device, "PartitionedGP", model)
    monkeypatch.setattr(check_device, "Sizes", lambda: SMALL)
    assert cli.main(["check-device", "--device", "cpu"]) == bool(fault)
    printed = capsys.readouterr().out
    failed = re.findall(r"FAILED +(predictions|a batch scores|a regression|a seed)", printed)
    assert failed == [fault] * {None: 0, "a regression": 3}.get(fault, 1)
    assert len(re.findall(r"\d\.\d{3} +\d+\.\d{3} +[\d.]+x", printed)) == 6


@pytest.mark.parametrize("device", ["cuda:99", "abacus", "meta"])
def test_check_device_says_in_one_line_that_there_is_no_such_device(device, capsys):
    assert cli.main(["check-device", "--device", device]) == 1
    printed = capsys.readouterr()
    assert not printed.out and printed.err.count("\n") == 1 and device in printed.err


@needs_cuda
@pytest.mark.parametrize("name", CASES)
def test_every_case_runs_on_cuda(name):
    assert all(answer.is_cuda for answer in CASES[name]("cuda"))


@needs_cuda
@pytest.mark.parametrize("name", WITHOUT_RANDOM_NUMBERS)
def test_a_case_without_random_numbers_gives_the_answers_of_the_cpu_on_cuda(name):
    assert_close(CASES[name]("cuda"), CASES[name]("cpu"), check_device=False, rtol=1e-5, atol=1e-5)


@needs_cuda
@pytest.mark.parametrize("split", [CapacitySplit(16, 8), HypercubeSplit()])
def test_cuda_agrees_with_the_cpu(split):
    def answers(device):
        X, Y, T, box = (t.to(device) for t in (*wavy(80, 2), uniform(9, 1, 2), unit_box(2)))
        model = fit_partitioned_gp(PartitionedGP(X[:70], Y[:70], bounds=box, split=split))
        acquisition = LogScaledExpectedImprovement(model.update(X[70:], Y[70:]))
        found = model.posterior(T).mean, acquisition(T), optimize_acqf_cellwise(acquisition)[1]
        return *found, model.cpu().posterior(T.cpu()).variance

    on_cuda = answers("cuda")
    assert on_cuda[0].is_cuda
    assert_close(on_cuda, answers("cpu"), check_device=False, rtol=1e-3, atol=1e-3)


@needs_cuda
@pytest.mark.parametrize("split", [None, CapacitySplit(16, 4)])
def test_every_kind_of_loop_finds_the_points_of_the_cpu_on_cuda(split):
    def answers(device):
        box, pool, found = unit_box(2).to(device), uniform(3000, 2, seed=6).to(device), []
        for acquisition, q in device_cases.loop_acquisitions(device, split):
            T = uniform(9, q, 2, seed=4).to(device).requires_grad_()
            found += [values := acquisition(T), *torch.autograd.grad(values.sum(), T)]
            found += optimize_acqf_discrete(acquisition, 6, pool)
            found.append(optimize_acqf(acquisition, box, 1, 12, 2048)[1])
        return found

    assert_close(answers("cuda"), answers("cpu"), check_device=False, rtol=1e-3, atol=1e-2)


@needs_cuda
def test_the_loop_picks_cuda():
    optimizer = drive(
        Optimizer({"x": (0, 1)}, direction="minimize"), lambda p: abs(p["x"] - 0.3), 25
    )
    assert optimizer.model.bounds.is_cuda and optimizer.best().mean < 0.05
