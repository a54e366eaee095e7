"""``simulate``: run a policy event by event, and set what it costs beside the prediction.

The measuring is done by ``poisson`` or ``replay``. This file adds the prediction, and notes on why
the two may differ. No measured figure depends on anything here.
"""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from freshopt.core import validate
from freshopt.core.ageing import ageing_of
from freshopt.core.cost import ratio
from freshopt.core.errors import InputError
from freshopt.core.evaluate import evaluate
from freshopt.core.items import Items
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.solution import Solution
from freshopt.core.validate import Floats
from freshopt.io.solution_file import read_solution
from freshopt.io.text import LogSource
from freshopt.simulation.poisson import RUNS, Measured, measure
from freshopt.simulation.report import Estimate, Replay, Simulation
from freshopt.simulation.system import (
    unit_costs,
)

if TYPE_CHECKING:
    from freshopt.simulation.trace import Trace

DEFAULT_REQUESTS = 4_000_000
MAX_REQUESTS = 10**12


def simulate(
    solution: Solution | str | os.PathLike[str],
    *,
    requests: float | None = None,
    seed: int = 0,
    trace: LogSource | None = None,
    period: float | None = None,
    progress: Callable[[int], None] | None = None,
    **options: object,
) -> Simulation:
    """Measure a solution's cost, hit ratio and age, on random events or on a log.

    Copies are refreshed as its problem says: by misses or by timers, with or without multicast.

    Args:
        solution: from :func:`solve`, or the path of a saved one.
        requests: how many random requests; 4,000,000 by default.
        seed: one seed always gives one result.
        trace: logs to replay instead, as for :func:`fit`, whose further keywords apply too.
        period: for a log, the seconds in the unit of time of the problem's rates; 1 by default.
        progress: called now and then with the number of events so far.
    """
    if isinstance(solution, str | os.PathLike):
        solution = read_solution(solution)
    if not isinstance(solution, Solution):
        raise InputError(
            f"simulate got {validate.shown(solution)}. Give it a Solution, or a file's path."
        )
    if solution.policy is None:
        raise InputError(
            f"The solution is {solution.status} and has no policy to simulate. "
            "Relax its limits or allow more time, and solve again."
        )
    problem, policy = solution.problem, as_run(solution)
    seed = validate.seed("--seed", seed)
    if trace is None:
        count = checked_requests(requests, DEFAULT_REQUESTS, {"period": period, **options})
        report = _simulation(problem, policy, measure(problem, policy, count, seed, progress), seed)
    else:
        report = _replay(problem, policy, opened(trace, requests, period, options, progress), seed)
    notes = (*report.notes, *_caveats(solution, report))
    return replace(report, timers=problem.refresh.timers, notes=notes)


def as_run(solution: Solution) -> Policy:
    """A solution's policy. With timers it has its own TTLs, or else the best; without, none."""
    problem, policy = solution.problem, solution.policy
    assert policy is not None
    own = problem.refresh.timers and policy.copy_ttl is not None
    return policy if own else problem.form.timed(policy)


def checked_requests(requests: float | None, default: int, log_options: dict[str, Any]) -> int:
    """The number of random requests to run. Options that only a log takes are refused."""
    if unused := [key for key, value in log_options.items() if value is not None]:
        flag = "--" + unused[0].replace("_", "-")
        raise InputError(f"{flag} is not an option for random events. Drop it, or add --trace.")
    count = default if requests is None else requests
    return validate.whole("--requests", count, MAX_REQUESTS, least=2)


def opened(
    trace: LogSource,
    requests: float | None,
    period: float | None,
    options: dict[str, Any],
    progress: Callable[[int], None] | None,
) -> "Trace":
    """The log to replay. It is an error to ask for a number of random requests as well."""
    from freshopt.simulation.trace import Trace

    if requests is not None:
        raise InputError("--requests is for random events; a log is replayed whole. Drop it.")
    return Trace(trace, period, options, progress)


