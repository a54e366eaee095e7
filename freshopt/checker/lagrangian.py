"""The lower bound that prices prove: each item's cheapest choice, by the way that suits it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker import counts, sets
from freshopt.checker.branching import CLOSE, Batch
from freshopt.checker.clock import OutOfTime, tick
from freshopt.checker.intervals import up
from freshopt.checker.prices import Block, Priced, chunks
from freshopt.checker.statement import CopyRange
from freshopt.core.policy import Policy
from freshopt.core.validate import Floats, Ints

#: Up to this many caches, trying every set is as quick as anything cleverer.
MOST_LISTED = 7
#: The nodes of branch and bound, over all items: about a minute.
MOST_NODES = 2**29
#: The most nodes of one item at one depth, which take about 200 MB.
_WIDEST = 2**19
#: Each further search of an item is this much wider, so that the earlier ones waste little.
_WIDER = 4
#: The overhead of one depth of one batch, in nodes.
_NODES_A_STEP = 1000


class Bound(NamedTuple):
    """No policy that keeps the limits costs less than ``value``.

    Attributes:
        ceiling: the most that floating point could make of the same prices. It proves nothing.
        relaxed: whether some item's cheapest choice was only bounded, not found.
        out_of_time: whether the deadline cut the branching short.
    """

    value: float
    ceiling: float
    relaxed: bool
    out_of_time: bool


def lower_bound(
    priced: Priced,
    goal: float = math.inf,
    policy: Policy | None = None,
) -> Bound:
    """The bound, with no more branching than reaching ``goal`` takes.

    ``policy``, which must keep the limits, shows which items' bounds have the most room to rise.
    """
    stated, problem = priced.stated, priced.stated.problem
    lower = priced.costs.fetch.copy()  # what an item pays if no cache holds it
    live = np.flatnonzero(((priced.costs.gain > 0) & (stated.least_miss < 1)) | stated.required)
    loose: list[tuple[Ints, list[CopyRange]]] = []
    if problem.kind == "free":
        lower[live] = counts.any_ratio(priced, live)
    elif problem.kind != "few" and stated.cache_count <= MOST_LISTED:
        lower[live] = sets.best_listed(priced, live)
    else:
        for block in priced.blocks(live):
            if (paid := None if problem.kind == "few" else _exactly(priced, block)) is None:
                paid = counts.best_ratio(priced, block)
                loose.append((block.items, block.ranges))
            lower[block.items] = paid
    upper, out_of_time = lower.copy(), False
    for items, _ in loose:
        upper[items] = np.where(stated.required[items], np.inf, priced.costs.fetch[items])
    if loose and problem.kind != "few" and priced.total(lower) < goal:
        try:
            _Branching(priced, lower, upper, loose).run(goal, policy)
        except OutOfTime:  # each item's bound is true at every moment
            out_of_time = True
    relaxed = bool((lower < upper * (1 - _blur(priced))).any())
    return Bound(priced.total(lower), _ceiling(priced, upper), relaxed, out_of_time)


def _exactly(priced: Priced, block: Block) -> Floats | None:
    problem = priced.stated.problem
    equal = problem.items.cache_rates is None and np.ptp(problem.caches.shares) == 0
    if equal and (order := counts.ranked(block)).exact:
        return counts.best_count(priced, block, order)
    return sets.best_sorted(priced, block) if block.exact else None


def _blur(priced: Priced) -> float:
    """More than rounding takes off what an item pays, relatively."""
    roundings = priced.costs.series.roundings + min(priced.stated.cache_count, 1000)
    return 1e-12 + roundings * 2.0**-48


def _ceiling(priced: Priced, upper: Floats) -> float:
    paid = float(up(upper.sum(), 64)) * (1 + _blur(priced))
    return paid - float(priced.worth.lo) + priced.tolerance_worth if paid < math.inf else paid


class _Branching:
    """Raises ``lower`` and lowers ``upper`` in place, with effort in proportion to each gap."""

    def __init__(self, priced: Priced, lower: Floats, upper: Floats, loose: list[Any]) -> None:
        self.priced, self.lower, self.upper, self.nodes = priced, lower, upper, 0
        self.count, self.credit = priced.stated.cache_count, np.zeros(len(lower))
        #: The width of each item's next search; infinite once there is to be none.
        self.width = np.full(len(lower), np.inf)
        self.ranges: list[list[CopyRange]] = []
        self.group = np.zeros(len(lower), np.int64)
        for items, ranges in loose:
            if not self.ranges or ranges is not self.ranges[-1]:
                self.ranges.append(ranges)
            self.group[items], self.width[items] = len(self.ranges) - 1, _WIDER
        self.width[lower >= upper * (1 - 2.0**-46)] = np.inf

    def run(self, goal: float, policy: Policy | None) -> None:
        priced, lower, upper = self.priced, self.lower, self.upper
        items = np.flatnonzero(np.isfinite(self.width))
        if len(items) * self.count > MOST_NODES:
            return
        held = policy.matrix() if policy and len(lower) * self.count <= MOST_NODES else None
        for batch in self._batches(items, self.count):
            tick(f"bounding item {batch.items[0] + 1:,} of {len(lower):,}")
            self.credit[batch.items] = batch.credit()
            if held is not None:
                upper[batch.items] = np.minimum(upper[batch.items], batch.paid(held[batch.items]))
            self._search(batch, 0)
        level = math.inf
        while len(items := items[np.isfinite(self.width[items])]) and self.nodes < MOST_NODES:
            value, ceiling = priced.total(lower), priced.total(upper)
            # If these prices cannot reach the goal, come near enough to what they do prove.
            if value >= goal or (goal < math.inf and ceiling - value < (goal - ceiling) / 100):
                return
            worth = (upper[items] - lower[items]) / self.width[items]
            level = min(level, worth.max()) / _WIDER
            chosen = items[worth >= min(level, worth.max())]
            for width in np.unique(self.width[chosen])[::-1].astype(int).tolist():
                for batch in self._batches(chosen[self.width[chosen] == width], width):
                    if self.nodes < MOST_NODES:
                        tick(f"proven {value:.10g}; {self.nodes / MOST_NODES:.0%} of the nodes")
                        self._search(batch, width)

    def _batches(self, items: Ints, width: int) -> Iterator[Batch]:
        for group in np.unique(self.group[items]):
            for some in chunks(items[self.group[items] == group], max(width, self.count // 16, 2)):
                yield Batch(self.priced, some, self.ranges[group])

    def _search(self, batch: Batch, width: int) -> None:
        items = batch.items
        found = batch.search(self.credit[items], self.upper[items], width)
        self.lower[items] = np.maximum(self.lower[items], found.lower)
        self.upper[items] = found.upper
        done = found.solved | (self.lower[items] >= found.upper * (1 - CLOSE)) | (width >= _WIDEST)
        self.width[items] = np.where(done, np.inf, max(width, 1) * _WIDER)
        self.nodes += found.nodes + _NODES_A_STEP * self.count * bool(width)
