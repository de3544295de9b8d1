"""What the search gains from cheap evaluations and from costs, and what keeps it safe."""

import itertools
import math

import numpy as np
import pytest
import torch

from botorch_gpei import Choice, Float, Int, Optimizer, Search, maximize
from botorch_gpei.search.cheap import costs, pairs
from botorch_gpei.search.policy import cheap, design, repeats

BOX = {f"x{i}": (0.0, 1.0) for i in range(4)}
SPACE = BOX | {"epochs": Int(1, 40, log=True)}
FULL = {"epochs": 40}
SEEDS = range(4)


def point(params):
    return np.array([params[name] for name in BOX])


def peak(params):
    return math.exp(-6 * np.square(point(params) - [0.2, 0.7, 0.4, 0.8]).sum())


def training(params):
    return peak(params) * (1 - 0.3 / params["epochs"]) - 0.2 / params["epochs"]


def liar(params):
    return peak(params if params["epochs"] == 40 else {name: 1 - params[name] for name in BOX})


def run(f, seed, max_cost=10, space=SPACE, **options):
    options = {"fidelity": FULL, "progress": False} | options
    return maximize(f, space, max_cost=max_cost, seed=seed, **options)


def regret(runs):
    return np.mean([math.log10(1.001 - peak(opt.best().params)) for opt in runs])


def cheap_cost(opt):
    return sum(trial.cost for trial in opt.trials if trial.params["epochs"] < 40)


def test_cheap_evaluations_find_a_better_point_for_the_same_cost(monkeypatch):
    runs = [run(training, seed) for seed in SEEDS]
    for opt in runs:
        assert opt.trials[opt.best().number].params == opt.best().params
        assert opt.best().params["epochs"] == 40
        assert 9 < sum(trial.params["epochs"] / 40 for trial in opt.trials) <= 10 + 1e-9
    assert regret(runs) < regret(maximize(peak, BOX, 10, seed=s, progress=False) for s in SEEDS) - 1
    monkeypatch.setattr(cheap, "_LEAD", 0.0)
    assert regret(runs) < regret(run(training, seed) for seed in SEEDS) - 0.3


def test_a_level_that_misleads_is_given_up_and_forgotten(monkeypatch):
    runs = [run(liar, seed, 30) for seed in SEEDS]
    assert np.mean([*map(cheap_cost, runs)]) < 3 and regret(runs) < -1.5
    assert all(opt._translator.synced().engine._current().reading.ignored for opt in runs)
    monkeypatch.setattr(pairs, "_MISLEADING", -2.0)
    monkeypatch.setattr(cheap.LevelChoice, "_correlations", [0.95])
    assert np.mean([cheap_cost(run(liar, seed, 30)) for seed in SEEDS]) > 4


@pytest.mark.filterwarnings("ignore:4 of .* evaluations failed")
def test_a_level_that_always_fails_is_given_up():
    runs = [run(lambda p: peak(p) if p["epochs"] == 40 else math.nan, s, 30) for s in SEEDS]
    assert {cheap_cost(opt) for opt in runs} == {0.5} and regret(runs) < -1.5


@pytest.mark.parametrize("seed", range(2))
def test_the_best_full_result_is_repeated_once_there_are_18_and_no_sooner(seed):
    rng = np.random.default_rng(seed)
    opt = run(lambda p: training(p) + 0.02 * rng.normal(), seed, 32)
    full = [tuple(point(t.params)) for t in opt.trials if t.params["epochs"] == 40]
    assert len(set(full[:18])) == 18 and len(set(full)) == len(full) - 1


@pytest.mark.parametrize("seed", range(2))
def test_a_drift_is_named_and_a_gap_between_the_levels_is_not(seed):
    rng, clock = np.random.default_rng(seed), itertools.count()
    run(lambda p: peak(p) + (p["epochs"] == 40) + 0.05 * rng.normal(), seed, 60)
    with pytest.warns(UserWarning, match="drift"):
        run(lambda p: peak(p) - 0.01 * next(clock) + 0.05 * rng.normal(), seed, 100)


def test_a_level_that_saves_nothing_is_left_after_the_design():
    opt = run(training, 0, 20, cost=lambda params: 1.0)
    assert [trial.params["epochs"] < 40 for trial in opt.trials] == [True] * 8 + [False] * 12


