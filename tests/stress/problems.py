"""Random problems whose limits are on, or a hair off, what one random placement uses."""

from dataclasses import replace

import numpy as np
from support import AGEINGS, placements

import freshopt as fo

#: How far a limit is from what the placement uses, relatively.
HAIRS = (0, 0, 0, 1e-15, -1e-15, -1e-13, 1e-11, -1e-11, 1e-9, -1e-9, -1e-7, -1e-5, 0.3, -0.3)


def one_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def shares(rng, count):
    """Shares that are tiny, or 0, or round numbers; their sum may be off 1 by a rounding."""
    if rng.random() < 0.5:
        weights = 10 ** rng.uniform(-one_of(rng, 1, 1, 8, 15), 0, count)
    else:
        weights = rng.integers(1, 12, count).astype(float)
    weights *= rng.random(count) > one_of(rng, 0.05, 0.05, 0.3, 0.6)
    weights[rng.integers(count)] += 1
    return np.minimum(weights / weights.sum() * (1 + one_of(rng, 0, 0, 0, 1, 2, -1) * 2.0**-52), 1)


def _spread(rng, size, decades):
    return 10 ** rng.uniform(-decades, decades, size) * (rng.random(size) > 0.08)


def _items(rng, count, width, by_cache, decades):
    rates = _spread(rng, count, decades)
    updates = one_of(
        rng,
        _spread(rng, count, decades),
        rates * rng.random(count) ** 4,
        rates * 10 ** rng.uniform(-1, 3, count),  # mostly not worth caching
        np.full(count, rng.random()),
    )
    in_bytes = np.ceil(10 ** rng.uniform(0, 12 if decades > 1 else 3, count))
    columns = {"size": one_of(rng, np.ones(count), rng.uniform(0.1, 1, count), in_bytes)}
    if rng.random() < 0.15:
        columns |= {"fetch_cost": _spread(rng, count, 2), "age_cost": _spread(rng, count, 2)}
    if by_cache:
        rates = np.array([rate * shares(rng, width) for rate in rates])
    twins = np.sort(rng.integers(count, size=count)) if rng.random() < 0.15 else slice(None)
    columns = {key: values[twins] for key, values in columns.items()}
    return (fo.Items.by_cache if by_cache else fo.Items)(rates[twins], updates[twins], **columns)


class _Placement:
    """A random placement, and limits that it only just keeps or breaks."""

    def __init__(self, rng, items, split):
        self.rng, self.items = rng, items
        count, width = len(items), len(split)
        held = rng.random((count, width)) < 0.5
        held[held.all(axis=1) & (rng.random(count) < 0.9), rng.integers(width)] = False
        own = split if items.shares is None else items.shares
        self.miss = np.minimum((~held * own).sum(axis=1), 1)
        self.held, self.stored = held, items.size[:, None] * held
        self.fetches = items.request_rate * self.miss

    def near(self, value, chance=1.0):
        rng = self.rng
        if rng.random() >= chance:
            return None
        if np.all(value % 1 == 0) and np.any(value > 1e3) and rng.random() < 0.5:
            return np.maximum(value - rng.integers(2, size=np.shape(value)), 0)  # one byte short
        return value * (1 + rng.choice(HAIRS, np.shape(value) or None))

    def mean_age(self, chance):
        n = self.rng.integers(len(self.items))
        age = self.items.update_rate[n] / self.fetches[n] if self.fetches[n] else 1.0
        return self.near(age, chance)

    def rule(self, on_copies, shared):
        rng, (count, width) = self.rng, self.held.shape
        n, k = rng.integers(count), rng.integers(width)
        items, caches = rng.random(count) < 0.5, rng.random(width) < 0.6
        items[n] = caches[k] = True
        hit_ratio = min(self.near(1 - self.miss[n]), 1)
        charge = self.items.request_rate[n] / self.items.size[n] * rng.random() / 4
        weights = rng.integers(0, 4, (count, width))
        copies = self.held[n, caches].sum()
        choices = [
            {"items": [n], "min_hit_ratio": hit_ratio},
            {"items": [n], "max_hit_ratio": hit_ratio},
        ]
        if shared:
            choices += [{"items": items, "origin_rate": self.near(self.fetches[items].sum())}]
        if on_copies:
            choices += [
                {"min_copies": 1},
                {"items": items, "caches": caches, "min_copies": 1},
                {"items": [n], "caches": [k], "min_copies": 1},
                {"items": [n], "caches": caches, "min_copies": copies, "max_copies": copies + 1},
                {"items": items, "max_copies": rng.integers(width)},
                {"caches": [k], "charge": charge},
                {"items": items, "charge": charge, "weights": weights * self.items.size[n]},
            ]
        if on_copies and shared:
            choices += [
                {"items": items, "storage": self.near(self.stored[items].sum())},
                {"weights": weights, "storage": self.near((weights * self.held).sum())},
            ]
        return fo.Rule(**one_of(rng, *choices))

    def previous(self, shared):
        rng, width = self.rng, self.held.shape[1]
        before = rng.random(self.held.shape) < 0.4
        added = self.near(self.stored[~before].sum(), 0.7 * shared)
        charge = (self.items.request_rate / self.items.size).min() * rng.random()
        charge = charge if rng.random() < 0.5 else None
        return fo.Previous(fo.Policy(np.full(width, 1 / width), before), added, charge)


