"""What many tests share: small seeded problems, and brute force that uses no code of ours."""

import math
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from renewal import with_timers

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


AGEINGS = ("linear", "quadratic", "stale", (0, 0, 1, 3), (0.5, 2))


def random_rule(rng, items, count, name=None):
    """A rule with one or two keys. ``count`` is the number of caches, or None for any number."""
    picked = np.flatnonzero(rng.random(len(items)) < 0.5)
    picked = picked if len(picked) else None
    rates = items.request_rate if picked is None else items.request_rate[picked]
    if count is None or rng.random() < 0.35:
        keys = [
            {"min_hit_ratio": rng.choice([0.2, 0.5, 0.7])},
            {"max_hit_ratio": rng.choice([0, 0.3, 0.5, 0.8])},
            {"origin_rate": rng.uniform(0.3, 1) * rates.sum()},
        ]
        both = rng.random() < 0.2
        return fo.Rule(picked, name=name, **keys[rng.integers(3)] | (keys[2] if both else {}))
    caches = np.flatnonzero(rng.random(count) < 0.4)
    shape = (len(items), count)[: rng.integers(1, 3)]
    weights = {"weights": rng.choice([0, 1, 2.5], shape)} if rng.random() < 0.3 else {}
    keys = [
        {"min_copies": 1},
        {"max_copies": rng.integers(0, 3)},
        {"min_copies": 1 + (not len(caches)), "max_copies": 2},
        {"storage": rng.choice([0, 1, 2, 3.5]), **weights},
        {"charge": rng.uniform(0, 0.5), **weights},
    ]
    return fo.Rule(picked, caches if len(caches) else None, name=name, **keys[rng.integers(5)])


def random_variant(rng, kind, items=4, caches=3):
    """A small problem that mixes ageing costs, limits, rules and a previous plan.

    ``kind`` is one of a problem's, or ``by-cache`` for demand that differs by cache.
    """
    count = None if kind == "free" else int(rng.integers(1, caches + 1))
    drawn = random_items(rng, int(rng.integers(1, items + 1)), sizes=rng.random() < 0.6)
    if kind == "by-cache":
        rates = [rate * random_split(rng, count) for rate in drawn.request_rate]
        drawn = fo.Items.by_cache(np.array(rates), drawn.update_rate, size=drawn.size)

    def maybe(value, chance=0.3):
        return value if rng.random() < chance else None

    split = random_split(rng, count) if kind == "given" else {"equal": "equal"}.get(kind, "optimal")
    capacity = count and maybe(rng.choice([0, 1, 1.5, 2, 3, 4], count), 0.5)
    limits = fo.Limits(
        storage=count and maybe(rng.choice([1, 2, 3.5, 5])),
        origin_rate=maybe(rng.uniform(0.4, 1) * drawn.request_rate.sum(), 0.2),
        mean_age=maybe(rng.choice([0.3, 1, 4]), 0.2),
    )
    previous = None
    if count and rng.random() < 0.2:
        plan = fo.Policy(np.full(count, 1 / count), rng.random((len(drawn), count)) < 0.4)
        previous = fo.Previous(plan, maybe(rng.choice([0, 1, 2]), 0.7), maybe(0.2, 0.5))
    return fo.Problem(
        drawn,
        1.0,
        rng.choice([0.3, 1.0]),
        fo.Caches(split, count, capacity),
        limits,
        ageing=AGEINGS[rng.integers(len(AGEINGS))],
        rules=[random_rule(rng, drawn, count) for _ in range(rng.integers(4))],
        previous=previous,
    )


@np.errstate(divide="ignore", over="ignore")
def mean_penalty(ageing, updates, misses):
    """E[h(Δ)] for a copy with these rates of updates and of refreshes."""
    if ageing in ("linear", "quadratic"):
        mean = np.divide(updates, misses)
        return mean if ageing == "linear" else mean + 2 * mean * mean
    listed = [0, 1] if ageing == "stale" else [0, *ageing]
    behind, fresh = updates / (updates + misses), misses / (updates + misses)
    head = sum(h * fresh * behind**j for j, h in enumerate(listed[:-1]))
    return head + listed[-1] * behind ** (len(listed) - 1)


