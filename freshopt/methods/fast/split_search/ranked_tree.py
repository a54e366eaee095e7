"""Branch and bound with the ranking's bounds, without limits or with one price on each.

The ranking knows no limits. But a price on misses or on hits only shifts each item's b, so at fixed
prices for the pooled rows, what is left is a problem without limits, and its least cost over all
splits is a bound. That is Lagrangian relaxation with one set of prices for the whole tree, and a
box costs a hundredth of what it does with prices of its own.

It is nearly exact for a limit on origin rate, which is a price on misses and nothing else. It is
also near for one capacity at every cache, as the best price of a cache's room is nearly in
proportion to its share, which makes it a price on hits.

The best prices are found by Kelley's cutting planes: local search finds the best split at some
prices, and the next prices are the best for all the splits found so far.
"""

import math
from collections.abc import Iterator

import numpy as np

from freshopt.core.search import Search
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.split_search.local_search import (
    alternate,
    counts_to_try,
    descend,
    refitted,
    without_limits,
)
from freshopt.methods.fast.split_search.pooled import PooledProblem, Shifted
from freshopt.methods.fast.split_search.ranking import Ranking, rank_items
from freshopt.methods.fast.split_search.splits import Layout, within_bounds
from freshopt.methods.fast.split_search.tree import NodeBounds, Nodes, SplitTree

#: The most caches for the corner bound, whose work grows as 4^K.
MOST_CORNERED = 6
#: The most caches of a single split whose sets are listed.
_MOST_LISTED = 16
#: Steps of local search that tell whether a start leads anywhere, and that take it all the way.
_TRIAL_STEPS, _ALL_STEPS = 12, 100
#: Rounds of cutting planes. The first prices are those of the pooled bound, which are already near.
_ROUNDS = 4


def local_optima(search: Search, ranking: Ranking, most: int) -> Iterator[Floats]:
    """For each number of caches that could be best, the best split from many starts."""
    caches, sample = search.problem.caches, ranking.sample()
    for count in counts_to_try(caches, most) if len(ranking.best) else ():
        starts = within_bounds(_starting_weights(sample, count), *caches.share_bounds)
        splits, costs = descend(search, sample, starts, _TRIAL_STEPS)
        yield splits[costs.argmin()]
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


def _leader(
    search: Search, ranking: Ranking, split: Floats, to_beat: float, steps: int = 0
) -> tuple[Floats, float] | None:
    """If some steps take a split below a cost, its local optimum and the cost of that."""
    found, _ = descend(search, ranking.sample(), split[None, split > 0], steps)
    if not ranking.costs(found)[0] < to_beat * (1 - ranking.rounding):
        return None
    (split,), (cost,) = descend(search, ranking, found, _ALL_STEPS)
    return -np.sort(-split), float(cost)


def offer_if_best(search: Search, ranking: Ranking, split: Floats, steps: int = 0) -> None:
    """Without limits: offer the local optimum near a split, if some steps take it into the lead."""
    if found := _leader(search, ranking, split, search.cost, steps):
        search.offer(ranking.policy(found[0]))


