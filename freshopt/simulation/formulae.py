"""What an item costs under a timer, pushes or invalidation, and its best timer and push count.

For each request, an item costs c_f·fetches + c_a·hit_ratio·(the mean of h over its hits). Each
policy repeats a cycle, and the means are those of one cycle (the renewal-reward theorem):

    TTL τ          a fetch is followed by r·τ hits, made at uniform times up to τ after it
    push every j   the copy is 0 to j − 1 versions behind, each for as long
    invalidate     a request misses if an update has come since the previous request

A timer's cycle and its best length under h(Δ) = Δ come from ``core/timers.py``, as ``solve``'s do.
For any other ageing cost, :class:`TimerAgeing` works the mean out from h alone.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from freshopt.core.ageing import MAX_LISTED, Ageing
from freshopt.core.cost import product, ratio
from freshopt.core.problem import Problem
from freshopt.core.timers import best_span, cycle
from freshopt.core.validate import Floats, Ints
from freshopt.simulation.room import Service
from freshopt.simulation.system import FOREVER, Scheme, unit_costs

#: The most updates between pushes under an ageing cost that is not linear: a table of 32 MB.
_LONGEST_PUSH = 1 << 22
#: For ``TimerAgeing``: up to this mean, Poisson's law is summed term by term. The longest list of
#: penalties ends 50 standard deviations below it. Beyond, h is smooth and a normal law serves.
_EXACT = 128.0**2
#: Terms in each sum, which reach eight standard deviations either side.
_TERMS = 2048
#: The nodes are 2% apart, and closer where a step in h would make G turn faster than that.
_SPANS = np.concatenate(
    [
        np.geomspace(1e-18, 36, 2250, endpoint=False),
        np.arange(6, np.sqrt(_EXACT), 1 / 16) ** 2,
        np.geomspace(_EXACT, 1e18, 1600),
    ]
)


class Demand(NamedTuple):
    """The rates and the costs of some items: r, λ, c_f and c_a."""

    request_rate: Floats
    update_rate: Floats
    fetch_cost: Floats
    age_cost: Floats

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Those of a problem's items."""
        return cls(problem.items.request_rate, problem.items.update_rate, *unit_costs(problem))

    def take(self, items: Ints) -> "Demand":
        """Those of some of the items."""
        return Demand(*(column[items] for column in self))


class Formulae:
    """The formulae under one ageing cost."""

    def __init__(self, ageing: Ageing) -> None:
        self._ageing = ageing
        self._most = float(ageing.penalty(np.array([FOREVER]))[0]) if ageing.bounded else np.inf

    @np.errstate(all="ignore")
    def service(self, rival: Scheme, demand: Demand) -> tuple[Service, Floats]:
        """How a rival would serve each item if it kept it, and the age cost per unit time."""
        rate, updates = demand.request_rate, demand.update_rate
        zero, changes = np.zeros(len(rate)), updates > 0
        if rival.invalidated:
            miss = ratio(updates, rate + updates)
            return Service(ratio(rate, rate + updates), miss, miss, zero), zero
        if np.ndim(rival.push_every):
            every = np.asarray(rival.push_every)
            age = np.where(changes, (every - 1) / 2, 0.0)
            served = Service(zero + 1, zero, ratio(updates / every, rate), age)
            penalty = self._push_penalty(every)
        else:
            timer = cycle(product(rate, rival.ttl))
            age = np.where(changes & (rate > 0), timer.wait * (updates / rate), 0.0)
            fetched, linear = timer.fetched, self._ageing.linear
            served = Service(timer.served, fetched, fetched, age)
            penalty = age if linear else self._timer_penalty(product(updates, rival.ttl))
        return served, product(demand.age_cost * rate * served.hit_ratio * changes, penalty)

    def saving(self, rival: Scheme, demand: Demand) -> Floats:
        """How much less each item costs per unit time if the rival keeps it."""
        served, age_cost = self.service(rival, demand)
        avoided = 1 - served.fetches if np.ndim(rival.push_every) else served.hit_ratio
        return product(demand.fetch_cost * demand.request_rate, avoided) - age_cost

    @np.errstate(all="ignore")
    def best_ttl(self, demand: Demand) -> Floats:
        """Each item's best TTL. It is infinite where a refresh is never worth its cost."""
        rate, updates = demand.request_rate, demand.update_rate
        if self._ageing.linear:
            ttl = best_span(demand.fetch_cost * rate, demand.age_cost * updates) / rate
        else:
            worth = ratio(demand.fetch_cost, demand.age_cost)
            ttl = self._timer.best_span(updates / rate, worth) / updates
        return np.where((updates > 0) & (demand.age_cost > 0) & (rate > 0), ttl, np.inf)

    @np.errstate(all="ignore")
    def best_push(self, demand: Demand) -> Floats:
        """Each item's best j: the first at which j·h(j) − Σ_(i<j) h(i) reaches c_f·λ/(c_a·r)."""
        fetching = demand.fetch_cost * demand.update_rate
        level = ratio(fetching, demand.age_cost * demand.request_rate)
        if self._ageing.linear:
            return np.maximum(np.ceil((np.sqrt(1 + 8 * level) - 1) / 2), 1)
        needed = level[np.isfinite(level)].max(initial=0)
        for length in (MAX_LISTED + 1, _LONGEST_PUSH):
            penalty = self._ageing.penalty(np.arange(length + 1.0))
            rise = np.cumsum(np.arange(1, length + 1) * np.diff(penalty))
            if rise[-1] >= needed or penalty[-1] == self._most:
                break
        every = np.minimum(np.searchsorted(rise, level) + 1.0, length)
        pays = level <= every * (self._most - self._push_penalty(every))
        return np.where(pays & np.isfinite(level), every, np.inf)

    def _push_penalty(self, every: Floats) -> Floats:
        if self._ageing.linear:
            return (every - 1) / 2
        finite = np.where(np.isfinite(every), every, 1).astype(int)
        sums = np.cumsum(self._ageing.penalty(np.arange(float(finite.max(initial=1)))))
        return np.where(np.isfinite(every), sums[finite - 1] / finite, self._most)

    def _timer_penalty(self, span: Floats) -> Floats:
        return np.where(np.isfinite(span), self._timer.mean_penalty(span), self._most)

    @cached_property
    def _timer(self) -> "TimerAgeing":
        return TimerAgeing(self._ageing)


