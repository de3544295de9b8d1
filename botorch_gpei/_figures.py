"""Laying out figures, for the plots and the command."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._text import printable, shortened

REGRET_FLOOR = 1e-5


def scaled(runs: Any, log: bool) -> np.ndarray:
    values = np.atleast_2d(np.asarray(runs, dtype=float))
    return np.log10(np.maximum(values, REGRET_FLOOR)) if log else values


def offscreen_axes(count: int = 1) -> list[Axes]:
    """Axes of a figure that pyplot does not know of, for saving to a file."""
    return _lay_out(Figure(layout="constrained", dpi=120), count)


def share_legend(panels: Sequence[Axes]) -> Figure:
    """Move the panels' legend, the same in each, below their figure."""
    figure: Any = panels[0].figure
    legends: list[Any] = [ax.get_legend() for ax in panels]
    labels = [text.get_text() for text in legends[0].get_texts()]
    columns = min(len(labels), 3 if len(panels) == 1 else 6)
    figure.legend(legends[0].legend_handles, labels, loc="outside lower center", ncols=columns)
    for legend in legends:
        legend.remove()
    return figure


def new_axes(count: int) -> list[Axes]:
    from matplotlib import pyplot

    return _lay_out(pyplot.figure(layout="constrained"), count)


def _lay_out(figure: Figure, count: int) -> list[Axes]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure.set_size_inches((6.8, 4.4) if count == 1 else (4.5 * columns, 3.3 * rows + 0.4))
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def legend_below(ax: Axes) -> None:
    """Inside the axes it would hide observations."""
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "borderaxespad": 4.5,
    }
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", frameon=False, ncols=3, columnspacing=1, **place)


def literal(text: object) -> str:
    """Matplotlib reads what lies between dollar signs as a formula."""
    return printable(text).replace("$", r"\$")


def wrapped(text: object, width: int) -> str:
    """A literal label on one line or two, of `width` characters at most."""
    text = shortened(printable(text), 2 * width)
    if len(lines := textwrap.wrap(text, width)) > 2:
        lines = [text[:width], text[width:]]
    return "\n".join(map(literal, lines))
