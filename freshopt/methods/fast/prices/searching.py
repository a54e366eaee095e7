"""Pricing for any number of caches: the compiled search of ``kernel``, on every core."""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np

from freshopt.core.ageing import Coefficients
from freshopt.core.jit import in_background
from freshopt.core.parts import LIMIT_TOLERANCE
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.prices.pricing import Choices, Priced, Pricing

#: Groups times caches in one call of the kernel: enough to hide the cost of calling it.
_FEWEST_CELLS, _MOST_CELLS = 2**13, 2**17
#: Nodes for each item at first. Those with the largest gaps then get this many times more, twice.
_NODES, _MORE = 1000, 30
#: Nodes that each of those further rounds may take in all; a second or two.
_FURTHER_NODES = 1.2e8
#: How far prices are shaken, relatively, to find the sets that nearly tie with the best.
_SHAKES = (1e-3, 3e-3, 1e-2, 3e-2)


@cache
def loading() -> threading.Thread:
    """Load the kernel, or the first time compile it, in a thread so that a time limit holds."""

    def load() -> None:
        from freshopt.methods.fast.prices import kernel

        kernel.solve.load(kernel.SIGNATURE)

    return in_background(load)


class Searching(Pricing):
    """Each item's answer depends on nothing but its own numbers, whichever core finds it."""

    def __init__(self, groups: Groups, shares: Floats) -> None:
        super().__init__(groups, shares)
        limits, ageing = self.restrictions, self.form.paper_cost.ageing
        self._decided, undecided = limits.decided()
        sides = [np.column_stack([limits.factors, end]) for end in (limits.most, limits.least)]
        ranges = np.vstack([sides[0], -sides[1]])
        kept = np.isfinite(ranges[:, -1]) & np.tile(undecided.any(axis=0), 2)
        self._ranges = ranges[kept]
        self._applies = np.ascontiguousarray(np.tile(undecided, 2)[:, kept])
        self._square, steps = ageing.coefficients or Coefficients()
        self._steps = np.array(steps, float)
        #: How many times longer a node takes than with a short formula for the cost.
        self._slowness = 1 + len(steps) // 32
        #: The relative error of a sum of shares: the split's own, and a rounding for each term.
        self._sum_error = abs(1 - math.fsum(shares)) + (len(shares) + 2) * 2.0**-52
        #: Whether items that run out of nodes get more. Only a bound needs that.
        self.thorough = True

    def choose(
        self, group: Ints, prices: Floats, weight: float, slack: float
    ) -> tuple[Bools, Floats, Floats]:
        count, nodes = self.groups.count[group], _NODES
        enough = slack / max(len(group), 1) / count
        held, found = self._search(group, prices, weight, enough, nodes)
        for _ in range(2):
            nodes = max(nodes, min(nodes * _MORE, _NODES * _MORE**2 // self._slowness))
            gap = np.subtract(
                found[:, 0], found[:, 1], out=np.zeros(len(group)), where=found[:, 1] < np.inf
            )
            short = np.flatnonzero(gap > 2 * enough if self.thorough else gap == np.inf)
            if not len(short) or count[short] @ gap[short] <= slack:
                break
            again = short[np.argsort(-(count * gap)[short])[: int(_FURTHER_NODES / nodes)]]
            held[again], found[again] = self._search(
                group[again], prices, weight, enough[again], nodes
            )
        return held, found[:, 0], found[:, 1]

    def alternatives(self, prices: Floats, best: Priced, most: int) -> tuple[Choices, float]:
        random, group = np.random.default_rng(0), self.tempted(prices, discount=0.97)
        group = group[np.argsort(-self.groups.bulk[group], kind="stable")[: 4 * most]]
        found, slack = [], 1e-9 * float(np.abs(best.value[group]).sum())
        for shake in _SHAKES * 3:
            shaken = prices * random.lognormal(0, shake, len(prices))
            found.append(self._search(group, shaken, 1.0, slack / len(group), _NODES))
        pool = Choices(np.tile(group, len(found)), np.vstack([held for held, _ in found]))
        pool = pool.take(np.concatenate([values[:, 0] for _, values in found]) < np.inf)
        reduced = self.each_use(pool) @ np.append(prices, 1.0) - best.value[pool.group]
        other = np.flatnonzero(reduced > 1e-12 * np.abs(best.value[pool.group]))
        other = other[np.unique(reduced[other], return_index=True)[1]]
        # Large items are what leaves a gap, so their sets count by the unit of size.
        rank = reduced[other] / np.sqrt(self.groups.bulk[pool.group[other]] + 1e-300)
        return pool.take(other[np.argsort(rank)[:most]]), 0.0

    def _search(
        self, group: Ints, prices: Floats, weight: float, enough: Floats | float, nodes: int
    ) -> tuple[Bools, Floats]:
        width = len(self.shares)
        held, found = np.zeros((len(group), width), bool), np.empty((len(group), 2))
        cells = np.clip(held.size // 8, _FEWEST_CELLS, _MOST_CELLS) * _NODES // nodes
        step = max(cells // width // self._slowness, 1)
        blocks = [slice(first, first + step) for first in range(0, len(group), step)]
        enough = np.broadcast_to(enough, len(group))
        work = partial(self._block, group, prices, weight, enough, nodes, held, found)
        list((_pool(_cores(), os.getpid()).map if len(blocks) > 1 else map)(work, blocks))
        return held, found

    def _block(
        self, groups: Ints, prices: Floats, weight: float, enough: Floats, nodes: int,
        held: Bools, found: Floats, at: slice,
    ) -> None:  # fmt: skip
        from freshopt.methods.fast.prices import kernel

        self.check_time()
        form, group = self.form, groups[at]
        cost, least = self.priced_cost(group, prices, weight), form.least_miss[group]
        # A group that may have no hit has its caches barred instead, as shares add up inexactly.
        least = np.maximum(least * (least < 1), 1e-300 * form.paper_cost[group].must_miss)
        # Only over thousands of caches can the sums be further off than a limit's tolerance.
        wider = 1 + max(self._sum_error - LIMIT_TOLERANCE, 0.0)
        ends = least / wider, np.minimum(form.most_miss[group] * wider, 1.0)
        columns = cost.a, cost.b, cost.churn, *ends, self._square, self._sum_error, enough[at]
        items = np.empty((len(group), len(columns)))
        for index, column in enumerate(columns):
            items[:, index] = column
        shares = self.shares[None].copy() if form.item_shares is None else form.item_shares[group]
        paid = np.ascontiguousarray(self.terms.copy_prices(prices, weight, group))
        classes = self.restrictions.label[group], self._decided, self._applies, self._ranges
        kernel.solve(items, self._steps, shares, paid, *classes, nodes, held[at], found[at])


def _cores() -> int | None:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@cache
def _pool(cores: int | None, process: int) -> ThreadPoolExecutor:
    """A forked process needs threads of its own."""
    return ThreadPoolExecutor(cores)
