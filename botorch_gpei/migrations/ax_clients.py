"""The class that Ax clients of c150007 and earlier name. Only the Ax integration imports this."""

from __future__ import annotations

from pkgutil import resolve_name
from typing import Any

from ax.generators.torch.botorch_modular.acquisition import Acquisition


class ScaledImprovementAcquisition(Acquisition):
    """Those clients name our analytic class too, which Ax's own optimisers cannot give a batch."""

    def __init__(self, *, torch_opt_config: Any, **options: Any) -> None:
        name = "qLogScaledExpectedImprovement"
        if torch_opt_config.is_moo:
            name, options["botorch_acqf_options"] = "qLogScaledExpectedHypervolumeImprovement", {}
        options["botorch_acqf_class"] = resolve_name(f"botorch_gpei:{name}")
        super().__init__(torch_opt_config=torch_opt_config, **options)
