"""The tables of solves. A row that is not on the page guards a speed that few readers ask about."""

from functools import partial

import workloads as w
from harness import Solve

EIGHT = [1500, 700, 300, 150, 80, 40, 20, 10]


def _equal(items: int, capacity: int | None = None, ageing: object = "linear") -> partial:
    return partial(w.live, items, ageing, split="equal", count=1000, capacity=capacity)


UNLIMITED = [
    Solve("Paper, any number of caches", w.paper, 1e-6),
    Solve("Live, 10⁷ items, any number of caches", partial(w.live, 10**7), 1e-6),
    Solve("The same, in random order", partial(w.shuffled, 10**7), 1e-6, page=False),
    Solve("Live, 10⁶ items, 1,000 equal shares", _equal(10**6), 1e-6),
    Solve("Live, 10⁶ items, 20 unequal shares", partial(w.unequal, 10**6, 20), 1e-9),
    Solve("Live, 10⁴ items, 64 unequal shares", partial(w.unequal, 10**4, 64), 1e-9, page=False),
    Solve("Paper, by `convex`", w.paper, 1e-6, method="convex", page=False),
]

CAPACITIES = [
    Solve("Paper, 6 caches", partial(w.paper, split=w.SIX, capacity=500), 1e-6),
    *[Solve("CloudPhysics, 4 caches", w.cloudphysics, 1e-5)] * w.CLOUDPHYSICS.exists(),
    Solve("Live, 10⁵ items, 6 caches", partial(w.six_caches, 10**5), 1e-6, page=False),
    Solve("Live, 10⁶ items, 6 caches", partial(w.six_caches, 10**6), 1e-5),
    Solve("The same, with quadratic ageing", partial(w.six_caches, 10**6, "quadratic"), 1e-5),
    Solve("The same, with stale ageing", partial(w.six_caches, 10**6, "stale"), 1e-5, page=False),
    Solve("Live, 10⁶ items, 1,000 equal caches", _equal(10**6, 10**5), 1e-6),
    Solve("The same, with a list for ageing", _equal(10**6, 10**5, [0, 0, 1, 3]), 1e-5, page=False),
    Solve("Live, 10⁷ items, 16 caches", partial(w.unequal, 10**7, 16, 10**6), 1e-4, 90),
    Solve("CDN, 16 caches", partial(w.cdn, 10**5, 16), 1e-5),
    Solve("The same, first after an install", partial(w.cdn, 10**5, 16), 1e-5, first_use=True),
    Solve("CDN, 16 caches with their own demand", partial(w.cdn, 10**5, 16, True), 1e-4),
    Solve("CDN, 40 caches", partial(w.cdn, 10**5, 40), 1e-4, page=False),
    Solve("CDN, 300 caches", partial(w.cdn, 10**5, 300), 3e-4),
    Solve("The same, stopped after 10 s", partial(w.cdn, 10**5, 300), 0, 10, page=False),
]

TIMERS = [
    Solve("Paper, 3 caches", partial(w.paper_timers, True), 1e-6),
    Solve("Paper, 3 caches, no multicast", partial(w.paper_timers, False), 1e-6),
    Solve("CDN, 16 caches", partial(w.cdn_timers, 16, True), 1e-4),
    Solve("CDN, 16 caches, 1% fewer fetches", partial(w.cdn_timers, 16, True, 0.99), 1e-4),
    Solve("CDN, 16 caches, no multicast", partial(w.cdn_timers, 16, False), 1e-4),
    Solve(
        "CDN, 16 caches, no multicast, 2% fewer fetches",
        partial(w.cdn_timers, 16, False, 0.98),
        1e-4,
    ),
    Solve("CDN, 300 caches, no multicast", partial(w.cdn_timers, 300, False), 1e-3),
]

RULES = [
    Solve("Paper, 4 caches, five rules", w.five_rules, 1e-6),
    Solve("Live, 6 caches, a quota for each of 100 tenants", w.tenants, 1e-5),
    Solve("Live, 4 caches, 1,000 quotas on five items", partial(w.small_quotas, 1000), 1e-4),
    Solve("Live, 4 caches, 10,000 quotas on five items", partial(w.small_quotas, 10_000), 1e-4),
    Solve("Live, 6 caches, 1% added to a previous plan", w.replanned, 1e-5),
    Solve("Live, 6 caches, a cost for each set of caches", w.costs_by_set, 1e-5),
    Solve("Paper, a Pyomo model with `keep`", partial(w.pinned, 10**6, True), 1e-6, whole=True),
    Solve("A Pyomo model of 10⁵ items", partial(w.pinned, 10**5, False), 1e-6, whole=True),
]


def _split(count: int, limit: str = "", gap: float = 1e-4, page: bool = False) -> Solve:
    stated = {
        "": {},
        "`storage = 2000`": {"limits": {"storage": 2000}},
        "`origin_rate = 2.6`": {"limits": {"origin_rate": 2.6}},
        "`capacity = 500`": {"capacity": 500},
        "unequal capacities": {"capacity": EIGHT[:count]},
        "quadratic ageing": {"ageing": "quadratic"},
    }
    work = ", ".join(filter(None, [f"{count} caches", limit]))
    return Solve(work, partial(w.paper, count=count, **stated[limit]), gap, page=page)


SPLITS = [
    *(_split(count, page=count in (4, 6, 16)) for count in (2, 3, 4, 5, 6, 8, 12, 16)),
    _split(4, gap=1e-9),
    _split(4, "quadratic ageing"),
    _split(5, "`storage = 2000`", page=True),
    *(_split(count, "`storage = 2000`", 1e-3, count == 32) for count in (6, 8, 16, 32)),
    *(_split(count, "`storage = 2000`", 3e-4, count == 8) for count in (6, 8, 16, 32)),
    *(_split(count, "`origin_rate = 2.6`", page=count in (5, 8)) for count in (5, 6, 7, 8, 16)),
    *(_split(count, "`capacity = 500`", page=count in (4, 6)) for count in (4, 5, 6)),
    *(_split(count, "unequal capacities", 1e-3, count == 8) for count in (5, 6, 8)),
]
