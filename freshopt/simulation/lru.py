"""Measure LRU caches on Poisson traffic. They have no exact formula, and no exact steady state.

What stands in for both is Che's approximation: a cache holds whatever it was asked for within a
fixed time T, its *characteristic time*. No cost of fetches or age is taken from that. It says
where a run should start, and fills in figures of items that a run hardly sees.

A :class:`Run` takes up each item just after its last request before the run, and does not count
its first third. Its events are held whole, so that many TTLs and the other rivals can serve the
same ones. Those others have an exact law at that moment, and start in their true steady state.

Without multicast nothing ties one copy's cost to another's. So a run then takes an item's requests
at each cache for those of an item of its own, with its own updates.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.items import Items
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.simulation.poisson import Arrivals, Measured, Progress, replicate
from freshopt.simulation.room import Holding, Room, Service
from freshopt.simulation.system import (
    Copies,
    Events,
    LruCaches,
    Meter,
    Router,
    Scheme,
    Served,
    Tally,
    firsts,
)

#: T is found from items merged into this many classes of nearly one rate.
_CLASSES = 2048
#: With more sizes of cache than this, those within 5% of each other share a T.
_MOST_SIZES = 64
#: Few, so that each is long beside what an LRU cache remembers; enough for an interval.
_RUNS = 16
#: More requests than this in a run make more runs, so memory does not grow.
_LONGEST_RUN = 1 << 20
#: The requests before those that count, as a part of them.
_WARM_UP = 0.5
#: A Poisson count with a larger mean is taken to be that mean.
_CERTAIN = 1e15
#: An item's own figures are believed after this many requests.
_ENOUGH = 1000
#: Fewer fetches than this give no interval.
_FEW = 25


class Che:
    """What LRU caches hold, by Che's approximation.

    Attributes:
        memory: T for each cache; infinite if everything fits.
        holdings: the part of the time for which each cache holds each item.
        copies, stored: the mean number of copies in all, and their total size.
    """

    def __init__(self, items: Items, room: Room) -> None:
        self._items, self._split = items, room.split
        self.memory = np.zeros(len(room.split))
        self.holdings: list[Holding] = []
        self.copies = self.stored = 0.0
        for caches in _alike(items, room):
            own = items.cache_rates is not None
            rate = items.request_rate
            if items.cache_rates is not None:
                rate = items.cache_rates[:, caches[0]]
            size, places = room.cache_size[caches].min(), room.cache_places[caches].min()
            fits = (rate > 0) & (items.size <= size) & (places >= 1)
            time, copies, stored = _characteristic_time(rate[fits], items.size[fits], size, places)
            # A cache with half of every item's requests holds the same items, for twice as long.
            self.memory[caches] = time if own else time / room.split[caches]
            self.holdings.append(Holding(caches, partial(self._presence, rate, size, time)))
            self.copies += copies * len(caches)
            self.stored += stored * len(caches)

    def rate(self, item: Ints, cache: Ints) -> Floats:
        """Each item's request rate at its cache."""
        if self._items.cache_rates is not None:
            return self._items.cache_rates[item, cache]
        return self._items.request_rate[item] * self._split[cache]

    @np.errstate(all="ignore")
    def service(self, ttl: float) -> Service:
        """Roughly how each item is served, if the requests that find it evicted come at random."""
        rate, shares = self._items.request_rate, self._items.shares
        absent = np.zeros(len(rate))
        for caches, presence in self.holdings:
            share = self._split[caches].sum() if shares is None else shares[:, caches[0]]
            absent = absent + share * (1 - presence(slice(None)))
        forced = rate * absent  # the rate of fetches that eviction causes
        life = np.where(forced > 0, -np.expm1(-forced * ttl) / forced, ttl)
        hits = np.where(forced < rate, (rate - forced) * life, 0.0)
        waited = np.minimum(ttl / 2, ratio(1, forced))
        age = np.where(
            (hits > 0) & (self._items.update_rate > 0), self._items.update_rate * waited, 0
        )
        return Service(1 / (1 + 1 / hits), 1 / (1 + hits), 1 / (1 + hits), age)

    @np.errstate(all="ignore")
    def _presence(self, rate: Floats, size: float, time: float, items: Ints | slice) -> Floats:
        fits = (rate[items] > 0) & (self._items.size[items] <= size)
        return np.where(fits, -np.expm1(-rate[items] * time), 0.0)


def _alike(items: Items, room: Room) -> Iterator[Ints]:
    """The caches, in groups that hold each item for the same part of the time."""
    if items.cache_rates is not None:
        yield from room.caches[:, None]
        return
    limits = np.column_stack([room.cache_size, room.cache_places])[room.caches]
    if max(len(np.unique(column)) for column in limits.T) > _MOST_SIZES:
        with np.errstate(divide="ignore"):
            limits = np.floor(np.log(limits) / np.log(1.05))
    order = np.lexsort(limits.T)
    changes = (limits[order][1:] != limits[order][:-1]).any(axis=1)
    yield from np.split(room.caches[order], np.flatnonzero(changes) + 1)


