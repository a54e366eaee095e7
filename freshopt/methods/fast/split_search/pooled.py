"""The pooled bound, which lists no sets and so holds for any number of caches.

Each item picks its own miss share, from the ranges that some number of shares can add up to. A row
on copies then gives two rows that need no more than that: an item that is cached has at least one
copy, and weighting each cache by its share turns copies into hit ratios.
"""

import math
from dataclasses import replace

import numpy as np

from freshopt.core.parts import Term
from freshopt.core.search import Search
from freshopt.core.solution import Prices
from freshopt.core.validate import Floats
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search import dual
from freshopt.methods.fast.split_search.aggregation import Aggregates
from freshopt.methods.fast.split_search.coefficients import ROUNDING, UNDERFLOW, room_left
from freshopt.methods.fast.split_search.layout import Layout

#: The miss shares on offer while the prices are found. The bound is then taken over all of them.
_GRID = np.append(np.linspace(0, 1, 101) ** 2, np.geomspace(1e-12, 1e-3, 28))
#: The prices hardly change with more aggregates than this.
_MOST_AGGREGATES = 2000
#: What an item pays is cut off here, as infinity means that it has no choice.
_HUGE = 1e290
#: The features of a choice.
_CACHED, _HIT, _MISS = range(3)


@np.errstate(all="ignore")
def prove(search: Search, groups: Groups, unit: float = 1.0, known: Prices | None = None) -> None:
    """Prove the bound, which is infinite if no policy exists.

    Args:
        unit: a typical cost.
        known: prices for rows on misses, to be used in place of the best for all rows.
    """
    pool = _Pool(search, groups)
    prices = np.array([(known or {}).get(name, 0.0) for name in pool.names])
    if len(prices) and known is None:
        rough = pool.items.rough(_MOST_AGGREGATES, search)
        if rough.size > 10 * _MOST_AGGREGATES:
            rough = _Pool(search, groups.sample(_MOST_AGGREGATES)).items
        prices = pool.best_prices(search, rough, unit)
    bound = math.inf if pool.least(prices, 0.0) > 0 else pool.least(prices, 1.0)
    tree = {"kind": "split", "pooled": prices.tolist()}
    if pool.names:  # without this field, it is also a proof for the same problem with more limits
        tree["rows"] = list(dict.fromkeys(pool.names))
    if not math.isnan(bound):
        search.prove(bound, "search-tree", tree=tree)


