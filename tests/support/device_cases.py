"""Uses of the package, as functions from a device to tensors.

As a program, this runs them all on the second device and saves what happened to a file.
"""

import sys
import time
import traceback
import warnings
from functools import partial
from unittest import mock

import torch
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from device_hazards import hazard
from gpytorch.constraints import Interval
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior, UniformPrior
from helpers import drive, uniform, unit_box, wavy

from botorch_gpei import (
    CapacitySplit,
    Choice,
    Float,
    HypercubeSplit,
    Int,
    LogScaledExpectedImprovement,
    Optimizer,
    PartitionedGP,
    PartitionedUpperConfidenceBound,
    Search,
    fit_partitioned_gp,
    optimize_acqf,
    optimize_acqf_cellwise,
    optimize_acqf_discrete,
    qLogScaledExpectedHypervolumeImprovement,
    qLogScaledExpectedImprovement,
    qScaledExpectedImprovement,
)
from botorch_gpei.cli import check_device
from botorch_gpei.models.cells import unit
from botorch_gpei.models.fit import blocks, model_fit, stock_fit

MIXED = {"discrete_dims": {2: [0.0, 0.25, 0.5, 1.0]}, "cat_dims": {3: [0.0, 0.5, 1.0]}}


def model(device, split, kernel=None):
    X, Y, box = (t.to(device) for t in (*wavy(30, 2), unit_box(2)))
    gp = PartitionedGP(X[:20], Y[:20], bounds=box, split=split, covar_module=kernel and kernel())
    fit_partitioned_gp(gp).update(X[20:], Y[20:], Y[20:].abs())
    gp.load_state_dict(gp.state_dict())
    posterior = gp.posterior(X, observation_noise=True)
    found = [posterior.mean, posterior.variance]
    for acquisition in (
        LogScaledExpectedImprovement(gp, X, incumbent="cell", omega="information_gain"),
        PartitionedUpperConfidenceBound(gp),
    ):
        torch.manual_seed(0)
        found += optimize_acqf_cellwise(acquisition, 2, raw_samples=36, max_iterations=2)
        T = uniform(5, 1, 2, seed=3).to(device).requires_grad_()
        found += torch.autograd.grad(acquisition(T).sum(), T)
    torch.manual_seed(0)
    found.append(qLogScaledExpectedImprovement(gp)(uniform(3, 2, 2, seed=4).to(device)))
    return [*found, gp.cpu().posterior(X.cpu()).mean.to(device)]


def drop_in(device):
    """Transforms, modules, two outputs, a growing box, fantasies, paths and `omega="auto"`."""
    X, Y, T = (t.to(device) for t in (*wavy(31, 2), uniform(3, 2, 2, seed=4)))
    noise = GaussianLikelihood(noise_constraint=Interval(1e-6, 0.1))
    options = {"input_transform": Normalize(2), "split": CapacitySplit(16, 4)}
    gp = PartitionedGP(X, torch.cat([Y, X[:, 1:]], -1), likelihood=noise, **options)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    gp.update(2 * X[:5], X[:5]).load_state_dict(gp.state_dict())
    found = [gp.covar_module.lengthscale.detach(), gp(X).mean, gp.posterior(T).variance]
    torch.manual_seed(0)
    fantasy = gp.fantasize(T, SobolQMCNormalSampler(torch.Size([2])))
    found += [fantasy.posterior(T).mean, draw_matheron_paths(gp, torch.Size([2]))(X)]
    first = gp.subset_output([0])
    points = T[:, :1].clone().requires_grad_()
    values = LogScaledExpectedImprovement(first, 0.5, omega="auto")(points)
    found += [values.detach(), *torch.autograd.grad(values.sum(), points)]
    return [*found, qScaledExpectedImprovement(first, omega="auto")(T)]


