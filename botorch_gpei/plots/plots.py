"""The public plots."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from botorch_gpei._utils import checks
from botorch_gpei._utils.text import shortened
from botorch_gpei.loop.inspection import costs_of, outcomes_of, running_costs
from botorch_gpei.loop.optimizer import Optimizer
from botorch_gpei.loop.space.parameters import Parameter, spread
from botorch_gpei.loop.trial import VALUE, Trial

from .axes import label_axis, position, tick_room
from .figures import give_letters, legend_below, literal, new_axes, scaled, wrapped
from .marks import BEST, SEEN, Marks, number_points
from .slices import Slice

_MOST_BARS = 15


def plot_history(
    optimizer: Optimizer, ax: Axes | None = None, *, outcome: str | None = None
) -> Axes:
    """Every result in order, the best so far, and the estimate at the recommended point.

    A run that counts costs is drawn against those.
    """
    marks = Marks(optimizer, outcome)
    own = ax is None
    ax = ax or new_axes(1)[0]
    by_cost = bool(costs_of(optimizer))
    places = running_costs(optimizer) if by_cost else range(len(marks.trials))
    marks.draw_best_so_far(ax, places)
    if len(marks.recommended) == 1 and marks.measured:
        (best,) = marks.recommended
        mean = best.outcomes[marks.name]
        error = 2 * best.sems[marks.name]
        label = f"estimate at the star, {mean:.5g} ± {error:.2g} (2 sem)"
        ax.axhline(mean, color=BEST, linewidth=1, label=label)
        ax.axhspan(mean - error, mean + error, color=BEST, alpha=0.15, lw=0)
    marks.draw_against(ax, lambda trial: places[trial.number])
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=not by_cost, min_n_ticks=1))
    ax.set_xlabel("cost so far" if by_cost else "trial")
    legend_below([ax], own)
    return ax


def plot_importances(
    optimizer: Optimizer, ax: Axes | None = None, *, outcome: str | None = None
) -> Axes:
    """A bar for each of `optimizer.importances()`, largest first. Past 15, the rest share one."""
    outcome = next(iter(outcomes_of(optimizer).objectives)) if outcome is None else outcome
    bars = list(optimizer.importances(outcome).items())
    if len(rest := bars[_MOST_BARS - 1 :]) > 1:
        bars[_MOST_BARS - 1 :] = [(f"{len(rest)} others", sum(share for _, share in rest))]
    names, shares = zip(*bars, strict=True)
    few = len(bars) <= 8  # so that there is room for labels of several lines
    labels = [wrapped(name, 32) if few else literal(shortened(name, 36)) for name in names]
    ax = ax or new_axes(1)[0]
    drawn = ax.barh(range(len(bars)), shares, height=0.7, color=SEEN)
    ax.bar_label(drawn, [f"{share:.1%}" for share in shares], padding=3, fontsize="small")
    ax.set_yticks(range(len(bars)), labels, fontsize="small")
    ax.set(xlim=(0, 1.18 * max(shares)), ylim=(len(bars) - 0.4, -0.6))
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= min(1, ax.get_xlim()[1])])
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    subject = "the result" if outcome == VALUE else outcome
    ax.set_xlabel(wrapped(f"importance for {subject}", 36))
    give_letters([ax])
    return ax


def plot_pareto(optimizer: Optimizer, axes: Axes | Sequence[Axes] | None = None) -> list[Axes]:
    """The results and the model's front, with errors and trials, for each pair of objectives."""
    marks = Marks(optimizer, None)
    if not (pairs := list(combinations(marks.outcomes.objectives, 2))):
        raise ValueError("plot_pareto needs two or more objectives; this run has one")
    panels = _panels(axes, len(pairs), "pair of objectives")
    front = marks.recommended
    for ax, (x, y) in zip(panels, pairs, strict=False):
        both = [t for t in marks.trials if t.state == "complete" and {x, y} <= t.outcomes.keys()]
        spots = np.array([[t.outcomes[x], t.outcomes[y]] for t in both]).reshape(-1, 2)
        marks.draw_observed(ax, both, spots, [marks.window(x), marks.window(y)])
        if front:
            means = np.array([[best.outcomes[x], best.outcomes[y]] for best in front]).T
            errors = 2 * np.array([[best.sems[x], best.sems[y]] for best in front]).T
            style: dict[str, Any] = {"fmt": "none", "ecolor": BEST, "alpha": 0.35, "lw": 0.8}
            ax.errorbar(means[0], means[1], errors[1], errors[0], **style)
            if len(pairs) == 1:  # the edge of what the front dominates
                ax.step(*means, where="post", color=BEST, lw=0.8)
            ax.plot(*means, "D", color=BEST, ms=4.5, mec="w", mew=0.5, label="front ± 2 sem")
            number_points(ax, means, [best.number for best in front], marks.away_from(x, y))
        elif both:
            ax.set_title("nothing is feasible yet, by the model", fontsize="small")
        marks.draw_limits(ax.axvline, x)
        marks.draw_limits(ax.axhline, y)
        ax.set(xlabel=marks.label(x, 40), ylabel=marks.label(y))
    legend_below(panels, axes is None)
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
        mean = values.mean(0)
        deviation = values.std(0, ddof=len(values) > 1)
        lines += ax.plot(x, mean, marker="o" if count == 1 else None)
        color = lines[-1].get_color()
        ax.fill_between(x, mean - deviation, mean + deviation, color=color, alpha=0.13, lw=0)
    ax.set(xlabel="evaluations", ylabel="log10 regret" if log else "regret")
    ax.legend(lines, [literal(name) for name in curves], fontsize="small")
    give_letters([ax])
    return ax


