"""Try one split at a time, with the fastest exact method for a given split."""

import dataclasses
import math

import numpy as np

from freshopt.algorithms import best
from freshopt.algorithms.limits import SHARED
from freshopt.core.caches import Caches
from freshopt.core.problem import Limits
from freshopt.core.search import Search
from freshopt.core.validate import Floats


def placed(caches: Caches, shares: Floats) -> Floats:
    """A split as a policy has it, from shares for the caches in falling order of capacity."""
    if not isinstance(caches.capacity, tuple):
        return -np.sort(-shares[shares > 0])
    split = np.zeros(len(caches.capacity))
    split[np.argsort(-np.array(caches.capacity), kind="stable")[: len(shares)]] = shares
    return split


def ranked(caches: Caches, split: Floats) -> Floats:
    """The shares of a policy's split, for the caches in falling order of capacity."""
    if not isinstance(caches.capacity, tuple):
        return split
    return padded(split, len(caches.capacity))[
        np.argsort(-np.array(caches.capacity), kind="stable")
    ]


def padded(values: Floats, count: int) -> Floats:
    """Values for the first caches, and 0 for the rest."""
    return np.pad(values, (0, count - len(values)))


def attempt(
    search: Search,
    split: Floats,
    *,
    gap: float,
    part: float,
    limits: Limits | None = None,
    to_win: bool = False,
) -> Search:
    """Solve for the placement at a split, and offer the policy with its prices.

    Args:
        part: the fraction of the remaining time that it may take.
        limits: in place of the problem's.
        to_win: give up as soon as the split is proven no better than the best policy.
    """
    problem = search.problem
    word = "equal" if (split == split[0]).all() else split
    caches = Caches(word, len(split), problem.caches.capacity)
    given = dataclasses.replace(problem, caches=caches, limits=limits or problem.limits)
    inner = search.inner(given, gap=gap, time_limit=part * search.remaining)

    def watch(_: object) -> None:
        search.report()
        if to_win and inner.bound >= search.cost:
            inner.deadline = -math.inf

    inner.progress = watch
    try:
        best.solve(inner)
    finally:
        if inner.policy is not None:
            search.offer(inner.policy)
        if search.policy is not None and np.array_equal(search.policy.split, caches.shares):
            _adopt_prices(search, inner)
    return inner


def _adopt_prices(search: Search, inner: Search) -> None:
    """Prices at one split say what its limits cost, but certify nothing about other splits."""
    prices = dict(inner.prices)
    if "capacity" in prices:
        count = search.problem.caches.count or 0
        prices["capacity"] = padded(np.array(prices["capacity"]), count).tolist()
    search.prices = prices
    if SHARED & set(prices):
        search.proof = "search-tree"
