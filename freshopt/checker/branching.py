"""What an item pays at least among many unequal caches, by branch and bound.

Take any credit t for each unit of miss share. As m is the sum of the shares s_k of the caches
that go without, an item pays

    f(m) − t·m  +  Σ_k (price_k if cache k holds it, else t·s_k).

Caches are decided in falling order of share. A node's bound takes the cheaper term for each cache
still open, and the least of f − t·m over the m that it can still reach. A range of copies adds a
multiplier to one of the two terms of its caches. Any t and multipliers give a true bound, so how
they are found needs no trust. A node that is closed early leaves its bound in the result.
"""

from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.clock import tick
from freshopt.checker.intervals import Interval, down, up
from freshopt.checker.prices import Priced
from freshopt.checker.sets import around, at_shares, shares_of, useful
from freshopt.checker.statement import CopyRange
from freshopt.core.validate import Bools, Floats, Ints

#: A node this close to the best set known, relatively, differs from it only by rounding.
CLOSE = 1e-13
#: Stands for an infinite credit or gain; sums of many such stay finite.
_STEEPEST = 1e250
#: Ranges that overlap disturb one another's multipliers, which a few rounds mostly settle.
_SWEEPS = 4


class Searched(NamedTuple):
    """For each item: a bound, about the least that a set found pays, and whether they must meet."""

    lower: Floats
    upper: Floats
    solved: Bools
    nodes: int