def _estimates(figures: Mapping[str, Any], predicted: dict[str, float]) -> dict[str, Estimate]:
    """Each figure and its interval beside its prediction, with the charges added to the cost."""
    cost, interval = figures["cost"]
    charges = predicted.get("extra_cost", 0.0)
    charged = {
        "cost": (cost + charges, interval and (interval[0] + charges, interval[1] + charges)),
        "extra_cost": (charges, interval and (charges, charges)),
    }
    every = {**figures, **charged}
    return {name: Estimate(every[name][0], every[name][1], x) for name, x in predicted.items()}


def _simulation(problem: Problem, policy: Policy, measured: Measured, seed: int) -> Simulation:
    figures, requests, duration = measured
    predicted = predict(problem, policy)
    cost, (_, high) = figures["cost"]
    margin, notes = high - cost, []
    # An event that is seen k times adds about 2√k times its cost to the margin. So one that costs
    # over a tenth of the margin was seen under 25 times, which is too few to go by.
    rare = _rare_cost(problem, policy, margin * duration / 10, duration / RUNS)
    if rare > margin / 2:
        notes.append(
            f"The run is too short to trust its interval: {rare:.3g} of the predicted cost comes "
            "from events that it sees seldom or never. Raise --requests."
        )
    elif requests < 2 * RUNS and predicted["fetch_cost"] + predicted["age_cost"] > 0:
        notes.append("The run is too short to trust its interval. Raise --requests.")
    return Simulation(_estimates(figures, predicted), requests, duration, seed, tuple(notes))


def _replay(problem: Problem, policy: Policy, trace: "Trace", seed: int) -> Replay:
    from freshopt.simulation.replay import PolicyReplay

    served = trace.replay(
        lambda rows: PolicyReplay(problem, policy, seed).serve(rows),
        problem.items,
        len(policy.split),
    )
    log, duration = trace.log, trace.duration
    tally, uncached, strangers = served.finish(log.total("reads"))
    figures = {name: (value, None) for name, value in tally.figures(duration).items()}
    notes = (
        *trace.notes(problem.items),
        *unlike_traffic(problem.items, log.total("reads"), strangers, duration),
        *(
            _fresh_start(problem, policy, duration)
            if policy.copy_ttl is None
            else new_timers(policy.copy_ttl, trace)
        ),
    )
    return Replay(
        _estimates(figures, predict(problem, policy)),
        requests=int(tally.requests),
        duration=duration,
        seed=seed,
        notes=notes,
        no_caching=uncached / duration,
        writes=log.total("writes"),
        ignored=log.total("ignore"),
        unknown_requests=strangers,
        predicted_request_rate=float(problem.items.request_rate.sum()),
        period=None if log.duration() is None else trace.period,
        routed_by_log=trace.routed,
    )


def predict(problem: Problem, policy: Policy) -> dict[str, float]:
    """The figures that a simulation measures, by the problem's cost, and any charges."""
    parts, cost = evaluate(problem, policy), problem.form.cost
    hit_rate = problem.items.request_rate * cost.under(policy).served
    served = hit_rate > 0
    total_age = (hit_rate[served] * cost.mean_age(policy, problem.items)[served]).sum()
    return {
        "cost": parts.cost,
        "fetch_cost": parts.fetch_cost,
        "age_cost": parts.age_cost,
        **({"extra_cost": parts.extra_cost} if parts.extra_cost else {}),
        "hit_ratio": parts.hit_ratio,
        "mean_age": float(ratio(total_age, hit_rate.sum())),
    }


def _caveats(solution: Solution, report: Simulation) -> Iterator[str]:
    """Notes on costs that no event causes, and on a prediction that is infinite or unexpected."""
    if charges := report.charges:
        yield f"The charges for copies, {charges:.6g}, depend on no event, and are simply added."
    own = solution.extra_cost - charges if solution.extra_cost else 0.0
    if abs(own) > 1e-9 * abs(charges):
        yield f"Your own terms of the objective, {own:.6g}, are not simulated."
    if solution.cost is not None and not math.isclose(
        solution.cost, report.predicted + own, rel_tol=1e-9
    ):
        yield (
            f"The solution states a cost of {solution.cost:.9g}, which is not that of its policy. "
            "The prediction here is recomputed from the policy."
        )
    if math.isinf(report.estimates["mean_age"].predicted):
        why = "has an endless TTL" if solution.problem.refresh.timers else "is in every cache"
        yield f"An item that changes {why}, so it is never refreshed. " + (
            "In the steady state it is always stale, and each hit pays the most that age can cost."
            if ageing_of(solution.problem.ageing).bounded and report.interval is not None
            else "It starts fresh here, and its age grows with the length of the run."
        )


