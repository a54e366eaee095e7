"""Tune each rival to a problem: which items it keeps, and their TTLs or push counts.

A rival other than LRU keeps the same items in every cache. Each item first gets its best setting
by the formulae, which gives what it would save. Choosing the items is then a knapsack problem.

Where all items share one TTL, the TTL and the items depend on each other. So TTLs are tried on a
logarithmic grid, each with its own best items, and the best few are refined by Brent's method.
LRU has no formula, and its TTL is sought in the same way on a simulated run.

Without multicast, each cache is a system of its own, so an item's figures are sums over the caches.
Of the rivals here, only ``one-ttl`` is run that way.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from freshopt.core.ageing import ageing_of
from freshopt.core.cost import ratio
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.simulation.formulae import Demand, Formulae
from freshopt.simulation.lru import RivalTraffic, Run
from freshopt.simulation.room import Room, Service, item_charges
from freshopt.simulation.system import Scheme, Tally

#: The single TTL is sought on at most this many items, each standing for its neighbours in order
#: of saving. The first few thousand stand for themselves. Without multicast each item takes a sum
#: over the caches, so there are fewer.
_SAMPLE = 50_000
#: Items that never expire pull a shared TTL above every other item's own, by at most this factor.
#: So do caches that fetch for themselves, as each sees only a part of the requests.
_PULL = 1e4
#: TTLs tried before the best are refined, for each factor of ten and at most in all.
_PER_DECADE, _MOST_TRIED = 4, 120
#: LRU's TTL is tuned on a run of its own, so that the cost reported is not the luckiest of many.
PILOT = 200_000
#: Cost is flat around the best TTL: 3% off in the TTL is under 0.05% in the cost.
_PILOT_PRECISION = 0.03
#: The knapsack's *core*: items around the first that does not fit, whose best subset is
#: searched for. A subset takes a bit for each.
CORE = 64
#: Undominated subsets of the core that are kept. Few instances have more.
_MOST_SUBSETS = 2048
#: Halvings of the price of a place, where places are limited as well as room.
_HALVINGS = 10


class Planner:
    """The rivals' best settings for a problem."""

    def __init__(self, problem: Problem, room: Room) -> None:
        self._room, self._size, self._demand = room, problem.items.size, Demand.of(problem)
        self._formulae = Formulae(ageing_of(problem.ageing))
        self._charge = item_charges(problem, room.caches)
        self._item_shares, self._longest = problem.items.shares, problem.refresh.max_ttl
        self._own_ttl = self._capped(self._formulae.best_ttl(self._demand))

    def rivals(self) -> Iterator[Scheme]:
        """Each rival but LRU, with the items that save it the most."""
        yield Scheme("no-cache", np.zeros(len(self._size), bool))
        tuned = [self._filled(rival) for rival in self._tuned_by_item()]
        yield from (*tuned[:1], self._one_ttl(tuned[:1]), *tuned[1:])

    def lru(self, traffic: RivalTraffic) -> Scheme:
        """LRU with its best TTL."""
        if not self._demand.request_rate.any():
            return Scheme("lru")
        pilot = Run(traffic, PILOT)

        def cost(ttl: float) -> float:
            tally = traffic.meter.tally(pilot.through(Scheme("lru", ttl=ttl)))
            return tally.fetch_cost + tally.age_cost

        return Scheme("lru", ttl=self._shared_ttl(cost, pilot.items, _PILOT_PRECISION))

    def priced(self, rival: Scheme) -> tuple[Service, Tally]:
        """How a rival serves each item, and its totals over a unit of time."""
        kept, rate = np.asarray(rival.kept), self._demand.request_rate
        served, age_cost = self._service(rival)
        absent = Service(*np.array([0.0, 1.0, 1.0, 0.0]))
        served = Service(*(np.where(kept, x, y) for x, y in zip(served, absent, strict=True)))
        hits = rate * served.hit_ratio
        return served, Tally(
            requests=float(rate.sum()),
            hits=float(hits.sum()),
            age=float(hits[hits > 0] @ served.mean_age[hits > 0]),
            fetch_cost=float((self._demand.fetch_cost * rate) @ served.fetches),
            age_cost=float(age_cost[kept].sum()),
            fetches=float(rate @ served.fetches),
        )

    def savings(self, sizes: Floats) -> dict[str, Floats]:
        """What each rival would save with so much room in every cache, taking parts of items."""

        def saved(value: Floats, size: Floats) -> Floats:
            order = np.flatnonzero(value > 0)
            order = order[np.argsort(ratio(size[order], value[order]))]
            filled, total = (np.append(0, np.cumsum(x[order])) for x in (size, value))
            return np.interp(sizes, filled, total)

        curves = {r.name: saved(self._saving(r), self._size) for r in self._tuned_by_item()}
        tried = np.unique(self._capped(self._tried(self._sample[0])))
        return curves | {"one-ttl": np.max([saved(*self._sampled(t)) for t in tried], axis=0)}

    def _tuned_by_item(self) -> Iterator[Scheme]:
        if self._room.multicast:
            yield Scheme("ttl", ttl=self._own_ttl)
            yield Scheme("push", push_every=self._formulae.best_push(self._demand))
            yield Scheme("invalidate", invalidated=True)

    def _systems(self, items: Ints | slice, demand: Demand) -> Iterator[tuple[int, Demand]]:
        """The demand that one timer sees, and how many timers see the same.

        With multicast that is the whole demand, once. Without, it is each cache's.
        """
        if self._room.multicast:
            yield 1, demand
        elif self._item_shares is None:
            shares, counts = np.unique(self._room.split[self._room.caches], return_counts=True)
            for share, count in zip(shares, counts.tolist(), strict=True):
                yield count, demand._replace(request_rate=demand.request_rate * share)
        else:
            for own in self._item_shares[items].T:
                yield 1, demand._replace(request_rate=demand.request_rate * own)

    def _service(self, rival: Scheme) -> tuple[Service, Floats]:
        """How a rival would serve each item if it kept it, and the age cost per unit time."""
        if self._room.multicast:
            return self._formulae.service(rival, self._demand)
        hit, miss, age, age_cost = np.zeros((4, len(self._size)))
        for count, demand in self._systems(slice(None), self._demand):
            served, paid = self._formulae.service(rival, demand)
            share = count * ratio(demand.request_rate, self._demand.request_rate)
            hit, miss = hit + share * served.hit_ratio, miss + share * served.miss_ratio
            age = age + share * served.hit_ratio * served.mean_age
            age_cost = age_cost + count * paid
        return Service(hit, miss, miss, ratio(age, hit)), age_cost

    def _saving(
        self, rival: Scheme, items: Ints | slice = slice(None), demand: Demand | None = None
    ) -> Floats:
        """What keeping each item saves, after its charges. ``demand`` is that of ``items``."""
        systems = self._systems(items, demand or self._demand)
        saving = sum(count * self._formulae.saving(rival, own) for count, own in systems)
        return saving - self._charge[items]

    def _capped(self, ttl: Any) -> Any:
        return ttl if self._longest is None else np.minimum(ttl, self._longest)

    def _tried(self, items: Ints) -> Floats:
        """TTLs to try for some items to share, from infinity down to 0."""
        own = self._own_ttl[items]
        finite = own[(own > 0) & (own < np.inf)]
        if not len(finite):
            return np.array([np.inf, 0.0])
        pulled = own.max() == np.inf or not self._room.multicast
        low, high = finite.min() / 2, finite.max() * (_PULL if pulled else 2)
        count = int(min((np.log10(high) - np.log10(low)) * _PER_DECADE + 5, _MOST_TRIED))
        return np.concatenate([[np.inf], np.geomspace(high, low, count), [0.0]])

    def _shared_ttl(
        self, loss: Callable[[float], float], items: Ints, precision: float = 1e-6
    ) -> float:
        """The TTL of least loss for some items to share."""
        best = _least(lambda ttl: loss(self._capped(ttl)), self._tried(items), precision)
        return float(self._capped(best))

    def _filled(self, rival: Scheme) -> Scheme:
        """The rival with the items that save it the most and fit."""
        room = self._room
        return replace(
            rival, kept=with_places(self._saving(rival), self._size, room.size, room.places)
        )

    def _one_ttl(self, starts: list[Scheme]) -> Scheme:
        """The TTL and the items go together, so each TTL is judged with its own best items."""
        items = self._sample[0]
        core = CORE if len(items) <= CORE and self._room.item_size is None else 0

        def loss(ttl: float) -> float:
            value, size = self._sampled(ttl)
            return -value[knapsack(value, size, self._room.size, core)].sum()

        rival = self._filled(Scheme("one-ttl", ttl=self._shared_ttl(loss, items)))
        if self._room.item_size or np.count_nonzero(np.asarray(rival.kept)) < self._room.places:
            return rival
        # The search does not count places, so tune the TTL again to the items that got one.
        found = [self._filled(self._retuned(start)) for start in (rival, *starts)]
        return max(rival, *found, key=lambda rival: self._saving(rival)[rival.kept].sum())

    def _retuned(self, rival: Scheme) -> Scheme:
        """The best single TTL for the items that a rival keeps."""
        held = np.asarray(rival.kept)[self._sample[0]]
        ttl = self._shared_ttl(lambda t: -self._sampled(t)[0][held].sum(), self._sample[0][held])
        return Scheme("one-ttl", ttl=ttl)

    @cached_property
    def _sample(self) -> tuple[Ints, Floats, Demand]:
        """Some of the items that a TTL could help, how many each stands for, and their demand."""
        saving = self._saving(Scheme("ttl", ttl=self._own_ttl))
        order = np.flatnonzero((saving > 0) & (self._size <= self._room.size))
        order = order[np.argsort(ratio(self._size[order], saving[order]), kind="stable")]
        edges = np.arange(len(order) + 1)
        most = _SAMPLE if self._room.multicast else _SAMPLE // min(len(self._room.caches), 50)
        if len(order) > most:
            edges = np.unique(np.geomspace(1, len(order) + 1, most).round().astype(int)) - 1
        items = order[(edges[:-1] + edges[1:]) // 2]
        return items, np.diff(edges).astype(float), self._demand.take(items)

    def _sampled(self, ttl: float) -> tuple[Floats, Floats]:
        """The savings and the sizes that the sample stands for."""
        items, count, demand = self._sample
        saving = self._saving(Scheme("one-ttl", ttl=ttl), items, demand)
        return saving * count, self._size[items] * count


def _least(loss: Callable[[float], float], tried: Floats, precision: float) -> float:
    """The TTL of least loss: the best of some candidates, or a point near one of the best three."""
    from scipy.optimize import minimize_scalar

    losses = np.array([loss(ttl) for ttl in tried])
    found = [(losses.min(), float(tried[losses.argmin()]))]
    inner = np.arange(1, len(tried) - 1)
    dips = inner[(losses[inner] < losses[inner - 1]) & (losses[inner] <= losses[inner + 1])]
    for at in dips[np.argsort(losses[dips])][:3]:
        step = np.log(tried[1] / tried[2])
        near = minimize_scalar(
            lambda x, at=at: loss(tried[at] * np.exp(x)),
            bounds=(-step, step),
            options={"xatol": precision},
        )
        found.append((near.fun, float(tried[at] * np.exp(near.x))))
    return min(found, key=lambda pair: pair[0])[1]


def knapsack(value: Floats, size: Floats, room: float, core: int = CORE) -> Bools:
    """The items of the greatest total value that fit, or nearly.

    Items are taken by value per size. Those around the first that does not fit are the doubtful
    ones (Balas and Zemel's core), and their best subset is searched for. Later items fill the rest.
    """
    chosen = (value > 0) & (size <= room)
    order = np.flatnonzero(chosen & (size > 0))
    if size[order].sum() <= room:
        return chosen
    order = order[np.argsort(-ratio(value[order], size[order]), kind="stable")]
    chosen[order] = False
    if np.ptp(size[order]) == 0:
        chosen[order[: int(room / size[order[0]])]] = True
        return chosen
    fitting = int(np.searchsorted(np.cumsum(size[order]), room, "right"))
    start = max(min(fitting - core // 2, len(order) - core), 0)
    chosen[order[:start]] = True
    room -= size[order[:start]].sum()
    doubtful, rest = order[start : start + core], order[start + core :]
    if core:
        taken = doubtful[_best_subset(value, size, room, doubtful, rest)]
        chosen[taken] = True
        room -= size[taken].sum()
    while len(rest := rest[size[rest] <= room]):
        filled = np.cumsum(size[rest])
        fitting = int(np.searchsorted(filled, room, "right"))
        chosen[rest[:fitting]] = True
        room, rest = room - filled[fitting - 1], rest[fitting:]
    return chosen


def with_places(value: Floats, size: Floats, room: float, places: float) -> Bools:
    """The knapsack of at most so many items. Each pays a price for its place, by bisection."""
    best, low, high, price = np.zeros(len(value), bool), 0.0, 0.0, 0.0
    for _ in range(_HALVINGS if places else 0):
        chosen = knapsack(value - price, size, room)
        crowded = np.count_nonzero(chosen) > places
        if crowded:
            held = np.flatnonzero(chosen)
            chosen[held[np.argsort(-value[held], kind="stable")[int(places) :]]] = False
        best = chosen if value[chosen].sum() > value[best].sum() else best
        if not price:
            if not crowded:
                break
            high = np.sort(value)[-int(places) - 1]  # so dear that no more items want a place
            price = high
        else:
            low, high = (price, high) if crowded else (low, price)
            price = (low + high) / 2
    return best


def _best_subset(value: Floats, size: Floats, room: float, core: Ints, rest: Ints) -> Bools:
    """Which items of the core to take, by Nemhauser and Ullmann's dynamic programme.

    Items are added one by one to a list of subsets, and a subset is dropped if another is no
    larger and worth no less. Each is finally judged with the items of ``rest`` that fit beside it.
    """
    later = np.append(core, rest)
    sizes, values = (np.append(0, np.cumsum(column[later])) for column in (size, value))
    used, worth, members = np.zeros(1), np.zeros(1), np.zeros(1, np.uint64)
    for step, item in enumerate(core):
        fits = used + size[item] <= room
        used = np.append(used, used[fits] + size[item])
        worth = np.append(worth, worth[fits] + value[item])
        members = np.append(members, members[fits] | np.uint64(1 << step))
        kept = np.argsort(used, kind="stable")
        kept = kept[np.diff(np.maximum.accumulate(worth[kept]), prepend=-1) > 0]
        if len(kept) > _MOST_SUBSETS:
            bound = worth[kept] + np.interp(room - used[kept] + sizes[step + 1], sizes, values)
            kept = kept[np.sort(np.argpartition(-bound, _MOST_SUBSETS)[:_MOST_SUBSETS])]
        used, worth, members = used[kept], worth[kept], members[kept]
    filled = np.searchsorted(sizes, room - used + sizes[len(core)], "right") - 1
    best = int(members[np.argmax(worth + (values[filled] - values[len(core)]))])
    return np.array([best >> step & 1 for step in range(len(core))], bool)
