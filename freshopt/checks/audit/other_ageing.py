"""Footnote 2: ageing costs other than the linear one, and how far Theorem 1 carries over.

The paper gives no formula for these. ``said_cost`` is the one that its argument leads to; what it
is held against is the Markov chain of Figure 2, and the convex model.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from freshopt.checks.audit.claim import SOLVER, Trial, at_most, claim, equal
from freshopt.checks.audit.instances import catalogue, solved
from freshopt.core.ageing import MAX_POWERS
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats

#: Versions 1 to 600. With the rates and shares tried here, a copy is hardly ever further behind.
_VERSIONS = np.arange(1.0, 601)
#: h(1), h(2), …, whose last value holds from there on.
CONVEX_COSTS = {
    "Δ²": _VERSIONS**2,
    "Δ^1.5": _VERSIONS**1.5,
    "Δ³": _VERSIONS**3,
    "max(0, Δ − 2)": np.maximum(_VERSIONS - 2, 0),
}
OTHER_COSTS = {
    "1 once stale": np.ones(1),
    "√Δ up to Δ = 9": np.sqrt(_VERSIONS[:9]),
    "5 from Δ = 4 on": np.array([0.0, 0, 0, 5]),
    "1, and 9 from Δ = 6 on": np.array([1.0, 1, 1, 1, 1, 9]),
}
#: Every split of three caches into twelfths is enumerated.
_PARTS = 12
#: What sums of doubles may be off by.
_ROUNDING = 1e-9

_AGAINST = (
    "the convex model, and every placement under every split of three caches into twelfths, "
    "priced by the Markov chain of the age"
)


def said_cost(problem: Problem, h: Floats, miss: Floats) -> Floats:
    """Each item's b·m + c_a·r·(1 − m)·Σ_j (h(j) − h(j − 1))·q^j, where q = λ/(λ + r·m)."""
    rate, updates = problem.items.request_rate, problem.items.update_rate
    mean = np.polyval([*np.diff(h, prepend=0)[::-1], 0], updates / (updates + rate * miss))
    return rate * (problem.fetch_cost * miss + problem.age_cost * (1 - miss) * mean)


def said_miss(problem: Problem, h: Floats) -> Floats:
    """1 − y*: where each cost stops falling, by a bisection that only convexity would justify."""
    low, high = np.zeros(len(problem.items)), np.ones(len(problem.items))
    for _ in range(30):
        middle = (low + high) / 2
        left, right = said_cost(problem, h, middle * np.array([[1 - 1e-6], [1 + 1e-6]]))
        low, high = np.where(right < left, middle, low), np.where(right < left, high, middle)
    return np.where(low > 0, high, 0.0)


def _chain_cost(problem: Problem, h: Floats, miss: Floats) -> Floats:
    """Each item's cost, from the balance equations. The last state stands for all later ones."""
    rate, updates = problem.items.request_rate, problem.items.update_rate
    refreshes = rate * miss
    chance, mean = refreshes / (updates + refreshes), 0.0
    left = 1 - chance
    for penalty in h[:-1]:
        chance = chance * updates / (updates + refreshes)
        mean, left = mean + chance * penalty, left - chance
    # What enters the last state by an update leaves it by a refresh.
    left = np.divide(chance * updates, refreshes, out=left, where=refreshes > 0)
    return problem.fetch_cost * refreshes + problem.age_cost * (rate - refreshes) * (
        mean + left * h[-1]
    )


def _staircase_cost(problem: Problem, h: Floats) -> float:
    """The cost of the split (10) and the placement of Theorem 1's proof, built on these y*."""
    hit = 1 - said_miss(problem, h)
    order = np.argsort(-hit)
    split = np.append(-np.diff(hit[order], append=0), 1 - hit.max())
    missed = np.array([split[:rank].sum() + split[-1] for rank in np.argsort(order)])
    return float(_chain_cost(problem, h, missed).sum())


def _enumerated(by_parts: Floats) -> float:
    """The least cost over all splits and placements, given each item's at each miss share."""
    sets = np.array(list(itertools.product([0, 1], repeat=3)))
    splits = (s for s in itertools.product(range(_PARTS + 1), repeat=3) if sum(s) == _PARTS)
    return min(by_parts[sets @ split].min(axis=0).sum() for split in splits)


def _trials(rng: Generator, costs: dict[str, Floats]) -> Iterator[Trial]:
    for (name, h), count in itertools.product(costs.items(), (1, 2, 4)):
        problem = catalogue(rng, count, count // 2)
        problem = replace(problem, age_cost=problem.age_cost * rng.choice([0.5, 1, 2]))
        stated = "quadratic" if name == "Δ²" else tuple(h)
        case = replace(problem, ageing=stated) if (np.diff(h) >= 0).all() else problem
        built, lead = _staircase_cost(problem, h), f"with h = {name}, "
        grid = _chain_cost(problem, h, np.arange(_PARTS + 1)[:, None] / _PARTS)
        story = "the construction costs {}, and the best policy enumerated {}"
        yield at_most(case, built, _enumerated(grid), lead + story, _ROUNDING)
        middle, chord = grid[1:-1], (grid[:-2] + grid[2:]) / 2
        worst = np.argmax(middle / chord)
        story = "an item costs {} where the chord between its neighbours is at {}"
        yield at_most(case, middle.flat[worst], chord.flat[worst], lead + story, _ROUNDING)
        if case is not problem and (stated == "quadratic" or len(h) <= MAX_POWERS):
            least = float(_chain_cost(problem, h, solved(case, "convex").miss_ratio).sum())
            story = "the construction costs {}, the solver's policy {}"
            yield equal(case, built, least, lead + story, SOLVER)


@claim(
    "footnote-2",
    "The linear ageing cost can be generalised to convex ones: an item's cost stays convex in y, "
    "and Theorem 1's construction on the new y* solves (4).",
    _AGAINST,
)
def footnote_2(rng: Generator) -> Iterator[Trial]:
    yield from _trials(rng, CONVEX_COSTS)


@claim(
    "footnote-2-monotone",
    "Not in the paper: the same is true of every ageing cost that never falls, convex or not.",
    _AGAINST,
)
def footnote_2_monotone(rng: Generator) -> Iterator[Trial]:
    drawn = (np.cumsum(rng.choice([0, 0, 1, 4], 6)) + 0.5 for _ in range(4))
    yield from _trials(rng, OTHER_COSTS | {", ".join(f"{x:g}" for x in h): h for h in drawn})