def any_modules(device, split):
    """A kernel that we do not recognise, fitted on blocks, as one GP or with cells."""
    X, Y, T = (t.to(device) for t in (*wavy(40, 2), uniform(3, 2, 2, seed=4)))
    modules = {"covar_module": LinearKernel() + MaternKernel(1.5), "mean_module": ZeroMean()}
    gp = PartitionedGP(X, Y, input_transform=Normalize(2), split=split, **modules)
    with mock.patch.object(stock_fit, "_FEW_ROWS", 0), mock.patch.object(blocks, "_SMALL", 10):
        fit_partitioned_gp(gp, max_iterations=3)
    gp.update(2 * X[:3], Y[:3]).load_state_dict(gp.state_dict())
    torch.manual_seed(0)
    fantasy = gp.fantasize(T, SobolQMCNormalSampler(torch.Size([2])))
    points = T[:, :1].clone().requires_grad_()
    values = LogScaledExpectedImprovement(gp, omega="auto")(points)
    found = [gp.posterior(T, observation_noise=True).variance, fantasy.posterior(T).mean, values]
    return [*(each.detach() for each in found), *torch.autograd.grad(values.sum(), points)]


def closed_forms(device):
    """Each kernel of the Newton fit, under a user's priors, as one GP."""
    X, Y = (t.to(device) for t in wavy(16, 2))
    found = []
    for kind in (partial(MaternKernel, 0.5), partial(MaternKernel, 1.5), RBFKernel):
        kernel = kind(lengthscale_prior=GammaPrior(3.0, 6.0))
        gp = fit_partitioned_gp(PartitionedGP(X, Y, covar_module=kernel))
        found.append(gp.condition_on_observations(X[:2] / 2, Y[:2]).posterior(X[:5] / 3).mean)
    return found


def chosen_width(device, rows, uneven):
    """The default split, whose limit for one GP is lowered here."""
    X, Y, T = (t.to(device) for t in (*wavy(rows, 2), uniform(3, 2, 2, seed=4)))
    Y = Y * X[:, :1] ** (4 * uneven)
    with (
        mock.patch.object(unit, "MOST_UNSPLIT", 280),
        mock.patch.object(model_fit, "MOST_UNSPLIT", 280),
    ):
        gp = fit_partitioned_gp(PartitionedGP(X, Y), max_iterations=4)
        gp.update(X[:20] / 2, Y[:20] / 2).load_state_dict(gp.state_dict())
        fit_partitioned_gp(gp, max_iterations=2)
    assert gp.state_dict()["choice"][0] > 64
    return [gp.posterior(T).mean, gp.posterior(T).variance, gp.state_dict()["choice"]]


def uniform_prior(device):
    """GPyTorch's keeps its limits on the device that it was made on."""
    X, Y = (t.to(device) for t in wavy(16, 2))
    kernel = MaternKernel(lengthscale_prior=UniformPrior(0.01, 5.0))
    gp = fit_partitioned_gp(PartitionedGP(X, Y, covar_module=kernel), max_iterations=3)
    return [gp.posterior(X[:5] / 3).mean.detach()]


def moved(device):
    """To the device and back, with the marginal likelihood and a fit by BoTorch on each."""
    gp, found = PartitionedGP(*wavy(16, 2)), []
    for target in (device, "cpu"):
        mll = ExactMarginalLogLikelihood(gp.likelihood, gp.to(target)).train()
        found.append(mll(gp(*gp.train_inputs), gp.train_targets).detach())
        fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"ftol": 1e-2}})
        found.append(gp.covar_module.lengthscale.detach())
    made_there = PartitionedGP(*(t.to(device) for t in wavy(16, 2))).cpu()
    mll = ExactMarginalLogLikelihood(made_there.likelihood, made_there)
    found.append(mll(made_there(*made_there.train_inputs), made_there.train_targets).detach())
    return [each.to(device) for each in found]


def loop_acquisitions(device, split):
    """One for each kind of loop, with the size of its batch. The batches take all five turns."""
    X, Y = (t.to(device) for t in wavy(30, 2))
    outputs = Y, X[:, :1] - X[:, 1:], X[:, 1:].square() - 0.5
    gps = [fit_partitioned_gp(PartitionedGP(X, y, split=split), max_iterations=3) for y in outputs]
    sampled = {
        "constraints": [lambda Y: Y[..., 2]],
        "sampler": SobolQMCNormalSampler(torch.Size([16]), seed=0),
    }
    first, both = GenericMCObjective(lambda Y, X: Y[..., 0]), IdentityMCMultiOutputObjective([0, 1])
    bounded = {"objective_index": 0, "constraints": {1: (-0.5, 0.5), 2: (None, 0.0)}}
    front = qLogScaledExpectedHypervolumeImprovement
    return [
        (qScaledExpectedImprovement(gps[0], X_pending=X[:1] / 2), 5),
        (qLogScaledExpectedImprovement(ModelListGP(*gps), objective=first, **sampled), 2),
        (LogScaledExpectedImprovement(ModelListGP(*gps), **bounded), 1),
        (front(ModelListGP(*gps[:2]), [-2.0, -2.0]), 2),
        (front(ModelListGP(*gps), [-2.0, -2.0], objective=both, **sampled), 2),
    ]


