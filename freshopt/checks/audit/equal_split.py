"""Section IV: the equal split."""

import math
from collections.abc import Iterator
from fractions import Fraction

from numpy.random import Generator

from freshopt.checks import rational
from freshopt.checks.audit import printed
from freshopt.checks.audit.claim import SOLVER, Trial, at_most, claim, equal
from freshopt.checks.audit.instances import (
    ENUMERATION,
    best_replicas,
    catalogue,
    solved,
    with_equal_split,
)
from freshopt.checks.rational import Weights, weights
from freshopt.core.problem import Problem


def _instances(rng: Generator, count: int = 200) -> Iterator[tuple[Problem, Weights, int]]:
    """Problems with one to three items worth caching, each with its weights and its K."""
    for n in range(count):
        caches = int(rng.integers(2, 6 if n % 2 else 30))
        problem = with_equal_split(catalogue(rng, 1 + n % 3, int(n % 5 == 4)), caches)
        yield problem, weights(problem), caches


@claim(
    "lemma-2",
    "Under an equal split, the cost is (20), whichever caches hold the copies.",
    "the fetch and age costs of random placements, in rational arithmetic",
)
def lemma_2(rng: Generator) -> Iterator[Trial]:
    for problem, items, count in _instances(rng):
        sets = [rng.permutation(count)[: rng.integers(count)].tolist() for _ in items]
        said = printed.equal_cost(items, list(map(len, sets)), count)
        found = rational.cost(items, rational.shares(problem.caches.shares), sets)
        yield equal(problem, said, found, "(20) gives {}, and the placement costs {}")


@claim(
    "proposition-4",
    "Under an equal split, (22) is the best number of copies of each item.",
    f"the MIP of (21), and {ENUMERATION}; costs are compared, since two numbers can tie",
)
def proposition_4(rng: Generator) -> Iterator[Trial]:
    for n, (problem, items, count) in enumerate(_instances(rng)):
        sets = map(range, printed.replicas(items, count))
        said = rational.cost(items, [Fraction(1, count)] * count, sets)
        yield equal(problem, said, best_replicas(items, count)[1], "(22) costs {}, the best {}")
        if n < 6:
            least = rational.policy_cost(problem, solved(problem, "mip"))
            yield equal(problem, said, least, "(22) costs {}, the solver's policy {}", SOLVER)


@claim(
    "proposition-5", "(24): an equal split costs at most a constant/K² more than C*.", ENUMERATION
)
def proposition_5(rng: Generator) -> Iterator[Trial]:
    for problem, items, count in _instances(rng):
        excess = best_replicas(items, count)[1] - printed.optimal_cost(items)
        said = printed.cost_gap_bound(items, count)
        yield at_most(problem, excess, said, "the excess is {}, and (24) allows {}")


@claim(
    "proposition-5-proof",
    "The first inequality in the proof of (24) bounds an equal split's cost above C*.",
    ENUMERATION,
    correction="it fails where r*/K is above y*, but the next line of the proof holds without it",
)
def taylor_step(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    for problem, items, count in _instances(rng):
        replicas, cost = best_replicas(items, count)
        pairs = zip(items, replicas, strict=True)
        said = sum(printed.taylor_bounds(a, b, Fraction(r, count))[amended] for (a, b), r in pairs)
        excess = round(Fraction(cost) - printed.optimal_cost(items), 40)  # as roots are rounded
        yield at_most(problem, excess, said, "the excess is {}, and the proof allows {}")


@claim(
    "proposition-5-occupancy",
    "(25) is a lower bound on the extra copies of an equal split, with plain square brackets.",
    ENUMERATION,
    correction="the brackets are the floor of (22). Our transcription may have lost that",
)
def proposition_5_occupancy(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    for problem, items, count in _instances(rng):
        brackets = [printed.unrounded_replicas(a, b, count) for a, b in items]
        said = sum(map(math.floor, brackets) if amended else brackets)
        # Cache k holds k items, unless it has no load.
        loads = printed.nested_split(items)[:-1]
        optimal = sum(k for k, share in enumerate(loads, start=1) if share)
        extra = sum(best_replicas(items, count)[0]) - optimal
        story = "(25) promises {} extra copies, and there are {}"
        yield at_most(problem, said - printed.occupancy_bound(items), extra, story)


@claim(
    "more-caches-cost",
    "The cost of an equal split falls as caches are added.",
    ENUMERATION,
    correction="it never rises when K is multiplied, but one more cache can raise it",
)
def more_caches_cost(rng: Generator, amended: bool = False) -> Iterator[Trial]:
    for problem, items, count in _instances(rng):
        more = count * int(rng.integers(2, 4)) if amended else count + 1
        after, before = (best_replicas(items, k)[1] for k in (more, count))
        yield at_most(problem, after, before, f"{more} caches cost {{}}, and {count} cost {{}}")


@claim("more-caches-occupancy", "An equal split stores no less as caches are added.", ENUMERATION)
def more_caches_occupancy(rng: Generator) -> Iterator[Trial]:
    for problem, items, count in _instances(rng):
        before, after = (sum(best_replicas(items, k)[0]) for k in (count, count + 1))
        story = f"{count} caches store {{}} copies, and one more cache {{}}"
        yield at_most(problem, before, after, story)


@claim(
    "occupancy-growth",
    "The occupancy of an equal split grows at a rate of up to K².",
    f"{ENUMERATION}, taking the exponent of the growth from K to 4K",
)
def occupancy_growth(rng: Generator) -> Iterator[Trial]:
    for _ in range(10):
        problem, count = catalogue(rng, 4), int(rng.integers(100, 150))
        before, after = (sum(best_replicas(weights(problem), k)[0]) for k in (count, 4 * count))
        exponent = round(math.log(after / before, 4), 2)
        story = "the exponent is {}, against {}"
        yield at_most(with_equal_split(problem, count), exponent, printed.GROWTH, story)
