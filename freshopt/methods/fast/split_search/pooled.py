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
from typing import Any, NamedTuple

import numpy as np

from freshopt.core.parts import Term
from freshopt.core.search import Search
from freshopt.core.solution import Prices
from freshopt.core.validate import Floats
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search import dual
from freshopt.methods.fast.split_search.aggregation import Aggregates
from freshopt.methods.fast.split_search.splits import ROUNDING, UNDERFLOW, Layout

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


@np.errstate(all="ignore")
def prove(search: Search, groups: Groups, unit: float = 1.0, known: Prices | None = None) -> None:
    """Prove the bound, which is infinite if no policy exists.

    Args:
        unit: a typical cost.
        known: prices for the rows on misses. If they are given, no others are sought.
    """
    pool = _Pool(search, groups)
    prices = np.array([(known or {}).get(name, 0.0) for name in pool.names])
    if known is None and len(prices):
        aggregates = pool.items.at_most(_MOST_AGGREGATES, search)
        if aggregates.size > 10 * _MOST_AGGREGATES:  # the items differ in too many ways to merge
            aggregates = _Pool(search, groups.sample(_MOST_AGGREGATES)).items
        prices = pool.best_prices(aggregates, unit)
    # With the costs left out, a positive bound shows that nothing keeps the rows (Farkas's lemma).
    impossible = pool.bound(prices, cost_weight=0.0) > 0
    bound = math.inf if impossible else pool.bound(prices, cost_weight=1.0)
    tree: dict[str, Any] = {"kind": "split", "pooled": prices.tolist()}
    # The checker refuses a proof that names other rows than the problem has. One that names none
    # is left without the field, as ``limited`` passes it on to a problem that has rows.
    if pool.names:
        tree["rows"] = list(dict.fromkeys(pool.names))
    if not math.isnan(bound):
        search.prove(bound, "search-tree", tree=tree)


class _PooledRow(NamedTuple):
    """Σ weights·(what it ``counts`` of each item) ≤ room."""

    name: str
    weights: Floats
    counts: int
    room: float


class _Pool:
    """The pooled problem.

    Attributes:
        names, room: those of each pooled row.
        items: the groups as aggregates, with one mark: for those too large to have any copy.
    """

    def __init__(self, search: Search, groups: Groups) -> None:
        form, count = groups.form, search.problem.caches.count or 0
        min_share, max_share = Layout(search.problem).share_bounds
        self._search = search
        self._low, self._high = _miss_ranges(count, min_share, max_share)

        rows, too_large = [], np.zeros(len(form), bool)
        for row, at in form.row_slices():
            room = groups.room[at]
            if row.counts == "misses":
                left = room[0] + ROUNDING * abs(row.room[0])  # other items' misses were taken off
                rows.append(_PooledRow(row.name, row.weights(len(form)), _MISS, left))
            elif not row.signed:
                weights = _least_weights(row, len(form))
                # Each cache in turn takes ``max_share``, until the requests run out.
                shares = np.diff((max_share * np.arange(len(room) + 1)).clip(max=1))
                rows.append(_PooledRow(row.name, weights, _CACHED, room.sum()))
                rows.append(_PooledRow(row.name, weights, _HIT, float(shares @ -np.sort(-room))))
                too_large |= weights > room.max()
        self.names, self.room = [row.name for row in rows], np.array([row.room for row in rows])
        self._counts = np.eye(3)[[row.counts for row in rows]]

        charge, self._fixed_cost = np.zeros(len(form)), groups.other_cost * (1 - ROUNDING)
        for term in form.charges:
            if term.signed:  # every item is granted all the refunds that it could get
                refunds = np.minimum(term.matrix(len(form), count), 0).sum(axis=1)
                self._fixed_cost += (1 + ROUNDING) * refunds @ groups.count
            else:
                charge += _least_weights(term, len(form))
        self.items = Aggregates.of(groups, [*(row.weights for row in rows), charge], [too_large])

    def best_prices(self, items: Aggregates, unit: float) -> Floats:
        """Good prices for the rows, from aggregates that choose among a grid of miss shares."""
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
        choices = dual.Choices(cost[None, None], features[None, None], self.room[None, None])
        weights = items.weights[_ROWS]
        row_unit = np.abs(self.room) + 1e-12 * np.abs(weights).sum(axis=1) + 1e-200
        row_unit *= np.where(self._counts[:, _MISS], 1, 10)  # as in ``lagrangian``
        use = self._counts[:, :, None] * weights[:, None]
        smoothed = dual.SmoothedDual(self._search, use, row_unit, items.cost.b + charge, unit)
        start = dual.first_state(len(self.room))
        return smoothed.maximise(choices, start, 1e12 * unit, tolerance=1e-7, steps=100).prices[0]

    def bound(self, prices: Floats, cost_weight: float) -> float:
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


def _least_weights(term: Term, item_count: int) -> Floats:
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
