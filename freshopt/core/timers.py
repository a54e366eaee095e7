"""The cost of an item whose copies expire, with multicast and without.

A request that finds a copy older than its TTL τ fetches it again. Count time in requests for the
item, so that the timer *spans* θ = r·τ of them. From one fetch to the next is a *cycle*, which
ends at the first miss, or at the first request after the timer has run out. With the miss share m,
no miss has come t requests after a fetch with probability e^(−mt), so a cycle has

    hits = (1 − m)·∫ e^(−mt) dt         wait = the mean of t over those hits         (0 ≤ t ≤ θ)

By the renewal-reward theorem, with a = c_a·λ and b = c_f·r, the item costs

    (b + a·hits·wait) / (1 + hits)

per unit time. An endless timer gives the paper's Lemma 1. The best timer runs out when a hit would
cost as much as the average request, so it is the θ at which the item costs a·θ.

Without multicast, a fetch refreshes only the cache that made it. Each copy is then an item of its
own, with that cache's requests and m = 0.

At the best timer the cost is convex in m; ``docs/formulations.md`` gives the reason.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from freshopt.core.bisection import HIGHEST, lowest_price
from freshopt.core.cost import ConvexCost, Cost, Serving, Sets, product, ratio
from freshopt.core.items import Items
from freshopt.core.policy import Policy
from freshopt.core.validate import Floats, Ints

#: Below this m·θ, series replace the formulae that would cancel.
_SMALL = 0.1
#: Newton's method doubles its digits at each step, so one this small is the last that matters.
_LAST_STEP = 1e-8
_MOST_STEPS = 100
#: The price on fetches is found once the room that it leaves is worth this part of the cost.
_PRICE_TOLERANCE = 1e-13


class Cycle(NamedTuple):
    """The hits between two fetches, and how many requests after the fetch they come, on average."""

    hits: Floats
    wait: Floats

    @property
    def fetched(self) -> Floats:
        """The share of the requests that fetch."""
        return 1 / (1 + self.hits)

    @property
    @np.errstate(all="ignore")
    def served(self) -> Floats:
        """The share that do not."""
        return 1 / (1 + 1 / self.hits)

    def age_cost(self, a: Floats | float) -> Floats:
        """What the hits pay per unit time."""
        return product(a * self.served, self.wait)

    def cost(self, b: Floats | float, a: Floats | float) -> Floats:
        """What the fetches and the hits cost per unit time."""
        return b * self.fetched + self.age_cost(a)


@np.errstate(all="ignore")
def cycle(span: Floats, miss: Floats | float = 0.0, hit: Floats | None = None) -> Cycle:
    """The cycle of a timer that spans so many requests, from 0 to infinity.

    Give ``hit`` too where it is known, as 1 − m loses the digits of a tiny one.
    """
    if not np.ndim(miss) and miss == 0:
        return Cycle(hits=span, wait=span / 2)
    u = product(miss, span)
    reach = np.where(u > 1e-20, -np.expm1(-u) / miss, span)  # the integral of e^(−mt)
    square = u * u
    series = 1 / 2 - u / 12 * (1 - square / 60 * (1 - square / 42 * (1 - square / 40)))
    wait = np.where(u < _SMALL, span * series, 1 / miss - product(1 / np.expm1(u), span))
    return Cycle(hits=product(1 - miss if hit is None else hit, reach), wait=wait)


@np.errstate(all="ignore")
def best_span(
    b: Floats, a: Floats, miss: Floats | float = 0.0, hit: Floats | None = None
) -> Floats:
    """The θ at which an item costs least; infinite if its copies cost nothing as they age."""
    odds = np.where(a > 0, np.minimum(b / a, 1e300), 0.0)
    # At m = 0 the root is √(1 + 2·odds) − 1, here in a form that does not cancel.
    span = 2 * odds / (1 + np.sqrt(1 + 2 * (1 - miss) * odds))
    if np.ndim(miss) or miss > 0:
        # Dinkelbach's method, which is Newton's here: the next θ is the cost at this one, over a.
        span = np.maximum(span, miss * odds)
        for _ in range(_MOST_STEPS):
            last, span = span, cycle(span, miss, hit).cost(odds, 1.0)
            if not (np.abs(span - last) > _LAST_STEP * span).any():
                break
    return np.where(a > 0, span, np.inf)


class _Clocks(NamedTuple):
    """The timers of a policy: one for each cached item with multicast, one for each copy without.

    Attributes:
        item: the item of each timer.
        share: the part of that item's requests that the timer sees.
        miss: the part of those that miss, and ``hit`` the rest.
        unseen: for every item, the part of its requests that no timer sees. They all fetch.
    """

    item: Ints
    share: Floats | float
    miss: Floats | float
    hit: Floats | None
    unseen: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Timers(Cost):
    """What the two costs share. In a set of caches, an item has the best timers for that set.

    Attributes:
        a: 0 for an item whose copies cost nothing as they age.
        rate: r, which turns a span into a TTL.
    """

    a: Floats
    rate: Floats
    max_ttl: float = np.inf

    @abstractmethod
    def _clocks(self, policy: Policy) -> _Clocks: ...

    @abstractmethod
    def _ttl_of(self, policy: Policy, clocks: _Clocks) -> Floats:
        """A policy's own TTL on each clock."""

    @abstractmethod
    def _with_ttl(self, policy: Policy, clocks: _Clocks, ttl: Floats) -> Policy:
        """The policy with a TTL on each clock."""

    def __getitem__(self, index: Any) -> Self:
        return replace(self, b=self.b[index], a=self.a[index], rate=self.rate[index])

    @property
    def tunable(self) -> bool:
        return True

    def plus(self, fetch: Floats | float) -> Self:
        return replace(self, b=self.b + fetch)

    def times(self, weight: Floats | float) -> Self:
        return replace(self, a=weight * self.a, b=weight * self.b)

    def columns(self) -> list[Floats]:
        return [self.a, self.b, self.rate]

    def under(self, policy: Policy) -> Serving:
        clocks, cycles = self._cycles(policy)
        return Serving(
            fetched=clocks.unseen + self._by_item(clocks, clocks.share * cycles.fetched),
            served=self._by_item(clocks, clocks.share * cycles.served),
            age_cost=self._by_item(clocks, cycles.age_cost(self.a[clocks.item])),
        )

    def mean_age(self, policy: Policy, items: Items) -> Floats:
        clocks, cycles = self._cycles(policy)
        waited = self._by_item(clocks, product(cycles.served, cycles.wait))
        hits = self.rate * self._by_item(clocks, clocks.share * cycles.served)
        return product(items.update_rate, ratio(waited, hits))

    def timed(self, policy: Policy, origin_rate: float | None = None) -> Policy:
        clocks = self._clocks(policy)
        price = 0.0 if origin_rate is None else self.fetch_price(policy, origin_rate)
        return self._with_ttl(policy, clocks, self._best_ttl(clocks, min(price, HIGHEST)))

    def fetch_price(self, policy: Policy, origin_rate: float) -> float:
        """The least price on a fetch at which a placement's best timers keep a limit on fetches.

        It is infinite if not even the longest timers do.
        """
        clocks = self._clocks(policy)
        rate = self.rate[clocks.item] * clocks.share
        room = origin_rate - float((self.rate * clocks.unseen).sum())

        def excess_at(ttl: Floats | float) -> float:
            cycles = cycle(product(rate, ttl), clocks.miss, clocks.hit)
            return float((rate * cycles.fetched).sum()) - room

        def excess(price: float) -> float:
            return excess_at(self._best_ttl(clocks, price))

        if excess(0.0) <= 0:
            return 0.0
        if excess_at(self.max_ttl) > 0:
            return np.inf
        typical = float(ratio(self.b.sum(), self.rate.sum()))
        return lowest_price(excess, typical or 1.0, _PRICE_TOLERANCE * typical * origin_rate)

    @np.errstate(all="ignore")
    def _best_ttl(self, clocks: _Clocks, price: float) -> Floats:
        own = self[clocks.item]
        b, rate = (own.b + price * own.rate) * clocks.share, own.rate * clocks.share
        span = best_span(b, own.a, clocks.miss, clocks.hit)
        return np.minimum(np.where(rate > 0, span / rate, np.inf), self.max_ttl)

    def _cycles(self, policy: Policy) -> tuple[_Clocks, Cycle]:
        """Under the policy's own TTLs, or the best if it has none."""
        clocks = self._clocks(policy)
        untimed = policy.copy_ttl is None
        ttl = self._best_ttl(clocks, 0.0) if untimed else self._ttl_of(policy, clocks)
        span = product(self.rate[clocks.item] * clocks.share, ttl)
        return clocks, cycle(span, clocks.miss, clocks.hit)

    def _by_item(self, clocks: _Clocks, values: Floats) -> Floats:
        return np.bincount(clocks.item, values, len(self)).astype(float, copy=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class MulticastTimers(Timers, ConvexCost):
    """Every fetch refreshes every copy, so an item has one timer."""

    def __call__(self, miss: Floats | float, hit: Floats | None = None) -> Floats:
        return cycle(self._span(miss, hit), miss, hit).cost(self.b, self.a)

    def fetches(self, sets: Sets) -> Floats:
        return cycle(self._span(sets.miss, sets.hit), sets.miss, sets.hit).fetched

    @np.errstate(all="ignore")
    def slope(self, miss: Floats | float) -> Floats:
        # The timer is at its best, or at its ceiling, so only m's own effect counts. Each moment,
        # the integral of t^j·e^(−mt), falls with m at the rate of the next.
        span, hit = self._span(miss, None), 1 - miss
        u, cycles = product(miss, span), cycle(span, miss)
        zeroth = cycle(span, miss, np.ones(())).hits
        first = zeroth * cycles.wait
        series = span**3 * (1 / 3 - u / 4 + u**2 / 10 - u**3 / 36)
        second = np.where(u < 1e-3, series, (2 * first - product(np.exp(-u), span**2)) / miss)
        rise = cycles.cost(self.b, self.a) * (zeroth + hit * first)
        rise = rise - product(self.a, first + hit * second)
        return np.where(np.isfinite(rise), rise * cycles.fetched, self.b)

    def best_miss(self) -> Floats:
        return np.where(self.b > 0, 0.0, 1.0)

    @cached_property
    def threshold(self) -> Floats:
        return product(self.a, -np.expm1(-ratio(self.b, self.a)))

    def _span(self, miss: Floats | float, hit: Floats | None) -> Floats:
        return np.minimum(best_span(self.b, self.a, miss, hit), product(self.rate, self.max_ttl))

    def _clocks(self, policy: Policy) -> _Clocks:
        cached = policy.copies > 0
        item = np.flatnonzero(cached)
        miss, hit = policy.miss_ratio[item], policy.hit_ratio[item]
        return _Clocks(item, 1.0, miss, hit, unseen=np.where(cached, 0.0, 1.0))

    def _ttl_of(self, policy: Policy, clocks: _Clocks) -> Floats:
        assert policy.copy_ttl is not None
        return policy.copy_ttl[np.searchsorted(policy.cells.item, clocks.item)]

    def _with_ttl(self, policy: Policy, clocks: _Clocks, ttl: Floats) -> Policy:
        return policy.timed(np.repeat(ttl, policy.copies[clocks.item]), by_cache=False)


class CopyGains(NamedTuple):
    """For each item and cache: what a copy there saves, and what share of the item it serves."""

    saving: Floats
    served: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class IndependentTimers(Timers):
    """A fetch refreshes only its own cache, so a set costs the sum of what its caches do.

    Attributes:
        shares: each cache's share; with a row for each item, if demand differs by cache.
    """

    shares: Floats

    def __getitem__(self, index: Any) -> Self:
        taken = super().__getitem__(index)
        return taken if self.shares.ndim == 1 else replace(taken, shares=self.shares[index])

    def in_sets(self, sets: Sets) -> Floats:
        costs = self._copy_cycles.cost(self.b[..., None] * self.shares, self.a[..., None])
        return self.b * sets.miss + _sum_held(costs, sets)

    def fetches(self, sets: Sets) -> Floats:
        return sets.miss + _sum_held(self.shares * self._copy_cycles.fetched, sets)

    def by_cache(self) -> CopyGains:
        """What each copy would do, along a last axis of caches."""
        cycles, served = self._copy_cycles, self.shares * self._copy_cycles.served
        return CopyGains(self.b[..., None] * served - cycles.age_cost(self.a[..., None]), served)

    @cached_property
    def threshold(self) -> Floats:
        # A copy's cost is concave in its rate, so hits cost least where one cache has them all.
        return cycle(best_span(self.b, self.a)).cost(self.b, self.a)

    @cached_property
    def _copy_cycles(self) -> Cycle:
        b, a, rate = (x[..., None] for x in (self.b, self.a, self.rate))
        longest = product(rate * self.shares, self.max_ttl)
        return cycle(np.minimum(best_span(b * self.shares, a), longest))

    def _clocks(self, policy: Policy) -> _Clocks:
        item, cache = policy.cells
        # With any number of caches, the split is the policy's to say.
        share = policy.split[cache] if self.shares.ndim == 1 else self.shares[item, cache]
        return _Clocks(item, share, 0.0, None, unseen=policy.miss_ratio)

    def _ttl_of(self, policy: Policy, clocks: _Clocks) -> Floats:
        assert policy.copy_ttl is not None
        return policy.copy_ttl

    def _with_ttl(self, policy: Policy, clocks: _Clocks, ttl: Floats) -> Policy:
        return policy.timed(ttl, by_cache=True)


def _sum_held(values: Floats, sets: Sets) -> Floats:
    """For each item and set, the sum of the values of the caches in it."""
    if values.ndim == 3 and sets.held.ndim == 2:  # every item in every set
        return values[:, 0] @ sets.held.T
    return (values * sets.held).sum(axis=-1)
