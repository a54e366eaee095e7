"""The least that an item can pay among many unequal caches, by branch and bound.

The caches are decided one by one, in falling order of share. To bound a node, take any *credit* t
for each unit of miss share. As m is the sum of the shares s_k of the caches that lack the item, it
pays

    f(m) − t·m  +  Σ_k (price_k if cache k holds it, else t·s_k).

The bound takes the cheaper of the two *terms* for each cache that is still open, and the least of
f − t·m over the m that the node can still reach. A range of copies is relaxed too: its Lagrange
multiplier is added to one of the two terms of each of its caches. Any credit and multipliers give a
true bound, so how they are found needs no trust.

Each search is a beam search, which keeps only so many nodes of an item at each depth. A node that
it drops leaves its bound in the result, so a narrow search proves less, but nothing false.
:func:`narrow` spends wider searches on the items that have the most to gain.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.arithmetic import Interval, down, up
from freshopt.checker.clock import pieces, tick
from freshopt.checker.costs import Sets
from freshopt.checker.prices import PricedProblem, useful_caches
from freshopt.checker.statement import CopyRange, sum_of_shares
from freshopt.core.policy import Policy
from freshopt.core.validate import Bools, Floats, Ints

#: The budget of nodes, over all items: about a minute.
MOST_NODES = 2**29
#: The most nodes of one item at one depth, which take about 200 MB.
_WIDEST = 2**19
#: Each further search of an item is this much wider, so that the earlier ones waste little.
_WIDER = 4
#: The overhead of one depth of one batch, in nodes.
_NODES_A_STEP = 1000
#: A node this close to the best set known, relatively, differs from it only by rounding.
_CLOSE = 1e-13
#: Stands for an infinite credit or multiplier; sums of many such stay finite.
_STEEPEST = 1e250
#: Ranges that overlap disturb one another's multipliers, which this many rounds mostly settle.
_ROUNDS = 4


class Group(NamedTuple):
    """Items that have the same ranges of copies."""

    items: Ints
    copy_ranges: list[CopyRange]


# Sharing the budget among the items


def narrow(
    priced: PricedProblem,
    groups: list[Group],
    lower: Floats,
    upper: Floats,
    goal: float,
    policy: Policy | None,
) -> None:
    """Narrow the range of each item's least payment, in place, until the bound reaches ``goal``.

    ``lower`` is proven. ``upper`` is about what the best set known pays, and is only a guide.
    """
    work, count = _Work(priced, groups, lower, upper), priced.stated.cache_count
    items = np.flatnonzero(np.isfinite(work.width))
    if len(items) * count > MOST_NODES:
        return
    held = policy.matrix() if policy and len(lower) * count <= MOST_NODES else None
    for batch in work.batches(items, count):
        own = batch.items
        tick(f"bounding item {own[0] + 1:,} of {len(lower):,}")
        work.choose_credit(batch)
        if held is not None:
            upper[own] = np.minimum(upper[own], batch.paid_in(held[own]))
        work.search(batch, 0)

    threshold = math.inf
    while len(items := items[np.isfinite(work.width[items])]) and work.nodes < MOST_NODES:
        proven, possible = priced.bound(lower), priced.bound(upper)
        # If these prices cannot reach the goal, it is enough to come near to what they do prove.
        near_enough = goal < math.inf and possible - proven < (goal - possible) / 100
        if proven >= goal or near_enough:
            return
        gain_a_node = (upper[items] - lower[items]) / work.width[items]
        threshold = min(threshold, gain_a_node.max()) / _WIDER
        chosen = items[gain_a_node >= min(threshold, gain_a_node.max())]
        for width in np.unique(work.width[chosen])[::-1].astype(int).tolist():
            for batch in work.batches(chosen[work.width[chosen] == width], width):
                if work.nodes < MOST_NODES:
                    tick(f"proven {proven:.10g}; {work.nodes / MOST_NODES:.0%} of the nodes")
                    work.search(batch, width)


class _Work:
    """Where the search of each item stands.

    Attributes:
        width: that of each item's next search; infinite once there is to be none.
        best_miss: encloses the m at which each item's cost, less its credit, is least.
        nodes: how much of the budget is spent.
    """

    def __init__(
        self, priced: PricedProblem, groups: list[Group], lower: Floats, upper: Floats
    ) -> None:
        self.priced, self.lower, self.upper, self.nodes = priced, lower, upper, 0
        self.credit, self.width = np.zeros(len(lower)), np.full(len(lower), np.inf)
        self.best_miss = Interval(np.zeros(len(lower)), np.ones(len(lower)))
        self._lists: list[list[CopyRange]] = []
        self._list_of = np.zeros(len(lower), np.int64)
        for items, copy_ranges in groups:
            if not self._lists or copy_ranges is not self._lists[-1]:
                self._lists.append(copy_ranges)
            self._list_of[items], self.width[items] = len(self._lists) - 1, _WIDER
        self.width[lower >= upper * (1 - 2.0**-46)] = np.inf

    def batches(self, items: Ints, width: int) -> Iterator["_Batch"]:
        """Some items, in batches that are small enough for a search of this width."""
        width = max(width, self.priced.stated.cache_count // 16, 2)
        for number in np.unique(self._list_of[items]):
            alike = items[self._list_of[items] == number]
            for some in pieces(len(alike), width):
                yield _Batch(self.priced, alike[some], self._lists[number])

    def choose_credit(self, batch: "_Batch") -> None:
        """Find the credits of a batch, which serve all its searches."""
        self.credit[batch.items] = credit = batch.best_credit()
        best = batch.costs.less(credit).best_miss()
        self.best_miss.lo[batch.items], self.best_miss.hi[batch.items] = best.lo, best.hi

    def search(self, batch: "_Batch", width: int) -> None:
        """Search a batch, and record what that shows."""
        items = batch.items
        levels = _Levels(batch, self.credit[items], self.best_miss[items])
        found = _beam_search(levels, self.upper[items], width)
        self.lower[items] = np.maximum(self.lower[items], found.lower)
        self.upper[items] = found.upper
        done = found.exhaustive | (self.lower[items] >= found.upper * (1 - _CLOSE))
        self.width[items] = np.where(done | (width >= _WIDEST), np.inf, max(width, 1) * _WIDER)
        self.nodes += found.nodes + (_NODES_A_STEP * batch.cache_count if width else 0)


# The terms of the bound


class _Count(NamedTuple):
    """A range of copies that leaves some choice among its caches."""

    caches: Bools
    least: int
    most: int


class _Terms(NamedTuple):
    """By item and cache, the term with a copy and without one.

    They are kept from being negative by adding constants, of which ``surplus`` is each item's sum.
    """

    held: Floats
    absent: Floats
    surplus: Floats


class _Batch:
    """Some items of one group. Arrays have a row for each item and a column for each cache.

    Attributes:
        price: of each copy; infinite if it is barred.
        pinned: the caches that must hold every one of these items.
        counts: the other ranges of copies, from the narrowest.
    """

    def __init__(self, priced: PricedProblem, items: Ints, copy_ranges: list[CopyRange]) -> None:
        stated, price = priced.stated, priced.copy_prices(items)
        self.priced, self.items, self.cache_count = priced, items, stated.cache_count
        self.costs = priced.costs.as_convex()[items]
        self.least_miss, self.most_miss = stated.least_miss[items], stated.most_miss[items]
        self.shares = np.broadcast_to(stated.shares(items), price.shape)
        self.pinned = np.zeros(self.cache_count, bool)
        self.counts: list[_Count] = []
        barred = ~useful_caches(copy_ranges, self.shares)
        barred |= (self.least_miss == 1)[:, None] & (self.shares > 0)
        for limit in copy_ranges:
            caches = limit.mask(self.cache_count)
            if limit.most == 0:
                barred |= caches
            elif limit.least == caches.sum():
                self.pinned |= caches
            else:
                self.counts.append(_Count(caches, limit.least, limit.most))
        self.counts.sort(key=lambda count: count.caches.sum())
        self.price = np.where(barred, np.inf, price)

    def paid(self, rows: Any, miss: Floats, hit: Floats, price: Floats) -> Floats:
        """At most what the items in some rows pay, from sums over a set of caches for each."""
        sets = Sets(sum_of_shares(miss, self.cache_count), sum_of_shares(hit, self.cache_count))
        return self.priced.paid(self.items[rows], self.costs[rows].in_sets(sets), sets, price)

    def paid_in(self, held: Bools) -> Floats:
        """At most what each item pays for one set, which must keep its ranges of copies."""
        miss, hit = self.shares.sum(axis=1, where=~held), self.shares.sum(axis=1, where=held)
        return self.paid(slice(None), miss, hit, self.price.sum(axis=1, where=held))

    @np.errstate(all="ignore")
    def best_credit(self) -> Floats:
        """Bisect for the credit that equals f′ at the miss share which the cheaper terms leave."""
        if self.costs.copies_cost:  # f is a line
            return self.costs.fetch
        if not self.counts and not self.price[np.isfinite(self.price)].any():
            return np.zeros(len(self.items))

        def too_low(credit: Floats) -> Bools:
            terms = self.terms(credit, self.shares)
            miss = np.einsum("nk,nk->n", self.shares, terms.absent < terms.held).clip(max=1)
            slope = self.costs.fetch - self.costs.decline(miss, 1 - miss, down)
            return (miss > self.most_miss) | ((miss >= self.least_miss) & (slope > credit))

        # A negative credit is for an item with more hits than it wants, which only a count can ask.
        positive = too_low(np.zeros(len(self.items))) | (not self.counts)
        sign, bits = np.where(positive, 1.0, -1.0), np.zeros(len(self.items), np.int64)
        for bit in range(62, 21, -1):  # the bits of a double's exponent, and of nine digits
            tick()
            tried = bits + (1 << bit)
            size = tried.view(np.float64)
            bits = np.where((too_low(sign * size) == positive) & (size < _STEEPEST), tried, bits)
        return sign * bits.view(np.float64)

    def terms(self, credit: Floats, shares: Floats) -> _Terms:
        """The terms under a credit, with the multipliers of the counts."""
        surplus = (-credit).clip(0)  # for t < 0, t·m is |t|·(1 − m) − |t|
        held = self.price + surplus[:, None] * shares
        absent = credit.clip(0)[:, None] * shares
        absent[:, self.pinned] = np.inf
        multipliers = self._multipliers(absent - held) if self.counts else []
        for count, multiplier in zip(self.counts, multipliers, strict=True):
            # At most ``most`` caches hold the item, and at most so many lack it.
            may_lack = max(count.caches.sum() - count.least, 0)
            on_holding, on_lacking = multiplier.clip(0), (-multiplier).clip(0)
            held = held + on_holding[:, None] * count.caches
            absent = absent + on_lacking[:, None] * count.caches
            surplus = surplus + on_holding * count.most + on_lacking * may_lack
        return _Terms(held, absent, surplus)

    def _multipliers(self, savings: Floats) -> Any:
        """For each count, a price of either sign at which the copies that save are within it."""
        multipliers = np.zeros((len(self.counts), len(savings)))
        savings = np.nan_to_num(savings).clip(-_STEEPEST, _STEEPEST)
        for _ in range(_ROUNDS if len(self.counts) > 1 else 1):
            for (caches, least, most), multiplier in zip(self.counts, multipliers, strict=True):
                saving = savings[:, caches] + multiplier[:, None]
                falling = -np.sort(-saving, axis=1)
                # Go midway between the last copy in and the first out, unless one is out of sight.
                multiplier[:] = 0
                if most < caches.sum():
                    last_in, first_out = falling[:, most - 1], falling[:, most]
                    multiplier += np.minimum((last_in + first_out) / 2, 2 * first_out).clip(min=0)
                if 0 < least < caches.sum():
                    last_in, first_out = falling[:, least - 1], falling[:, least]
                    multiplier += np.maximum((last_in + first_out) / 2, 2 * last_in).clip(max=0)
                savings[:, caches] = saving - multiplier[:, None]
        return multipliers


# The search


class _Nodes(NamedTuple):
    """Nodes at one depth, along the last axis. All but ``row`` sum over the caches decided.

    Attributes:
        row: the node's item, by its row in the batch.
        copies: for each of the batch's counts, how many of its caches hold the item.
    """

    row: Ints
    miss: Floats
    hit: Floats
    price: Floats
    terms: Floats
    copies: Floats


class _Levels:
    """A batch under a credit. Arrays have a row for each depth and a column for each item."""

    @np.errstate(all="ignore")
    def __init__(self, batch: _Batch, credit: Floats, best_miss: Interval) -> None:
        self.batch, count = batch, batch.cache_count
        terms = batch.terms(credit, sum_of_shares(batch.shares, count).lo)
        cache = np.argsort(-batch.shares, axis=1, kind="stable").T
        by_depth = np.arange(len(credit)), cache
        self.share, self.price = batch.shares[by_depth], batch.price[by_depth]
        self.held, self.absent = terms.held[by_depth], terms.absent[by_depth]
        self.counted = [count.caches[cache] for count in batch.counts]
        # What the caches that are still open at each depth can add.
        self.open_terms = _from_each_depth(np.minimum(self.held, self.absent))
        self.open_least_miss = _from_each_depth(self.share * np.isinf(self.held))
        self.open_most_miss = _from_each_depth(self.share * np.isfinite(self.absent))
        self.open_copies = [_from_each_depth(counted) for counted in self.counted]
        # f − t·m is ``costs`` less ``beyond``·m, since a credit can take ``fetch`` only down to 0.
        self.costs = batch.costs.less(credit)
        self.beyond = np.maximum(credit - batch.costs.fetch, 0)
        self.best_miss, self.surplus = best_miss, terms.surplus
        self.at_best = self.costs.least(best_miss, 0.0, 1.0)

    def roots(self) -> _Nodes:
        """For each item, the node at which no cache is decided."""
        count = len(self.batch.items)
        miss, hit, price, terms = np.zeros((4, count))
        copies = np.zeros((len(self.counted), count))
        return _Nodes(np.arange(count), miss, hit, price, terms, copies)

    def children(self, depth: int, nodes: _Nodes, kept: Bools) -> _Nodes:
        """Some of the nodes with a copy in the next cache, and then the same without."""
        parents = np.flatnonzero(kept)
        twice = np.tile(parents, 2)
        children = _Nodes._make(field.take(twice, axis=-1) for field in nodes)
        row, holding, lacking = nodes.row[parents], slice(len(parents)), slice(len(parents), None)
        children.hit[holding] += self.share[depth][row]
        children.price[holding] += self.price[depth][row]
        children.terms[holding] += self.held[depth][row]
        for copies, counted in zip(children.copies, self.counted, strict=True):
            copies[holding] += counted[depth][row]
        children.miss[lacking] += self.share[depth][row]
        children.terms[lacking] += self.absent[depth][row]
        return children

    def bounds(self, depth: int, nodes: _Nodes) -> Floats:
        """At most what any set below each node pays; infinite if none is allowed."""
        batch, row = self.batch, nodes.row
        low = sum_of_shares(nodes.miss + self.open_least_miss[depth][row], batch.cache_count).lo
        high = sum_of_shares(nodes.miss + self.open_most_miss[depth][row], batch.cache_count).hi
        low, high = np.maximum(low, batch.least_miss[row]), np.minimum(high, batch.most_miss[row])
        cost, best = self.at_best[row], self.best_miss[row]
        cut = np.flatnonzero((low > best.lo) | (high < best.hi))  # short of the item's best m
        cost[cut] = self.costs[row[cut]].least(best[cut], low[cut], high[cut])
        added = cost + nodes.terms + self.open_terms[depth][row]
        for count, copies, more in zip(batch.counts, nodes.copies, self.open_copies, strict=True):
            added[(copies > count.most) | (copies + more[depth][row] < count.least)] = np.inf
        steps = batch.cache_count + 2 * len(batch.counts) + 6
        added *= 1 - (steps + 2) * 2.0**-52
        subtracted = up(self.beyond[row] * high + self.surplus[row], steps)
        return (added - subtracted) * (1 - 2.0**-51)


class _Found(NamedTuple):
    """What a search shows of each item's least payment, and how many nodes it took.

    Attributes:
        exhaustive: whether no node was dropped for want of width, so that no wider search can help.
    """

    lower: Floats
    upper: Floats
    exhaustive: Bools
    nodes: int


@np.errstate(all="ignore")
def _beam_search(levels: _Levels, upper: Floats, width: int) -> _Found:
    """Keep up to ``width`` nodes of each item at each depth. With 0, bound only the roots."""
    batch = levels.batch
    nodes, visited = levels.roots(), len(upper) * batch.cache_count
    bounds = levels.bounds(0, nodes)
    if not width:
        return _Found(bounds.clip(0), upper, np.isinf(bounds), visited)

    lower, exhaustive = np.full(len(upper), np.inf), np.ones(len(upper), bool)
    no_better = upper * (1 - _CLOSE)
    for depth in range(batch.cache_count):
        tick()
        kept = bounds < no_better[nodes.row]
        crowded_out = _crowded_out(nodes.row, bounds, kept, width)
        kept[crowded_out], exhaustive[nodes.row[crowded_out]] = False, False
        np.minimum.at(lower, nodes.row[~kept], bounds[~kept])
        nodes = levels.children(depth, nodes, kept)
        bounds = levels.bounds(depth + 1, nodes)
        visited += len(bounds)

    # Each node that is left is a whole set, which can be priced without the credit.
    paid, upper = batch.paid(nodes.row, nodes.miss, nodes.hit, nodes.price), upper.copy()
    paid[np.isinf(bounds)] = np.inf
    np.minimum.at(lower, nodes.row, paid)
    np.minimum.at(upper, nodes.row, paid)
    return _Found(lower.clip(0), upper, exhaustive, visited)


def _crowded_out(row: Ints, bounds: Floats, kept: Bools, width: int) -> Ints:
    """The kept nodes that are not among the ``width`` lowest of their item."""
    nodes = np.flatnonzero(kept & (np.bincount(row, kept) > width)[row])
    nodes = nodes[np.argsort(bounds[nodes])]
    # A batch has under 2¹⁶ items, and NumPy sorts such short integers much faster.
    nodes = nodes[np.argsort(row[nodes].astype(np.uint16), kind="stable")]
    rank = np.arange(len(nodes)) - np.searchsorted(row[nodes], row[nodes])
    return nodes[rank >= width]


def _from_each_depth(values: Any) -> Floats:
    """For each depth, the sum of the rows from there on; and 0 for the depth beyond the last."""
    sums = np.cumsum(values[::-1], axis=0, dtype=float)[::-1]
    return np.vstack([sums, np.zeros(values.shape[1])])
