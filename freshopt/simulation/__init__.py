"""Run a policy event by event, and set what it costs beside Lemma 1's prediction."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from freshopt.core import validate
from freshopt.core.errors import InputError
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.solution import Solution
from freshopt.io.solution_file import read_solution
from freshopt.io.text import LogSource
from freshopt.simulation.estimate import RUNS, Measured, measure
from freshopt.simulation.prediction import caveats, fresh_start, predict, rare_cost, unlike_traffic
from freshopt.simulation.report import Estimate, Replay, Simulation

if TYPE_CHECKING:
    from freshopt.simulation.log_events import Trace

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
    problem, policy = solution.problem, solution.policy
    seed = validate.seed("--seed", seed)
    if trace is None:
        count = checked_requests(requests, DEFAULT_REQUESTS, {"period": period, **options})
        report = _simulation(problem, policy, measure(problem, policy, count, seed, progress), seed)
    else:
        report = _replay(problem, policy, opened(trace, requests, period, options, progress), seed)
    return replace(report, notes=(*report.notes, *caveats(solution, report)))


def checked_requests(requests: float | None, default: int, log_options: dict[str, Any]) -> int:
    """The number of random requests. Options that only a log takes are refused."""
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
    """A log to replay. A number of random requests is refused."""
    from freshopt.simulation.log_events import Trace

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
    # k like events give a margin of about 2√k of them, so these were seen under 25 times.
    rare = rare_cost(problem, policy, margin * duration / 10, duration / RUNS)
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
        *fresh_start(problem, policy, duration),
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
