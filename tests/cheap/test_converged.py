"""Knowing when to stop."""

import numpy as np
import pytest
import torch

from botorch_gpei import Int, Optimizer, Search, maximize, minimize
from botorch_gpei.cli import main
from botorch_gpei.search.report import gains

SPACE = {name: (0.0, 1.0) for name in "abc"}


def bowl(params):
    return sum((params[name] - 0.3) ** 2 for name in SPACE)


def valley(params):
    a, b, c = (4 * params[name] - 2 for name in SPACE)
    return 100 * (b - a * a) ** 2 + (1 - a) ** 2 + 100 * (c - b * b) ** 2 + (1 - b) ** 2


def told(values, **options):
    opt = Optimizer({"x": (0, 1)}, **{"direction": "maximize"} | options)
    for x, value in values:
        opt.add({"x": x}, value)
    return opt


@pytest.mark.parametrize("seed", range(3))
def test_a_run_stops_early_and_doubling_it_gains_less_than_the_tolerance(seed, tmp_path):
    rng = np.random.default_rng(seed)

    def f(params):
        return bowl(params) + rng.normal(0, 0.002)

    options = {"seed": seed, "progress": False, "storage": tmp_path / "run.db"}
    opt = minimize(f, SPACE, 300, tolerance=0.005, **options)
    count, reached = len(opt.trials), bowl(opt.best().params)
    assert count < 100 and opt.converged(0.005)
    assert len(minimize(f, SPACE, tolerance=0.005, **options).trials) == count
    assert reached - bowl(minimize(f, SPACE, 2 * count, **options).best().params) < 0.005


def test_a_run_that_still_improves_goes_on(monkeypatch):
    def lengths():
        runs = (minimize(valley, SPACE, 60, tolerance=0.01, seed=s, progress=False) for s in (0, 1))
        return [len(opt.trials) for opt in runs]

    assert lengths() == [60, 60]
    monkeypatch.setattr(gains, "_LITTLE", 1e9)
    assert max(lengths()) < 50


@pytest.mark.parametrize(("direction", "sign"), [("maximize", 1), ("minimize", -1)])
def test_the_tolerance_is_in_the_objectives_units(direction, sign):
    line = [(x, sign * 100 * x) for x in np.linspace(0, 1, 41)]  # the last 40% gain 42.5
    opt = told(line, direction=direction)
    assert opt.converged(90) and not opt.converged(80)
    assert told(line[::-1], direction=direction).converged(0.5)
    assert not told(line[:20:-1], direction=direction).converged(1000) and not told([]).converged(1)


def test_only_feasible_results_count():
    def history(limit):
        results = [(x, {"value": x, "heat": x}) for x in np.linspace(0, 1, 41)]
        return told(results, outcome_constraints=[f"heat <= {limit}"])

    assert history(0.3).converged(0.05) and not history(0.9).converged(0.05)
    assert not history(-1).converged(10)


def test_a_front_has_converged_once_it_no_longer_grows():
    results = [(x, {"up": x, "down": -10 * x}) for x in np.linspace(0, 1, 41)]
    both, tolerance = {"up": "maximize", "down": "maximize"}, {"up": 0.2, "down": 2}
    assert not told(results, direction=both).converged(tolerance)
    opt = told(results[::2] + results[1::2], direction=both)
    assert opt.converged(tolerance)
    with pytest.raises(ValueError, match=r"tolerance must map each of \['up', 'down'\]"):
        opt.converged(0.1)


def test_cheap_evaluations_do_not_make_a_run_long_enough():
    space, options = SPACE | {"epochs": Int(1, 40)}, {"fidelity": {"epochs": 40}, "seed": 0}
    opt = maximize(lambda p: -bowl(p), space, 300, tolerance=0.05, progress=False, **options)
    assert 42 <= sum(trial.params["epochs"] == 40 for trial in opt.trials) < 55 < len(opt.trials)


@pytest.mark.parametrize("algorithm", ["auto", "gp-ei"])
def test_search_converges_and_asking_changes_no_suggestion(algorithm):
    def run(ask):
        search = Search(torch.tensor([[0.0], [1.0]]), seed=0, algorithm=algorithm)
        answers = []
        for _ in range(40):
            search.observe(X := search.suggest(), -(X - 0.3).square())
            answers.append(ask and search.converged(0.05))
        return search.suggest(), answers

    (looked, answers), (blind, _) = run(True), run(False)
    assert torch.equal(looked, blind) and answers[-1] and not any(answers[:33])


@pytest.mark.parametrize("tolerance", [0, -1, float("nan"), "small", None, [0.1, 0.1]])
def test_a_bad_tolerance_is_refused(tolerance):
    for door in (told([]), Search(torch.tensor([[0.0], [1.0]]))):
        with pytest.raises(ValueError, match="tolerance must"):
            door.converged(tolerance)


def test_show_says_whether_to_go_on(tmp_path, capsys):
    for budget, verdict in ((12, "are likely to pay"), (70, "are unlikely to pay")):
        minimize(bowl, SPACE, budget, seed=0, progress=False, storage=tmp_path / "run.db")
        assert main(["show", str(tmp_path / "run.db")]) == 0
        assert f"More evaluations {verdict}" in capsys.readouterr().out
