"""Fidelities and costs through each door, in storage, and with bad input."""

import gzip
import math
import pickle
import shutil

import pandas as pd
import pytest
import torch
from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, ParameterType, RangeParameter
from ax.core.search_space import SearchSpace
from helpers import DATA

from botorch_gpei import Choice, Int, Optimizer, Search, maximize, minimize, plots
from botorch_gpei._utils import pickling
from botorch_gpei.cli import main
from botorch_gpei.integrations.ax import generation_strategy
from botorch_gpei.plots.figures import offscreen_axes

SPACE = {"x": (0.0, 1.0), "epochs": Int(1, 40, log=True)}
FULL = {"epochs": 40}
QUIET = {"progress": False, "seed": 0}


def score(params):
    return -((params["x"] - 0.3) ** 2) - 0.1 / params["epochs"]


def timed(params):
    return {"value": score(params), "seconds": 2.0 * params["epochs"]}


def optimizer(**options):
    return Optimizer(SPACE, direction="maximize", seed=0, **{"fidelity": FULL} | options)


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("max_cost", [100, 170, 1000])
def test_max_cost_holds_and_leaves_an_answer(workers, max_cost):
    opt = maximize(
        timed, SPACE, fidelity=FULL, cost="seconds", max_cost=max_cost, workers=workers, **QUIET
    )
    assert max_cost - 80 < sum(timed(t.params)["seconds"] for t in opt.trials) <= max_cost
    assert {trial.state for trial in opt.trials} == {"complete"}
    assert max_cost == 100 or opt.best().params["epochs"] == 40


def test_a_budget_ends_with_full_evaluations():
    opt = minimize(lambda p: -score(p), SPACE, 12, fidelity=FULL, first=[{"x": 0.9}], **QUIET)
    epochs = [trial.params["epochs"] for trial in opt.trials]
    assert epochs[0] == 40 and epochs[1] == 5 and epochs[-4:] == [40] * 4


def test_a_failure_counts_with_its_expected_cost():
    def f(params):
        return timed(params) if params["x"] < 0.6 else math.nan

    with pytest.warns(UserWarning, match="evaluations failed"):
        opt = maximize(f, SPACE, fidelity=FULL, cost="seconds", max_cost=800, **QUIET)
    assert opt.spent == pytest.approx(sum(2 * t.params["epochs"] for t in opt.trials), rel=0.02)


def test_a_run_in_which_no_cost_is_ever_known_ends():
    with pytest.warns(UserWarning, match="100 of 100 evaluations failed"):
        maximize(lambda p: math.nan, SPACE, cost="seconds", max_cost=5, **QUIET)


@pytest.mark.parametrize("cost", [None, "seconds", lambda params: 2.0 * params["epochs"]])
def test_a_resumed_run_keeps_its_fidelity_and_counts_what_it_has_spent(cost, tmp_path):
    unit, path = (1 if cost is None else 80), tmp_path / "run.db"
    first = maximize(
        timed, SPACE, fidelity=FULL, cost=cost, max_cost=4 * unit, storage=path, **QUIET
    )
    loaded = Optimizer.load(path)
    assert loaded.trials == first.trials and loaded.spent == first.spent
    second = maximize(timed, SPACE, max_cost=9 * unit, storage=path, **QUIET)
    assert second.trials[: len(first.trials)] == first.trials
    assert 7.9 < sum(trial.params["epochs"] for trial in second.trials) / 40 <= 9
    assert second.best().params == pytest.approx({"x": 0.3, "epochs": 40}, abs=0.03)


def test_a_stored_run_gains_a_fidelity_and_a_cost(tmp_path):
    old = maximize(score, SPACE, 10, fixed=FULL, storage=tmp_path / "run.db", **QUIET)
    with pytest.warns(UserWarning, match="fidelity was None and is {'epochs': 40}; cost was None"):
        opt = optimizer(cost="seconds", storage=tmp_path / "run.db")
    assert opt.trials == old.trials and opt.amend(0, -1.0).cost is None
    trial = opt.ask()
    assert trial.params["epochs"] == 5 and opt.tell(trial, timed(trial.params)).cost == 10
    assert Optimizer.load(tmp_path / "run.db").spent == pytest.approx(810)


