"""Problem (5): which caches hold each item, for a given split. It uses no closed form.

    minimise    Σ_n f_n(miss[n])
    such that   miss[n] = 1 − Σ_k s[n,k]·x[n,k]
                x[n,k] ∈ {0, 1}             cache k holds item n

s[n,k] is the cache's share, of this item's requests where demand differs by cache. The convex f is
made linear in one of two ways.
"""

import math
import time
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.formulations.base import Formulation
from freshopt.formulations.cache_sets import CacheSets, list_sets
from freshopt.formulations.outer_approximation import OuterApproximation
from freshopt.formulations.terms import assign, linear, values

#: No weight is declared in less time, and Pyomo declares them all in one step.
_SECONDS_A_WEIGHT = 1e-6


class _GivenSplit(Formulation):
    def add_caches(self) -> Floats:
        """Add the placement and ``share``. Returns s."""
        m, self.split = self.model, self.problem.caches.shares
        self.add_placement(len(self.split))
        m.share = pyo.Param(m.K, initialize=dict(enumerate(self.split.tolist())))
        own = self.presolved.form.item_shares
        return np.broadcast_to(self.split if own is None else own, (len(m.N), len(m.K)))

    def policy_of(self, sets: Bools, row: Ints) -> Policy:
        """The policy that puts item n in ``sets[row[n]]``, with the items' own shares, if any."""
        return Policy.from_matrix(self.split, sets, row).made_for(self.problem.items)

    def load(self, policy: Policy) -> None:
        assign(self.model.x, policy.matrix()[self.presolved.item].astype(int))
        super().load(policy)


class ByLines(_GivenSplit):
    """For many caches: by outer approximation."""

    def build(self) -> None:
        m, own = self.model, self.own
        self.shares = shares = self.add_caches()
        self.cut: set[tuple[int, bytes]] = set()
        equal = bool((shares == self.split[0]).all())
        smallest = shares.min(axis=1, where=shares > 0, initial=1.0)
        self.outer = OuterApproximation(self, smallest, steps=len(m.K) * equal)
        own.miss_share = pyo.Constraint(m.N)
        for n, s in zip(self.each_item(), shares, strict=True):
            hit = linear((share, m.x[n, k]) for k, share in enumerate(s.tolist()))
            own.miss_share[n] = m.miss[n] + hit == 1

    def refine(self, tolerance: float, deadline: float = math.inf) -> bool:
        """Below the lines' least miss share, state the age term of a placement by its caches.

            age[n] ≥ g(miss(S))·(1 − Σ_(k∈S) (1 − x[n,k]))

        It holds because g falls: a placement that has all of S misses no more than S does.
        """
        m, outer = self.model, self.outer
        assert outer is not None
        added, shares = outer.refine(tolerance, deadline), self.shares[outer.ages]
        held = values(m.x).reshape(self.shares.shape)[outer.ages] > 0.5
        miss = np.minimum((shares * ~held).sum(axis=1), 1.0)
        ages = outer.curve(miss) / outer.unit
        short = (ages - values(self.own.scaled_age)) * outer.unit * outer.count * len(miss)
        for i in np.flatnonzero((miss < outer.floor) & (short > tolerance) & (ages > 0)).tolist():
            if time.monotonic() > deadline:
                break
            n, caches = int(outer.item[i]), np.flatnonzero(held[i] & (shares[i] > 0))
            if (n, caches.tobytes()) not in self.cut:
                self.cut.add((n, caches.tobytes()))
                terms = [(-1.0, m.x[n, k]) for k in caches.tolist()]
                if ages[i] < np.inf:
                    terms.append((1 / float(ages[i]), self.own.scaled_age[n]))
                self.own.under_age.add((1 - len(caches), linear(terms), None))
                added = True
        return added

    def policy(self) -> Policy:
        sets = values(self.model.x).reshape(-1, len(self.split)) > 0.5
        return self.policy_of(sets, self.presolved.place)


