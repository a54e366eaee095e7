"""A given split with no limit that ties items together: each item takes its best set of caches.

An item's cost is convex in its miss share, which is the sum of the shares of the caches that do
not hold it. So its best set is one of two: the subset sums either side of its ideal miss share.
Where those cannot be found for certain, the ideal itself bounds the item's cost.
"""

import math

import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.minimiser import blocks
from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import candidates
from freshopt.methods.fast.subset_sums.table import SubsetSums

#: Items worth caching times caches, where the table of subset sums is not complete.
MAX_CELLS = 2_000_000_000
_BLOCK_CELLS = 2**22
_RANDOM_DIVES = 6


def solve(search: Search) -> None:
    """Look up every item; with too many subset sums to list, search until the gap closes."""
    items = _Items(search)
    if items.table.complete:
        items.look_up()
    elif not search.remaining and len(items.live) * len(items.caches) > MAX_CELLS:
        search.offer(
            Policy.empty(items.shares, len(search.problem.items))
        )  # cut short, not refused
    else:
        _Descent(items).run()


class _Items:
    def __init__(self, search: Search) -> None:
        problem = search.problem
        self.search, self.shares = search, problem.caches.shares
        self.live = candidates(problem)
        form = problem.form
        self.f = form.paper_cost[self.live]
        self.least, self.most = form.least_miss[self.live], form.most_miss[self.live]
        best = np.ones(len(self.live))
        #: Which items' ideal miss share was found in time. The others prove nothing.
        self.reached = np.zeros(len(self.live), bool)
        for block in blocks(len(best), math.inf if self.f.ageing.linear else search.deadline):
            best[block], self.reached[block] = self.f[block].best_miss(), True
        self.ideal = np.maximum(np.minimum(best, self.most), self.least)
        self.other_cost = float(np.delete(problem.b, self.live).sum())
        rising = np.argsort(self.shares, kind="stable")
        self.caches = rising[self.shares[rising] > 0]
        self.table = SubsetSums(self.shares[self.caches], search.deadline)
        total = min(float(np.cumsum(self.table.shares)[-1]), 1.0)  # rounded as the table rounds it
        self.whole = total - min(self.table.shares[0] / 2, 1e-13)

    def cost(self, miss: Floats | float, which: Ints | slice = slice(None)) -> Floats:
        """The cost of some items at a miss share; infinite where that is out of their range."""
        # Only the sum of all the shares is this near 1, unless a share is below their rounding.
        miss = np.where(miss >= self.whole, 1.0, miss)
        allowed = (miss >= self.least[which]) & (miss <= self.most[which])
        return np.where(allowed, self.f[which](miss), np.inf)

    def look_up(self) -> None:
        below, above = self.table.around(self.ideal)
        low, high = self.cost(self.table.sums[below]), self.cost(self.table.sums[above])
        entry = np.where(low < high, below, above)
        used = np.bincount(entry, minlength=len(self.table.sums)) > 0
        self.prove(np.minimum(low, high))
        if not self.search.infeasible:
            self.offer(self.table.subsets(np.flatnonzero(used)), (np.cumsum(used) - 1)[entry])

    def offer(self, absent: Bools, row: Ints) -> None:
        """Offer the policy that keeps live item i out of the caches ``absent[row[i]]``."""
        sets = np.zeros((len(absent), len(self.shares)), bool)
        sets[:, self.caches] = ~absent
        rows = np.full(len(self.search.problem.items), -1)
        rows[self.live] = row
        self.search.offer(Policy.from_matrix(self.shares, sets, rows))

    def prove(self, bounds: Floats) -> None:
        bounds = np.where(self.reached, bounds, 0.0)
        if bounds.max(initial=0) == np.inf:
            self.search.witness = int(self.live[bounds.argmax()])
        self.search.prove(self.other_cost + float(bounds.sum()), "certificate")


class _Descent:
    """Improve the items that are furthest above their bounds until the gap closes."""

    def __init__(self, items: _Items) -> None:
        self.items, self.search, self.shares = items, items.search, items.table.shares
        if len(items.live) * len(self.shares) > MAX_CELLS:
            raise InputError(
                f"{len(items.live):,} items worth caching times {len(self.shares):,} unequal "
                f"shares is over the ceiling of {MAX_CELLS:,}. Use fewer caches, or an equal split."
            )
        self.absent = np.ones((len(items.live), len(self.shares)), bool)
        self.cost = items.cost(1.0)
        self.bound = np.where(items.least <= items.most, items.f(items.ideal), np.inf)

    def run(self) -> None:
        try:
            self._dive(np.arange(len(self.cost)), None)
            noise = np.random.default_rng(0)
            for _ in range(_RANDOM_DIVES):
                self._dive(self._worst(), noise)
            for width in (2**6, 2**12, 2**21):
                self._bracket(min(width, max(64, 2**27 // len(self.shares))))
        finally:
            self.items.offer(self.absent, np.arange(len(self.absent)))
            self.items.prove(self.bound)

    def _spare(self) -> float:
        """How much of the gap that is asked for is left; negative while it is not proven."""
        if self.search.infeasible or self.bound.max(initial=0) == np.inf:
            return 0.0
        total = self.items.other_cost + self.bound.sum()
        wanted = max(0.9 * self.search.target_gap, 1e-14) * total
        return float(wanted - (self.cost - self.bound).sum())

    def _worst(self) -> Ints:
        """The items that keep the gap open, worst first."""
        if (spare := self._spare()) >= 0 or self.search.remaining == 0:
            return np.zeros(0, int)
        excess = self.cost - self.bound
        order = np.argsort(-excess)
        needed = np.searchsorted(np.cumsum(excess[order]), -spare) + 1
        return order[: min(2 * needed, np.count_nonzero(excess > 0))]

    def _dive(self, which: Ints, noise: np.random.Generator | None) -> None:
        step = max(64, _BLOCK_CELLS // len(self.shares))
        for start in range(0, len(which), step):
            block = which[start : start + step]
            for absent in self.items.table.near(self.items.ideal[block], noise):
                self._consider(block, absent)
            if self.search.remaining == 0:
                return

    def _bracket(self, width: int) -> None:
        ideal, tried = self.items.ideal, np.zeros(len(self.cost), bool)
        while len(worst := self._worst()) and not tried[worst].all():
            for n in worst:
                if tried[n] or self.search.remaining == 0:
                    continue
                below, above, tight = self.items.table.bracket(ideal[n], width)
                low, high = self.shares @ below, self.shares @ above
                inside = np.append(n, np.flatnonzero((low <= ideal) & (ideal <= high)))
                self._consider(inside, np.broadcast_to(below, (len(inside), len(below))))
                self._consider(inside, np.broadcast_to(above, (len(inside), len(above))))
                tried[inside] = True
                if tight:
                    self.bound[inside] = self.cost[inside]
                if self._spare() >= 0:
                    return
            self.items.prove(self.bound)

    def _consider(self, which: Ints, absent: Bools) -> None:
        cost = self.items.cost(absent @ self.shares, which)
        better = cost < self.cost[which]
        self.absent[which[better]] = absent[better]
        self.cost[which[better]] = cost[better]
