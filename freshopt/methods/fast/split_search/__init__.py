"""Problem (4) with at most K caches: the split and the placement, chosen together.

``tree`` is a branch and bound over ``boxes`` of splits of the caches in a ``layout``; its
``record`` becomes the saved proof. Without limits (``unlimited``), bounds come from the ``ranking``
of the items and their ``gaps``, or its ``running_sums``. With them (``limited``), they come from
prices: ``priced`` states each box's Lagrangian from its ``choices`` and the ``coefficients`` of the
general form, ``dual`` and ``newton`` find the prices for an ``aggregation`` of the items, and
``priced_tree`` and ``copies`` steer the tree. ``descent``, ``starts``, ``fixed_split`` and
``refit`` find policies. ``many`` and ``pooled`` serve where K is too large to branch.
"""

import numpy as np

from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.methods.fast.split_search import unlimited
from freshopt.methods.fast.split_search.deadline import OutOfTime
from freshopt.methods.fast.split_search.fixed_split import all_prices, attempt
from freshopt.methods.fast.split_search.layout import Layout, padded

__all__ = ["solve"]

#: The most caches of a given split whose tree the checker replays.
_MOST_REPLAYED = 24


def solve(search: Search) -> None:
    """Find the best split and placement, and prove a bound."""
    problem, layout = search.problem, Layout(search.problem)
    (low, high), counts = problem.caches.share_bounds, problem.caches.usable_counts
    equal = layout.placed(np.full(counts[0], 1 / counts[0]))
    forced = len(counts) == 1 and (high * counts[0] <= 1 or low * counts[0] >= 1)
    try:
        if forced and (len(layout) == counts[0] or not np.ptp(layout.classes)):
            _solve_only_split(search, layout, equal)
        elif problem.form.parts:
            from freshopt.methods.fast.split_search import limited  # loads SciPy

            limited.solve(search)
        else:
            unlimited.solve(search)
    except OutOfTime:
        pass  # the search has all that was found
    finally:
        if search.policy is None and not search.infeasible:
            search.offer(Policy.empty(equal, len(problem.items)))


def _solve_only_split(search: Search, layout: Layout, split: Floats) -> None:
    """One cache, or share bounds that leave only an equal split. Its proof is for all splits."""
    inner = attempt(search, split, gap=search.target_gap, part=1.0)
    if inner.tree is not None and len(split) < layout.count <= _MOST_REPLAYED:
        inner = attempt(search, padded(split, layout.count), gap=search.target_gap, part=1.0)
    whole = inner.problem.caches.count == layout.count  # a tree is replayed with every cache
    search.prove(inner.bound, inner.proof, all_prices(search, inner), inner.tree if whole else None)
    search.proof, search.witness = inner.proof, inner.witness
