"""Small problems in fractions, so that a counterexample owes nothing to rounding.

A number is read as the decimal that a problem file shows: 0.1 is 1/10.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from decimal import Context
from fractions import Fraction

from freshopt.core.policy import Policy
from freshopt.core.problem import Problem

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
    """The cost of a policy."""
    sets = map(policy.caches_of, range(policy.item_count))
    return cost(weights(problem), shares(policy.split), sets)


def shown(value: Cost) -> str:
    """A value in full if it is short, such as ``39/50``, and otherwise to nine digits."""
    if isinstance(value, Fraction) and 1 < value.denominator < 10_000 > abs(value.numerator):
        return f"{value} = {float(value):.9g}"
    return f"{float(value):.9g}"
