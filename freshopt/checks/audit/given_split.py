"""Section III, first part: the placement for a given split."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

from numpy.random import Generator

from freshopt.checks import rational
from freshopt.checks.audit import printed
from freshopt.checks.audit.claim import Trial, at_most, claim
from freshopt.checks.audit.instances import ENUMERATION, given
from freshopt.checks.hunt import hunt
from freshopt.checks.rational import hit_ratio, item_cost, subsets
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem


def two_knapsacks(a: Fraction, b: Fraction, split: Sequence[Fraction]) -> set[int]:
    """The cheaper of the nearest sums of shares on either side of y*."""
    hits = {held: hit_ratio(split, held) for held in subsets(len(split))}
    under = [held for held, y in hits.items() if y == 0 or b * (1 - y) ** 2 >= a]
    over = [held for held, y in hits.items() if b * (1 - y) ** 2 <= a]
    nearest = max(under, key=hits.__getitem__), min(over, key=hits.__getitem__)
    cheaper = min(nearest, key=lambda held: item_cost(a, b, hits[held]))
    return set(cheaper)


def _is_best(problem: Problem, held: set[int], who: str) -> Trial:
    """The trial of the first item's set of caches against every other set."""
    (a, b), split = rational.weights(problem)[0], rational.shares(problem.caches.shares)
    y = hit_ratio(split, held)
    least, best = min(
        (item_cost(a, b, hit_ratio(split, other)), hit_ratio(split, other))
        for other in subsets(len(split))
    )
    story = f"{who} hit ratio {float(y):g} at cost {{}}, and hit ratio {float(best):g} costs {{}}"
    return at_most(problem, item_cost(a, b, y), least, story)


@claim(
    "proposition-1",
    "For a given split, the best set of caches is knapsack (6), or that and the smallest other.",
    f"{ENUMERATION}, with a counterexample shrunk by hunt",
    instead="the cheaper of the largest sum of shares up to y* and the smallest from y* is best",
)
def proposition_1(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    choose = two_knapsacks if amended else printed.knapsack_rule

    def placement(problem: Problem) -> list[set[int]]:
        split = rational.shares(problem.caches.shares)
        return [choose(a, b, split) for a, b in rational.weights(problem)]

    problems = [given(rng, items=1, caches=3 + n % 4) for n in range(200)]
    pairs = (given(rng, items=2, caches=2) for _ in range(200))
    found = hunt(lambda problem: Policy(problem.caches.shares, placement(problem)), problems=pairs)
    for problem in [found.problem, *problems] if found.problem else problems:
        yield _is_best(problem, placement(problem)[0], "the rule picks")


@claim(
    "proposition-1-proof",
    "Condition (7): a set of caches is optimal if adding any one cache to it raises the cost.",
    ENUMERATION,
)
def condition_7(rng: Generator) -> Iterator[Trial]:
    for n in range(100):
        problem = given(rng, items=1, caches=2 + n % 2)
        (a, b), split = rational.weights(problem)[0], rational.shares(problem.caches.shares)
        for held in map(set, subsets(len(split))):
            y, others = hit_ratio(split, held), set(range(len(split))) - held
            # Only sets that the knapsack allows: the proof has no use for the others.
            if y <= printed.best_hit(a, b) and all(
                printed.marginal_cost(a, b, y, split[k]) > 0 for k in others
            ):
                yield _is_best(problem, held, "(7) accepts")