class TimerAgeing:
    """What any ageing cost charges the hits between a fetch and its expiry.

    Measure time in updates, x = λ·t. A copy is then Poisson(x) versions behind, and a hit pays
    G(x) = E[h]. Over a TTL that spans x, the mean is H(x)/x, where H is the integral of G. With
    δ = λ/r, the item's cost is least where

        x·G(x) − H(x) + δ·G(x) = δ·c_f/c_a

    and the left side rises with x. G and H are tabulated as cubic splines, which are exact for a
    quadratic h.
    """

    def __init__(self, ageing: Ageing) -> None:
        from scipy.interpolate import CubicSpline

        self._bounded, self._mean = ageing.bounded, _poisson_means(ageing)
        self._integral = CubicSpline(
            np.append(0, _SPANS), np.append(0, self._mean)
        ).antiderivative()
        # Summed from the rises of G, as the difference x·G − H would cancel once G is level.
        middles = (np.append(0, _SPANS[:-1]) + _SPANS) / 2
        self._excess = np.cumsum(middles * np.diff(self._mean, prepend=0))

    def mean_penalty(self, span: Floats) -> Floats:
        """H(x)/x: what the average hit pays under a TTL that spans x updates."""
        inside = span.clip(_SPANS[0], _SPANS[-1])
        return np.maximum(self._integral(inside), 0) / inside * np.minimum(span / inside, 1)

    def best_span(self, churn: Floats, worth: Floats) -> Floats:
        """The best x for each δ (``churn``) and c_f/c_a (``worth``), by a search of the table."""

        def surplus(node: np.ndarray) -> Floats:
            return self._excess[node] / churn + self._mean[node] - worth

        low, last = np.zeros(len(churn), int), len(_SPANS) - 1
        for power in reversed(range(last.bit_length())):
            later = np.minimum(low + (1 << power), last - 1)
            low = np.where(surplus(later) < 0, later, low)
        before, after = surplus(low), surplus(low + 1)
        part = np.where(before < 0, (before / (before - after)).clip(0, 1), 0.0)
        span = _SPANS[low] + part * (_SPANS[low + 1] - _SPANS[low])
        return np.where(after < 0, np.inf if self._bounded else _SPANS[-1], span)


def _poisson_means(ageing: Ageing) -> Floats:
    """G at each node."""
    from scipy.special import gammaln

    def mean(versions: Floats, log_weight: Floats) -> Floats:
        weight = np.exp(log_weight - log_weight.max(axis=-1, keepdims=True))
        penalty = ageing.penalty(versions.ravel()).reshape(versions.shape)
        return (penalty * weight).sum(axis=1) / weight.sum(axis=-1)

    parts = []
    # Below a mean of 36, an eighth of the terms is plenty.
    for low, high, terms in (0, 36, _TERMS // 8), (36, _EXACT, _TERMS):
        span = _SPANS[(low <= _SPANS) & (high > _SPANS), None]
        versions = np.maximum(np.floor(span) - terms // 2, 0) + np.arange(terms)
        parts.append(mean(versions, versions * np.log(span) - gammaln(versions + 1)))
    span, deviations = _SPANS[_SPANS >= _EXACT, None], np.linspace(-8, 8, 33)
    parts.append(mean(span + deviations * np.sqrt(span), -(deviations**2) / 2))
    means = np.concatenate(parts)
    # Rounding must not pass for a rise: at a large x, that would be worth a refresh.
    return np.maximum.accumulate(np.where(means > means[-1] * (1 - 1e-13), means[-1], means))
