"""Pictures of a run, in the user's names, units, sign and scales. Needs the `plot` extra.

Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them.
`outcome` names the outcome to show, and is by default the first objective.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from . import _checks
from ._extras import require
from .loop.cover import estimates_and_cells, outcomes_of
from .loop.optimizer import Optimizer
from .loop.parameters import Choice, Parameter, place, spread
from .loop.space import Params
from .loop.trial import VALUE, Trial

require("matplotlib", "plot")

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ._figures import legend_below, literal, new_axes, scaled, wrapped
from ._marks import BEST, SEEN, Marks, label_axis

__all__ = [
    "plot_history",
    "plot_importances",
    "plot_parameters",
    "plot_pareto",
    "plot_regret",
    "plot_slice",
]

_MOST_BARS = 15


def plot_history(
    optimizer: Optimizer, ax: Axes | None = None, *, outcome: str | None = None
) -> Axes:
    """Every result in order, and the model's estimate of the recommended point's true value."""
    marks = Marks(optimizer, outcome)
    ax = ax or new_axes(1)[0]
    marks.draw_against(ax, lambda trial: trial.number)
    if len(marks.recommended) == 1:
        (best,) = marks.recommended
        mean, error = best.outcomes[marks.name], 2 * best.sems[marks.name]
        label = f"estimate there, {mean:.4g} ± {error:.2g} (2 sem)"
        ax.axhline(mean, color=BEST, linewidth=1, label=label)
        ax.axhspan(mean - error, mean + error, color=BEST, alpha=0.15, lw=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("trial")
    legend_below(ax)
    return ax


def plot_importances(
    optimizer: Optimizer, ax: Axes | None = None, *, outcome: str | None = None
) -> Axes:
    """A bar for each of `optimizer.importances()`, largest first. Past 15, the rest share one."""
    outcome = next(iter(outcomes_of(optimizer).objectives)) if outcome is None else outcome
    bars = [(wrapped(name, 36), share) for name, share in optimizer.importances(outcome).items()]
    if len(rest := bars[_MOST_BARS - 1 :]) > 1:
        bars[_MOST_BARS - 1 :] = [(f"{len(rest)} others", sum(share for _, share in rest))]
    labels, shares = zip(*bars, strict=True)
    ax = ax or new_axes(1)[0]
    drawn = ax.barh(range(len(bars)), shares, height=0.7, color=SEEN)
    ax.bar_label(drawn, [f"{share:.1%}" for share in shares], padding=3, fontsize="small")
    ax.set_yticks(range(len(bars)), labels, fontsize="small", linespacing=0.9)
    ax.set(xlim=(0, 1.18 * max(shares)), ylim=(len(bars) - 0.4, -0.6))
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= min(1, ax.get_xlim()[1])])
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    subject = "the result" if outcome == VALUE else outcome
    ax.set_xlabel(wrapped(f"importance for {subject}", 50))
    return ax


def plot_pareto(optimizer: Optimizer, axes: Axes | Sequence[Axes] | None = None) -> list[Axes]:
    """The results and the model's front, with two standard errors, for each pair of objectives."""
    marks = Marks(optimizer, None)
    if not (pairs := list(combinations(marks.outcomes.objectives, 2))):
        raise ValueError("plot_pareto needs two or more objectives; this run has one")
    panels, front = _panels(axes, len(pairs), "pair of objectives"), marks.recommended
    for ax, (x, y) in zip(panels, pairs, strict=False):
        both = [t for t in marks.trials if t.state == "complete" and {x, y} <= t.outcomes.keys()]
        marks.draw_observed(ax, both, partial(_pair, x, y))
        if front:
            means = np.array([[best.outcomes[x], best.outcomes[y]] for best in front]).T
            errors = 2 * np.array([[best.sems[x], best.sems[y]] for best in front]).T
            ax.errorbar(
                means[0],
                means[1],
                errors[1],
                errors[0],
                fmt="none",
                ecolor=BEST,
                alpha=0.35,
                lw=0.8,
            )
            if len(pairs) == 1:  # the edge of what the front dominates
                ax.step(*means, where="post", color=BEST, lw=0.8)
            ax.plot(*means, "D", color=BEST, ms=4.5, mec="w", mew=0.5, label="front ± 2 sem")
        elif both:
            ax.set_title("nothing is feasible yet, by the model", fontsize="small")
        marks.draw_limits(ax.axvline, x)
        marks.draw_limits(ax.axhline, y)
        ax.set(xlabel=marks.label(x), ylabel=marks.label(y))
    legend_below(panels[0])
    return panels


def plot_regret(
    curves: Mapping[str, Any],
    ax: Axes | None = None,
    *,
    steps: Sequence[int] | None = None,
    log: bool = True,
) -> Axes:
    """Each method's mean curve, with a band of one standard deviation over its runs.

    Args:
        curves: Names mapped to `runs x steps` regrets. A curve may stop before the last step.
        steps: The number of evaluations at each column. The default is 1, 2, 3 and so on.
        log: Whether to average and show log10 of the regret, floored at 1e-5.
    """
    ax = ax or new_axes(1)[0]
    lines = []
    for runs in curves.values():
        values = scaled(runs, log)
        count = values.shape[1]
        if steps is not None and len(steps) < count:
            raise ValueError(f"a curve has {count} columns, but there are {len(steps)} steps")
        x = np.arange(1, count + 1) if steps is None else np.asarray(steps)[:count]
        mean, deviation = values.mean(0), values.std(0, ddof=len(values) > 1)
        lines += ax.plot(x, mean, marker="o" if count == 1 else None)
        color = lines[-1].get_color()
        ax.fill_between(x, mean - deviation, mean + deviation, color=color, alpha=0.13, lw=0)
    ax.set(xlabel="evaluations", ylabel="log10 regret" if log else "regret")
    ax.legend(lines, [literal(name) for name in curves], fontsize="small")
    return ax


