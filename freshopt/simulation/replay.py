"""Run a log's reads and writes through policies (trace-driven simulation).

Unless the log says which cache a request reached, each is routed at random, by share. Every policy
starts with fresh copies and new timers, and LRU with the most requested items that fit.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Self

import numpy as np
import polars as pl

from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.solution import Solution
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.simulation.room import Room
from freshopt.simulation.system import (
    CHUNK,
    Copies,
    Events,
    LruCaches,
    Meter,
    Router,
    Scheme,
    SeparateCopies,
    System,
    Tally,
    by_item,
    unit_costs,
)
from freshopt.simulation.trace import Trace, events_of

#: The most copies with which LRU starts: about a gigabyte while they are put in order.
_MOST_PRELOADED = 20_000_000


class PolicyReplay:
    """A log through one policy. A key that is not an item is fetched, at the problem's cost."""

    def __init__(self, problem: Problem, policy: Policy, seed: int) -> None:
        self._problem, self._fetch_cost = problem, unit_costs(problem)[0]
        self._system = System(problem, policy, np.random.default_rng(seed))
        self._tally, self._uncached = Tally(), 0.0
        self._waiting: pl.DataFrame | None = None

    def serve(self, batches: Iterable[pl.DataFrame]) -> Self:
        """Take more rows. They are served in whole chunks, so a seed routes them the same way."""
        for rows in batches:
            rows = rows.filter(pl.col("item") < len(self._problem.items))
            rows = rows if self._waiting is None else pl.concat([self._waiting, rows])
            ready = len(rows) // CHUNK * CHUNK
            for chunk in rows[:ready].iter_slices(CHUNK):
                self._serve(chunk)
            self._waiting = rows[ready:]
        return self

    def finish(self, reads: int) -> tuple[Tally, float, int]:
        """End a log that had so many reads.

        Returns:
            Its totals, what it would cost uncached, and its reads of keys that are not items.
        """
        if self._waiting is not None:
            self._serve(self._waiting)
        strangers = reads - int(self._tally.requests)
        fetched = strangers * self._problem.fetch_cost
        tally = self._tally.plus(Tally(strangers, fetch_cost=fetched, fetches=strangers))
        return tally, self._uncached + fetched, strangers

    def _serve(self, rows: pl.DataFrame) -> None:
        for events in events_of(rows, CHUNK):
            self._uncached += float(self._fetch_cost[events.item[events.asked]].sum())
            _, order = by_item(events.item, np.arange(len(events.item)))
            self._tally = self._tally.plus(self._system.serve(events.take(order)))


class RivalReplay:
    """One pass over a log through the policies that ``solve`` found, and every rival.

    Attributes:
        solved: the replay of each of those policies, by name.
        tallies: each rival's totals.
        size: of each item, and then of each other key.
        unknown_reads: those of keys that are not items.
    """

    def __init__(
        self,
        solutions: Mapping[str, Solution],
        room: Room,
        rivals: list[Scheme],
        trace: Trace,
        seed: int,
    ) -> None:
        self._problem = problem = solutions["freshopt"].problem
        self._room, self._rivals, self._trace = room, rivals, trace
        # A stream of its own, as a made-up log may have drawn its keys from the seed's.
        self._rng = np.random.default_rng([seed, 1])
        shares = problem.items.shares  # its last row is for the keys that are not items
        self._router = Router(
            room.split, None if shares is None else np.vstack([shares, room.split])
        )
        self._meter, count = Meter(problem), len(problem.items)
        self._copies = [
            Copies(rival, np.arange(count))
            if room.multicast
            else SeparateCopies(rival, count, len(room.split))
            for rival in rivals
        ]
        self.solved = {
            name: PolicyReplay(solution.problem, solution.policy, seed)
            for name, solution in solutions.items()
            if solution.policy is not None
        }
        self.tallies = [Tally()] * len(rivals)
        self.size, self.lru = problem.items.size, LruCaches(room.cache_size, room.cache_places)
        self.unknown_reads = 0
        self._preload()

    def serve(self, batches: Iterable[pl.DataFrame]) -> Self:
        """Serve all the rows."""
        for rows in self._gathered(batches):
            for name, replay in self.solved.items():
                # Where the split is chosen, the log's caches can only be freshopt's own.
                own_split = name != "freshopt" and self._problem.kind in ("free", "few")
                replay.serve([rows.drop("cache", strict=False) if own_split else rows])
            self._meet_strangers()
            for events in events_of(rows, self._chunk):
                self._serve(events)
        return self

    @property
    def _chunk(self) -> int:
        # Each call goes over all that LRU holds, and each new key lengthens every array.
        return max(CHUNK, len(self.lru.item), len(self.size) // 4)

    def _gathered(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        waiting: list[pl.DataFrame] = []
        for rows in batches:
            waiting.append(rows)
            if sum(map(len, waiting)) >= self._chunk:
                yield pl.concat(waiting)
                waiting = []
        if waiting:
            yield pl.concat(waiting)

    def _preload(self) -> None:
        """Ask each LRU cache for its most requested items, the most requested last."""
        items, caches = self._problem.items, self._room.caches
        most = int(min(self._room.cache_places.max(), _MOST_PRELOADED // len(caches)))

        def ranked(rate: Floats) -> Ints:
            return np.argsort(-rate, kind="stable")[: min(most, np.count_nonzero(rate))][::-1]

        if items.cache_rates is None:
            wanted = [ranked(items.request_rate)] * len(caches)
        else:
            wanted = [ranked(items.cache_rates[:, k]) for k in caches]
        cache = np.repeat(caches, list(map(len, wanted)))
        self.lru.request(np.concatenate(wanted), cache, self.size)

    def _meet_strangers(self) -> None:
        """Make room for new keys that are not items. They have the problem's costs.

        If all items have one size, so do they. Otherwise they have the log's, or the items' mean.
        """
        problem, meter = self._problem, self._meter
        size = np.array(self._trace.stranger_sizes[len(self.size) - len(problem.items) :])
        if not len(size):
            return
        if self._room.item_size is not None:
            size[:] = self._room.item_size
        self.size = np.append(self.size, np.nan_to_num(size, nan=problem.items.size.mean()))
        meter.fetch_cost = np.append(meter.fetch_cost, np.full(len(size), problem.fetch_cost))
        meter.age_cost = np.append(meter.age_cost, np.full(len(size), problem.age_cost))
        for copies in self._copies:
            copies.extend(len(self.size))

    def _serve(self, events: Events) -> None:
        cache, reached, found = self._route(events)
        events = events._replace(cache=cache)
        self.unknown_reads += int(events.asked[events.item >= len(self._problem.items)].sum())
        for index, (rival, copies) in enumerate(zip(self._rivals, self._copies, strict=True)):
            served = copies.serve(events, found if rival.kept is None else reached)
            self.tallies[index] = self.tallies[index].plus(self._meter.tally(served))

    def _route(self, events: Events) -> tuple[Ints, Bools, Bools]:
        """Each request's cache, whether the rivals use that one, and whether LRU has its item."""
        problem, cache = self._problem, events.cache
        if cache is None or problem.kind in ("free", "few"):
            cache = self._router.caches(np.minimum(events.item, len(problem.items)), self._rng)
        reached = events.asked & (cache >= 0) & (self._room.split[cache] > 0)
        found = np.zeros(len(reached), bool)
        found[reached] = self.lru.request(events.item[reached], cache[reached], self.size)[0]
        return cache, reached, found
