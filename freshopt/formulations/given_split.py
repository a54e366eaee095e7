"""Problem (5): which caches hold each item, for a given split. It uses no closed form.

    minimise    Σ_n (the cost of item n in its set of caches)
    such that   miss[n] = 1 − Σ_k s[n,k]·x[n,k]
                x[n,k] ∈ {0, 1}             cache k holds item n

s[n,k] is the cache's share, of this item's requests where demand differs by cache. There are three
ways to make the cost linear:

    BySets      lists every set of caches. It is exact, and takes any cost.
    ByLines     holds a convex cost up by straight lines, for any number of caches.
    ByCopies    is for timers without multicast, where each copy has a cost of its own.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from freshopt.core.cost import Cost, Sets
from freshopt.core.form import Form
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.timers import IndependentTimers
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.formulations.base import Formulation, assign, linear, values, weighted
from freshopt.formulations.fetch_prices import FetchPrices, with_longest_timers
from freshopt.formulations.outer_approximation import OuterApproximation
from freshopt.formulations.presolve import rewards_copies

#: No weight is declared in less time, and Pyomo declares them all in one step.
_SECONDS_A_WEIGHT = 1e-6


class _GivenSplit(Formulation):
    """What the models share: the placement, and the shares."""

    def add_caches(self) -> None:
        """Add ``x`` and ``share``. The attribute ``shares`` is then s."""
        m, self.split = self.model, self.problem.caches.shares
        self.add_placement(len(self.split))
        m.share = pyo.Param(m.K, initialize=dict(enumerate(self.split.tolist())))
        by_item = self.presolved.form.item_shares
        shares = self.split if by_item is None else by_item
        self.shares = np.broadcast_to(shares, (len(m.N), len(m.K)))

    def hit_ratio(self, n: int, shares: Floats) -> Any:
        """Σ_k shares[k]·x[n,k]."""
        return linear((share, self.model.x[n, k]) for k, share in enumerate(shares.tolist()))

    def price_fetches(self, costs: Callable[[Cost], Any]) -> None:
        """Add :class:`FetchPrices`, if the model needs them."""
        if self.presolved.form.timer_row is not None:
            self.fetch_prices = FetchPrices(self, costs)

    def policy(self) -> Policy:
        return self.policy_of(self.held(), self.presolved.place)

    def held(self) -> Bools:
        """The values of ``x``, by the model's items and the caches."""
        return values(self.model.x).reshape(self.shares.shape) > 0.5

    def policy_of(self, sets: Bools, row: Ints) -> Policy:
        """The policy that puts item n in ``sets[row[n]]``, with the items' own shares, if any."""
        return Policy.from_matrix(self.split, sets, row).made_for(self.problem.items)

    def load(self, policy: Policy) -> None:
        assign(self.model.x, policy.matrix()[self.presolved.item].astype(int))
        super().load(policy)


