"""What an item costs in a set of caches, and how often it fetches.

Only this file and :mod:`timers` know how copies are refreshed.

- :class:`Costs` is what any cost must answer. That is enough to recompute a policy, and for every
  proof that lists the sets of caches.
- :class:`ConvexCosts` are convex in the miss share. The proofs for many caches, and for a chosen
  split, need that.
- :class:`RefreshOnMiss` is the paper's policy, whose cost is its Lemma 1.
- :class:`WithSetCharges` adds a user's own table to any of them.

To add a cost, subclass one of the first two, and return it from ``statement.costs_of``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from freshopt.checker.arithmetic import HUGE, ROUNDING, Direction, Interval, down, exact, up
from freshopt.checker.clock import pieces, tick
from freshopt.checker.report import OutOfReach
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints

#: The bits of 1.0. Doubles that are not negative are in the order of their bits, read as integers.
_BITS_OF_ONE = np.float64(1).view(np.int64)
#: With less λ/r than this, an item's age is bounded below by 0, as its terms might underflow.
_LEAST_CHURN = 1e-290


class Sets(NamedTuple):
    """Every set of caches of a fixed split. Set number S holds cache k if bit k of S is 1.

    ``miss`` and ``hit`` have a row for each set, and a column for each item or one for all.
    """

    miss: Interval
    hit: Interval


class Placed(NamedTuple):
    """A policy, with each item's miss share and hit ratio.

    Attributes:
        shares: about each cache's share: a row for each item, or one for all.
    """

    policy: Policy
    shares: Floats
    miss: Interval
    hit: Interval


class Service(NamedTuple):
    """How a policy serves the requests.

    Attributes:
        fetched: for each item, the share of its requests that cause a fetch.
        served: for each item, the share that do not.
        age_cost: the total for serving stale copies.
    """

    fetched: Interval
    served: Interval
    age_cost: Interval


class Tangent(NamedTuple):
    """f(m) ≥ value + slope·(m − touch) − error·|m − touch|, for the m at which it touches f."""

    value: Floats
    slope: Floats
    error: Floats


class Costs(ABC):
    """The costs of some items, never negative. It is indexed like an array.

    All but :meth:`of_policy` serve lower bounds, so they may describe slightly lower costs than the
    true ones.
    """

    #: Whether an item fetches less if fetches are dearer, as it does by lengthening a timer.
    tunable: ClassVar[bool] = False
    #: Whether copies have costs of their own. A convex cost is then only that of the misses.
    copies_cost: ClassVar[bool] = False

    @abstractmethod
    def __getitem__(self, index: Any) -> Self: ...

    @property
    @abstractmethod
    def uncached(self) -> Floats:
        """At most what each item costs if no cache holds it."""

    @property
    @abstractmethod
    def may_gain(self) -> Bools:
        """False only for items that cost no less in any set of caches than in none."""

    @property
    @abstractmethod
    def must_miss(self) -> Bools:
        """Items that would cost infinitely much with a miss share of 0."""

    @property
    @abstractmethod
    def roundings(self) -> int:
        """About how many roundings the bound on one cost allows for."""

    @abstractmethod
    def in_sets(self, sets: Sets) -> Floats:
        """At most what each item costs in each set, but for :meth:`of_copies`."""

    def of_copies(self, shares: Floats) -> Floats:
        """At most what each copy adds, by item and cache, if :attr:`copies_cost`."""
        raise NotImplementedError

    @abstractmethod
    def fetched_in_sets(self, sets: Sets) -> Floats:
        """At most the share of each item's requests that cause a fetch, in each set."""

    @abstractmethod
    def with_dearer_fetches(self, extra: Floats) -> Self:
        """The costs if each item pays ``extra`` times the share of its requests that fetch."""

    @abstractmethod
    def waived(self) -> Self:
        """The same items, where neither fetches nor age cost anything."""

    @abstractmethod
    def of_policy(self, problem: Problem, placed: Placed) -> Service:
        """Enclose how a policy serves all the items, from the problem's own numbers."""

    def as_convex(self) -> "ConvexCosts":
        """These costs, for a proof that needs them to be convex in the miss share."""
        if not isinstance(self, ConvexCosts):
            raise OutOfReach("it needs a cost that is convex in the miss share")
        return self


