"""A greedy repair, which makes choices that nearly keep the rows into a policy that does.

The caches are taken one at a time, the busiest first. With all the others as they are, filling one
cache is a knapsack problem: each copy saves something, and takes up room. So the cache is emptied,
and filled again with the copies that save the most for the price of their room, while they fit.
Rows that count fetches are only priced, so the result may still break those.
"""

from dataclasses import replace

import numpy as np

from freshopt.core.cost import Sets, ratio
from freshopt.core.timers import IndependentTimers
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.prices.relaxation import Choices, Pricing

#: A miss share this near 0, or a hit ratio, is one that rounding left over.
_NOTHING = 1e-13


def refilled(pricing: Pricing, choices: Choices, prices: Floats) -> Choices:
    """The same groups, which must be of one item each, after every cache has been refilled once."""
    pricing.check_time()
    refill = _Refill(pricing, choices, prices)
    for cache in np.argsort(-pricing.shares, kind="stable").tolist():
        pricing.check_time()
        refill.fill(cache)
    return Choices(choices.group, refill.held, pricing.fetch_price(prices))


class _Refill:
    """The sets of some items as they stand, with their miss shares and their use of the rows."""

    def __init__(self, pricing: Pricing, choices: Choices, prices: Floats) -> None:
        self.pricing, self.prices, self.group = pricing, prices, choices.group
        self.form = form = pricing.form.take(self.group)
        self.cost = pricing.priced_cost(self.group, prices)
        self.held, self.miss = choices.held.copy(), pricing.sets(choices).miss
        self.use = pricing.total_use(choices)
        self.bulk = pricing.groups.bulk[self.group]
        ranged = form.least_miss.any() or (form.most_miss < 1).any()
        self.restricted = ranged or not pricing.restrictions.absent
        # A quota goes before a row on all items, which can then be filled to the brim.
        rows = [(r, at) for r, at in form.row_slices() if r.counts != "misses" and not r.signed]
        self.rows = sorted(rows, key=lambda pair: len(pair[0].weight))

    def fill(self, cache: int) -> None:
        """Choose the copies of one cache anew."""
        own_shares, had = self.form.item_shares, self.held[:, cache].copy()
        share = self.pricing.shares[cache] if own_shares is None else own_shares[:, cache]
        miss_without = np.minimum(self.miss + share * had, 1.0)
        miss_with = miss_without - share
        miss_with[miss_with < _NOTHING] = 0.0

        saving = self._saving(cache, miss_without, miss_with)
        if self.restricted:  # a copy that may not be dropped saves infinitely much
            self.held[:, cache] = ~had
            stuck = ~self._allowed(np.where(had, miss_without, miss_with))
            saving[stuck] = np.where(had[stuck], np.inf, 0.0)

        wanted = np.flatnonzero(saving > 0)
        only = slice(cache, cache + 1)
        paid = self.pricing.rows.copy_prices(self.prices, 0.0, self.group[wanted], only)[:, 0]
        # Where room has no price yet, the tiny term ranks the copies by their saving for a size.
        density = ratio(saving[wanted], paid.clip(0) + 1e-100 * self.bulk[wanted])
        has = self._pack(cache, had, wanted[np.argsort(-density)], needed=saving == np.inf)
        self.held[:, cache] = has
        self.miss = np.where(has, miss_with, miss_without)

    def _saving(self, cache: int, miss_without: Floats, miss_with: Floats) -> Floats:
        """What each item saves by a copy in a cache, after its charge. This changes ``held``."""
        cost, only = self.cost, slice(cache, cache + 1)
        if isinstance(cost, IndependentTimers):  # the other caches make no difference
            saving = replace(cost, shares=cost.shares[..., only]).by_cache().saving[:, 0]
        else:
            self.held[:, cache] = False
            saving = np.array(cost.in_sets(Sets(self.held, miss_without, 1 - miss_without)))
            self.held[:, cache] = True
            with np.errstate(invalid="ignore"):  # both costs may be infinite
                saving -= cost.in_sets(Sets(self.held, miss_with, 1 - miss_with))
        if self.form.charges:
            saving -= self.pricing.rows.charges.copy_prices(np.ones(1), self.group, only)[:, 0]
        return saving

    def _allowed(self, miss: Floats) -> Bools:
        """Whether each item may have its set in ``held``, with these miss shares."""
        in_range = self.pricing.within_range(self.group, np.where(miss < 1 - _NOTHING, miss, 1.0))
        return in_range & self.pricing.restrictions.allow(self.group, self.held)

    def _pack(self, cache: int, had: Bools, queue: Ints, needed: Bools) -> Bools:
        """Which items get a copy: those of a ``queue`` that fit in every row, or are ``needed``."""
        every, rank = np.arange(len(had)), np.full(len(had), -1)  # −1 is out of the queue
        rank[queue] = np.arange(len(queue))
        emptied = []
        for row, at in self.rows:
            place = at.start + cache if row.counts == "each cache" else at.start
            items = every[row.items]
            sizes = row.weight if row.caches is None else row.weight * row.caches[..., cache]
            self.use[place] -= sizes @ had[items]
            emptied.append((place, items, sizes))
            # The row's own items that are still in the queue, in its order.
            if isinstance(row.items, slice):
                waiting = queue[rank[queue] >= 0]
            else:
                waiting = np.argsort(rank[items])[np.count_nonzero(rank[items] < 0) :]
            fits = _first_fit(sizes[waiting], self.pricing.groups.room[place] - self.use[place])
            left_over = items[waiting[~fits]]
            rank[left_over[~needed[left_over]]] = -1
        has = rank >= 0
        for place, items, sizes in emptied:
            self.use[place] += sizes @ has[items]
        return has


def _first_fit(sizes: Floats, room: float) -> Bools:
    """Which sizes are taken, in order, when each is taken if it still fits."""
    taken, rest = sizes == 0, np.flatnonzero(sizes)
    while len(rest := rest[sizes[rest] <= room]):
        total = np.cumsum(sizes[rest])
        count = int(np.searchsorted(total, room, side="right"))
        taken[rest[:count]] = True
        room, rest = room - total[count - 1], rest[count:]
    return taken
