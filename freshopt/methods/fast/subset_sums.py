"""The method ``subset-sums``: a given split, with no limit that ties items together.

An item's miss share is a *subset sum*: the total share of the caches that do not hold it. Its cost
is convex in that share. So its best set is one of two, those whose sums lie next below and next
above its ideal miss share.

With up to 20 caches, or any number if the shares are round or take few values, every distinct sum
fits in one sorted table, and each item looks its ideal up there. That is exact.

Otherwise the table covers only the smallest shares. Every item first takes a quick guess at the
large ones, and is bounded by the cost at its ideal. The items that keep the gap open then get more
guesses, and at last a branch and bound over the large shares, which proves their two neighbours.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.minimiser import blocks
from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import candidates

#: The most sums in the table.
_TABLE_SIZE = 2**20
#: A table of up to this many sums is finished even past the deadline, as that takes no time.
_SMALL_TABLE = 2**14
#: Sums this close, relatively, are one sum added up in different orders.
_TIE = 4e-15
#: Items worth caching times caches, where the table is not complete.
MAX_CELLS = 2_000_000_000
#: Items times caches that guess at once, and the further guesses of those that keep the gap open.
_BLOCK_CELLS, _RANDOM_GUESSES = 2**22, 6
#: The partial sums that branch and bound may keep, in three attempts; and those times caches.
_WIDTHS, _MOST_BRANCHED_CELLS = (2**6, 2**12, 2**21), 2**27


def solve(search: Search) -> None:
    """Look up every item; with too many subset sums to list, search until the gap closes."""
    items = _Candidates(search)
    cells = len(items.live) * len(items.caches)
    if items.table.complete:
        _look_up(items)
    elif cells <= MAX_CELLS:
        _BeyondTable(items).run()
    elif search.remaining:
        raise InputError(
            f"{len(items.live):,} items worth caching times {len(items.caches):,} unequal "
            f"shares is over the ceiling of {MAX_CELLS:,}. Use fewer caches, or an equal split."
        )
    else:  # with more time, the table might have been complete
        search.offer(Policy.empty(items.shares, len(search.problem.items)))


class _Candidates:
    """The items that might be cached, and the table of sums for them.

    Attributes:
        live: their indexes in the problem.
        ideal: the miss share within each one's range at which it costs the least.
        reached: whether that was found in time. An item for which it was not proves nothing.
        caches: those that get requests, by rising share. A subset says which of these lack an item.
    """

    def __init__(self, search: Search) -> None:
        problem, form = search.problem, search.problem.form
        self.search, self.shares, self.live = search, problem.caches.shares, candidates(problem)
        self.other_cost = float(np.delete(form.cost.uncached, self.live).sum())
        self.f = form.convex_cost[self.live]
        self.least, self.most = form.least_miss[self.live], form.most_miss[self.live]
        best, self.reached = np.ones(len(self.live)), np.zeros(len(self.live), bool)
        for block in blocks(len(best), math.inf if self.f.linear else search.deadline):
            best[block], self.reached[block] = self.f[block].best_miss(), True
        self.ideal = np.maximum(np.minimum(best, self.most), self.least)
        rising = np.argsort(self.shares, kind="stable")
        self.caches = rising[self.shares[rising] > 0]
        self.table = SubsetSums(self.shares[self.caches], search.deadline)
        total = min(float(np.cumsum(self.table.shares)[-1]), 1.0)  # rounded as the table rounds it
        #: Only the sum of all the shares is above this, unless a share is below their rounding.
        self._all_shares = total - min(self.table.shares[0] / 2, 1e-13)

    def cost(self, miss: Floats | float, which: Ints | slice = slice(None)) -> Floats:
        """The cost of some items at a subset sum; infinite where that is out of their range."""
        miss = np.where(miss >= self._all_shares, 1.0, miss)
        allowed = (miss >= self.least[which]) & (miss <= self.most[which])
        return np.where(allowed, self.f[which](miss), np.inf)

    def offer(self, subsets: Bools, subset_of: Ints) -> None:
        """Offer the policy that keeps item i out of the caches ``subsets[subset_of[i]]``."""
        sets = np.zeros((len(subsets), len(self.shares)), bool)
        sets[:, self.caches] = ~subsets
        set_of_item = np.full(len(self.search.problem.items), -1)
        set_of_item[self.live] = subset_of
        self.search.offer(Policy.from_matrix(self.shares, sets, set_of_item))

    def prove(self, bounds: Floats) -> None:
        """Prove the total of a bound on each item's cost."""
        bounds = np.where(self.reached, bounds, 0.0)
        if bounds.max(initial=0) == np.inf:
            self.search.witness = int(self.live[bounds.argmax()])
        self.search.prove(self.other_cost + float(bounds.sum()), "certificate")