def item_cost(problem, n, miss, hit=None):
    """Lemma 1 for one item, at one miss share or an array of them."""
    items, hit = problem.items, 1 - miss if hit is None else hit
    fetch = problem.fetch_cost if items.fetch_cost is None else items.fetch_cost[n]
    age = problem.age_cost if items.age_cost is None else items.age_cost[n]
    rate, updates = float(items.request_rate[n]), float(items.update_rate[n])
    if age * updates == 0 or rate == 0:
        return fetch * rate * miss
    return rate * (fetch * miss + age * hit * mean_penalty(problem.ageing, updates, rate * miss))


@cache
def every_set(width):
    """A row of 0s and 1s for each set of caches, in the order of binary numbers."""
    return (np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1).astype(float)


def own_shares(problem, n, split):
    """The part of item n's requests that each cache gets."""
    items = problem.items
    if items.cache_rates is not None and items.request_rate[n]:
        split = items.cache_rates[n] / items.request_rate[n]
    return split / split.sum()


def ratios(problem, n, split, sets):
    """Item n's miss share and hit ratio in each of some sets of caches."""
    shares = own_shares(problem, n, split)
    return (1 - sets) @ shares, sets @ shares


def _picks(pick, count):
    chosen = np.zeros(count, bool)
    chosen[slice(None) if pick is None else np.asarray(pick)] = True
    return chosen


def options(problem, n, split, tolerance=1e-12, sets=None, ttl=None):
    """For each set of caches: item n's cost, infinite if barred; and its use of each limit.

    With timers, the item has ``ttl``, or else its best timers for no limit on origin rate.
    """
    items, limits = problem.items, problem.limits
    sets = every_set(len(split)) if sets is None else sets
    miss, hit = ratios(problem, n, split, sets)
    if problem.refresh.timers:
        cost, fetches = with_timers(problem, n, own_shares(problem, n, split), sets, ttl=ttl)
    else:
        cost, fetches = item_cost(problem, n, miss, hit), items.request_rate[n] * miss
    stored = items.size[n] * sets
    uses = [(fetches, limits.origin_rate), (stored.sum(axis=1), limits.storage)]
    if problem.caches.capacity is not None:
        uses += zip(stored.T, problem.caches.capacities, strict=False)
    if limits.mean_age is not None:
        stale = items.update_rate[n] > limits.mean_age * fetches * (1 + tolerance)
        cost[stale & (hit > 0)] = math.inf
    for rule in problem.rules:
        own = _picks(rule.items, len(items))[n]
        count = problem.caches.count or len(split)
        held = sets * _picks(rule.caches, count)[: len(split)] * own
        weights = (items.size if rule.weights is None else rule.weights)[n]
        weights = np.broadcast_to(weights, count)[: len(split)]
        uses += [(fetches * own, rule.origin_rate), (held @ weights, rule.storage)]
        cost += (rule.charge or 0) * (held @ weights)
        if rule.set_charges is not None and own:  # with a row for each of the problem's items
            cost += rule.set_charges[n][(sets @ 2 ** np.arange(len(split))).astype(int)]
        barred = held.sum(axis=1) < (rule.min_copies or 0)
        if rule.max_copies is not None:
            barred |= held.sum(axis=1) > rule.max_copies
        if low := rule.min_hit_ratio:
            barred |= miss > (1 - low + 2**-50 * (0.5 < low < 1)) * (1 + tolerance)
        if (high := rule.max_hit_ratio) is not None:
            barred |= (
                miss < (1 - high - 2**-50 * (high > 0.5)) * (1 - tolerance) if high else hit > 0
            )
        cost[barred & own] = math.inf
    if (previous := problem.previous) is not None:
        new = stored @ ~np.isin(np.arange(len(split)), previous.plan.caches_of(n))
        uses.append((new, previous.added))
        cost += (previous.charge or 0) * new
    return cost, fetches, [(used, most) for used, most in uses if most is not None]


