"""Problem (4) for at most K caches: the shares are variables too. It uses no closed form.

    minimise    Σ_n f_n(miss[n])
    such that   Σ_k share[k] = 1
                min_share·used[k] ≤ share[k] ≤ max_share·used[k]
                miss[n] = Σ_k missed[n,k],  where missed[n,k] = share[k]·(1 − x[n,k])
                x[n,k], used[k] ∈ {0, 1}

Because x is binary, McCormick's inequalities state that product exactly. An item whose cost is
infinite without misses is left out of at least one cache.
"""

import itertools

import numpy as np
import pyomo.environ as pyo

from freshopt.core.cost import ratio
from freshopt.core.paper_cost import PaperCost
from freshopt.core.policy import Policy
from freshopt.core.validate import Floats
from freshopt.formulations.base import Formulation, assign, values
from freshopt.formulations.outer_approximation import OuterApproximation
from freshopt.formulations.presolve import idle_copies_matter, tidied

#: A smaller share is a solver's rounding of 0.
_NO_SHARE = 1e-13


class FewCaches(Formulation):
    """The split and the placement together."""

    def build(self) -> None:
        m, internal, caches = self.model, self.internal, self.problem.caches
        low, high = caches.share_bounds
        self.add_placement(caches.count or 0)
        m.share = pyo.Var(m.K, bounds=(0, high))
        m.used = pyo.Var(m.K, domain=pyo.Binary)
        internal.missed = pyo.Var(m.N, m.K, domain=pyo.NonNegativeReals)
        self.outer = OuterApproximation(self, caches.smallest_share)
        # A user's additions may tell caches or items apart, so their model keeps its symmetry.
        break_symmetry = self.presolved.reduced
        top = self._order_caches() if break_symmetry else [high] * len(m.K)

        internal.whole_split = pyo.Constraint(expr=sum(m.share.values()) == 1)
        internal.min_share, internal.max_share = pyo.Constraint(m.K), pyo.Constraint(m.K)
        for k in m.K:
            internal.min_share[k] = m.share[k] >= low * m.used[k]
            internal.max_share[k] = m.share[k] <= high * m.used[k]

        internal.mccormick = pyo.ConstraintList()
        internal.miss_share, internal.refreshed = pyo.Constraint(m.N), pyo.Constraint(m.N)
        for n, must_miss in zip(self.each_item(), self.presolved.form.cost.must_miss, strict=True):
            internal.miss_share[n] = m.miss[n] == sum(internal.missed[n, k] for k in m.K)
            for k in m.K:
                internal.mccormick.add(internal.missed[n, k] <= m.share[k])
                internal.mccormick.add(internal.missed[n, k] <= top[k] * (1 - m.x[n, k]))
                internal.mccormick.add(internal.missed[n, k] >= m.share[k] - top[k] * m.x[n, k])
            if must_miss:
                internal.refreshed[n] = m.copies[n] <= len(m.K) - 1

        if break_symmetry:
            self._empty_idle_caches()
            self._order_items()

    def _order_caches(self) -> list[float]:
        """Break symmetry: the shares of caches that are alike fall.

        Returns the most that each share can be: the j-th of some falling shares is at most 1/j.
        """
        m, classes = self.model, self.problem.form.cache_classes
        self.internal.falling_shares = pyo.ConstraintList()
        top = []
        for k in m.K:
            alike = np.flatnonzero(classes[:k] == classes[k]).tolist()
            top.append(min(self.problem.caches.share_bounds[1], 1 / (len(alike) + 1)))
            if alike:
                self.internal.falling_shares.add(m.share[k] <= m.share[alike[-1]])
        return top

    def _empty_idle_caches(self) -> None:
        """Break symmetry: a cache that is not used holds nothing, unless that could be of use."""
        m = self.model
        self.internal.held_if_used = pyo.Constraint(m.N, m.K)
        if self.problem.caches.min_share and not idle_copies_matter(self.presolved.form):
            for n, k in itertools.product(self.each_item(), m.K):
                self.internal.held_if_used[n, k] = m.x[n, k] <= m.used[k]

    def _order_items(self) -> None:
        """Break symmetry: where items differ only in a and b, those with more a/b miss more."""
        m, form = self.model, self.presolved.form
        self.internal.rising_misses = pyo.ConstraintList()
        cost = form.cost
        if not form.parts and isinstance(cost, PaperCost) and cost.churn.ndim == 0:
            order = self.presolved.item[np.argsort(ratio(cost.a, cost.b))].tolist()
            for first, second in itertools.pairwise(order):
                self.check_time()
                self.internal.rising_misses.add(m.miss[first] <= m.miss[second])

    def policy(self) -> Policy:
        split, presolved = self._split(), self.presolved
        sets = values(self.model.x).reshape(-1, len(split)) > 0.5
        if not presolved.reduced or idle_copies_matter(presolved.form):
            return Policy.from_matrix(split, sets, presolved.place)
        policy = Policy.from_matrix(split, sets & (split > 0), presolved.place)
        return tidied(self.problem.form, policy)

    def _split(self) -> Floats:
        """The solver's shares, repaired to keep their bounds and sum to 1.

        A solver keeps both only to its tolerance, and may give a small share to a cache that it
        does not use. What is missing or in excess is spread over the caches that have room for it.
        If they have too little, the result is still a split, and ``Search.offer`` refuses it.
        """
        low, high = self.problem.caches.share_bounds
        share = values(self.model.share)
        used = (values(self.model.used) > 0.5) & (share > _NO_SHARE)
        if not used.any():
            return np.full(len(share), 1 / len(share))
        share = np.clip(share, low, high) * used
        short = 1 - share.sum()
        room = (high - share if short > 0 else share - low) * used
        if room.sum() > abs(short):
            return share + short * room / room.sum()
        share = (high if short > 0 else low) * used
        return share / share.sum()

    def match(self, policy: Policy) -> None:
        super().match(policy)
        split = self._widened(policy.split)
        assign(self.model.share, split)
        assign(self.internal.missed, split * (1 - values(self.model.x).reshape(-1, len(split))))

    def load(self, policy: Policy) -> None:
        assign(self.model.x, self._widened(policy.matrix()[self.presolved.item]).astype(int))
        assign(self.model.used, (self._widened(policy.split) > 0).astype(int))
        super().load(policy)

    def _widened(self, by_cache: np.ndarray) -> np.ndarray:
        """Zeros for the caches that a policy leaves off."""
        missing = len(self.model.K) - by_cache.shape[-1]
        return np.pad(by_cache, [(0, 0)] * (by_cache.ndim - 1) + [(0, missing)])
