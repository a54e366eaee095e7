"""What an item pays for each set of caches of a given split. Bit k of a set's number is cache k."""

from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.clock import tick
from freshopt.checker.intervals import Interval, down, exact
from freshopt.checker.prices import Block, Priced, chunks
from freshopt.checker.statement import CopyRange, Statement, overlap
from freshopt.core.validate import Bools, Floats, Ints

#: Sorted sums are listed for up to this many caches: a million sets.
MOST_SORTED = 20
#: Each distinct price of a set takes a pass over the items; with more, branching is quicker.
_MOST_PRICES = 64


class Listed(NamedTuple):
    """Arrays with a row for each set, and a column for each item or one for all."""

    paid: Floats
    miss: Interval


def shares_of(stated: Statement, items: Ints) -> Floats:
    """A row of shares for each item, or one for all. See :func:`around` for their precision."""
    rates = stated.problem.caches.shares[None]
    if (own := stated.problem.items.cache_rates) is not None:
        rates = np.where(own[items].any(axis=1, keepdims=True), own[items], rates)
    return np.where(rates > 0, np.maximum(rates / rates.sum(axis=1, keepdims=True), 1e-290), 0.0)


def around(total: Floats, count: int) -> Interval:
    """Encloses the true value of a sum of some of ``count`` shares. Zero stays exact."""
    blur = (count + 2) * 2.0**-52
    return Interval(np.maximum(total * (1 - blur) - 1e-280, 0), np.minimum(total * (1 + blur), 1))


def sums(values: Any) -> Any:
    """For each set, the sum of its caches' rows of ``values``."""
    total = np.zeros((1 << len(values), *values.shape[1:]))
    for k, row in enumerate(values):
        np.add(total[: 1 << k], row, out=total[1 << k : 2 << k])
    return total


def at_shares(priced: Priced, items: Any, miss: Interval, hit: Floats, charge: Floats) -> Floats:
    """At most what items pay with these shares and copies; infinite if that is not allowed.

    ``hit`` is a sum of shares, as :func:`around` takes.
    """
    stated = priced.stated
    least, most = stated.least_miss[items], stated.most_miss[items]
    paid = priced.costs[items].at(miss, around(hit, stated.cache_count).lo) + charge
    paid *= 1 - (stated.cache_count + 4) * 2.0**-53  # for the sum in ``charge``, and this one
    barred = miss.hi < least
    if (most < 1).any() or (least == 1).any():
        barred = barred | (miss.lo > most) | ((least == 1) & (hit > 0))
    np.copyto(paid, np.inf, where=barred)
    return paid


def every_set(priced: Priced, items: Ints) -> Listed:
    """At most what some items pay for each set, and its miss share."""
    count, hit = priced.stated.cache_count, sums(shares_of(priced.stated, items).T)
    miss = around(hit[::-1], count)
    paid = at_shares(priced, items, miss, hit, sums(priced.copy_prices(items).T.copy()))
    for limit in priced.stated.ranges:
        tick()
        if len(columns := np.arange(len(items))[overlap(items, limit.items)[0]]):
            paid[np.ix_(_breaks(limit, np.ones(count, bool)), columns)] = np.inf
    return Listed(paid, miss)


def best_listed(priced: Priced, items: Ints) -> Floats:
    """The least of :func:`every_set` for each item."""
    pieces = chunks(items, 1 << priced.stated.cache_count)
    return np.concatenate([np.zeros(0), *(every_set(priced, x).paid.min(axis=0) for x in pieces)])


def useful(ranges: list[CopyRange], shares: Floats) -> Bools:
    """Which caches have a share, or may be needed to make up a number of copies."""
    needed = shares > 0
    for limit in ranges:
        if limit.least:
            needed = needed | (True if limit.caches is None else limit.caches)
    return needed


def best_sorted(priced: Priced, block: Block) -> Floats | None:
    """Of sets with one price, the two whose miss shares lie either side of an item's best.

    None if the items differ in their shares or prices, or the sets in their prices too much.
    """
    stated = priced.stated
    if stated.problem.items.cache_rates is not None or len(block.table) > 1:
        return None
    shares, table = shares_of(stated, block.items)[0], block.table[0]
    caches = useful(block.ranges, shares) & np.isfinite(table)
    # Branching visits a few hundred sets for each item, so it is quicker for a few items.
    if caches.sum() > MOST_SORTED or 1 << caches.sum() > 2**12 * len(block.items):
        return None
    costs = priced.costs[block.items]
    # A miss share near 1 hides the digits of a small hit ratio, which may be nearly all the cost.
    dear = stated.required[block.items] & (costs.decline(1.0, 0.0, down) > 100 * costs.fetch)
    if dear.any() and shares[shares > 0].min() < 0.01:
        return None
    allowed = np.ones(1 << caches.sum(), bool)
    for limit in block.ranges:
        allowed &= ~_breaks(limit, caches)
    hit, charge = sums(shares[caches]), sums(table[caches])
    if len(prices := np.unique(charge[allowed])) > _MOST_PRICES:
        return None
    miss, paid = hit[::-1] + shares[~caches].sum(), np.full(len(block.items), np.inf)
    low, high = stated.least_miss[block.items], stated.most_miss[block.items]
    best = costs.best_miss()
    wanted = np.minimum(np.maximum(best.lo, low), high)
    for price in prices:
        tick()
        sets = np.flatnonzero(allowed & (charge == price))
        ends = around(np.sort(miss[sets]), len(shares))
        # Wherever the sets are cut in two, each lies below the cut or above it.
        cut = np.searchsorted(ends.lo, wanted)
        below = costs.least(best, low, np.minimum(np.append(-1.0, ends.hi)[cut], high))
        above = costs.least(best, np.maximum(np.append(ends.lo, 2.0)[cut], low), high)
        least = np.minimum(below, above)
        least[(low == 1) & (hit[sets].min() > 0)] = np.inf
        each = (exact(block.scale) * exact(down(price, len(shares)))).lo
        paid = np.minimum(paid, np.where(np.isinf(least), np.inf, down(least + each, 1)))
    return paid


def _breaks(limit: CopyRange, caches: Bools) -> Bools:
    """Which sets of some caches have too few copies for a range, or too many."""
    copies = sums((caches if limit.caches is None else limit.caches)[caches])
    return (copies < limit.least) | (copies > limit.most)
