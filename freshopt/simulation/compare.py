"""``compare``: a problem's optimum beside the policies that people really run."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from freshopt.core import validate
from freshopt.core.errors import InputError
from freshopt.core.problem import Problem
from freshopt.core.solution import Solution
from freshopt.io.text import LogSource
from freshopt.simulation import checked_requests, opened
from freshopt.simulation.comparison import Comparison
from freshopt.simulation.estimate import measure
from freshopt.simulation.prediction import predict, unlike_traffic
from freshopt.simulation.rivals import holdings
from freshopt.simulation.rivals.che import Che
from freshopt.simulation.rivals.lru import PILOT, Observer, tuned_lru
from freshopt.simulation.rivals.outcome import Outcome
from freshopt.simulation.rivals.planning import Planner
from freshopt.simulation.rivals.rival import Rival
from freshopt.simulation.rivals.room import Room, fair_room
from freshopt.simulation.rivals.runs import RivalTraffic
from freshopt.solving.solve import solve

if TYPE_CHECKING:
    from freshopt.simulation.log_events import Trace

#: Enough to give LRU's cost to about 0.2%, in a second or two.
DEFAULT_REQUESTS = 2_000_000


def compare(
    problem: Problem | Solution,
    *,
    trace: LogSource | None = None,
    period: float | None = None,
    simulate: bool = False,
    requests: float | None = None,
    seed: int = 0,
    gap: float | None = None,
    time_limit: float | None = None,
    progress: Callable[[int], None] | None = None,
    **options: object,
) -> Comparison:
    """The optimum beside no caching, TTLs, push, invalidation and LRU, each at its best.

    The optimum is that of the paper's policies, which refresh only on a miss. Others can cost less.

    Args:
        problem: a problem, or a solution that need not be found again.
        trace: a log on which to replay every policy; the keywords of :func:`fit` apply to it.
        period: for a log, the seconds in the unit of time of the problem's rates; 1 by default.
        simulate: measure every policy on random events, not LRU alone.
        requests: how many random requests; 2,000,000 by default.
        seed: one seed always gives one result.
        gap: as for :func:`solve`.
        time_limit: likewise.
        progress: called now and then with the number of events so far.
    """
    seed = validate.seed("--seed", seed)
    if trace is None:
        log = None
        count = checked_requests(requests, DEFAULT_REQUESTS, {"period": period, **options})
    elif simulate:
        raise InputError("--simulate is for random events, but --trace gives a log. Drop one.")
    else:
        log, count = opened(trace, requests, period, options, progress), PILOT
    solution = _solved(problem, {"gap": gap, "time_limit": time_limit})
    problem, room = solution.problem, fair_room(solution)
    planner = Planner(problem, room)
    fixed = list(planner.rivals())
    rows = [_optimum(solution), *(_by_formula(problem, room, planner, rival) for rival in fixed)]
    traffic = RivalTraffic(problem, room, Che(problem.items, room), seed)
    lru, observer = tuned_lru(traffic, planner.best_ttl), Observer(traffic)
    *others, (figures, origin_rate) = traffic.measure(
        [*fixed, lru] if simulate else [lru], count, observer, None if log else progress
    )
    rows.append(observer.outcome(lru, figures, origin_rate))
    if simulate:
        rows[1:-1] = (r.measured("simulation", *m) for r, m in zip(rows[1:-1], others, strict=True))
        if solution.policy is not None:
            figures = measure(problem, solution.policy, count, seed, None).figures
            rows[0] = rows[0].measured("simulation", figures)
    report = Comparison(tuple(rows), solution, room, fixed[1], count, seed, observer.notes(lru))
    return report if log is None else _replayed(report, [*fixed, lru], log)


def _solved(problem: Problem | Solution, settings: dict[str, Any]) -> Solution:
    given = {key: value for key, value in settings.items() if value is not None}
    if isinstance(problem, Problem):
        return solve(problem, **given)
    if not isinstance(problem, Solution):
        raise InputError(f"compare got {validate.shown(problem)}. Give it a Problem or a Solution.")
    if given:
        raise InputError(
            f"{next(iter(given))} is set, but a solution is not solved again. Drop it."
        )
    return problem


def _optimum(solution: Solution) -> Outcome:
    problem, policy, parts = solution.problem, solution.policy, solution.evaluation
    if policy is None or parts is None:
        return Outcome("freshopt")
    return Outcome(
        "freshopt",
        **predict(problem, policy),  # type: ignore[arg-type]
        origin_rate=parts.origin_rate,
        occupancy=parts.occupancy,
        storage=float(problem.items.size @ policy.copies),
        broken=parts.broken,
    )


def _by_formula(problem: Problem, room: Room, planner: Planner, rival: Rival) -> Outcome:
    kept, items = np.asarray(rival.kept), problem.items
    held = [holdings.Holding(room.caches, lambda some: kept[some] * 1.0)] if kept.any() else []
    served, tally = planner.priced(rival)
    planned = Outcome(
        rival.name,
        occupancy=int(np.count_nonzero(kept)) * len(room.caches),
        storage=float(items.size[kept].sum()) * len(room.caches),
        ttl=float(rival.ttl) if rival.name == "one-ttl" and held else None,
        extra_cost=holdings.charges(problem, held),
        broken=tuple(holdings.broken(problem, held, served)),
    )
    origin_rate = float(items.request_rate @ served.fetches)
    return planned.measured("formula", tally.figures(1.0), origin_rate)


def _replayed(report: Comparison, rivals: list[Rival], trace: "Trace") -> Comparison:
    from freshopt.simulation.rivals.replay import RivalReplay

    solution, room = report.solution, report.room
    problem, policy = solution.problem, solution.policy
    replay = trace.replay(
        lambda rows: RivalReplay(solution, room, rivals, trace, report.seed).serve(rows),
        problem.items,
        (problem.caches.count or 1) if policy is None else len(policy.split),
        every_key=True,
    )
    reads, duration = trace.log.total("reads"), trace.duration
    first, *rows = report.rows
    rows = [
        row.measured("replay", tally.figures(duration), fetches / duration)
        for row, tally, fetches in zip(rows, replay.tallies, replay.fetches, strict=True)
    ]
    held = replay.lru.item
    rows[-1] = replace(rows[-1], occupancy=len(held), storage=float(replay.size[held].sum()))
    first = replace(first, basis="replay")
    if replay.optimum:
        tally = replay.optimum.finish(reads)[0]
        first = first.measured("replay", tally.figures(duration), (reads - tally.hits) / duration)
    notes = tuple(_log_notes(report, trace, replay.unknown_reads))
    return replace(report, rows=(first, *rows), requests=reads, notes=notes)


def _log_notes(report: Comparison, trace: "Trace", strangers: int) -> Iterator[str]:
    problem, reads, timers = report.solution.problem, trace.log.total("reads"), report.ttl
    yield from trace.notes(problem.items)
    if not trace.timed:
        yield "For the timers, the log's reads come evenly, at the problem's total request rate."
    yield from unlike_traffic(problem.items, reads, strangers, trace.duration, "only lru can hold")
    timers = timers[(timers > 0) & (timers < np.inf)]
    if len(timers) and (outlasting := np.mean(timers > trace.duration)) > 0.1:
        yield (
            f"Timers start new, and {outlasting:.0%} of the items' own are longer than the log. So "
            "the rivals that have timers or pushes fetch less here than they would in the long run."
        )
    if problem.form.parts:
        yield "Limits and charges are judged at the problem's rates, not on the log."
