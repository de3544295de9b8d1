import math
import multiprocessing
import os
import resource
import shutil
import signal
import tempfile
import time
from pathlib import Path

import pytest
from helpers import DATA, drive, make, sql, toy
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from botorch_gpei import Choice, Float, HypercubeSplit, Int, Optimizer, StorageError, Trial

SPACE = {
    "x": Float(1e-3, 1, log=True),
    "n": Int(0, 6, step=2),
    "c": Choice(["a", 1, 1.0, True, None]),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a run?#%20.db"


class Diary(RuleBasedStateMachine):
    """The optimiser against a plain list of [params, state, value, sem]."""

    values = st.one_of(st.floats(), st.floats(-3, 3), st.none())
    sems = st.one_of(st.none(), st.floats(0, 2))

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.path, self.told = Path(self.folder.name) / "run.db", []
        self.optimizer = make(SPACE, storage=self.path)

    def teardown(self):
        self.folder.cleanup()

    def pending(self):
        return [number for number, entry in enumerate(self.told) if entry[1] == "pending"]

    @staticmethod
    def outcome(value, sem):
        good = value is not None and math.isfinite(value)
        return ["complete", value, sem] if good else ["failed", None, None]

    @rule(n=st.integers(1, 3))
    def ask(self, n):
        self.told += [[t.params, "pending", None, None] for t in self.optimizer.ask_batch(n)]

    @precondition(pending)
    @rule(data=st.data(), value=values, sem=sems)
    def tell(self, data, value, sem):
        number = data.draw(st.sampled_from(self.pending()))
        self.optimizer.tell(number, value, sem)
        self.told[number][1:] = self.outcome(value, sem)

    @precondition(pending)
    @rule(data=st.data())
    def fail(self, data):
        number = data.draw(st.sampled_from(self.pending()))
        self.optimizer.fail(self.optimizer.trials[number], "why")
        self.told[number][1] = "failed"

    @rule(x=st.floats(1e-3, 1), c=st.sampled_from(SPACE["c"].choices), value=values, sem=sems)
    def add(self, x, c, value, sem):
        self.optimizer.add({"x": x, "n": 2, "c": c}, value, sem)
        self.told.append([{"x": x, "n": 2, "c": c}, *self.outcome(value, sem)])

    @rule(load=st.booleans())
    def reopen(self, load):
        load = load and self.told
        self.optimizer = Optimizer.load(self.path) if load else make(SPACE, storage=self.path)

    @precondition(lambda self: any(entry[1] == "complete" for entry in self.told))
    @rule()
    def best(self):
        best = self.optimizer.best()
        assert self.told[best.number][:2] == [best.params, "complete"]
        assert not math.isnan(best.mean) and best.sem >= 0

    @invariant()
    def agrees(self):
        assert [[t.params, t.state, t.value, t.sem] for t in self.optimizer.trials] == self.told


TestDiary = Diary.TestCase
TestDiary.settings = settings(max_examples=25, stateful_step_count=30)


@settings(max_examples=25)
@given(st.lists(st.text(st.characters()), min_size=2, max_size=3, unique=True))
def test_any_text_round_trips(texts):
    texts = [*texts, "'); DROP TABLE trials; --\0\ud800"]
    space = {text: Choice([*texts, math.inf, 2**70]) for text in texts}
    with tempfile.TemporaryDirectory() as folder:
        optimizer = make(space, storage=f"{folder}/run.db")
        for text in [*texts, math.inf, 2**70]:
            optimizer.add(dict.fromkeys(texts, text), 1.0)
        optimizer.fail(optimizer.ask(), texts[-1])
        assert make(space, storage=f"{folder}/run.db").trials == optimizer.trials


def test_opening_writes_nothing_and_no_lock_is_held(path):
    optimizer = make(storage=path)
    trial = drive(optimizer, toy, 5).ask()
    before = path.read_bytes(), path.stat().st_mtime_ns
    assert Optimizer.load(path).best() == make(storage=path).best()
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before
    assert os.listdir(path.parent) == [path.name]
    sql(path, "BEGIN EXCLUSIVE")
    assert make(storage=path).tell(trial, 1.0).state == "complete"


def test_a_run_is_stored_at_once_and_may_be_restated_until_it_has_trials(path):
    make(storage=path, seed=None)
    before = path.read_bytes()
    assert make(storage=path, seed=None).trials == [] and path.read_bytes() == before
    make(SPACE, storage=path, direction="minimize")
    assert Optimizer.load(path).ask() == make(SPACE, direction="minimize").ask()


def test_load_restores_the_algorithm_its_settings_and_the_seed(path):
    options = {"algorithm": "improved-gp-ei", "split": HypercubeSplit(1.5), "nu": math.inf}
    make(storage=path, seed=None, **options).add({"x": 0.5}, 1.0)
    twin = Optimizer.load(shutil.copy(path, path.with_name("twin.db")))
    assert twin.model.split == HypercubeSplit(1.5) and twin.ask() == Optimizer.load(path).ask()


def test_another_problem_is_refused_but_another_order_is_not(path):
    make(SPACE, storage=path).ask()
    before = path.read_bytes()
    for options, message in [
        ({"space": SPACE, "direction": "minimize"}, "direction"),
        ({"space": SPACE | {"n": Float(0, 8)}}, "parameter 'n'"),
        ({"space": SPACE | {"c": Int(0, 4)}}, "parameter 'c'"),
        ({"space": SPACE | {"z": (0, 1)}}, "parameter 'z' is absent"),
        ({"space": SPACE, "omega": lambda n: 1}, "cannot be stored"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(storage=path, **options)
    assert len(make(dict(reversed(SPACE.items())), storage=path).trials) == 1
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: sql(p, "PRAGMA user_version = 5"), "format version 5"),
        (lambda p: sql(p, "PRAGMA application_id = 0"), "not a botorch-gpei run"),
        (lambda p: p.write_text("x,value\n0.5,1\n"), "not a botorch-gpei run"),
        (lambda p: p.write_text("\n"), "not a botorch-gpei run"),
        (lambda p: p.write_bytes(p.read_bytes()[:5000]), "malformed"),
        (lambda p: sql(p, "DELETE FROM trials WHERE number = 0"), "trial 0 is missing"),
        (lambda p: sql(p, "UPDATE trials SET value = 'high'"), "damaged"),
        (lambda p: sql(p, "UPDATE trials SET params = '{}'"), "damaged"),
        (lambda p: sql(p, "UPDATE run SET header = '[]'"), "damaged"),
    ],
)
def test_a_file_that_is_not_a_sound_run_is_refused_untouched(path, spoil, message):
    drive(make(storage=path), toy, 2)
    spoil(path)
    before = path.read_bytes()
    for opener in (Optimizer.load, lambda p: make(storage=p)):
        with pytest.raises(StorageError, match=message):
            opener(path)
    assert path.read_bytes() == before