class Batch:
    """Some items with the same ranges of copies. Arrays have a row an item and a column a cache."""

    def __init__(self, priced: Priced, items: Ints, ranges: list[CopyRange]) -> None:
        self.priced, self.items, self.count = priced, items, priced.stated.cache_count
        self.costs, price = priced.costs[items], priced.copy_prices(items)
        self.low, self.high = priced.stated.least_miss[items], priced.stated.most_miss[items]
        self.shares = np.broadcast_to(shares_of(priced.stated, items), price.shape)
        self.pinned = np.zeros(self.count, bool)
        self.ranges: list[tuple[Bools, int, int]] = []
        barred = ~useful(ranges, self.shares) | ((self.low == 1)[:, None] & (self.shares > 0))
        for limit in ranges:
            own = np.ones(self.count, bool) if limit.caches is None else limit.caches
            if limit.most == 0:
                barred |= own
            elif limit.least == own.sum():
                self.pinned |= own
            else:
                self.ranges.append((own, limit.least, limit.most))
        self.ranges.sort(key=lambda limit: limit[0].sum())
        self.price = np.where(barred, np.inf, price)

    def paid(self, held: Bools) -> Floats:
        """At most what each item pays for one set, whose copies are not counted here."""
        miss, hit = self.shares.sum(axis=1, where=~held), self.shares.sum(axis=1, where=held)
        charge = self.price.sum(axis=1, where=held)
        return at_shares(self.priced, self.items, around(miss, self.count), hit, charge)

    @np.errstate(all="ignore")
    def credit(self) -> Floats:
        """Bisect for the t at which the cheaper terms leave the miss share that t asks for."""
        bits = np.zeros(len(self.items), np.int64)
        if not self.ranges and not self.price[np.isfinite(self.price)].any():
            return bits.view(np.float64)

        def too_low(credit: Floats) -> Bools:
            held, absent, _ = self._terms(credit, self.shares)
            miss = np.einsum("nk,nk->n", self.shares, absent < held).clip(max=1)
            steep = self.costs.fetch - self.costs.decline(miss, 1 - miss, down) > credit
            return (miss > self.high) | ((miss >= self.low) & steep)

        # Only copies that a range calls for can give an item more hits than it wants.
        sign = np.where(too_low(np.zeros(len(bits))) | (not self.ranges), 1.0, -1.0)
        for bit in range(62, 21, -1):  # the exponent, and nine digits
            tick()
            size = (tried := bits + (1 << bit)).view(np.float64)
            bits = np.where((too_low(sign * size) == (sign > 0)) & (size < _STEEPEST), tried, bits)
        return sign * bits.view(np.float64)

    def _terms(self, credit: Floats, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """Each cache's term with a copy and without, and what the multipliers add at most."""
        rebate = (-credit).clip(0)  # for t < 0, t·m is |t|·(1 − m) − |t|: no term is negative
        held, absent = self.price + rebate[:, None] * shares, credit.clip(0)[:, None] * shares
        absent[:, self.pinned] = np.inf
        taxes = self._multipliers(absent - held) if self.ranges else []
        for (own, least, most), tax in zip(self.ranges, taxes, strict=True):
            over, under = tax.clip(0), (-tax).clip(0)
            held, absent = held + over[:, None] * own, absent + under[:, None] * own
            rebate = rebate + over * most + under * max(own.sum() - least, 0)
        return held, absent, rebate

    def _multipliers(self, gains: Floats) -> Any:
        """For each range in turn, a tax or a subsidy that brings the copies that gain into it."""
        taxes = np.zeros((len(self.ranges), len(gains)))
        gains = np.nan_to_num(gains).clip(-_STEEPEST, _STEEPEST)
        for _ in range(_SWEEPS if len(self.ranges) > 1 else 1):
            for (own, least, most), tax in zip(self.ranges, taxes, strict=True):
                gain = gains[:, own] + tax[:, None]
                falling = -np.sort(-gain, axis=1)
                # Midway between the last copy in and the first out, where neither is infinite.
                tax[:] = 0
                if most < own.sum():
                    last, first = falling[:, most - 1], falling[:, most]
                    tax += np.minimum((last + first) / 2, 2 * first).clip(min=0)
                if 0 < least < own.sum():
                    last, first = falling[:, least - 1], falling[:, least]
                    tax += np.maximum((last + first) / 2, 2 * last).clip(max=0)
                gains[:, own] = gain - tax[:, None]
        return taxes

    @np.errstate(all="ignore")
    def search(self, credit: Floats, upper: Floats, width: int) -> Searched:
        """Keep up to ``width`` nodes of each item at each depth. With 0, bound only the root."""
        count, rows = self.count, np.arange(len(self.items))
        held, absent, rebate = self._terms(credit, around(self.shares, count).lo)
        order = np.argsort(-self.shares, axis=1, kind="stable").T
        shares, price, held, absent = (
            x[rows, order] for x in (self.shares, self.price, held, absent)
        )
        inside = [own[order] for own, _, _ in self.ranges]
        rest, left = _onwards(np.minimum(held, absent)), [_onwards(own) for own in inside]
        sure, possible = _onwards(shares * np.isinf(held)), _onwards(shares * np.isfinite(absent))
        costs, steps = self.costs.less(credit), count + 2 * len(self.ranges) + 6
        best, excess = costs.best_miss(), np.maximum(credit - self.costs.fetch, 0)

        def bound(depth: int, item: Ints, node: Any) -> Floats:
            miss, _, _, terms, *copies = node
            low = np.maximum(around(miss + sure[depth][item], count).lo, self.low[item])
            high = np.minimum(around(miss + possible[depth][item], count).hi, self.high[item])
            value = costs[item].least(best[item], low, high) + terms + rest[depth][item]
            for (_, least, most), have, more in zip(self.ranges, copies, left, strict=True):
                value[(have > most) | (have + more[depth][item] < least)] = np.inf
            value *= 1 - (steps + 2) * 2.0**-52
            return (value - up(excess[item] * high + rebate[item], steps)) * (1 - 2.0**-51)

        # A node is a column: its miss share, hit ratio, price, terms, and copies in each range.
        item, node = rows, np.zeros((4 + len(inside), len(rows)))
        value, lower, solved = bound(0, item, node), np.full(len(rows), np.inf), rows >= 0
        if not width:
            return Searched(value.clip(0), upper, np.isinf(value), len(rows) * count)
        enough, visited, zero = upper * (1 - CLOSE), 0, np.zeros(len(rows))
        for depth in range(count):
            tick()
            kept = value < enough[item]
            if len(crowded := _beyond(item, value, kept, width)):
                kept[crowded], solved[item[crowded]] = False, False
            np.minimum.at(lower, item[~kept], value[~kept])
            item, node = item[kept], node[:, kept]
            taken = [zero, shares[depth], price[depth], held[depth], *(x[depth] for x in inside)]
            passed = [shares[depth], zero, zero, absent[depth], *(zero for _ in inside)]
            node = np.hstack([node + np.array(side).take(item, axis=1) for side in (taken, passed)])
            item = np.tile(item, 2)
            value, visited = bound(depth + 1, item, node), visited + len(item)
        miss: Interval = around(node[0], count)
        paid = at_shares(self.priced, self.items[item], miss, node[1], node[2])
        paid[np.isinf(value)], upper = np.inf, upper.copy()
        np.minimum.at(lower, item, paid)
        np.minimum.at(upper, item, paid)
        return Searched(lower.clip(0), upper, solved, visited + len(rows) * count)


def _onwards(values: Any) -> Floats:
    """For each depth, the sum of the rows from there on."""
    return np.vstack(
        [np.cumsum(values[::-1], axis=0, dtype=float)[::-1], np.zeros(values.shape[1])]
    )


def _beyond(item: Ints, value: Floats, kept: Bools, width: int) -> Ints:
    """The kept nodes that are not among the ``width`` lowest of their item."""
    counts = np.bincount(item, kept)
    nodes = np.flatnonzero(kept & (counts > width)[item])
    nodes = nodes[np.argsort(value[nodes])]
    nodes = nodes[np.argsort(item[nodes].astype(np.uint16), kind="stable")]
    return nodes[np.arange(len(nodes)) - np.searchsorted(item[nodes], item[nodes]) >= width]
