"""The best split for a count of caches, where only the shares are bounded."""

from itertools import islice

import numpy as np

from freshopt.algorithms.few_caches import descent, tree
from freshopt.algorithms.few_caches.boxes import Boxes, Splits
from freshopt.algorithms.few_caches.ranking import Ranking
from freshopt.core.search import Search
from freshopt.core.validate import Floats

#: The most caches for local search, for the tree, and for the tree's corner bound.
_MOST_SEARCHED, _MOST_BRANCHED, _MOST_CORNERED = 12, 10, 6


def solve(search: Search) -> None:
    """Search a problem that has no limits."""
    caches = search.problem.caches
    ranking = Ranking(search.problem)
    search.prove(ranking.ideal, "certificate")
    count = min(caches.usable_counts[-1], 12)
    relaxation = _Relaxation(search, ranking, count)
    for split in islice(descent.generations(ranking, count, caches.share_bounds), 6):
        relaxation.polish(split)
    if not search.finished:
        tree.explore(search, Splits(caches, count), relaxation)


class _Relaxation:
    """The tree's view of a problem without limits."""

    start = np.zeros(0)

    def __init__(self, search: Search, ranking: Ranking, count: int) -> None:
        self.search, self.ranking, self.count = search, ranking, count
        self.batch = max(16, 2 ** (14 - count))

    @property
    def cutoff(self) -> float:
        return tree.cutoff(self.search, self.ranking.rounding)

    def bound(self, nodes: tree.Nodes) -> tree.Nodes:
        bounds = self.ranking.interval_bounds(*nodes.boxes.sums())
        gained = (bounds - self.ranking.ideal) / (self.cutoff - self.ranking.ideal)
        close = (gained < 1) & (gained > 0.7)
        if self.count <= _MOST_CORNERED and close.any():
            corners = self.ranking.corner_bounds(nodes.boxes.take(close))
            bounds[close] = np.fmax(bounds[close], corners)
        return nodes._replace(bound=bounds)

    def worth(self, boxes: Boxes) -> Floats:
        return self.ranking.uncertainty(boxes)

    def improve(self, nodes: tree.Nodes) -> None:
        centres = nodes.boxes.take(np.argsort(nodes.bound)[: 2 * self.batch]).centres()
        self.polish(centres[self.ranking.costs(centres).argmin()], rounds=2)

    def polish(self, split: Floats, rounds: int = 0) -> None:
        """Offer the local optimum near a split, if it beats the best policy within some rounds."""
        bounds = self.search.problem.caches.share_bounds
        found, (cost,) = descent.descend(self.ranking, split[None, split > 0], bounds, rounds)
        if cost < self.search.cost * (1 - self.ranking.rounding):
            (best,), _ = descent.descend(self.ranking, found, bounds, 100)
            self.search.offer(self.ranking.policy(np.sort(best)[::-1]))