class BySets(_GivenSplit):
    """Exactly, with a weight w[n,S] for each item and each set S of caches that it may take.

        minimise    Σ_n Σ_S cost(n, S)·w[n,S]
        such that   Σ_S w[n,S] = 1
                    Σ_(S∋k) w[n,S] = x[n,k]
                    miss[n] = Σ_S miss(n, S)·w[n,S]

    Whole x leave one set with all the weight. This is the convex hull of an item's choices, so no
    linear model of one item is tighter. For merged items, w and x count how many take a set or a
    cache. A set's *number* has bit k on if cache k is in it.
    """

    counts_merged = True

    def build(self) -> None:
        self.add_caches()
        self.model.miss = pyo.Expression(self.model.N)
        self.listed = _list_sets(self.presolved.form, self.shares, self.presolved.reduced)
        self._fetched = self.model.miss
        if self.listed.fetched is not self.listed.miss:
            self._fetched = self.internal.fetched = pyo.Expression(self.model.N)
        self._add_weights()
        self.price_fetches(self._sum_of)

    def _add_weights(self) -> None:
        m, internal, presolved, listed = self.model, self.internal, self.presolved, self.listed
        self.check_time(_SECONDS_A_WEIGHT * len(listed.number))
        numbers, caches = listed.number.tolist(), range(len(m.K))
        pairs = zip(presolved.item[listed.place].tolist(), numbers, strict=True)
        internal.w = pyo.Var(list(pairs), domain=pyo.NonNegativeReals, initialize=0)
        internal.one_set, internal.holds = pyo.Constraint(m.N), pyo.Constraint(m.N, m.K)
        every_weight, counts = list(internal.w.values()), presolved.count.tolist()
        means = [(m.miss, listed.miss.tolist())]
        if self._fetched is not m.miss:
            means.append((self._fetched, listed.fetched.tolist()))

        for n, count, span in zip(self.each_item(), counts, listed.spans(), strict=True):
            weights = every_weight[span]
            internal.one_set[n] = linear((1, weight) for weight in weights) == count
            numbered = list(zip(numbers[span], weights, strict=True))
            for k in caches:
                with_k = [(1, weight) for number, weight in numbered if number >> k & 1]
                internal.holds[n, k] = linear([(-1, m.x[n, k]), *with_k]) == 0
            for mean, by_set in means:
                shares = [share / count for share in by_set[span]]
                mean[n] = linear(zip(shares, weights, strict=True))
            if count > 1:
                for k in caches:
                    m.x[n, k].domain, m.x[n, k].bounds = pyo.Integers, (0, count)
                for weight in weights:
                    weight.domain = pyo.NonNegativeIntegers
        for pair in np.flatnonzero(listed.barred).tolist():
            every_weight[pair].setub(0)

    def item_costs(self) -> Any:
        return linear(zip(self.listed.cost.tolist(), self.internal.w.values(), strict=True))

    def _sum_of(self, cost: Cost) -> Any:
        listed = self.listed
        sets = Sets(_every_set(len(self.split))[listed.number], listed.miss, listed.hit)
        costs = np.where(listed.barred, 0.0, cost[listed.place].in_sets(sets))
        return weighted(costs, self.internal.w.values())

    def fetched(self, n: int) -> Any:
        return self._fetched[n]

    def implied_integers(self) -> list[Any]:
        return list(self.internal.w.values())

    def policy(self) -> Policy:
        presolved = self.presolved
        chosen = presolved.place.copy()
        if presolved.reduced:
            taken = values(self.internal.w).round().astype(int)
            chosen[presolved.members] = np.repeat(self.listed.number, taken)
        else:
            chosen[presolved.item] = _numbers_of(self.held())
        return self.policy_of(_every_set(len(self.split)), chosen)

    def match(self, policy: Policy) -> None:
        chosen = _numbers_of(policy.matrix()[self.presolved.item])
        assign(self.internal.w, (self.listed.number == chosen[self.listed.place]).astype(int))
        super().match(policy)

    def restate(self, problem: Problem) -> list[Any]:
        """The sets that a restriction bars have no weights, so list them again if one has gone."""
        if problem is self.problem:
            return []
        internal = self.internal
        rebuilt: list[Any] = []
        listed = _list_sets(problem.form.take(self.presolved.item), self.shares, reduced=False)
        if not all(map(np.array_equal, listed, self.listed)):
            self.listed, names = listed, ("w", "one_set", "holds")
            for name in names:
                internal.del_component(name)
            with PauseGC():
                self._add_weights()
                internal.cost.set_value(self.total_cost())
            rebuilt += map(internal.component, names)
            rebuilt += [internal.cost, self.model.miss, self._fetched]
        return rebuilt + super().restate(problem)


class _ListedSets(NamedTuple):
    """Pairs of an item and a set that it may take, in order of the items.

    Attributes:
        place: the item's place among the model's.
        fetched: the least share that can fetch. It is the very array ``miss`` if only misses do,
            or if no row asks.
        barred: true for the one pair of an item that may take no set, to keep its rows whole.
    """

    place: Ints
    number: Ints
    miss: Floats
    hit: Floats
    fetched: Floats
    cost: Floats
    barred: Bools

    def spans(self) -> Iterator[slice]:
        """Each item's pairs."""
        ends = np.cumsum(np.bincount(self.place)).tolist()
        return itertools.starmap(slice, itertools.pairwise([0, *ends]))


def _list_sets(form: Form, shares: Floats, reduced: bool) -> _ListedSets:
    """The sets that keep each item's restrictions at a finite cost; if ``reduced``, fewer."""
    every = _every_set(shares.shape[1])
    hit = shares @ every.T
    miss = np.where(hit > 0, np.minimum(shares @ ~every.T, 1.0), 1.0)
    sets = Sets(every, miss, hit)
    cost, fetched = form.cost[:, None].in_sets(sets), miss
    if any(row.counts == "misses" for row in form.rows):
        fetched = with_longest_timers(form)[:, None].fetches(sets)

    least, most = form.least_miss[:, None], form.most_miss[:, None]
    allowed = np.isfinite(cost) & np.where(least < 1, miss >= least, hit == 0) & (miss <= most)
    for part in form.copy_ranges:
        held = every.sum(axis=1) if part.caches is None else every @ part.caches.astype(float)
        allowed[part.items] &= (part.least <= held) & (held <= part.most)
    if reduced:
        allowed &= ~_dominated(form, every, np.where(allowed, cost, np.inf))
    has_none = np.count_nonzero(allowed, axis=1) == 0
    allowed[has_none, 0] = True

    place, number = np.nonzero(allowed)
    barred, misses = has_none[place], miss[allowed]
    fetches = misses if np.array_equal(fetched, miss) else fetched[allowed]
    costs = np.nan_to_num(cost[allowed], posinf=0.0)  # only a barred pair can cost that
    return _ListedSets(place, number, misses, hit[allowed], fetches, costs, barred)


