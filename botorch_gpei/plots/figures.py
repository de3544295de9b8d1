"""Laying out figures, for the plots and the command."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.text import Text
from matplotlib.transforms import offset_copy

from botorch_gpei._utils.text import printable, shortened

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


def new_axes(count: int, room: float = 0.0) -> list[Axes]:
    """`room` is the extra height, in inches, that labels need under a panel."""
    from matplotlib import pyplot

    return _lay_out(pyplot.figure(layout="constrained"), count, room)


def _lay_out(figure: Figure, count: int, room: float = 0.0) -> list[Axes]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    width, height = (6.8, 4.4) if count == 1 else (4.5 * columns, 3.3 * rows + 0.4)
    figure.set_size_inches(width, height + room)
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def legend_below(panels: Sequence[Axes], whole_figure: bool = False) -> None:
    """One legend, under the figure or the first panel. Inside, it would hide observations."""
    give_letters(panels)
    entries = {
        label: handle
        for ax in panels
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if not entries:
        return
    ax = panels[0]
    handles = list(entries.values())
    labels = list(entries)
    style: dict[str, Any] = {"fontsize": "small", "frameon": False, "columnspacing": 1}
    if whole_figure:
        columns = 5 if len(panels) > 1 else 3 if max(map(len, labels)) < 30 else 2
        ax.figure.legend(handles, labels, loc="outside lower center", ncols=columns, **style)
        return
    box = ax.xaxis.get_tightbbox()
    inches = 0.0 if box is None else (ax.bbox.y0 - box.y0) / ax.figure.dpi
    below = offset_copy(ax.transAxes, ax.figure, y=-inches)  # type: ignore[arg-type]
    style |= {"bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    ax.legend(handles, labels, loc="upper center", ncols=2, **style)


def literal(text: object) -> str:
    """Matplotlib reads what lies between dollar signs as a formula."""
    return printable(text).replace("$", r"\$")


def wrapped(text: object, width: int) -> str:
    """A literal label of up to twice `width` characters."""
    return "\n".join(map(literal, textwrap.wrap(shortened(printable(text), 2 * width), width)))


def give_letters(panels: Sequence[Axes]) -> None:
    """Lets each text of these axes' figure take the letters that its font lacks from any other."""
    plain = {f.name for f in fontManager.ttflist if f.style == "normal" and f.weight == 400}
    others = sorted(name for name in plain if not name.startswith("Last Resort"))
    for text in panels[0].figure.findobj(Text):
        if not text.get_text().isascii():
            text.set_fontfamily([*dict.fromkeys([*text.get_fontfamily(), *others])])
