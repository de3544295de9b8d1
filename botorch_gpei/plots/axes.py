"""Scales and labels: a parameter's axis, and the part of an outcome's axis that is worth seeing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from botorch_gpei._utils.text import printable, shortened
from botorch_gpei.loop.space.parameters import Choice, Parameter, place
from botorch_gpei.loop.space.space import Params

from .figures import literal, wrapped

_MOST_TICKS = 24
_LEVEL_TEXT = 44  # characters that fit side by side under a panel
_EARLY = 10  # the first results come from all over the space, and show where the run began
_USUAL = 0.8  # at least this share of the results is on the scale


def position(name: str, parameter: Parameter, params: Params) -> float | None:
    """None if the point does not use the parameter, or has a choice that the space has lost."""
    if name not in params or (
        isinstance(parameter, Choice) and params[name] not in parameter.choices
    ):
        return None
    return place(parameter, params[name])


def label_axis(ax: Axes, side: str, name: str, parameter: Parameter) -> None:
    axis = ax.xaxis if side == "x" else ax.yaxis
    axis.set_label_text(wrapped(name, 40))
    if isinstance(parameter, Choice):
        labels = _choice_labels(parameter)
        ticks = range(0, len(labels), math.ceil(len(labels) / _MOST_TICKS))
        style: dict[str, Any] = {"fontsize": "small"} if _crowded(labels) else {}
        if style and side == "x":
            style |= {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        axis.set_ticks(ticks, [literal(labels[i]) for i in ticks], **style)
        ax.set(**{f"{side}lim": (-0.5, len(labels) - 0.5)})
    elif parameter.log:
        ax.set(**{f"{side}scale": "log"})
    elif isinstance(parameter.low, int):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def tick_room(parameter: Parameter) -> float:
    """The inches that a parameter's slanted labels take."""
    labels = _choice_labels(parameter) if isinstance(parameter, Choice) else []
    return 0.05 * max(map(len, labels)) if _crowded(labels) else 0.0


def window(
    values: Sequence[float], direction: str | None, limits: Sequence[float]
) -> tuple[float, float]:
    """The range to show, infinite on a side where no result lies so far out as to flatten the rest.

    It holds the usual results, the middle of the first ones, and the limits.
    """
    y = np.array(values)
    if len(y) < 5:
        return -math.inf, math.inf
    centre = {"maximize": y.max(), "minimize": y.min(), None: np.median(y)}[direction]
    distance = abs(y - centre)
    usual = np.quantile(distance, _USUAL, method="lower")
    early = np.median(distance[:_EARLY])
    reach = max(usual, early, *(abs(end - centre) for end in limits))
    if not reach or distance.max() <= 5 * reach:
        return -math.inf, math.inf
    reach = 1.1 * max(reach, distance[distance <= 2 * reach].max())
    low, high = centre - reach, centre + reach
    return low if y.min() < low else -math.inf, high if y.max() > high else math.inf


def _choice_labels(parameter: Choice) -> list[str]:
    """As short as they can be while they differ."""
    whole = [printable(choice) for choice in parameter.choices]
    for width in (26, 40):
        if len(set(labels := [shortened(text, width) for text in whole])) == len(set(whole)):
            return labels
    return [f"{i}: {shortened(text, 22)}" for i, text in enumerate(whole)]


def _crowded(labels: list[str]) -> bool:
    return len(labels) * (max(map(len, labels), default=0) + 1) > _LEVEL_TEXT
