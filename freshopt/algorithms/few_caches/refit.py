"""Improve a policy under limits: the best placement for its split, and the reverse, in turn."""

import dataclasses

import numpy as np
from scipy.optimize import minimize

from freshopt.algorithms.few_caches.trials import attempt
from freshopt.core.ceilings import MAX_MAGNITUDE
from freshopt.core.distinct import distinct_rows
from freshopt.core.policy import Policy
from freshopt.core.problem import LIMIT_TOLERANCE, Problem
from freshopt.core.search import Search
from freshopt.core.validate import Floats, Ints

#: A set of caches has to fit in the bits of one number.
_MOST_CACHES = 52


def alternate(search: Search, split: Floats, leeway: float = 0.0) -> None:
    """Offer the policies on the way from a split to a local optimum.

    The first placement may exceed the limits on age and origin rate by the fraction ``leeway``.
    That finds those which keep them only in a sliver of splits, or at a single one.
    """
    problem, limits = search.problem, search.problem.limits
    gap = search.target_gap / 4
    eased = {name: getattr(limits, name) for name in ("mean_age", "origin_rate")}
    eased = {name: min(x * (1 + leeway), MAX_MAGNITUDE) for name, x in eased.items() if x}
    inner = attempt(
        search, split, gap=gap, part=1 / 16, limits=dataclasses.replace(limits, **eased)
    )
    for _ in range(6):
        if inner.policy is None or np.count_nonzero(split) > _MOST_CACHES or not search.remaining:
            return
        if (policy := refitted(problem, inner.policy)) is None:
            return
        if not isinstance(problem.caches.capacity, tuple):
            policy = policy.without_idle_caches()
        before = search.cost
        if not search.offer(policy) or search.policy is not policy:
            return
        inner = attempt(search, policy.split, gap=gap, part=1 / 16)
        if search.cost > before * (1 - gap / 4):
            return


def refitted(problem: Problem, policy: Policy) -> Policy | None:
    """The same placement at the best shares that keep the limits on age, origin rate and shares.

    The policy itself need not keep them. The result is not checked, and caches that are idle stay
    so.
    """
    used = np.flatnonzero(policy.split)
    start = policy.split[used]
    lacking, a, b, rate, least = _by_set(problem, policy, used)
    # Shares are measured against their present values, as some may be a billionth of others.
    lacking = lacking * start
    low, high = problem.caches.share_bounds
    floor = np.where(a > 0, 1e-3 * lacking.sum(axis=1), 0)
    rows = [lacking, np.diag(start), -np.diag(start)]
    sides = [
        np.maximum(least / (1 - LIMIT_TOLERANCE / 2), floor),
        0 * start + low,
        0 * start - high,
    ]
    if problem.limits.origin_rate is not None:
        rows.append(-(rate @ lacking)[None])
        sides.append(np.array([-problem.limits.origin_rate]))
    matrix, side = np.vstack(rows), np.concatenate(sides)
    norm = np.abs(matrix).sum(axis=1)
    matrix, side = matrix[norm > 0] / norm[norm > 0, None], side[norm > 0] / norm[norm > 0]

    def cost(x: Floats) -> tuple[float, Floats]:
        miss = np.maximum(lacking @ x, np.maximum(floor / 2, 1e-150))
        return float((b * miss + a / miss).sum()), (b - a / miss / miss) @ lacking

    unit = cost(np.ones(len(used)))[0] or 1.0
    a, b = a / unit, b / unit
    x = minimize(
        cost,
        np.ones(len(used)),
        jac=True,
        method="SLSQP",
        constraints=[
            {"type": "eq", "fun": lambda x: start @ x - 1, "jac": lambda x: start},
            {"type": "ineq", "fun": lambda x: matrix @ x - side, "jac": lambda x: matrix},
        ],
        options={"ftol": 1e-13, "maxiter": 100},
    ).x
    if not np.isfinite(x).all():
        return None
    # The limits that are met are then met to the last digit.
    met = matrix @ x - side < 1e-8
    equations = np.vstack([start, matrix[met]])
    x += np.linalg.lstsq(equations, np.append(1, side[met]) - equations @ x)[0]
    split = np.zeros(len(policy.split))
    split[used] = np.where(x > 1e-10, start * x, 0)
    if abs(split.sum() - 1) > 1e-9:
        return None
    return Policy.from_runs(split / split.sum(), policy.item_count, *policy.runs)


def _by_set(problem: Problem, policy: Policy, used: Ints) -> tuple[Floats, ...]:
    """The distinct sets of caches that lack an item, with their items' totals and least miss."""
    item, start, stop = policy.runs
    place = 2.0 ** np.searchsorted(used, np.arange(len(policy.split) + 1))
    held = np.bincount(item, place[stop] - place[start], policy.item_count)
    first, _, which = distinct_rows(held)
    codes = held[first].astype(np.int64)
    lacking = 1.0 - (codes[:, None] >> np.arange(len(used)) & 1)
    least = np.zeros(len(codes))
    np.maximum.at(least, which[item], problem.least_miss[item])
    a, b, rate = (np.bincount(which, x) for x in (problem.a, problem.b, problem.items.request_rate))
    # An item that is in no cache costs the same at every split.
    return lacking, a * (codes > 0), b * (codes > 0), rate, least * (codes > 0)