def plot_parameters(
    optimizer: Optimizer, axes: Sequence[Axes] | None = None, *, outcome: str | None = None
) -> list[Axes]:
    """Each parameter against the result, on one axes for each, in the trials that use it."""
    space = optimizer.space
    marks = Marks(optimizer, outcome)
    room = sum(sorted(map(tick_room, space.values()))[-math.ceil(len(space) / 3) :])
    panels = _panels(axes, len(space), "parameter", room)
    for ax, (name, parameter) in zip(panels, space.items(), strict=False):
        marks.draw_against(ax, partial(_position, name, parameter))
        label_axis(ax, "x", name, parameter)
    legend_below(panels, axes is None)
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
    In one dimension the band is two posterior standard deviations. Hatching covers what the
    parameter constraints rule out. Where that would be nearly all, as in a mixture, the other
    parameters give way to keep them.
    """
    space = optimizer.space
    names = [names] if isinstance(names, str) else list(names)
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise ValueError(f"name one parameter or two different ones, got {names!r}")
    for name in names:
        if len(spread(space[checks.one_of("parameter", name, space)], 2)) < 2:
            raise ValueError(f"parameter {name!r} is fixed, so there is nothing to slice")
    marks = Marks(optimizer, outcome)
    own = ax is None
    cut = Slice(optimizer, marks, names)
    ax = ax or new_axes(1, tick_room(space[names[0]]) + 0.4)[0]
    (cut.draw_curve if len(names) == 1 else cut.draw_map)(ax)
    label_axis(ax, "x", names[0], space[names[0]])
    notes = [f"other parameters as {cut.whose}", "trials are projected"]
    if cut.adjusted:
        notes[0] += ", moved to keep the constraints"
    notes = notes if len(space) > len(names) else []
    if cut.thin:
        notes.append("nearly all of this slice breaks a parameter constraint")
    ax.set_title("\n".join(notes), fontsize="small")
    legend_below([ax], own)
    return ax


def _panels(axes: Any, count: int, subject: str, room: float = 0.0) -> list[Axes]:
    panels = new_axes(count, room) if axes is None else list(np.ravel(np.array(axes, dtype=object)))
    if len(panels) < count:
        raise ValueError(f"give {count} axes, one for each {subject}; got {len(panels)}")
    return panels


def _position(name: str, parameter: Parameter, trial: Trial) -> float | None:
    return position(name, parameter, trial.params)
