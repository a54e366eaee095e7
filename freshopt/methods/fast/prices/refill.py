"""Make nearly feasible choices into a policy: refill one cache at a time, the best copies first."""

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.validate import Bools, Floats
from freshopt.methods.fast.prices.pricing import Choices, Pricing, tidy

#: A miss share this near 0 is one that rounding left over.
_NOTHING = 1e-13


def refilled(pricing: Pricing, choices: Choices, prices: Floats) -> Choices:
    """The same groups, of one item each, with every row on copies kept as far as one sweep can.

    Given the other caches, each takes the copies that save the most for what they use at
    ``prices``. Rows on misses are only priced.
    """
    pricing.check_time()
    group, terms, shares = choices.group, pricing.terms, pricing.shares
    held, form = choices.held.copy(), pricing.form.take(group)
    cost, miss = pricing.priced_cost(group, prices), pricing.ratios(choices)[0]
    use = pricing.total_use(choices, np.array([0, len(pricing.groups)]))[0, :-1]
    # A quota goes before a row on all items, which can then be filled to the brim.
    rows = [(row, at) for row, at in form.row_slices() if row.counts != "misses" and not row.signed]
    rows.sort(key=lambda pair: len(pair[0].weight))
    bulk, every = pricing.groups.bulk[group], np.arange(len(group))
    ranged = form.least_miss.any() or (form.most_miss < 1).any()
    for k in np.argsort(-shares, kind="stable"):
        pricing.check_time()
        share = shares[k] if form.item_shares is None else form.item_shares[:, k]
        had, column = held[:, k].copy(), slice(k, k + 1)
        without = np.minimum(miss + share * had, 1.0)
        within = without - share
        within[within < _NOTHING] = 0.0
        with np.errstate(invalid="ignore"):
            saving = cost.b * share - (cost.age(within) - cost.age(without))
        if form.charges:
            saving -= terms.copy_prices(0 * prices, 1.0, group, column)[:, 0]
        if ranged or not pricing.restrictions.absent:
            held[:, k], other = ~had, np.where(had, without, within)
            other = tidy(other, 1 - _NOTHING - other)
            free = pricing.within_range(group, other) & pricing.restrictions.allow(group, held)
            saving[~free] = np.where(had[~free], np.inf, 0.0)
        wanted = np.flatnonzero(saving > 0)
        paid = terms.copy_prices(prices, 0.0, group[wanted], column)[:, 0]
        density = ratio(saving[wanted], paid.clip(0) + 1e-100 * bulk[wanted])
        wanted, places = wanted[np.argsort(-density)], []
        rank = np.full(len(group), -1)
        rank[wanted] = np.arange(len(wanted))
        for row, at in rows:
            place, own = at.start + k * (row.counts == "each cache"), every[row.items]
            sizes = row.weight if row.caches is None else row.weight * row.caches[..., k]
            use[place] -= sizes @ had[own]
            if isinstance(row.items, slice):
                queue = wanted[rank[wanted] >= 0]
            else:
                queue = np.argsort(rank[own])[np.count_nonzero(rank[own] < 0) :]
            out = own[queue[~_first_fit(sizes[queue], pricing.groups.room[place] - use[place])]]
            rank[out[saving[out] < np.inf]] = -1
            places.append((place, own, sizes))
        held[:, k] = has = rank >= 0
        for place, own, sizes in places:
            use[place] += sizes @ has[own]
        miss = np.where(has, within, without)
    return Choices(group, held)


def _first_fit(sizes: Floats, room: float) -> Bools:
    """Which sizes are taken, in order, when each is taken if it still fits."""
    taken, rest = sizes == 0, np.flatnonzero(sizes)
    while len(rest := rest[sizes[rest] <= room]):
        total = np.cumsum(sizes[rest])
        count = int(np.searchsorted(total, room, side="right"))
        taken[rest[:count]] = True
        room, rest = room - total[count - 1], rest[count:]
    return taken
