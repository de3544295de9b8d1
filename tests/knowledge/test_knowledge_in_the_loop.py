"""Related runs and descriptors in `Optimizer`, `maximize`, run files and the command."""

import pickle
import shutil
import sqlite3
from contextlib import closing
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, QUIET, drive, make, points, sql

from botorch_gpei import Choice, Float, Int, Optimizer, StorageError, cli, maximize, minimize
from botorch_gpei.search.related import runs

SOLVENTS = {"water": [80.1, 18], "ethanol": [24.5, 46], "THF": [7.6, 72], "toluene": [2.4, None]}
SPACE = {
    "heat": Float(20, 120),
    "hours": Int(1, 24, log=True),
    "solvent": Choice(list(SOLVENTS), descriptors=SOLVENTS),
}


def f(p):
    return (
        90
        - ((p["heat"] - 85) / 9) ** 2
        - 9 * np.log(p["hours"] / 6) ** 2
        - 25 * (p["solvent"] != "THF")
    )


def rows(count=50, seed=0):
    rng = np.random.default_rng(seed)
    drawn = [
        {"heat": rng.uniform(0, 150), "hours": int(rng.integers(1, 30)), "solvent": str(name)}
        for name in rng.choice(list(SOLVENTS), count)
    ]
    return [p | {"value": round(f(p) / 100, 6)} for p in drawn]


def first_points(source, name=None, direction="maximize", sign=1, **reading):
    optimizer = make(SPACE, direction=direction)
    optimizer.add_related(source, name, **reading)
    return points(drive(optimizer, lambda p: sign * f(p), 6))


def earlier(sign=1, **options):
    optimizer = make(SPACE | {"heat": Float(0, 150), "hours": Int(1, 30)}, **options)
    for row in rows():
        optimizer.add({name: row[name] for name in SPACE}, sign * row["value"])
    optimizer.ask()
    return optimizer


def count(path, table):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def test_the_first_trials_are_good_and_only_they_are_trials():
    for seed in range(4):
        optimizer = make(SPACE, seed=seed)
        assert optimizer.add_related(rows(seed=seed)) == "run 1" and optimizer.trials == []
        drive(optimizer, f, 5)
        assert optimizer.best().params in points(optimizer) and f(optimizer.best().params) > 86
        assert optimizer.weights()["related"]["run 1"] > 0.3


def test_every_source_gives_the_same_suggestions(tmp_path):
    expected = first_points(rows())
    frame = pd.DataFrame(rows())
    frame.rename(columns={"heat": "T", "value": "y"}).to_excel(tmp_path / "a.xlsx", index=False)
    assert first_points(frame) == expected
    found = first_points(tmp_path / "a.xlsx", value="y", columns={"heat": "T"})
    assert [p["heat"] for p in found] == pytest.approx([p["heat"] for p in expected], abs=1e-3)
    assert first_points(earlier(storage=tmp_path / "a.db")) == expected
    assert first_points(tmp_path / "a.db") == expected
    assert first_points(earlier(-1, direction={"loss": "minimize"})) == expected
    assert first_points(earlier(), direction="minimize", sign=-1) == expected
    assert (
        points(maximize(f, SPACE, 40, related=[tmp_path / "a.db"], callback=six, **QUIET))
        == expected
    )
    found = minimize(lambda p: -f(p), SPACE, 6, related={"a": earlier()}, **QUIET)
    assert points(found) == expected and list(found.weights()["related"]) == ["a"]


def six(optimizer, trial):
    return trial.number == 5


def test_a_table_may_lack_a_column_a_cell_or_a_result_and_have_other_choices():
    frame = pd.DataFrame(rows(80)).drop(columns="hours").astype(object)
    frame.loc[0, "heat"], frame.loc[1, "value"], frame.loc[2, "value"] = None, None, "failed"
    frame.loc[3, "solvent"] = "DMSO"
    optimizer = make(SPACE)
    with pytest.warns(
        UserWarning, match=r"lacks \['hours'\].*no 'heat'.*no choice such as .*'DMSO'"
    ):
        optimizer.add_related(frame)
    assert len(optimizer._history.related["run 1"].trials) == 79
    assert 65 < optimizer.ask().params["heat"] < 105


