"""Lagrangian relaxation: prices on the rows, and what they make each item pay.

Give each row a price that is not negative, and add price × (use − room) to the cost. That never
raises the cost of a policy which keeps the limits. And nothing now ties the items together: each
*pays* its own cost, a price for its fetches, and a price for each of its copies. So

    Σ over the items of the least that each can pay  −  Σ over the rows of price × room

is a lower bound. Any prices give a true one, so those in a file need no trust.

The same sum with the costs left out would be at most 0 if any policy kept the limits. So if it is
positive, there is no policy. That is Farkas's lemma.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from freshopt.checker.arithmetic import Interval, down, exact, is_number
from freshopt.checker.clock import pieces, tick
from freshopt.checker.costs import Costs, Sets
from freshopt.checker.report import Malformed
from freshopt.checker.statement import (
    TOLERANCE,
    Charge,
    CopyRange,
    Row,
    Statement,
    is_picked,
    merged_charges,
    sum_of_shares,
)
from freshopt.core.validate import Bools, Floats, Ints, shown

#: For each row by name, its price: an array of one, or of one for each cache.
RowPrices = Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class PricedProblem:
    """A problem under some prices.

    Attributes:
        costs: with the prices of fetches added.
        charges: the problem's own, and one for each priced row on copies.
        room_worth: Σ price × room.
        tolerance_worth: about how much lower the bound is for the tolerance of the limits.
    """

    stated: Statement
    costs: Costs
    charges: list[Charge]
    room_worth: Interval
    tolerance_worth: float

    def bound(self, paid: Floats) -> float:
        """The bound, if each item pays at least so much. It is infinite if one has no choice."""
        if np.isinf(paid).any():
            return math.inf
        return float((exact(paid).sum() - self.room_worth).lo)

    @np.errstate(over="ignore")
    def copy_prices(self, items: Ints) -> Floats:
        """At most the price of a copy, by item and cache. It is infinite if a row has no room."""
        prices = np.zeros((len(items), self.stated.cache_count))
        for rate, term in self.charges:
            tick()
            own, coefficients = term.among(items)
            prices[own] += coefficients * rate
        if self.costs.copies_cost:
            prices += self.costs[items].of_copies(self.stated.least_shares(items))
        prices = down(prices, len(self.charges) + 1)
        for row in self.stated.barring_rows:
            tick()
            own, coefficients = row.term.among(items)
            prices[own] = np.where(coefficients > row.room, np.inf, prices[own])
        return prices

    def paid(self, items: Ints, cost: Floats, sets: Sets, copy_price: Floats) -> Floats:
        """At most what items pay for some sets; infinite where the miss share is not allowed.

        ``copy_price`` is the sum of :meth:`copy_prices` over each set.
        """
        stated = self.stated
        paid = cost + copy_price
        paid *= 1 - (stated.cache_count + 4) * 2.0**-53  # for the sum of the prices, and this one
        least, most = stated.least_miss[items], stated.most_miss[items]
        barred = sets.miss.hi < least
        if (most < 1).any() or (least == 1).any():
            barred = barred | (sets.miss.lo > most) | ((least == 1) & (sets.hit.hi > 0))
        np.copyto(paid, np.inf, where=barred)
        return paid

    def in_every_set(self, items: Ints, sets: Sets) -> Floats:
        """At most what items pay, by set and item; infinite where the set is not allowed."""
        copy_price = subset_sums(self.copy_prices(items).T.copy())
        paid = self.paid(items, self.costs[items].in_sets(sets), sets, copy_price)
        every_cache = np.ones(self.stated.cache_count, bool)
        for limit in self.stated.copy_ranges:
            tick()
            if (own := is_picked(items, limit.items)).any():
                paid[np.ix_(sets_that_break(limit, every_cache), own)] = np.inf
        return paid

    def least_by_listing(self, items: Ints) -> Floats:
        """At most the least that each of some items can pay, by trying every set of caches."""
        least = np.empty(len(items))
        for some in pieces(len(items), 1 << self.stated.cache_count):
            sets = every_set(self.stated, items[some])
            least[some] = self.in_every_set(items[some], sets).min(axis=0)
        return least


@np.errstate(all="ignore")
def priced(stated: Statement, prices: RowPrices, *, with_costs: bool = True) -> PricedProblem:
    """The problem under prices that are not negative. A missing one is 0."""
    costs = stated.costs if with_costs else stated.costs.waived()
    charges = list(stated.charges) if with_costs else []
    rows = [row for row in stated.rows if row.name in prices and prices[row.name].any()]
    on_fetches = None
    for row in rows:
        tick()
        price = prices[row.name]
        if row.counts == "fetches":
            on_fetches = np.zeros(stated.item_count) if on_fetches is None else on_fetches
            own = row.term.items
            on_fetches[own] = down(on_fetches[own] + price * row.term.weight, 2)
        else:
            charges.append(Charge(price, row.term))
    if on_fetches is not None:
        costs = costs.with_dearer_fetches(on_fetches)

    price = np.concatenate([np.zeros(0), *(prices[row.name] for row in rows)])
    room = np.concatenate([np.zeros(0), *(row.room for row in rows)])
    allowed = np.concatenate([np.zeros(0), *(row.allowed for row in rows)])
    room_worth = (exact(price) * exact(room)).sum()
    tolerance_worth = float(np.sum(price * (room - allowed).clip(0)))
    if stated.problem.kind in ("free", "few"):
        # Where the split is chosen, an item may use up the tolerance of its least hit ratio too.
        for limit in (limit for limit in stated.miss_ranges if 0 < limit.most < 1):
            tick()
            held = costs.as_convex()[limit.items]
            fall = held.decline(limit.most, 1 - limit.most, down) - held.fetch
            tolerance_worth += float(fall.clip(0).sum()) * limit.most * 1.001 * TOLERANCE
    charges = merged_charges(stated, charges)
    return PricedProblem(stated, costs, charges, room_worth, tolerance_worth)


def named_rows(stated: Statement, names: Any) -> list[Row]:
    """The rows that a tree names."""
    rows = {row.name: row for row in stated.rows}
    listed = isinstance(names, list | tuple) and len(names) <= len(rows)
    if not (listed and all(isinstance(name, str) and name in rows for name in names)):
        raise Malformed(f"its rows are {shown(names)}, and the problem's {shown(list(rows))}")
    if len(set(names)) < len(names):
        raise Malformed(f"its rows are {shown(names)}, with one twice")
    return [rows[name] for name in names]


def price_list(numbers: Any, count: int) -> Floats:
    """``count`` prices from a tree, which writes an empty list if they are all 0."""
    listed = isinstance(numbers, list | tuple) and len(numbers) in (0, count)
    if not (listed and all(is_number(value) and value >= 0 for value in numbers)):
        raise Malformed(f"{shown(numbers)} is not {count} finite prices, none negative")
    return np.array(numbers, float) if len(numbers) else np.zeros(count)


# Sets of caches. Set number S holds cache k if bit k of S is 1.


def subset_sums(values: Any) -> Any:
    """For each set, the sum of its caches' rows of ``values``. Complements are in reverse order."""
    total = np.zeros((1 << len(values), *values.shape[1:]))
    for k, row in enumerate(values):
        np.add(total[: 1 << k], row, out=total[1 << k : 2 << k])
    return total


def every_set(stated: Statement, items: Ints) -> Sets:
    """The miss share and the hit ratio of each set of caches, for some items."""
    hit = sum_of_shares(subset_sums(stated.shares(items).T), stated.cache_count)
    return Sets(miss=hit[::-1], hit=hit)


def sets_that_break(limit: CopyRange, caches: Bools) -> Bools:
    """Which sets of some of the caches have too few copies for a range, or too many."""
    copies = subset_sums(limit.mask(len(caches))[caches])
    return (copies < limit.least) | (copies > limit.most)


def useful_caches(limits: list[CopyRange], shares: Floats) -> Bools:
    """Which caches have a share, or may be needed to make up a number of copies."""
    useful = shares > 0
    for limit in limits:
        if limit.least:
            useful = useful | limit.mask(shares.shape[-1])
    return useful
