"""The bound of a leaf that leaves the limits out, for any number of items.

Rank the items by their best miss share t. One whose t lies in a gap between the sets' ranges takes
the tangents at the gap's two edges, which favour the nearest set on each side. Any other pays its
least cost. A leaf with no corners stops at the edges themselves.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from freshopt.checker.clock import tick
from freshopt.checker.intervals import ROUNDING, down, exact
from freshopt.checker.split_boxes import UNDERFLOW, Boxes, lacking_sets, lowered, tangents
from freshopt.checker.statement import Statement
from freshopt.core.validate import Floats, Ints

#: An item counts as in a gap only if it is this far inside, relatively; further than rounding.
_MARGIN = 1e-12
#: An item with less c_a·λ is taken to cost nothing, as a steep tangent would magnify its underflow.
_LEAST_AGE = 1e-280
#: Numbers in one array, which then stays in the processor's cache.
_BLOCK = 2**17


class RankedLeaves:
    """The items that age and may gain from a copy, in order of t."""

    price_count = 0

    def __init__(self, stated: Statement, width: int) -> None:
        costs, gains = stated.costs, stated.costs.gain > 0
        fixed, costs = exact(costs.fetch[~gains]).sum(), costs[gains]
        costs = costs[costs.weight * costs.churn > _LEAST_AGE]
        if not costs.linear:  # each is priced in each box, so identical ones are merged
            columns = np.column_stack([costs.fetch, costs.weight, costs.churn])
            _, first, count = np.unique(columns, axis=0, return_index=True, return_counts=True)
            own = costs[first]
            costs = replace(
                own, fetch=down(own.fetch * count, 1), weight=down(own.weight * count, 1)
            )
        best = costs.best_miss()
        order = np.argsort(best.lo)
        self.costs, best = costs[order], best[order]
        self.below, self.above = (
            best.lo * (1 - _MARGIN),
            np.maximum.accumulate(best.hi) * (1 + _MARGIN),
        )
        least = self.costs.least(best, 0.0, 1.0)
        self.ideal, self.least = (fixed + exact(least).sum()).lo, _before(least)
        self.a = _before(down(self.costs.weight * self.costs.churn, 1))
        self.b = _before(self.costs.fetch[::-1])[::-1]
        self.batch = max(4 * _BLOCK // (4**width + (0 if costs.linear else len(order))), 1)

    def bounds(self, boxes: Boxes, prices: Floats, goal: float) -> Floats:
        """What each leaf proves."""
        found = np.empty(len(boxes.pivot))
        for cornered in (False, True):
            if (own := (boxes.pivot >= 0) == cornered).any():
                found[own] = self._bounds(boxes.take(own), cornered)
        return found

    def _bounds(self, boxes: Boxes, cornered: bool) -> Floats:
        low, high = boxes.ranges()
        order = np.argsort(low, axis=1)
        below = np.maximum.accumulate(np.take_along_axis(high, order, axis=1), axis=1)[:, :-1]
        above = np.take_along_axis(low, order, axis=1)[:, 1:]
        box, gap = np.nonzero(below < above)
        first = self.below.searchsorted(below[box, gap], "right")
        last = self.above.searchsorted(above[box, gap])
        box, gap, first, last = (x[first < last] for x in (box, gap, first, last))
        edges = ends = below[box, gap, None], above[box, gap, None]
        if cornered:
            (shares, pivot), lacking = boxes.corners(), lacking_sets(boxes.low.shape[1])[order]
            by_hits, shares = lacking @ pivot[..., None] > 0, shares.swapaxes(1, 2)
            known = np.where(by_hits, 1 - lacking, lacking) @ shares
            miss, error = np.where(by_hits, 1 - known, known), boxes.pad * (known + by_hits)
            left = np.maximum.accumulate(miss + error, axis=1)
            right = np.minimum.accumulate((miss - error)[:, ::-1], axis=1)[:, ::-1]
            ends = left[box, gap], right[box, gap + 1]
        if self.costs.linear:
            paid = self._by_sums(first[:, None], last[:, None], edges, ends)
        else:
            paid = self._by_items(first, last, edges, ends if cornered else None)
        # Only the additions within a run are rounded differently in the two running sums.
        least = self.least[last] * (1 + (last - first + 4) * ROUNDING) - self.least[first]
        terms = lowered(paid, 2 * low.shape[1]) - least[:, None] * (1 + 2 * low.shape[1] * ROUNDING)
        totals = np.full((len(low), terms.shape[1]), lowered(self.ideal, low.shape[1]))
        np.add.at(totals, box, terms)
        return boxes.least(totals) if cornered else totals[:, 0] - UNDERFLOW

    def _by_sums(self, first: Ints, last: Ints, edges: Any, ends: Any) -> Floats:
        """With the linear cost, a tangent is b·m + a·age, and two of them cross at one t."""
        ages = []
        for edge, miss in zip(edges, ends, strict=True):
            touch = np.maximum(edge, 1e-250)
            ages.append(lowered(2 / touch, 4) + lowered(-miss / touch / touch, 4) + lowered(-1, 4))
        even = np.sqrt(np.abs(ends[1] - ends[0])) / np.sqrt(np.abs(ages[0] - ages[1]))
        start = self.above.searchsorted(even).clip(first, last)
        stop = self.below.searchsorted(even, "right").clip(start, last)
        # Too near to the crossing to tell, the two differ by almost nothing.
        near = (self.a[stop] - self.a[start] * (1 - len(self.a) * ROUNDING)) * 8 * _MARGIN
        total = np.where(start < stop, -near * np.abs(ages[0] - ages[1]), 0)
        for one, other in ((first, start), (start, stop), (stop, last)):
            error = (other - one + 8) * ROUNDING * (one < other)
            a = self.a[other] - self.a[one], error * self.a[other]
            b = self.b[one] - self.b[other], error * self.b[one]
            lines = (
                _times(*b, miss) + _times(*a, age) for miss, age in zip(ends, ages, strict=True)
            )
            total += lowered(np.minimum(*lines), 4)
        return total

    def _by_items(self, first: Ints, last: Ints, edges: Any, ends: Any) -> Floats:
        totals = np.zeros((edges if ends is None else ends)[0].shape)
        for gap, item in _members(first, last, _BLOCK // totals.shape[1]):
            tick()
            costs, lines = self.costs[item, None], []
            for side, edge in enumerate(edges):
                if ends is None:
                    lines.append(costs.at(exact(edge[gap])))
                    continue
                touch = np.maximum(edge[gap], 1e-20 * self.below[item, None])  # or it may overflow
                (value, slope, error), step = tangents(costs, touch), ends[side][gap] - touch
                lines.append(value + slope * step - error * np.abs(step))
            starts = np.flatnonzero(np.diff(gap, prepend=-1))
            paid = lowered(np.minimum(*lines), (last - first)[gap, None])
            totals[gap[starts]] += np.add.reduceat(paid, starts)
        return totals


def _before(values: Floats) -> Floats:
    return np.append(0.0, np.cumsum(values))


def _times(total: Floats, error: Floats, factor: Floats) -> Floats:
    """At most the product, for a total that is not negative and is known to within ``error``."""
    return np.where(factor > 0, (total - error).clip(0), total + error) * factor


def _members(first: Ints, last: Ints, block: int) -> Iterator[tuple[Ints, Ints]]:
    """Each item of some runs, with its run, a block at a time."""
    run = np.repeat(np.arange(len(first)), last - first)
    item = np.arange(len(run)) + (last - np.cumsum(last - first))[run]
    return ((run[at : at + block], item[at : at + block]) for at in range(0, len(run), block))
