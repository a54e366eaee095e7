"""``compare``: a problem's optimum beside the policies that people really run.

1. Solve the problem. Solve it again with timers, with multicast and without.
2. Work out the room that is fair to the rivals. Tune each to it, and price it by formula.
3. Measure LRU, which has no formula, on random events. On request, measure the others too.
4. If there is a log, replay it through every policy, and report those costs instead.

A problem without multicast is for caches that cannot refresh each other. So every row is then run
without it, and those that are defined by it are left out.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from freshopt.core import validate
from freshopt.core.errors import InputError, SolverError
from freshopt.core.problem import Problem
from freshopt.core.refresh import Refresh
from freshopt.core.solution import Solution
from freshopt.io.text import LogSource
from freshopt.simulation.comparison import ASSUMES, INFEASIBLE, Comparison, Outcome
from freshopt.simulation.lru import Observer, RivalTraffic
from freshopt.simulation.planning import PILOT, Planner
from freshopt.simulation.poisson import Figure, measure
from freshopt.simulation.room import Holding, Room, broken, charges, fair_room
from freshopt.simulation.simulate import (
    as_run,
    checked_requests,
    new_timers,
    opened,
    predict,
    unlike_traffic,
)
from freshopt.simulation.system import Scheme
from freshopt.solving.solve import solve

if TYPE_CHECKING:
    from freshopt.simulation.trace import Trace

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
    """A problem's optimum beside its optima with timers, and TTLs, push, invalidation and LRU.

    Each policy is tuned to the problem. The result has a row for each, and says what it needs.

    Args:
        problem: a problem, or a solution that need not be found again.
        trace: a log on which to replay every policy; the keywords of :func:`fit` apply to it.
        period: for a log, the seconds in the unit of time of the problem's rates; 1 by default.
        simulate: measure every policy on random events, not LRU alone.
        requests: how many random requests; 2,000,000 by default.
        seed: one seed always gives one result.
        gap: as for :func:`solve`.
        time_limit: likewise, for each of the three solves.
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
    settings = {"gap": gap, "time_limit": time_limit}
    given = {key: value for key, value in settings.items() if value is not None}
    solution = _solved(problem, given)
    problem, room = solution.problem, fair_room(solution)
    solutions, left_out = _with_timers(solution, room, given)
    solved = {name: _solved_row(name, each) for name, each in solutions.items()}

    planner = Planner(problem, room)
    planned = list(planner.rivals())
    rows = [_by_formula(problem, room, planner, rival) for rival in planned]

    traffic = RivalTraffic(problem, room, seed)
    lru, observer = planner.lru(traffic), Observer(traffic)
    run = [*planned, lru] if simulate else [lru]
    *others, last = traffic.measure(run, count, observer, None if log else progress)
    if simulate:
        rows = [r.measured("simulation", m.figures) for r, m in zip(rows, others, strict=True)]
        for name, each in solutions.items():
            if each.policy is not None:
                figures = measure(each.problem, as_run(each), count, seed, None).figures
                solved[name] = solved[name].measured("simulation", figures)
    first, *timed = solved.values()
    rows = [first, *rows, _lru_row(traffic, observer, lru, last.figures), *timed]

    own_ttl = next((rival for rival in planned if rival.name == "ttl"), None)
    notes = observer.notes(lru)
    report = Comparison(tuple(rows), solutions, left_out, room, own_ttl, count, seed, notes)
    return report if log is None else _replayed(report, [*planned, lru], log)


def _solved(problem: Problem | Solution, settings: dict[str, Any]) -> Solution:
    if isinstance(problem, Problem):
        return solve(problem, **settings)
    if not isinstance(problem, Solution):
        raise InputError(f"compare got {validate.shown(problem)}. Give it a Problem or a Solution.")
    if settings:
        raise InputError(
            f"{next(iter(settings))} is set, but a solution is not solved again. Drop it."
        )
    return problem


def _with_timers(
    solution: Solution, room: Room, settings: dict[str, Any]
) -> tuple[dict[str, Solution], dict[str, str]]:
    """The solution of each row that has one, and the reason for each row that is left out."""
    problem, solutions, left_out = solution.problem, {"freshopt": solution}, {}
    if not room.multicast:
        reason = "They need multicast, which this problem's caches do not have."
        left_out = dict.fromkeys(["timers", "ttl", "push", "invalidate"], reason)
    for name in ("timers", "independent"):
        refresh = replace(problem.refresh, timers=True, multicast=name == "timers")
        if name in left_out:
            continue
        if refresh == problem.refresh:
            solutions[name] = solution
        elif any(each.interrupted for each in solutions.values()):
            left_out[name] = "The comparison was interrupted."
        elif isinstance(answer := _solved_with(problem, refresh, settings), Solution):
            solutions[name] = answer
        else:
            left_out[name] = answer
    return solutions, left_out


