import copy
import multiprocessing
import pickle

import optuna
import pytest

from botorch_gpei.integrations.optuna import GPEISampler
from botorch_gpei.search.engine import Engine

optuna.logging.set_verbosity(optuna.logging.ERROR)


def point(trial):
    return trial.suggest_float("x", 0, 1), trial.suggest_int("n", 0, 9)


def first_point(sampler):
    return point(optuna.create_study(sampler=sampler).ask())


def workers(count):
    storage = optuna.storages.InMemoryStorage()
    options = {"study_name": "shared", "storage": storage, "load_if_exists": True}
    return [optuna.create_study(sampler=GPEISampler(seed=0), **options) for _ in range(count)]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
@pytest.mark.parametrize(("seed", "distinct"), [(None, 3), (0, 1)])
def test_copies_differ_unless_seeded(clone, seed, distinct):
    sampler = GPEISampler(seed)
    assert len({first_point(clone(sampler)) for _ in range(3)}) == distinct


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forks_of_an_unseeded_sampler_differ():
    sampler, context = GPEISampler(device="cpu"), multiprocessing.get_context("fork")
    points = context.Queue()
    for _ in range(3):
        child = context.Process(target=lambda: points.put(first_point(sampler)))
        child.start()
        child.join()
    assert len({points.get(timeout=30) for _ in range(3)}) == 3


def test_workers_with_one_seed_do_not_collide():
    studies, seen = workers(3), set()
    for _ in range(5):
        trials = [study.ask() for study in studies]
        for trial in trials:  # each is under way before any has all its parameters
            trial.suggest_float("x", 0, 1)
        points = [point(trial) for trial in trials]
        assert len(set(points)) == 3
        seen.update(points)
        for study, trial, (x, n) in zip(studies, trials, points, strict=True):
            study.tell(trial, (x - 0.3) ** 2 + (n - 4) ** 2 / 50)
    assert len(seen) == 15


def test_workers_with_one_seed_draw_a_new_parameter_apart():
    trials = [study.ask() for study in workers(3)]
    for trial in trials:
        trial.suggest_float("x", 0, 1)
    assert len({trial.suggest_float("y", 0, 1) for trial in trials}) == 3


def test_a_point_taken_by_another_worker_meanwhile_is_given_up(monkeypatch):
    first, second = workers(2)
    first.optimize(lambda trial: sum(point(trial)), 8)
    suggest, rival = Engine.suggest, []

    def slow(self, q, *, step, **options):
        if step == 8 and not rival:
            rival.append(point(second.ask()))
        return suggest(self, q, step=8, **options)  # both would choose alike

    monkeypatch.setattr(Engine, "suggest", slow)
    assert point(first.ask()) != pytest.approx(rival[0], abs=1e-3)