class BySets(_GivenSplit):
    """For few caches: exactly, with a weight w[n,S] for each set S of caches.

        minimise    Σ_n Σ_S f_n(miss(S))·w[n,S]
        such that   Σ_S w[n,S] = 1
                    Σ_(S∋k) w[n,S] = x[n,k]
                    miss[n] = Σ_S miss(S)·w[n,S]

    Whole x leave one set with all the weight. This is the convex hull of an item's choices, so no
    linear model of one item is tighter. For merged items, w and x count how many take a set or a
    cache. Bit k of the number S says that cache k is in it.
    """

    counts_merged = True

    def build(self) -> None:
        self.shares = self.add_caches()
        self.model.miss = pyo.Expression(self.model.N)
        self._add_weights(list_sets(self.presolved.form, self.shares, self.presolved.reduced))

    def restate(self, problem: Problem) -> None:
        """The sets that a restriction bars have no weights, so list them again if one has gone."""
        before, own = self.problem, self.own
        super().restate(problem)
        if problem is before:
            return
        listed = list_sets(problem.form.take(self.presolved.item), self.shares, reduced=False)
        if all(map(np.array_equal, listed, self.sets)):
            return
        for component in (own.w, own.one_set, own.holds):
            own.del_component(component)
        with PauseGC():
            self._add_weights(listed)
            own.cost.set_value(self.total_cost())
        self.record.adopt(own.w, own.one_set, own.holds, own.cost, self.model.miss)

    def _add_weights(self, listed: CacheSets) -> None:
        m, own, presolved, self.sets = self.model, self.own, self.presolved, listed
        self.check_time(_SECONDS_A_WEIGHT * len(listed.number))
        pairs = zip(presolved.item[listed.place].tolist(), listed.number.tolist(), strict=True)
        own.w = pyo.Var(list(pairs), domain=pyo.NonNegativeReals, initialize=0)
        own.one_set, own.holds = pyo.Constraint(m.N), pyo.Constraint(m.N, m.K)
        weights, caches = list(own.w.values()), range(len(m.K))
        numbers, misses = listed.number.tolist(), listed.miss.tolist()
        for n, count, at in zip(
            self.each_item(), presolved.count.tolist(), listed.spans(), strict=True
        ):
            w = list(zip(numbers[at], misses[at], weights[at], strict=True))
            own.one_set[n] = linear((1, weight) for _, _, weight in w) == count
            for k in caches:
                with_k = [(1, weight) for number, _, weight in w if number >> k & 1]
                own.holds[n, k] = linear([(-1, m.x[n, k]), *with_k]) == 0
            m.miss[n] = linear((miss / count, weight) for _, miss, weight in w)
            if count > 1:
                self._count_merged(n, count, weights[at])
        for pair in np.flatnonzero(listed.barred).tolist():
            weights[pair].setub(0)

    def _count_merged(self, n: int, count: int, weights: list[Any]) -> None:
        for k in self.model.K:
            self.model.x[n, k].domain, self.model.x[n, k].bounds = pyo.Integers, (0, count)
        for weight in weights:
            weight.domain = pyo.NonNegativeIntegers

    def implied_integers(self) -> list[Any]:
        return list(self.own.w.values())

    def item_costs(self) -> Any:
        return linear(zip(self.sets.cost.tolist(), self.own.w.values(), strict=True))

    def policy(self) -> Policy:
        presolved = self.presolved
        chosen = presolved.place.copy()
        if presolved.reduced:
            taken = values(self.own.w).round().astype(int)
            chosen[presolved.members] = np.repeat(self.sets.number, taken)
        else:
            chosen[presolved.item] = self.sets.numbers_of(values(self.model.x) > 0.5)
        return self.policy_of(self.sets.every, chosen)

    def match(self, policy: Policy) -> None:
        chosen = self.sets.numbers_of(policy.matrix()[self.presolved.item])
        assign(self.own.w, (self.sets.number == chosen[self.sets.place]).astype(int))