class RankedTree(SplitTree):
    """The tree for a problem without limits."""

    #: What is added to the ranking's costs.
    constant = 0.0

    def __init__(self, search: Search, ranking: Ranking) -> None:
        layout = Layout(without_limits(search.problem))
        super().__init__(search, layout.space, layout.fields)
        self.ranking, self.rounding = ranking, 8 * ranking.rounding

    @property
    def batch(self) -> int:
        return min(max(16, 2 ** (15 - self.space.count)), self.ranking.most_at_once)

    def bound(self, nodes: Nodes) -> NodeBounds:
        bounds, goal = self.ranking.interval_bounds(nodes.boxes), self.cutoff - self.constant
        by_corners = np.zeros(len(bounds), bool)
        # The corner bound costs far more, and only pays where it is likely to close the box: where
        # the interval bound has come most of the way from C* to the goal.
        near = (bounds < goal) & (bounds > 0.3 * self.ranking.ideal + 0.7 * goal)
        if self.space.count <= MOST_CORNERED and near.any():
            corners = self.ranking.corner_bounds(nodes.boxes.take(near))
            by_corners[near] = corners > bounds[near]
            bounds[near] = np.fmax(bounds[near], corners)
        no_prices = np.zeros((len(bounds), 0))
        return NodeBounds(bounds + self.constant, by_corners, no_prices, nodes.state)

    def choose(self, nodes: Nodes) -> Ints:
        return self.space.share_to_cut(nodes.boxes, self.ranking.uncertainty(nodes.boxes))

    def improve(self, nodes: Nodes) -> None:
        centres = nodes.boxes.take(np.argsort(nodes.bound)[: 2 * self.batch]).centres()
        self.try_split(centres[self.ranking.sample().costs(centres).argmin()], steps=2)

    def try_split(self, split: Floats, steps: int = 0) -> None:
        """Look for a better policy near a split."""
        offer_if_best(self.search, self.ranking, split, steps)


class ShiftedTree(RankedTree):
    """The tree for a problem with limits, at one set of prices."""

    def __init__(self, search: Search, shifted: Shifted) -> None:
        super().__init__(search, rank_items(search, shifted.cost))
        self.constant, self.header = shifted.constant, self.header | shifted.fields
        self._on_misses = shifted.on_misses
        #: The split at which the ceiling was found.
        self.best_split = np.ones(1)

    @classmethod
    def at_best_prices(
        cls, search: Search, pool: PooledProblem, prices: Floats, most: int
    ) -> "ShiftedTree":
        """The tree with the highest ceiling, as far as splits of ``most`` caches can tell."""
        trees: list[ShiftedTree] = []
        while True:
            tree = cls(search, pool.shifted(prices))
            known = [earlier.best_split for earlier in trees]
            for split in (*local_optima(search, tree.ranking, most), *known):
                tree.lower_ceiling(split)
            trees.append(tree)
            best = max(trees, key=lambda tree: tree.ceiling)
            if tree.ceiling == math.inf or not len(prices) or len(trees) == _ROUNDS:
                return best
            prices, promised = pool.prices_for([*known, tree.best_split])
            if promised - best.ceiling < search.target_gap * abs(promised) / 20:
                return best

    def lower_ceiling(self, split: Floats, steps: int = 0) -> bool:
        """Lower the ceiling to the local optimum near a split. True if that is lower."""
        to_beat = self.ceiling - self.constant
        if (found := _leader(self.search, self.ranking, split, to_beat, steps)) is None:
            return False
        self.best_split, cost = found
        self.ceiling = cost * (1 - self.rounding) + self.constant
        return True

    def try_split(self, split: Floats, steps: int = 0) -> None:
        if self.lower_ceiling(split, steps) and self.ceiling < self.wanted:
            self.solve_at_best_split()

    def solve_at_best_split(self) -> None:
        """Offer a real policy near the split that is best at these prices."""
        search, form = self.search, self.search.problem.form
        layout = Layout(search.problem)
        if self._on_misses:
            # The ranking's own placement nearly meets those limits, and moving the shares a little
            # meets them exactly. That is far quicker than solving for a placement.
            policy = refitted(search, layout.adopted(self.ranking.policy(self.best_split)))
            if policy is not None and search.offer(policy) and search.policy is policy:
                search.prices = {**form.named(form.vector({})), **self._on_misses}
        if search.cost - self.ceiling > search.target_gap * abs(self.ceiling) / 4:
            alternate(search, layout.placed(self.best_split), exactly=True)

    def bound_at(self, split: Floats) -> float:
        """A lower bound on the cost of one split."""
        if np.count_nonzero(split) > _MOST_LISTED:
            return -math.inf
        (cost,) = self.ranking.costs(split[None, split > 0])
        return float(cost) * (1 - self.rounding) + self.constant
