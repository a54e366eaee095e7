"""The paper's equations as printed, in fractions. None is shared with the code that solves.

Each item is a pair a = c_a·λ, b = β·c_f·p, so Σ b is β·c_f. Indexes start at 0.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise

from freshopt.checks.rational import Weights, hit_ratio, power, sqrt, subsets

#: The index of the root in Proposition 3's K*.
ROOT = 2
#: The exponent of K in the growth of occupancy, in the words after Proposition 5.
GROWTH = 2

_HALF = Fraction(1, 2)


def cost(items: Weights, hits: Sequence[Fraction]) -> Fraction:
    """(1)."""
    terms = (b + y * (a / (1 - y) - b) for (a, b), y in zip(items, hits, strict=True))
    return sum(terms, Fraction(0))


def mean_age(requests: Fraction, updates: Fraction, y: Fraction) -> Fraction:
    """(2)."""
    return updates / (requests * (1 - y))


def knapsack_rule(a: Fraction, b: Fraction, split: Sequence[Fraction]) -> set[int]:
    """Proposition 1, reading its second case as I′ ∪ {k″}."""
    hits = {held: hit_ratio(split, held) for held in subsets(len(split))}
    fitting = [held for held, y in hits.items() if y == 0 or b * (1 - y) ** 2 >= a]
    largest = max(fitting, key=hits.__getitem__)
    held = set(largest)
    miss = 1 - hits[largest]
    if b == 0 or miss == 0:
        return held
    extra = min(set(range(len(split))) - held, key=split.__getitem__)
    return held if split[extra] >= miss - a / b / miss else held | {extra}


def marginal_cost(a: Fraction, b: Fraction, y: Fraction, share: Fraction) -> Fraction | float:
    """δ of (7): what one more cache adds."""
    return share * (a / ((1 - y) * (1 - y - share)) - b) if y + share < 1 else math.inf


def best_hit(a: Fraction, b: Fraction) -> Fraction:
    """(15)."""
    return max(Fraction(0), 1 - sqrt(a / b))


def worth_caching(items: Weights) -> Weights:
    """The Q items with y* > 0."""
    return [(a, b) for a, b in items if a < b]


def nested_split(items: Weights) -> list[Fraction]:
    """(10), for items in order of y*."""
    hits = [best_hit(a, b) for a, b in worth_caching(items)]
    return [*(y - following for y, following in pairwise(hits)), hits[-1], 1 - hits[0]]


def nested_sets(count: int, caches: int) -> list[range]:
    """(11), for K* caches."""
    last = caches - 1
    return [range(n, last) if n < last else range(last, caches) for n in range(count)]


def optimal_cost(items: Weights) -> Fraction:
    """(12)."""
    savings = sum((sqrt(a) - sqrt(b)) ** 2 for a, b in worth_caching(items))
    return sum((b for _, b in items), Fraction(0)) - savings


def occupancy_bound(items: Weights) -> int:
    """(13)."""
    q = len(worth_caching(items))
    return q * (q + 1) // 2


def two_caches(a: Fraction, b: Fraction) -> list[Fraction]:
    """Proposition 2's split."""
    return [best_hit(a, b), 1 - best_hit(a, b)]


def zipf_caches(items: Weights, root: Fraction) -> int:
    """K* of Proposition 3."""
    a, b = items[0]
    return min(math.floor(power(b / a, 1 / root)), len(items)) + 1


def zipf_split(items: Weights, z: Fraction, caches: int) -> list[Fraction]:
    """(18)."""
    a, b = items[0]
    unit, rank = sqrt(a / b), [power(k, z / 2) for k in range(caches)]
    steps = [unit * (rank[k + 1] - rank[k]) for k in range(1, caches - 1)]
    return [*steps, 1 - unit * rank[-1], unit]


def equal_cost(items: Weights, replicas: Sequence[int], count: int) -> Fraction:
    """(20)."""
    pairs = zip(items, replicas, strict=True)
    return sum((b + r * ((a and a / (count - r)) - b / count) for (a, b), r in pairs), Fraction(0))


def unrounded_replicas(a: Fraction, b: Fraction, count: int) -> Fraction:
    """The bracket of (22) and (25)."""
    return max(Fraction(0), count + _HALF - sqrt(_HALF**2 + count**2 * a / b))


def replicas(items: Weights, count: int) -> list[int]:
    """(22)."""
    return [math.floor(unrounded_replicas(a, b, count)) for a, b in items]


def cost_gap_bound(items: Weights, count: int) -> Fraction:
    """(24)."""
    return 2 * sum((b * sqrt(b / a) for a, b in worth_caching(items)), Fraction(0)) / count**2


def taylor_bounds(a: Fraction, b: Fraction, y: Fraction) -> tuple[Fraction, Fraction]:
    """An item's terms in the two bounds from which (24) is derived."""
    distance, root = abs(y - best_hit(a, b)), sqrt(b / a)
    return b * distance * (1 - 1 / (1 + distance * root)), 2 * b * root * distance**2
