import math
import statistics

import optuna
import pytest
from optuna import pruners
from optuna.trial import TrialState

from botorch_gpei.integrations.optuna import GPEISampler
from botorch_gpei.search.engine import Engine

optuna.logging.set_verbosity(optuna.logging.ERROR)

SPACE = {"x": optuna.distributions.FloatDistribution(0, 1)}
CURVES = {
    "falling": lambda loss, step: loss + 1 / (step + 1),
    "rising": lambda loss, step: loss - 1 / (step + 1),
    "fanning out": lambda loss, step: (loss + 1) * (step + 1) / 10,
    "other units": lambda loss, step: 100 * loss + 50 / (step + 1),
}


def add(study, x, reports, value=None):
    state = TrialState.PRUNED if value is None else TrialState.COMPLETE
    options = {"params": {"x": x}, "distributions": SPACE, "intermediate_values": reports}
    study.add_trial(optuna.create_trial(state=state, value=value, **options))


@pytest.fixture
def told(monkeypatch):
    """The last value that any search was told at each x."""
    values, observe = {}, Engine.observe

    def spy(self, X, Y, Yvar, **marks):
        values.update(zip(X[:, 0].tolist(), Y[:, 0].tolist(), strict=True))
        observe(self, X, Y, Yvar, **marks)

    monkeypatch.setattr(Engine, "observe", spy)
    return values


@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_a_pruned_trial_counts_with_the_value_it_would_have_reached(told, curve, direction, sign):
    study = optuna.create_study(sampler=GPEISampler(seed=0), direction=direction)
    for x, steps in [(0.1, 10), (0.7, 1), (0.2, 10), (0.5, 4), (0.4, 10), (0.9, 7), (0.3, 10)]:
        reports = {step: sign * curve(x, step) for step in range(steps)}
        add(study, x, reports, sign * x if steps == 10 else None)
        study.sampler.best(study)  # estimates made from one curve must be revised later
    assert told == pytest.approx({x: sign * x for x in told})
    assert len(told) == 7


@pytest.mark.filterwarnings("ignore:WilcoxonPruner is experimental")
def test_wilcoxon_steps_are_instances(told):
    study = optuna.create_study(sampler=GPEISampler(seed=0), pruner=pruners.WilcoxonPruner())
    add(study, 0.1, {0: 1.0, 1: 5.0, 2: 3.0}, 3.0)
    add(study, 0.5, {2: 3.0, 0: 5.0})  # behind by 0 and by 4
    study.sampler.best(study)
    assert told[0.5] == pytest.approx(5.0)


def test_a_pruned_trial_is_never_recommended_and_may_be_a_failure(told):
    study = optuna.create_study(sampler=GPEISampler(seed=0))
    add(study, 0.0, {})
    add(study, 0.1, {0: 1.0, 1: math.nan})
    for _ in range(6):
        add(study, 0.2, {0: 1.0})
    with pytest.raises(ValueError, match="no result yet"):
        study.sampler.best(study)
    for value in (1.0, 3.0, 2.0):
        add(study, 0.8, {0: value}, value)
    assert study.sampler.best(study).params == {"x": 0.8}
    assert math.isnan(told[0.0]) and math.isnan(told[0.1])


@pytest.mark.parametrize(
    ("pruner", "curve", "sign"),
    [
        (pruners.SuccessiveHalvingPruner, "falling", 1),
        (lambda: pruners.HyperbandPruner(1, 10), "rising", -1),
        (lambda: pruners.PercentilePruner(10, n_startup_trials=2), "fanning out", -1),
    ],
)
def test_the_search_converges_under_a_pruner(pruner, curve, sign):
    def objective(trial):
        loss = sum((trial.suggest_float(name, 0, 1) - 0.3) ** 2 for name in "xyz")
        loss += 0.2 * (trial.suggest_categorical("kind", ["a", "b"]) == "a")
        for step in range(10):
            trial.report(sign * CURVES[curve](loss, step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return sign * loss

    losses = []
    for seed in range(3):
        direction = "minimize" if sign > 0 else "maximize"
        study = optuna.create_study(
            study_name="bowl", sampler=GPEISampler(seed), pruner=pruner(), direction=direction
        )
        study.optimize(objective, 30)
        losses.append(sign * study.trials[study.sampler.best(study).number].value)
    assert statistics.median(losses) < 2e-5  # out of reach if pruned trials count as failures
