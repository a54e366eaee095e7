"""The bound that one set of prices proves: the Lagrangian bound of :mod:`prices`.

All that is left to do is to find the least that each item can pay. Most items gain nothing from a
copy, and pay what they cost uncached. For the others, the way depends on the split:

    any number of caches      the cost is convex in the hit ratio, and any ratio can be had
    a few fixed shares        list every set of caches
    a cost for each copy      each cache decides for itself; branching sees to ranges of copies
    equal shares              c copies go to the c cheapest caches, so only c is to be found
    few prices among sets     sort the sets of each price by miss share, and look the best one up
    other fixed shares        start from the bound for any hit ratio, and raise it by branching
    chosen for a count        the bound for any hit ratio; a tree proves the rest

Each way returns a number that is at most the item's least payment, so the total is always true.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker import branching
from freshopt.checker.arithmetic import Direction, Interval, down, exact, integers, quotients, up
from freshopt.checker.clock import OutOfTime, pieces, tick
from freshopt.checker.costs import ConvexCosts
from freshopt.checker.prices import PricedProblem, sets_that_break, subset_sums, useful_caches
from freshopt.checker.statement import TOLERANCE, CopyRange, Statement, is_picked, sum_of_shares
from freshopt.checker.timers import MulticastTimers
from freshopt.core.policy import Policy
from freshopt.core.validate import Bools, Floats, Ints

#: Up to this many caches, trying every set is as quick as anything cleverer.
MOST_LISTED = 7
#: Sets are sorted for up to this many caches: a million sets.
MOST_SORTED = 20
#: Each distinct price of a set takes a pass over the items; with more, branching is quicker.
_MOST_PRICES = 64
#: The most items times caches for which each item gets its own row of prices: about a minute.
_MOST_CELLS = 2**31
#: Handling one more group of items takes as long as this many such cells.
_CELLS_A_GROUP = 20_000


class Bound(NamedTuple):
    """No policy that keeps the limits costs less than ``value``.

    Attributes:
        ceiling: the most that floating point could make of the same prices. It proves nothing, but
            a claim above it cannot be put down to rounding.
        relaxed: whether some item's least payment was only bounded, not found.
        out_of_time: whether the deadline cut the branching short.
    """

    value: float
    ceiling: float
    relaxed: bool
    out_of_time: bool


def lower_bound(
    priced: PricedProblem, goal: float = math.inf, policy: Policy | None = None
) -> Bound:
    """The bound, with no more branching than reaching ``goal`` takes.

    ``policy``, which must keep the limits, shows which items' bounds have the most room to rise.
    """
    stated = priced.stated
    lower, unsettled = _least_payments(priced)
    upper, out_of_time = lower.copy(), False
    for items, _ in unsettled:
        upper[items] = np.where(stated.required[items], np.inf, priced.costs.uncached[items])
    if unsettled and stated.problem.kind != "few" and priced.bound(lower) < goal:
        try:
            branching.narrow(priced, unsettled, lower, upper, goal, policy)
        except OutOfTime:  # each item's bound is true at every moment
            out_of_time = True

    # More than rounding takes off what an item pays, relatively.
    blur = 1e-12 + (priced.costs.roundings + min(stated.cache_count, 1000)) * 2.0**-48
    ceiling = float(up(upper.sum(), 64)) * (1 + blur)
    if ceiling < math.inf:
        ceiling = ceiling - float(priced.room_worth.lo) + priced.tolerance_worth
    relaxed = bool((lower < upper * (1 - blur)).any())
    return Bound(priced.bound(lower), ceiling, relaxed, out_of_time)


def _least_payments(priced: PricedProblem) -> tuple[Floats, list[branching.Group]]:
    """At most what each item pays, and the items for which that may be far too low."""
    stated, kind = priced.stated, priced.stated.problem.kind
    paid, unsettled = priced.costs.uncached.copy(), []
    must_list = not isinstance(priced.costs, ConvexCosts)
    # An item that may have no hits can gain from a copy only if its cost is not a function of m.
    may_gain = priced.costs.may_gain & ((stated.least_miss < 1) | must_list)
    items: Ints = np.flatnonzero(may_gain | stated.required)
    if isinstance(priced.costs, MulticastTimers) and priced.charges:
        items = _not_priced_out(priced, items)
    if kind == "free":
        costs = priced.costs.as_convex()[items]
        paid[items] = _least_between(costs, stated.least_miss[items], stated.most_miss[items])
    elif priced.costs.copies_cost and not must_list:
        paid[items] = _least_cache_by_cache(priced, items)
        for group in _by_copy_ranges(stated, items):
            if group.copy_ranges or stated.required[group.items].any():
                unsettled.append(group)
    elif kind != "few" and (stated.cache_count <= MOST_LISTED or must_list):
        paid[items] = priced.least_by_listing(items)
    else:
        for table in _price_tables(priced, items):
            least = None if kind == "few" else _least_exactly(priced, table)
            if least is None:
                least = _least_at_any_ratio(priced, table)
                unsettled.append(branching.Group(table.items, table.copy_ranges))
            paid[table.items] = least
    return paid, unsettled


def _least_exactly(priced: PricedProblem, table: "PriceTable") -> Floats | None:
    """The least payments under a fixed split, if there is a quick way to them."""
    problem = priced.stated.problem
    if problem.items.cache_rates is None and np.ptp(problem.caches.shares) == 0:
        order = _cheapest_first(table)
        if order.complete:
            places = np.arange(len(table.items))
            each = (places[some] for some in pieces(len(places), 4))
            return np.concatenate([_least_by_count(priced, table, order, some) for some in each])
    return _least_by_sorting(priced, table) if table.complete else None


def _not_priced_out(priced: PricedProblem, items: Ints) -> Ints:
    """Some items, less those whose every copy has a higher price than it could save.

    With timers every item gains from a copy, and its cost is slow to work out, so this test pays.
    """
    stated, gain = priced.stated, priced.costs.as_convex().gain
    if len(items) * stated.cache_count > _MOST_CELLS:
        return items
    kept = stated.required[items]
    for some in pieces(len(items), stated.cache_count):
        own = items[some]
        saving = up(gain[own, None] * sum_of_shares(stated.shares(own), stated.cache_count).hi, 1)
        kept[some] |= (saving > priced.copy_prices(own)).any(axis=1)
    return items[kept]


def _least_cache_by_cache(priced: PricedProblem, items: Ints) -> Floats:
    """Each cache pays for a copy or for its misses, whichever is less. No range is looked at."""
    stated, least = priced.stated, np.empty(len(items))
    for some in pieces(len(items), stated.cache_count):
        own = items[some]
        for_misses = priced.costs.uncached[own, None] * stated.least_shares(own)
        each = np.minimum(priced.copy_prices(own), for_misses)
        least[some] = down(each.sum(axis=1), stated.cache_count)
    return least


def _least_between(costs: ConvexCosts, low: Floats, high: Floats) -> Floats:
    """At most what each item costs at any miss share from ``low`` to ``high``."""
    least = np.empty(len(low))
    for some in pieces(len(low), 4):
        own = costs[some]
        least[some] = own.least(own.best_miss(), low[some], high[some])
    return least


# The prices of copies. With many caches, a row of them for each item would be too much.


class PriceTable(NamedTuple):
    """Items that have the same ranges of copies, and the prices of their copies.

    A copy of the n-th item in cache k costs at least scale[n]·prices[n, k].

    Attributes:
        prices: a row for each item, or one for all. It is infinite where a copy is barred.
        complete: false if some price or bar was left out, which leaves a weaker bound.
    """

    items: Ints
    copy_ranges: list[CopyRange]
    scale: Floats
    prices: Floats
    complete: bool = True


def _price_tables(priced: PricedProblem, items: Ints) -> Iterator[PriceTable]:
    """Some items in tables, which share one row of prices where they can."""
    count = priced.stated.cache_count
    for group, limits in _by_copy_ranges(priced.stated, items):
        for alike in _priced_alike(priced, group):
            tick()
            table = _shared_table(priced, alike, limits)
            if table.complete or len(alike) * count > _MOST_CELLS:
                yield table
                continue
            for some in pieces(len(alike), count):
                own = alike[some]
                yield PriceTable(own, limits, np.ones(len(own)), priced.copy_prices(own))


def _by_copy_ranges(stated: Statement, items: Ints) -> Iterator[branching.Group]:
    for group in _grouped(items, [is_picked(items, limit.items) for limit in stated.copy_ranges]):
        tick()
        limits = [limit for limit in stated.copy_ranges if is_picked(group[:1], limit.items)[0]]
        yield branching.Group(group, limits)


def _priced_alike(priced: PricedProblem, items: Ints) -> list[Ints]:
    """Groups that pay the same charges and fit the same caches; one group if that is quicker."""
    stated, size = priced.stated, priced.stated.problem.items.size
    marks: list[Any] = [is_picked(items, charge.term.items) for charge in priced.charges]
    for row in stated.barring_rows:
        rooms_exceeded = np.searchsorted(np.unique(row.room), size[items])
        marks.append(rooms_exceeded * is_picked(items, row.term.items))
    groups = _grouped(items, marks)
    work_in_groups = len(groups) * (stated.cache_count + _CELLS_A_GROUP)
    work_by_item = len(items) * stated.cache_count + 4 * _CELLS_A_GROUP
    return [items] if work_in_groups > min(work_by_item, _MOST_CELLS) else groups


def _grouped(items: Ints, marks: Sequence[Any]) -> list[Ints]:
    """The items, in groups that have the same value of every mark."""
    label = np.zeros(len(items), np.int64)
    for mark in marks:
        tick()
        if (mark != mark[:1]).any():
            label = np.unique(label * (int(mark.max()) + 1) + mark, return_inverse=True)[1]
    order = np.argsort(label, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(label[order])) + 1) if len(items) else []


@np.errstate(over="ignore")
def _shared_table(priced: PricedProblem, items: Ints, limits: list[CopyRange]) -> PriceTable:
    """One row of prices for a unit of size, with only what holds for all of these items."""
    stated, complete = priced.stated, True
    size = stated.problem.items.size[items]
    prices, barred = np.zeros(stated.cache_count), np.zeros(stated.cache_count, bool)
    for rate, term in priced.charges:
        own = is_picked(items, term.items)
        if term.by_size and own.all():
            prices += rate * (1.0 if term.caches is None else term.caches)
        elif own.any():
            complete = False
    for row in stated.barring_rows:
        own = is_picked(items, row.term.items)
        if row.term.by_size and own.all():
            caches = True if row.term.caches is None else row.term.caches
            barred |= (size.min() > row.room) & caches
            if ((size.max() > row.room) & caches & ~barred).any():  # some fit, and some do not
                complete = False
        elif own.any():
            complete = False
    prices = np.where(barred, np.inf, down(prices, len(priced.charges)))
    return PriceTable(items, limits, size, prices[None], complete)


class CacheOrder(NamedTuple):
    """For each row of a table's prices, the caches in an order where any first c are the best c.

    Attributes:
        price: of each cache in that order, and then a 0, so that any count is an index.
        price_of_first: at most the sum of the first c prices, for c from 0 to K.
        least, most: the numbers of copies that are allowed. If none is, ``most`` is −1.
        complete: false if a price, a bar or a range of copies was left out.
    """

    price: Floats
    price_of_first: Floats
    least: Ints
    most: Ints
    complete: bool


def _cheapest_first(table: PriceTable) -> CacheOrder:
    """Each range of copies, from the narrowest, takes its cheapest caches and bars its dearest.

    That loses nothing if any two ranges are nested or apart (a laminar family), as a copy can then
    move to a cheaper cache of its narrowest range. A range that crosses an earlier one is left out.
    """
    count, complete = table.prices.shape[1], table.complete
    key = table.prices.copy()  # to sort by: −1 for a cache that is taken, infinity for one barred
    rows, impossible = np.arange(len(key))[:, None], np.zeros(len(key), bool)
    earlier: list[Bools] = []
    for limit in sorted(table.copy_ranges, key=lambda limit: _caches_tied(limit, count)):
        tick()
        own = limit.mask(count)
        if _caches_tied(limit, count) > 1:
            if any((other & own).any() and (other & ~own).any() for other in earlier):
                complete = False
                continue
            earlier.append(own)
        order = np.flatnonzero(own)[np.argsort(key[:, own], axis=1, kind="stable")]
        taken, barred = (rows, order[:, : limit.least]), (rows, order[:, limit.most :])
        impossible |= np.isinf(key[taken]).any(axis=1) | (key[barred] < 0).any(axis=1)
        impossible |= limit.least > own.sum()
        key[taken], key[barred] = -1.0, np.inf

    # No allowed count reaches a barred cache, so its price may as well be 0.
    price = np.where(np.isinf(key) | np.isinf(table.prices), 0.0, table.prices)
    price = np.pad(price[rows, np.argsort(key, axis=1)], [(0, 0), (0, 1)])
    if len(price) == 1:  # there may be millions of caches, and as many roundings would show
        units, scale = integers(price[0, :-1])
        price_of_first = quotients(np.append(0, units).cumsum(), scale).lo[None]
    else:
        price_of_first = down(np.roll(price, 1, axis=1).cumsum(axis=1), count)
    most = np.where(impossible, -1, np.isfinite(key).sum(axis=1))
    return CacheOrder(price, price_of_first, (key < 0).sum(axis=1), most, complete)


def _caches_tied(limit: CopyRange, count: int) -> int:
    """How many caches a range ties together. One that takes all of them, or none, ties none."""
    width = count if limit.caches is None else int(limit.caches.sum())
    return 1 if limit.most == 0 or limit.least >= width else width


# Equal shares


@np.errstate(all="ignore")
def _least_by_count(
    priced: PricedProblem, table: PriceTable, order: CacheOrder, places: Ints
) -> Floats:
    """c copies go to the c cheapest caches, and what an item then pays is convex in c."""
    stated, count = priced.stated, priced.stated.cache_count
    items, scale, row = table.items[places], table.scale[places], places % len(order.price)
    costs = priced.costs.as_convex()[items]
    must_lack = np.ceil(stated.least_miss[items] * count * (1 - 2.0**-51)).astype(np.int64)
    may_lack = np.floor(up(stated.most_miss[items] * count, 1)).astype(np.int64)
    least = np.maximum(order.least[row], count - may_lack)
    most = np.minimum(order.most[row], count - must_lack)
    impossible = least > most
    least, most = np.where(impossible, 0, least), np.where(impossible, 0, most)

    def paid(copies: Ints) -> Interval:
        miss, hit = exact(count - copies) / exact(count), down(copies / count, 1)
        return exact(down(costs.at(miss, hit) + scale * order.price_of_first[row, copies], 2))

    def rise(copies: Ints, rounded: Direction) -> Floats:
        """Just past so many copies, the payment's slope in the hit ratio is this less ``fetch``."""
        decline = costs.decline((count - copies) / count, copies / count, rounded)
        return rounded(decline + scale * (order.price[row, copies] * count), 3)

    # The best count is one of two neighbours. The guess at them need not be trusted: by convexity,
    # the payment stays above its tangent at the upper one from there up, and at the lower one from
    # there down. If the guess is right, those tangents lead no lower.
    upper = _guess_count(lambda copies: rise(copies, down) < costs.fetch, least, most)
    lower, fetch = np.maximum(upper - 1, least), exact(costs.fetch)
    fall_upwards = fetch - exact(rise(upper, down))
    from_upper = (paid(upper) - fall_upwards * exact(up((most - upper) / count, 1))).lo
    from_upper = np.where(upper < most, from_upper, paid(upper).lo)
    fall_downwards = exact(np.where(lower > least, rise(lower, up), 0.0)) - fetch
    from_lower = (paid(lower) - fall_downwards * exact(up((lower - least) / count, 1))).lo
    return np.where(impossible, np.inf, np.minimum(from_upper, from_lower))