def _look_up(items: _Candidates) -> None:
    """Give each item the cheaper of its two neighbours in a complete table."""
    table = items.table
    below, above = table.around(items.ideal)
    cost_below, cost_above = items.cost(table.sums[below]), items.cost(table.sums[above])
    items.prove(np.minimum(cost_below, cost_above))
    if not items.search.infeasible:
        entry = np.where(cost_below < cost_above, below, above)
        used = np.bincount(entry, minlength=len(table.sums)) > 0
        items.offer(table.subsets(np.flatnonzero(used)), (np.cumsum(used) - 1)[entry])


class _BeyondTable:
    """Each item's best ``subset`` so far, its ``cost`` and its ``bound``, as they are improved."""

    def __init__(self, items: _Candidates) -> None:
        self.items, self.search, self.shares = items, items.search, items.table.shares
        self.subset = np.ones((len(items.live), len(self.shares)), bool)
        self.cost = items.cost(1.0)
        self.bound = np.where(items.least <= items.most, items.f(items.ideal), np.inf)

    def run(self) -> None:
        try:
            self._guess(np.arange(len(self.cost)), noise=None)
            noise = np.random.default_rng(0)
            for _ in range(_RANDOM_GUESSES):
                self._guess(self._worst(), noise)
            for width in _WIDTHS:
                self._branch(min(width, max(64, _MOST_BRANCHED_CELLS // len(self.shares))))
        finally:  # Ctrl-C loses nothing
            self.items.offer(self.subset, np.arange(len(self.subset)))
            self.items.prove(self.bound)

    def _guess(self, which: Ints, noise: np.random.Generator | None) -> None:
        step = max(64, _BLOCK_CELLS // len(self.shares))
        for start in range(0, len(which), step):
            block = which[start : start + step]
            for subsets in self.items.table.guess(self.items.ideal[block], noise):
                self._keep_if_better(block, subsets)
            if not self.search.remaining:
                return

    def _branch(self, width: int) -> None:
        """Find the neighbours of the worst items. They serve any whose ideal lies between."""
        ideal, tried = self.items.ideal, np.zeros(len(self.cost), bool)
        while len(worst := self._worst()) and not tried[worst].all():
            for n in worst:
                if tried[n] or not self.search.remaining:
                    continue
                below, above, tight = self.items.table.bracket(ideal[n], width)
                between = (self.shares @ below <= ideal) & (ideal <= self.shares @ above)
                served = np.append(n, np.flatnonzero(between))
                for subset in (below, above):
                    self._keep_if_better(
                        served, np.broadcast_to(subset, (len(served), len(subset)))
                    )
                tried[served] = True
                if tight:
                    self.bound[served] = self.cost[served]
                if self._shortfall() <= 0:
                    return
            self.items.prove(self.bound)

    def _keep_if_better(self, which: Ints, subsets: Bools) -> None:
        cost = self.items.cost(subsets @ self.shares, which)
        better = cost < self.cost[which]
        self.subset[which[better]] = subsets[better]
        self.cost[which[better]] = cost[better]

    def _shortfall(self) -> float:
        """By how much the costs and the bounds must still come together to prove the gap."""
        if self.search.infeasible or self.bound.max(initial=0) == np.inf:
            return 0.0
        total = self.items.other_cost + self.bound.sum()
        allowed = max(0.9 * self.search.target_gap, 1e-14) * total
        return float((self.cost - self.bound).sum() - allowed)

    def _worst(self) -> Ints:
        """The items furthest above their bounds: twice as many as could make up the shortfall."""
        if (shortfall := self._shortfall()) <= 0 or not self.search.remaining:
            return np.zeros(0, int)
        excess = self.cost - self.bound
        order = np.argsort(-excess)
        needed = np.searchsorted(np.cumsum(excess[order]), shortfall) + 1
        return order[: min(2 * needed, np.count_nonzero(excess > 0))]


class Bracket(NamedTuple):
    """Subsets with sums either side of a target; ``tight`` if no subset's sum lies between."""

    below: Bools
    above: Bools
    tight: bool


class SubsetSums:
    """The distinct subset sums of the smallest shares, in order, and searches that add the rest.

    ``shares`` must be rising, and a subset is a boolean row over them.

    Attributes:
        sums: the table.
        tabled: how many of the shares it covers.
    """

    def __init__(self, shares: Floats, deadline: float = math.inf) -> None:
        self.shares, self.deadline = shares, deadline
        self.sums = np.zeros(1)
        # Each share merges the sums so far with the same sums plus itself. To find a subset again,
        # keep how many sums there were, and where each new one stood in those two lists together.
        self._merges: list[tuple[int, Ints]] = []
        stored = 0
        for share in shares:
            both = np.concatenate([self.sums, self.sums + share])
            order = np.argsort(both, kind="stable").astype(np.int32)
            both = both[order]
            distinct = np.append(both[1:] > both[:-1] * (1 + _TIE), True)
            size = int(distinct.sum())
            stored += size
            if size > _TABLE_SIZE or stored > 32 * _TABLE_SIZE:
                break
            self._merges.append((len(self.sums), order[distinct]))
            self.sums = both[distinct]
            if size > 0.9 * _TABLE_SIZE or (size > _SMALL_TABLE and time.monotonic() > deadline):
                break
        self.tabled = len(self._merges)

    @property
    def complete(self) -> bool:
        """Whether the table holds every subset sum."""
        return self.tabled == len(self.shares)

    def around(self, target: Floats) -> tuple[Ints, Ints]:
        """The table's entries just below and just above each target, or its nearest end."""
        above = np.searchsorted(self.sums, target)
        return np.maximum(above - 1, 0), np.minimum(above, len(self.sums) - 1)

    def subsets(self, entry: Ints) -> Bools:
        """The subset behind each entry of the table."""
        taken = np.zeros((len(self.shares), len(entry)), bool)
        for k in reversed(range(self.tabled)):
            size, source = self._merges[k]
            entry = source[entry]
            taken[k] = entry >= size
            entry = entry - size * taken[k]
        return taken.T

    def guess(self, target: Floats, noise: np.random.Generator | None) -> tuple[Bools, Bools]:
        """Subsets with sums near each target, below and above it if possible.

        Each large share is taken or left so as to steer what remains to the middle of the table,
        where its sums are densest. ``noise`` varies the route.
        """
        smaller = np.cumsum(self.shares) - self.shares
        taken = np.zeros((len(self.shares), len(target)), bool)
        rest = target.copy()
        for k in reversed(range(self.tabled, len(self.shares))):
            share = self.shares[k]
            middle = 0.5 if noise is None else noise.uniform(0.25, 0.75, len(rest))
            taken[k] = (rest >= share) & (rest - share / 2 > smaller[k] * middle)
            rest -= share * taken[k]
        below, above = self.around(rest)
        return taken.T | self.subsets(below), taken.T | self.subsets(above)

    def bracket(self, target: float, width: int) -> Bracket:
        """Branch on the large shares, breadth first, and finish each partial sum from the table.

        Any c of the shares that are left add up to between the c smallest and the c largest. If
        the target falls between the ranges of c and c + 1, those two ends are a partial sum's best,
        and it is settled. At most ``width`` others are kept; dropping any leaves the answer loose.
        """
        count, index, tight = len(self.shares), np.arange(len(self.shares)), True
        below, above = [np.zeros(count, bool)], [np.ones(count, bool)]
        partial, taken = np.zeros(1), np.zeros((1, count), bool)
        for left in range(count, self.tabled, -1):
            if time.monotonic() > self.deadline:
                tight = False
                break
            smallest = np.append(0.0, np.cumsum(self.shares[:left]))
            largest = np.append(0.0, np.cumsum(self.shares[:left][::-1]))
            # The most shares that fit under the target; −1 if the partial sum is already over it.
            fit = np.searchsorted(smallest, target - partial, side="right") - 1
            best_below = partial + largest[fit]
            best_above = partial + smallest[np.minimum(fit + 1, left)]
            settled = (fit < 0) | (best_below <= target)
            if (i := _least(-best_below, settled & (fit >= 0))) is not None:
                below.append(taken[i] | ((left - fit[i] <= index) & (index < left)))
            if (i := _least(best_above, settled & (fit < left))) is not None:
                above.append(taken[i] | (index <= fit[i]))
            kept = np.flatnonzero(~settled)
            if len(kept) > width // 2:
                kept, tight = kept[np.linspace(0, len(kept) - 1, width // 2).astype(int)], False
            both = np.concatenate([partial[kept], partial[kept] + self.shares[left - 1]])
            partial, source = np.unique(both, return_index=True)
            taken = taken[np.tile(kept, 2)[source]]
            taken[:, left - 1] = source >= len(kept)
            if not len(partial):
                break
        rest = target - partial
        for found, side, entry in zip((below, above), (-1, 1), self.around(rest), strict=True):
            distance = side * (self.sums[entry] - rest)
            if (i := _least(distance, distance >= 0)) is not None:
                found.append(taken[i] | self.subsets(entry[i : i + 1])[0])
        return Bracket(max(below, key=self.shares.dot), min(above, key=self.shares.dot), tight)


def _least(values: Floats, among: Bools) -> int | None:
    """The place of the least value among some, if there are any."""
    return int(np.argmin(np.where(among, values, np.inf))) if among.any() else None
