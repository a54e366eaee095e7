"""What many tests share: small seeded problems, and brute force that uses no code of ours."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest

import freshopt as fo

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")


def random_items(rng, count, *, sizes=False, own_costs=False):
    """Items among which static, unrequested, tied and worthless ones are all common."""
    requests = rng.choice([0.0, 1.0, 2.0, *rng.uniform(0.1, 5, 5)], count)
    updates = rng.choice([0.0, 0.25, 0.5, 9.0, *rng.uniform(0, 1, 4) ** 3], count)
    extra = {"size": rng.choice([0.0, 1.0, 1.0, 2.0, 3.0, 1.5], count)} if sizes else {}
    if own_costs:
        extra |= {"fetch_cost": rng.uniform(0.5, 2, count), "age_cost": rng.uniform(0, 2, count)}
    return fo.Items(requests, updates, **extra)


def random_split(rng, count):
    """Shares among which zeros and ties are common."""
    weights = rng.choice([0.0, 1.0, 1.0, 2.0, *rng.uniform(0.05, 3, 5)], count)
    weights[rng.integers(count)] += 1
    return weights / weights.sum()


def item_cost(problem, n, miss):
    """Lemma 1 for one item."""
    items = problem.items
    fetch = problem.fetch_cost if items.fetch_cost is None else items.fetch_cost[n]
    age = problem.age_cost if items.age_cost is None else items.age_cost[n]
    a, b = age * items.update_rate[n], fetch * items.request_rate[n]
    if a == 0 or items.request_rate[n] == 0:
        return b * miss
    return b * miss + a * (1 - miss) / miss if miss > 0 else math.inf


def placements(problem, split=None):
    """The cost and origin rate of every placement that keeps the limits other than origin rate."""
    split = problem.caches.shares if split is None else np.asarray(split)
    items, limits, slack = problem.items, problem.limits, 1 + 1e-12
    sets = np.array(list(itertools.product([0, 1], repeat=len(split))))
    miss = (1 - sets) @ split
    totals = np.zeros((1, 2 + len(split)))
    for n in range(len(items)):
        cost = np.array([item_cost(problem, n, m) for m in miss])
        if limits.mean_age is not None:
            stale = items.update_rate[n] > limits.mean_age * items.request_rate[n] * miss * slack
            cost[stale & (sets @ split > 0)] = math.inf
        options = np.column_stack([cost, items.request_rate[n] * miss, items.size[n] * sets])
        totals = (totals[:, None] + options[np.isfinite(cost)]).reshape(-1, totals.shape[1])
        if problem.caches.capacity is not None:
            totals = totals[(totals[:, 2:] <= problem.caches.capacities * slack).all(axis=1)]
        if limits.storage is not None:
            totals = totals[totals[:, 2:].sum(axis=1) <= limits.storage * slack]
        if not {"capacity", "storage", "origin_rate"} & set(problem.active_limits):
            totals = totals[[totals[:, 0].argmin()]]
    return totals[:, 0], totals[:, 1]


def brute_force(problem, split=None):
    """The least cost over every placement that keeps the limits; infinite if there is none."""
    cost, origin = placements(problem, split)
    if problem.limits.origin_rate is not None:
        cost = cost[origin <= problem.limits.origin_rate * (1 + 1e-12)]
    return cost.min(initial=math.inf)
