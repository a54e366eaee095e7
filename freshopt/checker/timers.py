"""What an item costs where each copy expires after a TTL, and is then fetched by its next request.

Count time in requests for the item, so that a TTL τ *spans* θ = r·τ of them. After a fetch, no miss
has come by the time t with probability e^(−mt). So the hits before the next fetch number

    H = (1 − m)·∫ e^(−mt) dt,      over 0 ≤ t ≤ θ,

and each pays for the updates since the fetch. Let w be the mean of t under that integral. With
a = c_a·λ and b = c_f·r, the renewal-reward theorem makes the cost

    h(θ) = (b + a·H·w) / (1 + H).

A lower bound is for the best timer up to ``max_ttl``. That is the least of a ratio, and
Dinkelbach's test proves it with no need to trust a root. For any c, the numerator less c times the
denominator is least at θ = c/a, or at the longest timer if that is shorter. So if h is at least c
there, it is at least c everywhere.

Unlike the rest of the checker, this file needs a function of the mathematical library. It assumes
that ``expm1`` is right to within four units in the last place.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from freshopt.checker.arithmetic import ROUNDING, Direction, Interval, down, exact, up
from freshopt.checker.clock import pieces, tick
from freshopt.checker.costs import ConvexCosts, Placed, Service, unit_costs
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats

#: Below this m·θ, a series of so many terms replaces the formulae that would cancel.
_SMALL, _TERMS = 0.5, 14
#: The relative error of a :class:`_Stretch`'s ``length`` and ``mean``, and of h, in roundings...
_STEPS = 128
#: ...and that of either side of the slope, which needs the ``mean_square`` too.
_SLOPE_ERROR = 2.0**-42
#: Bounds take a/b to be within these, or else 0, so that no power of θ overflows.
_LEAST_RATIO, _MOST_RATIO = 1e-80, 1e80
#: Bounds take a longer timer than this never to expire.
_LONGEST = 1e90


class _Stretch(NamedTuple):
    """∫ e^(−mt) dt from 0 to θ, and the means of t and of t² under it.

    If θ changes by a small fraction, they change by at most one, one and two times that fraction.
    """

    length: Floats
    mean: Floats
    mean_square: Floats


@np.errstate(all="ignore")
def _stretch(span: Floats, miss: Any) -> _Stretch:
    u = np.where(miss > 0, np.minimum(miss * span, 700), 0.0)  # e^(−700) is nothing
    # The integral of t^j·e^(−mt) is θ^(j+1)·e^(−u)·S_j, where S_j = Σ_i j!·u^i/(i + j + 1)!.
    third = np.ones(u.shape)
    for i in range(_TERMS + 3, 3, -1):
        third *= u
        third *= 1 / i
        third += 1
    third /= 3
    second = (1 + u * third) / 2
    first = 1 + u * second
    grown = np.expm1(u)
    rest = 1 - u / grown
    small = u < _SMALL
    return _Stretch(
        np.where(small, span * first / (1 + grown), grown / (1 + grown) / miss),
        np.where(small, span * second / first, rest / miss),
        np.where(small, span * span * third / first, (2 * rest - u * u / grown) / (miss * miss)),
    )


@dataclass(frozen=True, eq=False)
class Timers(ConvexCosts):
    """What the costs with and without multicast share.

    Attributes:
        b: ``fetch`` before any credit. It sets the best timer.
        a: c_a·λ.
        longest: at least r·``max_ttl``.
    """

    b: Floats
    a: Floats
    longest: Floats

    tunable = True
    roundings = 4 * _STEPS

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, problem: Problem) -> Self:
        """A problem's costs, which rise with a and b and fall with ``max_ttl``."""
        items, (fetch_cost, age_cost) = problem.items, unit_costs(problem)
        max_ttl = np.inf if problem.refresh.max_ttl is None else problem.refresh.max_ttl
        b = down(fetch_cost * items.request_rate, 1)
        return cls(b, b, down(age_cost * items.update_rate, 1), up(items.request_rate * max_ttl, 1))

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.fetch[index], self.b[index], self.a[index], self.longest[index])

    def with_dearer_fetches(self, extra: Floats) -> Self:
        b = down(self.b + extra, 1)
        return replace(self, fetch=b, b=b)

    def waived(self) -> Self:
        nothing = np.zeros_like(self.b)
        return replace(self, fetch=nothing, b=nothing, a=nothing)

    def decline_at_one(self) -> Floats:
        return np.zeros_like(self.b)

    def in_units_of_b(self) -> tuple[Floats, Floats, Floats]:
        """b, a/b and the longest span. A copy that may be kept for ever at no cost has 0 for b."""
        ratio = np.minimum(down(self.a / self.b, 1), _MOST_RATIO)
        ratio = np.where(ratio >= _LEAST_RATIO, ratio, 0.0)
        endless = (ratio == 0) & (self.longest > _LONGEST)
        return np.where(endless, 0.0, self.b), ratio, np.minimum(self.longest, _LONGEST)

    @np.errstate(all="ignore")
    def of_policy(self, problem: Problem, placed: Placed) -> Service:
        """With the policy's own TTLs. Without multicast, a copy is an item that never misses."""
        policy, count = placed.policy, len(problem.items)
        (item, cache), (_, age_cost) = policy.cells, unit_costs(problem)
        ttl = np.zeros(0) if policy.copy_ttl is None else policy.copy_ttl
        fetched, served, age = placed.miss.hi.copy(), np.zeros(count), np.zeros(count)
        if problem.refresh.multicast:
            first_copies = np.flatnonzero(np.diff(item, prepend=-1))
            item, ttl = item[first_copies], ttl[first_copies]
            fetched[item] = 0
        for some in pieces(len(item), 4):
            own = item[some]
            share: Any = 1.0
            if not problem.refresh.multicast:
                share = placed.shares[own % len(placed.shares), cache[some]]
            rate = problem.items.request_rate[own] * share
            span = np.where(rate > 0, rate * ttl[some], 0.0)
            hits, wait = span, span / 2
            if problem.refresh.multicast:
                length, wait, _ = _stretch(span, placed.miss.hi[own])
                hits = placed.hit.hi[own] * length
            a, hit_ratio = age_cost[own] * problem.items.update_rate[own], 1 / (1 + 1 / hits)
            np.add.at(fetched, own, share / (1 + hits))
            np.add.at(served, own, share * hit_ratio)
            np.add.at(age, own, np.where(a > 0, a * (hit_ratio * wait), 0.0))
        # Nothing above subtracts, and each figure moves at most four times as far as a share does.
        summed = len(policy.split) if len(placed.shares) > 1 else int(policy.copies.max())
        error = (_STEPS + 16 * (summed + 2)) * ROUNDING
        within = Interval(1 - error, 1 + error)
        return Service(exact(fetched) * within, exact(served) * within, exact(age).sum() * within)