def _characteristic_time(
    rate: Floats, size: Floats, room: float, places: float
) -> tuple[float, float, float]:
    """The T at which a cache is full, and the copies and the size that it then holds."""
    if len(rate) <= places and size.sum() <= room:
        return (np.inf if len(rate) else 0.0), len(rate), float(size.sum())
    logs = np.log(rate)
    label = ((logs - logs.min()) / max(np.ptp(logs), 1) * _CLASSES).astype(int)
    count, total = np.bincount(label), np.bincount(label, size)
    typical = np.bincount(label, logs) / np.maximum(count, 1)
    low, high = -logs.max() - 50, -logs.min() + 5  # log T, from nothing held to everything
    for _ in range(60):
        middle = (low + high) / 2
        presence = -np.expm1(-np.exp(np.minimum(typical + middle, 700)))
        copies, stored = float(count @ presence), float(total @ presence)
        low, high = (low, middle) if copies > places or stored > room else (middle, high)
    return float(np.exp(low)), min(copies, places), min(stored, room)


class Run:
    """Some random events, which any rival can serve. Its items are those that it requests."""

    def __init__(self, traffic: "RivalTraffic", requests: int) -> None:
        problem, rng, self._che = traffic.problem, traffic.rng, traffic.che
        self.requests, self._seed = requests, int(rng.integers(2**63))
        count = requests + int(requests * _WARM_UP)
        item, position, clock = traffic.arrivals.requests(count, 0.0)
        time = clock / traffic.arrivals.total_rate

        # The events' items are numbered among those that the run requests.
        first, multicast = firsts(item), traffic.room.multicast
        if not multicast:
            cache = traffic.router.caches(item, rng)
            by_copy = np.lexsort((cache, item))
            item, position, cache = item[by_copy], position[by_copy], cache[by_copy]
            first = firsts(item) | firsts(cache)
        self.items, local = item[first], np.cumsum(first) - 1
        self._rate = problem.items.request_rate[self.items]
        if not multicast:
            self._rate = self._che.rate(self.items, cache[first])
        self._update_rate = problem.items.update_rate[self.items]

        # Each item's last request before the run lies an exponential time back.
        self._asked_at = -rng.standard_exponential(len(self.items)) / self._rate
        since = np.where(first, self._asked_at[local], np.roll(time[position], 1))
        updates = _updates(rng, self._update_rate[local], time[position] - since)
        if multicast:
            cache = traffic.router.caches(item, rng)

        # So far the events were sorted by item. Eviction needs them in the order of time.
        order = np.empty(count, np.int64)
        order[position] = np.arange(count)
        self._events = Events(local[order], time[:-1], updates[order], np.ones(count, bool))
        self.lru = LruCaches(traffic.room.cache_size, traffic.room.cache_places)
        self._found = self._evict(cache[order], problem.items.size[self.items], rng)
        self._since_eviction = self._last_absence(cache[first], rng)

    def through(self, rival: Scheme) -> Served:
        """The requests that count, as a rival serves them."""
        copies, rng = Copies(rival, self.items), np.random.default_rng(self._seed)
        evicts = rival.kept is None
        if not rival.invalidated:
            self._start(copies, self._since_eviction if evicts else np.inf, rng)
        found = self._found if evicts else self._events.asked
        item, asked, fetches, age = copies.serve(self._events, found)
        counted = slice(-self.requests, None)
        return Served(self.items[item[counted]], asked[counted], fetches[counted], age[counted])

    @np.errstate(all="ignore")
    def _start(self, copies: Copies, evicted: Floats | float, rng: np.random.Generator) -> None:
        """Set each item's copies as they stood just after its last request before the run.

        A timer's cycle has one fetch and r·τ hits, so that request was one or the other in that
        proportion. But if eviction caused a fetch less than a TTL before it, that fetch is taken.
        """
        point, hits = rng.random(len(self.items)), self._rate * copies.ttl
        phase = np.maximum(point * (1 + hits) - 1, 0) / self._rate
        since = np.where(evicted < copies.ttl, evicted, phase)
        copies.fetched_at = self._asked_at - np.where(np.isfinite(since), since, 0)
        pushed = np.isfinite(copies.push_every)
        behind = _updates(rng, self._update_rate, since)
        copies.behind = np.where(pushed, np.floor(point * copies.push_every), behind)

    def _evict(self, cache: Ints, size: Floats, rng: np.random.Generator) -> Bools:
        """Which requests find their item. An early one does if its cache had another within T."""
        found, early = self.lru.request(self._events.item, cache, size)
        item, cache = self._events.item[early], cache[early]
        rate = self._che.rate(self.items[item], cache)
        elsewhere = rng.random(len(item)) * self._rate[item] >= rate
        last = self._asked_at[item] - elsewhere * rng.standard_exponential(len(item)) / rate
        found[early] = self._events.time[early] - last < self._che.memory[cache]
        return found

    @np.errstate(all="ignore")
    def _last_absence(self, cache: Ints, rng: np.random.Generator) -> Floats:
        """The time since a request last found each item evicted, judging by one of its caches."""
        rate = self._che.rate(self.items, cache)
        expected = rate * self._che.memory[cache]  # requests at that cache within T
        found = np.floor(
            rng.standard_exponential(len(cache)) / np.abs(np.log1p(-np.exp(-expected)))
        )
        # Those that found it came at shorter intervals than most, where it was at the same cache.
        shorter = rate / self._rate * np.nan_to_num(expected / np.expm1(expected))
        return found * (1 - shorter) / self._rate


