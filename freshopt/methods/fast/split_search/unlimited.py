"""The best split for a count of caches, where only the shares are bounded."""

from itertools import islice

import numpy as np

from freshopt.core.search import Search
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search import descent, many, pooled
from freshopt.methods.fast.split_search.boxes import Splits
from freshopt.methods.fast.split_search.layout import Layout
from freshopt.methods.fast.split_search.ranking import Ranking
from freshopt.methods.fast.split_search.running_sums import ranking_of
from freshopt.methods.fast.split_search.tree import Bounds, Nodes, Tree
from freshopt.theory.theorem1 import nested_policy

#: The most caches for local search and for the tree, whose work on a split grows as 2^K, and for
#: the corner bound, whose work grows as 4^K.
_MOST_SEARCHED, _MOST_BRANCHED, _MOST_CORNERED = 12, 10, 6
#: Up to this many caches, the tree finds the best split sooner than a long local search does.
_QUICK_TREE = 4
#: Local search has at most so many generations, and ends after so many that gain nothing. It has
#: a few even once the gap is proven, as they cost little and usually find a better split.
_GENERATIONS, _MOST_IDLE, _FEWEST = 60, 10, 5


def solve(search: Search) -> None:
    """Search a problem that has no limits."""
    caches = search.problem.caches
    most = caches.usable_counts[-1]
    ranking = ranking_of(search)
    search.prove(ranking.ideal, "certificate")
    if _theorem_fits(search, ranking):
        return
    if most > _MOST_BRANCHED and caches.share_bounds != (0, 1) and search.remaining:
        pooled.prove(search, Groups.of(search.problem))
    if len(ranking.best):
        _search_locally(search, ranking)
    if most > _MOST_SEARCHED or search.policy is None:
        many.offer_splits(search, ranking)
    if most <= _MOST_BRANCHED and not search.finished:
        _Tree(search, ranking).explore()


def _theorem_fits(search: Search, ranking: Ranking) -> bool:
    """Offer Theorem 1's policy if there are caches enough. True if it is allowed."""
    count = search.problem.caches.usable_counts[-1]
    if np.count_nonzero(np.diff(ranking.best) > 1e-12 * ranking.best[1:]) >= count:
        return False
    policy = nested_policy(search.problem.form.paper_cost.best_miss())
    return len(policy.split) <= count and search.offer(policy) and search.finished


def _search_locally(search: Search, ranking: Ranking) -> None:
    """Try each number of caches that could be best, and then persist with the most promising."""
    caches, sample = search.problem.caches, ranking.sample()
    counts = range(caches.usable_counts[0], min(caches.usable_counts[-1], _MOST_SEARCHED) + 1)
    leader, least = None, np.inf
    for count in reversed(counts if caches.min_share else counts[-1:]):
        if leader is not None and not search.remaining:
            break
        found = descent.generations(search, sample, count)
        if (cost := _polish(search, ranking, next(found))) < least:
            leader, least = found, cost
    if leader is None or caches.usable_counts[-1] <= _QUICK_TREE:
        return
    idle = 0
    for generation, split in enumerate(islice(leader, _GENERATIONS)):
        cost = search.cost
        idle = 0 if _polish(search, ranking, split) < cost * (1 - 1e-9) else idle + 1
        if idle >= _MOST_IDLE or not search.remaining:
            return
        if search.finished and generation >= _FEWEST:
            return


def _polish(search: Search, ranking: Ranking, split: Floats, rounds: int = 0) -> float:
    """Offer the local optimum near a split if it takes the lead within some rounds; its cost."""
    found, _ = descent.descend(search, ranking.sample(), split[None, split > 0], rounds)
    (cost,) = ranking.costs(found)
    if cost < search.cost * (1 - ranking.rounding):
        (split,), (cost,) = descent.descend(search, ranking, found, 100)
        search.offer(ranking.policy(-np.sort(-split)))
    return float(cost)


class _Tree(Tree):
    """Boxes bounded by the ranking."""

    def __init__(self, search: Search, ranking: Ranking) -> None:
        super().__init__(search, Splits(Layout(search.problem)))
        self.ranking, self.rounding = ranking, 8 * ranking.rounding
        self.batch = min(max(16, 2 ** (15 - self.splits.count)), ranking.most_boxes)

    def bound(self, nodes: Nodes) -> Bounds:
        bounds = self.ranking.interval_bounds(nodes.boxes)
        cornered = np.zeros(len(bounds), bool)
        # The corner bound costs far more, and only pays where it is likely to close the box.
        close = (bounds < self.cutoff) & (bounds > 0.3 * self.ranking.ideal + 0.7 * self.cutoff)
        if self.splits.count <= _MOST_CORNERED and close.any():
            corners = self.ranking.corner_bounds(nodes.boxes.take(close))
            cornered[close] = corners > bounds[close]
            bounds[close] = np.fmax(bounds[close], corners)
        return Bounds(bounds, cornered, nodes.state["prices"], nodes.state)

    def choose(self, nodes: Nodes) -> Ints:
        return self.splits.share_to_cut(nodes.boxes, self.ranking.uncertainty(nodes.boxes))

    def improve(self, nodes: Nodes) -> None:
        centres = nodes.boxes.take(np.argsort(nodes.bound)[: 2 * self.batch]).centres()
        best = centres[self.ranking.sample().costs(centres).argmin()]
        _polish(self.search, self.ranking, best, rounds=2)
