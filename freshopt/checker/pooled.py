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
from typing import Any

import numpy as np

from freshopt.checker.arithmetic import ROUNDING, Interval, down, exact, up
from freshopt.checker.clock import tick
from freshopt.checker.costs import ConvexCosts
from freshopt.checker.prices import price_list, priced
from freshopt.checker.statement import TOLERANCE, Statement, Term
from freshopt.core.validate import Floats


def pooled_bound(stated: Statement, numbers: Any) -> float:
    """The bound that a list of prices proves; infinite if they show that there is no policy."""
    count = sum(1 if row.counts == "fetches" else 2 for row in stated.rows)
    prices = price_list(numbers, count)
    if _bound(stated, prices, with_costs=False) > 0:
        return math.inf
    return _bound(stated, prices, with_costs=True)


@np.errstate(all="ignore")
def _bound(stated: Statement, prices: Floats, *, with_costs: bool) -> float:
    _, largest_share = _share_bounds(stated)
    if_cached, per_hit = np.zeros((2, stated.item_count))  # what each item pays
    least_miss, room_worth = stated.least_miss.copy(), exact(0.0)
    on_fetches, unread = {}, iter(prices)
    for row in stated.rows:
        tick()
        if row.counts == "fetches":
            on_fetches[row.name] = np.array([next(unread)])
            continue
        cached_price, hit_price = next(unread), next(unread)
        own, weight, room = row.term.items, _lightest_copy(row.term), -np.sort(-row.room)
        if_cached[own] += cached_price * weight
        per_hit[own] += hit_price * weight
        left_over = up(1 - down(largest_share * np.arange(len(room)), 1), 1)
        shares = np.minimum(largest_share, left_over).clip(0)
        room_worth += exact(cached_price) * exact(room).sum()
        room_worth += exact(hit_price) * (exact(shares) * exact(room)).sum()
        least_miss[own] = np.where(weight > room[0], np.inf, least_miss[own])  # it fits nowhere
    if with_costs:
        for rate, term in stated.charges:
            if_cached[term.items] += rate * _lightest_copy(term)
    steps = len(prices) + len(stated.charges)
    if_cached, per_hit = down(if_cached, steps), down(per_hit, steps)

    at_prices = priced(stated, on_fetches, with_costs=with_costs)
    paid = _least_payments(stated, at_prices.costs.as_convex(), if_cached, per_hit, least_miss)
    return replace(at_prices, room_worth=at_prices.room_worth + room_worth).bound(paid)


def _least_payments(
    stated: Statement, costs: ConvexCosts, if_cached: Floats, per_hit: Floats, least_miss: Floats
) -> Floats:
    """At most what each item pays: uncached, or else f(m) + if_cached + per_hit·(1 − m)."""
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


def _lightest_copy(term: Term) -> Floats:
    """For each of a term's items, the least that one copy counts for."""
    return term.weight * (1 if term.caches is None else term.caches.min(axis=-1))


def _share_bounds(stated: Statement) -> tuple[float, float]:
    """The least and the largest share of a cache that is used, with their tolerance."""
    low, high = stated.problem.caches.share_bounds
    return low * (1 - TOLERANCE), min(high * (1 + TOLERANCE), 1.0)


def _possible_misses(stated: Statement) -> Interval:
    """The rising ranges of m, where none, one, two, … or all of the caches in use lack an item."""
    low, high = _share_bounds(stated)
    most_used = stated.cache_count if low * stated.cache_count <= 1 else math.floor(1 / low)
    lacking = np.arange(1, most_used)
    most_holding, fewest_holding = most_used - lacking, np.maximum(math.ceil(1 / high) - lacking, 1)
    error = 4 * ROUNDING
    least = np.maximum(down(lacking * low, 1), 1 - error - most_holding * high)
    most = np.minimum(up(lacking * high, 1), 1 + error - fewest_holding * low).clip(max=1)
    possible = least <= most
    return Interval(np.r_[0, least[possible], 1], np.r_[0, most[possible], 1])
