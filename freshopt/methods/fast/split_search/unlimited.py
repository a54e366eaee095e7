"""The best split where there are no limits, apart from bounds on the shares.

1. C*, the cost if every item had its best miss share, is a bound. The paper's Theorem 1 attains it
   with nested caches, one for each different best miss share, if there are that many.
2. Multistart local search finds a good split of up to a dozen caches.
3. If there are more, shares that halve come near to C*. Each further one cuts the cost above C*
   about fourfold, so a few dozen reach any gap that can be asked for, unless the bounds on the
   shares forbid it. The pooled bound, which knows those bounds, is then higher than C*.
4. With up to ten caches, branch and bound closes whatever gap is left.
"""

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.search import Search
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search import pooled
from freshopt.methods.fast.split_search.local_search import counts_to_try, descend, solve_at
from freshopt.methods.fast.split_search.ranking import Ranking, rank_items
from freshopt.methods.fast.split_search.splits import Layout, within_bounds
from freshopt.methods.fast.split_search.tree import NodeBounds, Nodes, SplitTree
from freshopt.theory.theorem1 import nested_policy

#: The most caches for local search and for the tree, whose work on a split grows as 2^K, and for
#: the corner bound, whose work grows as 4^K.
_MOST_SEARCHED, _MOST_BRANCHED, _MOST_CORNERED = 12, 10, 6
#: Up to this many caches, halving shares still get a few steps of local search.
_MOST_POLISHED = 16
#: Steps of local search that tell whether a start leads anywhere, and that take it all the way.
_TRIAL_STEPS, _ALL_STEPS = 12, 100
#: How many more caches to try than the share bounds need: few, unless they leave the gap open.
_SPARE_CACHES = (15, 23, 31, 47, 63, 127, 255)


def solve(search: Search) -> None:
    """Search a problem that has no limits."""
    caches, ranking = search.problem.caches, rank_items(search)
    most = caches.usable_counts[-1]
    search.prove(ranking.ideal, "certificate")
    if _theorem_settles(search, ranking):
        return
    if most > _MOST_BRANCHED and caches.share_bounds != (0, 1) and search.remaining:
        pooled.prove(search, Groups.of(search.problem))
    if len(ranking.best):
        _search_locally(search, ranking)
    if most > _MOST_SEARCHED or search.policy is None:
        _try_many_caches(search, ranking)
    if most <= _MOST_BRANCHED and not search.finished:
        _RankedTree(search, ranking).explore()


def _theorem_settles(search: Search, ranking: Ranking) -> bool:
    """Offer Theorem 1's policy if there are caches enough. True if that ends the search."""
    count = search.problem.caches.usable_counts[-1]
    if np.count_nonzero(np.diff(ranking.best) > 1e-12 * ranking.best[1:]) >= count:
        return False  # it needs a cache for each different best miss share
    policy = nested_policy(search.problem.form.convex_cost.best_miss())
    return len(policy.split) <= count and search.offer(policy) and search.finished


def _search_locally(search: Search, ranking: Ranking) -> None:
    """Descend from many starts, with each number of caches that could be best."""
    caches, sample = search.problem.caches, ranking.sample()
    for count in counts_to_try(caches, _MOST_SEARCHED):
        starts = within_bounds(_starting_weights(sample, count), *caches.share_bounds)
        splits, costs = descend(search, sample, starts, _TRIAL_STEPS)
        _offer_if_best(search, ranking, splits[costs.argmin()])
        if not search.remaining:
            return


def _starting_weights(ranking: Ranking, count: int) -> Floats:
    """Seeded rows of positive weights, from three families that suit different catalogues."""
    rng, rank = np.random.default_rng(count), np.arange(count)
    size = int(np.clip(2 ** (14 - count), 4, 48))  # so that the work hardly grows with K
    # Shares that roughly halve spread the miss shares evenly.
    halving = rng.uniform(0.48, 0.62, (size, 1)) ** rank * rng.lognormal(0, 0.03, (size, count))
    halving[0], halving[-1] = 0.5**rank, 1
    # Shares that fall by a steady ratio reach down to the items that want the fewest misses.
    falling = ranking.quantiles(rng.random((size, 1)) / count) ** (rank / max(count - 1, 1))
    # Theorem 1's shares give a few items exactly what they want.
    wanted = np.sort(ranking.quantiles(rng.random((size, count - 1))))
    nested = np.diff(wanted, prepend=0, append=1)
    family = np.arange(size)[:, None] % 4
    weights = np.select([family == 1, (family == 2) & (nested > 0)], [falling, nested], halving)
    return weights + 1e-100


def _offer_if_best(search: Search, ranking: Ranking, split: Floats, steps: int = 0) -> None:
    """If some steps take a split into the lead, descend all the way and offer the policy."""
    found, _ = descend(search, ranking.sample(), split[None, split > 0], steps)
    (cost,) = ranking.costs(found)
    if cost < search.cost * (1 - ranking.rounding):
        (split,), _ = descend(search, ranking, found, _ALL_STEPS)
        search.offer(ranking.policy(-np.sort(-split)))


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


class _RankedTree(SplitTree):
    """Branch and bound with the ranking's two bounds."""

    def __init__(self, search: Search, ranking: Ranking) -> None:
        super().__init__(search, Layout(search.problem))
        self.ranking, self.rounding = ranking, 8 * ranking.rounding

    @property
    def batch(self) -> int:
        return min(max(16, 2 ** (15 - self.space.count)), self.ranking.most_at_once)

    def bound(self, nodes: Nodes) -> NodeBounds:
        bounds = self.ranking.interval_bounds(nodes.boxes)
        by_corners = np.zeros(len(bounds), bool)
        # The corner bound costs far more, and only pays where it is likely to close the box: where
        # the interval bound has come most of the way from C* to the cutoff.
        near = (bounds < self.cutoff) & (bounds > 0.3 * self.ranking.ideal + 0.7 * self.cutoff)
        if self.space.count <= _MOST_CORNERED and near.any():
            corners = self.ranking.corner_bounds(nodes.boxes.take(near))
            by_corners[near] = corners > bounds[near]
            bounds[near] = np.fmax(bounds[near], corners)
        return NodeBounds(bounds, by_corners, prices=np.zeros((len(bounds), 0)), state=nodes.state)

    def choose(self, nodes: Nodes) -> Ints:
        return self.space.share_to_cut(nodes.boxes, self.ranking.uncertainty(nodes.boxes))

    def improve(self, nodes: Nodes) -> None:
        centres = nodes.boxes.take(np.argsort(nodes.bound)[: 2 * self.batch]).centres()
        best = centres[self.ranking.sample().costs(centres).argmin()]
        _offer_if_best(self.search, self.ranking, best, steps=2)