def test_a_cheap_level_that_flatters_is_still_used_and_never_reported():
    runs = [run(lambda p: peak(p) + 3 * (p["epochs"] < 40), seed, 14) for seed in SEEDS]
    assert min(map(cheap_cost, runs)) > 2.5 and regret(runs) < -1
    assert all(abs(opt.best().mean - peak(opt.best().params)) < 0.1 for opt in runs)


def test_a_cost_alone_steers_a_parameter_that_makes_no_difference(monkeypatch):
    def result(seed):
        cost = {"cost": lambda params: params["size"] / 100, "fidelity": None}
        return run(peak, seed, 8, BOX | {"size": Float(10, 1000, log=True)}, **cost)

    runs = [*map(result, SEEDS)]
    assert all(opt.spent <= 8 for opt in runs)
    monkeypatch.setattr(costs, "_EVEN", math.inf)
    assert regret(runs) < regret(map(result, SEEDS)) - 0.5


def test_steps_without_a_promising_point_stay_cheap(monkeypatch):
    def late_costs():
        for seed in SEEDS:  # the results are all equal, so the models promise nothing
            opt = maximize(
                lambda p: 1.0, BOX, 40, cost=lambda p: 100 ** p["x0"], seed=seed, progress=False
            )
            yield np.mean([trial.cost for trial in opt.trials[10:]])

    thrifty = sum(late_costs())
    monkeypatch.setattr(design, "_CHEAPEST", 1.0)
    assert thrifty < 0.2 * sum(late_costs())


def test_costs_are_learned():
    def seconds(params):
        return 3 + 2 * params["epochs"] * math.exp(2 * params["x0"])

    opt = run(lambda p: {"value": training(p), "s": seconds(p)}, 0, 2000, cost="s")
    plan = opt.ask()
    assert opt._translator.costs([plan])[0] == pytest.approx(seconds(plan.params), rel=0.25)
    assert opt.spent == pytest.approx(sum(seconds(t.params) for t in opt.trials[:-1]))


