"""Aggregation: a few made-up items that stand in for a large catalogue.

Think of an item as a point whose coordinates are its b, its a and its weight in each limit. Under
the linear ageing cost, each of its choices costs a linear function of that point, whatever the
split and the prices. Its cheapest choice is therefore concave in the point, and in proportion to
it: half an item costs half as much. So if the item is divided among the surrounding points of a
grid, with its totals unchanged, a Lagrangian bound can only fall (Jensen's inequality), and by an
amount that shrinks with the square of the grid's step. What gathers at one point of the grid is an
*aggregate*.

With any other ageing cost the error is as small, but has either sign. The aggregates then serve
only to find prices and splits.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from freshopt.core.distinct import distinct_rows
from freshopt.core.paper_cost import PaperCost
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups

#: An item is divided among 2^d points of a grid with d axes, which soon outnumber the items.
_MOST_AXES = 4
#: Items with different restrictions have separate grids, and each takes about a millisecond.
_MOST_GRIDS = 5000
#: Numbers this close, relatively, are one value that was rounded in different ways.
_SAME = 1e-14


class Aggregates(NamedTuple):
    """Made-up items, each the sum of parts of real ones. Each array's last axis goes over them.

    Attributes:
        cost: that of all the parts together.
        weights: their totals, with a row for each vector of item weights that the limits use.
        least, most: a range of miss shares that holds that of each part's item.
        marks: a row for each other restriction, which says whom it binds.
        density: the grid's points for each factor of e; infinite if only equal items are merged.
    """

    cost: PaperCost
    weights: Floats
    least: Floats
    most: Floats
    marks: Bools
    density: float = math.inf

    @classmethod
    def of(cls, groups: Groups, weights: list[Floats], marks: list[Bools]) -> "Aggregates":
        """One for each group of identical items, from the weights of one member. It is exact."""
        form = groups.form
        return cls(
            cost=form.paper_cost.times(groups.count),
            weights=np.reshape(weights, (len(weights), len(form))) * groups.count,
            least=form.least_miss,
            most=form.most_miss,
            marks=np.array(marks, bool).reshape(len(marks), len(form)),
        )

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.cost)

    @property
    def have_ranges(self) -> bool:
        """Whether some miss share is limited, as by ``mean_age`` or a bound on a hit ratio."""
        return bool(self.least.any() or (self.most < 1).any())

    def take(self, some: Ints | slice) -> "Aggregates":
        """Some of them."""
        cost, weights, marks = self.cost[some], self.weights[:, some], self.marks[:, some]
        return Aggregates(cost, weights, self.least[some], self.most[some], marks, self.density)

    def at_most(self, count: int, search: Search) -> "Aggregates":
        """Aggregate on ever coarser grids, to leave at most ``count`` if that can be done."""
        found, density = self, count / 25  # a wide catalogue spans about 25 factors of e
        while found.size > count and density > 0.1:
            found, density = found.on_grid(density, search), density / 2
        return found

    def on_grid(self, density: float, search: Search) -> "Aggregates":
        """Aggregate on a grid. If that would not halve their number, nothing is changed."""
        totals = np.vstack([self.cost.b, self.cost.a, self.weights])
        churn = np.broadcast_to(self.cost.churn, self.size)
        # A restriction is not concave, so only items with nearly the same ones share a grid. They
        # must have the same signs too, as the grid is logarithmic. Adding 0 makes −0 into 0.
        ends = (np.floor(2 * density * np.log(end.clip(1e-300))) for end in (self.least, self.most))
        first, count, grid_of = distinct_rows(*np.sign(totals) + 0.0, *self.marks * 1.0, *ends)
        if len(first) > min(_MOST_GRIDS, self.size / 2):
            return self
        members = np.split(np.argsort(grid_of, kind="stable"), np.cumsum(count)[:-1])
        grids = []
        for own in members:
            search.check_time()
            grids.append(_divided(_Points(totals[:, own], churn[own]), density))
        sizes = [len(grid.churn) for grid in grids]
        if 2 * sum(sizes) > self.size:
            return self

        totals = np.hstack([grid.totals for grid in grids])
        cost = replace(self.cost, b=totals[0], a=totals[1])
        if cost.churn.ndim:
            cost = replace(cost, churn=np.concatenate([grid.churn for grid in grids]))
        return Aggregates(
            cost=cost,
            weights=totals[2:],
            least=np.repeat([self.least[own].min() for own in members], sizes),
            most=np.repeat([self.most[own].max() for own in members], sizes),
            marks=self.marks[:, np.repeat(first, sizes)],
            density=density,
        )


class _Points(NamedTuple):
    """Items or points of a grid, as columns: their b, a and weights, which add up; their churn."""

    totals: Floats
    churn: Floats


class _Axis(NamedTuple):
    """One axis of a grid, and where some values lie on it.

    Attributes:
        points: those of the grid, rising.
        below: for each value, the point at or below it.
        upper: for each value, the part of it that goes to the next point.
    """

    points: Floats
    below: Ints
    upper: Floats

    @classmethod
    def of(cls, values: Floats, density: float) -> "_Axis":
        rising = np.unique(values)
        jump = np.diff(np.floor(np.log(rising) * density), prepend=-np.inf, append=np.inf)
        # The first value of each step, and the last before each empty step.
        points = rising[(jump[:-1] > 0) | (jump[1:] > 1)]
        below = np.searchsorted(points, values, side="right") - 1
        return cls(points, below, (values - points[below]) / np.diff(points, append=np.inf)[below])


@np.errstate(all="ignore")
def _divided(items: _Points, density: float) -> _Points:
    """Divide items among the points of one grid; or return them, if no grid will do.

    An item that is twice another makes the same choices. So the first total that is not 0 is taken
    as an item's *mass*, and the grid is over the ratios of the others to it.
    """
    mass = np.abs(items.totals[(items.totals[:, 0] != 0).argmax()])
    if not mass.any():
        return _Points(items.totals[:, :1], items.churn[:1])
    ratios = np.vstack([items.totals / mass, items.churn])
    if (found := _coordinates(ratios)) is None:
        return items
    coordinates, axis_of = found
    axes = [_Axis.of(values, density) for values in coordinates]
    shape = [len(axis.points) for axis in axes]
    if math.prod(shape) > 2**62:
        return items

    # Multilinear interpolation: each vertex of an item's cell gets a part of its mass.
    lowest = np.ravel_multi_index([axis.below for axis in axes], shape)
    cells, cell_of = np.unique(lowest, return_inverse=True)
    vertices, parts = [], []
    for sides in itertools.product(*((0, 1) if axis.upper.any() else (0,) for axis in axes)):
        part = mass.copy()
        for axis, side in zip(axes, sides, strict=True):
            part *= axis.upper if side else 1 - axis.upper
        vertices.append(cells + np.ravel_multi_index(sides, shape))
        parts.append(np.bincount(cell_of, part))
    vertex, part = np.concatenate(vertices), np.concatenate(parts)
    points, point_of = np.unique(vertex[part > 0], return_inverse=True)
    gathered = np.bincount(point_of, part[part > 0])

    indexes = np.unravel_index(points, shape)
    position = np.array([axis.points[i] for axis, i in zip(axes, indexes, strict=True)])
    *per_mass, churn = ratios[:, :1] * position[axis_of]
    return _Points(np.array(per_mass) * gathered, churn)


def _coordinates(ratios: Floats) -> tuple[list[Floats], list[int]] | None:
    """The items' coordinates on each axis, and the axis of each ratio; None if there are too many.

    A coordinate is a ratio over its value for the first item. Ratios that are in proportion share
    an axis, and those that are constant share the first, which has a single point.
    """
    coordinates, axis_of = [np.ones(ratios.shape[1])], []
    for row in ratios:
        own = row / row[0] if row[0] else coordinates[0]
        if not (np.isfinite(own) & (own > 0)).all():
            return None
        for axis, known in enumerate(coordinates):
            if (np.abs(own - known) <= _SAME * known).all():
                axis_of.append(axis)
                break
        else:
            axis_of.append(len(coordinates))
            coordinates.append(own)
        if len(coordinates) > _MOST_AXES + 1:
            return None
    return coordinates, axis_of