def loops(device, split):
    """Values and gradients of batches, and both of our optimisers."""
    box, pool, found = unit_box(2).to(device), uniform(300, 2, seed=6).to(device), []
    for acquisition, q in loop_acquisitions(device, split):
        T = uniform(3, q, 2, seed=4).to(device).requires_grad_()
        values = acquisition(T)
        found += [values.detach(), *torch.autograd.grad(values.sum(), T)]
        options = {"maxiter": 2, "seed": 0}
        found += optimize_acqf(acquisition, box, max(q, 2), 3, 12, options, sequential=True)
        found += optimize_acqf_discrete(acquisition, max(q, 2), pool, X_avoid=pool[:9])
    return found


def started(device, n, outcomes=1, dtype=torch.float64, **options):
    """A search of four columns that has seen `n` results, with a failure, a repeat and errors."""
    search = Search(unit_box(4).to(device, dtype), seed=0, **options)
    X, Y = wavy(n, 4)
    if "cat_dims" in options:
        X[:, 2], X[:, 3] = (2 * X[:, 2]).round() / 2, (2 * X[:, 3]).round() / 2
    X[1] = X[0]
    Y = torch.cat([Y, X[:, :1] - X[:, 1:2]], -1)[:, :outcomes]
    Yvar = torch.full_like(Y, torch.nan)
    Y[2], Yvar[3:9] = torch.nan, 0.01
    search.observe(*(t.to(device, dtype) for t in (X, Y, Yvar)))
    return search


def searched(device, sizes, n=40, outcomes=1, asked=None, **options):
    """Batches of these sizes, and then every answer that a search gives."""
    search, found = started(device, n, outcomes, **options), []
    for q in sizes:
        X = search.suggest(q, **(asked or {}))
        Y = torch.stack([torch.sin(7 * X[:, 0]), X[:, 0] - X[:, 1]], -1)
        search.observe(X, Y[:, :outcomes])
        found.append(X)
    best = search.recommend() if options.get("num_objectives", 1) == 1 else ()
    return [*found, *best, *search.pareto(), *search.predict(found[0])]


def constrained(device):
    def row(columns, weights, rhs):
        return [(torch.tensor(columns, device=device), unit_box(1).new(weights).to(device), rhs)]

    return searched(
        device,
        [20],
        inequality_constraints=row([0, 2], [-1.0, -1.0], -1.2),
        equality_constraints=row([0, 1], [1.0, 1.0], 1.0),
        nonlinear_inequality_constraints=[lambda x: 0.8 - x[0] * x[0]],
        **MIXED,
    )


def doubted(device):
    """Readings that share an error, a bound that fails, and the best point anywhere."""
    search = Search(unit_box(4).to(device), seed=0, **MIXED)
    X, Y = wavy(20, 4)
    X[:, 2:] = (2 * X[:, 2:]).round() / 2
    X[0, 0], Y[0] = 0.0, torch.nan
    search.observe(X.repeat(2, 1).to(device), torch.cat([Y, Y + 1e-3]).to(device))
    return [search.suggest(), *search.recommend(), *search.recommend(anywhere=True)]


def known_beforehand(device):
    """Related runs and descriptors, from the first points to a large batch, under a constraint."""
    bounds = torch.tensor([[0.0, 0, 0], [1, 1, 2999]], dtype=torch.float64, device=device)
    rows = uniform(3000, 20, seed=2).to(device)
    search = Search(bounds, seed=0, cat_dims={2: range(3000)}, descriptors={2: rows})

    def f(X):
        return torch.stack([rows[X[:, 2].long(), 0] - X[:, 0].square(), X[:, 1] - 0.8], -1)

    for n in (30, 300):
        X = (uniform(n, 3, seed=n).to(device) * bounds[1]).round(decimals=2)
        X[:, 2] = X[:, 2].round()
        search.observe_related(X, f(X))
    found = []
    for q in (4, 3, 20):
        found.append(X := search.suggest(q))
        search.observe(X, f(X))
    return [*found, *search.recommend(), *(each.nan_to_num() for each in search.weights().values())]


