"""Small problems in fractions, so that a counterexample owes nothing to rounding.

A number is read as the decimal that a problem file shows: 0.1 is 1/10.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from decimal import Context
from fractions import Fraction

import numpy as np

from freshopt.checks.small_problems import rules_of
from freshopt.core.ageing import Ageing, Stated
from freshopt.core.matching import match
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats

#: a = c_a·λ and b = c_f·β·p of each item.
Weights = Sequence[tuple[Fraction, Fraction]]
#: A fraction, or infinity.
Cost = Fraction | float

_DIGITS = Context(prec=50)


def fraction(value: float) -> Fraction:
    """The number as it is written."""
    return Fraction(repr(float(value)))


def power(base: Fraction | int, exponent: Fraction) -> Fraction:
    """A power or a root, to 50 digits."""
    top, index = (_DIGITS.divide(x.numerator, x.denominator) for x in (base, exponent))
    return Fraction(_DIGITS.power(top, index))


def sqrt(value: Fraction) -> Fraction:
    """A square root, to 50 digits."""
    return Fraction(_DIGITS.sqrt(_DIGITS.divide(value.numerator, value.denominator)))


def weights(problem: Problem) -> Weights:
    """a and b of each item; both are 0 for one that nobody requests."""
    items, pairs = problem.items, []
    for n, rate in enumerate(map(fraction, items.request_rate)):
        age = problem.age_cost if items.age_cost is None else items.age_cost[n]
        fetch = problem.fetch_cost if items.fetch_cost is None else items.fetch_cost[n]
        updates = fraction(items.update_rate[n]) if rate else 0
        pairs.append((fraction(age) * updates, fraction(fetch) * rate))
    return pairs


def shares(split: Iterable[float]) -> list[Fraction]:
    """Shares that add up to exactly 1."""
    written = list(map(fraction, split))
    total = sum(written)
    return [share / total for share in written]


def subsets(count: int) -> Iterator[tuple[int, ...]]:
    """Every set of caches, the smaller sets first."""
    for size in range(count + 1):
        yield from itertools.combinations(range(count), size)


def hit_ratio(split: Sequence[Fraction], held: Iterable[int]) -> Fraction:
    """The sum of the shares of some caches."""
    return sum((split[k] for k in held), Fraction(0))


def item_cost(a: Fraction, b: Fraction, y: Fraction) -> Cost:
    """Fetches plus age. Copies that go stale and are never refreshed cost infinitely much."""
    if y == 1:
        return math.inf if a else Fraction(0)
    return b * (1 - y) + a * y / (1 - y)


def cost(items: Weights, split: Sequence[Fraction], sets: Iterable[Collection[int]]) -> Cost:
    """The cost of holding each item in its set of caches."""
    held = zip(items, sets, strict=True)
    return sum(item_cost(a, b, hit_ratio(split, caches)) for (a, b), caches in held)


def policy_cost(problem: Problem, policy: Policy) -> Cost:
    """The cost of a policy, with any ageing cost, and its charges."""
    items, policy = problem.items, match(policy, problem.items).policy
    total: Cost = _charges(problem, policy)
    split = shares(policy.split)
    for n, (a, b) in enumerate(weights(problem)):
        rate = fraction(items.request_rate[n])
        if items.cache_rates is not None and rate:
            whole = sum(map(fraction, items.cache_rates[n]), Fraction(0))
            # Their sum in floating point, which b was made from, may be off in its last digit.
            split, b, rate = shares(items.cache_rates[n]), b / rate * whole, whole
        y = hit_ratio(split, policy.caches_of(n))
        total += b * (1 - y)
        if a and y:
            churn = fraction(items.update_rate[n]) / rate
            total += a * y / churn * _mean_penalty(problem.ageing, churn, 1 - y)
    return total


def _mean_penalty(ageing: Stated, churn: Fraction, miss: Fraction) -> Cost:
    """E[h(Δ)], where P(Δ ≥ j) = q^j."""
    if isinstance(ageing, Ageing):
        return churn * Fraction(ageing.value(miss, churn)) if miss or ageing.bounded else math.inf
    if ageing in ("linear", "quadratic"):
        mean = churn / miss if miss else math.inf
        return mean if ageing == "linear" else mean + 2 * mean * mean
    listed = [1.0] if isinstance(ageing, str) else ageing
    q, h = churn / (churn + miss), list(map(fraction, [0.0, *listed]))
    return sum((h[j] - h[j - 1]) * q**j for j in range(1, len(h)))


def _charges(problem: Problem, policy: Policy) -> Fraction:
    """What the rules and the previous plan charge for a policy's copies."""
    tolls: list[tuple[float, Floats]] = []  # a price, and the weight of each item in each cache
    shape = len(problem.items), problem.caches.count or 0
    for rule in rules_of(problem):
        if rule.charge:
            weight, own = np.zeros(shape), rule.picked_weights(problem)
            weight[rule.picked_items(problem.items)] = own.reshape(len(own), -1)
            caches = rule.picked_caches(problem)
            tolls.append((rule.charge, weight if caches is None else weight * caches))
    if (previous := problem.previous) is not None and previous.charge:
        tolls.append((previous.charge, problem.items.size[:, None] * ~previous.held(problem)))
    each = (
        fraction(price) * fraction(weight)
        for price, table in tolls
        for weight in table[policy.matrix().nonzero()]
    )
    return sum(each, Fraction(0))


def shown(value: Cost) -> str:
    """A value in full if it is short, such as ``39/50``, and otherwise to nine digits."""
    if (
        isinstance(value, Fraction)
        and 1 < value.denominator < 10_000
        and abs(value.numerator) < 10_000
    ):
        return f"{value} = {float(value):.9g}"
    return f"{float(value):.9g}"
