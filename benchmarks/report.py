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
from .regression.functions import FUNCTIONS
from .regret import CHECKPOINTS
from .store import Store
from .tables import cheap, cost, known, loops, paper, real, regression, synthetic
from .tables.format import regret

ROOT = Path(__file__).parent.parent
IMAGES = ROOT / "docs" / "images"
_BLOCK = re.compile(r"(<!-- (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_OURS = {"color": "k", "linewidth": 2.2, "zorder": 5}
_BLUE = "#4c78a8"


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


def _draw_loops(ax: Axes) -> None:
    """Without goldstein2, whose gain would carry the mean."""
    runs = synthetic.swap_runs()
    means, errors = np.array([regret(rows, synthetic.TYPICAL, 100) for rows in runs.values()]).T
    shares = 10 ** (means - means[0])
    colours = ["0.6", "#9ecae9", _BLUE, "#274469"]
    bars = ax.barh(list(runs), shares, 0.6, color=colours, xerr=shares * errors * np.log(10))
    ax.bar_label(bars, [f"{share:.0%}" for share in shares], padding=4)
    ax.set(xlim=(0, 1.4), xticks=[], title="Regret after 100 noisy evaluations")
    ax.set_xlabel("nine problems; lower is better")
    ax.invert_yaxis()


def _draw_real_data(ax: Axes) -> None:
    ratios = regression.error_ratios(1000)
    ratios = {
        name: ratios[name] for name in sorted(ratios, key=ratios.get) if name not in FUNCTIONS
    }
    bars = ax.barh(list(ratios), list(ratios.values()), 0.6, color=_BLUE)
    ax.bar_label(bars, [f"{ratio:.0%}" for ratio in ratios.values()], padding=-34, color="w")
    ax.axvline(1, color="0.4", linewidth=1)
    ax.set(xticks=[], title="Error on 1,000 rows of real data")
    ax.set_xlabel("as a share of SingleTaskGP's; lower is better")
    ax.invert_yaxis()


def _draw_fit_times(ax: Axes) -> None:
    for model, colour in (("SingleTaskGP", "0.5"), ("PartitionedGP", _BLUE)):
        rows = Store("regression").rows(model=model, data="hartmann6", device="cpu")
        sizes = sorted({row["n"] for row in rows})
        times = [np.mean([row["seconds"] for row in rows if row["n"] == n]) for n in sizes]
        ax.loglog(sizes, times, "o-", color=colour, label=model)
    ax.set(
        title="Time to fit, on one CPU thread", xlabel="rows of noisy Hartmann6", ylabel="seconds"
    )
    ax.legend(frameon=False, loc="lower right")


def front_picture() -> None:
    """The README's: answers in a stock loop, errors on real data, and the time of a fit."""
    panels = figures.offscreen_axes(3)
    for ax, draw in zip(panels, (_draw_loops, _draw_real_data, _draw_fit_times), strict=True):
        draw(ax)
        ax.spines[["top", "right"]].set_visible(False)
    panels[0].figure.savefig(IMAGES / "front.png")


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
    modules = cheap, cost, known, loops, paper, real, regression, synthetic
    tables = {name: table for module in modules for name, table in vars(module).items()}

    def fill(block: re.Match[str]) -> str:
        table = _attempt(tables[block[2]])
        return block[0] if table is None else f"{block[1]}{table}\n{block[3]}"

    IMAGES.mkdir(exist_ok=True)
    for page in (ROOT / "docs").glob("*.md"):
        page.write_text(_BLOCK.sub(fill, page.read_text()))
    for draw in (front_picture, regret_plot, paper_plots):
        _attempt(draw)
