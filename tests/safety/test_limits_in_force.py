"""Constraints hold through reopenings and changes, until the user lifts them."""

import csv
import random

import pytest
import torch
from botorch.utils.sampling import sample_polytope

from botorch_gpei import Optimizer, StorageError, maximize
from botorch_gpei.search.domain.feasibility import _hit_and_run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SPACE = {"a": (0.0, 1.0), "b": (0.0, 1.0)}
LIMITS = {"parameter_constraints": ["a + b <= 0.5"], "outcome_constraints": ["cost <= 1"]}


def total(params):
    return params["a"] + params["b"]


def reopen(folder, space=SPACE, **options):
    return Optimizer(space, direction="maximize", storage=folder / "run.db", **options)


def sheet_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("earlier", [0, 2])
def test_omitted_constraints_are_kept_and_an_empty_list_lifts_them(earlier, tmp_path):
    first = reopen(tmp_path, seed=0, **LIMITS)
    for _ in range(earlier):
        first.add({"a": 0.1, "b": 0.1}, {"value": 1.0, "cost": 2.0})
    kept = reopen(tmp_path)
    assert max(total(trial.params) for trial in kept.ask_batch(8)) <= 0.5 + 1e-9
    kept.add({"a": 0.2, "b": 0.1}, {"value": 1.0, "cost": 2.0})
    assert not kept.best().feasible
    lifted = reopen(tmp_path, parameter_constraints=[], outcome_constraints=[])
    assert max(total(trial.params) for trial in lifted.ask_batch(8)) > 0.5
    assert lifted.best().feasible


def test_kept_constraints_that_do_not_fit_are_named_and_change_nothing(tmp_path):
    reopen(tmp_path, **LIMITS).ask()
    with pytest.raises(ValueError, match=r"stored run's constraints.*\[\]"):
        reopen(tmp_path, {"a": (0.0, 1.0)})
    with pytest.raises(ValueError, match=r"no point of the space obeys.*a \+ b"):
        reopen(tmp_path, {"a": (0.6, 1.0), "b": (0.0, 1.0)})
    assert Optimizer.load(tmp_path / "run.db").space["a"].low == 0


def test_maximize_holds_first_points_and_pending_trials_to_the_stored_constraints(tmp_path):
    pending = reopen(tmp_path, seed=0).ask_batch(8)
    assert max(total(trial.params) for trial in pending) > 0.5
    reopen(tmp_path, parameter_constraints=["a + b <= 0.5"])
    options = {"storage": tmp_path / "run.db", "progress": False}
    with pytest.raises(ValueError, match=r"first\[0\] breaks"):
        maximize(total, SPACE, 6, first=[{"a": 0.9, "b": 0.9}], **options)
    values = [t.value for t in maximize(total, SPACE, 6, **options).trials if t.value is not None]
    assert len(values) == 6 and max(values) <= 0.5 + 1e-9


def test_a_trial_that_was_made_past_a_bound_keeps_its_row(tmp_path):
    optimizer = reopen(tmp_path, seed=0)
    optimizer.ask()
    optimizer.tell_table([{"number": 0, "a": 1.02, "b": 0.5, "value": None}])
    (trial,) = optimizer.write_table(tmp_path / "sheet.csv")
    assert trial.params["a"] == 1.02


def test_an_overtaken_optimizer_writes_no_sheet(tmp_path):
    stale = reopen(tmp_path)
    stale.ask()
    reopen(tmp_path).tell(0, 1.0)
    with pytest.raises(StorageError, match="another optimiser"):
        stale.write_table(tmp_path / "sheet.csv")
    assert not (tmp_path / "sheet.csv").exists()


def test_a_constrained_ask_never_reseeds_torch(monkeypatch):
    for name in ("manual_seed", "set_rng_state"):
        for module in (torch, torch.random):
            monkeypatch.setattr(module, name, lambda *_: pytest.fail("torch was reseeded"))
    before = torch.get_rng_state()
    Optimizer(SPACE, direction="maximize", parameter_constraints=["a + b <= 0.01"]).ask_batch(4)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("seed", range(6))
def test_in_any_order_no_point_breaks_a_limit_and_no_result_is_lost(seed, tmp_path):
    rng = random.Random(seed)
    top, limit, told = 1.0, 2.0, {}
    optimizer = reopen(tmp_path, seed=seed)
    for step in range(24):
        handed_out = []
        action = rng.choice(["ask", "ask", "tell", "sheet", "reopen", "narrow", "limit", "lift"])
        pending = [trial for trial in optimizer.trials if trial.state == "pending"]
        if action == "ask":
            handed_out = [trial.params for trial in optimizer.ask_batch(2)]
        elif action == "tell" and pending:
            trial = rng.choice(pending)
            told[trial.number] = optimizer.tell(trial, rng.random()).value
        elif action == "sheet":
            optimizer.write_table(path := tmp_path / f"{step}.csv")
            rows = sheet_rows(path)
            handed_out = [{name: float(row[name]) for name in SPACE} for row in rows]
            for row in rows[:1]:
                row["value"] = told[int(row["number"])] = rng.random()
                optimizer.tell_table([row])
        elif action != "tell":
            options = {}
            if action == "narrow":
                top = rng.choice([0.3, 0.6, 1.0])
            elif action == "limit":
                limit = rng.choice([0.4, 0.8])
                options = {"parameter_constraints": [f"a + b <= {limit}"]}
            elif action == "lift":
                limit, options = 2.0, {"parameter_constraints": []}
            optimizer = reopen(tmp_path, SPACE | {"a": (0.0, top)}, **options)
        assert all(p["a"] <= top and total(p) <= limit + 1e-9 for p in handed_out), (step, action)
    stored = Optimizer.load(tmp_path / "run.db").trials
    assert {t.number: t.value for t in stored if t.state == "complete"} == told


def test_the_walk_inside_a_polytope_is_botorchs():
    faces = torch.cat([torch.eye(3), -torch.eye(3), torch.ones(1, 3)]).double()
    room = torch.full((7, 1), 0.5).double()
    theirs = sample_polytope(faces, room, faces.new_zeros(3, 1), 20, 32, 2, seed=0)
    ours = _hit_and_run(faces.numpy(), room[:, 0].numpy(), 20, 2)
    torch.testing.assert_close(torch.from_numpy(ours), theirs)


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize(("names", "lacking"), [("value cost_eur", "cost"), ("gain cost", "value")])
def test_an_outcome_that_is_never_returned_stops_the_run(names, lacking, workers):
    def f(params):
        return dict.fromkeys(names.split(), total(params))

    with pytest.raises(ValueError, match=f"'{lacking}'.*{names.split()[0]}") as caught:
        maximize(f, SPACE, 20, workers=workers, progress=False, **LIMITS)
    trials = caught.value.optimizer.trials
    assert 5 <= len(trials) < 5 + workers and all(t.state == "complete" for t in trials)


def test_an_outcome_that_is_returned_as_none_does_not():
    run = maximize(lambda p: {"value": total(p), "cost": None}, SPACE, 8, progress=False, **LIMITS)
    assert len(run.trials) == 8
