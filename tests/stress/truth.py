"""Right answers, found with no code of freshopt's. Brute force itself is in ``support``."""

import math
from dataclasses import replace

import numpy as np
from support import brute_force, costs_of, every_set, options

import freshopt as fo

#: Within rounding of the limits' tolerance of 1e-12, a placement may count as kept or as broken.
STRICT, LOOSE = 0.97e-12, 1.03e-12


def cost_of(problem, split, held, tolerance=LOOSE, ttl=None):
    """The cost of a placement, with its charges; infinite if it breaks a limit."""
    return costs_of(problem, split, held[None], tolerance, ttl)[0]


def policy_cost(problem, policy):
    """A policy's cost; infinite if it breaks a limit, the bounds on shares or ``max_ttl``."""
    used, (low, high) = policy.split[policy.split > 0], problem.caches.share_bounds
    if used.min() < low * (1 - LOOSE) or used.max() > high * (1 + LOOSE):
        return math.inf
    if (longest := problem.refresh.max_ttl) is not None and (policy.ttl > longest).any():
        return math.inf
    return cost_of(problem, policy.split, held_by(policy), ttl=policy.ttl)


def held_by(policy):
    """A policy's placement, as 0s and 1s by item and cache."""
    held = np.zeros((policy.item_count, len(policy.split)))
    for n, row in enumerate(held):
        row[list(policy.caches_of(n))] = 1
    return held


def by_listing(problem, split=None, tolerance=STRICT):
    """The optimum at a split, from every placement. Items that share no limit are listed alone."""
    return brute_force(problem, split, tolerance)


def by_scip(problem, split=None, tolerance=STRICT):
    """The cost of the best placement that SCIP finds, in a model with a binary for each set.

    It is recomputed, so SCIP's tolerances can make it too high but never too low.
    """
    from pyscipopt import Model, quicksum

    split = problem.caches.shares if split is None else split
    tables = [options(problem, n, split, tolerance) for n in range(len(problem.items))]
    cost = np.array([table[0] for table in tables])
    allowed = cost < math.inf
    if not allowed.any(axis=1).all():
        return math.inf
    model, unit = Model(), np.abs(cost.min(axis=1)).sum() or 1.0
    model.hideOutput()
    model.setParams({"limits/nodes": 50, "limits/gap": 1e-7, "numerics/feastol": 1e-8})
    model.setParams({"separating/maxroundsroot": 2, "presolving/maxrestarts": 0})
    item, chosen = np.nonzero(allowed)
    x = np.array([model.addVar(vtype="B", obj=min(1e3 * c / unit, 1e12)) for c in cost[allowed]])
    for n in range(len(cost)):
        model.addCons(quicksum(x[item == n]) == 1)
    for limit, (_, most) in enumerate(tables[0][2]):
        use = np.array([table[2][limit][0] for table in tables])[allowed]
        scale = use.max() or 1.0
        model.addCons(quicksum(x * (use / scale)) <= most / scale)
    model.optimize()
    for found in model.getSols():
        held = every_set(len(split))[chosen[[found[variable] > 0.5 for variable in x]]]
        if (value := cost_of(problem, split, held, tolerance)) < math.inf:
            return value
    return math.inf


def allowed_splits(problem, splits):
    """Those of some splits that keep the bounds on shares."""
    low, high = problem.caches.share_bounds
    return [split for split in splits if low <= split[split > 0].min() and split.max() <= high]


def at_splits(problem, splits, oracle=by_listing):
    """Where the split is chosen: the least cost at some splits, which no bound may pass."""
    if problem.kind == "free":
        problem = replace(problem, caches=fo.Caches(count=len(splits[0])))
    allowed = allowed_splits(problem, splits)
    # Shares that move can turn the tolerance into any saving, so those bounds leave it out.
    return min((oracle(problem, split, 0.0) for split in allowed), default=math.inf)
