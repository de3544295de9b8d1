import io
import math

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
