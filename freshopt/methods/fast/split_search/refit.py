"""Improve a policy under limits: the best placement for its split, and the reverse, in turn."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from freshopt.core.parts import LIMIT_TOLERANCE
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.split_search.deadline import check_time
from freshopt.methods.fast.split_search.fixed_split import attempt
from freshopt.methods.fast.split_search.layout import Layout

#: A set of caches has to fit in the bits of one double.
_MOST_CACHES = 52
#: Turns of placement and split; nearly all the gain comes in the first two.
_TURNS = 6
#: One refit may shrink a miss share only this much, as an item's cost grows steeply near 0.
_SHRINK = 1e-3


def alternate(search: Search, split: Floats, leeway: float = 0.0) -> float:
    """Offer the policies on the way from a split to a local optimum; the last placement's gap.

    The first placement may break the limits on miss shares by the fraction ``leeway``. That finds
    those which keep them only in a sliver of splits, or at a single one.
    """
    gap = max(search.target_gap / 4, min(search.gap / 20, 1e-3))
    inner = attempt(search, split, gap=gap, part=1 / 6, leeway=leeway)
    for _ in range(_TURNS):
        if inner.policy is None or not search.remaining:
            break
        before, policy = search.cost, refitted(search, inner.policy)
        if policy is None or not search.offer(policy) or search.policy is not policy:
            break
        inner = attempt(search, policy.split, gap=gap, part=1 / 6)
        if before - search.cost < abs(search.cost) * gap / 2:
            break
    return inner.gap


@np.errstate(all="ignore")
def refitted(search: Search, policy: Policy) -> Policy | None:
    """The same placement at the best shares that keep the limits on misses and on shares.

    The policy itself need not keep them, and the result is not checked. Idle caches stay idle.
    """
    problem = search.problem
    layout, used = Layout(problem), policy.split > 0
    if np.count_nonzero(counted := used | (not layout.idle_empty)) > _MOST_CACHES:
        return None
    (sets, row), split = _distinct_sets(policy, counted), np.zeros(len(used))
    split[used] = _best_shares(search, policy.split[used], sets[:, used], row)
    for first, second in itertools.combinations(np.flatnonzero(split > 0), 2):
        together = split[first] + split[second]
        alike = split[first] > 0 and (sets[:, first] == sets[:, second]).all()
        if alike and layout.idle_empty and together <= problem.caches.share_bounds[1]:
            split[[first, second]] = together, 0  # Proposition 2
    return layout.policy(split / split.sum(), sets, row) if abs(split.sum() - 1) < 1e-9 else None


def _distinct_sets(policy: Policy, counted: Bools) -> tuple[Bools, Ints]:
    """The sets, among some caches, that hold the items; and which each item has, or −1."""
    item, start, stop = policy.runs
    bit, (cached, own) = np.append(0, np.cumsum(counted)), np.unique(item, return_inverse=True)
    codes = np.bincount(own, 2.0 ** bit[stop] - 2.0 ** bit[start], len(cached))
    row = np.full(policy.item_count, -1)
    codes, row[cached] = np.unique(codes.astype(np.int64), return_inverse=True)
    return (codes[:, None] >> bit[:-1] & 1 > 0) & counted, row


def _best_shares(search: Search, start: Floats, sets: Bools, row: Ints) -> Floats:
    """The shares are found as multiples x of ``start``, as some may be a billionth of others."""
    problem = search.problem
    lacking, cached = ~sets * start, np.flatnonzero(row >= 0)
    cost, own = problem.form.paper_cost[cached], row[cached]
    floor = np.zeros(len(sets))
    floor[own[cost.must_miss]] = _SHRINK * lacking.sum(axis=1)[own[cost.must_miss]]
    matrix, side = _constraints(problem, start, sets, row, floor)
    if cost.linear:  # the items of a set cost what one with their totals does
        a, b = (np.bincount(own, x, len(sets)).astype(float) for x in (cost.a, cost.b))
        cost, own = replace(cost, a=a, b=b), np.arange(len(sets))

    def objective(x: Floats, unit: float) -> tuple[float, Floats]:
        check_time(search)
        miss = np.clip(lacking @ x, floor * _SHRINK, 1)[own]
        slopes = np.bincount(own, cost.slope(miss), len(sets))
        return float(cost(miss).sum()) / unit, np.nan_to_num(slopes) @ lacking / unit

    ones = np.ones(len(start))
    constraints = [
        {"type": "eq", "fun": lambda x: start @ x - 1, "jac": lambda _: start},
        {"type": "ineq", "fun": lambda x: matrix @ x - side, "jac": lambda _: matrix},
    ]
    unit = objective(ones, 1.0)[0] or 1.0
    if not (np.isfinite(unit) and np.isfinite(side).all()):
        return 0 * start
    x = minimize(objective, ones, (unit,), "SLSQP", jac=True, constraints=constraints, tol=1e-13).x
    # The limits that are nearly met are then met to the last digit, as far as they all can be.
    for nearly in (1e-8, 1e-11, 1e-14):
        met = matrix @ x - side < nearly
        equations = np.vstack([start, matrix[met]])
        exact = x + np.linalg.pinv(equations) @ (np.append(1, side[met]) - equations @ x)
        if (matrix @ exact - side >= -LIMIT_TOLERANCE / 4).all():
            break
    return np.where(exact > 1e-10, start * exact, 0)


def _constraints(
    problem: Problem, start: Floats, sets: Bools, row: Ints, floor: Floats
) -> tuple[Floats, Floats]:
    """The limits on the multiples, as matrix·x ≥ side with rows of length 1."""
    form, others, row = problem.form.take(np.flatnonzero(row >= 0)), row < 0, row[row >= 0]
    lacking, holding = ~sets * start, sets * start
    least, most = np.zeros(len(sets)), np.ones(len(sets))
    # Half the tolerance is used, and the rest left for rounding.
    stated = form.miss_range[0]
    np.maximum.at(least, row, np.where(stated < 1, stated * (1 - LIMIT_TOLERANCE / 2), 1))
    np.minimum.at(most, row, form.miss_range[1] * (1 + LIMIT_TOLERANCE / 2))
    low, high = problem.caches.share_bounds
    rows: list[tuple[Floats, Floats | float]] = [(np.diag(start), low), (-np.diag(start), -high)]
    for end, sign in ((np.maximum(least, floor), 1), (most, -1)):
        near_one = end > 0.5  # the hit ratio then has more digits
        left, right = np.where(near_one[:, None], -holding, lacking), end - near_one
        binds = sets.any(axis=1) & (end != (sign < 0))
        rows.append((sign * left[binds], sign * right[binds]))
    for whole, part in zip(problem.form.rows, form.rows, strict=True):
        if part.counts == "misses":
            weights = np.bincount(row[part.items], part.weight, len(sets))
            uncached = whole.weight.sum(where=others[whole.items]) * start
            rows.append((-weights[None] @ lacking - uncached, -part.allowed))
    matrix = np.vstack([left for left, _ in rows])
    side = np.concatenate([np.broadcast_to(right, len(left)) for left, right in rows])
    norm = np.abs(matrix).sum(axis=1)
    return matrix[norm > 0] / norm[norm > 0, None], side[norm > 0] / norm[norm > 0]