def test_outcomes_match_by_name_and_candidates_are_kept_to():
    problem = {
        "direction": {"y": "maximize", "cost": "minimize"},
        "outcome_constraints": ["z <= 1"],
    }
    optimizer = make(SPACE, **problem)
    table = pd.DataFrame(rows()).rename(columns={"value": "y"})
    with pytest.warns(UserWarning, match="no column 'cost'"):
        optimizer.add_related(table.assign(z=table.heat / 100), "old")
    offered = [{name: row[name] for name in SPACE} for row in rows(200, 1)]
    offered = [p for p in offered if 20 <= p["heat"] <= 120 and p["hours"] <= 24]
    for _ in range(10):
        p = (trial := optimizer.ask(offered)).params
        assert p in offered
        optimizer.tell(trial, {"y": f(p), "cost": p["hours"], "z": p["heat"] / 100})
    found = {name: optimizer.weights(name)["related"]["old"] for name in ("y", "cost", "z")}
    assert found["y"] > 0.3 and found["z"] > 0.3 and np.isnan(found["cost"])


def test_a_metric_with_our_objectives_name_counts_before_another_objective():
    old = make(SPACE | {"heat": Float(0, 150), "hours": Int(1, 30)}, direction={"cost": "minimize"})
    for row in rows():
        old.add({name: row[name] for name in SPACE}, {"cost": row["heat"], "value": row["value"]})
    assert first_points(old) == first_points(rows())


def test_a_resumed_or_pickled_run_keeps_both(tmp_path, monkeypatch):
    path, old = tmp_path / "run.db", tmp_path / "old.db"
    earlier(storage=old)
    maximize(f, SPACE, 5, related=[old], storage=path, **QUIET)
    optimizer = maximize(f, SPACE, 8, related=[old], storage=path, **QUIET)
    assert count(path, "related") == count(path, "descriptors") == 1
    old.unlink()
    bare = SPACE | {"solvent": Choice(list(SOLVENTS))}
    stored = pickle.dumps(optimizer)
    monkeypatch.setattr("botorch_gpei._utils.pickling._fingerprint", lambda: 0)
    twins = Optimizer.load(path), make(bare, storage=path), pickle.loads(stored)
    assert twins[0].weights() == twins[1].weights() == twins[2].weights()
    assert twins[0].weights()["related"][str(old)] > 0.3
    assert all(twin.space == SPACE for twin in twins)


def test_a_correction_gives_what_a_new_run_would_without_fitting_the_related_run_again():
    optimizer, fresh = make(SPACE), make(SPACE)
    optimizer.add_related(rows()), fresh.add_related(rows())
    drive(optimizer, f, 6).amend(2, 80.0)
    fresh.add_table(optimizer.records())
    with patch.object(runs, "_fitted", side_effect=AssertionError):
        found = optimizer.weights()
    assert found == fresh.weights()


def test_what_is_replaced_stays_on_file(tmp_path):
    path = tmp_path / "run.db"
    optimizer = drive(make(SPACE, storage=path), f, 1)
    optimizer.add_related(rows(), "old")
    with pytest.warns(UserWarning, match="'old' is replaced"):
        optimizer.add_related(rows(20, 1), "old")
    other = Choice(list(SOLVENTS), descriptors={name: len(name) for name in SOLVENTS})
    with pytest.warns(UserWarning, match="space has changed: 'solvent' .* with the descriptors"):
        make(SPACE | {"solvent": other}, storage=path)
    loaded = Optimizer.load(path)
    assert loaded.space["solvent"] == other and len(loaded._history.related["old"].trials) == 20
    assert count(path, "related") == count(path, "descriptors") == 2


def test_a_run_that_no_longer_fits_is_kept_and_passed_over(tmp_path):
    make(SPACE, storage=tmp_path / "run.db").add_related(rows(), "old")
    with pytest.warns(UserWarning, match="'old' shares no parameter .* passed over"):
        assert make(storage=tmp_path / "run.db").ask().params == make().ask().params
    assert count(tmp_path / "run.db", "related") == 1


def test_a_version_3_file_opens_whole(tmp_path):
    optimizer = Optimizer.load(shutil.copy(DATA / "run-v3.db", tmp_path))
    assert optimizer.space == SPACE and [t.state for t in optimizer.trials] == [
        "complete",
        "pending",
    ]
    (name, related), *others = optimizer._history.related.items()
    assert (name, others, related.objectives) == ("2025 \u00e9t\u00e9", [], {"value": "maximize"})
    assert [(t.params, t.state, t.value, t.sem) for t in related.trials] == [
        ({"heat": 130.0, "hours": 2, "solvent": "THF"}, "complete", 0.5, 0.125),
        ({"heat": 80.0, "solvent": "DMSO"}, "complete", 0.75, None),
        ({"heat": 10.0, "hours": 30, "solvent": "water"}, "failed", None, None),
    ]
    assert optimizer.ask().number == 2 and optimizer.weights()["related"].keys() == {name}


