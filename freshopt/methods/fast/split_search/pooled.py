"""The pooled bound: a Lagrangian bound that lists no sets, and so is quick however large K is.

It forgets which cache is which. Each item picks its own miss share m, from the ranges that some
number of shares can add up to. A limit on misses needs no more than that. A limit on copies does,
so two weaker rows that follow from it take its place (surrogate constraints). For capacities:

- An item that is cached has at least one copy, so the cached items fit in the total room.
- Weight each cache's limit by its share, and add them up. Copies then become hit ratios:
  Σ size·(1 − m) ≤ Σ share·capacity, which is largest if the roomiest caches take all they may.

A single limit on the copies in all caches gives the same two. An item's hit ratio is at most
``max_share`` times its copies, so there Σ size·(1 − m) ≤ max_share·room.

With a price on each of these rows, every item's best m has a closed form, or is a root search away.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import Row, Term
from freshopt.core.search import Search
from freshopt.core.solution import Prices
from freshopt.core.validate import Floats
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search import dual
from freshopt.methods.fast.split_search.aggregation import Aggregates
from freshopt.methods.fast.split_search.local_search import typical_cost
from freshopt.methods.fast.split_search.splits import (
    ROUNDING,
    UNDERFLOW,
    Layout,
    lacking_caches,
    padded,
)

#: The miss shares on offer while the prices are found. The bound is then taken over all of them.
_GRID = np.append(np.linspace(0, 1, 101) ** 2, np.geomspace(1e-12, 1e-3, 28))
#: The prices hardly change with more aggregates than this.
_MOST_AGGREGATES = 2000
#: What an item pays is cut off here, as infinity means that it has no choice.
_HUGE = 1e290
#: What a row can count of an item: 1 if it is cached, its hit ratio, or its miss share.
_CACHED, _HIT, _MISS = range(3)
#: The places among the aggregates' weights: one for each row, and the least charge for a copy.
_ROWS, _CHARGE = slice(-1), -1


class Shifted(NamedTuple):
    """All items' costs with prices on their misses and hits, in the form of a cost and a constant.

    Attributes:
        on_misses: the price of each limit on misses, by its name.
        fields: how a saved tree names those prices.
    """

    cost: PaperCost
    constant: float
    on_misses: dict[str, float]
    fields: dict[str, Any]


class _PooledRow(NamedTuple):
    """Σ weights·(what it ``counts`` of each item) ≤ room, which follows from a ``row``."""

    row: Row
    counts: int
    room: float


class PooledProblem:
    """The relaxation, and the bounds and costs that prices for its rows give.

    Attributes:
        room: that of each pooled row.
        items: the groups as aggregates, with one mark: for those too large to have any copy.
    """

    def __init__(self, search: Search, groups: Groups) -> None:
        form, count = groups.form, search.problem.caches.count or 0
        min_share, max_share = Layout(search.problem).share_bounds
        self._search, self._groups = search, groups
        self._low, self._high = _miss_ranges(count, min_share, max_share)

        rows, vectors, too_large = [], [], np.zeros(len(form), bool)
        for whole, (row, at) in zip(search.problem.form.rows, form.row_slices(), strict=True):
            room = groups.room[at]
            if row.counts == "misses":
                left = room[0] + ROUNDING * abs(row.room[0])  # other items' misses were taken off
                rows.append(_PooledRow(whole, _MISS, left))
                vectors.append(row.weights(len(form)))
            elif not row.signed:
                weights = least_weights(row, len(form))
                # Each cache in turn takes ``max_share``, until the requests run out.
                shares = np.diff((max_share * np.arange(len(room) + 1)).clip(max=1))
                rows.append(_PooledRow(whole, _CACHED, room.sum()))
                rows.append(_PooledRow(whole, _HIT, float(shares @ -np.sort(-room))))
                vectors += [weights, weights]
                too_large |= weights > room.max()
        self._rows, self.room = rows, np.array([row.room for row in rows])
        self._counts = np.eye(3)[[row.counts for row in rows]]

        charge, self._fixed_cost = np.zeros(len(form)), groups.other_cost * (1 - ROUNDING)
        for term in form.charges:
            if term.signed:  # every item is granted all the refunds that it could get
                refunds = np.minimum(term.matrix(len(form), count), 0).sum(axis=1)
                self._fixed_cost += (1 + ROUNDING) * refunds @ groups.count
            else:
                charge += least_weights(term, len(form))
        self.items = Aggregates.of(groups, [*vectors, charge], [too_large])

    @np.errstate(all="ignore")
    def prove(self, prices: Floats | None = None) -> Floats:
        """Prove the bound, which is infinite if no policy exists; by default at the best prices.

        Returns:
            The prices.
        """
        if prices is None:
            prices = self._best_prices() if self._rows else np.zeros(0)
        # Without the costs, a positive bound shows that nothing keeps the rows (Farkas's lemma).
        impossible = self._bound(prices, cost_weight=0.0) > 0
        bound = math.inf if impossible else self._bound(prices, cost_weight=1.0)
        if not math.isnan(bound):
            self._search.prove(bound, "search-tree", tree={"kind": "split", **self._fields(prices)})
        return prices

    def on_misses(self, named: Prices) -> Floats:
        """Prices for the pooled rows: a solution's for those on misses, and 0 for the others."""
        return np.array(
            [named.get(p.row.name, 0.0) if p.counts == _MISS else 0.0 for p in self._rows]
        )

    def shifted(self, prices: Floats) -> Shifted:
        """The costs at some prices, leaving out those on being cached at all.

        As h·(1 − m) is h − h·m, a price h on an item's hits comes off its b. If that would leave
        less than 0, the item is not worth caching, and a lower price does as well.
        """
        cost, prices = self._search.problem.form.paper_cost, prices * (1 - self._counts[:, _CACHED])
        on_hits, worth, on_misses = np.zeros(len(cost)), 0.0, {}
        for (row, counts, room), price in zip(self._rows, prices, strict=True):
            if price and counts == _MISS:
                cost, room = cost.plus(price * row.weights(len(cost))), row.room[0]
                on_misses[row.name] = float(price)
            elif price:
                on_hits += price * least_weights(row, len(cost))
            worth += price * (room + ROUNDING * abs(room))
        on_hits = np.minimum(on_hits, cost.b)
        constant = on_hits.sum() - ROUNDING * np.abs(on_hits).sum() - worth
        return Shifted(cost.plus(-on_hits), float(constant), on_misses, self._fields(prices))

    @property
    def rows_on_copies(self) -> list[tuple[Row, float]]:
        """Each row on copies that was pooled, with its room in all caches together."""
        return [(row, room) for row, counts, room in self._rows if counts == _CACHED]

    @np.errstate(all="ignore")
    def prices_for(self, splits: list[Floats]) -> tuple[Floats, float]:
        """The prices at which the least shifted cost of some splits is highest, and about that."""
        count, items = max(map(len, splits)), self._few_items
        miss = np.array([padded(split, count) for split in splits]) @ lacking_caches(count).T
        miss = miss.clip(max=1)
        features = np.stack([np.zeros(miss.shape), 1 - miss, miss], axis=2)
        found = self._maximise(items.cost(miss[..., None]), features, tolerance=1e-6)
        return found.prices[0], float(found.bound[0]) + self._fixed_cost

    def _fields(self, prices: Floats) -> dict[str, Any]:
        # The checker refuses a proof that names other rows than the problem has. One that names
        # none is left without the field, as ``limited`` passes it on to a problem that has rows.
        names = list(dict.fromkeys(pooled.row.name for pooled in self._rows))
        return {"pooled": prices.tolist(), "rows": names} if names else {"pooled": []}

    @cached_property
    def _few_items(self) -> Aggregates:
        """Enough to find prices with."""
        aggregates = self.items.at_most(_MOST_AGGREGATES, self._search)
        if aggregates.size > 10 * _MOST_AGGREGATES:  # the items differ in too many ways to merge
            return PooledProblem(self._search, self._groups.sample(_MOST_AGGREGATES)).items
        return aggregates

    def _best_prices(self) -> Floats:
        """Good prices for the bound, at which the items choose among a grid of miss shares."""
        items = self._few_items
        # Each point of the grid moves to the possible miss shares on either side of it.
        above = np.searchsorted(self._high, _GRID)
        moved = np.maximum(_GRID, self._low[above]), np.minimum(_GRID, self._high[above - 1])
        miss = np.unique(moved)
        miss = miss[miss >= self._low[np.searchsorted(self._high, miss)]]

        # An item's own range may hold no point of the grid. So it may also take the next point on
        # each side, for what the nearest end of its range costs.
        (too_large,), charge = items.marks, items.weights[_CHARGE]
        before, after = np.append(0, miss[:-1])[:, None], np.append(miss[1:], 1)[:, None]
        allowed = (after > items.least) & (before <= items.most) & ~too_large
        paid = items.cost(miss[:, None].clip(items.least, items.most)) + charge
        cost = np.where(allowed, paid, np.inf)
        cost[miss == 1] = np.where(items.most < 1, np.inf, items.cost.b)  # it is not cached

        features = np.column_stack([miss < 1, 1 - miss, miss])
        return self._maximise(cost[None], features[None], tolerance=1e-7).prices[0]

    def _maximise(self, cost: Floats, features: Floats, tolerance: float) -> dual.Maximum:
        """The best prices for the least of several totals, each of which stands as a corner."""
        items, unit = self._few_items, typical_cost(self._search)
        allowed = np.broadcast_to(self.room, (1, len(cost), len(self.room)))
        choices = dual.Choices(cost[None], features[None], allowed)
        weights, charge = items.weights[_ROWS], items.weights[_CHARGE]
        row_unit = np.abs(self.room) + 1e-12 * np.abs(weights).sum(axis=1) + 1e-200
        row_unit *= np.where(self._counts[:, _MISS], 1, 10)  # as in ``lagrangian``
        use = self._counts[:, :, None] * weights[:, None]
        smoothed = dual.SmoothedDual(self._search, use, row_unit, items.cost.b + charge, unit)
        start = dual.first_state(len(self.room))
        return smoothed.maximise(choices, start, 1e12 * unit, tolerance, steps=100)

    def _bound(self, prices: Floats, cost_weight: float) -> float:
        """The bound at some prices, with the costs and charges multiplied by ``cost_weight``."""
        items, weights = self.items, self.items.weights[_ROWS]
        (too_large,), charge = items.marks, cost_weight * items.weights[_CHARGE]
        rates = (self._counts * prices[:, None]).T
        if_cached, on_hits, on_misses = rates @ (weights - ROUNDING * np.abs(weights))
        cost = items.cost.times(cost_weight).plus(on_misses)
        paid = np.where(items.most < 1, np.inf, cost.b.clip(max=_HUGE))  # if it is not cached

        # If it is, its cost is convex, so it takes the nearest range on one side of its best m.
        least = np.maximum(items.least, np.where(items.cost.must_miss, np.spacing(0.0), 0.0))
        best = cost.plus(-on_hits).best_miss().clip(least, items.most)
        above = np.searchsorted(self._high, best)
        for nearest in (above, np.maximum(above - 1, 0)):
            low = np.maximum(self._low[nearest], least)
            high = np.minimum(self._high[nearest], items.most)
            miss = best.clip(low, high)
            cached = (cost(miss) + on_hits * (1 - miss) + if_cached + charge).clip(max=_HUGE)
            paid = np.minimum(paid, np.where((low > high) | too_large, np.inf, cached))
        if (paid == np.inf).any():
            return math.inf

        rounding = ROUNDING + len(paid) * 2.0**-50
        error = rounding * np.abs(paid).sum() + ROUNDING * prices @ np.abs(self.room) + UNDERFLOW
        return float(paid.sum() - prices @ self.room - error + cost_weight * self._fixed_cost)


def least_weights(term: Term, item_count: int) -> Floats:
    """The least that one copy of each item adds to a sum with no negative coefficients."""
    weights = np.zeros(item_count)
    weights[term.items] = term.weight * (1 if term.caches is None else term.caches.min(axis=-1))
    return weights


def _miss_ranges(count: int, low: float, high: float) -> tuple[Floats, Floats]:
    """The ends of the ranges that a miss share can lie in, rising, for shares within bounds.

    If j caches in use lack an item, its miss share is from j·low to j·high. The caches that hold it
    must also be able to make up the rest.
    """
    if (low, high) == (0, 1) and count > 1:
        return np.zeros(1), np.ones(1)
    most_used = count if low * count <= 1 else math.floor(1 / low)
    lacking, pad = np.arange(1, most_used), 1e-15
    fewest_holding = np.maximum(math.ceil(1 / high) - lacking, 1)
    least = np.maximum(lacking * low, 1 - (most_used - lacking) * high - pad) * (1 - pad)
    most = np.minimum(lacking * high, 1 - fewest_holding * low + pad) * (1 + pad)
    least, most = least[least <= most], most[least <= most].clip(max=1)
    return np.concatenate([[0], least, [1]]), np.concatenate([[0], most, [1]])
