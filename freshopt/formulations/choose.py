"""Which Pyomo model states a problem. Pyomo is loaded only once the size is known to be fine."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import Row
from freshopt.core.problem import Problem
from freshopt.core.timers import IndependentTimers
from freshopt.core.validate import Bools
from freshopt.formulations import presolve
from freshopt.formulations.presolve import Presolved

if TYPE_CHECKING:
    from freshopt.formulations.base import Formulation

#: Sets of caches are listed up to this many caches, and this many items times sets. Beyond either,
#: building the weights takes longer than refining lines does.
_MOST_LISTED, _MOST_WEIGHTS = 10, 1_000_000


def modelled(problem: Problem) -> Problem:
    """The problem whose model stands for this one. It is the same one, with one exception.

    With any number of caches, a model chooses only hit ratios, and needs lines for their cost. Some
    timers have none. But with timers one cache is as good as any number, as ``one_cache`` shows.
    """
    if problem.kind == "free" and not _has_lines(problem):
        return replace(problem, caches=Caches([1.0]))
    return problem


def keeping(problem: Problem, named: Bools, extra: int) -> "Formulation":
    """The model with every placement of the items that matter or are named, for a user."""
    presolved = presolve.keeping(problem, _width(problem), named, extra)
    return _build(presolved, _by_sets(presolved), math.inf)


def reduced(problem: Problem, extra: int = 0) -> Callable[[float], "Formulation"]:
    """A function that builds, by a deadline, the smallest model that has the problem's optimum.

    One that is too large is refused at once. ``extra`` is that of :func:`presolve.reduce`.
    """
    rows = problem.form.rows
    if counts_suffice(problem):
        width = 3 + sum(len(np.unique(row.allowed)) - 1 for row in rows)
        presolved = presolve.reduce(problem, width, merge=True, extra=extra)
        from freshopt.formulations.equal_split import EqualSplit

        return partial(EqualSplit, presolved)
    presolved = presolve.reduce(problem, _width(problem), merge=True, extra=extra)
    by_sets = _by_sets(presolved)
    # A row may make identical items take different sets, which only the model by sets can count.
    if rows and not by_sets and problem.kind != "free":
        presolved = presolve.reduce(problem, _width(problem), merge=False, extra=extra)
    return partial(_build, presolved, by_sets)


def counts_suffice(problem: Problem) -> bool:
    """Whether only the number of an item's copies matters, under an equal split.

    That holds with one row for each cache too, if it weighs all items alike.
    """
    form = problem.form
    by_cache = [row for row in form.rows if row.counts == "each cache"]
    return (
        problem.kind == "equal"
        and isinstance(form.cost, PaperCost)
        and all(getattr(part, "caches", None) is None for part in form.parts)
        and len(by_cache) <= 1
        and all(_weighs_alike(row, len(form)) for row in by_cache)
    )


def lists_sets(problem: Problem, items: int) -> bool:
    """Whether a model of so many items lists every set of caches, and so is exact."""
    if problem.kind not in ("equal", "given") or isinstance(problem.form.cost, IndependentTimers):
        return False
    count = len(problem.caches.shares)
    return not _has_lines(problem) or (count <= _MOST_LISTED and items << count <= _MOST_WEIGHTS)


def _has_lines(problem: Problem) -> bool:
    """Whether lines can stand for the cost. They cannot for timers that a limit ties together."""
    return problem.form.cost.convex and problem.form.timer_row is None


def _weighs_alike(row: Row, item_count: int) -> bool:
    weight = row.weights(item_count)
    return bool((weight == weight[0]).all() and weight[0] >= 0 and np.min(row.allowed) >= 0)


def _by_sets(presolved: Presolved) -> bool:
    """Whether to list the sets. If there is no other way and they are too many, that is refused."""
    problem, items = presolved.problem, len(presolved.item)
    listed = lists_sets(problem, items)
    if listed and not _has_lines(problem):
        presolve.check_size(max(items, 1) << len(problem.caches.shares))
    return listed


def _width(problem: Problem) -> int:
    """Variables for each item, not counting the weights of sets."""
    return 2 + (problem.caches.count or 0) * (2 if problem.kind == "few" else 1)


def _build(presolved: Presolved, by_sets: bool, deadline: float) -> "Formulation":
    from freshopt.formulations.few_caches import FewCaches
    from freshopt.formulations.given_split import ByCopies, ByLines, BySets
    from freshopt.formulations.hit_ratios import HitRatios

    if presolved.problem.kind == "free":
        return HitRatios(presolved, deadline)
    if presolved.problem.kind == "few":
        return FewCaches(presolved, deadline)
    if isinstance(presolved.form.cost, IndependentTimers):
        return ByCopies(presolved, deadline)
    return BySets(presolved, deadline) if by_sets else ByLines(presolved, deadline)