def test_missing_places_are_named(path):
    with pytest.raises(FileNotFoundError, match="no run file"):
        Optimizer.load(path)
    with pytest.raises(StorageError, match="folder does not exist"):
        make(storage=path / "run.db")


@pytest.mark.parametrize("started", [False, True])
def test_an_overtaken_writer_is_refused(path, started):
    slow = drive(make(storage=path), toy, 2 * started)
    fast, before = drive(make(storage=path), toy, 1), slow.trials
    for act in (slow.ask, lambda: slow.add({"x": 0.5}, 1.0)):
        with pytest.raises(StorageError, match="another optimiser has written"):
            act()
    assert slow.trials == before and Optimizer.load(path).trials == fast.trials


def test_a_full_disk_changes_nothing_and_the_call_can_be_repeated(path):
    optimizer = drive(make(storage=path), toy, 2)
    trial, before = optimizer.ask(), path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 8192, limits[1]))
    try:
        with pytest.raises(StorageError, match="full"):
            optimizer.fail(trial, "long " * 50_000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert optimizer.trials[2].state == "pending" and path.read_bytes() == before
    optimizer.tell(trial, 1.0)
    assert Optimizer.load(path).trials == optimizer.trials


def write_forever(path, pipe):
    optimizer = make(storage=path)
    for _ in range(100_000):
        pipe.send(optimizer.add({"x": 0.5}, len(optimizer.trials)).number)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_results_survive_sigkill_at_any_moment(path):
    context = multiprocessing.get_context("fork")
    for attempt in range(20):
        receiver, sender = context.Pipe(duplex=False)
        writer = context.Process(target=write_forever, args=(path, sender))
        writer.start()
        told = receiver.recv()
        time.sleep(attempt * 0.0007)
        os.kill(writer.pid, signal.SIGKILL)
        writer.join()
        while receiver.poll():
            told = receiver.recv()
        values = [trial.value for trial in Optimizer.load(path).trials]
        assert values in (list(range(told + 1)), list(range(told + 2)))


def test_a_version_1_file_opens_whole_and_resumes(path):
    shutil.copy(DATA / "run-v1.db", path)
    optimizer = Optimizer.load(path)
    assert optimizer.direction == "minimize"
    assert optimizer.space == SPACE | {"c": Choice(("a", 1, 1.0, True, None))}
    assert optimizer.trials == [
        Trial(0, {"x": 0.5, "n": 2, "c": "a"}, "complete", 1.5),
        Trial(1, {"x": 0.01, "n": 6, "c": None}, "complete", -0.25, 0.125),
        Trial(2, {"x": 1.0, "n": 0, "c": True}, "failed", reason="oven broke"),
        Trial(3, {"x": 0.25, "n": 4, "c": 1.0}),
    ]
    optimizer.tell(3, 2.0)
    assert optimizer.ask().number == 4