def test_a_run_file_of_format_4_opens(tmp_path):
    opt = Optimizer.load(shutil.copy(DATA / "run-v4.db", tmp_path))
    done = [trial for trial in opt.trials if trial.state == "complete"]
    assert len(done) == 14 and opt.trials[0].texts == {"checkpoint": "0.pt"}
    assert [trial.cost for trial in opt.trials] == [3 + t.params["epochs"] for t in opt.trials]
    assert opt.best().params["epochs"] == 40
    assert opt.tell(14, -0.5).cost == opt.trials[14].params["epochs"] + 3


def test_pickles_of_version_4_open():
    opt, search = pickle.loads(gzip.decompress((DATA / "cheap-version-4.pickle.gz").read_bytes()))
    assert opt.spent == sum(2 * trial.params["epochs"] for trial in opt.trials)
    assert opt.best().params["epochs"] == search.recommend()[0][1] == 40
    with pytest.raises(ValueError, match="cost is missing"):
        search.observe(search.suggest(), torch.zeros(1, 1))


def test_a_pickle_goes_on_alike_with_and_without_its_cache(monkeypatch):
    opt = maximize(timed, SPACE, 9, fidelity=FULL, cost="seconds", **QUIET)
    stored = pickle.dumps(opt)
    assert pickle.loads(stored).ask() == opt.ask()
    monkeypatch.setattr(pickling, "from_cache", lambda _: None)
    assert pickle.loads(stored).trials == opt.trials[:-1]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_sheet_has_the_level_and_asks_for_the_cost(suffix, tmp_path, capsys):
    run, sheet = str(tmp_path / "run.db"), tmp_path / f"plate{suffix}"
    optimizer(cost="seconds", storage=run)
    assert main(["ask", run, "-n", "8", "--out", str(sheet)]) == 0
    table = pd.read_csv(sheet) if suffix == ".csv" else pd.read_excel(sheet)
    assert set(table.epochs) == {5, 40} and table.seconds.isna().all()
    table["value"] = table.apply(score, axis=1)
    with pytest.raises(ValueError, match="trial 0 lacks its cost, 'seconds'"):
        Optimizer.load(run).tell_table(table)
    assert Optimizer.load(run).spent == 0
    Optimizer.load(run).tell_table(table.assign(seconds=2 * table.epochs))
    assert main(["show", run, "--plot", str(tmp_path / "run.png")]) == 0
    shown = capsys.readouterr().out
    assert f"Cost so far: {2 * table.epochs.sum()} seconds" in shown
    assert f"Full level: epochs=40 ({(table.epochs == 40).sum()} of" in shown


def test_records_and_tables_carry_costs_and_may_leave_out_the_level():
    opt = maximize(timed, SPACE, 12, fidelity=FULL, cost="seconds", **QUIET)
    copy = optimizer(cost="seconds")
    assert copy.add_table(pd.DataFrame(opt.records())) == opt.trials
    assert opt.predict(pd.DataFrame({"x": [0.1, 0.2]})) == opt.predict(
        [{"x": 0.1} | FULL, {"x": 0.2} | FULL]
    )


def test_the_bar_and_the_history_count_cost(capsys):
    opt = maximize(timed, SPACE, fidelity=FULL, cost="seconds", max_cost=500, seed=0)
    assert f"cost {opt.spent:.4g}/500" in capsys.readouterr().err
    ax = plots.plot_history(opt, offscreen_axes()[0])
    lines = {line.get_label(): line for line in ax.lines}
    assert ax.get_xlabel() == "cost so far" and lines["cheap level"].get_xdata()[0] == 10
    assert lines["best so far"].get_xdata()[-1] == opt.spent
    assert set(lines["best so far"].get_ydata()) <= {t.value for t in opt.trials if t.cost == 80}