def first_design(device):
    bounds = (unit_box(4) + 1).to(device)
    limit = [([0, 1], [-1.0, -1.0], -2.2)]
    return [Search(bounds, seed=0, log_dims=[0], inequality_constraints=limit).suggest(6)]


def listed(device):
    choices = uniform(60, 4, seed=5).to(device)
    return searched(device, [2, 20], asked={"choices": choices, "X_pending": choices[:2]})


def loop(device, algorithm):
    space = {"x": (0, 1), "n": Int(0, 9), "c": Choice([0, 1, 2]), "w": Float(0, 1, when={"c": [1]})}
    optimizer = Optimizer(
        space,
        direction="maximize",
        parameter_constraints=["x + n <= 8"],
        algorithm=algorithm,
        seed=0,
        device=device,
    )
    for (x, w), (y,) in zip(*(t.tolist() for t in wavy(60, 2)), strict=True):
        optimizer.add({"x": x, "n": 3, "c": 1, "w": w}, y if x < 0.9 else None)
    optimizer.ask_batch(2, [{"x": 0.5, "n": n, "c": 0} for n in range(3)])
    best = drive(optimizer, lambda p: p["x"], 2).best()
    numbers = [best.mean, best.sem, optimizer.predict(best.params).mean]
    numbers += [value for trial in optimizer.trials[60:] for value in trial.params.values()]
    numbers += optimizer.importances().values() if algorithm == "auto" else []
    return [optimizer.model.bounds.new_tensor(numbers)]


def recipes(device):
    """Logic, absent parts, a count of switches, a verdict, missing outcomes and a context."""
    parts = range(6)
    space = {f"on{i}": Int(0, 1) for i in parts} | {"base": Choice([10, 20]), "heat": Float(0, 1)}
    space |= {f"x{i}": Float(1, 90, when={f"on{i}": 1}) for i in parts}
    amounts, switches = (" + ".join(f"{name}{i}" for i in parts) for name in ("x", "on"))
    rules = [f"base + {amounts} == 100", f"1 <= {switches} <= 2", "base != 10 or heat <= 0.5"]
    options = {"parameter_constraints": rules, "outcome_constraints": ["ok >= 1"], "seed": 0}
    optimizer = Optimizer(space, direction="maximize", device=device, **options)
    for count in (40, 1):
        for trial in optimizer.ask_batch(count):
            p = trial.params
            ok = None if p["base"] == 10 else p["heat"] < 0.7
            optimizer.tell(trial, {"value": p["heat"] + p.get("x0", 0) / 50, "ok": ok})
    best = optimizer.best(fixed={"heat": 0.3})
    return [torch.tensor([best.mean, best.sem], device=device)]


def in_float32(device):
    """Its products are in float64, so TF32 cannot round them."""
    X, Y = (each.to(device, torch.float32) for each in wavy(30, 2))
    gp = fit_partitioned_gp(PartitionedGP(X, Y))
    return [
        gp.posterior(X).variance,
        gp(X).mean,
        LogScaledExpectedImprovement(gp, omega=1)(X[:, None]),
    ]


def cheap_levels(device):
    """A level that flatters, so that pairs are run; and costs that differ between points."""
    bounds = torch.tensor([[0.0, 0, 1], [1, 1, 16]], dtype=torch.float64, device=device)
    search = Search(bounds, seed=0, discrete_dims={2: range(1, 17)}, target_fidelities={2: 16})
    found = []
    for q in (8, 1, 3, 1, 36):
        found.append(X := search.suggest(q))
        Y = torch.sin(3 * X[:, :1]) - X[:, 1:2] - X[:, 2:] / 4
        search.observe(X, Y, cost=X[:, 2] * (3 * X[:, 1]).exp())
    stop = bounds.new_tensor(search.converged(1.0))
    return [*found, *search.recommend(), *search.predict(found[0]), stop]