def _guess_count(falls: Callable[[Ints], Bools], low: Ints, high: Ints) -> Ints:
    """Bisect for the first count past which the payment no longer falls."""
    while (low < high).any():
        middle = (low + high) // 2
        more = falls(middle)
        low, high = np.where(more, np.minimum(middle + 1, high), low), np.where(more, high, middle)
    return low


# Unequal shares, where the sets have few prices among them


def _least_by_sorting(priced: PricedProblem, table: PriceTable) -> Floats | None:
    """Of the sets that have one price, only the two nearest to an item's best miss share matter.

    It returns None if the items differ in their shares or prices, or if branching suits better.
    """
    stated, items = priced.stated, table.items
    if stated.problem.items.cache_rates is not None or len(table.prices) > 1:
        return None
    shares, copy_price = stated.shares(items)[0], table.prices[0]
    caches = useful_caches(table.copy_ranges, shares) & np.isfinite(copy_price)
    # Branching visits a few hundred sets for each item, so it is quicker for a few items.
    if caches.sum() > MOST_SORTED or 1 << caches.sum() > 2**12 * len(items):
        return None
    costs = priced.costs.as_convex()[items]
    # A miss share near 1 hides the digits of a small hit ratio, which may be nearly all the cost.
    dear_hits = stated.required[items] & (costs.decline(1.0, 0.0, down) > 100 * costs.fetch)
    if dear_hits.any() and shares[shares > 0].min() < 0.01:
        return None
    allowed = np.ones(1 << caches.sum(), bool)
    for limit in table.copy_ranges:
        tick()
        allowed &= ~sets_that_break(limit, caches)
    hit, set_price = subset_sums(shares[caches]), subset_sums(copy_price[caches])
    distinct_prices = np.unique(set_price[allowed])
    if len(distinct_prices) > _MOST_PRICES:
        return None

    miss, paid = hit[::-1] + shares[~caches].sum(), np.full(len(items), np.inf)
    low, high, best = stated.least_miss[items], stated.most_miss[items], costs.best_miss()
    wanted = np.minimum(np.maximum(best.lo, low), high)
    for price in distinct_prices:
        tick()
        sets = np.flatnonzero(allowed & (set_price == price))
        misses = sum_of_shares(np.sort(miss[sets]), len(shares))
        # Cut the sorted sets in two at the m that is wanted. Each lies below the cut or above it,
        # wherever the cut falls. Where a side has no set, −1 and 2 leave it no m at all.
        cut = np.searchsorted(misses.lo, wanted)
        below = costs.least(best, low, np.minimum(np.append(-1.0, misses.hi)[cut], high))
        above = costs.least(best, np.maximum(np.append(misses.lo, 2.0)[cut], low), high)
        cost = np.minimum(below, above)
        cost[(low == 1) & (hit[sets].min() > 0)] = np.inf
        for_copies = (exact(table.scale) * exact(down(price, len(shares)))).lo
        paid = np.minimum(paid, np.where(np.isinf(cost), np.inf, down(cost + for_copies, 1)))
    return paid


