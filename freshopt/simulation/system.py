"""The event simulator: what happens at each request and update, and what it costs.

The origin counts each item's versions. A request goes to one cache. If that cache has a copy that
it may serve, the request is a hit, and pays for the versions by which the copy is behind. If not,
it pays for a fetch. With multicast, as in the paper's Section II, that brings every copy up to
date. Without, it refreshes only the copy in that cache.

Policies differ only in two answers:

- Does the cache have a copy? :class:`Placement` answers for a fixed plan, and :class:`LruCaches`
  for caches that evict.
- May that copy be served? :class:`Copies` answers, by a timer, by invalidation or always.
  :class:`SeparateCopies` puts the same question for each cache, where there is no multicast.

A :class:`Meter` then adds up what the events cost. Nothing here knows a formula for a mean.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from freshopt.core.ageing import ageing_of
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints

#: Events handled at once: enough to hide NumPy's overheads, and few enough to stay in cache.
CHUNK = 1 << 16
#: The age at which an infinitely old copy is charged: past any count, and h can still square it.
FOREVER = 1e30


class Events(NamedTuple):
    """At event i, ``item[i]`` is updated ``updates[i]`` times, and then requested if ``asked[i]``.

    Each item's events are in the order of their times.

    Attributes:
        cache: where each request arrived, if that is known; −1 is none of the problem's caches.
    """

    item: Ints
    time: Floats
    updates: NDArray[Any]
    asked: Bools
    cache: Ints | None = None

    def take(self, at: Ints | Bools) -> "Events":
        """Some of the events, or all in another order."""
        cache = None if self.cache is None else self.cache[at]
        return Events(self.item[at], self.time[at], self.updates[at], self.asked[at], cache)


class Served(NamedTuple):
    """What became of some events.

    Attributes:
        fetches: the transfers from the origin at each event, pushes among them.
        age: the versions by which each hit was behind; −1 for an event that is no hit.
    """

    item: Ints
    asked: Bools
    fetches: NDArray[Any]
    age: Floats


@dataclass(frozen=True, eq=False)
class Scheme:
    """Which items a policy keeps, and what refreshes them besides a miss. By default, nothing does.

    Attributes:
        kept: the items that have copies; None if any item may, as under LRU.
        ttl: how long after a fetch the copies may be served; one value, or one for each item.
        push_every: the origin sends the item after this many updates.
        invalidated: whether an update ends the copies' life, at no cost.
    """

    name: str
    kept: Bools | None = None
    ttl: Floats | float = np.inf
    push_every: Floats | float = np.inf
    invalidated: bool = False


# Does the request find a copy?


class Router:
    """Sends requests to caches by share: the split's, or each item's own if demand differs.

    The caches lie along the line from 0 to 1, each as long as its share, and a request falls at
    a uniform point.
    """

    def __init__(self, split: Floats, item_shares: Floats | None = None) -> None:
        self.by_item = item_shares is not None
        self.ends = cumulative_shares(split if item_shares is None else item_shares)

    def caches(self, item: Ints, rng: np.random.Generator) -> Ints:
        """The cache that a request for each item reaches."""
        point = rng.random(len(item))
        if not self.by_item:
            return np.searchsorted(self.ends, point, "right")
        cache, last = np.zeros(len(item), np.int64), self.ends.shape[1] - 1
        for power in reversed(range(last.bit_length())):  # a binary search of each item's own line
            later = np.minimum(cache + (1 << power), last)
            cache = np.where(self.ends[item, later - 1] <= point, later, cache)
        return cache


class Placement:
    """Tells whether a request finds its item under a policy.

    It reads the policy's runs, such as "item 7 is in caches 3 to 900", so a million caches take
    no longer than three.
    """

    def __init__(self, policy: Policy, item_shares: Floats | None = None) -> None:
        self.router, self._runs = Router(policy.split, item_shares), policy.runs
        runs = np.bincount(policy.runs.item, minlength=policy.item_count)
        self._first_run = np.append(0, np.cumsum(runs))
        self._halvings = int(max(runs.max() - 1, 0)).bit_length()

    def finds(self, events: Events, rng: np.random.Generator) -> Bools:
        """Whether each request finds a copy. It is routed at random, unless its cache is known."""
        item, cache = events.item, events.cache
        if cache is None and not self.router.by_item:
            # A run is one stretch of the router's line, so the very cache need not be found.
            return self._within(item, rng.random(len(item)), *self._stretches)
        if cache is None:
            cache = self.router.caches(item, rng)
        return self._within(item, cache, *self._indexes)

    @cached_property
    def _indexes(self) -> tuple[Ints, Ints]:
        # One empty run at the end serves a policy that has none.
        return np.append(self._runs.start, 0), np.append(self._runs.stop, 0)

    @cached_property
    def _stretches(self) -> tuple[Floats, Floats]:
        edges = np.append(0, self.router.ends)
        return edges[np.append(self._runs.start, 0)], edges[np.append(self._runs.stop, 0)]

    def _within(self, item: Ints, point: NDArray, begins: NDArray, ends: NDArray) -> Bools:
        run, limit = self._first_run[item], self._first_run[item + 1]
        for power in reversed(range(self._halvings)):  # a binary search of each item's own runs
            later = run + (1 << power)
            reached = (later < limit) & (begins.take(later, mode="clip") <= point)
            run = np.where(reached, later, run)
        return (run < limit) & (begins[run] <= point) & (point < ends[run])


class LruCaches:
    """Caches that admit whatever can fit, and evict the least recently used item (LRU).

    Args:
        room, places: the total size and the number of items that each cache can hold.

    Attributes:
        item, cache: the copies held, by cache and then from the least recently used.
        full: which caches have had to evict.
    """

    def __init__(self, room: Floats, places: Floats) -> None:
        self._room, self._places = room, places
        self.item: Ints = np.zeros(0, np.int64)
        self.cache: Ints = np.zeros(0, np.int64)
        self.full = np.zeros(len(room), bool)

    def request(self, item: Ints, cache: Ints, size: Floats) -> tuple[Bools, Bools]:
        """Serve requests in time order. Returns which found their item, and which came early.

        An early request is the first for its item at a cache that has never been full. It missed
        only because the cache began empty.
        """
        from freshopt.simulation import kernels

        # The copies held are asked for again first, which rebuilds each cache's order.
        held = len(self.item)
        item, cache = np.append(self.item, item), np.append(self.cache, cache)
        # NumPy sorts by radix where the numbers have 16 bits.
        order = np.argsort(cache.astype(np.min_scalar_type(len(self.full))), kind="stable")
        item, cache = item[order], cache[order]
        found, early, queued = kernels.evict(
            item, cache, np.array(size), self._room, self._places, self.full
        )
        self.item, self.cache = item[queued], cache[queued]
        found[order], early[order] = found.copy(), early.copy()
        return found[held:], early[held:]


# May the copy be served, and how old is it?


class Copies:
    """When some items were last fetched, and how many versions their copies are behind.

    Every copy of an item is refreshed at once, so they share both. They start fresh at time 0.

    Args:
        items: those of the scheme's items that events will concern. An event's item is an index
            among these.
    """

    def __init__(self, scheme: Scheme, items: Ints) -> None:
        def each(setting: Floats | float) -> Floats:
            if isinstance(setting, np.ndarray):
                return setting[items]
            return np.full(len(items), setting)

        self._scheme = scheme
        self.kept = np.ones(len(items), bool) if scheme.kept is None else scheme.kept[items]
        self.ttl, self.push_every = each(scheme.ttl), each(scheme.push_every)
        self.fetched_at, self.behind = np.zeros(len(items)), np.zeros(len(items))
        timed, pushed = np.isfinite(self.ttl).any(), np.isfinite(self.push_every).any()
        self._only_misses_refresh = not (timed or pushed or scheme.invalidated)

    def restart(self) -> None:
        """Make every copy fresh. When each was fetched is NaN, until the caller says."""
        self.behind[:] = 0
        if not self._only_misses_refresh:
            self.fetched_at[:] = np.nan

    def extend(self, count: int) -> None:
        """Add items, up to a count, that the scheme was not planned for. Only LRU holds those."""
        if (more := count - len(self.kept)) > 0:
            self.kept = np.pad(self.kept, (0, more), constant_values=self._scheme.kept is None)
            self.ttl = np.pad(self.ttl, (0, more), "edge")
            self.push_every = np.pad(self.push_every, (0, more), constant_values=np.inf)
            self.fetched_at = np.pad(self.fetched_at, (0, more))
            self.behind = np.pad(self.behind, (0, more))

    def serve(self, events: Events, found: Bools, sorted_by_item: bool = False) -> Served:
        """Run some events, given which requests reach a cache that has their item if it is kept."""
        if sorted_by_item and self._only_misses_refresh:
            return self._by_running_sums(events, found)
        from freshopt.simulation import kernels

        fetches, age = kernels.refresh(
            events.item,
            events.time,
            events.updates.astype(float, copy=False),
            events.asked,
            found,
            self.kept,
            self.ttl,
            self.push_every,
            self._scheme.invalidated,
            self.fetched_at,
            self.behind,
        )
        return Served(events.item, events.asked, fetches, age)

    def _by_running_sums(self, events: Events, found: Bools) -> Served:
        """What ``kernels.refresh`` gives, where the fetches are known before any is made.

        This shortcut spares the paper's policy the half second that it takes to load Numba.
        """
        item, updates = events.item, events.updates
        miss, first = events.asked & ~found, firsts(item)
        # One counter runs through all the items. It may wrap round; differences stay exact.
        version = np.cumsum(updates)
        # Each age is counted from the item's latest miss or, failing that, from its first event.
        start = np.maximum.accumulate(np.where(first | miss, np.arange(len(item)), 0))
        since = version - np.where(miss, version, version - updates)[start]
        behind = since + np.where(miss[start], 0.0, self.behind[item])
        last = np.roll(first, -1)
        self.behind[item[last]] = behind[last]
        return Served(item, events.asked, miss, np.where(events.asked & found, behind, -1.0))


class SeparateCopies:
    """Copies without multicast. Each has its own timer and age, though all follow one origin.

    Each copy gets a number, and is an item of its own to a :class:`Copies`. A policy lists its
    copies beforehand. Those of a rival are numbered as requests first reach them.

    Args:
        width: the number of caches.
        cells: the item and the cache of each copy that is known, sorted; ``scheme.ttl`` is then
            in that order.
    """

    def __init__(
        self, scheme: Scheme, item_count: int, width: int, cells: tuple[Ints, Ints] | None = None
    ) -> None:
        self._kept, self._width = scheme.kept, width
        known = np.zeros(0, np.int64) if cells is None else self._key(*cells)
        # A last key, above every other, ends each search.
        self._keys = np.append(known, np.iinfo(np.int64).max)
        self._numbers = np.arange(len(self._keys))
        ttl = np.append(scheme.ttl, 0.0) if isinstance(scheme.ttl, np.ndarray) else scheme.ttl
        self.each = Copies(Scheme(scheme.name, ttl=ttl), self._numbers)
        self._version, self._seen = np.zeros(item_count), np.zeros(len(self._keys))

    def restart(self) -> None:
        """As for :class:`Copies`."""
        self.each.restart()
        self._version[:] = self._seen[:] = 0

    def extend(self, count: int) -> None:
        """Add items, up to a count, that the scheme was not planned for. Only LRU holds those."""
        more = (0, count - len(self._version))
        self._version = np.pad(self._version, more)
        self._kept = None if self._kept is None else np.pad(self._kept, more)

    def numbers(self, item: Ints, cache: Ints) -> Ints:
        """The number of each item's copy in its cache."""
        key = self._key(item, cache)
        at = np.searchsorted(self._keys, key)
        if len(new := np.unique(key[self._keys[at] != key])):
            place, count = np.searchsorted(self._keys, new), len(self._keys)
            self._keys = np.insert(self._keys, place, new)
            self._numbers = np.insert(self._numbers, place, count + np.arange(len(new)))
            self._seen = np.pad(self._seen, (0, len(new)))
            self.each.extend(len(self._keys))
            at = np.searchsorted(self._keys, key)
        return self._numbers[at]

    def serve(self, events: Events, found: Bools, sorted_by_item: bool = False) -> Served:
        """As for :class:`Copies`, but each request's cache must be known."""
        from freshopt.simulation import kernels

        item, time, updates, asked, cache = events
        assert cache is not None
        # The requests that use a copy or leave one. Under LRU, a miss does.
        stored = asked & (cache >= 0 if self._kept is None else found & self._kept[item])
        copy = np.full(len(item), -1)
        copy[stored] = self.numbers(item[stored], cache[stored])
        since = kernels.updates_by_copy(item, updates * 1.0, copy, self._version, self._seen)
        own = self.each.serve(Events(copy, time, since, asked).take(stored), found[stored])
        fetches, age = asked * 1.0, np.full(len(item), -1.0)
        fetches[stored], age[stored] = own.fetches, own.age
        return Served(item, asked, fetches, age)

    def _key(self, item: Ints, cache: Ints) -> Ints:
        return item.astype(np.int64) * self._width + cache


