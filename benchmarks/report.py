"""Draws the docs' plots, and writes their tables between `<!-- name -->` and `<!-- end -->`."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, ScalarFormatter

from botorch_gpei import plots
from botorch_gpei.plots import figures
from botorch_gpei.problems.comparison import curves_of

from .paper import FIGURES
from .regret import CHECKPOINTS
from .store import Store
from .tables import cost, paper, real, synthetic
from .tables.format import regret

ROOT = Path(__file__).parent.parent
IMAGES = ROOT / "docs" / "images"
_BLOCK = re.compile(r"(<!-- (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_OURS = {"color": "k", "linewidth": 2.2, "zorder": 5}


def _draw_regret(ax: Axes, names: list[str], title: str) -> None:
    for i, (tool, rows) in enumerate((synthetic.tools() | {"auto": Store("auto").rows()}).items()):
        found = {n: e for n in CHECKPOINTS if n >= 50 and (e := regret(rows, names, n))}
        mean, error = np.array(list(found.values())).T
        style = _OURS if tool == "auto" else {"color": f"C{i}"}
        ax.errorbar(list(found), mean, error, label=tool, marker="o", ms=3, **style)
    ax.set(
        xscale="log",
        xlabel="evaluations",
        ylabel="mean log10 regret (lower is better)",
        title=title,
    )
    ax.set_xticks([50, 100, 300, 1000])
    ax.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    ax.legend()


def regret_plot() -> None:
    panels = figures.offscreen_axes(2)
    _draw_regret(panels[0], synthetic.TUNING, "10 problems used in tuning")
    _draw_regret(panels[1], synthetic.HELD_OUT, "5 held-out problems")
    figures.share_legend(panels).savefig(IMAGES / "regret.png")


def paper_plots() -> None:
    for figure in FIGURES:
        rows, known = paper.comparison(figure), figure != "figure-3"
        names = list(dict.fromkeys(row["problem"] for row in rows))
        for ax, name in zip(panels := figures.offscreen_axes(len(names)), names, strict=True):
            steps, curves = curves_of(rows, name, "regret" if known else "value")
            plots.plot_regret(curves, ax, steps=steps, log=known)
            ax.set(title=name, ylabel="log10 regret" if known else "held-out accuracy")
        figures.share_legend(panels).savefig(IMAGES / f"{figure}.png")


def _attempt(work: Callable[[], str | None]) -> str | None:
    try:
        return work()
    except (FileNotFoundError, IndexError, KeyError, TypeError, ValueError) as error:
        print(f"{work.__name__}: left as it is; its results are incomplete ({error!r})")
        return None


def report() -> None:
    tables = vars(cost) | vars(paper) | vars(real) | vars(synthetic)

    def fill(block: re.Match[str]) -> str:
        table = _attempt(tables[block[2]])
        return block[0] if table is None else f"{block[1]}{table}\n{block[3]}"

    IMAGES.mkdir(exist_ok=True)
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        page.write_text(_BLOCK.sub(fill, page.read_text()))
    for draw in (regret_plot, paper_plots):
        _attempt(draw)
