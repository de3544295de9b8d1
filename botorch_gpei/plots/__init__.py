"""Pictures of a run, in the user's names, units, sign and scales. Needs the `plot` extra.

Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them.
`outcome` names the outcome to show, and is by default the first objective. A few results so
poor that they would flatten the others are drawn as triangles at the edge.
"""

from botorch_gpei._utils.extras import require

require("matplotlib", "plot")

from .plots import (
    plot_history,
    plot_importances,
    plot_parameters,
    plot_pareto,
    plot_regret,
    plot_slice,
)

__all__ = [
    "plot_history",
    "plot_importances",
    "plot_parameters",
    "plot_pareto",
    "plot_regret",
    "plot_slice",
]
