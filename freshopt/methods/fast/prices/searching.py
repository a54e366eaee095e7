"""Pricing for any number of caches: each group runs the compiled search of ``kernel``.

This file prepares the kernel's arrays, and spreads the groups over the processor's cores. A group's
answer depends on nothing but its own numbers, so it is the same whichever core finds it.

Every search has a budget of nodes. One that runs out returns a bound below its best set's value,
and the groups with the widest such gaps are searched again with more.

Timers without multicast need no search, as each copy saves the same whatever the other caches hold:
an item takes every copy that saves more than its price. Only ranges of copies tie its caches
together, and then the kernel solves a problem with no cost and those net prices.
"""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from freshopt.core.ageing import Coefficients
from freshopt.core.cost import Cost
from freshopt.core.jit import in_background
from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import LIMIT_TOLERANCE
from freshopt.core.timers import IndependentTimers, MulticastTimers, Timers
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.prices.relaxation import BestChoices, Choices, Pricing, Restrictions

#: Groups times caches in one call of the kernel: enough to hide the cost of calling it, and few
#: enough to share the work and look at the clock.
_FEWEST_CELLS, _MOST_CELLS = 2**13, 2**17
#: Nodes for each item at first. Those with the largest gaps then get this many times more, twice.
_NODES, _MORE = 1000, 30
#: Nodes that each of those further rounds may take in all; a second or two.
_FURTHER_NODES = 1.2e8
#: A node takes about this many times longer with multicast timers, as their cost is a root search.
_TIMER_SLOWNESS = 8
#: How far prices are shaken, relatively, to find the sets that nearly tie with the best.
_SHAKES = (1e-3, 3e-3, 1e-2, 3e-2) * 3


@cache
def loading() -> threading.Thread:
    """The thread that loads the kernel, or the first time compiles it."""

    def load() -> None:
        from freshopt.methods.fast.prices import kernel

        kernel.solve.load(kernel.SIGNATURE)

    return in_background(load)


def can_search(cost: Cost) -> bool:
    """Whether the kernel knows a cost."""
    if isinstance(cost, PaperCost):
        return cost.ageing.coefficients is not None
    return isinstance(cost, Timers)