@pytest.mark.parametrize(
    ("level", "full"),
    [
        (RangeParameter("s", ParameterType.INT, 1, 40, is_fidelity=True, target_value=40), 40),
        (RangeParameter("s", ParameterType.FLOAT, 0, 1, is_fidelity=True, target_value=1), 1),
        (
            ChoiceParameter(
                "s",
                ParameterType.STRING,
                ["quick", "slow"],
                False,
                is_fidelity=True,
                target_value="slow",
                sort_values=False,
            ),
            "slow",
        ),
    ],
)
def test_ax_chooses_the_level(level, full, tmp_path):
    client = Client()
    space = SearchSpace([RangeParameter("x", ParameterType.FLOAT, 0, 1), level])
    client.set_experiment(Experiment(space))
    client.configure_optimization("-loss")
    client.set_generation_strategy(generation_strategy(seed=0))
    levels = []
    for step in range(22):
        if step == 12:
            client.save_to_json_file(str(tmp_path / "ax.json"))
            client = Client.load_from_json_file(str(tmp_path / "ax.json"))
        for index, p in client.get_next_trials(1).items():
            levels.append(p["s"])
            client.complete_trial(index, {"loss": (p["x"] - 0.3) ** 2 - 0.01 * (p["s"] != full)})
    best = client.get_best_parameterization()[0]
    assert levels[0] != full and 1 <= levels.count(full) < 10
    assert best["s"] == full and abs(best["x"] - 0.3) < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fidelity": {"epochs": 50}}, "fidelity: .*'epochs'.*50"),
        ({"fidelity": {"epoch": 40}}, "fidelity: unknown parameter 'epoch'"),
        ({"fidelity": "epochs"}, "fidelity must map"),
        ({"cost": 3}, "cost must be the name of a metric"),
        ({"cost": "epochs"}, "is a parameter"),
        ({"algorithm": "gp-ei"}, "take no fidelities or costs"),
        ({"parameter_constraints": ["epochs <= 20"]}, "at the full level"),
        ({"max_cost": 0}, "max_cost must be positive"),
        ({"fidelity": None, "max_cost": 5}, "max_cost needs a cost or a fidelity"),
        ({"tolerance": -1}, "tolerance must be positive"),
    ],
)
def test_bad_options_are_refused_before_anything_is_stored(options, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        maximize(score, SPACE, 5, storage=tmp_path / "run.db", **{"fidelity": FULL} | options)
    assert not (tmp_path / "run.db").exists()


def test_a_fidelity_of_names_needs_a_cost():
    space = {"x": (0, 1), "method": Choice(["quick", "slow"])}
    with pytest.raises(ValueError, match="'method' is not a number, so it needs a cost"):
        Optimizer(space, direction="maximize", fidelity={"method": "slow"})


@pytest.mark.parametrize("cost", [None, 0, -1.0, math.nan, math.inf, "long"])
def test_a_bad_cost_is_refused(cost):
    opt = optimizer(cost="seconds")
    trial = opt.ask()
    with pytest.raises(ValueError, match=r"cost.*'seconds'"):
        opt.tell(trial, {"value": 1.0, "seconds": cost})
    assert opt.trials == [trial]
    opt = optimizer(cost=lambda params: cost)
    with pytest.raises(ValueError, match="the cost of"):
        opt.ask()
    assert opt.trials == []


def test_a_function_that_reports_no_cost_or_too_low_a_limit_ends_the_run():
    with pytest.raises(ValueError, match="lacks its cost, 'seconds'"):
        maximize(score, SPACE, fidelity=FULL, cost="seconds", max_cost=100, **QUIET)
    with pytest.raises(ValueError, match="less than the cost of one evaluation"):
        maximize(score, SPACE, fidelity=FULL, max_cost=0.5, **QUIET)


def test_no_answer_is_given_before_a_result_at_the_full_level():
    opt = optimizer()
    for trial in opt.ask_batch(4):
        opt.tell(trial, score(trial.params))
    answers = opt.best, opt.pareto, opt.importances, lambda: opt.best(anywhere=True)
    for answer in (*answers, lambda: opt.predict({"x": 0.5})):
        with pytest.raises(ValueError, match="no result yet at the full level"):
            answer()
    assert not opt.converged(1.0)


def test_search_refuses_bad_levels_and_costs():
    bounds = torch.tensor([[0.0, 1], [1, 4]])
    with pytest.raises(ValueError, match=r"target_fidelities\[1\] is 5.0, outside"):
        Search(bounds, target_fidelities={1: 5})
    with pytest.raises(ValueError, match="not among the values"):
        Search(bounds, discrete_dims={1: [1, 2, 4]}, target_fidelities={1: 3})
    search = Search(bounds, cat_dims={1: [1, 2, 4]}, target_fidelities={1: 4})
    X, Y = search.suggest(2), torch.tensor([[1.0], [math.nan]])
    for cost, message in ((None, "missing"), ([0, 1], "row 0 has 0"), ([1], "hold 2 numbers")):
        with pytest.raises(ValueError, match=message):
            search.observe(X, Y, cost=cost)
    assert search.model is None
    search.observe(X, Y, cost=[1, math.nan])
    assert search.model is not None
