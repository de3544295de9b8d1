"""The adapter behind our generation node: points from a `Search`, and a surrogate on demand."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from ax.adapter.base import gen_arms
from ax.adapter.observation_utils import unwrap_observation_data
from ax.adapter.torch import TorchAdapter
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun, extract_arm_predictions
from ax.core.observation import ObservationData, ObservationFeatures
from ax.core.optimization_config import OptimizationConfig
from ax.core.outcome_constraint import OutcomeConstraint
from ax.core.search_space import SearchSpace
from ax.core.types import TModelPredictArm
from ax.utils.common.sympy import build_constraint_expression_str

from botorch_gpei._utils.seeding import seeded

from .knowledge import transferable
from .translator import Translator
from .trials import Metrics


class SearchAdapter(TorchAdapter):
    """Generates from the search, and is a whole `TorchAdapter` only after `fit_surrogate`.

    So a step pays for neither Ax's transforms nor its surrogate. What the search cannot express
    is left to Ax's own generator.

    Args:
        search_settings: Keywords of `Search`, as JSON. With None, there is no search.
    """

    can_predict = can_model_in_sample = True

    def __init__(
        self,
        *,
        experiment: Experiment,
        generator: Any,
        search_space: SearchSpace | None = None,  # Ax passes the experiment's, which may change
        data: Data | None = None,
        transforms: Sequence[type] | None = None,
        transform_configs: Mapping[str, Any] | None = None,
        torch_device: torch.device | None = None,
        search_settings: Mapping[str, Any] | None = None,
    ) -> None:
        self._experiment = experiment
        self._data = data
        self._settings = search_settings
        self._device = torch.device(torch_device or "cpu")
        self._arguments = {
            "generator": generator,
            "transforms": transforms,
            "transform_configs": transform_configs,
            "torch_device": self._device,
        }
        self._translator: Translator | None = None
        self._generator_key = self._generator_kwargs = self._adapter_kwargs = None
        self._has_surrogate = False

    def fit_surrogate(self) -> None:
        """Transform the data and fit Ax's own model, unless it has seen the latest trials."""
        if self._has_surrogate:
            return
        saved = self._generator_key, self._generator_kwargs, self._adapter_kwargs
        try:
            with seeded(0, self._device):
                super().__init__(experiment=self._experiment, data=self._data, **self._arguments)
            self._has_surrogate = True
        finally:
            self._generator_key, self._generator_kwargs, self._adapter_kwargs = saved

    def __repr__(self) -> str:
        return f"{type(self).__name__}(search_settings={_without_descriptors(self._settings)})"

    # Ax refits an adapter by passing what the first of these two returns to the second.
    def _process_and_transform_data(
        self, experiment: Experiment, data: Data | None = None
    ) -> tuple[None, None]:
        self._experiment = experiment
        self._data = data
        self._has_surrogate = False
        return None, None

    def _fit_if_implemented(
        self, search_space: SearchSpace | None, experiment_data: Any, time_so_far: float
    ) -> None:
        if search_space is not None:
            super()._fit_if_implemented(search_space, experiment_data, time_so_far)

    def _search_for(
        self, space: SearchSpace | None = None, config: OptimizationConfig | None = None
    ) -> Translator | None:
        """The search, up to date with the trials; None if Ax's own generator has to serve."""
        experiment = self._experiment
        config = config or experiment.optimization_config
        if self._settings is None or config is None:
            return None
        space = space or experiment.search_space
        self._translator = Translator.of(
            experiment, self._data, space, config, self._settings, self._device, self._translator
        )
        return self._translator

    def gen(
        self,
        n: int,
        search_space: SearchSpace | None = None,
        optimization_config: OptimizationConfig | None = None,
        pending_observations: dict[str, list[ObservationFeatures]] | None = None,
        fixed_features: ObservationFeatures | None = None,
        model_gen_options: dict[str, Any] | None = None,
    ) -> GeneratorRun:
        self._validate_gen_inputs(n)
        start = time.monotonic()
        experiment = self._experiment
        space = search_space or experiment.search_space
        config = optimization_config or experiment.optimization_config
        # These options address Ax's optimisers.
        if model_gen_options or (search := self._search_for(space, config)) is None:
            if transferable(experiment) or (self._settings or {}).get("descriptors"):
                message = "Ax's own generator takes this step, without related runs or descriptors"
                warnings.warn(message, stacklevel=2)
            self.fit_surrogate()
            with seeded(0, self._device):
                return super().gen(
                    n,
                    search_space,
                    optimization_config,
                    pending_observations,
                    fixed_features,
                    model_gen_options,
                )
        fixed = space.get_disabled_parameter_fixed_features(fixed_features)
        pending = [(pending_observations or {}).get(m, []) for m in config.objective.metric_names]
        rows = search.suggest(
            n,
            [point.parameters for points in pending for point in points],
            {} if fixed is None else fixed.parameters,
            unlisted=sum(point.trial_index is None for point in pending[0]),
        )
        points = [ObservationFeatures(search.goal.space.decode(space, row)) for row in rows]
        immutable = experiment.immutable_search_space_and_opt_config
        settings = {"search_settings": _without_descriptors(self._settings)}
        return GeneratorRun(
            arms=gen_arms(points, experiment.arms_by_signature)[0],
            optimization_config=None if immutable else config.clone(),
            search_space=None if immutable else space.clone(),
            fit_time=0.0,
            gen_time=time.monotonic() - start,
            generator_key=self._generator_key,
            generator_kwargs=self._generator_kwargs,
            adapter_kwargs=self._adapter_kwargs and self._adapter_kwargs | settings,
            gen_metadata={},
        )

    def model_best_point(
        self,
        search_space: SearchSpace | None = None,
        optimization_config: OptimizationConfig | None = None,
        pending_observations: dict[str, list[ObservationFeatures]] | None = None,
        fixed_features: ObservationFeatures | None = None,
        model_gen_options: dict[str, Any] | None = None,
    ) -> tuple[Arm, TModelPredictArm | None] | None:
        search = None if fixed_features else self._search_for(search_space, optimization_config)
        if search is None:
            return super().model_best_point(
                search_space,
                optimization_config,
                pending_observations,
                fixed_features,
                model_gen_options,
            )
        if not search.synced.can_recommend or len(search.goal.objectives) > 1:
            return None
        best = search.synced.best()
        if not best.feasible:
            return None  # Ax then looks among the results as they were measured
        arm = search.trials.arms[best.key]
        estimates = search.goal.estimates(best.mean, best.sem)
        (found,) = super()._predict_observation_data([ObservationFeatures.from_arm(arm)])
        return arm, extract_arm_predictions(unwrap_observation_data([_with(found, estimates)]), 0)

    def _predict_observation_data(
        self, observation_features: list[ObservationFeatures], **options: bool
    ) -> list[ObservationData]:
        """The search's estimates where it has them.

        Ax derives its front from these predictions, so return NaN off ours. That call is the only
        one without options.
        """
        found = super()._predict_observation_data(observation_features, **options)
        latent = options.get("untransform", True) and not options.get("use_posterior_predictive")
        if not latent or (search := self._search_for()) is None or not search.synced.can_predict:
            return found
        if options or any(point.trial_index is None for point in observation_features):
            estimates = search.predict(point.parameters for point in observation_features)
        else:
            estimates = search.on_front((p.trial_index, p.parameters) for p in observation_features)
        return [_with(*pair) for pair in zip(found, estimates, strict=True)]

    def feature_importances(self, metric_signature: str) -> dict[str, float]:
        """The search's importances, for a metric that is an objective or a constraint."""
        search = self._search_for()
        known = search and search.synced.can_predict and search.importances(metric_signature)
        if not known:
            return super().feature_importances(metric_signature)
        return {name: np.float64(share) for name, share in known.items()}  # as Ax's plot needs

    def infer_objective_thresholds(
        self,
        search_space: SearchSpace | None = None,
        optimization_config: OptimizationConfig | None = None,
        fixed_features: ObservationFeatures | None = None,
    ) -> list[OutcomeConstraint]:
        """Just behind the search's front, so that they cut none of it off."""
        search = None if fixed_features else self._search_for(search_space, optimization_config)
        if (
            search is None
            or not search.synced.can_recommend
            or any(len(o.weights) > 1 for o in search.goal.objectives)
        ):
            return super().infer_objective_thresholds(
                search_space, optimization_config, fixed_features
            )
        if (reference := search.reference_point()) is None:
            return []
        thresholds = []
        for objective, least in zip(search.goal.objectives, reference, strict=True):
            ((signature, weight),) = objective.weights
            name = self._experiment.signature_to_metric[signature].name
            side = ">=" if weight > 0 else "<="
            text = build_constraint_expression_str([(name, 1.0)], side, least / weight, False)
            thresholds.append(OutcomeConstraint(text, metric_name_to_signature={name: signature}))
        return thresholds

    def _array_to_tensor(self, array: Any) -> torch.Tensor:
        """Also infers the threshold of each objective that has none, while others have one.

        Ax leaves NaN there, and then filters out the whole front by comparing with it. The
        thresholds are the only vector that passes through here with NaN in it.
        """
        tensor = super()._array_to_tensor(array)
        if tensor.ndim != 1 or not tensor.isnan().any() or (search := self._search_for()) is None:
            return tensor
        if (reference := search.reference_point()) is None:
            return tensor
        return torch.where(tensor.isnan(), tensor.new_tensor(reference), tensor)


def _without_descriptors(settings: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """The strategy has them, and a saved client would have a copy for each trial."""
    return None if settings is None else {k: v for k, v in settings.items() if k != "descriptors"}


def _with(data: ObservationData, estimates: Metrics) -> ObservationData:
    for i, metric in enumerate(data.metric_signatures):
        if metric in estimates:
            data.means[i], data.covariance[i, i] = estimates[metric]
    return data
