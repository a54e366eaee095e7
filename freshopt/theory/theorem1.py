"""Theorem 1: the best policy when any number of caches may be used.

Each item's cost is least at y* = max(0, 1 − √(a/b)), equation (15). With the items in order of
y*, cache k takes the share y*_k − y*_(k+1) and holds items 1 to k, so that every item gets exactly
its y*. One more cache takes the remaining 1 − y*_1 and stays empty, as the theorem's proof has it
(equation (11) as printed fills it with the items that are not worth caching). The construction
holds for any ageing cost, with that cost's y*.
"""

import numpy as np

from freshopt.core.distinct import in_order
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats

#: Miss shares this close, relatively, are one value that was rounded in different ways.
_TIE = 1e-13


def least_costs(a: Floats, b: Floats) -> Floats:
    """Each item's term of C*: b − (√a − √b)² of equation (12), in a form that does not cancel."""
    root = np.sqrt(a)
    return np.where(a < b, root * (2 * np.sqrt(b) - root), b)


def optimal_cost(problem: Problem) -> float:
    """C*, equation (12): every item at its y*, which no caches or limits can improve on."""
    cost = problem.form.paper_cost
    if cost.linear:
        return float(least_costs(problem.a, problem.b).sum())
    return float(cost(cost.best_miss()).sum())


def nested_policy(miss: Floats) -> Policy:
    """Equations (10) and (11): a policy that gives each item the miss share asked for.

    Items whose shares tie use one cache (Proposition 2) and get the largest of the tied values,
    so no cache has a share of zero and no item is staler than was asked.
    """
    cached = np.flatnonzero(miss < 1 - _TIE)
    if not len(cached):
        return Policy.empty([1.0], len(miss))
    levels, first = _levels(miss[cached])
    split = np.diff(levels, append=1.0)
    if levels[0] > 0:
        split = np.append(split, levels[0])
    stop = np.full(len(cached), len(levels), np.int32)
    return Policy.from_runs(split, len(miss), cached, first, stop)


def optimal_policy(problem: Problem) -> Policy:
    """The policy of Theorem 1."""
    return nested_policy(problem.form.convex_cost.best_miss())


def _levels(values: Floats) -> tuple[Floats, np.ndarray]:
    """The distinct values in rising order, and the index of each value among them."""
    rising, order = (values, slice(None)) if (values[1:] >= values[:-1]).all() else in_order(values)
    ends = np.append(rising[1:] > rising[:-1] * (1 + _TIE), True)
    index = np.empty(len(values), np.int32)
    index[order] = np.cumsum(ends, dtype=np.int32) - ends
    return rising[ends], index