class Searching(Pricing):
    """Pricing by the compiled search, for a cost that passes :func:`can_search`."""

    def __init__(self, groups: Groups, shares: Floats) -> None:
        super().__init__(groups, shares, groups.room)
        restrictions = self.restrictions
        self._state, is_open = _propagated(restrictions)
        # The kernel takes only upper limits, so a least number of copies has its signs turned.
        limits = np.append(restrictions.most, -restrictions.least)
        kept = np.isfinite(limits) & np.tile(is_open.any(axis=0), 2)
        self._factors = np.vstack([restrictions.factors, -restrictions.factors])[kept]
        self._limits = limits[kept]
        self._applies = np.ascontiguousarray(np.tile(is_open, 2)[:, kept])
        cost = self.form.cost
        coefficients = cost.ageing.coefficients if isinstance(cost, PaperCost) else None
        self._square, steps = coefficients or Coefficients()
        self.needs_kernel = len(self._limits) > 0 or not isinstance(cost, IndependentTimers)
        self._steps = np.array(steps, float)
        #: How many times longer a node takes than with a short formula for the cost.
        self._slowness = (
            _TIMER_SLOWNESS if isinstance(cost, MulticastTimers) else 1 + len(steps) // 32
        )
        #: The relative error of a sum of shares: the split's own, and a rounding for each term.
        self._sum_error = abs(1 - math.fsum(shares)) + (len(shares) + 2) * 2.0**-52

    def choose(
        self, group: Ints, prices: Floats, cost_weight: float, slack: float, for_bound: bool = True
    ) -> tuple[Bools, Floats, Floats]:
        count, nodes = self.groups.count[group], _NODES
        enough = slack / max(len(group), 1) / count
        held, value, bound = self._search(group, prices, cost_weight, enough, nodes)
        for _ in range(2):
            gap = np.subtract(value, bound, out=np.zeros(len(group)), where=bound < np.inf)
            unsolved = np.flatnonzero(gap > 2 * enough if for_bound else gap == np.inf)
            if not len(unsolved) or count[unsolved] @ gap[unsolved] <= slack:
                break
            nodes = max(nodes, min(nodes * _MORE, _NODES * _MORE**2 // self._slowness))
            widest_first = unsolved[np.argsort(-(count * gap)[unsolved])]
            again = widest_first[: int(_FURTHER_NODES / nodes)]
            found = self._search(group[again], prices, cost_weight, enough[again], nodes)
            held[again], value[again], bound[again] = found
        return held, value, bound

    def choose_quickly(self, group: Ints, prices: Floats, slack: float) -> Bools:
        """Good sets, where no bound is wanted. Only groups that found none get more nodes."""
        return self.choose(group, prices, 1.0, slack, for_bound=False)[0]

    def alternatives(self, prices: Floats, best: BestChoices, most: int) -> tuple[Choices, float]:
        """The best sets at shaken prices. Nothing is known of the sets that those do not find.

        Large items are what leaves a gap, so they are asked first and their sets are favoured.
        """
        bulk, group = self.groups.bulk, self.might_cache(prices, discount=0.97)
        group = group[np.argsort(-bulk[group], kind="stable")[: 4 * most]]
        enough = np.full(len(group), 1e-9 * np.abs(best.value[group]).sum() / max(len(group), 1))
        random, groups, sets = np.random.default_rng(0), [], []
        for shake in _SHAKES:
            shaken = prices * random.lognormal(0, shake, len(prices))
            held, value, _ = self._search(group, shaken, 1.0, enough, _NODES)
            groups.append(group[value < np.inf])
            sets.append(held[value < np.inf])
        found = Choices(np.concatenate(groups), np.vstack(sets), self.fetch_price(prices))
        extra = self.each_use(found).priced(prices) - best.value[found.group]
        other = np.flatnonzero(extra > 1e-12 * np.abs(best.value[found.group]))
        # Equal reduced costs are one set found twice, or the same set of identical items. One of
        # each is kept, so that the options are varied.
        other = other[np.unique(extra[other], return_index=True)[1]]
        rank = extra[other] / np.sqrt(bulk[found.group[other]] + 1e-300)
        return found.take(other[np.argsort(rank)[:most]]), 0.0

    def _search(
        self, group: Ints, prices: Floats, cost_weight: float, enough: Floats, nodes: int
    ) -> tuple[Bools, Floats, Floats]:
        """One search for each group. It ends within ``enough`` of its bound, or after ``nodes``."""
        width = len(self.shares)
        held = np.zeros((len(group), width), bool)
        value, bound = np.empty(len(group)), np.empty(len(group))

        def search_block(at: slice) -> None:
            self.check_time()
            block, found = group[at], (held[at], value[at], bound[at])
            cost = self.priced_cost(block, prices, cost_weight)
            paid = np.ascontiguousarray(self.rows.copy_prices(prices, cost_weight, block))
            if isinstance(cost, IndependentTimers):
                self._by_copy(block, cost, paid, enough[at], nodes, found)
            else:
                own = self.form.item_shares
                shares = self.shares[None].copy() if own is None else own[block]
                self._run_kernel(block, _numbers(cost), shares, paid, enough[at], nodes, found)

        cells = np.clip(held.size // 8, _FEWEST_CELLS, _MOST_CELLS) * _NODES // nodes
        step = max(cells // width // self._slowness, 1)
        blocks = [slice(start, start + step) for start in range(0, len(group), step)]
        if len(blocks) == 1:
            search_block(blocks[0])
        else:
            list(_pool(_cores(), os.getpid()).map(search_block, blocks))
        return held, value, bound

    def _by_copy(
        self,
        block: Ints,
        cost: IndependentTimers,
        paid: Floats,
        enough: Floats,
        nodes: int,
        found: tuple[Bools, Floats, Floats],
    ) -> None:
        """Fill in what is ``found`` for some groups whose copies are independent."""
        (held, value, bound), net = found, paid - cost.by_cache().saving
        if self.needs_kernel:
            # Shares no longer matter, and equal ones let the kernel see that caches are alike.
            equal = np.full((1, len(self.shares)), 1 / len(self.shares))
            self._run_kernel(block, {}, equal, net, enough, nodes, found)
        else:
            state = self._state[self.restrictions.class_of[block]]
            held[:] = np.where(state == 0, net < 0, state > 0)
            value[:] = bound[:] = 0.0
        # The savings can be nearly all of b, so the value is added up afresh and not subtracted.
        solved = value < np.inf
        afresh = cost.in_sets(self.sets(Choices(block, held))) + np.einsum("ij,ij->i", paid, held)
        bound[solved] = afresh[solved] - (value[solved] - bound[solved])
        bound[~solved] += cost.b[~solved]
        value[solved] = afresh[solved]

    def _run_kernel(
        self,
        block: Ints,
        numbers: dict[str, Floats | float],
        shares: Floats,
        paid: Floats,
        enough: Floats,
        nodes: int,
        found: tuple[Bools, Floats, Floats],
    ) -> None:
        """Fill in what is ``found`` for some groups, whose cost has these ``numbers``."""
        from freshopt.methods.fast.prices import kernel

        # A group that may have no hit has its caches barred instead, as shares add up inexactly.
        least = self.form.least_miss[block]
        least = np.maximum(np.where(least < 1, least, 0.0), 1e-300 * self._must_miss[block])
        # Only over thousands of caches can the sums be further off than a limit's tolerance.
        wider = 1 + max(self._sum_error - LIMIT_TOLERANCE, 0.0)
        numbers = numbers | {
            "square": self._square,
            "least": least / wider,
            "most": np.minimum(self.form.most_miss[block] * wider, 1.0),
            "sum_error": self._sum_error,
            "enough": enough,
        }
        items = np.empty((len(block), len(kernel.Item._fields)))
        for column, name in enumerate(kernel.Item._fields):
            items[:, column] = numbers.get(name, 0.0)
        ranges = self._state, self._applies, self._factors, self._limits
        class_of = self.restrictions.class_of[block]
        kernel.solve(items, self._steps, shares, paid, class_of, *ranges, nodes, *found)


def _numbers(cost: Cost) -> dict[str, Floats | float]:
    """The fields of ``kernel.Item`` that state a cost. Any that is left out is 0."""
    if isinstance(cost, PaperCost):
        return {"a": cost.a, "b": cost.b, "churn": cost.churn}
    assert isinstance(cost, MulticastTimers)
    longest = cost.max_ttl if cost.max_ttl == math.inf else cost.rate * cost.max_ttl
    return {"a": cost.a, "b": cost.b, "timed": 1.0, "longest": longest}


def _propagated(restrictions: Restrictions) -> tuple[Ints, Bools]:
    """The copies that the ranges decide, which spares the search those ranges and caches.

    Returns, by class and cache, 1 for a copy that must be held, −1 for one that must not, and else
    0. Then, by class and range, whether the undecided copies could still break the range.
    """
    state, is_open = -restrictions.barred.astype(np.int8), restrictions.applies.copy()
    # Copies that one range decides may let another decide more, so there are two rounds of that.
    # A third only sees which ranges are left open.
    for deciding in (True, True, False):
        for number, factors in enumerate(restrictions.factors):
            classes = np.flatnonzero(restrictions.applies[:, number])
            free, sure = state[classes] == 0, (state[classes] > 0) @ factors
            # How far the sum may rise from its lowest possible value, and fall from its highest.
            may_rise = restrictions.most[number] - (sure + free @ factors.clip(max=0))
            may_fall = (sure + free @ factors.clip(min=0)) - restrictions.least[number]
            spread = free @ np.abs(factors)
            is_open[classes, number] = (may_rise < spread) | (may_fall < spread)
            if deciding:
                stays_low = np.abs(factors) > may_rise[:, None] + 1e-9
                stays_high = np.abs(factors) > may_fall[:, None] + 1e-9
                decided = np.sign(factors) * np.select([stays_low, stays_high], [-1, 1])
                state[classes] = np.where(free, decided, state[classes])
    return state, is_open


def _cores() -> int | None:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@cache
def _pool(cores: int | None, process: int) -> ThreadPoolExecutor:
    """There is one for each ``process``, as a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(cores)
