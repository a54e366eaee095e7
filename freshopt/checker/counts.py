"""What an item pays at least where only its number of copies matters, or any hit ratio will do."""

from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.costs import Costs
from freshopt.checker.intervals import Interval, down, exact, integers, quotients, up
from freshopt.checker.prices import Block, Priced, chunks
from freshopt.checker.statement import TOLERANCE, CopyRange
from freshopt.core.validate import Floats, Ints


class Ranked(NamedTuple):
    """For each row of a block's table, an order in which the first c caches are the cheapest c.

    Attributes:
        price: in that order, and then a 0 so that any count is an index.
        charge: at most the sum of the first c prices.
        least, most: the counts that are allowed.
        exact: false if a range of copies was left out.
    """

    price: Floats
    charge: Floats
    least: Ints
    most: Ints
    exact: bool


def ranked(block: Block) -> Ranked:
    """Each range, from the narrowest, takes its cheapest caches and bars its dearest.

    That loses nothing if any two ranges are nested or apart, as a copy can then move to a cheaper
    cache of its narrowest range. A range that crosses an earlier one is left out.
    """
    key, count = block.table.copy(), block.table.shape[1]
    rows, empty, whole = np.arange(len(key))[:, None], np.zeros(len(key), bool), block.exact
    earlier: list[Any] = []
    for limit in sorted(block.ranges, key=lambda limit: _width(limit, count)):
        own = np.ones(count, bool) if limit.caches is None else limit.caches
        if _width(limit, count) > 1:
            if any((other & own).any() and (other & ~own).any() for other in earlier):
                whole = False
                continue
            earlier.append(own)
        order = np.flatnonzero(own)[np.argsort(key[:, own], axis=1, kind="stable")]
        taken, barred = (rows, order[:, : limit.least]), (rows, order[:, limit.most :])
        empty |= np.isinf(key[taken]).any(1) | (key[barred] < 0).any(1) | (limit.least > own.sum())
        key[taken], key[barred] = -1.0, np.inf
    order = np.argsort(key, axis=1)
    price = np.where(np.isinf(key), 0.0, block.table)[rows, order]
    price = np.pad(np.where(np.isinf(price), 0.0, price), [(0, 0), (0, 1)])
    if len(price) == 1:  # there may be millions of caches, and as many roundings would show
        units, scale = integers(price[0, :-1])
        charge = quotients(np.append(0, units).cumsum(), scale).lo[None]
    else:
        charge = down(np.roll(price, 1, axis=1).cumsum(axis=1), count)
    most = np.where(empty, -1, np.isfinite(key).sum(axis=1))
    return Ranked(price, charge, (key < 0).sum(axis=1), most, whole)


def _width(limit: CopyRange, count: int) -> int:
    """How many caches it ties together. Taking all of them, or none, ties none."""
    width = count if limit.caches is None else int(limit.caches.sum())
    return 1 if limit.most == 0 or limit.least >= width else width


def best_count(priced: Priced, block: Block, order: Ranked) -> Floats:
    """Equal shares: c copies go to the c cheapest caches, and what they cost is convex in c."""
    places = chunks(np.arange(len(block.items)), 4)
    return np.concatenate([_best_count(priced, block, order, some) for some in places])


@np.errstate(all="ignore")
def _best_count(priced: Priced, block: Block, order: Ranked, places: Ints) -> Floats:
    stated, items, scale = priced.stated, block.items[places], block.scale[places]
    costs, count, row = priced.costs[items], stated.cache_count, places % len(order.price)
    spare = np.ceil(stated.least_miss[items] * count * (1 - 2.0**-51)).astype(np.int64)
    missing = np.floor(up(stated.most_miss[items] * count, 1)).astype(np.int64)
    least = np.maximum(order.least[row], count - missing)
    most = np.minimum(order.most[row], count - spare)
    empty = least > most
    least, most = np.where(empty, 0, least), np.where(empty, 0, most)

    def rise(copies: Ints, rounded: Any) -> Floats:
        """The slope in y just past so many copies is this less ``costs.fetch``."""
        age = costs.decline((count - copies) / count, copies / count, rounded)
        return rounded(age + scale * (order.price[row, copies] * count), 3)

    def paid(copies: Ints) -> Interval:
        miss, hit = exact(count - copies) / exact(count), down(copies / count, 1)
        return exact(down(costs.at(miss, hit) + scale * order.charge[row, copies], 2))

    more = _guess_count(lambda copies: rise(copies, down) < costs.fetch, least, most)
    fewer, fetch = np.maximum(more - 1, least), exact(costs.fetch)
    # The guess need not be trusted: by convexity, the cost stays above its tangent on either side.
    above = paid(more) - (fetch - exact(rise(more, down))) * exact(up((most - more) / count, 1))
    steep = exact(np.where(fewer > least, rise(fewer, up), 0.0)) - fetch
    below = paid(fewer) - steep * exact(up((fewer - least) / count, 1))
    return np.where(
        empty, np.inf, np.minimum(np.where(more < most, above.lo, paid(more).lo), below.lo)
    )


