"""Aggregation: a few items that stand in for a large catalogue.

With the linear ageing cost, an item's least cost and charges, at any split and prices, is the least
of some linear functions of its a, b and weights, and so concave in them. Sharing the item out among
the surrounding points of a grid, with its totals unchanged, can therefore only lower a Lagrangian
bound. The loss falls with the square of the grid's step. With any other ageing cost the error is
as small but has either sign, so the aggregates serve only to find prices and splits.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from freshopt.core.distinct import distinct_rows
from freshopt.core.paper_cost import PaperCost
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search.deadline import check_time

#: An item is shared among 2^d points of a grid with d axes, which soon outnumber the items.
_MOST_AXES = 4
#: Items with different restrictions have separate grids, and each takes about a millisecond.
_MOST_GRIDS = 5000
#: Numbers this close, relatively, are one value that was rounded in different ways.
_SAME = 1e-14


class Aggregates(NamedTuple):
    """Sets of items that choose their caches together. The last axis goes over them.

    Attributes:
        cost, weights: their totals; ``weights`` has a row for each vector of item weights.
        least, most: a range of miss shares that holds each member's.
        marks: a row for each other restriction, which says whom it binds.
        steps: the grid's steps for each factor of e; infinite if the members are identical.
    """

    cost: PaperCost
    weights: Floats
    least: Floats
    most: Floats
    marks: Bools
    steps: float = math.inf

    @classmethod
    def of(cls, groups: Groups, weights: list[Floats], marks: list[Bools]) -> "Aggregates":
        """One for each group of identical items, from the weights of one member."""
        form, count = groups.form, groups.count
        cost = form.paper_cost.times(count)
        weighed = np.reshape(weights, (len(weights), len(form))) * count
        marked = np.array(marks, bool).reshape(len(marks), len(form))
        return cls(cost, weighed, form.least_miss, form.most_miss, marked)

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.cost)

    def take(self, some: Ints | slice) -> "Aggregates":
        """Some of them."""
        cost, weights, marks = self.cost[some], self.weights[:, some], self.marks[:, some]
        return Aggregates(cost, weights, self.least[some], self.most[some], marks, self.steps)

    def rough(self, most: int, search: Search) -> "Aggregates":
        """Those on the finest grid that leaves no more than about ``most`` of them."""
        found, steps = self, most / 25  # a wide catalogue spans about 25 factors of e
        while found.size > most and steps > 0.1:
            found, steps = found.coarse(steps, search), steps / 2
        return found

    def coarse(self, steps: float, search: Search) -> "Aggregates":
        """Those on a grid with this many steps for each factor of e; these, if it saves little."""
        totals = np.vstack([self.cost.b, self.cost.a, self.weights])
        # Restrictions are not concave, so items are merged only if theirs are nearly the same.
        ends = (np.floor(2 * steps * np.log(x.clip(1e-300))) for x in (self.least, self.most))
        first, count, grid = distinct_rows(*np.sign(totals) + 0.0, *self.marks * 1.0, *ends)
        if len(first) > min(_MOST_GRIDS, self.size / 2):
            return self
        members = np.split(np.argsort(grid, kind="stable"), np.cumsum(count)[:-1])
        churn = np.broadcast_to(self.cost.churn, self.size)
        parts = []
        for own in members:
            check_time(search)
            parts.append(_on_grid(totals[:, own], churn[own], steps))
        points = np.hstack(parts)
        if 2 * points.shape[1] > self.size:
            return self
        grid = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        least = np.array([self.least[own].min() for own in members])
        most = np.array([self.most[own].max() for own in members])
        churn = points[-1] if self.cost.churn.ndim else self.cost.churn
        cost, marks = (
            PaperCost(a=points[1], b=points[0], ageing=self.cost.ageing, churn=churn),
            self.marks[:, first],
        )
        return Aggregates(cost, points[2:-1], least[grid], most[grid], marks[:, grid], steps)


@np.errstate(all="ignore")
def _on_grid(totals: Floats, churn: Floats, steps: float) -> Floats:
    """The totals at each grid point, and then its churn. No row of ``totals`` changes its sign."""
    mass = np.abs(totals[(totals[:, 0] != 0).argmax()])
    if not mass.any():
        return np.append(totals[:, 0], churn[0])[:, None]
    ratios = np.vstack([totals / mass, churn])
    # A ratio that is constant, or in proportion to an earlier one, needs no axis of its own.
    shapes, shape_of = [np.ones(len(mass))], []
    for row in ratios:
        own = row / row[0] if row[0] else shapes[0]
        same = ((np.abs(own - shape) <= _SAME * shape).all() for shape in shapes)
        shape_of.append(next((i for i, found in enumerate(same) if found), len(shapes)))
        shapes += [own] * (shape_of[-1] == len(shapes))
        if len(shapes) > _MOST_AXES + 1 or not (np.isfinite(own) & (own > 0)).all():
            return np.vstack([totals, churn])
    axes = [_Axis.of(values, steps) for values in shapes]
    sizes = [len(axis.points) for axis in axes]
    if math.prod(sizes) > 2**62:
        return np.vstack([totals, churn])
    below = np.ravel_multi_index([axis.below for axis in axes], sizes)
    cells, cell = np.unique(below, return_inverse=True)
    keys, parts = [], []
    for sides in itertools.product(*(range(1 + axis.upper.any()) for axis in axes)):
        part = mass.copy()
        for axis, side in zip(axes, sides, strict=True):
            part *= axis.upper if side else 1 - axis.upper
        keys.append(cells + np.ravel_multi_index(sides, sizes))
        parts.append(np.bincount(cell, part))
    key, part = np.concatenate(keys), np.concatenate(parts)
    points, point = np.unique(key[part > 0], return_inverse=True)
    places = [axis.points[i] for axis, i in zip(axes, np.unravel_index(points, sizes), strict=True)]
    found = ratios[:, :1] * np.array(places)[shape_of]
    found[:-1] *= np.bincount(point, part[part > 0])
    return found


class _Axis(NamedTuple):
    """Grid points; for each value, the point at or below it and the part that goes to the next."""

    points: Floats
    below: Ints
    upper: Floats

    @classmethod
    def of(cls, values: Floats, steps: float) -> "_Axis":
        rising = np.unique(values)
        jump = np.diff(np.floor(np.log(rising) * steps), prepend=-np.inf, append=np.inf)
        # The first value of each step, and the last before each empty step.
        points = rising[(jump[:-1] > 0) | (jump[1:] > 1)]
        below = np.searchsorted(points, values, side="right") - 1
        return cls(points, below, (values - points[below]) / np.diff(points, append=np.inf)[below])