# Any hit ratio


@np.errstate(all="ignore")
def _least_at_any_ratio(priced: PricedProblem, table: PriceTable) -> Floats:
    """Let each item have any hit ratio, whether or not some caches' shares add up to it.

    An item with hits pays for its cheapest copy at least. It also pays for its hit ratio at the
    lowest price for a unit of share at least. The higher of those two bounds is taken.
    """
    stated, items, order = priced.stated, table.items, _cheapest_first(table)
    costs, row = priced.costs.as_convex()[items], np.arange(len(items)) % len(order.price)
    low, high = stated.least_miss[items], stated.most_miss[items]
    smallest_share, largest_shares = _share_bounds(stated)
    low = np.where(low > 0, np.maximum(low, smallest_share), 0.0)  # what misses is a whole cache
    most_hit = exact(order.most.clip(0)) * exact(largest_shares.max())
    low = np.maximum(low, (exact(1.0) - most_hit).lo[row])

    def for_copies(copies: Ints) -> Floats:
        paid = down(table.scale * order.price_of_first[row, copies[row]], 1)
        return np.where((copies > order.most)[row], np.inf, paid)

    without_hits = np.where(high < 1, np.inf, costs.fetch + for_copies(order.least))
    by_copy = _least_between(costs, low, high) + for_copies(order.least.clip(1))
    lowest = down(np.fmin.reduce(table.prices / largest_shares, axis=1), 1)  # fmin skips 0/0
    rate = down(table.scale * lowest[row], 1)
    # fetch·m + rate·(1 − m) is (fetch − rate)·m + rate. Any rate beyond fetch is paid on 1 − m.
    beyond = down(np.maximum(rate - costs.fetch, 0) * (1 - high), 3)
    by_share = _least_between(costs.less(rate), low, high) + np.minimum(rate, costs.fetch) + beyond
    with_hits = np.where(low < 1, np.maximum(by_copy, by_share), np.inf)
    paid = np.minimum(without_hits, with_hits)
    return np.where(np.isinf(paid), np.inf, down(paid, 2))


def _share_bounds(stated: Statement) -> tuple[float, Floats]:
    """At most the least share that is not 0; and at least the share of each cache, or of any."""
    caches, count = stated.problem.caches, stated.cache_count
    if stated.problem.items.cache_rates is not None:
        return 0.0, np.ones(1)
    if caches.kind == "few":
        low, high = caches.min_share or 0.0, caches.max_share or 1.0
        largest = min(high * (1 + 2 * TOLERANCE), 1.0)
        left_over = (exact(1.0) - exact(count - 1) * exact(largest)).lo if count > 1 else 1.0
        return max(low * (1 - 2 * TOLERANCE), float(left_over)), np.array([largest])
    shares = exact(caches.shares) / exact(caches.shares).sum()
    return float(shares.lo[shares.hi > 0].min()), shares.hi