def _rare_cost(problem: Problem, policy: Policy, dearer_than: float, run_time: float) -> float:
    """The cost per unit time that comes in single events dearer than a given sum.

    An event is a fetch, or a stale spell: the hits between an update and the next refresh or the
    end of a run.
    """
    cost = problem.form.cost
    fetched, served, age_cost = cost.under(policy)
    stale = np.flatnonzero((age_cost > 0) & (fetched > 0))
    hit_rate = problem.items.request_rate[stale] * served[stale]
    with np.errstate(over="ignore"):
        hits = np.minimum(ratio(served[stale], fetched[stale]), hit_rate * run_time)
        # A mean age below 1 is, nearly enough, the part of the hits that are stale.
        stale_rate = hit_rate * np.minimum(cost.mean_age(policy, problem.items)[stale], 1)
        spell = ratio(age_cost[stale], stale_rate) * np.maximum(1, hits)
    dear_fetch = unit_costs(problem)[0] > dearer_than
    return float(age_cost[stale][spell > dearer_than].sum() + (cost.b * fetched)[dear_fetch].sum())


def unlike_traffic(
    items: Items, reads: int, strangers: int, duration: float, fate: str = "were all fetched"
) -> Iterator[str]:
    """Notes, if a log's rate of reads is far from the items', or it has keys that they lack."""
    rate, expected = reads / duration, float(items.request_rate.sum())
    if not expected / 2 <= rate <= expected * 2:
        yield (
            f"The log has {rate:.3g} reads per unit time and the solution expects {expected:.3g}, "
            "so compare the costs of a request. If the solution's rates are counts over some "
            "period, give its seconds with --period."
        )
    if strangers:
        yield (
            f"{strangers:,} of the reads ({strangers / reads:.1%}) are of keys that the "
            f"solution does not have, and {fate}."
            + ("" if items.names else " Its items have no names: their keys are 1, 2, 3...")
        )


def new_timers(ttl: Floats, trace: "Trace") -> Iterator[str]:
    """Notes, if a log is no fair test of timers: it has no times, or many of them outlast it."""
    if not trace.timed:
        yield "For the timers, the log's reads come evenly, at the problem's total request rate."
    ttl = ttl[(ttl > 0) & (ttl < np.inf)]
    if len(ttl) and (outlasting := np.mean(ttl > trace.duration)) > 0.1:
        yield (
            f"Timers start new, and {outlasting:.0%} of them are longer than the log. So there are "
            "fewer fetches here than there would be in the long run."
        )


def _fresh_start(problem: Problem, policy: Policy, duration: float) -> Iterator[str]:
    """A note, if the log is too short for copies that start fresh to reach their long-run age.

    With fetches at random at the rate μ, a copy's mean age at time t is the part 1 − exp(−μt) of
    its long-run mean, λ/μ. The age cost here is the linear one of that, averaged over the log.
    """
    items, cost = problem.items, problem.form.cost
    fetched, served, _ = cost.under(policy)
    growth = unit_costs(problem)[1] * items.update_rate * items.request_rate * served
    # (μT − 1 + exp(−μT))/(μT)² tends to a half where its numerator would cancel.
    fetches = np.maximum(items.request_rate * fetched * duration, 1e-6)
    early = float((growth * duration * (1 + np.expm1(-fetches) / fetches) / fetches).sum())
    if early < 0.9 * ratio(growth, items.request_rate * fetched).sum():
        yield "Copies start fresh, and the log ends before they reach their long-run age. " + (
            f"Over a time this short, the model itself expects an age cost of only {early:.3g}."
            if cost.linear
            else "Over a time this short, the age cost may be below the prediction."
        )
