"""Pictures of a run, in the user's names, units, sign and scales. Needs the `plot` extra.

Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from . import _checks
from ._extras import require
from .loop.cover import estimates_and_cells
from .loop.optimizer import Optimizer
from .loop.parameters import Choice, Parameter, place, spread
from .loop.trial import Trial

require("matplotlib", "plot")

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from ._figures import legend_below, literal, new_axes, scaled

__all__ = ["plot_history", "plot_parameters", "plot_regret", "plot_slice"]

_SEEN, _BEST, _FAILED = "#4c78a8", "#e4572e", "#555555"


def plot_history(optimizer: Optimizer, ax: Axes | None = None) -> Axes:
    """Every result in order, and the model's estimate of the recommended point's true value."""
    ax = ax or new_axes(1)[0]
    _draw_results(ax, optimizer, lambda trial: trial.number)
    if any(trial.state == "complete" for trial in optimizer.trials):
        best = optimizer.best()
        label = f"estimate there, {best.mean:.4g} ± {2 * best.sem:.2g} (2 sem)"
        ax.axhline(best.mean, color=_BEST, linewidth=1, label=label)
        ax.axhspan(
            best.mean - 2 * best.sem, best.mean + 2 * best.sem, color=_BEST, alpha=0.15, lw=0
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="trial", ylabel=_result_label(optimizer))
    if optimizer.trials:
        legend_below(ax)
    return ax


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


def plot_parameters(optimizer: Optimizer, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Each parameter against the result, on one axes for each."""
    space = optimizer.space
    panels = new_axes(len(space)) if axes is None else list(np.ravel(np.array(axes, dtype=object)))
    if len(panels) < len(space):
        raise ValueError(f"give {len(space)} axes, one for each parameter; got {len(panels)}")
    for ax, (name, parameter) in zip(panels, space.items(), strict=False):
        _draw_results(ax, optimizer, lambda t, n=name, p=parameter: place(p, t.params[n]))
        _label(ax.xaxis, name, parameter)
        ax.set_ylabel(_result_label(optimizer))
    if optimizer.trials:
        legend_below(panels[0])
    return panels


def plot_slice(optimizer: Optimizer, names: str | Sequence[str], ax: Axes | None = None) -> Axes:
    """The model along one or two parameters, with the others as in `optimizer.best()`.

    It shows the borders of the cells that the slice crosses, and every observation projected onto
    it. In one dimension the band is two posterior standard deviations.
    """
    space = optimizer.space
    names = [names] if isinstance(names, str) else list(names)
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise ValueError(f"name one parameter or two different ones, got {names!r}")
    for name in names:
        if len(spread(space[_checks.one_of("parameter", name, space)], 2)) < 2:
            raise ValueError(f"parameter {name!r} is fixed, so there is nothing to slice")
    grids = [spread(space[name], 400 if len(names) == 1 else 120) for name in names]
    low, mean, high, homes = _predict(optimizer, names, grids)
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
        _draw_results(ax, optimizer, lambda trial: place(space[name], trial.params[name]))
        ax.set_ylabel(_result_label(optimizer))
    else:
        _draw_map(ax, optimizer, names, edges, mean, homes)
        _label(ax.yaxis, names[1], space[names[1]])
    _label(ax.xaxis, names[0], space[names[0]])
    if len(space) > len(names):
        ax.set_title("other parameters as recommended; points are projected", fontsize="small")
    legend_below(ax)
    return ax


def _result_label(optimizer: Optimizer) -> str:
    return f"result ({'higher' if optimizer.direction == 'maximize' else 'lower'} is better)"


def _label(axis: Axis, name: str, parameter: Parameter) -> None:
    axis.set_label_text(literal(name))
    if isinstance(parameter, Choice):
        axis.set_ticks(range(len(parameter.choices)), [literal(c) for c in parameter.choices])
    elif parameter.log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    elif isinstance(parameter.low, int):
        axis.set_major_locator(MaxNLocator(integer=True))


def _draw_results(ax: Axes, optimizer: Optimizer, position: Any) -> None:
    good, failed = _by_state(optimizer)
    if good:
        ax.plot(
            [*map(position, good)],
            np.array([t.value for t in good]),
            ".",
            color=_SEEN,
            label="observed",
        )
        best = optimizer.best()
        spot = position(optimizer.trials[best.number])
        ax.plot(spot, best.mean, "*", color=_BEST, ms=13, mec="w", zorder=4, label="recommended")
    if failed:
        floor, bottom = [0.02] * len(failed), ax.get_xaxis_transform()
        ax.plot(
            [*map(position, failed)], floor, "x", color=_FAILED, transform=bottom, label="failed"
        )


def _draw_map(
    ax: Axes,
    optimizer: Optimizer,
    names: list[str],
    edges: list[np.ndarray],
    mean: np.ndarray,
    homes: np.ndarray,
) -> None:
    (x, y), space = edges, optimizer.space
    colours = "viridis" if optimizer.direction == "maximize" else "viridis_r"
    mesh = ax.pcolormesh(x, y, mean.T, cmap=colours, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=f"model mean of the {_result_label(optimizer)}")
    borders = [
        [(x[i + 1], y[j]), (x[i + 1], y[j + 1])] for i, j in np.argwhere(np.diff(homes, 1, 0))
    ]
    borders += [
        [(x[i], y[j + 1]), (x[i + 1], y[j + 1])] for i, j in np.argwhere(np.diff(homes, 1, 1))
    ]
    if borders:
        ax.add_collection(LineCollection(borders, colors="0.15", lw=0.7, label="cell border"))
    good, failed = _by_state(optimizer)
    layers: list[tuple[Sequence[Any], str, dict[str, Any]]] = [
        (good, "observed", {"marker": "o", "ms": 3.5, "color": "w", "mec": "k", "mew": 0.5}),
        (failed, "failed", {"marker": "X", "color": "k", "mec": "w", "mew": 0.5}),
        ([optimizer.best()], "recommended", {"marker": "*", "ms": 14, "color": _BEST, "mec": "w"}),
    ]
    for trials, label, style in layers:
        if trials:
            spots = [[place(space[name], t.params[name]) for t in trials] for name in names]
            ax.plot(*spots, linestyle="", label=label, clip_on=False, **style)


def _by_state(optimizer: Optimizer) -> tuple[list[Trial], list[Trial]]:
    trials = optimizer.trials
    return [t for t in trials if t.state == "complete"], [t for t in trials if t.state == "failed"]


def _edges(places: np.ndarray, parameter: Parameter) -> np.ndarray:
    """The borders between neighbouring places, and one beyond each end."""
    log = not isinstance(parameter, Choice) and parameter.log
    x = np.log(places) if log else places.astype(float)
    x = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]])
    middles = (x[1:] + x[:-1]) / 2
    return np.exp(middles) if log else middles


def _predict(optimizer: Optimizer, names: list[str], grids: list[list[Any]]) -> list[np.ndarray]:
    """On the grid: the mean less two errors, the mean, the mean plus two, and the cell."""
    best, shape = optimizer.best().params, [len(grid) for grid in grids]
    points = [
        best | {name: grid[i] for name, grid, i in zip(names, grids, index, strict=True)}
        for index in np.ndindex(*shape)
    ]
    mean, sem, cells = estimates_and_cells(optimizer, points)
    return [t.cpu().numpy().reshape(shape) for t in (mean - 2 * sem, mean, mean + 2 * sem, cells)]