def _dominated(form: Form, every: Bools, cost: Floats) -> Bools:
    """The sets from which a cache can be dropped at no cost, and with no harm to any row."""
    for charge in form.charges:
        cost = cost + charge.matrix(len(form), every.shape[1]) @ every.T
    dominated = np.zeros(cost.shape, bool)
    for k in range(every.shape[1]):
        holding = np.flatnonzero(every[:, k])
        dominated[:, holding] |= cost[:, holding] >= cost[:, holding - 2**k]
    harmless = ~rewards_copies(form)
    for row in form.rows:
        if row.counts == "misses":
            harmless[row.items] &= row.weight == 0
    return dominated & harmless[:, None]


def _every_set(cache_count: int) -> Bools:
    """The caches in each set, by its number."""
    return (np.arange(2**cache_count)[:, None] >> np.arange(cache_count)) & 1 == 1


def _numbers_of(held: Bools) -> Ints:
    return held @ (1 << np.arange(held.shape[1]))


class ByLines(_GivenSplit):
    """For many caches: ``miss`` is a variable, and an outer approximation gives its age term."""

    def build(self) -> None:
        self.add_caches()
        m, internal, shares = self.model, self.internal, self.shares
        smallest = shares.min(axis=1, where=shares > 0, initial=1.0)
        steps = len(m.K) if (shares == self.split[0]).all() else 0
        self.outer = OuterApproximation(self, smallest, steps)
        self._stated_exactly: set[tuple[int, bytes]] = set()
        internal.miss_share = pyo.Constraint(m.N)
        for n, own_shares in zip(self.each_item(), shares, strict=True):
            internal.miss_share[n] = m.miss[n] + self.hit_ratio(n, own_shares) == 1

    def refine(self, tolerance: float, deadline: float = math.inf) -> bool:
        """Where a miss share is too small for the lines, state the age term by the caches instead.

            age[n] ≥ g(miss(S))·(1 − Σ_(k∈S) (1 − x[n,k]))

        It holds because g falls: a placement that has all of the set S misses no more than S does.
        If g is infinite there, the row just bars S.
        """
        m, outer = self.model, self.outer
        assert outer is not None
        added = outer.refine(tolerance, deadline)
        shares, held = self.shares[outer.ages], self.held()[outer.ages]
        miss = np.minimum((shares * ~held).sum(axis=1), 1.0)
        ages = outer.curve(miss) / outer.unit
        short = (ages - values(self.internal.scaled_age)) * outer.unit * outer.count
        wanted = (miss < outer.floor) & (short * len(miss) > tolerance) & (ages > 0)
        for i in np.flatnonzero(wanted).tolist():
            if time.monotonic() > deadline:
                break
            n, caches = int(outer.item[i]), np.flatnonzero(held[i] & (shares[i] > 0))
            if (n, caches.tobytes()) not in self._stated_exactly:
                self._stated_exactly.add((n, caches.tobytes()))
                terms = [(-1.0, m.x[n, k]) for k in caches.tolist()]
                if ages[i] < np.inf:
                    terms.append((1 / float(ages[i]), self.internal.scaled_age[n]))
                self.internal.under_age.add((1 - len(caches), linear(terms), None))
                added = True
        return added


class ByCopies(_GivenSplit):
    """Without multicast, a copy saves the same wherever else the item is held.

    minimise    Σ_n (the cost of item n uncached) − Σ_n Σ_k saving[n,k]·x[n,k]
    """

    def build(self) -> None:
        self.add_caches()
        m = self.model
        m.miss = pyo.Expression(m.N)
        for n, shares in zip(self.each_item(), self.shares, strict=True):
            m.miss[n] = 1 - self.hit_ratio(n, shares)
        self.price_fetches(self._sum_of)

    def item_costs(self) -> Any:
        return self._sum_of(self.presolved.form.cost)

    def _sum_of(self, cost: Cost) -> Any:
        assert isinstance(cost, IndependentTimers)
        count = self.presolved.count
        saving = count[:, None] * cost.by_cache().saving
        return float(count @ cost.uncached) + weighted(-saving.ravel(), self.model.x.values())

    def fetched(self, n: int) -> Any:
        return 1 - self.hit_ratio(n, self._most_served[self.presolved.place[n]])

    @cached_property
    def _most_served(self) -> Floats:
        cost = with_longest_timers(self.presolved.form)
        assert isinstance(cost, IndependentTimers)
        return cost.by_cache().served