@dataclass(frozen=True, eq=False)
class ConvexCosts(Costs):
    """Costs of the form f(m) = fetch·m + g(m).

    The first term is for the misses. The second is for the requests that arrive where the item is
    held: g is convex, and falls to 0 at m = 1. A subclass supplies g and its slope.

    Attributes:
        fetch: what each item would cost if every request missed.
    """

    fetch: Floats

    #: Whether f may be so flat that the enclosure of its best m is wide.
    may_be_flat: ClassVar[bool] = False
    #: How many of the last bits of that m are not worth finding. It needs ``may_be_flat``.
    coarse_bits: ClassVar[int] = 0

    @abstractmethod
    def of_hits(self, miss: Any, hit: Any) -> Floats:
        """At most g(m), but for one last rounding. ``hit`` is at most 1 − m."""

    @abstractmethod
    def decline(self, miss: Any, hit: Any, rounded: Direction) -> Floats:
        """−g′(m), rounded down or up. ``miss`` and ``hit`` may each have been rounded once."""

    @property
    def uncached(self) -> Floats:
        return self.fetch

    @property
    def may_gain(self) -> Bools:
        return self.gain > 0

    @property
    def must_miss(self) -> Bools:
        return np.zeros(len(self.fetch), bool)

    @cached_property
    def gain(self) -> Floats:
        """At least f′(1), and at least 0. By convexity, a hit ratio y saves at most y·gain."""
        gain = np.empty(len(self.fetch))
        for some in pieces(len(gain)):
            slope = self.fetch[some] - self[some].decline_at_one()
            gain[some] = np.maximum(slope, 0) * (1 + 2.0**-51)
        return gain

    def decline_at_one(self) -> Floats:
        """At most −g′(1). Every item is asked, so a subclass may want a quicker formula."""
        return self.decline(1.0, 0.0, down)

    def in_sets(self, sets: Sets) -> Floats:
        return self.at(sets.miss, sets.hit.lo)

    def fetched_in_sets(self, sets: Sets) -> Floats:
        return sets.miss.lo

    def less(self, credit: Floats) -> Self:
        """The costs with ``credit`` taken off ``fetch``, which stops at 0."""
        return replace(self, fetch=(exact(self.fetch) - exact(credit)).lo)

    @np.errstate(all="ignore")
    def at(self, miss: Interval, hit: Any = None) -> Floats:
        """At most f anywhere in ``miss``, and finite. ``hit`` is at most 1 − m."""
        if hit is None:
            hit = np.maximum(1 - miss.hi, 0.0)
        return down(self.fetch * miss.lo + self.of_hits(miss.hi, hit), 2)

    def least(self, best: Interval, low: Any, high: Any) -> Floats:
        """At most f from ``low`` to ``high``; infinite if there is no such m.

        ``best`` is :meth:`best_miss`. By convexity, f is least as near to that as m can get.
        """
        high = np.minimum(high, 1.0)
        start = np.minimum(np.maximum(best.lo, low), high)
        stop = np.minimum(np.maximum(best.hi, low), high)
        least = self.at(Interval(start, stop))
        if self.may_be_flat and (wide := start < stop).any():  # a tangent then loses less
            own, start, stop = self[wide], start[wide], stop[wide]
            fall = exact(own.decline(start, 1 - start, up)) - exact(own.fetch)
            by_tangent = exact(own.at(exact(start))) - fall * (exact(stop) - exact(start))
            least[wide] = np.fmax(least[wide], by_tangent.lo)
        return np.where(low > high, np.inf, least)

    def tangent(self, touch: Any) -> Tangent:
        """The tangent at an m, with room for rounding its formula and adding a few terms to it."""
        gentlest = self.decline(touch, 1 - touch, down)
        steepest = self.decline(touch, 1 - touch, up)
        error = steepest - gentlest + 32 * ROUNDING * (self.fetch + steepest)
        return Tangent(down(self.at(exact(touch)), 8), self.fetch - steepest, error)

    def best_miss(self) -> Interval:
        """Encloses an m from 0 to 1 at which f is least."""
        best = self.where_level()
        free = self.fetch == 0  # then f is g, which is least at 1
        return Interval(np.where(free, 1.0, best.lo), np.where(free, 1.0, best.hi))

    def where_level(self) -> Interval:
        """Encloses the m at which f stops falling, where ``fetch`` is positive."""
        low, high = np.zeros((2, len(self.fetch)))
        for some in pieces(len(low), 4):
            costs = self[some]
            falls_at_first = costs.decline(0.0, 1.0, up) >= costs.fetch
            if falls_at_first.any():
                found = costs[falls_at_first]._bisect()
                low[some][falls_at_first], high[some][falls_at_first] = found.lo, found.hi
        return Interval(low, high)

    def _bisect(self) -> Interval:
        """Bisect for the last m at which f surely falls, then step on until it surely rises."""

        def falls(bits: Any, rounded: Direction) -> Bools:
            miss = bits.view(np.float64)
            return self.decline(miss, 1 - miss, rounded) >= self.fetch

        low = np.zeros(self.fetch.shape, np.int64)
        for bit in range(61, self.coarse_bits - 1, -1):
            tick()
            tried = np.minimum(low + (1 << bit), _BITS_OF_ONE)
            low = np.where(falls(tried, down), tried, low)
        step = max(1 << self.coarse_bits, 16)
        high = np.minimum(low + step, _BITS_OF_ONE)
        while (in_doubt := falls(high, up) & (high < _BITS_OF_ONE)).any():
            tick()
            step *= 2
            high = np.where(in_doubt, np.minimum(low + step, _BITS_OF_ONE), high)
        return Interval(low.view(np.float64), high.view(np.float64))


