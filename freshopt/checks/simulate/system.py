"""Section II's system: routing by share, version counters, and multicast refresh on a miss.

Nothing here knows a cost formula. Each request goes to one cache. If that cache holds the item,
the request is charged for the versions that the copy is behind; if not, it is charged for a fetch,
which brings every copy up to date.
"""

from typing import NamedTuple

import numpy as np

from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints

#: Events handled at once: enough to hide NumPy's overheads, and few enough to stay in cache.
CHUNK = 1 << 16


class Tally(NamedTuple):
    """Totals over some requests. ``age`` is summed over the hits, in versions."""

    requests: float = 0.0
    hits: float = 0.0
    age: float = 0.0
    fetch_cost: float = 0.0
    age_cost: float = 0.0

    def plus(self, other: "Tally") -> "Tally":
        """The totals of both."""
        return Tally(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Lottery:
    """Draws indexes in proportion to weights."""

    def __init__(self, weights: Floats) -> None:
        self._edges = np.cumsum(weights)
        self._edges /= self._edges[-1]

    def draw(self, rng: np.random.Generator, count: int) -> Ints:
        """Independent draws, sorted: in a long table that is many times quicker to look up."""
        return np.searchsorted(self._edges, np.sort(rng.random(count)), side="right")


class System:
    """The caches of a policy, and how many versions each item's copies are behind the origin."""

    def __init__(self, problem: Problem, policy: Policy, rng: np.random.Generator) -> None:
        self._rng = rng
        self._router = Lottery(policy.split)
        self._fetch_cost, self._age_cost = unit_costs(problem)
        self._behind = np.zeros(len(problem.items), np.int64)
        # Copy (n, k) has the number n·K + k, so the runs of all items lie along one sorted line.
        self._width = len(policy.split)
        base = policy.runs.item.astype(np.int64) * self._width
        self._starts = base + policy.runs.start
        self._stops = np.append(0, base + policy.runs.stop)

    def refresh(self) -> None:
        """Bring every copy up to date."""
        self._behind = np.zeros(len(self._behind), np.int64)

    def serve(self, item: Ints, updates: Ints, asked: Bools) -> Tally:
        """Run events that are sorted by item, and in time order for each item.

        At event i the origin's version of ``item[i]`` rises by ``updates[i]``. Then, if
        ``asked[i]``, the item is requested.
        """
        held = self._route(item)
        hit, miss = asked & held, asked & ~held
        age = self._ages(item, updates, miss)[hit].astype(float)
        return Tally(
            requests=np.count_nonzero(asked),
            hits=len(age),
            age=float(age.sum()),
            fetch_cost=float(self._fetch_cost[item[miss]].sum()),
            age_cost=float((self._age_cost[item[hit]] * age).sum()),
        )

    def _route(self, item: Ints) -> Bools:
        """Send each request to a cache, by share, and tell whether that cache holds the item."""
        cache = self._rng.permutation(self._router.draw(self._rng, len(item)))
        copy = item * self._width + cache
        return copy < self._stops[np.searchsorted(self._starts, copy, side="right")]

    def _ages(self, item: Ints, updates: Ints, miss: Bools) -> Ints:
        """The origin's version less the copies' version, just after each event."""
        first = firsts(item)
        rise = updates + np.where(first, self._behind[item], 0)
        # One counter runs through all the items. It may wrap round; differences stay exact.
        version = np.cumsum(rise)
        latest_refresh = np.maximum.accumulate(np.where(first | miss, np.arange(len(item)), 0))
        age = version - np.where(miss, version, version - rise)[latest_refresh]
        last = np.roll(first, -1)
        self._behind[item[last]] = age[last]
        return age


def unit_costs(problem: Problem) -> tuple[Floats, Floats]:
    """c_f and c_a for each item."""
    items = problem.items
    fetch = problem.fetch_cost if items.fetch_cost is None else items.fetch_cost
    age = problem.age_cost if items.age_cost is None else items.age_cost
    return np.broadcast_to(fetch, len(items)), np.broadcast_to(age, len(items))


def firsts(item: Ints) -> Bools:
    """Which of some events, sorted by item, are the first for their item."""
    return np.diff(item, prepend=-1) != 0


def by_item(item: Ints, position: Ints) -> tuple[Ints, Ints]:
    """Items and their events' positions in time, sorted by item and then by position."""
    packed = np.sort(item << 32 | position)
    return packed >> 32, packed & 0xFFFFFFFF
