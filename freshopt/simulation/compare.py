"""``compare``: a problem's optimum beside the policies that people really run.

1. Solve the problem, and work out the room that is fair to its rivals.
2. Tune each rival to that room, and price it by formula.
3. Measure LRU, which has no formula, on random events. On request, measure the others too.
4. If there is a log, replay it through every policy, and report those costs instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from freshopt.core import validate
from freshopt.core.errors import InputError
from freshopt.core.problem import Problem
from freshopt.core.solution import Solution
from freshopt.io.text import LogSource
from freshopt.simulation.comparison import Comparison, Outcome
from freshopt.simulation.lru import Observer, RivalTraffic
from freshopt.simulation.planning import PILOT, Planner, tuned_lru
from freshopt.simulation.poisson import Figure, measure
from freshopt.simulation.room import Holding, Room, broken, charges, fair_room
from freshopt.simulation.simulate import checked_requests, opened, predict, unlike_traffic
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
    planned = list(planner.rivals())
    optimum = _optimum(solution)
    rows = [_by_formula(problem, room, planner, rival) for rival in planned]

    traffic = RivalTraffic(problem, room, seed)
    lru, observer = tuned_lru(traffic, planner.best_ttl), Observer(traffic)
    run = [*planned, lru] if simulate else [lru]
    *others, last = traffic.measure(run, count, observer, None if log else progress)
    if simulate:
        rows = [r.measured("simulation", m.figures) for r, m in zip(rows, others, strict=True)]
    if simulate and solution.policy is not None:
        figures = measure(problem, solution.policy, count, seed, None).figures
        optimum = replace(optimum.measured("simulation", figures), origin_rate=optimum.origin_rate)
    rows = [optimum, *rows, _lru_row(traffic, observer, lru, last.figures)]

    report = Comparison(tuple(rows), solution, room, planned[1], count, seed, observer.notes(lru))
    return report if log is None else _replayed(report, [*planned, lru], log)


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
    )
    return planned.measured("simulation", figures)


def _replayed(report: Comparison, rivals: list[Scheme], trace: "Trace") -> Comparison:
    from freshopt.simulation.replay import RivalReplay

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
        row.measured("replay", tally.figures(duration))
        for row, tally in zip(rows, replay.tallies, strict=True)
    ]
    held = replay.lru.item
    rows[-1] = replace(rows[-1], occupancy=len(held), storage=float(replay.size[held].sum()))
    first = replace(first, basis="replay")
    if replay.optimum:
        tally = replay.optimum.finish(reads)[0]
        first = first.measured("replay", tally.figures(duration))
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