def plot_parameters(
    optimizer: Optimizer, axes: Sequence[Axes] | None = None, *, outcome: str | None = None
) -> list[Axes]:
    """Each parameter against the result, on one axes for each, in the trials that use it."""
    space, marks = optimizer.space, Marks(optimizer, outcome)
    panels = _panels(axes, len(space), "parameter")
    for ax, (name, parameter) in zip(panels, space.items(), strict=False):
        marks.draw_against(ax, partial(_position, name, parameter))
        label_axis(ax.xaxis, name, parameter)
    legend_below(panels[0])
    return panels


def plot_slice(
    optimizer: Optimizer,
    names: str | Sequence[str],
    ax: Axes | None = None,
    *,
    outcome: str | None = None,
) -> Axes:
    """The model along one or two parameters, with the others as in `optimizer.best()`.

    With several objectives they are as at the front's best point in `outcome`. If that point does
    not use the parameters, they are as in the best trial that does. The plot shows every
    observation projected onto the slice and, for the first objective, the borders of the cells.
    In one dimension the band is two posterior standard deviations.
    """
    space = optimizer.space
    names = [names] if isinstance(names, str) else list(names)
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise ValueError(f"name one parameter or two different ones, got {names!r}")
    for name in names:
        if len(spread(space[_checks.one_of("parameter", name, space)], 2)) < 2:
            raise ValueError(f"parameter {name!r} is fixed, so there is nothing to slice")
    grids = [spread(space[name], 400 if len(names) == 1 else 120) for name in names]
    marks = Marks(optimizer, outcome)
    anchor, whose = _anchor(marks, names)
    low, mean, high, homes = _predict(optimizer, marks.name, anchor, names, grids)
    places = [np.array([place(space[n], v) for v in g]) for n, g in zip(names, grids, strict=True)]
    edges = [_edges(x, space[name]) for name, x in zip(names, places, strict=True)]
    ax = ax or new_axes(1)[0]
    if len(names) == 1:
        (name,), (x,) = names, places
        if isinstance(space[name], Choice):
            errors = [mean - np.minimum(low, high), np.maximum(low, high) - mean]
            ax.errorbar(x + 0.12, mean, errors, fmt="s", color="k", label="model ± 2 sd")
        else:
            ax.plot(x, mean, color="k", linewidth=1.2, label="model ± 2 sd")
            ax.fill_between(x, low, high, color="k", alpha=0.1, lw=0)
        for i, border in enumerate(edges[0][1:-1][homes[1:] != homes[:-1]]):
            ax.axvline(border, color="0.6", lw=0.7, ls=":", label=None if i else "cell border")
        marks.draw_against(ax, partial(_position, name, space[name]))
    else:
        marks.draw_map(ax, {name: space[name] for name in names}, edges, mean, homes)
        label_axis(ax.yaxis, names[1], space[names[1]])
    label_axis(ax.xaxis, names[0], space[names[0]])
    if len(space) > len(names):
        ax.set_title(f"other parameters as {whose}; points are projected", fontsize="small")
    legend_below(ax)
    return ax


def _panels(axes: Any, count: int, subject: str) -> list[Axes]:
    panels = new_axes(count) if axes is None else list(np.ravel(np.array(axes, dtype=object)))
    if len(panels) < count:
        raise ValueError(f"give {count} axes, one for each {subject}; got {len(panels)}")
    return panels


def _position(name: str, parameter: Parameter, trial: Trial) -> float | None:
    params = trial.params
    return place(parameter, params[name]) if name in params else None


def _pair(x: str, y: str, trial: Trial) -> tuple[float, float]:
    return trial.outcomes[x], trial.outcomes[y]


def _anchor(marks: Marks, names: list[str]) -> tuple[Params, str]:
    """The point that a slice passes through, and a word for it.

    Parameters that it does not use are as in the next best trials: the slice may make them active.
    """
    if not marks.measured:
        raise ValueError(f"there is no result yet: a slice needs one of {marks.name!r}")
    sign = 1 if marks.direction == "maximize" else -1
    ranked: list[Any] = []
    for points in (marks.measured, marks.recommended):
        ranked += sorted(points, key=lambda point: sign * point.outcomes[marks.name])
    if not (using := [point for point in ranked if point.params.keys() >= set(names)]):
        raise ValueError(f"no trial with a result has used {' and '.join(map(repr, names))} yet")
    anchor = {name: v for point in (*ranked, using[-1]) for name, v in point.params.items()}
    return anchor, "recommended" if marks.recommended == using[
        -1:
    ] else f"in trial {using[-1].number}"


def _edges(places: np.ndarray, parameter: Parameter) -> np.ndarray:
    """The borders between neighbouring places, and one beyond each end."""
    log = not isinstance(parameter, Choice) and parameter.log
    x = np.log(places) if log else places.astype(float)
    x = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]])
    middles = (x[1:] + x[:-1]) / 2
    return np.exp(middles) if log else middles


def _predict(
    optimizer: Optimizer, outcome: str, anchor: Params, names: list[str], grids: list[list[Any]]
) -> list[np.ndarray]:
    """On the grid: the mean less two errors, the mean, the mean plus two, and the cell."""
    shape = [len(grid) for grid in grids]
    points = [
        anchor | {name: grid[i] for name, grid, i in zip(names, grids, index, strict=True)}
        for index in np.ndindex(*shape)
    ]
    mean, sem, cells = estimates_and_cells(optimizer, points, outcome)
    return [t.cpu().numpy().reshape(shape) for t in (mean - 2 * sem, mean, mean + 2 * sem, cells)]
