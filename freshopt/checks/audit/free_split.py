"""Section III, second part: Theorem 1 and its special cases."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from numpy.random import Generator

from freshopt.checks import rational
from freshopt.checks.audit import printed
from freshopt.checks.audit.claim import SOLVER, Trial, at_most, below, claim, equal
from freshopt.checks.audit.instances import (
    CONVEX,
    ENUMERATION,
    best_replicas,
    catalogue,
    is_optimal,
    solved,
    with_equal_split,
    zipf,
)
from freshopt.checks.rational import fraction, weights
from freshopt.core.caches import Caches
from freshopt.core.items import Items
from freshopt.core.problem import Problem

_EXPONENTS = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0)


def _catalogues(rng: Generator) -> list[Problem]:
    return [catalogue(rng, cached, worthless) for cached in range(1, 7) for worthless in (0, 1, 3)]


def _as_in_the_proof(count: int, caches: int) -> list[range]:
    """(11) with the last cache left empty."""
    return [range(n, caches - 1) for n in range(count)]


@claim(
    "theorem-1",
    "The split (10) with the placement (11) solves problem (4).",
    CONVEX,
    correction="cache K* stays empty, as the proof and Remark 1 say; (11) puts the items that "
    "are not worth caching in it",
)
def theorem_1(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    place = _as_in_the_proof if amended else printed.nested_sets
    for problem in _catalogues(rng):
        split = printed.nested_split(weights(problem))
        yield is_optimal(problem, split, place(len(problem.items), len(split)))


@claim(
    "theorem-1-cost",
    "Equation (12) is the least cost.",
    "the convex model, and the MILP of (4) with shares as variables",
)
def theorem_1_cost(rng: Generator) -> Iterator[Trial]:
    cases = [(problem, "convex") for problem in _catalogues(rng)]
    cases += [(replace(catalogue(rng, q, 1), caches=Caches(count=q + 1)), "mip") for q in (1, 2)]
    for problem, method in cases:
        least = rational.policy_cost(problem, solved(problem, method))
        said = printed.optimal_cost(weights(problem))
        yield equal(problem, said, least, "(12) gives {}, the solver {}", SOLVER)


@claim(
    "theorem-1-occupancy", "(13): the optimum needs at most Q(Q+1)/2 copies.", "the convex model"
)
def theorem_1_occupancy(rng: Generator) -> Iterator[Trial]:
    for problem in _catalogues(rng):
        stored, said = (
            solved(problem, "convex").occupancy,
            printed.occupancy_bound(weights(problem)),
        )
        yield at_most(problem, stored, said, "the solver stores {} copies, and (13) allows {}")


@claim("theorem-1-hit-ratio", "Equation (15) solves the relaxation (14).", "the convex model")
def theorem_1_hit_ratio(rng: Generator) -> Iterator[Trial]:
    for problem in _catalogues(rng):
        pairs = zip(weights(problem), solved(problem, "convex").miss_ratio, strict=True)
        story = "(15) leaves a miss share of {}, the solver {}"
        each = [equal(problem, 1 - printed.best_hit(*w), m, story, 1e-4) for w, m in pairs]
        yield max(each, key=lambda trial: trial.difference)


@claim(
    "remark-1",
    "The empty cache keeps the others fresh: the cost rises if it is removed, or holds any item.",
    ENUMERATION,
)
def remark_1(rng: Generator) -> Iterator[Trial]:
    for problem in _catalogues(rng):
        items = weights(problem)
        split = printed.nested_split(items)
        sets, last = _as_in_the_proof(len(items), len(split)), len(split) - 1
        cost = rational.cost(items, split, sets)
        removed = rational.cost(items, [share / (1 - split[last]) for share in split[:last]], sets)
        filled = min(
            rational.cost(items, split, [*sets[:n], [*held, last], *sets[n + 1 :]])
            for n, held in enumerate(sets)
        )
        story = "the cost is {}, and {} after the mildest such change"
        yield below(problem, cost, min(removed, filled), story)


@claim(
    "proposition-2",
    "If λ/p is the same for all items, two caches are optimal: one with all of them, one empty.",
    CONVEX,
)
def proposition_2(rng: Generator) -> Iterator[Trial]:
    for count in range(1, 16):
        requests = rng.integers(1, 10, count)
        problem = Problem(Items(requests, requests * rng.integers(1, 80) / 64), age_cost=1.0)
        split = printed.two_caches(*weights(problem)[0])
        yield is_optimal(problem, split, [[0] if split[0] else []] * count)


@claim(
    "unequal-split",
    "Even where all items are alike, only an unequal split is optimal.",
    ENUMERATION,
    correction="an equal split over K caches is optimal too if K·y* is a whole number",
)
def unequal_split(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    for tenths in range(1, 10):
        problem = Problem(Items([1.0] * int(rng.integers(2, 4)), tenths**2 / 100), age_cost=1.0)
        items, story = weights(problem), "the equal split costs {1}, and C* is {0}"
        for count in range(2, 7):
            whole = (count * printed.best_hit(*items[0])).denominator == 1
            compare = equal if amended and whole else below
            costs = printed.optimal_cost(items), best_replicas(items, count)[1]
            yield compare(with_equal_split(problem, count), *costs, story)


@claim(
    "proposition-3",
    "For Zipf popularity the split (18) is optimal, with K* from a square root.",
    CONVEX,
    correction="K* needs the z-th root. The index may have been lost in our transcription",
)
def proposition_3(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    for z in _EXPONENTS:
        for cached, count in ((2, 3), (3, 12), (6, 12), (9, 5)):
            problem = zipf(rng, z, cached, count)
            items = weights(problem)
            caches = printed.zipf_caches(items, fraction(z if amended else printed.ROOT))
            split = printed.zipf_split(items, fraction(z), caches)
            yield is_optimal(problem, split, _as_in_the_proof(count, caches))


@claim(
    "remark-2",
    "At z = 2 every cache of the optimal policy has the share √(c_a·λ/(β·c_f·p₀)).",
    "the split (10), in rational arithmetic",
    correction="all but cache K*−1 do. It takes what is left, which is less if K* ≤ N",
)
def remark_2(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    for cached in range(2, 22):
        problem = zipf(rng, 2.0, cached, cached + 1)
        items = weights(problem)
        split, said = printed.nested_split(items), rational.sqrt(items[0][0] / items[0][1])
        if amended:
            yield at_most(problem, split.pop(-2), said, "cache K*−1 has {}, the others {}")
        odd = max(split, key=lambda share: abs(share - said))
        # The rates of a Zipf law are doubles, and so are off by 1e-16.
        yield equal(problem, said, odd, "the remark gives {}, and one cache has {}", 1e-12)


@claim(
    "unpopular-items",
    "Under Zipf popularity, the items that are left out of every cache are the least popular.",
    "the convex model",
)
def unpopular_items(rng: Generator) -> Iterator[Trial]:
    for z in _EXPONENTS:
        for cached in (1, 4, 9):
            problem = zipf(rng, z, cached, 12)
            held, rates = solved(problem, "convex").copies > 0, problem.items.request_rate
            story = "an item left out has a request rate of {}, and one that is cached {}"
            yield below(problem, rates[~held].max(), rates[held].min(), story)


@claim(
    "load-and-items",
    "Under Zipf popularity, caches with higher load generally hold fewer, more popular items.",
    "caches 1 to Q−1 of (10), in rational arithmetic, asking only that most of them agree",
    instead="that is so for every pair when z < 2, and the reverse is so when z > 2",
)
def load_and_items(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    for z in (4.0, 3.0, 2.5, 2.1, 1.9, 1.5, 1.0, 0.5):
        for cached in (4, 6, 12):
            problem = zipf(rng, z, cached, cached + 1)
            # Cache k holds the k most popular items.
            loads = printed.nested_split(weights(problem))[:-2]
            rising = 100 * sum(x < y for x, y in pairwise(loads)) // (len(loads) - 1)
            story = (
                f"the cache with 1 item has a load of {float(loads[0]):.4g} and that with "
                f"{len(loads)} has {float(loads[-1]):.4g}; load rises at {{}}% of the steps"
            )
            if amended:
                yield equal(problem, rising, 100 * (z > 2), story)
            else:
                yield below(problem, rising, 50, story)
