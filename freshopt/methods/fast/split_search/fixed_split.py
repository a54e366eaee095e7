"""Try one split at a time, with the fastest exact method for a given split."""

import math
from dataclasses import replace

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.parts import MissRange, Part, Row
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.core.solution import Prices
from freshopt.core.validate import Floats
from freshopt.methods.fast.split_search.layout import padded
from freshopt.methods.registry import run_fastest
from freshopt.methods.related import restated


def on_misses(part: Part) -> bool:
    """Whether a part concerns miss shares alone. No other depends on the split."""
    return isinstance(part, MissRange) or (isinstance(part, Row) and part.counts == "misses")


def _at_split(problem: Problem, split: Floats, leeway: float) -> Problem:
    """The problem with its split given, perhaps over fewer caches."""
    word, count = "equal" if (split == split[0]).all() else split, len(split)
    parts = [_eased(part, 1 + leeway) if leeway else part for part in problem.form.parts]
    for index, part in enumerate(parts):
        if isinstance(part, Row) and part.counts == "each cache":
            parts[index] = replace(part, allowed=np.asarray(part.allowed)[:count])
    return restated(problem, parts, caches=Caches(word, count))


def attempt(
    search: Search,
    split: Floats,
    *,
    gap: float,
    part: float,
    leeway: float = 0.0,
    to_win: bool = False,
) -> Search:
    """Solve for the placement at a split, and offer the policy with its prices.

    Args:
        part: the fraction of the remaining time that it may take.
        leeway: the fraction by which it may break the limits on miss shares.
        to_win: give up as soon as the split is proven no better than the best policy.
    """
    given = _at_split(search.problem, split, leeway)
    inner = search.inner(given, gap=gap, time_limit=part * search.remaining)

    def watch(_: object) -> None:
        search.report()
        if to_win and inner.bound >= search.cost:
            inner.deadline = -math.inf

    inner.progress = watch
    try:
        run_fastest(inner)
    finally:
        if inner.policy is not None:
            search.offer(inner.policy)
        best = search.policy
        if best is not None and not leeway and np.array_equal(best.split, given.caches.shares):
            # Prices at one split say what its limits cost, but certify nothing about other splits.
            search.prices = all_prices(search, inner)
            if search.problem.form.rows and search.proof == "certificate":
                search.proof = "search-tree"
    return inner


def _eased(part: Part, factor: float) -> Part:
    if isinstance(part, MissRange):
        least = np.where(np.less(part.least, 1), part.least / factor, 1.0)
        return replace(part, least=least, most=np.minimum(part.most * factor, 1.0))
    if isinstance(part, Row) and on_misses(part):
        return replace(part, allowed=part.allowed + (factor - 1) * np.abs(part.allowed))
    return part


def all_prices(search: Search, inner: Search) -> Prices:
    """The prices found at one split, with 0 for the caches that it leaves out."""
    count = search.problem.caches.count or 0
    return {
        name: padded(np.array(price), count).tolist() if isinstance(price, list) else price
        for name, price in inner.prices.items()
    }
