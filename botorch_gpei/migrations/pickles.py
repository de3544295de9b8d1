"""Opens the pickles of earlier releases.

Those of f5a564a, ab99c11 and 0e53b0a held private objects as they were. The public object is made
again from the data among those. Take an old attribute from `vars`, never through today's code.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.likelihoods import GaussianLikelihood

import botorch_gpei
from botorch_gpei._utils.pickling import MIGRATIONS, UNVERSIONED, State

from .old_names import Relic


class _Unreadable:
    """A search or a model of ab99c11 or earlier. Inside an optimiser, nothing reads it."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            "this pickle is from a release before 0e53b0a, of which only optimisers can be opened; "
            "with that release, save the observations, or the model's state_dict"
        )


def _restore(new: Any, state: State) -> None:
    new.__setstate__({"pickle version": 1, **state})


def _fields(new: Any, old: State) -> None:
    """A dataclass had its fields, and perhaps some private values that follow from them."""
    new.__init__(**{name: value for name, value in old.items() if not name.startswith("_")})


def _record(new: Any, old: State) -> None:
    names = {"_params": "params", "_named_value": "outcomes", "_named_mean": "outcomes"}
    names |= {"_named_sem": "sems", "_run": "run"}
    _restore(new, {names.get(name, name): value for name, value in old.items()})


def _optimizer(new: Any, old: State) -> None:
    history = vars(old.get("_history") or old.get("_ledger") or Relic())
    trials = history["trials"] if history else old["_trials"]
    setup = vars(old["_setup"])
    names = "direction algorithm budget seed settings parameter_constraints outcome_constraints id"
    plain = {name: setup[name] for name in names.split() if name in setup}
    replaced = [
        botorch_gpei.Trial(number, params)
        for number, points in history.get("_planned", {}).items()
        for params in points
    ]
    holder = old["_advisor"] if "_advisor" in old else vars(old["_translator"])["_synced"]
    state = {"trials": trials, "replaced": replaced, "device": str(vars(holder)["device"])}
    space = dict(vars(setup["space"])["parameters"])
    _restore(new, state | {"space": space, "setup": plain})


def _search(new: Any, old: State) -> None:
    domain, record = dict(vars(old["_domain"])), vars(old["_record"])
    if domain.get("takes_any_step", True):  # an optimiser's own, or an earlier release's
        new.__class__ = _Unreadable
        return
    observed, objectives = vars(record["_observed"]), record["objectives"]
    signs = record["signs"]
    arguments = _domain_arguments(domain) | _algorithm_arguments(dict(vars(old["_algorithm"])))
    arguments |= {
        "bounds": domain["bounds"].to(old["_dtype"]),
        "maximize": [sign > 0 for sign in signs[:objectives].tolist()],
        "budget": old["_budget"],
        "seed": old["_seed"],
        "num_objectives": objectives,
        "ref_point": None if old["_reference"] is None else old["_reference"] * signs[:objectives],
    }
    data = observed["X"], observed["Y"] * signs, observed["sem"].square()
    state = {
        "arguments": arguments,
        "observed": data,
        "next step": old["_next_step"],
        "next turn": None,
    }
    _restore(new, state)


def _domain_arguments(domain: State) -> State:
    values: dict[int, Any] = {}
    dims: dict[str, dict[int, Any]] = {"discrete_dims": {}, "cat_dims": {}}
    for column, grid in domain["grids"].items():
        values[column] = listed = vars(grid)["values"]
        if not isinstance(listed, torch.Tensor):  # a range
            start, step, count = (int(vars(listed)[name]) for name in ("start", "step", "count"))
            values[column] = range(start, start + step * count, step)
        dims["cat_dims" if type(grid).__name__ == "Categories" else "discrete_dims"][column] = (
            values[column]
        )
    constraints = vars(domain["constraints"])
    sums = [
        (each["columns"], each["weights"], each["rhs"]) for each in map(vars, constraints["_sums"])
    ]
    inequalities = len(sums) - int(constraints["equal"].sum())
    return dims | {
        "log_dims": sorted(domain["logs"]),
        "inequality_constraints": sums[:inequalities],
        "equality_constraints": sums[inequalities:],
        "nonlinear_inequality_constraints": [vars(f)["function"] for f in constraints["functions"]],
        "conditions": {
            column: {parent: [float(values[parent][i]) for i in places] for parent, places in rule}
            for column, rule in vars(domain["conditions"])["rules"].items()
        },
    }


def _algorithm_arguments(algorithm: State) -> State:
    """The paper's three forms of EI differ only in settings."""
    names = ["split", "delta"]
    names += ["rkhs_bound", "noise_bound"] if algorithm["omega"] is None else ["omega", "incumbent"]
    name = "auto"
    if not algorithm["fitted"]:
        names += ["nu", "lengthscale", "noise_variance", "standardize"]
        name = "pi-gp-ucb" if algorithm["omega"] is None else "gp-ei"
    return {"algorithm": name} | {key: algorithm[key] for key in names}


