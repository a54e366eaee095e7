"""A policy's figures, and whether it keeps each limit."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from freshopt.checker import costs, sets
from freshopt.checker.clock import pieces, tick
from freshopt.checker.intervals import Interval, dot, exact, integers, quotients
from freshopt.checker.report import Finding, finding
from freshopt.checker.statement import TOLERANCE, MissRange, Row, Statement, Term
from freshopt.core.policy import Policy
from freshopt.core.validate import Bools, Floats, Ints

#: Methods test a limit in floating point. This covers their rounding and ours, on a sum of sizes...
_ON_SIZES = 4e-15
#: ...and on a sum of shares, which they also round each time that they scale the shares.
_ON_SHARES = 4e-14


class Figures:
    """A policy of the right width, recomputed from its placement.

    Attributes:
        hit, miss: for each item. Sums of a common split's shares are exact integers.
    """

    def __init__(self, stated: Statement, policy: Policy) -> None:
        self.stated, self.policy, self.width = stated, policy, len(policy.split)
        self._copies: dict[bytes | None, Ints] = {}
        units, _ = integers(policy.split)
        before, count = np.append(0, units).cumsum(), len(stated.costs)
        self.split = quotients(units, before[-1])
        if stated.problem.items.cache_rates is not None:
            shares = sets.shares_of(stated, np.arange(count))
            self.hit = sets.around(shares.sum(axis=1, where=self.held), self.width)
            self.miss = sets.around(shares.sum(axis=1, where=~self.held), self.width)
            return
        item, start, stop = policy.runs
        cached, place = np.unique(item, return_inverse=True)
        held = np.zeros(len(cached), object)
        for some in pieces(len(item)):
            np.add.at(held, place[some], before[stop[some]] - before[start[some]])
        self.hit = Interval(np.zeros(count), np.zeros(count))
        self.miss = Interval(np.ones(count), np.ones(count))
        for every, top in ((self.hit, held), (self.miss, before[-1] - held)):
            found = quotients(top, before[-1])
            every.lo[cached], every.hi[cached] = found.lo, found.hi

    @cached_property
    def held(self) -> Bools:
        """The placement, by item and cache."""
        return self.policy.matrix()

    @cached_property
    def totals(self) -> dict[str, Interval]:
        """The figures that a solution stores, under their names there."""
        stated, rates, cached = self.stated, self.stated.rates, np.flatnonzero(self.hit.hi)
        aged, age = cached[rates.ages[cached]], exact(0.0)
        for some in pieces(len(aged)):
            own = aged[some]
            age += costs.age(stated.costs.series, rates, own, self.miss[own], self.hit[own]).sum()
        hits = (exact(rates.requests[cached]) * self.hit[cached]).sum()
        charges = (exact(rate) * self._total(term) for rate, term in stated.charges)
        return {
            "fetch_cost": dot(rates.fetch_cost * rates.requests, self.miss),
            "age_cost": age,
            "extra_cost": sum(charges, exact(0.0)),
            "hit_ratio": hits / exact(rates.requests).sum(),
            "origin_rate": dot(rates.requests, self.miss),
            "occupancy": exact(self.copies(None).sum()),
        }

    @property
    def cost(self) -> Interval:
        """Fetches, age and charges."""
        return self.totals["fetch_cost"] + self.totals["age_cost"] + self.totals["extra_cost"]

    def copies(self, caches: Bools | None) -> Ints:
        """How many of some caches hold each item."""
        key = None if caches is None else caches.tobytes()
        if key not in self._copies:
            item, start, stop = self.policy.runs
            before = np.arange(self.width + 1) if caches is None else np.append(0, caches.cumsum())
            each = np.bincount(item, before[stop] - before[start], len(self.stated.costs))
            self._copies[key] = each.astype(np.int32)
        return self._copies[key]

    def used(self, row: Row) -> Interval:
        """What the policy uses of a row; for each of its caches, if the row counts those."""
        term, runs = row.term, self.policy.runs
        if row.counts == "misses":
            return dot(term.weight, self.miss[term.items])
        if row.counts == "copies":
            return self._total(term)
        sizes, scale = integers(term.weight[runs.item])
        change = np.zeros(self.width + 1, object)
        for some in pieces(len(sizes)):
            np.add.at(change, runs.start[some], sizes[some])
            np.subtract.at(change, runs.stop[some], sizes[some])
        return quotients(change.cumsum()[:-1], scale)

    def _total(self, term: Term) -> Interval:
        if np.ndim(term.caches) < 2:
            copies = self.copies(term.caches)[term.items]
            cached = np.flatnonzero(copies)
            return (exact(term.weight[cached]) * exact(copies[cached])).sum()
        item, cache = np.nonzero(self.held[term.items])
        return exact(term.weight[item] * term.caches[item, cache]).sum()

    def limits(self, *, surely: bool = False) -> Iterator[Finding]:
        """Whether each limit is kept. ``surely`` gives rounding no benefit of the doubt."""
        stated = self.stated
        sizes, shares = (1 + TOLERANCE + (-x if surely else x) for x in (_ON_SIZES, _ON_SHARES))
        yield from self._split_findings(1 + TOLERANCE + _ON_SHARES)
        for row in stated.rows:
            tick()
            kept = shares if row.counts == "misses" else sizes
            yield self._at_most(row.name, self.used(row).hi, row.allowed[: self.width], kept)
        for span in stated.miss_ranges:
            tick()
            yield self._hit_ratios(span, shares)
        for limit in stated.ranges:
            tick()
            copies = self.copies(limit.caches)[limit.items]
            worst = int(np.argmax(excess := np.maximum(limit.least - copies, copies - limit.most)))
            where = f"{copies[worst]} at item {self._name(limit.items, worst)}"
            evidence = f"{where}, against {limit.least} to {limit.most}"
            yield finding(f"{limit.name} copies", excess[worst] <= 0, evidence)
        for name in stated.unknown:
            yield Finding(f"{name} limit", "unproven", "the check does not know its class")

    @np.errstate(all="ignore")
    def _hit_ratios(self, span: MissRange, kept: float) -> Finding:
        hit, miss = self.hit[span.items], self.miss[span.items]
        if span.key == "min_hit_ratio":
            excess = (miss / exact(span.most)).lo
        else:  # an item with no hits has no age, and no ratio to exceed
            excess = np.where(hit.hi > 0, (exact(span.least) / miss).lo, 0.0)
        worst = int(np.argmax(excess))
        where = f"at item {self._name(span.items, worst)}"
        if span.key:
            stated = 1 - (span.most if span.key == "min_hit_ratio" else min(span.least, 1))
            evidence = f"{hit.hi[worst]:.13g} {where}, against {stated:.13g}"
            return finding(f"{span.name} {span.key}", excess[worst] <= kept, evidence)
        items, oldest = self.stated.problem.items, self.stated.problem.limits.mean_age
        age = exact(items.update_rate[worst]) / (exact(items.request_rate[worst]) * miss[worst])
        evidence = (
            f"{age.hi if hit.hi[worst] else 0:.13g} {where}, against a limit of {oldest:.13g}"
        )
        return finding("mean_age limit", excess[worst] <= kept, evidence)

    def _name(self, items: Ints | slice, place: int) -> str:
        return self.stated.problem.items.name(place if isinstance(items, slice) else items[place])

    def _split_findings(self, kept: float) -> Iterator[Finding]:
        caches, split = self.stated.problem.caches, self.split
        if caches.kind in ("equal", "given"):
            shares = caches.shares
            wrong = np.flatnonzero((split.hi > shares * kept) | (split.lo * kept < shares))
            evidence = "the shares are the problem's"
            if len(wrong):
                k = wrong[0]
                evidence = f"cache {k + 1} has {split.hi[k]:.13g}, in the problem {shares[k]:.13g}"
            yield finding("split", not len(wrong), evidence)
        if (least := caches.min_share) is not None:
            smallest = split.lo[split.hi > 0].min()
            evidence = f"the least share is {smallest:.13g}, against {least:.13g}"
            yield finding("min_share limit", smallest * kept >= least, evidence)
        if caches.max_share is not None:
            yield self._at_most("max_share", split.hi, caches.max_share, kept)

    def _at_most(self, name: str, used: Floats, allowed: Any, kept: float) -> Finding:
        """Whether a limit is kept; if it is on each cache, shown at the tightest."""
        most, allowed = np.broadcast_arrays(np.atleast_1d(used), allowed)
        worst = int(np.argmax((exact(most) / exact(allowed)).hi))
        where = f" at cache {self.stated.problem.items.cache_name(worst)}" * (len(most) > 1)
        evidence = f"{most[worst]:.13g}{where}, against a limit of {allowed[worst]:.13g}"
        return finding(f"{name} limit", (most <= allowed * kept).all(), evidence)
