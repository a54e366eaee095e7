"""A policy's figures, and whether it keeps each limit, recomputed from its placement.

A policy that passes is a witness: the least cost is no higher than its own. That confirms a
solution's cost. It can also refute a claimed lower bound, for which the end of this file tries a
few simple policies.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.arithmetic import Interval, dot, exact, integers, quotients
from freshopt.checker.clock import pieces, tick
from freshopt.checker.costs import Placed, RefreshOnMiss, Service, unit_costs
from freshopt.checker.prices import priced
from freshopt.checker.report import Finding, decided
from freshopt.checker.statement import (
    TOLERANCE,
    CopyRange,
    MissRange,
    Picked,
    Row,
    SetCharge,
    Statement,
    Term,
    sum_of_shares,
)
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints

#: Methods test a limit in floating point. This covers their rounding and ours, on a sum of sizes...
_ON_SIZES = 4e-15
#: ...and on a sum of shares, which they also round each time that they scale the shares.
_ON_SHARES = 4e-14
#: The most items times caches over which one copy is added or dropped.
_MOST_CELLS = 20_000_000


class Totals(NamedTuple):
    """The figures that a solution stores, under their names there.

    ``extra_cost`` lacks the negative charges, which are :attr:`Figures.rebates`.
    """

    fetch_cost: Interval
    age_cost: Interval
    extra_cost: Interval
    hit_ratio: Interval
    origin_rate: Interval
    occupancy: Interval

    @property
    def cost(self) -> Interval:
        """Fetches, age and charges."""
        return self.fetch_cost + self.age_cost + self.extra_cost


def fault_in_shape(problem: Problem, policy: Policy) -> Finding | None:
    """Why a policy cannot even be priced for a problem, if that is so."""
    width, count = len(policy.split), problem.caches.count or len(policy.split)
    if width > count or (width < count and problem.kind != "few"):
        return Finding("split", "failed", f"the policy has {width:,} caches, the problem {count:,}")
    if not problem.refresh.timers or not policy.occupancy:
        return None
    item, ttl = policy.cells.item, policy.copy_ttl
    if ttl is None or ttl.shape != item.shape or not (ttl >= 0).all():
        return Finding("ttl", "failed", "some copy has no TTL, or a negative one")
    if problem.refresh.multicast and ((item[1:] == item[:-1]) & (ttl[1:] != ttl[:-1])).any():
        return Finding("ttl", "failed", "with multicast, the copies of an item have one TTL")
    return None


class Figures:
    """What a policy costs and uses. It must have passed :func:`fault_in_shape`.

    Attributes:
        width: its number of caches.
        split: its shares, scaled to sum to exactly 1.
        hit, miss: for each item, the total share of the caches that hold it, and of the others.
    """

    def __init__(self, stated: Statement, policy: Policy) -> None:
        self.stated, self.policy, self.width = stated, policy, len(policy.split)
        self._copies: dict[bytes | None, Ints] = {}
        units, _ = integers(policy.split)
        units_before = np.append(0, units).cumsum()
        self.split = quotients(units, units_before[-1])
        if stated.problem.items.cache_rates is None:
            self._shares = self.split.hi[None]
            self.hit, self.miss = self._under_one_split(units_before)
        else:
            self._shares = shares = stated.shares(np.arange(stated.item_count))
            self.hit = sum_of_shares(shares.sum(axis=1, where=self.held), self.width)
            self.miss = sum_of_shares(shares.sum(axis=1, where=~self.held), self.width)

    def _under_one_split(self, units_before: Any) -> tuple[Interval, Interval]:
        """Hit ratios and miss shares, summed as integers so that a tiny one keeps its digits."""
        item, start, stop = self.policy.runs
        cached, place = np.unique(item, return_inverse=True)
        held, whole = np.zeros(len(cached), object), units_before[-1]
        for some in pieces(len(item)):
            np.add.at(held, place[some], units_before[stop[some]] - units_before[start[some]])

        def for_every_item(if_cached: Interval, if_not: float) -> Interval:
            low, high = np.full((2, self.stated.item_count), if_not)
            low[cached], high[cached] = if_cached.lo, if_cached.hi
            return Interval(low, high)

        hit, miss = quotients(held, whole), quotients(whole - held, whole)
        return for_every_item(hit, 0.0), for_every_item(miss, 1.0)

    @cached_property
    def held(self) -> Bools:
        """The placement, by item and cache."""
        return self.policy.matrix()

    @cached_property
    def service(self) -> Service:
        """Which requests fetch, and what age costs."""
        placed = Placed(self.policy, self._shares, self.miss, self.hit)
        return self.stated.costs.of_policy(self.stated.problem, placed)

    @cached_property
    def totals(self) -> Totals:
        """The figures that a solution stores."""
        problem, service = self.stated.problem, self.service
        fetch_cost, _ = unit_costs(problem)
        requests, cached = problem.items.request_rate, np.flatnonzero(self.hit.hi)
        served = (exact(requests[cached]) * service.served[cached]).sum()
        charges = (exact(rate) * self._amount(term) for rate, term in self.stated.charges)
        return Totals(
            fetch_cost=dot(fetch_cost * requests, service.fetched),
            age_cost=service.age_cost,
            extra_cost=sum(charges, exact(self._charged.clip(min=0)).sum()),
            hit_ratio=served / exact(requests).sum(),
            origin_rate=dot(requests, service.fetched),
            occupancy=exact(self.copies(None).sum()),
        )

    @cached_property
    def rebates(self) -> Interval:
        """What negative set charges take off the cost."""
        return exact((-self._charged).clip(min=0)).sum()

    @cached_property
    def _charged(self) -> Floats:
        return np.concatenate([np.zeros(0), *map(self._charged_by, self.stated.set_charges)])

    def _charged_by(self, charge: SetCharge) -> Floats:
        """What each of its items is charged for the set that holds it."""
        numbers = self.held[charge.items] @ (1 << np.arange(self.width))
        return charge.table[np.arange(len(numbers)), numbers]

    def copies(self, caches: Bools | None) -> Ints:
        """How many of some caches (None for all) hold each item."""
        key = None if caches is None else caches.tobytes()
        if key not in self._copies:
            item, start, stop = self.policy.runs
            before = np.arange(self.width + 1) if caches is None else np.append(0, caches.cumsum())
            copies = np.bincount(item, before[stop] - before[start], self.stated.item_count)
            self._copies[key] = copies.astype(np.int32)
        return self._copies[key]

    def used(self, row: Row) -> Interval:
        """What the policy uses of a row; for each of its caches, if the row counts those."""
        term, runs = row.term, self.policy.runs
        if row.counts == "fetches":
            return dot(term.weight, self.service.fetched[term.items])
        if row.counts == "copies":
            return self._amount(term)
        sizes, scale = integers(term.weight[runs.item])
        change = np.zeros(self.width + 1, object)  # from what the cache before holds
        for some in pieces(len(sizes)):
            np.add.at(change, runs.start[some], sizes[some])
            np.subtract.at(change, runs.stop[some], sizes[some])
        return quotients(change.cumsum()[:-1], scale)

    def _amount(self, term: Term) -> Interval:
        tick()
        if term.has_table:
            item, cache = np.nonzero(self.held[term.items])
            return exact(term.weight[item] * term.caches[item, cache]).sum()
        copies = self.copies(term.caches)[term.items]
        cached = np.flatnonzero(copies)
        return (exact(term.weight[cached]) * exact(copies[cached])).sum()

    def limits(self, *, surely: bool = False) -> Iterator[Finding]:
        """Whether each limit is kept. ``surely`` gives rounding no benefit of the doubt."""
        stated, doubt = self.stated, -1 if surely else 1
        # A limit may be exceeded by these factors.
        on_sizes, on_shares = 1 + TOLERANCE + doubt * _ON_SIZES, 1 + TOLERANCE + doubt * _ON_SHARES
        yield from self._split_findings(1 + TOLERANCE + _ON_SHARES)
        for row in stated.rows:
            tick()
            used, factor = self.used(row), on_shares if row.counts == "fetches" else on_sizes
            # The fetches under timers are known less closely than that factor allows for.
            most = used.lo if stated.costs.tunable and not surely else used.hi
            yield self._at_most(row.name, most, row.allowed[: self.width], factor)
        for miss_range in stated.miss_ranges:
            tick()
            yield self._miss_finding(miss_range, on_shares)
        for copy_range in stated.stated_copy_ranges:
            tick()
            yield self._copies_finding(copy_range)
        for charge in stated.set_charges:
            barred = np.flatnonzero(np.isinf(self._charged_by(charge)))
            who = f"item {self._name(charge.items, barred[0])}" if len(barred) else "no item"
            yield decided(
                f"{charge.name} set_charges", not len(barred), f"{who} is in a barred set"
            )
        if (max_ttl := stated.problem.refresh.max_ttl) is not None:
            longest = 0.0 if self.policy.copy_ttl is None else self.policy.copy_ttl.max(initial=0)
            yield self._at_most("max_ttl", np.array([longest]), max_ttl, on_sizes)
        for name in stated.unknown:
            yield Finding(f"{name} limit", "unproven", "the check does not know its class")

    def _split_findings(self, factor: float) -> Iterator[Finding]:
        caches, split = self.stated.problem.caches, self.split
        if caches.kind in ("equal", "given"):
            shares = caches.shares
            wrong = np.flatnonzero((split.hi > shares * factor) | (split.lo * factor < shares))
            evidence = "the shares are the problem's"
            if len(wrong):
                k = wrong[0]
                evidence = f"cache {k + 1} has {split.hi[k]:.13g}, in the problem {shares[k]:.13g}"
            yield decided("split", not len(wrong), evidence)
        if caches.min_share is not None:
            smallest = split.lo[split.hi > 0].min()
            evidence = f"the least share is {smallest:.13g}, against {caches.min_share:.13g}"
            yield decided("min_share limit", smallest * factor >= caches.min_share, evidence)
        if caches.max_share is not None:
            yield self._at_most("max_share", split.hi, caches.max_share, factor)

    def _at_most(self, name: str, used: Floats, allowed: Any, factor: float) -> Finding:
        """Whether a limit is kept. If it is on each cache, the evidence shows the tightest."""
        used, allowed = np.broadcast_arrays(np.atleast_1d(used), allowed)
        worst, where = 0, ""
        if len(used) > 1:
            worst = int(np.argmax((exact(used) / exact(allowed)).hi))
            where = f" at cache {self.stated.problem.items.cache_name(worst)}"
        evidence = f"{used[worst]:.13g}{where}, against a limit of {allowed[worst]:.13g}"
        return decided(f"{name} limit", (used <= allowed * factor).all(), evidence)

    def _miss_finding(self, limit: MissRange, factor: float) -> Finding:
        hit, miss = self.hit[limit.items], self.miss[limit.items]
        if limit.key == "min_hit_ratio":
            excess = (miss / exact(limit.most)).lo
        else:  # an item with no hits has no age, and no hit ratio to exceed
            excess = np.where(hit.hi > 0, (exact(limit.least) / miss).lo, 0.0)
        worst = int(np.argmax(excess))
        kept, where = excess[worst] <= factor, f"at item {self._name(limit.items, worst)}"
        if limit.key == "mean_age":
            items, oldest = self.stated.problem.items, self.stated.problem.limits.mean_age
            refreshes = exact(items.request_rate[worst]) * miss[worst]
            age = (exact(items.update_rate[worst]) / refreshes).hi if hit.hi[worst] else 0
            evidence = f"{age:.13g} {where}, against a limit of {oldest:.13g}"
            return decided("mean_age limit", kept, evidence)
        asked = 1 - (limit.most if limit.key == "min_hit_ratio" else min(limit.least, 1))
        evidence = f"{hit.hi[worst]:.13g} {where}, against {asked:.13g}"
        return decided(f"{limit.name} {limit.key}", kept, evidence)

    def _copies_finding(self, limit: CopyRange) -> Finding:
        copies = self.copies(limit.caches)[limit.items]
        excess = np.maximum(limit.least - copies, copies - limit.most)
        worst = int(np.argmax(excess))
        where = f"at item {self._name(limit.items, worst)}"
        evidence = f"{copies[worst]} {where}, against {limit.least} to {limit.most}"
        return decided(f"{limit.name} copies", excess[worst] <= 0, evidence)

    def _name(self, items: Picked, place: int) -> str:
        return self.stated.problem.items.name(place if isinstance(items, slice) else items[place])


# Policies that might refute a bound. How they are found needs no trust, as Figures tests each.


def cheapest_simple_policy(stated: Statement, known: Figures | None) -> float:
    """At least the cost of the best such policy that keeps the limits; infinite if none does."""
    least = math.inf
    for policy in _simple_policies(stated, known):
        figures = Figures(stated, policy)
        if all(finding.verdict == "proven" for finding in figures.limits(surely=True)):
            cost = figures.totals.cost.hi - figures.rebates.lo
            least = min(least, math.nextafter(cost, math.inf))
    return least


def _simple_policies(stated: Statement, known: Figures | None) -> Iterator[Policy]:
    """Caching nothing; then the known policy with one copy more or less."""
    caches, costs = stated.problem.caches, stated.costs
    if known is not None:
        split = known.policy.split
    elif caches.kind in ("equal", "given"):
        split = caches.shares
    else:
        split = np.full(caches.usable_counts[0], 1 / caches.usable_counts[0])
    yield Policy.empty(split, stated.item_count)
    small = len(split) <= stated.cache_count <= _MOST_CELLS / stated.item_count
    if known is not None and small and isinstance(costs, RefreshOnMiss):
        yield _best_flip(known, costs)


@np.errstate(all="ignore")
def _best_flip(known: Figures, costs: RefreshOnMiss) -> Policy:
    """The policy with the one copy added or dropped that seems to save the most.

    Each array says, by item and cache, what would happen if that copy alone were flipped.
    """
    stated, split = known.stated, known.policy.split
    items, caches = np.arange(stated.item_count), slice(known.width)
    more_copies = np.where(known.held, -1, 1)
    shares = split if stated.problem.items.cache_rates is None else stated.shares(items)
    more_misses = -more_copies * shares
    miss = (known.miss.hi[:, None] + more_misses).clip(0, 1)
    miss[miss < 1e-15 * abs(more_misses)] = 0  # all that rounding leaves of the last cache's share
    more_cost = costs[:, None].at(exact(miss)) - costs.at(known.miss)[:, None]
    more_cost += more_copies * priced(stated, {}).copy_prices(items)[:, caches]

    barred = (miss < stated.least_miss[:, None]) | (miss > stated.most_miss[:, None])
    for limit in stated.copy_ranges:
        tick()
        counted = more_copies[limit.items] * limit.mask(stated.cache_count)[caches]
        copies = known.copies(limit.caches)[limit.items, None] + counted
        barred[limit.items] |= (copies < limit.least) | (copies > limit.most)
    for row in stated.rows:
        tick()
        own, coefficients = row.term.among(items)
        more = more_misses if row.counts == "fetches" else more_copies
        barred[own] |= coefficients[:, caches] * more[own] > row.room[caches] - known.used(row).lo

    more_cost[barred | ~np.isfinite(more_cost)] = np.inf
    held = known.held.copy()
    held.flat[more_cost.argmin()] ^= True
    return Policy.from_matrix(split, held)