class _Pool:
    """The pooled rows. The items' weights are theirs, and then the least charge if cached."""

    def __init__(self, search: Search, groups: Groups) -> None:
        form, count = groups.form, search.problem.caches.count or 0
        low, high = Layout(search.problem).share_bounds
        self.low, self.high = _miss_ranges(count, low, high)
        rows: list[tuple[str, Floats, int, float]] = []
        too_large = np.zeros(len(form), bool)
        for row, at in form.row_slices():
            room = groups.room[at]
            if row.counts == "misses":
                rows.append((row.name, row.weights(len(form)), _MISS, room_left(row, room)))
            elif not row.signed:
                weight = _least_weight(row, len(form))
                shares = np.diff((high * np.arange(len(room) + 1)).clip(max=1))
                weighted = float(shares @ -np.sort(-room))
                rows += [
                    (row.name, weight, _CACHED, room.sum()),
                    (row.name, weight, _HIT, weighted),
                ]
                too_large |= weight > room.max()
        charge, self.other = np.zeros(len(form)), groups.other_cost * (1 - ROUNDING)
        for term in form.charges:
            if term.signed:
                refunds = np.minimum(term.matrix(len(form), count), 0).sum(axis=1)
                self.other += (1 + ROUNDING) * refunds @ groups.count
            else:
                charge += _least_weight(term, len(form))
        self.items = Aggregates.of(groups, [*(row[1] for row in rows), charge], [too_large])
        self.names, self.room = [row[0] for row in rows], np.array([row[3] for row in rows])
        self.features = np.eye(3)[[row[2] for row in rows]]

    def best_prices(self, search: Search, items: Aggregates, unit: float) -> Floats:
        """Good prices for the rows."""
        place = np.searchsorted(self.high, _GRID)
        miss = np.unique(
            [np.maximum(_GRID, self.low[place]), np.minimum(_GRID, self.high[place - 1])]
        )
        miss = miss[miss >= self.low[np.searchsorted(self.high, miss)]]
        # An item whose own range lies between two points may take either, at its true cost.
        own = miss[:, None].clip(items.least, items.most)
        near = (np.append(miss[1:], 1)[:, None] > items.least) & ~items.marks[0]
        near &= np.append(0, miss[:-1])[:, None] <= items.most
        cost = np.where(near, items.cost(own) + items.weights[-1], np.inf)
        cost[-1] = np.where(items.most < 1, np.inf, items.cost.b)
        use = self.features[:, :, None] * items.weights[:-1, None]
        features = np.column_stack([miss < 1, 1 - miss, miss])
        table = dual.Table(*(x[None, None] for x in (cost, features, self.room)))
        units = np.abs(self.room) + 1e-12 * np.abs(items.weights[:-1]).sum(axis=1) + 1e-200
        units *= np.where(self.features[:, _MISS], 1, 10)
        solver = dual.Dual(search, use, units, items.cost.b + items.weights[-1], unit)
        return solver.maximise(table, dual.start(len(units)), 1e12 * unit, 1e-7, 100).prices[0]

    def least(self, prices: Floats, weight: float) -> float:
        """The bound at some prices, with the costs and charges multiplied by ``weight``."""
        items, spread = self.items, (self.features * prices[:, None]).T
        weights = items.weights[:-1]
        cached, hit, fetch = spread @ (weights - ROUNDING * np.abs(weights))
        cost = replace(items.cost, a=weight * items.cost.a, b=weight * items.cost.b + fetch)
        least = np.maximum(items.least, np.where(items.cost.must_miss, np.spacing(0.0), 0.0))
        best = cost.plus(-hit).best_miss().clip(least, items.most)
        uncached = cost.b.clip(max=_HUGE)
        paid, above = np.where(items.most < 1, np.inf, uncached), np.searchsorted(self.high, best)
        for place in (above, np.maximum(above - 1, 0)):
            low, high = (
                np.maximum(self.low[place], least),
                np.minimum(self.high[place], items.most),
            )
            miss = best.clip(low, high)
            own = cost(miss) + hit * (1 - miss) + cached + weight * items.weights[-1]
            barred = (low > high) | items.marks[0]
            paid = np.minimum(paid, np.where(barred, np.inf, own.clip(max=_HUGE)))
        if (paid == np.inf).any():
            return math.inf
        worth, rounding = prices @ self.room, ROUNDING + len(paid) * 2.0**-50
        error = rounding * np.abs(paid).sum() + ROUNDING * prices @ np.abs(self.room)
        return float(paid.sum() - worth - error - UNDERFLOW + weight * self.other)


def _least_weight(term: Term, item_count: int) -> Floats:
    """The least that one copy of each item adds to a sum with no negative coefficients."""
    weights = np.zeros(item_count)
    weights[term.items] = term.weight * (1 if term.caches is None else term.caches.min(axis=-1))
    return weights


def _miss_ranges(count: int, low: float, high: float) -> tuple[Floats, Floats]:
    """The rising ranges of the total of 0, 1, 2, … shares, where the others make up the rest."""
    if (low, high) == (0, 1) and count > 1:
        return np.zeros(1), np.ones(1)
    most = count if low * count <= 1 else math.floor(1 / low)
    lacking, rounding = np.arange(1, most), 1e-15
    holding = np.maximum(math.ceil(1 / high) - lacking, 1)
    least = np.maximum(lacking * low, 1 - (most - lacking) * high - rounding) * (1 - rounding)
    largest = np.minimum(lacking * high, 1 - holding * low + rounding) * (1 + rounding)
    real = least <= largest
    return np.concatenate([[0], least[real], [1]]), np.concatenate(
        [[0], largest[real].clip(max=1), [1]]
    )