def _solved_with(problem: Problem, refresh: Refresh, settings: dict[str, Any]) -> Solution | str:
    """The problem's optimum under another way of refreshing, or the reason why there is none."""
    try:
        timed = replace(problem, refresh=refresh)
    except InputError as error:
        chosen = problem.kind == "few" and problem.caches.count != 1
        what = "a split that is chosen for a count of caches" if chosen else error.keys[0]
        return f"Timers cannot be chosen together with {what}."
    try:
        answer = solve(timed, **settings)
    except (InputError, SolverError) as error:
        return str(error)
    if answer.status == "infeasible":
        return INFEASIBLE
    return "No policy was found in time." if answer.policy is None else answer


def _solved_row(name: str, solution: Solution) -> Outcome:
    problem, policy, parts = solution.problem, solution.policy, solution.evaluation
    refresh = problem.refresh
    kind = "freshopt" if not refresh.timers else "timers" if refresh.multicast else "independent"
    if policy is None or parts is None:
        return Outcome(name, assumes=ASSUMES[kind])
    # One fetch serves several caches only if some item's requests go to more than one.
    shared = refresh.multicast and policy.occupancy > 0 and np.count_nonzero(policy.split) > 1
    return Outcome(
        name,
        **predict(problem, as_run(solution)),  # type: ignore[arg-type]
        origin_rate=parts.origin_rate,
        occupancy=parts.occupancy,
        storage=float(problem.items.size @ policy.copies),
        broken=parts.broken,
        needs=("multicast",) if shared else (),
        assumes=ASSUMES[kind],
    )


def _needs(name: str, room: Room) -> tuple[str, ...]:
    """What a rival takes for granted that a plain cache does not do."""
    needs = []
    if room.multicast and len(room.caches) > 1 and name != "no-cache":
        needs.append("multicast")
    if name in ("push", "invalidate"):
        needs.append("origin")
    return tuple(needs)


def _by_formula(problem: Problem, room: Room, planner: Planner, rival: Scheme) -> Outcome:
    kept, items = np.asarray(rival.kept), problem.items
    held = [Holding(room.caches, lambda some: kept[some] * 1.0)] if kept.any() else []
    served, tally = planner.priced(rival)
    planned = Outcome(
        rival.name,
        occupancy=int(np.count_nonzero(kept)) * len(room.caches),
        storage=float(items.size[kept].sum()) * len(room.caches),
        ttl=float(rival.ttl) if rival.name == "one-ttl" and held else None,
        extra_cost=charges(problem, held),
        broken=tuple(broken(problem, held, served)),
        needs=_needs(rival.name, room),
        assumes=ASSUMES[rival.name],
    )
    return planned.measured("formula", tally.figures(1.0))


def _lru_row(
    traffic: RivalTraffic, observer: Observer, lru: Scheme, figures: dict[str, Figure]
) -> Outcome:
    problem, held, ttl = traffic.problem, traffic.che.holdings, float(lru.ttl)
    if observer.too_short(lru):
        figures = figures | {"cost": (figures["cost"][0], (0.0, np.inf))}
    copies, stored = observer.contents()
    served = observer.service(ttl, figures["origin_rate"][0])
    planned = Outcome(
        lru.name,
        occupancy=copies,
        storage=stored,
        ttl=ttl,
        extra_cost=charges(problem, held),
        broken=tuple(broken(problem, held, served)),
        needs=_needs(lru.name, traffic.room),
        assumes=ASSUMES[lru.name],
    )
    return planned.measured("simulation", figures)


def _replayed(report: Comparison, rivals: list[Scheme], trace: "Trace") -> Comparison:
    from freshopt.simulation.replay import RivalReplay

    solution, room = report.solution, report.room
    problem, policy = solution.problem, solution.policy
    solutions = {
        name: each if each.policy is None else replace(each, policy=as_run(each))
        for name, each in report.solutions.items()
    }
    replay = trace.replay(
        lambda rows: RivalReplay(solutions, room, rivals, trace, report.seed).serve(rows),
        problem.items,
        (problem.caches.count or 1) if policy is None else len(policy.split),
        every_key=True,
    )
    reads, duration = trace.log.total("reads"), trace.duration
    tallies = dict(zip((rival.name for rival in rivals), replay.tallies, strict=True))
    tallies |= {name: each.finish(reads)[0] for name, each in replay.solved.items()}
    rows = {row.policy: replace(row, basis="replay") for row in report}
    for name, tally in tallies.items():
        rows[name] = rows[name].measured("replay", tally.figures(duration))
    held = replay.lru.item
    rows["lru"] = replace(rows["lru"], occupancy=len(held), storage=float(replay.size[held].sum()))
    notes = tuple(_log_notes(report, trace, replay.unknown_reads))
    return replace(report, rows=tuple(rows.values()), requests=reads, notes=notes)


def _log_notes(report: Comparison, trace: "Trace", strangers: int) -> Iterator[str]:
    problem, reads = report.solution.problem, trace.log.total("reads")
    yield from trace.notes(problem.items)
    yield from unlike_traffic(problem.items, reads, strangers, trace.duration, "only lru can hold")
    has_ttl = report.room.multicast or report.solution.policy is not None
    yield from new_timers(report.ttl if has_ttl else np.zeros(0), trace)
    if problem.form.parts:
        yield "Limits and charges are judged at the problem's rates, not on the log."
