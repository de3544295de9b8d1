"""The versions of our pickles.

Those of f5a564a, ab99c11 and 0e53b0a have no version, and held private objects as they were. Take
an attribute of such an object from `vars`, never through today's code.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pkgutil import resolve_name
from typing import Any

import torch

from . import model_pickles
from .old_names import Relic

VERSION = 4
State = dict[str, Any]


class Unreadable:
    """A search or a model of ab99c11 or earlier. Inside an optimiser, nothing reads it."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            "this pickle is from an early build of 0.1.0, of which only optimisers can be opened; "
            "with that release, save the observations, or the model's state_dict"
        )


def upgraded(stored: State, kinds: Iterable[str]) -> State | None:
    """Today's data for an object whose class and bases have these names. None if there are none."""
    state: State | None = dict(stored)
    version, names = stored.get("pickle version", 0), list(kinds)
    if version > VERSION:
        raise ValueError(f"the pickle has version {version}; upgrade botorch-gpei to load it")
    for step in range(version, VERSION):
        for name in names:
            if state is not None and (step, name) in _STEPS:
                state = _STEPS[step, name](state)
    return state and {key: value for key, value in state.items() if key != "pickle version"}


def _fields(old: State) -> State:
    """A dataclass had its fields, and perhaps some private values that follow from them."""
    return {name: value for name, value in old.items() if not name.startswith("_")}


def _record(old: State) -> State:
    names = {"_params": "params", "_named_value": "outcomes", "_named_mean": "outcomes"}
    names |= {"_named_sem": "sems", "_run": "run"}
    return {names.get(name, name): value for name, value in old.items()}


def _pending_trial(number: int, params: State) -> Any:
    """As a pickle of version 1 would give it."""
    trial = object.__new__(resolve_name("botorch_gpei:Trial"))
    trial.__setstate__({"pickle version": 1, "number": number, "params": params})
    return trial


def _optimizer(old: State) -> State:
    history = vars(old.get("_history") or old.get("_ledger") or Relic())
    trials = history["trials"] if history else old["_trials"]
    setup = vars(old["_setup"])
    names = "direction algorithm budget seed settings parameter_constraints outcome_constraints id"
    plain = {name: setup[name] for name in names.split() if name in setup}
    replaced = [
        _pending_trial(number, params)
        for number, points in history.get("_planned", {}).items()
        for params in points
    ]
    holder = old["_advisor"] if "_advisor" in old else vars(old["_translator"])["_synced"]
    state = {"trials": trials, "replaced": replaced, "device": str(vars(holder)["device"])}
    space = dict(vars(setup["space"])["parameters"])
    return state | {"space": space, "setup": plain}


def _search(old: State) -> State | None:
    domain, record = dict(vars(old["_domain"])), vars(old["_record"])
    if domain.get("takes_any_step", True):  # an optimiser's own, or an earlier release's
        return None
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
    return {
        "arguments": arguments,
        "observed": data,
        "next step": old["_next_step"],
        "next turn": None,
    }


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


def _acquisition(old: State) -> State:
    """They held the attributes of version 1, with the private objects that it leaves out."""
    state = {"schedule": dict(vars(old["_schedule"]))} if "_schedule" in old else {}
    return state | {"attributes": old}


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


def _sampler(old: State) -> State:
    return old["_options"]


_DATACLASSES = "Float", "Int", "Choice", "CapacitySplit", "HypercubeSplit", "Prediction"
# By a version, or 0, and the name of a class: what turns its data into those of the next version.
_STEPS: dict[tuple[int, str], Callable[[State], State | None]] = {
    **{(0, name): _fields for name in _DATACLASSES},
    (0, "Trial"): _record,
    (0, "Best"): _record,
    (0, "Optimizer"): _optimizer,
    (0, "Search"): _search,
    (0, "GPEISampler"): _sampler,
    (0, "PlainAcquisition"): _acquisition,
    (1, "PlainAcquisition"): _acquisition_2,
    (0, "PartitionedGP"): model_pickles.from_unversioned,
    (2, "PartitionedGP"): model_pickles.from_2,
    (3, "Search"): lambda state: state | {"costs": None},
}