class Series(NamedTuple):
    """The mean penalty of a hit, as Σ_j c_j·u^j from j = 1. No c_j is negative.

    With δ = λ/r, the linear ageing cost has c = (1) and the quadratic one c = (1, 2), both with
    u = δ/m. A list of penalties h(1), h(2), … is *bounded*: it has c_j = h(j) − h(j − 1), and
    u = δ/(m + δ), which is the chance that a copy has missed an update.
    """

    coefficients: tuple[float, ...]
    bounded: bool

    def denominator(self, miss: Any, churn: Floats) -> Any:
        """What δ is divided by in u."""
        return miss + churn if self.bounded else miss

    def mean(self, miss: Any, churn: Floats, *, times_power: bool = False) -> Floats:
        """Σ c_j·u^j, or Σ j·c_j·u^j, by Horner's rule and to within :attr:`roundings`."""
        ratio, total = churn / self.denominator(miss, churn), None
        for power in range(len(self.coefficients), 0, -1):
            if power % 64 == 0:
                tick()
            term = self.coefficients[power - 1] * (power if times_power else 1)
            total = ratio * term if total is None else (total + term) * ratio
        return ratio * 0.0 if total is None else total

    @property
    def roundings(self) -> int:
        """Each power takes four, and a few more cover what callers do with the result."""
        return 4 * len(self.coefficients) + 4


LINEAR = Series((1.0,), bounded=False)


@dataclass(frozen=True, eq=False)
class RefreshOnMiss(ConvexCosts):
    """Only a miss fetches, and each fetch refreshes every copy. By Lemma 1, an item then costs

        f(m) = c_f·r·m + c_a·r·(1 − m)·Σ_j c_j·u^j.

    Attributes:
        weight: c_a·r, or 0 for an item that never ages.
        churn: δ = λ/r, the updates for each request.
    """

    weight: Floats
    churn: Floats
    series: Series

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, problem: Problem, series: Series) -> "RefreshOnMiss":
        """A problem's costs, with each product and quotient of its rates rounded down."""
        items, (fetch_cost, age_cost) = problem.items, unit_costs(problem)
        fetch, weight, churn = np.empty((3, len(items)))
        for some in pieces(len(items)):
            requests = items.request_rate[some]
            ratio = down(items.update_rate[some] / requests, 1)
            ages = (ratio >= _LEAST_CHURN) & (requests > 0)
            fetch[some] = down(fetch_cost[some] * requests, 1)
            weight[some] = down(age_cost[some] * requests, 1) * ages
            churn[some] = np.where(ages, ratio, 1.0)
        return cls(fetch, weight, churn, series)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.fetch[index], self.weight[index], self.churn[index], self.series)

    @property
    def linear(self) -> bool:
        """Whether g(m) is a·(1/m − 1), with a = weight·churn."""
        return self.series == LINEAR

    @property
    def may_be_flat(self) -> bool:  # type: ignore[override]
        return self.series.bounded

    @property
    def must_miss(self) -> Bools:
        """With no miss, a copy is never refreshed, and falls behind without end."""
        return (self.weight > 0) & (not self.series.bounded)

    @property
    def roundings(self) -> int:
        return self.series.roundings

    def with_dearer_fetches(self, extra: Floats) -> Self:
        return replace(self, fetch=down(self.fetch + extra, 1))

    def waived(self) -> Self:
        nothing = np.zeros_like(self.fetch)
        return replace(self, fetch=nothing, weight=nothing)

    def merged(self) -> Self:
        """Each group of identical items as one item, which costs what they do together."""
        columns = np.column_stack([self.fetch, self.weight, self.churn])
        _, first, count = np.unique(columns, axis=0, return_index=True, return_counts=True)
        one = self[first]
        return replace(one, fetch=down(one.fetch * count, 1), weight=down(one.weight * count, 1))

    def of_hits(self, miss: Any, hit: Any) -> Floats:
        mean = np.minimum(self.series.mean(miss, self.churn), HUGE)
        return self.weight * down(mean * hit, self.roundings)

    @np.errstate(all="ignore")
    def decline(self, miss: Any, hit: Any, rounded: Direction) -> Floats:
        """As u′ = −u/denominator, −g′ is weight·(Σ c_j·u^j + (1 − m)·Σ j·c_j·u^j/denominator)."""
        series, steps = self.series, self.roundings + len(self.series.coefficients)
        second_sum = rounded(series.mean(miss, self.churn, times_power=True), steps)
        second = hit * (second_sum / series.denominator(miss, self.churn))
        decline = self.weight * rounded(series.mean(miss, self.churn) + second, steps)
        return rounded(np.where(self.weight > 0, decline, 0.0), 1)

    @np.errstate(all="ignore")
    def decline_at_one(self) -> Floats:
        return down(self.weight * down(self.series.mean(1.0, self.churn), self.roundings), 1)

    def where_level(self) -> Interval:
        if not self.linear:
            return super().where_level()
        root = exact(self.weight).sqrt() * exact(self.churn).sqrt() / exact(self.fetch).sqrt()
        return Interval(root.lo.clip(max=1), root.hi.clip(max=1))

    @np.errstate(all="ignore")
    def of_policy(self, problem: Problem, placed: Placed) -> Service:
        items, (_, age_cost), total = problem.items, unit_costs(problem), exact(0.0)
        miss, hit = placed.miss, placed.hit
        cached = np.flatnonzero(hit.hi)
        for some in pieces(len(cached)):
            own = cached[some]
            own = own[(items.request_rate[own] > 0) & (items.update_rate[own] > 0)]
            requests = exact(items.request_rate[own])
            mean = self._mean_penalty(miss[own], exact(items.update_rate[own]) / requests)
            total += (exact(age_cost[own]) * requests * hit[own] * mean).sum()
        return Service(fetched=miss, served=hit, age_cost=total)

    def _mean_penalty(self, miss: Interval, churn: Interval) -> Interval:
        """Encloses Σ c_j·u^j, which rises with δ and falls with m."""
        series = self.series
        least = series.mean(miss.hi, churn.lo.clip(_LEAST_CHURN, HUGE)) * (churn.lo >= _LEAST_CHURN)
        most = series.mean(miss.lo, churn.hi.clip(_LEAST_CHURN, HUGE if series.bounded else None))
        return Interval(down(least, self.roundings), up(most, self.roundings))


