"""Lemma 1 for each ageing cost that the checker knows.

With δ = λ/r, an item whose miss share is m costs

    f(m) = c_f·r·m + c_a·r·(1 − m)·Σ_j c_j·u^j,        u = δ/(m + shift).

For the linear cost c = (1) and for the quadratic c = (1, 2), both with no shift. For a list, c_j is
h(j) − h(j − 1) and the shift is δ. No c_j is negative, so the second term, the *age*, is convex and
falls as m rises.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.clock import pieces, tick
from freshopt.checker.intervals import HUGE, Interval, down, exact, up
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints

#: Doubles that are not negative are in the same order as their bits, read as integers.
_ONE = np.float64(1).view(np.int64)


class Series(NamedTuple):
    """An ageing cost: its c_j, and whether it has a shift."""

    coefficients: tuple[float, ...]
    bounded: bool

    def mean(self, miss: Any, churn: Floats, *, derived: bool = False) -> Floats:
        """Σ c_j·u^j, or Σ j·c_j·u^j if ``derived``, to within :attr:`roundings`."""
        ratio, total = churn / (miss + churn if self.bounded else miss), None
        for power in range(len(self.coefficients), 0, -1):
            term = self.coefficients[power - 1] * (power if derived else 1)
            total = ratio * term if total is None else (total + term) * ratio
        return ratio * 0.0 if total is None else total

    @property
    def roundings(self) -> int:
        """Each power takes four, and a few more cover what callers do with the result."""
        return 4 * len(self.coefficients) + 4


def series_of(ageing: object) -> Series | None:
    """The series for a problem's ``ageing``, or None for a class of the user's own."""
    if isinstance(ageing, str):
        return Series((1.0, 2.0) if ageing == "quadratic" else (1.0,), ageing == "stale")
    if isinstance(ageing, tuple):
        return Series(tuple(np.trim_zeros(np.diff(ageing, prepend=0.0), "b").tolist()), True)
    return None


class Rates(NamedTuple):
    """r, λ, c_f and c_a for each item, as the problem states them."""

    requests: Floats
    updates: Floats
    fetch_cost: Floats
    age_cost: Floats

    @classmethod
    def of(cls, problem: Problem) -> "Rates":
        """Those of a problem."""
        items = problem.items
        fetch = problem.fetch_cost if items.fetch_cost is None else items.fetch_cost
        age = problem.age_cost if items.age_cost is None else items.age_cost
        return cls(*np.broadcast_arrays(items.request_rate, items.update_rate, fetch, age))

    @property
    def ages(self) -> Bools:
        """Which items pay for age if they are cached."""
        return (self.requests > 0) & (self.updates > 0) & (self.age_cost > 0)


@np.errstate(all="ignore")
def age(series: Series, rates: Rates, items: Ints, miss: Interval, hit: Interval) -> Interval:
    """The age term of items that age. ``hit`` is 1 − m, whose own digits matter if it is tiny."""
    requests = exact(rates.requests[items])
    weight, churn = exact(rates.age_cost[items]) * requests, exact(rates.updates[items]) / requests
    least = series.mean(miss.hi, churn.lo.clip(1e-290, HUGE)) * (churn.lo >= 1e-290)
    most = series.mean(miss.lo, churn.hi.clip(1e-290, HUGE if series.bounded else None))
    steps = series.roundings
    return weight * hit * Interval(down(np.fmax(least, 0), steps), up(most, steps))


@dataclass(frozen=True, eq=False)
class Costs:
    """A convex function at or just below f, for some items. It is indexed like an array.

    Attributes:
        fetch: c_f·r, and any prices on misses.
        weight: c_a·r.
        churn: δ.
    """

    series: Series
    fetch: Floats
    weight: Floats
    churn: Floats

    @classmethod
    @np.errstate(all="ignore")
    def below(cls, series: Series, rates: Rates) -> "Costs":
        """The costs, with each product and quotient of the rates rounded down."""
        fetch, weight, churn = np.empty((3, len(rates.requests)))
        for some in pieces(len(fetch)):
            requests = rates.requests[some]
            ratio = down(rates.updates[some] / requests, 1)
            ages = (ratio >= 1e-290) & (requests > 0)  # so that u cannot underflow
            fetch[some] = down(rates.fetch_cost[some] * requests, 1)
            weight[some] = down(rates.age_cost[some] * requests, 1) * ages
            churn[some] = np.where(ages, ratio, 1.0)
        return cls(series, fetch, weight, churn)

    def __len__(self) -> int:
        return len(self.fetch)

    def __getitem__(self, index: Any) -> "Costs":
        return Costs(self.series, self.fetch[index], self.weight[index], self.churn[index])

    @property
    def linear(self) -> bool:
        """Whether the age is weight·churn·(1 − m)/m."""
        return self.series == ((1.0,), False)

    def less(self, credit: Floats) -> "Costs":
        """The costs with ``credit`` taken off ``fetch``, or all of it where that is less."""
        return replace(self, fetch=(exact(self.fetch) - exact(credit)).lo)

    @np.errstate(all="ignore")
    def at(self, miss: Interval, hit: Any = None) -> Floats:
        """At most f anywhere in ``miss``, and finite. ``hit`` is at most 1 − m."""
        hit = np.maximum(1 - miss.hi, 0.0) if hit is None else hit
        mean = np.minimum(self.series.mean(miss.hi, self.churn), HUGE)
        return down(self.fetch * miss.lo + self.weight * down(mean * hit, self.series.roundings), 2)

    def least(self, best: Interval, low: Any, high: Any) -> Floats:
        """At most f from ``low`` to ``high``, given :meth:`best_miss`; infinite if none is."""
        high = np.minimum(high, 1.0)
        below, above = (np.minimum(np.maximum(end, low), high) for end in (best.lo, best.hi))
        least = self.at(Interval(below, above))
        if self.series.bounded:  # f may be so flat that the enclosure is wide; use its tangent
            fall = (exact(self.decline(below, 1 - below, up)) - exact(self.fetch)).hi
            drop = exact(fall) * (exact(above) - exact(below))
            least = np.fmax(least, (exact(self.at(exact(below))) - drop).lo)
        return np.where(low > high, np.inf, least)

    @np.errstate(all="ignore")
    def decline(self, miss: Any, hit: Any, rounded: Any) -> Floats:
        """How fast the age falls at m, so that f′ = fetch − this. ``rounded`` is down or up.

        ``miss`` and ``hit`` may each have been rounded once.
        """
        series, steps = self.series, self.series.roundings + len(self.series.coefficients)
        bend = rounded(series.mean(miss, self.churn, derived=True), steps)
        bend = hit * (bend / (miss + self.churn if series.bounded else miss))
        fall = self.weight * rounded(series.mean(miss, self.churn) + bend, steps)
        return rounded(np.where(self.weight > 0, fall, 0.0), 1)

    @cached_property
    @np.errstate(all="ignore")
    def gain(self) -> Floats:
        """At least f′(1). A hit ratio y saves no more than y times this."""
        gain = np.empty(len(self))
        for some in pieces(len(self)):
            mean = down(self.series.mean(1.0, self.churn[some]), self.series.roundings)
            excess = self.fetch[some] - down(self.weight[some] * mean, 1)
            gain[some] = np.maximum(excess, 0) * (1 + 2.0**-51)
        return gain

    def best_miss(self) -> Interval:
        """Encloses an m from 0 to 1 at which f is least."""
        if self.linear:
            root = exact(self.weight).sqrt() * exact(self.churn).sqrt() / exact(self.fetch).sqrt()
            low, high = root.lo.clip(max=1), root.hi.clip(max=1)
        else:
            low, high = np.zeros((2, len(self)))
            for some in pieces(len(self), 4):
                costs = self[some]
                falls = costs.decline(0.0, 1.0, up) >= costs.fetch  # any other is least at 0
                if falls.any():
                    low[some][falls], high[some][falls] = costs[falls]._bracket()
        return Interval(np.where(self.fetch > 0, low, 1.0), np.where(self.fetch > 0, high, 1.0))

    def _bracket(self) -> tuple[Floats, Floats]:
        """Bisect for the last m at which f surely falls, then step on until it surely rises."""

        def falls(bits: Any, rounded: Any) -> Bools:
            miss = bits.view(np.float64)
            return self.decline(miss, 1 - miss, rounded) >= self.fetch

        low = np.zeros(self.fetch.shape, np.int64)
        for bit in range(61, -1, -1):
            tick()
            tried = np.minimum(low + (1 << bit), _ONE)
            low = np.where(falls(tried, down), tried, low)
        high, step = np.minimum(low + 16, _ONE), 32
        while (doubt := falls(high, up) & (high < _ONE) & (self.weight > 0)).any():
            tick()
            high, step = np.where(doubt, np.minimum(low + step, _ONE), high), 2 * step
        return low.view(np.float64), high.view(np.float64)
