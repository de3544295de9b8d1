import io
import math
import warnings

import numpy as np
import pytest
from matplotlib import pyplot

from botorch_gpei import CapacitySplit, Choice, Float, Int, Optimizer, minimize, plots

NAME = r"cost $\bad{$"


def loss(p):
    return 100 + (math.log10(p["rate"]) + 2) ** 2 + (p["n"] - 3) ** 2 / 9 + (p[NAME] == "$a$")


@pytest.fixture(scope="module")
def run():
    space = {"rate": Float(1e-4, 1, log=True), "n": Int(1, 6), NAME: Choice(["$a$", None, 2])}
    optimizer = minimize(loss, space, 45, seed=0, progress=False, split=CapacitySplit(16, 16))
    optimizer.fail(optimizer.ask())
    optimizer.ask()
    return optimizer


@pytest.fixture(autouse=True)
def every_figure_renders():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO())
    pyplot.close("all")


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label)).get_xydata()


def test_history(run):
    ax = pyplot.subplots()[1]
    assert plots.plot_history(run, ax) is ax
    assert drawn(ax, "observed").tolist() == [[t.number, t.value] for t in run.trials[:45]]
    assert drawn(ax, "recommended").tolist() == [[run.best().number, run.best().mean]]
    assert drawn(ax, "failed")[:, 0] == [45] and "lower is better" in ax.get_ylabel()


def test_a_slice_is_in_the_users_units_sign_and_scale(run):
    ax = plots.plot_slice(run, "rate")
    x, mean = drawn(ax, "model").T
    truth = np.array([loss(run.best().params | {"rate": rate}) for rate in x])
    assert ax.get_xscale() == "log" and (x[0], x[-1]) == (1e-4, 1)
    assert np.median(abs(mean - truth)) < 0.15


def test_a_slice_shows_the_cell_borders():
    optimizer = Optimizer({"x": (10, 20)}, direction="maximize", split=CapacitySplit(4, 2))
    for x in np.linspace(10, 20, 12):
        optimizer.add({"x": x}, math.sin(x))
    lines = [line for line in plots.plot_slice(optimizer, "x").lines if line.get_linestyle() == ":"]
    borders = sorted(10 + 10 * cell.bounds[0, 0].item() for cell in optimizer.model.cells)[1:]
    assert [line.get_xdata()[0] for line in lines] == pytest.approx(borders, abs=0.03) and borders


@pytest.mark.parametrize("names", [NAME, ("n", "rate"), ("rate", NAME)])
def test_other_slices_are_labelled(run, names):
    ax = plots.plot_slice(run, names)
    first = names if names == NAME else names[0]
    assert ax.get_xlabel().replace(r"\$", "$") == first and len(drawn(ax, "observed")) == 45
    assert (ax.get_yscale() == "log") == (names[1] == "rate")


def test_each_parameter_against_the_result(run):
    rate, n, choice = plots.plot_parameters(run)
    assert drawn(n, "observed").tolist() == [[t.params["n"], t.value] for t in run.trials[:45]]
    assert rate.get_xscale() == "log" and choice.get_xticklabels()[1].get_text() == "None"


