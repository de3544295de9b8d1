import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import PAPER, dense_gp, drive, make, points, toy
from scipy.stats import norm

from botorch_gpei import CapacitySplit, Choice, Float, Int
from botorch_gpei.loop.space.space import Space


@pytest.mark.parametrize("algorithm", ["auto", *PAPER])
def test_every_algorithm_finds_a_peak_and_a_seed_fixes_the_run(algorithm):
    def run(seed):
        return drive(make(algorithm=algorithm, seed=seed, budget=25), lambda p: 1 + 8 * toy(p), 25)

    first = run(0)
    assert first.best().params["x"] == pytest.approx(0.3, abs=0.06)
    assert first.best().params in points(first)
    assert points(first) == points(run(0)) != points(run(1))


@pytest.mark.parametrize("algorithm", PAPER)
def test_a_step_maximises_the_papers_formula(algorithm):
    """With a horizon of 256 in one dimension the first cover has 4 cells, of up to 63 points."""
    optimizer = drive(make(algorithm=algorithm, budget=256), lambda p: math.sin(9 * p["x"]), 14)
    X = torch.tensor([[t.params["x"]] for t in optimizer.trials], dtype=torch.float64)
    y = torch.tensor([t.value for t in optimizer.trials], dtype=torch.float64)
    T = torch.tensor([optimizer.ask().params["x"], *np.linspace(0, 1, 800)])[:, None].double()
    cells = 4 if algorithm in PAPER[2:] else 1
    values = np.zeros(len(T))
    for cell in range(cells):
        own, here = ((A[:, 0] * cells).floor().clamp_max(cells - 1) == cell for A in (X, T))
        mean, covariance = dense_gp(X[own], y[own], 0.01, T[here])
        prior = dense_gp(X[:0], y[:0], 0.01, X[own])[1]
        confidence = torch.logdet(torch.eye(len(prior)) + prior / 0.01) / 2 + 1 + math.log(20)
        deviation = covariance.diag().sqrt()
        if algorithm == "pi-gp-ucb":
            values[here] = mean + (1 + (2 * confidence).sqrt()) * deviation
            continue
        polylog = math.sqrt(math.log(256) * math.log(math.log(256)))
        spread = deviation * {"gp-ei": 1, "modified-gp-ei": confidence.sqrt()}.get(
            algorithm, polylog
        )
        z = (mean - (dense_gp(X[own], y[own], 0.01, X[own])[0].max() if own.any() else 0)) / spread
        values[here] = spread.numpy() * (z.numpy() * norm.cdf(z) + norm.pdf(z))
    assert values[0] >= values.max() * (1 - 1e-3)


@pytest.mark.parametrize("nu", [1.5, math.inf])
def test_the_papers_settings_can_be_changed(nu):
    options = {"nu": nu, "lengthscale": 0.5, "noise_variance": 0.2, "split": CapacitySplit(4, 0)}
    optimizer = drive(make(algorithm="gp-ei", **options), toy, 8)
    cells = optimizer.model.cells
    kernel = cells[0].gp.covar_module.base_kernel
    assert len(cells) > 1 and getattr(kernel, "nu", math.inf) == nu
    assert kernel.lengthscale.item() == pytest.approx(0.5)
    assert cells[0].gp.likelihood.noise.max().item() == pytest.approx(0.2)


@pytest.mark.parametrize("algorithm", ["auto", "improved-gp-ei"])
def test_watching_a_run_does_not_change_it(algorithm):
    def run(watch):
        optimizer = make(algorithm=algorithm)
        for _ in range(6):
            for trial in optimizer.ask_batch(3):
                optimizer.tell(trial, math.sin(20 * trial.params["x"]))
                if watch:
                    optimizer.best()
                    optimizer.model.update(torch.rand(1, 1), torch.ones(1, 1))
        return points(optimizer)

    assert run(True) == run(False)


def test_the_model_is_an_ordinary_differentiable_one():
    optimizer = make()
    assert optimizer.model is None
    X = torch.tensor([[0.9]], dtype=torch.float64, requires_grad=True)
    model = drive(optimizer, toy, 8).model
    model.posterior(X).mean.backward()
    slope = (model.posterior(X + 1e-6).mean - model.posterior(X - 1e-6).mean) / 2e-6
    assert X.grad != 0 and X.grad.item() == pytest.approx(slope.item(), rel=1e-4)


def test_a_mixed_space_is_searched():
    space = {
        "rate": Float(1e-5, 1, log=True),
        "layers": Int(1, 256, log=True),
        "kind": Choice(["a", "b", None, 4]),
        "flag": Choice([False, True]),
    }

    def f(p):
        misses = (math.log10(p["rate"]) + 3) ** 2 + (math.log2(p["layers"]) - 3) ** 2 / 2
        return misses + 2 * (p["kind"] is not None) + (not p["flag"])

    best = drive(make(space, direction="minimize"), f, 60).best()
    assert f(best.params) < 0.1 and type(best.params["layers"]) is int


