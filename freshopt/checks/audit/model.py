"""Section II: the cost of a policy."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from freshopt.checks import rational
from freshopt.checks.audit import printed
from freshopt.checks.audit.claim import Trial, claim, equal
from freshopt.checks.audit.instances import given
from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.simulation.simulate import simulate


@claim("lemma-1", "Equation (1) is the system's cost per unit time.", "event-by-event simulation")
def lemma_1(rng: Generator) -> Iterator[Trial]:
    for _ in range(8):
        problem = given(rng, items=3, caches=4)
        split = rational.shares(problem.caches.shares)
        # The largest cache stays empty, so that ages settle within the run.
        spare = np.argsort(problem.caches.shares)[:-1]
        sets = [rng.choice(spare, copies, replace=False).tolist() for copies in (1, 2, 3)]
        said = printed.cost(rational.weights(problem), [rational.hit_ratio(split, s) for s in sets])
        search = Search(problem)
        search.offer(Policy(problem.caches.shares, sets))
        run = simulate(search.solution(), requests=1_000_000, seed=int(rng.integers(2**32)))
        low, high = run.interval or (run.cost, run.cost)
        story = "(1) gives {}, and a million requests cost {}"
        # Three half-widths of the 95% interval, so that chance does not decide a verdict.
        yield equal(problem, said, run.cost, story, 1.5 * (high - low) / run.cost)


@claim(
    "lemma-1-age",
    "Equation (2) is the mean age of a copy.",
    "the balance equations of its Markov chain, solved numerically",
)
def lemma_1_age(rng: Generator) -> Iterator[Trial]:
    for _ in range(50):
        problem = given(rng, items=1, caches=2)
        requests, updates = problem.items.request_rate[0], problem.items.update_rate[0]
        y = problem.caches.shares.min()
        # Age j > 0 is entered by an update from j − 1, and left by an update or a miss.
        chances = np.cumprod([1.0] + [updates / (updates + requests * (1 - y))] * 2000)
        found = float(np.average(np.arange(len(chances)), weights=chances))
        said = printed.mean_age(*map(rational.fraction, (requests, updates, y)))
        yield equal(problem, said, found, "(2) gives {}, the chain {}", 1e-9)