# What does it cost?


class Tally(NamedTuple):
    """Totals over some events. ``age`` is summed over the hits, in versions."""

    requests: float = 0.0
    hits: float = 0.0
    age: float = 0.0
    fetch_cost: float = 0.0
    age_cost: float = 0.0
    fetches: float = 0.0

    def plus(self, other: "Tally") -> "Tally":
        """The totals of both."""
        return Tally(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def figures(self, duration: float) -> dict[str, float]:
        """The costs and the fetches per unit time, the hit ratio and the mean age of a hit."""
        return {
            "cost": (self.fetch_cost + self.age_cost) / duration,
            "fetch_cost": self.fetch_cost / duration,
            "age_cost": self.age_cost / duration,
            "hit_ratio": self.hits / max(self.requests, 1),
            "mean_age": self.age / max(self.hits, 1),
            "origin_rate": self.fetches / duration,
        }


class Meter:
    """Charges c_f for a fetch, and c_a·h(Δ) for a hit that is Δ versions behind."""

    def __init__(self, problem: Problem) -> None:
        self.ageing = ageing_of(problem.ageing)
        self.fetch_cost, self.age_cost = unit_costs(problem)

    def tally(self, served: Served) -> Tally:
        """The totals of some events."""
        hit, fetched = np.flatnonzero(served.age >= 0), np.flatnonzero(served.fetches > 0)
        age, fetches = served.age[hit], served.fetches[fetched]
        penalty = self.ageing.penalty(np.minimum(age, FOREVER))
        return Tally(
            requests=int(np.count_nonzero(served.asked)),
            hits=len(hit),
            age=float(age.sum()),
            fetch_cost=float((self.fetch_cost[served.item[fetched]] * fetches).sum()),
            age_cost=float((self.age_cost[served.item[hit]] * penalty).sum()),
            fetches=float(fetches.sum()),
        )


class System:
    """The three parts together, for the policy of a solution, with any timers that it has."""

    def __init__(self, problem: Problem, policy: Policy, rng: np.random.Generator) -> None:
        self._rng, self._meter = rng, Meter(problem)
        self.placement = Placement(policy, problem.items.shares)
        self.kept, count = policy.copies > 0, policy.item_count
        self.copies: Copies | SeparateCopies
        if problem.refresh.multicast:
            ttl = np.full(count, np.inf)
            if policy.copy_ttl is not None:
                ttl[policy.cells.item] = policy.copy_ttl
            self.copies = Copies(Scheme("freshopt", self.kept, ttl), np.arange(count))
        else:
            assert policy.copy_ttl is not None
            scheme = Scheme("freshopt", self.kept, policy.copy_ttl)
            self.copies = SeparateCopies(scheme, count, len(policy.split), policy.cells)

    def routed(self, events: Events) -> Events:
        """The events with a cache for each, drawn by share unless they have one."""
        if events.cache is not None:
            return events
        return events._replace(cache=self.placement.router.caches(events.item, self._rng))

    def serve(self, events: Events) -> Tally:
        """Run events that are sorted by item."""
        if isinstance(self.copies, SeparateCopies):
            events = self.routed(events)
        found = self.placement.finds(events, self._rng)
        return self._meter.tally(self.copies.serve(events, found, sorted_by_item=True))


def unit_costs(problem: Problem) -> tuple[Floats, Floats]:
    """c_f and c_a for each item."""
    items = problem.items
    fetch = problem.fetch_cost if items.fetch_cost is None else items.fetch_cost
    age = problem.age_cost if items.age_cost is None else items.age_cost
    return np.broadcast_to(fetch, len(items)), np.broadcast_to(age, len(items))


def cumulative_shares(weights: Floats) -> Floats:
    """Running sums that end at exactly 1, along each row."""
    sums = np.cumsum(weights, axis=-1)
    sums /= sums[..., -1:].copy()
    return sums


def firsts(item: Ints) -> Bools:
    """Which of some events, sorted by item, are the first for their item."""
    return np.diff(item, prepend=-1) != 0


def by_item(item: Ints, position: Ints) -> tuple[Ints, Ints]:
    """Items and their events' positions in time, sorted by item and then by position."""
    packed = np.sort(item << 32 | position)
    return packed >> 32, packed & 0xFFFFFFFF
