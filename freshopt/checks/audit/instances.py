"""Seeded instances with short numbers, and their optima by means that use no closed form."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from freshopt.checks import rational
from freshopt.checks.audit.claim import SOLVER, Trial, equal
from freshopt.checks.rational import Cost, Weights
from freshopt.checks.small_problems import random_split, rounded
from freshopt.core.caches import Caches
from freshopt.core.errors import SolverError
from freshopt.core.items import Items
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.solving.solve import solve

ENUMERATION = "enumeration, in rational arithmetic"
CONVEX = "the convex model, with both policies priced in rational arithmetic"


def catalogue(rng: np.random.Generator, cached: int, worthless: int = 0) -> Problem:
    """Items in order of y*: some worth caching, with y* from about 0.05 to 0.9, then some not."""
    fetch, age = rng.choice([0.5, 1.0, 2.0], 2)
    requests = rng.integers(1, 10, cached + worthless)
    rho = np.append(rng.uniform(0.1, 0.95, cached) ** 2, rng.uniform(1.1, 3, worthless))
    updates = rounded(rho * requests * fetch / age)
    order = np.argsort(updates / requests)
    return Problem(Items(requests[order], updates[order]), fetch, age)


def given(rng: np.random.Generator, items: int, caches: int) -> Problem:
    """Items worth caching, and a random split."""
    return replace(catalogue(rng, items), caches=Caches(random_split(rng, caches)))


def with_equal_split(problem: Problem, count: int) -> Problem:
    """The same items over equal caches."""
    return replace(problem, caches=Caches("equal", count))


def zipf(rng: np.random.Generator, z: float, cached: int, count: int) -> Problem:
    """A Zipf catalogue of ``count`` items, of which ``cached`` would be worth caching."""
    top = Items.zipf(count, z, 5.0, 0.0).request_rate[0]
    updates = rounded(top / (cached + rng.uniform(0.2, 0.8)) ** z, 3)
    return Problem(Items.zipf(count, z, 5.0, updates), age_cost=1.0)


def solved(problem: Problem, method: str) -> Policy:
    """The policy that a solver model proves optimal."""
    solution = solve(problem, method=method, gap=SOLVER / 2, check=False)
    if solution.interrupted:
        raise KeyboardInterrupt
    if solution.status != "optimal" or solution.policy is None:
        raise SolverError(
            f"Method {method} ended as {solution.status} on {problem!r} of the audit. "
            "Try another --seed."
        )
    return solution.policy


def is_optimal(
    problem: Problem, split: Sequence[Fraction], sets: Sequence[Collection[int]]
) -> Trial:
    """The trial of a printed policy against the convex model."""
    if min(split) < -1e-12:
        return Trial(problem, 1.0, f"one share is {float(min(split)):.9g}", SOLVER)
    cost = rational.cost(rational.weights(problem), split, sets)
    least = rational.policy_cost(problem, solved(problem, "convex"))
    return equal(problem, cost, least, "the policy costs {}, the solver's {}", SOLVER)


def best_replicas(items: Weights, count: int) -> tuple[list[int], Cost]:
    """Each item's best number of copies over equal caches (the larger at a tie), and the cost."""
    best = [
        min((rational.item_cost(a, b, Fraction(r, count)), -r) for r in range(count + 1))
        for a, b in items
    ]
    return [-r for _, r in best], sum(cost for cost, _ in best)