@dataclass(frozen=True, eq=False)
class WithSetCharges(Costs):
    """Other costs, and ``table[row[n], S]`` for item n in the set number S. Infinity bars a set."""

    other: Costs
    table: Floats
    row: Ints

    def __getitem__(self, index: Any) -> Self:
        return replace(self, other=self.other[index], row=self.row[index])

    @property
    def tunable(self) -> bool:  # type: ignore[override]
        return self.other.tunable

    @property
    def copies_cost(self) -> bool:  # type: ignore[override]
        return self.other.copies_cost

    @property
    def uncached(self) -> Floats:
        return (self.other.uncached + self.table[self.row, 0]) * (1 - 2.0**-51)

    @property
    def may_gain(self) -> Bools:
        return self.other.may_gain | (self.table.min(axis=1) < self.table[:, 0])[self.row]

    @property
    def must_miss(self) -> Bools:
        return self.other.must_miss

    @property
    def roundings(self) -> int:
        return self.other.roundings + 4

    def in_sets(self, sets: Sets) -> Floats:
        return (self.other.in_sets(sets) + self.table[self.row].T) * (1 - 2.0**-51)

    def of_copies(self, shares: Floats) -> Floats:
        return self.other.of_copies(shares)

    def fetched_in_sets(self, sets: Sets) -> Floats:
        return self.other.fetched_in_sets(sets)

    def with_dearer_fetches(self, extra: Floats) -> Self:
        return replace(self, other=self.other.with_dearer_fetches(extra))

    def waived(self) -> Self:
        bars = np.where(np.isinf(self.table), np.inf, 0.0)
        return replace(self, other=self.other.waived(), table=bars)

    def of_policy(self, problem: Problem, placed: Placed) -> Service:
        return self.other.of_policy(problem, placed)  # the table counts among a policy's charges


def series_of(ageing: object) -> Series | None:
    """The series of a problem's ``ageing``, or None if it is of a class that the user wrote."""
    if isinstance(ageing, str):
        return Series((1.0, 2.0) if ageing == "quadratic" else (1.0,), bounded=ageing == "stale")
    if isinstance(ageing, tuple):
        steps = np.trim_zeros(np.diff(ageing, prepend=0.0), "b")
        return Series(tuple(steps.tolist()), bounded=True)
    return None


def unit_costs(problem: Problem) -> tuple[Floats, Floats]:
    """c_f and c_a for each item."""
    items = problem.items
    fetch = problem.fetch_cost if items.fetch_cost is None else items.fetch_cost
    age = problem.age_cost if items.age_cost is None else items.age_cost
    return np.broadcast_to(fetch, len(items)), np.broadcast_to(age, len(items))
