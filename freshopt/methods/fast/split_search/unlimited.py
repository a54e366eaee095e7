"""The best split where there are no limits, apart from bounds on the shares.

1. C*, the cost if every item had its best miss share, is a bound. The paper's Theorem 1 attains it
   with nested caches, one for each different best miss share, if there are that many.
2. Multistart local search finds a good split of up to a dozen caches.
3. If there are more, shares that halve come near to C*. Each further one cuts the cost above C*
   about fourfold, so a few dozen reach any gap that can be asked for, unless the bounds on the
   shares forbid it. The pooled bound, which knows those bounds, is then higher than C*.
4. With up to ten caches, branch and bound closes whatever gap is left.
"""

from collections.abc import Callable

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search.local_search import descend, solve_at
from freshopt.methods.fast.split_search.pooled import PooledProblem
from freshopt.methods.fast.split_search.ranked_tree import RankedTree, local_optima, offer_if_best
from freshopt.methods.fast.split_search.ranking import Ranking, rank_items
from freshopt.methods.fast.split_search.splits import within_bounds
from freshopt.theory.theorem1 import nested_policy

#: The most caches for local search and for the tree, whose work on a split grows as 2^K.
_MOST_SEARCHED, _MOST_BRANCHED = 12, 10
#: Up to this many caches, halving shares still get a few steps of local search.
_MOST_POLISHED = 16
#: How many more caches to try than the share bounds need: few, unless they leave the gap open.
_SPARE_CACHES = (15, 23, 31, 47, 63, 127, 255)


def solve(search: Search, worth_proving: Callable[[], bool] = lambda: True) -> None:
    """Search a problem that has no limits. The tree is left out unless it is ``worth_proving``."""
    caches, ranking = search.problem.caches, rank_items(search, search.problem.form.paper_cost)
    most = caches.usable_counts[-1]
    search.prove(ranking.ideal, "certificate")
    if _theorem_settles(search, ranking):
        return
    if most > _MOST_BRANCHED and caches.share_bounds != (0, 1) and search.remaining:
        PooledProblem(search, Groups.of(search.problem)).prove()
    for split in local_optima(search, ranking, _MOST_SEARCHED):
        offer_if_best(search, ranking, split)
    if most > _MOST_SEARCHED or search.policy is None:
        _try_many_caches(search, ranking)
    if most <= _MOST_BRANCHED and not search.finished and worth_proving():
        RankedTree(search, ranking).explore()


def _theorem_settles(search: Search, ranking: Ranking) -> bool:
    """Offer Theorem 1's policy if there are caches enough. True if that ends the search."""
    count = search.problem.caches.usable_counts[-1]
    if np.count_nonzero(np.diff(ranking.best) > 1e-12 * ranking.best[1:]) >= count:
        return False  # it needs a cache for each different best miss share
    policy = nested_policy(search.problem.form.convex_cost.best_miss())
    return len(policy.split) <= count and search.offer(policy) and search.finished


def _try_many_caches(search: Search, ranking: Ranking) -> None:
    """Try an equal split, and halving shares over more and more caches until the gap closes."""
    caches = search.problem.caches
    fewest, most = caches.usable_counts[0], caches.usable_counts[-1]

    def try_split(shares: Floats) -> None:
        split, gap = -np.sort(-shares[shares > 0]), search.target_gap / 100
        solve_at(search, split, gap=gap, of_time=1 / 3, only_if_better=True)

    if not len(wanted := ranking.best[ranking.best > 0]):  # every item is in all caches, or none
        try_split(np.full(fewest, 1 / fewest))
        return
    if search.remaining and fewest < (count := min(most, _MOST_POLISHED)):
        starts = [_halving(caches, count, wanted[0])]
        if search.policy is not None and not caches.min_share:
            starts.append(_with_last_share_divided(search.policy.split, count))
        splits, costs = descend(search, ranking.sample(), np.array(starts), steps=4)
        try_split(splits[costs.argmin()])
    if ranking.equal_cost(most) < search.cost:
        try_split(np.full(most, 1 / most))
    for count in sorted({min(fewest + spare, most) for spare in _SPARE_CACHES}):
        if not search.finished:
            try_split(_halving(caches, count, wanted[0]))


def _halving(caches: Caches, count: int, smallest: float) -> Floats:
    """Equal shares, as many as ``max_share`` forces, and then shares that halve.

    They fall faster if they would otherwise not come down to ``smallest``.
    """
    low, high = caches.share_bounds
    rank = (np.arange(count) + 2 - caches.usable_counts[0]).clip(0)
    weights = min(0.5, smallest ** (1 / rank[-1])) ** rank + 1e-100
    return within_bounds(low + max(1 - count * low, 0) * weights / weights.sum(), low, high)


def _with_last_share_divided(split: Floats, count: int) -> Floats:
    """A split over ``count`` caches that costs no more: a last share s becomes s/2, s/4, s/4."""
    if len(split) >= count:
        return split
    halves = split[-1] * 0.5 ** np.arange(1, count - len(split) + 1)
    return np.concatenate([split[:-1], halves, halves[-1:]])