CASES = {
    "cheap levels and costs": cheap_levels,
    "any modules": partial(any_modules, split=None),
    "any modules in cells": partial(any_modules, split=CapacitySplit(16, 4)),
    "closed forms": closed_forms,
    "one GP that outgrows its limit": partial(chosen_width, rows=270, uneven=False),
    "wide cells": partial(chosen_width, rows=400, uneven=True),
    "a uniform prior": uniform_prior,
    "moved": moved,
    "every kind of loop": partial(loops, split=None),
    "every kind of loop in cells": partial(loops, split=CapacitySplit(16, 4)),
    "model": partial(model, split=CapacitySplit(8, 4)),
    "model with a given kernel": partial(model, split=HypercubeSplit(), kernel=RBFKernel),
    "drop-in": drop_in,
    "a cycle of steps on a mixed space": partial(searched, sizes=[1] * 10, **MIXED),
    "a large batch over many cells": partial(searched, sizes=[40], n=450),
    "float32 model": in_float32,
    "float32 bounds": partial(searched, sizes=[1], dtype=torch.float32),
    "related runs and descriptors": known_beforehand,
    "first design": first_design,
    "parameter constraints": constrained,
    "conditions and fixed features": partial(
        searched, sizes=[2], conditions={1: {3: [0.5]}}, asked={"fixed_features": {2: 0.5}}, **MIXED
    ),
    "nested conditions, and a sum on a grid with a fixed feature": partial(
        searched,
        sizes=[2],
        conditions={2: {3: [0.5, 1.0]}, 1: {2: [0.25, 0.5]}},
        equality_constraints=[([0, 2], [1.0, 1.0], 1.0)],
        asked={"fixed_features": {3: 0.5}},
        **MIXED,
    ),
    "outcome constraints": partial(searched, sizes=[20], outcomes=2, **MIXED),
    "two objectives": partial(searched, sizes=[20], outcomes=2, num_objectives=2),
    "doubts, and the best point anywhere": doubted,
    "choices": listed,
    "recipes": recipes,
    "trend": partial(searched, sizes=[20], n=100),
    "importances": lambda device: [started(device, 40, **MIXED).importances()],
    "Optimizer": partial(loop, algorithm="auto"),
    "Optimizer with the paper's algorithm": partial(loop, algorithm="improved-gp-ei"),
}


def planted_in_the_package(device):
    """A batch draws its random numbers without naming the device."""
    with mock.patch(
        "botorch_gpei.search.policy.request.Request.uniform", lambda _, *shape: torch.rand(shape)
    ):
        return searched(device, [20], n=12)


def ones(device):
    return torch.ones(2, dtype=torch.float64, device=device)


MISPLACED = {
    "in the package": planted_in_the_package,
    "sum": lambda device: ones(device) + ones("cpu"),
    "product": lambda device: ones(device) @ torch.eye(2, dtype=torch.float64),
    "cat": lambda device: torch.cat([ones(device), ones("cpu")]),
    "index": lambda device: ones("cpu")[ones(device).long()],
    "generator": lambda device: ones(device).uniform_(generator=torch.Generator()),
}


def hazardous(device):
    x = ones(device)
    x.cumsum(0), x.median(0), x.index_add(0, x.long(), x), x.float()[None] @ x.float()[:, None]
    x.index_put((x.long(),), x.long().cumsum(0).double())
    x.index_put((x.long(),), x), x.long().index_add(0, x.long(), x.long())  # these are safe
    return []


def command(device):
    return [
        torch.tensor(check_device.check_device(device, check_device.Sizes(1, 20, 30, 40, 40, 12)))
    ]


OTHERS = {
    "hazardous": hazardous,
    "check-device": command,
}


def main(path, *names):
    from second_device import SecondDevice

    torch.set_num_threads(1)
    hazards, reports = set(), {}
    device = SecondDevice.install(lambda *call: hazards.add(hazard(*call)))
    for name, case in (CASES | MISPLACED | OTHERS).items():
        if names and name not in names:
            continue
        hazards.clear()
        found, error, start = [], "", time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = case(device)
            except Exception:
                error = traceback.format_exc()
        reports[name] = {
            "error": error,
            "answers": [t.detach().cpu() for t in found],
            "devices": sorted({t.device.type for t in found}),
            "hazards": sorted(hazards - {None}),
            "warnings": [str(warning.message) for warning in caught],
        }
        print(f"{name}: {time.process_time() - start:.1f} s", flush=True)
    torch.save(reports, path)


if __name__ == "__main__":
    main(*sys.argv[1:])