def _model(new: Any, old: State) -> None:
    if "_hyperparameters" not in old:
        new.__class__ = _Unreadable
        return
    data, kept = vars(old["_data"]), vars(old["_hyperparameters"])
    modules = {k: module for k, module in kept["present"].items() if not isinstance(module, Relic)}
    edits = _edits(modules, kept["_shown"])
    likelihood = modules.pop("likelihood", None)
    options: State = {} if old["_scales_itself"] else {"outcome_transform": None}
    options |= old["_modules"] | {name: old[name] for name in ("noise_variance", "standardize")}
    if old["split"] != botorch_gpei.CapacitySplit():
        options["split"] = old["split"]
    state = _format_1(old)
    Yvar = None if old["noise_variance"] else data["Yvar"]
    bounds = old["_buffers"]["_bounds"]
    botorch_gpei.PartitionedGP.__init__(
        new, data["X"], data["Y"], Yvar, bounds=bounds, **modules, **options
    )
    if likelihood is not None and isinstance(new.likelihood, GaussianLikelihood):
        new.likelihood.noise_covar = likelihood.noise_covar
    new.load_state_dict(state)
    for parameter, value in edits:
        parameter.data.copy_(value)
    new.train(old["training"])
    if old["_imagined"]:
        X, Y, noise = old["_imagined"]
        scaled = type(old["_modules"].get("outcome_transform")).__name__ == "Standardize"
        noise = noise / new.output_scale.square().to(noise) if scaled else noise
        fantasy = new.condition_on_observations(X, Y, noise=noise)
        vars(new).clear()
        vars(new).update(vars(fantasy))
    vars(new).update(
        {k: v for k, v in old.items() if not k.startswith("_") and not hasattr(new, k)}
    )


def _edits(modules: State, shown: State) -> list[tuple[Any, torch.Tensor]]:
    """The values that were set on the modules, and that the cells had yet to take over."""
    edits = []
    for name, module in modules.items():
        parameters = list(module.parameters())
        values = torch.nn.utils.parameters_to_vector(parameters) if parameters else None
        if values is not None and not (name in shown and torch.equal(values, shown[name])):
            edits += [(each, each.detach().clone()) for each in parameters]
    return edits


def _format_1(old: State) -> State:
    """The `state_dict` that the model would have given."""
    state: State = {}
    for name, transform in old["_modules"].items():
        state |= {
            key: value.clone() for key, value in transform.state_dict(prefix=f"{name}.").items()
        }
    for i, core in enumerate(map(vars, old["_outputs"])):
        cache = vars(core["cache"])
        cells = vars(vars(cache["partition"])["cells"])
        theta = cells["theta"]
        own = {name: cells[name] for name in ("lower", "upper")}
        own |= {name: cache[name] for name in ("shift", "scale")}
        own |= dict(zip(("log_outputscale", "log_noise", "mean"), theta[:, -3:].T, strict=True))
        own |= {"log_lengthscale": theta[:, :-3], "parent": cells["anchor"]}
        own |= {"bounds": old["_buffers"]["_box"], "fitted": torch.tensor(core["fitted"])}
        own |= {"format_version": torch.tensor(1)}
        if (module := vars(core["kernel"]).get("module")) is not None:
            own |= module.state_dict(prefix="covar_module.")
        prefix = f"outputs.{i}." if len(old["_outputs"]) > 1 else ""
        state |= {prefix + key: value for key, value in own.items()}
    return state


def _acquisition(new: Any, old: State) -> None:
    """They held the attributes of version 1, with the private objects that it leaves out."""
    state = {"schedule": dict(vars(old["_schedule"]))} if "_schedule" in old else {}
    _restore(new, state | {"attributes": old})


def _acquisition_2(state: State) -> State:
    """Version 1 also held what follows from the model. Its turn went by the count alone."""
    old = state["attributes"]
    derived = """_schedule _neighbourhood _score _seen _cover _weight _offset _batched _believed
        _omega _in_cells _gaussian _log_unit _information_gain"""
    own = {name: value for name, value in old.items() if name not in derived.split()}
    if "incremental" in own:  # a class for batches, which sampled every one jointly
        own |= {"_shift": 0, "_outputs": 0, "_seed": 0}
        own["_buffers"]["_ranges"] = None
        own["_non_persistent_buffers_set"].add("_ranges")
    elif "incumbent" in own:
        own |= {"_shift": 0, "objective_index": None, "constraints": {}}
        own["_buffers"].pop("_best", None)
        own.pop("_observations")
    return {"attributes": own} | {key: state[key] for key in state.keys() & {"schedule"}}


def _sampler(new: Any, old: State) -> None:
    _restore(new, old["_options"])


_UPGRADES: dict[Callable[[Any, State], None], str] = {
    _fields: "Float Int Choice CapacitySplit HypercubeSplit Prediction",
    _record: "Trial Best",
    _optimizer: "Optimizer",
    _search: "Search",
    _model: "PartitionedGP",
    _acquisition: "PlainAcquisition",
    _sampler: "GPEISampler",
}
UNVERSIONED.update(
    {name: upgrade for upgrade, names in _UPGRADES.items() for name in names.split()}
)
MIGRATIONS[1, "PlainAcquisition"] = _acquisition_2
