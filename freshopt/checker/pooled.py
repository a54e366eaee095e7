"""The pooled bound: a chosen split over so many caches that no tree could cover the splits.

It forgets which caches hold an item, and keeps only whether it is cached and its miss share m.

- **Miss shares.** j shares add up to between j·min_share and j·max_share, and the others must make
  up the rest. So m lies in one of K + 1 ranges, and each item may take any m in any of them.
- **Rows.** A row on copies implies two *surrogate* rows. An item that is cached has a copy, so the
  weights of the cached items fit in the total room. And weighting each cache's limit by its share
  turns copies into hit ratios: Σ weight·(1 − m) ≤ Σ_k share_k·room_k, which is largest where the
  roomiest caches have the largest shares.

Those rows and the rows on fetches are then priced, as in :mod:`prices`. The proof is the list of
prices: one for each row on fetches, and two for each other row, in the order above.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.arithmetic import ROUNDING, Interval, down, exact, up
from freshopt.checker.clock import tick
from freshopt.checker.costs import ConvexCosts
from freshopt.checker.prices import PricedProblem, price_list, priced
from freshopt.checker.statement import Statement
from freshopt.core.validate import Floats


class _PooledPrices(NamedTuple):
    """The problem under the prices of the surrogate rows, and of those on fetches.

    Attributes:
        priced: with the prices of fetches, and the worth of all the rows' room.
        if_cached, per_hit: what each item pays to be cached, and for each unit of hit ratio.
    """

    priced: PricedProblem
    if_cached: Floats
    per_hit: Floats


def pooled_bound(stated: Statement, numbers: Any) -> float:
    """The bound that a list of prices proves; infinite if they show that there is no policy."""
    without_costs = _pool(stated, numbers, with_costs=False)
    if without_costs.priced.bound(_least_payments(without_costs)) > 0:
        return math.inf
    pool = _pool(stated, numbers, with_costs=True)
    return pool.priced.bound(_least_payments(pool))


def shifted_costs(stated: Statement, numbers: Any) -> tuple[ConvexCosts, float]:
    """Costs and a constant whose sum is at most the true cost, for any policy within the limits.

    The prices on fetches and on hits only change the slope of each cost. So a proof for the problem
    with no limits can take them in. What items pay to be cached is left out.
    """
    at_prices, _, per_hit = _pool(stated, numbers, with_costs=True)
    costs = at_prices.costs.as_convex()
    credit = np.minimum(per_hit, costs.fetch)
    constant = exact(credit).sum().lo - at_prices.room_worth.hi
    return costs.less(credit), math.nextafter(constant, -math.inf)


@np.errstate(all="ignore")
def _pool(stated: Statement, numbers: Any, *, with_costs: bool) -> _PooledPrices:
    prices = price_list(numbers, sum(1 if row.counts == "fetches" else 2 for row in stated.rows))
    _, largest_share = stated.share_bounds
    if_cached, per_hit = np.zeros((2, stated.item_count))
    room_worth, on_fetches, unread = exact(0.0), {}, iter(prices)
    for row in stated.rows:
        tick()
        if row.counts == "fetches":
            on_fetches[row.name] = np.array([next(unread)])
            continue
        cached_price, hit_price = next(unread), next(unread)
        own, weight, room = row.term.items, row.term.lightest_copy, -np.sort(-row.room)
        if_cached[own] += cached_price * weight
        per_hit[own] += hit_price * weight
        left_over = up(1 - down(largest_share * np.arange(len(room)), 1), 1)
        shares = np.minimum(largest_share, left_over).clip(0)
        room_worth += exact(cached_price) * exact(room).sum()
        room_worth += exact(hit_price) * (exact(shares) * exact(room)).sum()
    if with_costs:
        for rate, term in stated.charges:
            if_cached[term.items] += rate * term.lightest_copy
    at_prices = priced(stated, on_fetches, with_costs=with_costs)
    at_prices = replace(at_prices, room_worth=at_prices.room_worth + room_worth)
    steps = len(prices) + len(stated.charges)
    return _PooledPrices(at_prices, down(if_cached, steps), down(per_hit, steps))


@np.errstate(all="ignore")
def _least_payments(pool: _PooledPrices) -> Floats:
    """At most what each item pays: uncached, or else f(m) + if_cached + per_hit·(1 − m)."""
    stated, costs = pool.priced.stated, pool.priced.costs.as_convex()
    if_cached, per_hit, least_miss = pool.if_cached, pool.per_hit, stated.least_miss.copy()
    for row in stated.rows:
        if row.counts != "fetches":
            own, fits = row.term.items, row.term.lightest_copy <= row.room.max()
            least_miss[own] = np.where(fits, least_miss[own], np.inf)
    must_hit = stated.most_miss < 1
    paid = np.where(must_hit, np.inf, costs.uncached)
    # fetch·m + per_hit·(1 − m) is (fetch − credit)·m + credit + (per_hit − credit)·(1 − m).
    credit = np.minimum(per_hit, costs.fetch)
    costs = costs.less(credit)
    items = np.flatnonzero(costs.may_gain | must_hit)
    costs, least, most = costs[items], least_miss[items], stated.most_miss[items]
    best, ranges = costs.best_miss(), _possible_misses(stated)

    # Cut the ranges in two at the m that is wanted. Each lies below the cut or above it, wherever
    # the cut falls. Where no range is below it, −1 leaves that side no m at all.
    cut = ranges.hi.searchsorted(np.minimum(np.maximum(best.lo, least), most))
    for start, stop in ((0.0, np.append(-1.0, ranges.hi)[cut]), (ranges.lo[cut], 1.0)):
        tick()
        low, high = np.maximum(start, least), np.minimum(stop, most)
        cached = costs.least(best, low, high.clip(0)) + credit[items] + if_cached[items]
        cached = down(cached + (per_hit - credit)[items] * (1 - high), 6)
        paid[items] = np.minimum(paid[items], np.where(low > high, np.inf, cached))
    return paid


def _possible_misses(stated: Statement) -> Interval:
    """The rising ranges of m, where none, one, two, … or all of the caches in use lack an item."""
    low, high = stated.share_bounds
    most_used = stated.cache_count if low * stated.cache_count <= 1 else math.floor(1 / low)
    lacking = np.arange(1, most_used)
    most_holding, fewest_holding = most_used - lacking, np.maximum(math.ceil(1 / high) - lacking, 1)
    error = 4 * ROUNDING
    least = np.maximum(down(lacking * low, 1), 1 - error - most_holding * high)
    most = np.minimum(up(lacking * high, 1), 1 + error - fewest_holding * low).clip(max=1)
    possible = least <= most
    return Interval(np.r_[0, least[possible], 1], np.r_[0, most[possible], 1])