class _Best(NamedTuple):
    """About the best timer, its stretch, and an enclosure of the least cost in units of b."""

    span: Floats
    stretch: _Stretch
    cost: Interval


class MulticastTimers(Timers):
    """Every fetch refreshes every copy, so an item has one timer.

    At the best timer the cost is convex in m, for the reason given in ``docs/formulations.md``. It
    is b·m at least, and b at m = 1. So what it has beyond b·m is a g of the kind that is needed.
    """

    may_be_flat = True
    coarse_bits = 30

    @np.errstate(all="ignore")
    def of_hits(self, miss: Any, hit: Any) -> Floats:
        b, ratio, longest = self.in_units_of_b()
        return b * down(_best(ratio, longest, miss).cost.lo - miss, 1)

    @np.errstate(all="ignore")
    def decline(self, miss: Any, hit: Any, rounded: Direction) -> Floats:
        """b − ∂h/∂m at the best timer. The timer's own change adds nothing (Danskin's theorem)."""
        b, ratio, longest = self.in_units_of_b()
        span, (length, mean, mean_square), cost = _best(ratio, longest, miss)
        weight = length / (1 + hit * length)
        rise = weight * cost.hi * (1 + hit * mean)
        fall = weight * ratio * (mean + hit * mean_square)
        # The best timer is the least cost over a/b, or the longest. So it is known as well as that.
        shortest = np.fmin(cost.lo / ratio, longest)
        doubt = np.fmax(np.fmin(cost.hi / ratio, longest), span) / np.minimum(shortest, span)
        doubt = np.fmax(doubt, 1) * cost.hi / cost.lo
        error = (rise + fall + 1) * (doubt**4 - 1 + _SLOPE_ERROR)
        if rounded is down:
            return down(b * down(1 - rise + fall - error, 0), 1)
        return up(b * np.fmin(1 - rise + fall + error, 1), 1)


def _best(ratio: Floats, longest: Floats, miss: Any) -> _Best:
    """Guess the best timer where b is 1 and a is ``ratio``, and see what the guess proves."""
    hit = 1 - miss
    guess = np.fmax(2 / (ratio + np.sqrt(ratio * (ratio + 2 * hit))), miss / ratio)
    settled = False
    for _ in range(60):
        tick()
        span = np.fmin(guess, longest)
        stretch = _stretch(span, miss)
        hits = hit * stretch.length
        cost = (1 + ratio * hits * stretch.mean) / (1 + hits)
        if settled:
            break
        guess = cost / ratio  # Dinkelbach's step, which doubles the digits
        settled = not (np.abs(np.fmin(guess, longest) - span) > 1e-8 * span).any()

    low, high, tested = down(cost, _STEPS), up(cost, _STEPS), ratio * span
    # If h falls short of c there, no timer's numerator is further below c times its denominator.
    # As no numerator is below 1, every timer's h is at least c/(1 + shortfall).
    shortfall = up((1 + hits) * np.maximum(up(tested, 1) - low, 0), _STEPS)
    still_falling = (span == longest) & (up(tested, 1) <= low)
    proven = np.where(still_falling, low, down(tested / (1 + shortfall), 3))
    return _Best(span, stretch, Interval(proven, high))


class IndependentTimers(Timers):
    """A fetch refreshes only its own cache. So each copy has a cost of its own, and g is 0."""

    copies_cost = True

    def of_hits(self, miss: Any, hit: Any) -> Floats:
        return np.zeros_like(self.b)

    def decline(self, miss: Any, hit: Any, rounded: Direction) -> Floats:
        return np.zeros_like(self.b)

    @np.errstate(all="ignore")
    def of_copies(self, shares: Floats) -> Floats:
        """h at m = 0, for a cache's own requests. The best timer is then the root of a quadratic.

        As h is level at that root, or falls up to the longest timer, rounding θ hardly moves it.
        """
        b, ratio, longest = (column[:, None] for column in self.in_units_of_b())
        root = 2 * shares / (ratio + np.sqrt(ratio * (ratio + 2 * shares)))
        span = np.fmin(root, longest * shares)
        return down(b * ((shares + ratio / 2 * span * span) / (1 + span)), 24)
