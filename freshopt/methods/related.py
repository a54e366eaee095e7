"""Solve a problem that is related to the one in hand, to explain its answer."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from freshopt.core.caches import Caches
from freshopt.core.limits import Limits, Lowered
from freshopt.core.parts import Part
from freshopt.core.problem import Problem
from freshopt.core.search import Progress, Search
from freshopt.methods.registry import applicable

#: All explanations together may run this many seconds past the time limit.
OVERTIME = 0.5


def aside(
    search: Search,
    problem: Problem,
    seconds: float,
    *,
    gap: float | None = None,
    deadline: float | None = None,
) -> Search:
    """The fastest method's search on a related problem. A ``gap`` of 1 asks only for a policy."""
    deadline = search.deadline + OVERTIME if deadline is None else deadline
    seconds = min(max(seconds, OVERTIME), deadline - time.monotonic())
    method, gap = applicable(problem)[0], search.target_gap if gap is None else gap
    related = Search(problem, method=method.name, gap=gap, time_limit=seconds)

    def watch(_: Progress) -> None:
        search.report()
        if gap >= 1 and related.policy is not None:
            related.stop()

    related.progress = watch
    if seconds > 0:
        method.run(related)
    return related


def restated(problem: Problem, parts: Iterable[Part], **changes: Any) -> Problem:
    """The problem with some parts of the general form in place of all its limits and rules."""
    by_limit: dict[str, list[Part]] = {}
    for part in parts:
        by_limit.setdefault(part.limit, []).append(part)
    rules = [Lowered(name, own) for name, own in by_limit.items()]
    caches = replace(changes.pop("caches", problem.caches), capacity=None)
    if changes.get("items", problem.items).cache_rates is not None:
        caches = Caches()
    return replace(problem, caches=caches, limits=Limits(), rules=rules, previous=None, **changes)
