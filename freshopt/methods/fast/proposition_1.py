"""The method ``proposition-1``: the paper's rule for a given split, as printed."""

import numpy as np

from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.methods.fast import subset_sums
from freshopt.theory import proposition1


def solve(search: Search) -> None:
    """The rule as printed, bounded by the true optimum so that its gap is its true gap."""
    printed = proposition1.printed_policy(search.problem)
    search.offer(printed)
    exact = search.inner(search.problem, gap=0.0)
    subset_sums.solve(exact)
    search.prove(exact.bound, exact.proof)
    if exact.policy is not None and exact.cost < search.cost * (1 - 1e-12):
        search.notes.append(_where_beaten(search.problem, printed, exact.policy))


def _where_beaten(problem: Problem, printed: Policy, better: Policy) -> str:
    theirs, ours = (problem.form.paper_cost(p.miss_ratio) for p in (printed, better))
    worst = int(np.argmax(theirs - ours))

    def choice(policy: Policy, cost: float) -> str:
        caches = [k + 1 for k in policy.caches_of(worst)]
        noun = "caches" if len(caches) > 1 else "cache"
        place = f"{noun} {', '.join(map(str, caches))}" if caches else "no cache"
        return f"{place} (y = {policy.hit_ratio[worst]:.6g}) costs {cost:.9g}"

    count = int(np.count_nonzero(ours < theirs * (1 - 1e-12)))
    items = "items" if count > 1 else "item"
    return (
        f"Proposition 1 is beaten on {count:,} {items}. For item "
        f"{problem.items.name(worst)}, its choice of {choice(printed, theirs[worst])}, "
        f"but {choice(better, ours[worst])}."
    )
