"""The method ``split-search``: choose the shares of at most K caches, and the placement with them.

This is problem (4) of the paper (doi:10.23919/WiOpt52861.2021.9589298). A *split* is a list of
shares that sum to 1. Once the split is given, other methods find the best placement quickly, so the
search is over the splits. The cost has many local minima there. Local search finds a good split,
and spatial branch and bound proves it: it covers all splits with boxes, and cuts each box until a
lower bound rules it out.

Start with ``unlimited`` or ``limited``, which give the order of the steps for a problem without and
with limits; rules and charges count as limits here. They draw on the rest:

    splits           the caches in the search's order, and boxes of their shares
    tree             the branch and bound, and the proof that it saves
    local_search     good policies; it proves nothing
    ranking          the bounds on a box without limits
    ranked_tree      the tree with those bounds, which also serves under a price on misses or hits
    counting_tree    the tree for limits on copies, with any number of caches
    lagrangian       the bound on a box with any limits, which is tight but slow
    lagrangian_tree  the tree with that bound, which branches on shares or on single copies
    dual             Newton's method for the prices of the limits
    aggregation      a few items that stand in for a large catalogue
    pooled           a bound without a tree, and the prices that start the others

An item's *miss share* m is the total share of the caches that lack it. Every bound here rests on
its cost f(m) being convex, and on m being linear in the split. ``core/paper_cost.py`` has f, with
its weights a on ageing and b on fetches.

A bound is labelled ``certificate`` if the solution's own prices prove it, and ``search-tree`` if
they do not. What does prove it is then saved as the solution's ``tree``, where that can be done:
a tree of boxes, or the prices of the pooled bound. ``checker/split_tree.py`` replays both, so
a new bound needs a counterpart there.
"""

import numpy as np

from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.methods.fast.split_search import unlimited
from freshopt.methods.fast.split_search.local_search import prices_for_all_caches, solve_at
from freshopt.methods.fast.split_search.splits import Layout, padded

__all__ = ["solve"]

#: The most caches of a given split whose tree the checker replays.
_MOST_REPLAYED = 24


def solve(search: Search) -> None:
    """Find the best split and placement, and prove a bound."""
    problem, layout = search.problem, Layout(search.problem)
    fewest = problem.caches.usable_counts[0]
    equal = layout.placed(np.full(fewest, 1 / fewest))
    try:
        if _leaves_one_split(search, layout):
            _solve_only_split(search, layout, equal)
        elif problem.form.parts:
            from freshopt.methods.fast.split_search import limited  # it loads SciPy

            limited.solve(search)
        else:
            unlimited.solve(search)
    finally:
        # However early the search ends, caching nothing is a policy unless a limit forbids it.
        if search.policy is None and not search.infeasible:
            search.offer(Policy.empty(equal, len(problem.items)))


def _leaves_one_split(search: Search, layout: Layout) -> bool:
    """Whether there is no choice, as with one cache, or with four and a ``max_share`` of 0.25."""
    caches = search.problem.caches
    (low, high), used = caches.share_bounds, caches.usable_counts[0]
    must_be_equal = len(caches.usable_counts) == 1 and (high * used <= 1 or low * used >= 1)
    any_caches_will_do = len(layout) == used or not np.ptp(layout.classes)
    return must_be_equal and any_caches_will_do


def _solve_only_split(search: Search, layout: Layout, split: Floats) -> None:
    """Solve at the only split. Its proof is then a proof for the whole problem."""
    inner = solve_at(search, split, gap=search.target_gap, of_time=1.0)
    if inner.tree is not None and len(split) < layout.count <= _MOST_REPLAYED:
        # The checker replays a tree with every cache, so the idle ones must be in it too.
        inner = solve_at(search, padded(split, layout.count), gap=search.target_gap, of_time=1.0)
    tree = inner.tree if inner.problem.caches.count == layout.count else None
    search.prove(inner.bound, inner.proof, prices_for_all_caches(search, inner), tree)
    # ``prove`` keeps the old label if the bound did not rise, as when it is 0.
    search.proof, search.witness = inner.proof, inner.witness
