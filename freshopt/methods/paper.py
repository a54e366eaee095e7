"""The methods that start from the paper's closed forms."""

import numpy as np

from freshopt.algorithms import nearest
from freshopt.core.cost import item_cost
from freshopt.core.evaluate import evaluate
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.replicas import spread
from freshopt.core.search import Search
from freshopt.theory import proposition1, proposition4, theorem1


def closed_form_fits(problem: Problem) -> bool:
    """Whether Theorem 1's policy keeps the count of caches and the share bounds, if any."""
    if problem.kind != "few":
        return True
    policy = theorem1.optimal_policy(problem)
    return len(policy.split) <= (problem.caches.count or 0) and evaluate(problem, policy).feasible


def closed_form(search: Search) -> None:
    """Theorem 1 or Proposition 4. The bound is the paper's formula for the least cost."""
    problem = search.problem
    if problem.kind == "equal":
        shares = problem.caches.shares
        search.offer(spread(shares, proposition4.replicas(problem.a, problem.b, len(shares))))
        search.prove(proposition4.optimal_cost(problem, len(shares)), "certificate")
    else:
        search.offer(theorem1.optimal_policy(problem))
        search.prove(theorem1.optimal_cost(problem), "certificate")


def knapsack(search: Search) -> None:
    """The two knapsacks, which have y* in their definition and so get it as data."""
    from freshopt.solvers import knapsack

    knapsack.solve(search, theorem1.best_miss(search.problem.a, search.problem.b))


def proposition_1(search: Search) -> None:
    """The rule as printed, bounded by the true optimum so that its gap is its true gap."""
    printed = proposition1.printed_policy(search.problem)
    search.offer(printed)
    exact = search.inner(search.problem, gap=0.0)
    nearest.solve(exact)
    search.prove(exact.bound, exact.proof)
    if exact.policy is not None and exact.cost < search.cost * (1 - 1e-12):
        search.notes.append(_where_beaten(search.problem, printed, exact.policy))


def _where_beaten(problem: Problem, printed: Policy, better: Policy) -> str:
    theirs, ours = (item_cost(problem.a, problem.b, p.miss_ratio) for p in (printed, better))
    worst = int(np.argmax(theirs - ours))

    def choice(policy: Policy, cost: float) -> str:
        caches = [k + 1 for k in policy.caches_of(worst)]
        place = f"cache{'s' * (len(caches) > 1)} {', '.join(map(str, caches))}"
        place = place if caches else "no cache"
        return f"{place} (y = {policy.hit_ratio[worst]:.6g}) costs {cost:.9g}"

    count = int(np.count_nonzero(ours < theirs * (1 - 1e-12)))
    return (
        f"Proposition 1 is beaten on {count:,} item{'s' * (count > 1)}. For item "
        f"{problem.items.name(worst)}, its choice of {choice(printed, theirs[worst])}, "
        f"but {choice(better, ours[worst])}."
    )