def draw(rng, split, count, width, *, limits="any", decades=(0.5, 3, 12)):
    """A problem, and the split at which its limits were measured.

    Args:
        split: ``given``, ``equal``, ``by-cache``, ``few`` (chosen for ``width``) or ``free``.
        limits: ``any``; ``own``, for only those that do not tie items together; or ``none``.
        decades: rates lie within one of these numbers of powers of ten from 1.
    """
    items = _items(rng, count, width, split == "by-cache", one_of(rng, *decades))
    fixed = np.full(width, 1 / width) if split == "equal" else shares(rng, width)
    stated = {"given": fixed, "equal": "equal"}.get(split, "optimal")
    caches = fo.Caches(stated, None if split == "free" else width)
    if split == "few" and rng.random() < 0.3:
        low, high = fixed[fixed > 0].min(), fixed.max()
        caches = replace(caches, **one_of(rng, {"min_share": low}, {"max_share": high}))
    ageing = one_of(rng, *AGEINGS) if rng.random() < 0.3 else "linear"
    problem = fo.Problem(items, 1.0, 10 ** rng.uniform(-2, 0), caches, ageing=ageing)
    if limits == "none":
        return problem, fixed

    placed, counted, shared = _Placement(rng, items, fixed), split != "free", limits == "any"
    rules = rng.integers(1, 3 if counted else 6) if rng.random() < (0.4 if shared else 0.9) else 0
    capacity = placed.near(placed.stored.sum(axis=0), 0.5 * counted * shared)
    limited = replace(
        problem,
        caches=replace(caches, capacity=capacity),
        limits=fo.Limits(
            storage=placed.near(placed.stored.sum(), 0.25 * counted * shared),
            origin_rate=placed.near(placed.fetches.sum(), 0.35 * shared),
            mean_age=placed.mean_age(0.2),
        ),
        rules=[placed.rule(counted, shared) for _ in range(rules)],
        previous=placed.previous(shared) if rng.random() < 0.08 * counted else None,
    )
    return limited, fixed


def with_timers(rng, problem):
    """The problem with timers, less what they do not take, and with no limit on origin rate."""
    rates = problem.items.request_rate
    longest = 10 ** rng.uniform(-1, 2) / (one_of(rng, *rates) or 1) if rng.random() < 0.3 else None
    on_hits = "min_hit_ratio", "max_hit_ratio", "origin_rate"
    return replace(
        problem,
        ageing="linear",
        limits=fo.Limits(storage=problem.limits.storage),
        rules=[rule for rule in problem.rules if all(getattr(rule, k) is None for k in on_hits)],
        refresh=fo.Refresh(timers=True, multicast=rng.random() < 0.5, max_ttl=longest),
    )


def with_fewer_fetches(rng, problem, split):
    """A small problem with timers, whose origin rate must be less than its best policy's."""
    cost, fetches = placements(problem, split)
    best = fetches[cost.argmin()] if len(cost) else 1.0
    allowed = best * (1 - one_of(rng, 1e-9, 1e-4, 0.03, 0.1, 0.3, 0.9) * rng.random())
    return replace(problem, limits=replace(problem.limits, origin_rate=allowed))


def with_set_charges(rng, problem):
    """The problem with costs by set, which may be negative or infinite, or the whole cost."""
    count, shape = len(problem.items), (len(problem.items), 2**problem.caches.count)
    table = one_of(rng, rng.random(shape), rng.normal(size=shape), rng.integers(0, 3, shape))
    table = table * one_of(rng, problem.b[:, None], problem.b.mean(), 1.0)
    table[rng.random(shape) < one_of(rng, 0, 0, 0.1, 0.3)] = np.inf
    some = np.append(True, rng.random(count - 1) < 0.6)
    rule = fo.Rule(one_of(rng, None, some), set_charges=table)
    if rng.random() < 0.3:
        problem = replace(problem, fetch_cost=0.0, age_cost=0.0)
    return replace(problem, rules=[*problem.rules, rule])


def with_quotas(rng, problem):
    """The problem with a quota of storage for each few items. As a rule, no two share an item."""
    size, width = problem.items.size, problem.caches.count
    owner = rng.integers(max(2, len(size) // 2), size=len(size))
    groups = [np.flatnonzero(owner == k) for k in np.unique(owner)]
    if rng.random() < 0.2:
        groups.append(np.flatnonzero(np.append(True, rng.random(len(size) - 1) < 0.5)))
    rooms = (size[own] @ rng.integers(width + 1, size=len(own)) for own in groups)
    quotas = [
        fo.Rule(own, storage=room * (1 + one_of(rng, *HAIRS)))
        for own, room in zip(groups, rooms, strict=True)
    ]
    return replace(problem, rules=[*problem.rules, *quotas])
