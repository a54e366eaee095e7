"""What a solution says besides its policy: comparisons, the price of the age limit, and notes."""

import time
from dataclasses import replace

import numpy as np

from freshopt.core.caches import Caches
from freshopt.core.display import finite
from freshopt.core.evaluate import evaluate
from freshopt.core.items import Items
from freshopt.core.limits import MeanAge
from freshopt.core.minimiser import blocks
from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.methods.related import OVERTIME, aside, restated
from freshopt.theory import theorem1

#: A plan that is only compared with is solved to no finer a gap than this, if that takes long.
_ROUGH_GAP = 1e-5


def explain(search: Search) -> None:
    """Add to a finished search what its reader will ask next."""
    problem, policy = search.problem, search.policy
    if problem.previous is not None:
        search.notes += problem.previous.notes(problem)
    if policy is None:
        return
    if problem.kind == "few":
        _compare_splits(search)
    if problem.previous is not None and (unchanged := problem.previous.unchanged(problem)):
        _compare(search, "unchanged", unchanged, "Changing nothing")
    if problem.items.cache_rates is not None:
        _compare_demand(search)
    if problem.limits.mean_age is not None:
        _price_age(search, policy, problem.limits.mean_age)
    never = np.count_nonzero((policy.miss_ratio == 0) & (problem.a > 0))
    if never and not problem.refresh.timers:
        search.notes.append(
            f"{never:,} of the items that change never miss, so their copies are never refreshed "
            "and end up always stale. This ageing cost charges only a finite amount for that."
        )


def _compare(search: Search, key: str, policy: Policy, words: str) -> None:
    other = evaluate(search.problem, policy)
    if np.isfinite(other.cost):
        search.references[key] = other.cost
    else:
        search.notes.append(f"{words} costs infinitely much: it never refreshes some copies.")
    if other.broken:
        search.notes.append(f"{words} is not allowed: {other.broken[0]}.")


def _compare_splits(search: Search) -> None:
    problem = search.problem
    ideal = _ideal_cost(search)
    references = {} if ideal is None else {"ideal": ideal}
    if "equal_split" not in search.references:
        caches = Caches("equal", problem.caches.count, problem.caches.capacity)
        equal = aside(search, replace(problem, caches=caches), 10.0)
        if equal.policy is not None:
            references["equal_split"] = equal.cost
    search.references = references | search.references


def _ideal_cost(search: Search) -> float | None:
    """C*; or None if the root search that some ageing costs need for it runs out of time."""
    cost = search.problem.form.convex_cost
    if cost.linear:
        return theorem1.optimal_cost(search.problem)
    least = np.full(len(cost), np.nan)
    for block in blocks(len(cost), search.deadline + OVERTIME):
        least[block] = cost[block](cost[block].best_miss())
    return finite(float(least.sum()))


def _compare_demand(search: Search) -> None:
    """Plan as if every cache saw the same popularity, and price that plan on the real demand."""
    problem, items = search.problem, search.problem.items
    pooled = Items(
        items.request_rate, items.update_rate, fetch_cost=items.fetch_cost, age_cost=items.age_cost
    )
    caches = Caches(problem.caches.shares)
    seconds = time.monotonic() - search.started
    gap = max(search.target_gap, _ROUGH_GAP) if seconds > 1 else search.target_gap
    alike = restated(problem, problem.form.parts, items=pooled, caches=caches)
    if (plan := aside(search, alike, max(seconds, 3.0), gap=gap).policy) is not None:
        _compare(search, "same_popularity", plan, "A plan for one popularity at every cache")


def _price_age(search: Search, policy: Policy, limit: float) -> None:
    """Say what one more version of mean age would save. That limit is no row, so has no price."""
    if search.gap > search.target_gap:
        return
    if search.problem.kind == "free":
        saving = _rate_of_saving(search, policy, limit) if limit else None
    else:
        saving = _saving_by_solving(search, limit) if search.remaining else None
    if saving is not None:
        search.prices = {**search.prices, MeanAge.name: saving}


def _rate_of_saving(search: Search, policy: Policy, limit: float) -> float:
    """−d(cost)/d(limit), through the items that it holds at a miss share of λ/(r·limit)."""
    problem, form = search.problem, search.problem.form
    fetch = sum(search.prices.get(row.name, 0) * row.weights(len(form)) for row in form.rows)
    (part,), miss = MeanAge(limit).lower(problem), policy.miss_ratio
    held = np.flatnonzero((miss <= part.least * (1 + 1e-9)) & (miss > 0) & (miss < 1))
    slope = form.convex_cost.plus(fetch)[held].slope(miss[held])
    return float(slope.clip(0) @ miss[held]) / limit


def _saving_by_solving(search: Search, limit: float) -> float | None:
    """With a count of caches the cost falls in steps, so solve again with the limit one higher."""
    problem = search.problem
    looser = replace(problem, limits=replace(problem.limits, mean_age=limit + 1))
    other = aside(search, looser, max(2 * (time.monotonic() - search.started), 1.0))
    if other.gap > other.target_gap:
        return None
    return search.cost - other.cost if other.cost < search.bound * (1 - 1e-12) else 0.0
