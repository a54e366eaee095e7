"""What a solution says besides its policy: comparisons, the age limit's price, and conflicts."""

import math
import time
from dataclasses import replace
from decimal import ROUND_CEILING, Context

import numpy as np

from freshopt.algorithms import best
from freshopt.core.caches import Caches
from freshopt.core.cost import ratio
from freshopt.core.items import Items
from freshopt.core.problem import LIMIT_TOLERANCE, Problem
from freshopt.core.search import Search
from freshopt.core.solution import Conflict
from freshopt.methods.table import applicable
from freshopt.theory import theorem1

#: An explanation may run this many seconds past the time limit.
_OVERTIME = 1.0


def explain(search: Search) -> None:
    """Add to a finished search what its reader will ask next."""
    problem = search.problem
    if search.policy is None:
        if problem.limits.origin_rate is not None and (search.infeasible or search.remaining):
            _find_conflict(search, problem.limits.origin_rate)
    elif problem.kind == "few":
        _compare(search)
    elif problem.kind != "free" and problem.limits.mean_age is not None:
        _price_age(search, problem.limits.mean_age)


def _aside(search: Search, problem: Problem, seconds: float) -> Search:
    """The fastest method's search on a related problem."""
    seconds = max(min(seconds, search.remaining), _OVERTIME)
    aside = Search(problem, gap=search.target_gap, time_limit=seconds)
    applicable(problem)[0].run(aside)
    return aside


def _compare(search: Search) -> None:
    problem = search.problem
    references = {"ideal": theorem1.optimal_cost(problem)}
    if "equal_split" not in search.references:
        caches = Caches("equal", problem.caches.count, problem.caches.capacity)
        equal = _aside(search, replace(problem, caches=caches), 10.0)
        if equal.policy is not None:
            references["equal_split"] = equal.cost
    search.references = references | search.references


def _price_age(search: Search, limit: float) -> None:
    """With fixed shares the cost falls in steps, so solve again with the limit one higher."""
    if search.gap > search.target_gap or not search.remaining:
        return
    looser = replace(search.problem, limits=replace(search.problem.limits, mean_age=limit + 1))
    aside = Search(looser, gap=search.target_gap, time_limit=search.remaining)
    aside.deadline = min(aside.deadline, 3 * time.monotonic() - 2 * search.started + _OVERTIME)
    best.solve(aside)
    if aside.gap <= aside.target_gap:
        saving = search.cost - aside.cost if aside.cost < search.bound * (1 - 1e-12) else 0.0
        search.prices = {**search.prices, "mean_age": saving}


def _find_conflict(search: Search, limit: float) -> None:
    """Caching nothing keeps every limit but origin rate, so every conflict is with that one."""
    problem = _fewest_fetches(search.problem)
    lowest = _aside(search, problem, search.remaining / 2)
    if not search.infeasible:
        if lowest.policy is not None and search.offer(lowest.policy):
            return
        if lowest.bound <= limit * (1 + 1e-8):
            return
        search.prove(math.inf, lowest.proof)
    needed = []
    for name in (*problem.active_limits, *_share_bounds(problem)):
        looser = _without(problem, name)
        if _aside(search, looser, 5.0).bound > limit * (1 + LIMIT_TOLERANCE):
            problem = looser
        else:
            needed.append(name)
    reached = lowest.evaluation.origin_rate if lowest.evaluation else None
    bound = min(lowest.bound, reached or math.inf)
    search.conflict = Conflict(("origin_rate", *needed), "origin_rate", reached, bound)
    cause = " and ".join(needed) or "these caches, as every changing item must sometimes miss"
    note = f"limits.origin_rate = {limit:.10g} conflicts with {cause}."
    if reached is not None:
        upward = Context(9, ROUND_CEILING).create_decimal(reached * (1 - 1e-13)).normalize()
        proven = lowest.gap <= lowest.target_gap
        note += (
            f" The lowest origin rate {'attainable' if proven else 'found'} is {float(upward):.9g}"
        )
        note += "." if proven else f", and none is below {bound:.9g}."
    search.notes.append(note)


def _fewest_fetches(problem: Problem) -> Problem:
    """The problem whose cost is the origin rate.

    A trace of age cost stays, to rule out copies that age and are never refreshed.
    """
    items = problem.items
    trace = np.where(problem.a > 0, 1e-24 * ratio(items.request_rate, items.update_rate), 0.0)
    counted = Items(
        items.request_rate, items.update_rate, size=items.size, age_cost=np.minimum(trace, 1e100)
    )
    return Problem(counted, 1.0, 0.0, problem.caches, replace(problem.limits, origin_rate=None))


def _share_bounds(problem: Problem) -> list[str]:
    return [key for key in ("min_share", "max_share") if getattr(problem.caches, key) is not None]


def _without(problem: Problem, name: str) -> Problem:
    section = "limits" if hasattr(problem.limits, name) else "caches"
    return replace(problem, **{section: replace(getattr(problem, section), **{name: None})})