def test_regret_curves_average_logs():
    ax = plots.plot_regret({"_a": [[1, 0.01], [100, 0]], "b": [[10]]}, steps=[5, 9])
    assert ax.lines[0].get_xydata().tolist() == [[5, 1], [9, -3.5]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_a", "b"]


def test_bad_names_are_refused(run):
    for names, message in [("depth", "unknown parameter"), (["n", "n"], "two different")]:
        with pytest.raises(ValueError, match=message):
            plots.plot_slice(run, names)


@pytest.fixture(scope="module")
def trade():
    space = {
        "x": Float(0, 1, step=0.05),
        "size": Choice([16, 64, 256], ordered=True),
        "n": Int(1, 4, when={"size": 256}),
    }
    direction = {"yield": "maximize", NAME: "minimize"}
    optimizer = Optimizer(space, direction=direction, outcome_constraints=["pH >= 6.1"], seed=0)
    for i, x in enumerate(np.linspace(0, 1, 21)):
        params = {"x": x, "size": space["size"].choices[i % 3], "n": 1 + i % 4}
        optimizer.add(params, {"yield": x, NAME: x**2 + (i % 3 == 2), "pH": 10 - 5 * x})
    optimizer.add(params, {"yield": 1.0})
    return optimizer


def test_the_front_and_the_results_behind_it(trade):
    (ax,) = plots.plot_pareto(trade)
    front = [[best.outcomes["yield"], best.outcomes[NAME]] for best in trade.pareto()]
    told = [[trial.outcomes["yield"], trial.outcomes[NAME]] for trial in trade.trials[:21]]
    assert drawn(ax, "front").tolist() == front and len(front) > 3
    assert drawn(ax, "observed").tolist() == told[:16] and drawn(ax, "breaks").tolist() == told[16:]
    assert "higher" in ax.get_xlabel() and "lower" in ax.get_ylabel()


def test_a_front_needs_objectives_and_has_a_panel_for_each_pair(run):
    three = Optimizer({"x": (0, 1)}, direction=dict.fromkeys("abc", "minimize"))
    labels = [ax.get_xlabel()[0] + ax.get_ylabel()[0] for ax in plots.plot_pareto(three)]
    assert labels == ["ab", "ac", "bc"]
    with pytest.raises(ValueError, match="two or more objectives"):
        plots.plot_pareto(run)


def test_the_other_plots_show_a_named_outcome_on_a_conditional_space(trade):
    history = plots.plot_history(trade, outcome="pH")
    assert history.get_ylabel() == "pH" and drawn(history, "limit")[0, 1] == 6.1
    x, mean = drawn(plots.plot_slice(trade, "x", outcome="pH"), "model").T
    assert len(x) == 21 and mean == pytest.approx(10 - 5 * x, abs=0.2)
    assert len(drawn(plots.plot_parameters(trade, outcome=NAME)[2], "observed")) == 5
    both = plots.plot_slice(trade, ["n", "size"])
    assert (len(drawn(both, "observed")), len(drawn(both, "breaks"))) == (6, 2)
    with pytest.raises(ValueError, match="unknown outcome"):
        plots.plot_history(trade, outcome="speed")


def test_importances_are_bars_and_the_least_share_one(trade):
    ax = plots.plot_importances(trade, outcome=NAME)
    shares = trade.importances(NAME)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(shares)
    assert [bar.get_width() for bar in ax.patches] == list(shares.values())
    wide = Optimizer({f"x{i}": (0, 1) for i in range(20)}, direction="maximize")
    wide.add(dict.fromkeys(wide.space, 0.5), 1.0)
    ax = plots.plot_importances(wide)
    assert ax.get_yticklabels()[-1].get_text() == "6 others"
    assert ax.patches[-1].get_width() == pytest.approx(6 / 20)


def history_of(values, direction):
    optimizer = Optimizer({"x": (0, 1)}, direction=direction)
    for i, value in enumerate(values):
        optimizer.add({"x": i / len(values)}, value)
    return plots.plot_history(optimizer)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_few_very_poor_results_leave_the_good_ones_room(sign):
    values = [5.0, 900.0, 3.0, 4.0, 2.5, 2.7, 1e6, 2.0, 2.2, 2.1, 3.5, 2.4]
    ax = history_of([*(sign * v for v in values), None], "minimize" if sign > 0 else "maximize")
    low, high = sorted(sign * y for y in ax.get_ylim())
    assert low < 2 and high > 5 and high - low < 6
    poor, failed = drawn(ax, "off the scale"), drawn(ax, "failed")
    assert poor[:, 0].tolist() == [1, 6] and 5 < sign * poor[0, 1] < sign * failed[0, 1] < high
    best = [min(values[: i + 1]) for i in range(13)]
    assert (sign * drawn(ax, "best so far")[:, 1]).tolist() == best


def test_a_converged_run_still_shows_where_it_began():
    ax = history_of([*np.linspace(9, 2, 10), *np.linspace(1.001, 1, 60)], "minimize")
    assert len(drawn(ax, "observed")) == 70


def test_the_best_so_far_meets_the_limits(trade):
    line = drawn(plots.plot_history(trade), "best so far")
    assert line[-1].tolist() == [21, 0.75]  # pH falls below its limit from 0.8 on


def test_the_band_does_not_stretch_a_scores_axis():
    optimizer = Optimizer({"x": (0, 1)}, direction="maximize")
    for x, score in [(0.4, 0.1), (0.45, 0.95), (0.5, 0.9), (0.55, 0.2)]:
        optimizer.add({"x": x}, score)
    ax = plots.plot_slice(optimizer, "x")
    assert ax.dataLim.y0 < -0.2 and ax.get_ylim() == pytest.approx((-0.05, 1.05))


def test_a_slice_marks_what_the_constraints_rule_out():
    def made(constraint):
        space = {"a": (0, 1), "b": (0, 1)}
        optimizer = Optimizer(space, direction="maximize", parameter_constraints=[constraint])
        optimizer.add({"a": 0.3, "b": 0.7}, 1.0)
        return optimizer

    (span,) = plots.plot_slice(made("a + b <= 1"), "a").patches
    assert span.get_x() == pytest.approx(0.3, abs=0.01) and span.get_label() == "not allowed"
    boxes = plots.plot_slice(made("a + b <= 1"), ["a", "b"]).patches
    assert sum(b.get_width() * b.get_height() for b in boxes) == pytest.approx(0.5, abs=0.02)
    for names, note in (("a", "moved to keep"), (["a", "b"], "breaks a parameter constraint")):
        ax = plots.plot_slice(made("a + b == 1"), names)
        assert not ax.patches and note in ax.get_title()


def test_long_names_and_choices_fit_and_stay_apart():
    choices = [f"the same long beginning, {i} in the middle, and the same end" for i in range(12)]
    name, outcome = "a_very_long_name_" * 8, "an outcome with a long name " * 4
    space = {name: Choice(choices), "x\n\x1b": (0, 1)}
    optimizer = Optimizer(space, direction={outcome: "maximize"})
    for i, choice in enumerate(choices):
        optimizer.add({name: choice, "x\n\x1b": i / 12}, i % 5)
    panels = plots.plot_parameters(optimizer)
    assert panels[1].get_xlabel() == r"x\n\x1b"
    for ax in (panels[0], plots.plot_slice(optimizer, name), plots.plot_importances(optimizer)):
        ax.figure.draw_without_rendering()
        labels, whole = ax.get_xticklabels(), ax.figure.bbox.padded(1)
        for text in (*labels, *ax.get_yticklabels()[1:-1], ax.xaxis.label, ax.yaxis.label):
            corners = text.get_window_extent().corners()
            assert not text.get_text() or all(whole.contains(*xy) for xy in corners), text
        assert ax.bbox.height > 2 * ax.figure.dpi
        if labels[0].get_rotation():
            assert len({label.get_text() for label in labels}) == 12
    assert panels[0].get_xticklabels()[0].get_rotation() == 45


def mixture():
    optimizer = Optimizer(
        dict.fromkeys("abc", Float(0, 1)),
        direction={"gloss": "maximize", "cost": "minimize"},
        parameter_constraints=["a + b + c == 1"],
        seed=0,
    )
    for trial in optimizer.ask_batch(25):
        a, b, c = trial.params.values()
        optimizer.tell(trial, {"gloss": 3 * a + b + c, "cost": a + b / 2})
    return optimizer


def test_a_slice_of_a_mixture_stays_in_the_mixture():
    ax = plots.plot_slice(mixture(), "a", outcome="gloss")
    (curve,) = (line for line in ax.lines if line.get_label().startswith("model"))
    a, gloss = curve.get_data()
    assert gloss == pytest.approx(1 + 2 * a, abs=0.05) and not ax.patches


def test_a_front_names_its_trials_and_a_broken_constraint_is_marked():
    optimizer = mixture()
    with pytest.warns(UserWarning, match="breaks the constraint"):
        optimizer.add(dict.fromkeys("abc", 0.5), {"gloss": 2.5, "cost": 0.75})
    (ax,) = plots.plot_pareto(optimizer)
    named = {int(text.get_text()) for text in ax.texts}
    assert len(named) > 2 and named <= {best.number for best in optimizer.pareto()}
    (mark,) = (line for line in ax.lines if line.get_label() == "breaks a constraint")
    assert mark.get_xydata().tolist() == [[2.5, 0.75]]


def test_a_letter_that_the_usual_font_lacks_comes_from_another():
    name, choice = "\u24b6", "\u24b7"  # Matplotlib ships them only in its STIX fonts
    optimizer = Optimizer({name: Choice([choice, "b"])}, direction="maximize")
    optimizer.add({name: choice}, 1)
    optimizer.add({name: "b"}, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for ax in (*plots.plot_parameters(optimizer), plots.plot_importances(optimizer)):
            ax.figure.savefig(io.BytesIO())
