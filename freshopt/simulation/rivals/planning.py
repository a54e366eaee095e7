"""Tune each rival that keeps the same items in every cache, and price it by formula."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from freshopt.core.cost import ratio
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats, Ints
from freshopt.simulation.rivals.formulae import Formulae
from freshopt.simulation.rivals.holdings import item_charges
from freshopt.simulation.rivals.knapsack import CORE, knapsack, with_places
from freshopt.simulation.rivals.rival import Demand, Rival, Service
from freshopt.simulation.rivals.room import Room
from freshopt.simulation.system import Tally

#: The single TTL is sought on at most this many items, each standing for its neighbours in order
#: of saving. The first few thousand stand for themselves.
_SAMPLE = 50_000
#: Items that never expire pull a shared TTL above every other item's own, by at most this factor.
_PULL = 1e4
#: TTLs tried before the best are refined, for each factor of ten and at most in all.
_PER_DECADE, _MOST_TRIED = 4, 120


class Planner:
    """The rivals' best settings for a problem."""

    def __init__(self, problem: Problem, room: Room) -> None:
        self._room, self._size, self._demand = room, problem.items.size, Demand.of(problem)
        self._formulae = Formulae(problem.form.paper_cost.ageing)
        self._charge = item_charges(problem, room.caches)
        self.best_ttl = self._formulae.best_ttl(self._demand)

    def rivals(self) -> Iterator[Rival]:
        """Each, with the items that save it the most."""
        yield Rival("no-cache", np.zeros(len(self._size), bool))
        own, *others = (self._filled(rival) for rival in self._tuned_by_item())
        yield from (own, self._one_ttl(own), *others)

    def priced(self, rival: Rival) -> tuple[Service, Tally]:
        """How a rival serves each item, and its totals over a unit of time."""
        kept, rate = np.asarray(rival.kept), self._demand.request_rate
        served, age_cost = self._formulae.service(rival, self._demand)
        absent = Service(*np.array([0.0, 1.0, 1.0, 0.0]))
        served = Service(*(np.where(kept, x, y) for x, y in zip(served, absent, strict=True)))
        hits = rate * served.hit_ratio
        return served, Tally(
            requests=float(rate.sum()),
            hits=float(hits.sum()),
            age=float(hits[hits > 0] @ served.mean_age[hits > 0]),
            fetch_cost=float((self._demand.fetch_cost * rate) @ served.fetches),
            age_cost=float(age_cost[kept].sum()),
        )

    def savings(self, sizes: Floats) -> dict[str, Floats]:
        """What each rival would save with so much room in every cache, taking parts of items."""

        def saved(value: Floats, size: Floats) -> Floats:
            order = np.flatnonzero(value > 0)
            order = order[np.argsort(ratio(size[order], value[order]))]
            filled, total = (np.append(0, np.cumsum(x[order])) for x in (size, value))
            return np.interp(sizes, filled, total)

        curves = {r.name: saved(self._saving(r), self._size) for r in self._tuned_by_item()}
        tried = candidates(self.best_ttl[self._sample[0]])
        return curves | {"one-ttl": np.max([saved(*self._sampled(t)) for t in tried], axis=0)}

    def _tuned_by_item(self) -> Iterator[Rival]:
        yield Rival("ttl", ttl=self.best_ttl)
        yield Rival("push", push_every=self._formulae.best_push(self._demand))
        yield Rival("invalidate", invalidated=True)

    def _saving(self, rival: Rival) -> Floats:
        return self._formulae.saving(rival, self._demand) - self._charge

    def _filled(self, rival: Rival) -> Rival:
        room = self._room
        return replace(
            rival, kept=with_places(self._saving(rival), self._size, room.size, room.places)
        )

    def _one_ttl(self, own: Rival) -> Rival:
        """The TTL and the items go together, so each TTL is judged with its own best items."""
        items = self._sample[0]
        core = CORE if len(items) <= CORE and self._room.item_size is None else 0

        def loss(ttl: float) -> float:
            value, size = self._sampled(ttl)
            return -value[knapsack(value, size, self._room.size, core)].sum()

        rival = self._filled(Rival("one-ttl", ttl=least(loss, candidates(self.best_ttl[items]))))
        if self._room.item_size or np.count_nonzero(np.asarray(rival.kept)) < self._room.places:
            return rival
        # The search does not count places, so tune the TTL again to the items that got one.
        found = [self._filled(self._retuned(start)) for start in (rival, own)]
        return max(rival, *found, key=lambda rival: self._saving(rival)[rival.kept].sum())

    def _retuned(self, rival: Rival) -> Rival:
        held = np.asarray(rival.kept)[self._sample[0]]
        tried = candidates(self.best_ttl[self._sample[0][held]])
        return Rival("one-ttl", ttl=least(lambda ttl: -self._sampled(ttl)[0][held].sum(), tried))

    @cached_property
    def _sample(self) -> tuple[Ints, Floats, Demand]:
        """Some of the items that a TTL could help, how many each stands for, and their demand."""
        saving = self._saving(Rival("ttl", ttl=self.best_ttl))
        order = np.flatnonzero((saving > 0) & (self._size <= self._room.size))
        order = order[np.argsort(ratio(self._size[order], saving[order]), kind="stable")]
        edges = np.arange(len(order) + 1)
        if len(order) > _SAMPLE:
            edges = np.unique(np.geomspace(1, len(order) + 1, _SAMPLE).round().astype(int)) - 1
        items = order[(edges[:-1] + edges[1:]) // 2]
        return items, np.diff(edges).astype(float), self._demand.take(items)

    def _sampled(self, ttl: float) -> tuple[Floats, Floats]:
        """The savings and the sizes that the sample stands for."""
        items, count, demand = self._sample
        saving = self._formulae.saving(Rival("one-ttl", ttl=ttl), demand) - self._charge[items]
        return saving * count, self._size[items] * count


def candidates(own: Floats) -> Floats:
    """TTLs to try for items to share, given each one's own best."""
    finite = own[(own > 0) & (own < np.inf)]
    if not len(finite):
        return np.array([np.inf, 0.0])
    low, high = finite.min() / 2, finite.max() * (_PULL if own.max() == np.inf else 2)
    count = int(min((np.log10(high) - np.log10(low)) * _PER_DECADE + 5, _MOST_TRIED))
    return np.concatenate([[np.inf], np.geomspace(high, low, count), [0.0]])


def least(loss: Callable[[float], float], tried: Floats, precision: float = 1e-6) -> float:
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