@pytest.mark.parametrize("size", [4, 24])
def test_batches_mix_the_levels_and_repeat_no_point(size, monkeypatch):
    monkeypatch.setattr(repeats, "_FIRST_PROBE", 100)  # a repeat that tests for noise is wanted
    opt = Optimizer(SPACE, direction="maximize", fidelity=FULL, seed=0)
    for _ in range(72 // size):
        for trial in opt.ask_batch(size):
            opt.tell(trial, training(trial.params))
    assert len({tuple(trial.params.values()) for trial in opt.trials}) == 72
    assert 3 < cheap_cost(opt) < 9 and regret([opt]) < -1


def test_limits_hold_at_the_full_level():
    def f(params):  # a short run would pass the limit anywhere
        return {"value": training(params), "heat": params["x1"] * params["epochs"] / 40}

    for seed in range(2):
        rules = {"outcome_constraints": ["heat <= 0.5"], "parameter_constraints": ["epochs >= 8"]}
        opt = run(f, seed, 20, **rules)
        assert {trial.params["epochs"] for trial in opt.trials} == {8, 40}
        assert opt.best().feasible and 0.35 < opt.best().params["x1"] <= 0.5
        assert peak(opt.best().params) > 0.6  # 0.79 at best


def test_an_outcome_that_only_full_runs_measure():
    def f(params):
        return {"value": training(params), "heat": params["x1"] if params["epochs"] == 40 else None}

    best = run(f, 0, 20, outcome_constraints=["heat <= 0.5"]).best()
    assert best.feasible and best.params["x1"] <= 0.5 and peak(best.params) > 0.5


def test_the_front_is_one_of_full_results():
    def f(params):
        x, lag = point(params), 1 / params["epochs"]
        return {"a": -np.square(x).sum() + lag, "b": -np.square(x - 1).sum() + lag}

    opt = run(f, 0, 20, objectives=["a", "b"])
    front = opt.pareto()
    assert cheap_cost(opt) > 2 and len(front) >= 6
    assert {best.params["epochs"] for best in front} == {40}
    assert np.median([point(best.params).std() for best in front]) < 0.12


def test_several_fidelities_and_one_that_is_a_name():
    space = SPACE | {"mesh": Choice(["coarse", "fine", "medium"])}
    price = {"coarse": 0.2, "medium": 0.5, "fine": 1.0}
    options = {"fidelity": FULL | {"mesh": "fine"}}
    opt = run(training, 0, 10, space, cost=lambda p: price[p["mesh"]] * p["epochs"] / 40, **options)
    assert opt.trials[0].params.items() >= {"mesh": "coarse", "epochs": 5}.items()
    assert opt.best().params.items() >= options["fidelity"].items() and regret([opt]) < -1


@pytest.mark.parametrize(
    ("kind", "full", "level", "share"),
    [
        (Float(0, 1), 1.0, 0.125, 0.125),
        (Float(0.01, 1), 0.01, 0.08, 0.125),
        (Int(1, 3), 3, 1, 1 / 3),
        (Choice([100, 10, 50, 400]), 400, 50, 0.125),
        (Int(1, 100), 16, 2, 0.125),
    ],
)
def test_the_usual_cost_and_the_cheap_level(kind, full, level, share):
    trial = Optimizer(BOX | {"s": kind}, direction="maximize", fidelity={"s": full}).ask()
    assert (trial.params["s"], trial.cost) == pytest.approx((level, share), rel=0.05)


def test_a_fidelity_that_only_some_points_have():
    space = BOX | {"kind": Choice(["net", "tree"]), "epochs": Int(1, 40, when={"kind": ["net"]})}
    for winner in ("net", "tree"):
        opt = run(lambda p, w=winner: peak(p) + (p["kind"] == w), 0, 15, space)
        assert opt.best().params["kind"] == winner and opt.best().params.get("epochs", 40) == 40
        assert {trial.params.get("epochs") for trial in opt.trials} - {40} == {None, 5}


@pytest.mark.parametrize("listed", [False, True])
def test_candidates_with_and_without_their_levels(listed):
    pool = [dict(zip(BOX, x, strict=True)) for x in np.random.default_rng(0).random((200, 4))]
    candidates = [p | {"epochs": n} for p in pool for n in (4, 40)] if listed else pool
    opt = Optimizer(SPACE, direction="maximize", fidelity=FULL, seed=0)
    while opt.spent < 10:
        for trial in opt.ask_batch(2, candidates):
            assert (trial.params if listed else {n: trial.params[n] for n in BOX}) in candidates
            opt.tell(trial, training(trial.params))
    assert cheap_cost(opt) > 2 and opt.best().params == max(pool, key=peak) | FULL
    assert opt.ask(candidates, fixed={"epochs": 4 if listed else 5}).params["epochs"] < 40


def test_a_small_space_is_used_up_without_an_error():
    space = {"k": Choice([0, 1, 2]), "epochs": Choice([5, 40])}
    opt = run(lambda p: -abs(p["k"] - 1) - 1 / p["epochs"], 0, 8, space)
    assert opt.best().params == {"k": 1, "epochs": 40}
    assert sum(trial.params["epochs"] == 5 for trial in opt.trials) <= 3


def test_every_answer_is_at_the_full_level():
    opt = run(training, 0)
    for best in (opt.best(anywhere=True), opt.best(fixed={"x0": 0.5}), opt.best(fixed=FULL)):
        assert best.params["epochs"] == 40
    params = opt.best().params
    assert opt.predict({name: params[name] for name in BOX}).mean == pytest.approx(opt.best().mean)
    assert opt.importances()["epochs"] == 0
    assert opt.ask(fixed={"epochs": 17}).params["epochs"] == 17


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_search_takes_target_fidelities_and_costs(dtype):
    bounds = torch.tensor([[0, 0.02], [1, 0.7]], dtype=dtype)
    search, levels = Search(bounds, target_fidelities={-1: 0.7}, seed=0), []
    for _ in range(15):
        X = search.suggest(2)
        search.observe(X, -(X[:, :1] - 0.3).square() + X[:, 1:] / 10, cost=5 * X[:, 1])
        levels += X[:, 1].tolist()
    x, mean, _ = search.recommend()
    assert x.tolist() == pytest.approx([0.3, 0.7], abs=0.02) and x[1] == bounds[1, 1]
    assert float(mean) == pytest.approx(0.07, abs=0.002) and len(set(levels)) == 2
