"""Items ranked by their best miss share t, which bounds a box of splits that has no limits.

A set of caches that lack an item gives it the miss share m, their total. Its cost is convex in m,
so it wants one of the two sets next to its t. In a box, each set's m has a range. An item whose t
is in a range pays its least cost, and those in each gap between ranges are a run of the ranking.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from freshopt.core.distinct import distinct_rows
from freshopt.core.paper_cost import PaperCost
from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.split_search.boxes import Boxes, least_mixture, subsets
from freshopt.methods.fast.split_search.deadline import check_time
from freshopt.methods.fast.split_search.gaps import TINY, Gaps, add_rows, find_gaps

#: Pairs of an item and a split, or a corner, that are priced at once: they stay in the cache.
_BLOCK = 2**16
#: Local search finds the same splits with this many items as with all of them.
_SAMPLE = 400
#: A tangent touches at this fraction of t or more, as it could overflow nearer to 0.
_LEAST_TOUCH = 1e-20


class Moments(NamedTuple):
    """For each split: its sets of caches, their miss shares, and the Σ m·f′ and Σ m²·f″ on each."""

    sets: Ints
    miss: Floats
    slope: Floats
    curvature: Floats


class Ranking:
    """The items that age and are worth caching; every split costs the others the same.

    Attributes:
        best: each such item's t, rising.
        ideal: C*.
        rounding: the relative error that is allowed for in a cost or a bound.
    """

    def __init__(self, search: Search) -> None:
        self._search, cost = search, search.problem.form.paper_cost
        worth = cost.worth_caching
        self._live, self._static = np.flatnonzero(worth & (cost.a > 0)), worth & (cost.a == 0)
        self._fixed = float(cost.b[~worth].sum())
        self.rounding = 1e-12 + len(self._live) * 2.0**-50
        self._rank: Ints = np.arange(len(self._live))
        cost = cost[self._live]
        if cost.churn.ndim:  # each item will be priced in each box, so it pays to merge them
            first, count, self._rank = distinct_rows(cost.a, cost.b, cost.churn)
            cost = _times(cost[first], count)
        best = cost.best_miss()
        order = np.argsort(best, kind="stable")
        self._rank = np.argsort(order, kind="stable")[self._rank]
        self._arrange(cost[order], best[order])

    def _arrange(self, cost: PaperCost, best: Floats) -> None:
        # Each sum starts from the end at which its terms count for least, so that no difference
        # of two sums is swamped by items that have no part in it.
        self._cost, self.best, self._least = cost, best, sums_before(cost(best))
        self._b, self._pull = sums_from(cost.b), sums_before(cost.b * best * best)
        self._stiffness = sums_from(cost.b / np.maximum(best, 1e-80))  # or it could overflow
        self.ideal = self._fixed + float(self._least[-1])

    @property
    def most_boxes(self) -> int:
        """How many boxes or splits it can take at once."""
        return max(32 * _BLOCK // max(len(self.best), 1), 2)

    def sample(self) -> "Ranking":
        """A ranking that estimates the costs of splits quickly, and is good for nothing else."""
        if len(self.best) <= _SAMPLE:
            return self
        levels = np.linspace(0, self._least[-1], _SAMPLE, endpoint=False)
        starts = np.unique(np.append(0, np.searchsorted(self._least, levels, "right") - 1))
        starts = starts[starts < len(self.best)]
        middle = (starts + np.append(starts[1:], len(self.best))) // 2
        sample, cost = copy.copy(self), self._cost[middle]
        weight = np.add.reduceat(self._cost.b, starts) / cost.b
        sample._arrange(_times(cost, weight), self.best[middle])
        return sample

    def costs(self, splits: Floats) -> Floats:
        """The cost of each split with its best placement."""
        _, miss = sorted_sets(splits)
        parts = np.split(miss, range(self.most_boxes, len(miss), self.most_boxes))
        return self._fixed + np.concatenate([self._choices(part)[1].sum(axis=1) for part in parts])

    def equal_cost(self, count: int) -> float:
        """The cost of an equal split."""
        ends = (self._cost(end(self.best * count) / count) for end in (np.floor, np.ceil))
        return self._fixed + float(np.minimum(*ends).sum())

    @np.errstate(all="ignore")
    def moments(self, splits: Floats) -> Moments:
        """What Newton's method needs to know of each split's best placement."""
        sets, miss = sorted_sets(splits)
        choice = self._choices(miss)[0] + miss.shape[1] * np.arange(len(miss))[:, None]
        own = miss.ravel()[choice]
        terms = own * self._cost.slope(own), own * own * self._cost.curvature(own)
        sums = [np.bincount(choice.ravel(), np.nan_to_num(x).ravel(), miss.size) for x in terms]
        return Moments(sets, miss.clip(TINY), *np.array(sums, float).reshape(2, *miss.shape))

    def policy(self, split: Floats) -> Policy:
        """The best placement for a split."""
        (sets,), miss = sorted_sets(split[None])
        row = np.where(self._static, 0, -1)
        row[self._live] = self._chosen(miss)[self._rank]
        return Policy.from_matrix(split, (subsets(len(split))[sets] == 0) & (split > 0), row)

    def typical(self, fractions: Floats) -> Floats:
        """The values of t below which lie these fractions of the items' least cost."""
        return self.best[np.searchsorted(self._least[1:-1], fractions * self._least[-1])]

    def interval_bounds(self, boxes: Boxes) -> Floats:
        """For each box, the cost if each item picks its miss share freely from the ranges."""
        _, _, gaps = find_gaps(boxes, self.best)
        edges = np.bincount(gaps.box, self._at_edges(gaps), len(boxes.low))
        return (self._outside(gaps, len(boxes.low)) + edges) * (1 - self.rounding)

    @np.errstate(all="ignore")
    def corner_bounds(self, boxes: Boxes) -> Floats:
        """A bound on each box whose error falls with the square of its width.

        An item in a gap is charged by the tangents to its cost at the gap's two edges. The
        cheapest choice is then concave in the split, and so least at a corner.
        """
        order, place, gaps = find_gaps(boxes, self.best)
        corners = boxes.corners()
        miss = subsets(corners.shape[2])[order] @ corners.transpose(0, 2, 1)
        left = np.maximum.accumulate(miss, axis=1)[gaps.box, place]
        right = np.minimum.accumulate(miss[:, ::-1], axis=1)[:, ::-1][gaps.box, place + 1]
        totals = np.repeat(self._outside(gaps, len(miss))[:, None], corners.shape[1], axis=1)
        add_rows(totals, gaps.box, self._on_tangents(gaps, left, right))
        return least_mixture(totals - self.rounding * np.abs(totals), boxes.overshoot(corners))

    def uncertainty(self, boxes: Boxes) -> Floats:
        """Roughly, how much of a box's bound is lost to the width of each share."""
        high = np.maximum(boxes.high, TINY)
        first, last = np.searchsorted(self.best, [boxes.low / 2, high])
        near = self._pull[first] / high + (self._b[first] - self._b[last]) * high
        return (1 - boxes.low / high) ** 2 * (near + self._stiffness[last] * high * high)

    def _outside(self, gaps: Gaps, count: int) -> Floats:
        """For each box, the least cost of all items that are in no gap."""
        inside = self._least[gaps.last] - self._least[gaps.first]
        return self.ideal - np.bincount(gaps.box, inside, count).astype(float)

    def _chosen(self, miss: Floats) -> Ints:
        """Each item's choice among one row of rising miss shares."""
        return self._choices(miss)[0][0]

    def _choices(self, miss: Floats) -> tuple[Ints, Floats]:
        """For each row of rising miss shares, each item's choice among them and its cost."""
        ends = np.searchsorted(self.best, miss)
        ends[:, -1] = len(self.best)
        places = np.tile(np.arange(miss.shape[1] - 1), len(miss))
        lower = np.repeat(places, np.diff(ends).ravel()).reshape(len(miss), -1)
        below, above = (self._cost(np.take_along_axis(miss, lower + i, axis=1)) for i in (0, 1))
        return lower + (above < below), np.fmin(below, above)

    def _at_edges(self, gaps: Gaps) -> Floats:
        """What each gap's items pay at its edges."""
        totals = np.zeros(len(gaps.box))
        for gap, item in gaps.members(_BLOCK):
            check_time(self._search)
            cost = self._cost[item]
            add_rows(totals, gap, np.fmin(cost(gaps.below[gap]), cost(gaps.above[gap])))
        return totals

    def _on_tangents(self, gaps: Gaps, left: Floats, right: Floats) -> Floats:
        """What they pay at each corner, where the nearest sets have these miss shares."""
        totals = np.zeros(left.shape)
        for gap, item in gaps.members(_BLOCK // left.shape[1]):
            check_time(self._search)
            cost, lines = self._cost[item], []
            below = np.maximum(gaps.below[gap], _LEAST_TOUCH * self.best[item])
            for touch, miss in ((below, left), (gaps.above[gap], right)):
                slope = cost.slope(touch)
                error = self.rounding / 4 * (cost.b + np.abs(slope))
                level = cost(touch) - (slope + error) * touch
                lines.append(level[:, None] + (slope - error)[:, None] * miss[gap])
            add_rows(totals, gap, np.minimum(*lines))
        return totals


def sorted_sets(splits: Floats) -> tuple[Ints, Floats]:
    """For each split, the sets of caches that lack an item by rising miss share, and those."""
    miss = splits @ subsets(splits.shape[1]).T
    order = np.argsort(miss, axis=1)
    return order, np.take_along_axis(miss, order, axis=1).clip(max=1)


def sums_before(values: Floats) -> Floats:
    """The sum of the values before each place."""
    return np.append(0.0, np.cumsum(values))


def sums_from(values: Floats) -> Floats:
    """The sum of the values from each place on."""
    return np.append(np.cumsum(values[::-1])[::-1], 0.0)


def _times(cost: PaperCost, count: Floats | Ints) -> PaperCost:
    return replace(cost, a=cost.a * count, b=cost.b * count)