def _guess_count(pays: Any, low: Ints, high: Ints) -> Ints:
    """Bisect for the first count past which the cost no longer falls."""
    while (low < high).any():
        middle = (low + high) // 2
        more = pays(middle)
        low, high = np.where(more, np.minimum(middle + 1, high), low), np.where(more, high, middle)
    return low


@np.errstate(all="ignore")
def best_ratio(priced: Priced, block: Block) -> Floats:
    """Any hit ratio y. It takes one cache or more, and y at the lowest price for a share."""
    stated, order = priced.stated, ranked(block)
    costs, row = priced.costs[block.items], np.arange(len(block.items)) % len(order.price)
    low, high = stated.least_miss[block.items], stated.most_miss[block.items]
    smallest, largest = _share_bounds(priced)
    low = np.where(low > 0, np.maximum(low, smallest), 0.0)  # what misses is a whole cache
    low = np.maximum(low, (exact(1.0) - exact(order.most.clip(0)) * exact(largest.max())).lo[row])

    def charge(copies: Ints) -> Floats:
        paid = down(block.scale * order.charge[row, copies[row]], 1)
        return np.where((copies > order.most)[row], np.inf, paid)

    no_hit = np.where(high < 1, np.inf, costs.fetch + charge(order.least))
    by_copy = _least(costs, low, high) + charge(order.least.clip(1))
    rate = down(block.scale * down(np.fmin.reduce(block.table / largest, axis=1), 1)[row], 1)
    # fetch·m + rate·(1 − m) is (fetch − rate)·m + rate, and any excess rate is paid on 1 − m.
    excess = down(np.maximum(rate - costs.fetch, 0) * (1 - high), 3)
    by_share = _least(costs.less(rate), low, high) + np.minimum(rate, costs.fetch) + excess
    paid = np.minimum(no_hit, np.where(low < 1, np.maximum(by_copy, by_share), np.inf))
    return np.where(np.isinf(paid), np.inf, down(paid, 2))


def any_ratio(priced: Priced, items: Ints) -> Floats:
    """Any number of caches, whose copies have no price."""
    stated = priced.stated
    return _least(priced.costs[items], stated.least_miss[items], stated.most_miss[items])


def _least(costs: Costs, low: Floats, high: Floats) -> Floats:
    places = chunks(np.arange(len(costs)), 4)
    each = [costs[some].least(costs[some].best_miss(), low[some], high[some]) for some in places]
    return np.concatenate([np.zeros(0), *each])


def _share_bounds(priced: Priced) -> tuple[float, Floats]:
    """At most the least share that is not 0, and at least the share of each cache."""
    problem, count = priced.stated.problem, priced.stated.cache_count
    if problem.items.cache_rates is not None:
        return 0.0, np.ones(1)
    if problem.kind == "few":
        low, high = problem.caches.min_share or 0.0, problem.caches.max_share or 1.0
        largest = min(high * (1 + 2 * TOLERANCE), 1.0)
        left = (exact(1.0) - exact(count - 1) * exact(largest)).lo if count > 1 else 1.0
        return max(low * (1 - 2 * TOLERANCE), float(left)), np.array([largest])
    shares = exact(problem.caches.shares) / exact(problem.caches.shares).sum()
    return float(shares.lo[shares.hi > 0].min()), shares.hi
