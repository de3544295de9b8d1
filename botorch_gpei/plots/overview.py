"""A whole run in one figure, for `botorch-gpei show --plot`."""

from __future__ import annotations

import math
from contextlib import suppress

from matplotlib.figure import Figure

from botorch_gpei.loop.inspection import outcomes_of
from botorch_gpei.loop.optimizer import Optimizer

from . import plots


def overview(optimizer: Optimizer) -> Figure:
    """A row for each outcome, with its history and importances; then the front, if there is one."""
    outcomes = outcomes_of(optimizer)
    pairs = math.comb(len(outcomes.objectives), 2)
    rows = len(outcomes.places) + math.ceil(pairs / 2)
    figure = Figure(figsize=(12, 4.4 * rows), layout="constrained", dpi=120)
    grid = figure.add_gridspec(rows, 2, width_ratios=[3, 2])
    for row, name in enumerate(outcomes.places):
        plots.plot_history(optimizer, figure.add_subplot(grid[row, 0]), outcome=name)
        ax = figure.add_subplot(grid[row, 1])
        ax.set_visible(False)
        with suppress(ValueError):  # the outcome has not been measured
            plots.plot_importances(optimizer, ax, outcome=name).set_visible(True)
    if pairs:
        first = 2 * len(outcomes.places)
        plots.plot_pareto(optimizer, [figure.add_subplot(grid[first + i]) for i in range(pairs)])
    return figure