def placements(problem, split=None, tolerance=1e-12):
    """The cost and origin rate of every placement that keeps the limits other than origin rate.

    Rules must pick their items and caches by indexes or masks.
    """
    split = problem.caches.shares if split is None else np.asarray(split)
    rest = replace(problem, limits=replace(problem.limits, origin_rate=None))
    totals = None
    for n in range(len(problem.items)):
        cost, fetches, uses = options(rest, n, split, tolerance)
        table = np.column_stack([cost, fetches, *(used for used, _ in uses)])[np.isfinite(cost)]
        if totals is not None:
            table = (totals[:, None] + table).reshape(-1, table.shape[1])
        totals = table[(table[:, 2:] <= [most * (1 + tolerance) for _, most in uses]).all(axis=1)]
        if not uses and problem.limits.origin_rate is None:
            totals = totals[np.argsort(totals[:, 0])[:1]]
    return totals[:, 0], totals[:, 1]


def brute_force(problem, split=None, tolerance=1e-12):
    """The least cost over every placement that keeps the limits; infinite if there is none."""
    if problem.refresh.timers and problem.limits.origin_rate is not None:
        return _best_with_priced_fetches(problem, split, tolerance)
    cost, origin = placements(problem, split, tolerance)
    if problem.limits.origin_rate is not None:
        cost = cost[origin <= problem.limits.origin_rate * (1 + tolerance)]
    return cost.min(initial=math.inf)


def every_placement(problem, split, tolerance=1e-12):
    """All placements, as 0s and 1s by item and cache; and their costs, infinite if not allowed."""
    count = len(problem.items)
    x = every_set(count * len(split)).reshape(-1, count, len(split))
    return x, costs_of(problem, split, x, tolerance)


def costs_of(problem, split, x, tolerance=1e-12, ttl=None):
    """The cost of each of some placements, with its charges; infinite if it breaks a limit."""
    ttl = [None] * len(problem.items) if ttl is None else ttl
    each = [options(problem, n, split, tolerance, x[:, n], own) for n, own in enumerate(ttl)]
    total = sum(cost for cost, _, _ in each)
    for limit, (_, most) in enumerate(each[0][2]):
        total[sum(uses[limit][0] for _, _, uses in each) > most * (1 + tolerance)] = math.inf
    return total


def _best_with_priced_fetches(problem, split, tolerance):
    """Timers under a limit on origin rate: each placement gets the least price that keeps it."""
    split = problem.caches.shares if split is None else np.asarray(split)
    rest = replace(problem, limits=replace(problem.limits, origin_rate=None))
    x, total = every_placement(rest, split, tolerance)
    x, total = x[total < math.inf, None], total[total < math.inf, None]

    def at(price):
        items = range(len(problem.items))
        each = (with_timers(rest, n, own_shares(rest, n, split), x[:, :, n], price) for n in items)
        return (sum(parts) for parts in zip(*each, strict=True))

    charges, best = total - next(at(0.0)), math.inf
    low, step = np.full((len(x), 1), -60.0), 120.0
    while len(x) and step > 1e-8:  # each round divides the range of the price's logarithm by 16
        step /= 16
        cost, fetches = at(np.exp(low + step * np.arange(17)))
        cost, kept = cost + charges, fetches <= problem.limits.origin_rate
        best = min(best, cost[kept].min(initial=math.inf))
        last_broken = np.maximum(kept.argmax(axis=1) - 1, 0)
        # Cost rises with the price, so only these placements could still be the best.
        hopeful = kept.any(axis=1) & (cost[np.arange(len(x)), last_broken] < best)
        x, charges, low = x[hopeful], charges[hopeful], (low + step * last_broken[:, None])[hopeful]
    return best
