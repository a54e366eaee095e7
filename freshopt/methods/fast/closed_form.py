"""The method ``closed-form``: Theorem 1 or Proposition 4.

With no limits, every item takes its own best hit ratio, or with equal shares its best number of
copies. The sum of those least costs is both the policy's cost and the bound. ``theory`` has the
paper's formulae for the linear ageing cost; any other takes a root search for each item.
"""

import numpy as np

from freshopt.core.evaluate import evaluate
from freshopt.core.minimiser import blocks
from freshopt.core.problem import Problem
from freshopt.core.replicas import spread
from freshopt.core.search import Search
from freshopt.theory import proposition4, theorem1


def fits(problem: Problem) -> bool:
    """Whether Theorem 1's policy keeps the count of caches and the share bounds, if any."""
    if problem.kind != "few":
        return True
    cost, count = problem.form.paper_cost, problem.caches.count or 0
    # The first few items nearly always need too many caches, which spares a search for all the y*.
    for block in (next(blocks(len(cost))), slice(None)):
        policy = theorem1.nested_policy(cost[block].best_miss())
        if len(policy.split) > count:
            return False
    return evaluate(problem, policy).feasible


def solve(search: Search) -> None:
    """Theorem 1 or Proposition 4. For the linear cost, the bound is the paper's formula."""
    problem = search.problem
    cost, count = problem.form.paper_cost, problem.caches.count or 0
    if not cost.linear:
        _by_root_search(search)
    elif problem.kind == "equal":
        copies = proposition4.replicas(cost.a, cost.b, count)
        search.offer(spread(problem.caches.shares, copies))
        search.prove(float(cost((count - copies) / count).sum()), "certificate")  # equation (20)
    else:
        search.offer(theorem1.optimal_policy(problem))
        search.prove(theorem1.optimal_cost(problem), "certificate")


def _by_root_search(search: Search) -> None:
    """Items that are not reached in time stay uncached, and count for nothing in the bound."""
    problem = search.problem
    cost, count, equal = problem.form.paper_cost, problem.caches.count or 0, problem.kind == "equal"
    miss, least = np.ones(len(cost)), np.zeros(len(cost))
    copies = np.zeros(len(cost), np.int64)
    for block in blocks(len(cost), search.deadline):
        if equal:
            copies[block] = proposition4.replicas_for(cost[block], count)
            miss[block] = (count - copies[block]) / count
        else:
            miss[block] = cost[block].best_miss()
        least[block] = cost[block](miss[block])
    search.offer(spread(problem.caches.shares, copies) if equal else theorem1.nested_policy(miss))
    search.prove(float(least.sum()), "certificate")