class RivalTraffic:
    """Random traffic through LRU and the other rivals."""

    def __init__(self, problem: Problem, room: Room, seed: int) -> None:
        self.problem, self.room, self.che = problem, room, Che(problem.items, room)
        self.rng = np.random.default_rng(seed)
        self.arrivals, self.meter = Arrivals(problem, self.rng), Meter(problem)
        self.router = Router(room.split, problem.items.shares)

    def rests_on_start(self, requests: int) -> bool:
        """Whether LRU still holds, once requests count, much of what it started with."""
        memory = self.che.memory[np.isfinite(self.che.memory)].max(initial=0)
        return bool(memory * self.arrivals.total_rate > min(requests / _RUNS, _LONGEST_RUN))

    def measure(
        self, rivals: list[Scheme], requests: int, observer: "Observer", progress: Progress | None
    ) -> list[Measured]:
        """Each rival's figures, on the same events. The observer sees how LRU serves them."""

        def runner(length: int) -> Iterator[tuple[float, list[Tally]]]:
            run, tallies = Run(self, length), []
            for rival in rivals:
                served = run.through(rival)
                tallies.append(self.meter.tally(served))
                if rival.kept is None:
                    observer.watch(run, served)
            # Its number of requests stands for its ticks, whose variation would only add noise.
            yield length, tallies

        runs = max(_RUNS, -(-requests // _LONGEST_RUN))
        return replicate(runner, len(rivals), requests, runs, self.arrivals.total_rate, progress)


@np.errstate(all="ignore")
def _updates(rng: np.random.Generator, rate: Floats, time: Floats) -> Floats:
    expected = np.where(rate > 0, rate * time, 0.0)
    return np.where(expected < _CERTAIN, rng.poisson(np.minimum(expected, _CERTAIN)), expected)


class Observer:
    """What runs of LRU show of each item and of the caches. Che's approximation fills the gaps."""

    def __init__(self, traffic: RivalTraffic) -> None:
        self._traffic = traffic
        self._requests, self._hits, self._age = np.zeros((3, len(traffic.problem.items)))
        self._contents: list[tuple[float, float]] = []

    def watch(self, run: Run, served: Served) -> None:
        """Take in one run."""
        hit, count, traffic = served.age >= 0, len(self._hits), self._traffic
        self._requests += np.bincount(served.item, minlength=count)
        self._hits += np.bincount(served.item[hit], minlength=count)
        self._age += np.bincount(served.item[hit], served.age[hit], count)
        # A cache that never filled lacks what it would have held from before the run.
        if run.lru.full[traffic.room.caches].all():
            held = run.items[run.lru.item]
            self._contents.append((len(held), traffic.problem.items.size[held].sum()))

    def contents(self) -> tuple[int, float]:
        """The mean number of copies that the caches hold, and their total size."""
        che = self._traffic.che
        copies, stored = np.mean(self._contents or [(che.copies, che.stored)], axis=0)
        return round(copies), float(stored)

    def notes(self, lru: Scheme) -> tuple[str, ...]:
        """Why its interval is not to be trusted, if it is not."""
        if self.too_short(lru):
            return ("LRU fetches too seldom for this run to measure its cost. Raise --requests.",)
        if self._traffic.rests_on_start(int(self._requests.sum())):
            return (
                "LRU's caches keep an item for longer than a run lasts, so its cost rests on the "
                "approximate state in which runs start. It may be 1 or 2% outside its interval.",
            )
        return ()

    def too_short(self, lru: Scheme) -> bool:
        """Whether the runs saw too few fetches to give an interval."""
        traffic = self._traffic
        evicts = np.isfinite(traffic.che.memory[traffic.room.caches]).any()
        fetches = self._requests.sum() - self._hits.sum()
        return bool(self._requests.any() and (evicts or lru.ttl < np.inf) and fetches < _FEW)

    def service(self, ttl: float, origin_rate: float) -> Service:
        """How each item is served. Its fetches are scaled to add up to the measured rate."""
        rough, seen = self._traffic.che.service(ttl), self._requests >= _ENOUGH
        hit = np.where(seen, ratio(self._hits, self._requests), rough.hit_ratio)
        miss = np.where(seen, 1 - hit, rough.miss_ratio)
        scale = ratio(origin_rate, self._traffic.problem.items.request_rate @ miss)
        age = np.where(seen, ratio(self._age, self._hits), rough.mean_age)
        return Service(hit, miss, miss * np.nan_to_num(scale, posinf=1), age)
