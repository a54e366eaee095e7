"""Sections I and III: among which policies C* is the least cost."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from freshopt.checks import rational
from freshopt.checks.audit import printed
from freshopt.checks.audit.claim import Trial, at_most, claim
from freshopt.checks.audit.instances import given
from freshopt.checks.small_problems import rounded
from freshopt.core.ageing import Linear
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem, paper_workload
from freshopt.core.refresh import Refresh
from freshopt.simulation.formulae import Demand, Formulae
from freshopt.simulation.poisson import measure
from freshopt.simulation.system import Scheme

#: Enough to measure a cost to about 1%; a timer saves ten times that.
_REQUESTS = 40_000
#: The items that one cache holds on the paper's workload.
_KEPT = 500


@claim(
    "global-minimum",
    "Theorem 1's policy achieves the global minimum average cost.",
    "every placement for random splits, and one cache that refreshes on a timer",
    correction=(
        "it is the minimum among policies whose copies are refreshed only by a miss at another "
        "cache; a TTL costs less, as 'freshopt compare' shows"
    ),
)
def global_minimum(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    for count in (1, 1, 1, 2, 2, 2, 3, 3):
        problem = given(rng, items=count, caches=4)
        items, split = rational.weights(problem), rational.shares(problem.caches.shares)
        ratios = [rational.hit_ratio(split, held) for held in rational.subsets(len(split))]
        best = sum(min(rational.item_cost(a, b, y) for y in ratios) for a, b in items)
        least = printed.optimal_cost(items)
        yield at_most(problem, least, best, "C* is {}, and the best placement costs {}")
        if not amended:
            free = Problem(problem.items, problem.fetch_cost, problem.age_cost)
            ttl = rounded(Formulae(Linear()).best_ttl(Demand.of(free)))
            timed = replace(free, refresh=Refresh(timers=True))
            policy, seed = Policy([1.0], [[0]] * count, ttl), int(rng.integers(2**32))
            measured, _ = measure(timed, policy, _REQUESTS * count, seed, None).figures["cost"]
            story = f"C* is {{}}, and in simulation one cache with the TTL {ttl[0]:g} costs {{}}"
            yield at_most(free, least, rational.fraction(measured), story)
    if not amended:
        yield _on_the_workload()


def _on_the_workload() -> Trial:
    problem = paper_workload()
    formulae, kept = Formulae(Linear()), Demand.of(problem).take(np.arange(_KEPT))
    saved = formulae.saving(Scheme("ttl", ttl=formulae.best_ttl(kept)), kept).sum()
    cached = problem.a < problem.b
    weights = zip(*(map(rational.fraction, x[cached]) for x in (problem.a, problem.b)), strict=True)
    least = printed.optimal_cost(list(weights)) + rational.fraction(problem.b[~cached].sum())
    story = f"C* is {{}}, and one cache of {_KEPT} items with a TTL for each costs {{}}"
    return at_most(paper_workload, least, rational.fraction(problem.b.sum() - saved), story)
