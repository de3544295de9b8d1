"""The state of a run as lines of text, for `botorch-gpei show`."""

from __future__ import annotations

import math
import statistics
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence

from botorch_gpei._utils.text import printable, shortened
from botorch_gpei.loop.inspection import costs_of, outcomes_of, related_sizes
from botorch_gpei.loop.optimizer import Optimizer
from botorch_gpei.loop.space.space import Params
from botorch_gpei.loop.trial import VALUE, Best
from botorch_gpei.search.slips import EARLY

_REASONS, _FRONT, _SHARES = 5, 10, 15  # the most of each that are listed
_ALL_SHARES = 30  # the same for the importances of all outcomes together
_FEWEST_SHARES = 5
_TOLERANCES = 0.01, 0.03  # of the best point's lead over the early results
_NOTHING_FEASIBLE = "Nothing is feasible yet"
_WIDTH = 120  # a wider front is listed point by point
_POINT_LINES, _FRONT_LINES = 20, 40  # the most for the parameters of the best point, and of a front


def summary(optimizer: Optimizer, fixed: Params) -> Iterator[str]:
    """The counts come first, since they need no model."""
    outcomes = outcomes_of(optimizer)
    trials = optimizer.trials
    states = Counter({"complete": 0, "failed": 0, "pending": 0})
    states.update(trial.state for trial in trials)
    yield f"Trials: {len(trials)} ({', '.join(f'{n} {state}' for state, n in states.items())})"
    goals = ", ".join(f"{word} {_name(name)}" for name, word in outcomes.objectives.items())
    limits = f", with {' and '.join(outcomes.texts)}" if outcomes.texts else ""
    yield printable(f"Goal: {goals}{limits}")
    if costs := costs_of(optimizer):
        yield printable(f"Cost so far: {optimizer.spent:.6g} {costs.metric or ''}".rstrip())
    if costs.full:
        level = ", ".join(f"{name}={_value(value)}" for name, value in costs.full.items())
        full = sum(t.state == "complete" and costs.is_full(t.params) for t in trials)
        yield printable(f"Full level: {level} ({full} of the complete trials)")
    if sizes := related_sizes(optimizer):
        listed = ", ".join(f"{name} ({rows} rows)" for name, rows in sizes.items())
        yield printable(f"Related runs: {listed}")
    if reasons := Counter(trial.reason for trial in trials if trial.state == "failed"):
        yield from ("", "Commonest failures:")
        rows = [(n, shortened(why or "no reason given", 160)) for why, n in reasons.most_common()]
        if rest := sum(n for n, _ in rows[_REASONS:]):
            rows[_REASONS:] = [(rest, "other reasons")]
        yield from (f"  {n:>{len(str(states['failed']))}}  {printable(why)}" for n, why in rows)
    yield ""
    if not states["complete"]:
        yield "There is no result yet."
        return
    try:
        front = (
            optimizer.pareto(fixed=fixed)
            if outcomes.sole is None
            else [optimizer.best(fixed=fixed)]
        )
    except ValueError as error:
        yield printable(f"Nothing can be recommended: {error}")
    else:
        measured = {name for t in trials if t.state == "complete" for name in t.outcomes}
        unmeasured = ", ".join(name for name in outcomes.limits if name not in measured)
        doubt = printable(f"{unmeasured} is not measured yet") if unmeasured else _NOTHING_FEASIBLE
        if outcomes.sole is None:
            yield from _front(front, doubt)
        else:
            yield from _best(
                front[0], doubt + (". Best so far" if unmeasured else ". Nearest to it")
            )
        yield from _outlook(optimizer, front)
    yield from _importances(optimizer)
    yield from _weights(optimizer)


def _best(best: Best, infeasible: str) -> Iterator[str]:
    yield f"{'Best point' if best.feasible else infeasible} ({_origin(best)}):"
    params = [(name, _value(value)) for name, value in best.params.items()]
    if len(params) <= _POINT_LINES:
        yield from _table(params)
    else:
        lines = _packed(params)
        yield from lines[:_POINT_LINES]
        if rest := sum(line.count("=") for line in lines[_POINT_LINES:]):
            yield f"  and {rest} more parameters"
    yield "Estimates there, with standard errors:"
    yield from _table([(_name(name), _estimate(best, name)) for name in best.outcomes])