@pytest.mark.filterwarnings("ignore:'size' has no choice such as")
@pytest.mark.parametrize("version", [1, 2])
def test_an_older_file_takes_a_related_run_and_serves_as_one(version, tmp_path):
    path, source = (shutil.copy(DATA / f"run-v{version}.db", tmp_path / name) for name in "ab")
    optimizer = Optimizer.load(path)
    fresh = make(optimizer.space, direction=optimizer.direction)
    fresh.add_related(source)
    assert source.read_bytes() == (DATA / f"run-v{version}.db").read_bytes()
    optimizer.add_related([row for row in optimizer.records() if row["state"] == "complete"], "a")
    loaded = Optimizer.load(path)
    assert loaded.trials == Optimizer.load(source).trials and list(loaded._history.related) == ["a"]


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE descriptors SET numbers = x'00'",
        "UPDATE descriptors SET choices = 3",
        "DELETE FROM descriptors",
        "UPDATE related SET trials = '[[0]]'",
    ],
)
def test_damage_is_named(damage, tmp_path):
    sql(path := shutil.copy(DATA / "run-v3.db", tmp_path), damage)
    with pytest.raises(StorageError, match="damaged"):
        Optimizer.load(path)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: [{"pH": 7, "value": 1}], "must share a parameter"),
        (lambda: drive(make(), lambda p: p["x"], 3), "shares no parameter"),
        (lambda: [row | {"value": None} for row in rows()], "has no result"),
        (lambda: [row | {"value": "failed"} for row in rows()], "has no result"),
        (lambda: make(SPACE), "has no result"),
        (lambda: [*rows(), rows()[0] | {"heat": "warm"}], "row 50, column 'heat'"),
    ],
)
def test_a_bad_run_changes_nothing(source, message, tmp_path):
    optimizer = make(SPACE, storage=(path := tmp_path / "run.db"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        optimizer.add_related(source())
    with pytest.raises(ValueError, match=message):
        maximize(f, SPACE, 3, related=[source()], storage=tmp_path / "new.db", **QUIET)
    assert path.read_bytes() == before and not (tmp_path / "new.db").exists()
    assert optimizer.ask().params == make(SPACE).ask().params


def test_a_run_is_not_related_to_itself(tmp_path):
    optimizer = earlier(storage=tmp_path / "run.db")
    for source in (optimizer, tmp_path / "run.db"):
        with pytest.raises(ValueError, match="to itself"):
            optimizer.add_related(source)
    with pytest.raises(ValueError, match="to itself"):
        maximize(f, SPACE, 60, related=tmp_path / "run.db", storage=tmp_path / "run.db")


def test_maximize_adds_to_the_stored_related_runs_and_knows_them_again(tmp_path):
    optimizer = make(SPACE, storage=(path := tmp_path / "run.db"))
    optimizer.add_related(rows()), optimizer.add_related(rows(seed=1), "named")
    optimizer = maximize(f, SPACE, 2, related=[rows(seed=2), rows(seed=1)], storage=path, **QUIET)
    assert list(optimizer.weights()["related"]) == ["run 1", "named", "run 2"]


def test_the_command_adds_results_and_related_runs_and_shows_their_weights(tmp_path, capsys):
    def command(*words):
        status = cli.main([*map(str, words)])
        return status, "".join(capsys.readouterr())

    path, table = tmp_path / "run.db", tmp_path / "old.csv"
    make(SPACE, storage=path)
    earlier(-1, storage=tmp_path / "old.db")
    pd.DataFrame(rows(40, 1)).rename(columns={"value": "y"}).to_csv(table, index=False)
    found = command("add", path, table, "--related", "2025", "--columns", "value=y")
    assert found == (0, "Recorded the related run 2025: 40 rows\n")
    assert "Related runs: 2025 (40 rows)" in command("show", path)[1]
    status, text = command("add", path, tmp_path / "old.db")
    assert status == 1 and "give --related NAME" in text
    assert command("add", path, tmp_path / "old.db", "--related", "upside down")[0] == 0
    pd.DataFrame(rows(60, 2)).query("20 < heat < 120 and hours < 25").to_csv(table, index=False)
    added = len(pd.read_csv(table))
    assert command("add", path, table) == (0, f"Recorded {added} complete\n")
    text = command("show", path)[1]
    with pytest.warns(UserWarning, match="'upside down' points the wrong way"):
        weights = Optimizer.load(path).weights()
    assert "warning: the related run 'upside down' points the wrong way" in text
    lines = [line.split() for line in text.splitlines()]
    assert ["related", "run", "2025", f"{weights['related']['2025']:.2f}"] in lines
    assert ["descriptors", "of", "solvent", f"{weights['descriptors']['solvent']:.2f}"] in lines
