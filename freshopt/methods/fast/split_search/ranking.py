"""The cost of a split, and two bounds on a box of splits, where there are no limits.

Each item then takes whichever set of caches suits it. Its cost f is convex in the miss share, with
a least point t, so it wants one of the two sets whose miss shares are next to t. *Rank* the items
by t, and those that choose between the same two sets are neighbours.

In a box, each set's miss share has a range. An item whose t is in some range is charged its least
cost, f(t). Any other lies in a *hole* between the ranges, and there are two ways to charge it:

- The interval bound charges f at the cheaper edge of the hole, as if the item could pick the split
  for itself. Its error is in proportion to the width of the box.
- The corner bound replaces f by its tangents at the two edges, and so makes all items share one
  split. The cheaper of two lines is concave in the split, and so is the sum over the items, which
  the corners therefore bound. Its error falls with the square of the width, but it costs more.

Under the linear ageing cost, running sums price all the items of a hole at once.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from freshopt.core.distinct import distinct_rows
from freshopt.core.paper_cost import PaperCost
from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.split_search.local_search import Derivatives
from freshopt.methods.fast.split_search.splits import TINY, Boxes, lacking_caches, least_in_box

#: Pairs of an item and a split, or a corner, that are priced at once: they stay in the cache.
_BLOCK = 2**16
#: Local search finds the same splits with this many items as with all of them.
_SAMPLE = 400
#: A tangent touches at this fraction of t or more, as it could overflow nearer to 0.
_LEAST_TOUCH = 1e-20


def rank_items(search: Search, cost: PaperCost) -> "Ranking":
    """The quickest ranking for some items."""
    return _LinearRanking(search, cost) if cost.linear else Ranking(search, cost)


class _Holes(NamedTuple):
    """The holes that have items in them, box after box.

    Attributes:
        box: the one that it is in.
        place: that of the last set before it, among the box's sets by their least miss shares.
        below, above: its edges.
        first, last: its items are those from ``first`` up to ``last`` in the ranking.
    """

    box: Ints
    place: Ints
    below: Floats
    above: Floats
    first: Ints
    last: Ints


class Ranking:
    """The items that age and are worth caching, by rising t. No split changes what the others cost.

    Attributes:
        best: each one's t.
        ideal: C*, the cost if every item had its t.
        rounding: the relative error that is allowed for in a cost or a bound.
    """

    def __init__(self, search: Search, cost: PaperCost) -> None:
        self._search = search
        worth = cost.worth_caching
        self._ranked = np.flatnonzero(worth & (cost.a > 0))
        self._ageless = worth & (cost.a == 0)  # these are free once every cache holds them
        self._uncached_cost = float(cost.b[~worth].sum())
        self.rounding = 1e-12 + len(self._ranked) * 2.0**-50

        cost = cost[self._ranked]
        merged_into: Ints = np.arange(len(cost))
        if not cost.linear:  # each item will be priced in each box, so it pays to merge equal ones
            first, count, merged_into = distinct_rows(*cost.columns())
            cost = cost[first].times(count.astype(float))
        best = cost.best_miss()
        order = np.argsort(best, kind="stable")
        #: The place of each of ``_ranked`` in the ranking.
        self._rank = np.argsort(order, kind="stable")[merged_into]
        self._set_items(cost[order], best[order])

    def _set_items(self, cost: PaperCost, best: Floats) -> None:
        self._cost, self.best = cost, best
        # Each running sum starts from the end at which its terms count for least, so that no
        # difference of two sums is swamped by items that have no part in it.
        self._least_before = _sums_before(cost(best))
        self._b_from = _sums_from(cost.b)
        # For ``uncertainty``: roughly a, and f″ at t. The floor on t keeps that from overflowing.
        self._ageing_before = _sums_before(cost.b * best * best)
        self._curvature_from = _sums_from(cost.b / np.maximum(best, 1e-80))
        self.ideal = self._uncached_cost + float(self._least_before[-1])

    @property
    def most_at_once(self) -> int:
        """How many boxes or splits it can take at once."""
        return max(32 * _BLOCK // max(len(self.best), 1), 2)

    def sample(self) -> "Ranking":
        """A smaller ranking that estimates the costs of splits, and is good for nothing else.

        The items are cut into runs of about equal cost, and each run's middle item stands for it.
        """
        if len(self.best) <= _SAMPLE:
            return self
        levels = np.linspace(0, self._least_before[-1], _SAMPLE, endpoint=False)
        starts = np.unique(np.append(0, np.searchsorted(self._least_before, levels, "right") - 1))
        starts = starts[starts < len(self.best)]
        middle = (starts + np.append(starts[1:], len(self.best))) // 2
        sample, cost = copy.copy(self), self._cost[middle]
        weight = np.add.reduceat(self._cost.b, starts) / cost.b
        sample._set_items(cost.times(weight), self.best[middle])
        return sample

    def quantiles(self, fractions: Floats) -> Floats:
        """The values of t below which lie these fractions of the items' least cost."""
        totals = self._least_before
        return self.best[np.searchsorted(totals[1:-1], fractions * totals[-1])]

    # One split at a time

    def costs(self, splits: Floats) -> Floats:
        """The cost of each split with its best placement."""
        _, miss = _sets_by_miss(splits)
        parts = np.split(miss, range(self.most_at_once, len(miss), self.most_at_once))
        paid = [self._cheapest(part)[1].sum(axis=1) for part in parts]
        return self._uncached_cost + np.concatenate(paid)

    def equal_cost(self, count: int) -> float:
        """The cost of an equal split, whose miss shares are the multiples of 1/count."""
        below = self._cost(np.floor(self.best * count) / count)
        above = self._cost(np.ceil(self.best * count) / count)
        return self._uncached_cost + float(np.minimum(below, above).sum())

    @np.errstate(all="ignore")
    def derivatives(self, splits: Floats) -> Derivatives:
        """What Newton's method needs to know of each split's best placement."""
        sets, miss = _sets_by_miss(splits)
        chosen = self._cheapest(miss)[0] + miss.shape[1] * np.arange(len(miss))[:, None]
        own = miss.ravel()[chosen]

        def by_set(terms: Floats) -> Floats:
            sums = np.bincount(chosen.ravel(), np.nan_to_num(terms).ravel(), miss.size)
            return sums.astype(float).reshape(miss.shape)

        slope, curvature = own * self._cost.slope(own), own * own * self._cost.curvature(own)
        return Derivatives(sets, miss.clip(TINY), by_set(slope), by_set(curvature))

    def policy(self, split: Floats) -> Policy:
        """The best placement for a split."""
        (sets,), miss = _sets_by_miss(split[None])
        row = np.where(self._ageless, 0, -1)
        row[self._ranked] = self._placement(miss)[self._rank]
        holding = (lacking_caches(len(split))[sets] == 0) & (split > 0)
        return Policy.from_matrix(split, holding, row)

    def _placement(self, miss: Floats) -> Ints:
        """Each item's choice among one row of rising miss shares."""
        (chosen,), _ = self._cheapest(miss)
        return chosen

    def _cheapest(self, miss: Floats) -> tuple[Ints, Floats]:
        """For each row of rising miss shares, each item's choice among them and its cost."""
        ends = np.searchsorted(self.best, miss)
        ends[:, -1] = len(self.best)
        places = np.tile(np.arange(miss.shape[1] - 1), len(miss))
        lower = np.repeat(places, np.diff(ends).ravel()).reshape(len(miss), -1)
        below = self._cost(np.take_along_axis(miss, lower, axis=1))
        above = self._cost(np.take_along_axis(miss, lower + 1, axis=1))
        return lower + (above < below), np.fmin(below, above)

    # Boxes of splits

    def interval_bounds(self, boxes: Boxes) -> Floats:
        """The interval bound of each box."""
        _, holes = self._holes(boxes)
        in_holes = np.bincount(holes.box, self._paid_at_edges(holes), len(boxes.low))
        return (self._paid_outside(holes, len(boxes.low)) + in_holes) * (1 - self.rounding)

    @np.errstate(all="ignore")
    def corner_bounds(self, boxes: Boxes) -> Floats:
        """The corner bound of each box."""
        order, holes = self._holes(boxes)
        corners = boxes.corners()
        miss = lacking_caches(corners.shape[2])[order] @ corners.transpose(0, 2, 1)
        # Both tangents fall towards the hole, so the set nearest to it is the best on each side.
        left = np.maximum.accumulate(miss, axis=1)[holes.box, holes.place]
        right = np.minimum.accumulate(miss[:, ::-1], axis=1)[:, ::-1][holes.box, holes.place + 1]
        totals = np.repeat(self._paid_outside(holes, len(miss))[:, None], corners.shape[1], axis=1)
        _add_to_rows(totals, holes.box, self._paid_on_tangents(holes, left, right))
        return least_in_box(totals - self.rounding * np.abs(totals), boxes.overshoot(corners))

    def uncertainty(self, boxes: Boxes) -> Floats:
        """Roughly, how much of each box's bound is lost to the width of each share.

        It is the square of the share's relative width, times a sum over the items. One whose t is
        far below the share adds its age cost at that miss share, and one whose t is near it adds
        its fetch cost. One whose t is above it adds its curvature times the share squared.
        """
        high = np.maximum(boxes.high, TINY)
        first, last = np.searchsorted(self.best, [boxes.low / 2, high])
        below = self._ageing_before[first] / high
        near = (self._b_from[first] - self._b_from[last]) * high
        above = self._curvature_from[last] * high * high
        return (1 - boxes.low / high) ** 2 * (below + near + above)

    def _holes(self, boxes: Boxes) -> tuple[Ints, _Holes]:
        """Each box's sets in the order of their least miss shares, and the holes between them."""
        low, high = boxes.miss_ranges()
        order = np.argsort(low, axis=1)
        below = np.maximum.accumulate(np.take_along_axis(high, order, axis=1), axis=1)[:, :-1]
        above = np.take_along_axis(low, order, axis=1)[:, 1:]
        box, place = np.nonzero(below < above)
        below, above = np.maximum(below[box, place], TINY), above[box, place]
        first, last = np.searchsorted(self.best, [below, above])
        has_items = first < last
        return order, _Holes._make(x[has_items] for x in (box, place, below, above, first, last))

    def _paid_outside(self, holes: _Holes, box_count: int) -> Floats:
        """For each box, the least cost of all the items that are in no hole."""
        inside = self._least_before[holes.last] - self._least_before[holes.first]
        return self.ideal - np.bincount(holes.box, inside, box_count).astype(float)

    def _paid_at_edges(self, holes: _Holes) -> Floats:
        """What each hole's items pay, each at its cheaper edge."""
        totals = np.zeros(len(holes.box))
        for hole, item in self._members(holes, _BLOCK):
            cost = self._cost[item]
            _add_to_rows(totals, hole, np.fmin(cost(holes.below[hole]), cost(holes.above[hole])))
        return totals

    def _paid_on_tangents(self, holes: _Holes, left: Floats, right: Floats) -> Floats:
        """What they pay by hole and corner, where the nearest sets have these miss shares."""
        totals = np.zeros(left.shape)
        for hole, item in self._members(holes, _BLOCK // left.shape[1]):
            cost, lines = self._cost[item], []
            below = np.maximum(holes.below[hole], _LEAST_TOUCH * self.best[item])
            for touch, miss in ((below, left), (holes.above[hole], right)):
                slope = cost.slope(touch)
                error = self.rounding / 4 * (cost.b + np.abs(slope))
                at_zero = cost(touch) - (slope + error) * touch
                lines.append(at_zero[:, None] + (slope - error)[:, None] * miss[hole])
            _add_to_rows(totals, hole, np.minimum(*lines))
        return totals

    def _members(self, holes: _Holes, block: int) -> Iterator[tuple[Ints, Ints]]:
        """Every pair of a hole and an item in it, a block at a time."""
        sizes = holes.last - holes.first
        hole = np.repeat(np.arange(len(sizes)), sizes)
        item = np.arange(len(hole)) + (holes.last - np.cumsum(sizes))[hole]
        for start in range(0, len(hole), block):
            self._search.check_time()
            yield hole[start : start + block], item[start : start + block]


class _LinearRanking(Ranking):
    """The ranking for the linear ageing cost, which prices a split in O(2^K log Q) for Q items.

    The cost b·m + a/m − a is linear in a and b, so neighbours that choose one m cost what a single
    item with their totals would. With t = √(a/b), an item prefers m to a larger m′ if t < √(m·m′).
    """

    def __init__(self, search: Search, cost: PaperCost) -> None:
        super().__init__(search, cost)
        self._a_before = _sums_before(self._cost.a)

    @property
    def most_at_once(self) -> int:
        return 2**62

    def sample(self) -> Ranking:
        return self

    def costs(self, splits: Floats) -> Floats:
        miss = np.sort(splits @ lacking_caches(splits.shape[1]).T).clip(TINY, 1)
        a, b = self._totals(miss)
        return self._uncached_cost + (b * miss + a * (1 - miss) / miss).sum(axis=1)

    def derivatives(self, splits: Floats) -> Derivatives:
        sets, miss = _sets_by_miss(splits)
        miss = miss.clip(TINY)
        a, b = self._totals(miss)
        age = a / miss
        return Derivatives(sets, miss, b * miss - age, 2 * age)

    def _placement(self, miss: Floats) -> Ints:
        return np.repeat(np.arange(miss.shape[1]), np.diff(self._ends(miss.clip(TINY))[0]))

    def _totals(self, miss: Floats) -> tuple[Floats, Floats]:
        """The total a and b of the items that choose each of some rising miss shares."""
        ends = self._ends(miss)
        return np.diff(self._a_before[ends]), -np.diff(self._b_from[ends])

    def _ends(self, miss: Floats) -> Ints:
        """Where in the ranking those items begin and end."""
        root = np.sqrt(miss)
        ends = np.zeros((len(miss), miss.shape[1] + 1), np.intp)
        ends[:, 1:-1] = np.searchsorted(self.best, root[:, 1:] * root[:, :-1])
        ends[:, -1] = len(self.best)
        return ends

    @np.errstate(over="ignore")
    def _paid_at_edges(self, holes: _Holes) -> Floats:
        first, last, below, above = holes.first, holes.last, holes.below, holes.above
        middle = np.searchsorted(self.best, np.sqrt(below) * np.sqrt(above)).clip(first, last)
        total = np.zeros(len(first))
        for start, stop, edge in ((first, middle, below), (middle, last, above)):
            a = self._a_before[stop] - self._a_before[start]
            b = self._b_from[start] - self._b_from[stop]
            total += b * edge + a * ((1 - edge) / edge)
        return total

    def _paid_on_tangents(self, holes: _Holes, left: Floats, right: Floats) -> Floats:
        first, last = holes.first[:, None], holes.last[:, None]
        # Each step of a running sum is rounded, and a tangent's two terms may nearly cancel.
        error = (last - first + 16) * 2.0**-52

        def age_on_tangent(miss: Floats, edge: Floats) -> Floats:
            """At most the tangent to 1/m − 1 at an edge. An item pays b·m, and a times this."""
            return (2 - (1 + 2 * error) * (miss / edge + error)) / edge - 1

        left_age = age_on_tangent(left, holes.below[:, None])
        right_age = age_on_tangent(right, holes.above[:, None])
        # The two sides cost the same at one t. The items on each side of it choose together.
        even = np.sqrt((right - left) / (left_age - right_age))
        middle = np.searchsorted(self.best, even).clip(first, last)
        total = np.zeros(left.shape)
        for start, stop in ((first, middle), (middle, last)):
            a_sum, b_sum, lost = self._a_before[stop], self._b_from[start], error * (start < stop)
            a, a_error = a_sum - self._a_before[start], lost * a_sum
            b = (b_sum - self._b_from[stop] - lost * b_sum).clip(0)
            total += np.minimum(
                b * left + (a - np.copysign(a_error, left_age)) * left_age,
                b * right + (a - np.copysign(a_error, right_age)) * right_age,
            )
        return total


def _sets_by_miss(splits: Floats) -> tuple[Ints, Floats]:
    """For each split, its sets of caches in the order of their miss shares, and those shares."""
    miss = splits @ lacking_caches(splits.shape[1]).T
    order = np.argsort(miss, axis=1)
    return order, np.take_along_axis(miss, order, axis=1).clip(max=1)


def _sums_before(values: Floats) -> Floats:
    """The sum of the values before each place."""
    return np.append(0.0, np.cumsum(values))


def _sums_from(values: Floats) -> Floats:
    """The sum of the values from each place on."""
    return np.append(np.cumsum(values[::-1])[::-1], 0.0)


def _add_to_rows(totals: Floats, rows: Ints, values: Floats) -> None:
    """Add each value to its row of the totals. The rows never fall."""
    if len(starts := np.flatnonzero(np.diff(rows, prepend=-1))):
        totals[rows[starts]] += np.add.reduceat(values, starts)