def test_a_choice_has_no_order_in_the_model():
    optimizer = make({"c": Choice(list("abcde"))})
    optimizer.add({"c": "a"}, 1.0)
    optimizer.add({"c": "e"}, 0.0)
    means = optimizer.model.posterior(torch.eye(5).double()[1:4]).mean
    assert means.max() - means.min() < 1e-9


@pytest.mark.parametrize(
    "parameter", [Int(3, 40, 4), Int(1, 900, log=True), Int(2, 50, 6, log=True)]
)
def test_the_acquisition_sees_the_point_that_is_suggested(parameter):
    space = Space({"n": parameter, "c": Choice([1, 2, 3]), "b": Choice([0, 1])})
    domain = space.problem.domain("cpu")
    U = torch.rand(200, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    told = [space.encode(space.accept(space.decode(x))) for x in domain.decode(U).tolist()]
    torch.testing.assert_close(domain.snap(U), domain.encode(torch.tensor(told, dtype=U.dtype)))


@pytest.mark.parametrize("algorithm", ["auto", "improved-gp-ei"])
def test_candidates_are_picked_as_given(algorithm):
    optimizer = make(algorithm=algorithm)
    candidates = [{"x": x} for x in np.linspace(0.01, 0.97, 25)]
    batch = optimizer.ask_batch(5, candidates)
    assert len({trial.params["x"] for trial in batch}) == 5
    for _ in range(20):
        trial = optimizer.ask(candidates)
        optimizer.tell(trial, 1 + 10 * toy(trial.params))
    assert all(params in candidates for params in points(optimizer))
    assert optimizer.best().params["x"] == pytest.approx(0.3, abs=0.06)
    assert len(optimizer.ask_batch(3, candidates[:2])) == 3


@pytest.mark.parametrize("algorithm", ["auto", "gp-ei"])
def test_a_known_sem_weighs_a_result(algorithm):
    optimizer = make(algorithm=algorithm)
    for x in np.linspace(0, 1, 11):
        optimizer.add({"x": x}, 10 * toy({"x": x}), sem=0.01 if x < 0.5 else None)
        optimizer.best()
    optimizer.tell(optimizer.ask([{"x": 0.75}]), 5.0, sem=20.0)
    best = optimizer.best()
    assert best.params["x"] == pytest.approx(0.3) and best.sem < 0.03
    assert optimizer.trials[-1].sem == 20


def test_results_may_come_in_any_order_or_never():
    optimizer = make()
    for _ in range(7):
        for trial in optimizer.ask_batch(4)[:0:-1]:
            optimizer.tell(trial.number, toy(trial.params))
    assert [t.state for t in optimizer.trials] == ["pending", *["complete"] * 3] * 7
    assert optimizer.best().params["x"] == pytest.approx(0.3, abs=0.02)


def test_records_are_safe_from_their_readers():
    optimizer = make()
    trial = optimizer.ask()
    x = trial.params.pop("x")
    optimizer.trials.clear()
    assert optimizer.tell(trial, 1).params == optimizer.best().params == {"x": x}


def test_results_go_to_pandas_and_print_readably():
    optimizer = make({"value": (0, 1), "kind": Choice(["a", "b"])})
    optimizer.add({"value": 0.25, "kind": "a"}, 1.5, sem=0.1)
    optimizer.fail(optimizer.ask(), "no power")
    frame = pd.DataFrame(optimizer.records())
    assert frame.loc[0, ["value", "params.value", "kind"]].tolist() == [1.5, 0.25, "a"]
    assert frame.reason[1] == pd.DataFrame(optimizer.trials).reason[1] == "no power"
    shown = "Trial(0, value=1.5, sem=0.1, params={'value': 0.25, 'kind': 'a'})"
    assert repr(optimizer.trials[0]) == shown
    assert "1 complete, 1 failed, 0 pending" in repr(optimizer)
    assert repr(optimizer.best()).startswith("Best(mean=1.5, sem=0.0")


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: make({f"x{i}": (0, 1) for i in range(513)}), "limit is 512"),
        (lambda: make({"c": Choice(range(257))}), "1 to 256 choices"),
        (lambda: make().ask_batch(16_385), "limit of 16384"),
        (lambda: make(budget=1_000_001), "limit of 1,000,000"),
        (lambda: make(algorithm="gp-ei", budget=10_001), "limit of 10,000"),
        (lambda: make().ask([]), "candidates is empty"),
        (lambda: make().ask([{"x": 0.5}, {"x": 2}]), "candidate 1: parameter 'x'"),
        (lambda: make(lengthscale=1), "no setting 'lengthscale'"),
        (lambda: make(algorithm="gp-ei", omega=0), "omega must be positive"),
        (lambda: make(algorithm="pi-gp-ucb", delta=2), "delta"),
        (lambda: make(device="cuda:99"), "not available"),
        (lambda: make(device="gpu"), "unknown device"),
        (lambda: make(seed=-1), "seed"),
    ],
)
def test_limits_and_bad_options_are_named(act, message):
    with pytest.raises((ValueError, TypeError), match=message):
        act()