def _front(front: list[Best], infeasible: str) -> Iterator[str]:
    if not front:
        yield f"{infeasible}, so there is no front."
        return
    count = min(len(front), _FRONT)
    shown = [front[round(i * (len(front) - 1) / max(count - 1, 1))] for i in range(count)]
    part = f"{count} of " if count < len(front) else ""
    yield f"Front ({part}{len(front)}), as estimates with standard errors:"
    names = list(front[0].outcomes)
    params = list(dict.fromkeys(name for best in shown for name in best.params))
    rows = [
        [
            "-" if best.number is None else str(best.number),
            *(_estimate(best, name) for name in names),
        ]
        + [_value(best.params.get(name, "-")) for name in params]
        for best in shown
    ]
    header = ["trial", *names, *params]
    if max(map(len, lines := list(_table([header, *rows])))) <= _WIDTH:
        yield from lines
        return
    lines = []
    for best in shown:
        pairs = [(name, _estimate(best, name)) for name in names]
        pairs += [(name, _value(value)) for name, value in best.params.items()]
        lines += [f"{_origin(best).capitalize()}:", *_packed(pairs)]
    if len(lines) <= _FRONT_LINES:
        yield from lines
        return
    yield from _table([row[: 1 + len(names)] for row in (header, *rows)])
    yield f"The {len(params)} parameters are too many to list: look the trials up by their numbers."


def _outlook(optimizer: Optimizer, front: list[Best]) -> Iterator[str]:
    """Whether to go on, by the smallest of a few tolerances within which the run has converged."""
    complete = [t for t in optimizer.trials if t.state == "complete"]
    spans = {}
    for name in outcomes_of(optimizer).objectives if front and front[0].feasible else ():
        early = [t.outcomes[name] for t in complete if name in t.outcomes][:EARLY]
        middle = statistics.median(early)
        lead = max(abs(best.outcomes[name] - middle) for best in front)
        spans[name] = max(lead, statistics.median(abs(y - middle) for y in early)) or 1.0
    yield ""
    for share in _TOLERANCES if spans else ():
        if optimizer.converged(gains := {n: float(f"{share * x:.2g}") for n, x in spans.items()}):
            listed = " and ".join(f"{gain:g} in {_name(name)}" for name, gain in gains.items())
            yield "More evaluations are unlikely to pay."
            yield printable(f"Doubling the run would most likely gain less than {listed}.")
            return
    yield "More evaluations are likely to pay."
    yield "The run is short, or was improving lately, or its best estimate has a wide error."


def _importances(optimizer: Optimizer) -> Iterator[str]:
    outcomes = outcomes_of(optimizer).places
    most = min(_SHARES, max(_FEWEST_SHARES, _ALL_SHARES // len(outcomes)))
    for outcome in outcomes:
        try:
            shares = list(optimizer.importances(outcome).items())
        except ValueError:  # it has not been measured
            continue
        if len(rest := shares[most - 1 :]) > 1:
            shares[most - 1 :] = [(f"{len(rest)} others", sum(share for _, share in rest))]
        yield from ("", printable(f"Importances for {_name(outcome)}:"))
        yield from _table([(name, f"{share:6.1%}") for name, share in shares])


def _weights(optimizer: Optimizer) -> Iterator[str]:
    for outcome in outcomes_of(optimizer).places:
        try:
            weights = optimizer.weights(outcome)
        except ValueError:  # an objective has not been measured
            return
        kinds = {"related": "related run", "descriptors": "descriptors of"}
        rows = [
            (f"{kinds[kind]} {name}", f"{weight:5.2f}")
            for kind, found in weights.items()
            for name, weight in found.items()
            if not math.isnan(weight)
        ]
        if rows:
            yield from (
                "",
                printable(f"Weights for {_name(outcome)} (0 is useless, 1 is fully believed):"),
            )
            yield from _table(rows)


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield ("  " + "  ".join(map(str.ljust, row, widths))).rstrip()


def _packed(pairs: Sequence[tuple[str, str]]) -> list[str]:
    """Indented lines of entries `name=value`."""
    entries = "  ".join(printable(f"{name}={value}") for name, value in pairs)
    return textwrap.wrap(
        entries, _WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
    )


def _origin(best: Best) -> str:
    return "not run yet" if best.number is None else f"trial {best.number}"


def _name(outcome: str) -> str:
    return "the result" if outcome == VALUE else outcome


def _value(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _estimate(best: Best, outcome: str) -> str:
    mean, sem = best.outcomes[outcome], best.sems[outcome]
    return "not measured" if math.isnan(mean) else f"{mean:.6g} +/- {sem:.2g}"
