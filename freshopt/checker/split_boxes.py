"""Boxes of splits, and the one bound that a leaf of a split tree has.

An item's cost is convex in its miss share m, so it lies above any tangent, and m is linear in the
split. With tangents in place of costs and with the rows priced, each item's cheapest choice is
concave in the split. So is the total, which is therefore least at a corner of the box.
"""

from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.costs import Costs
from freshopt.checker.intervals import ROUNDING, down, exact, up
from freshopt.checker.statement import TOLERANCE, Statement
from freshopt.checker.trees import Malformed
from freshopt.core.validate import Bools, Floats, Ints

#: What underflow can add to a leaf's bound. Each product loses 2⁻¹⁰⁷⁵ at most, and none is then
#: multiplied by anything large; :meth:`Boxes.least` divides it by no less than 2⁻¹⁰⁶.
UNDERFLOW = 1e-280
#: A leaf proves nothing if a corner's value is beyond this, where it may have overflowed.
_WILD = 1e300


def lowered(values: Any, steps: Any) -> Any:
    """Values of either sign, less what so many roundings could add to them, underflow apart."""
    return values - (steps + 2) * ROUNDING * np.abs(values)


def lacking_sets(width: int) -> Floats:
    """For each choice, a 1 for each cache that lacks the item. Complements are in reverse order."""
    return (np.arange(2**width)[:, None] >> np.arange(width) & 1).astype(float)


class Boxes(NamedTuple):
    """The least and the largest value of each share, with a row for each box.

    Attributes:
        copies: by box, item that is branched on, and cache: held (1), not (−1) or open (0).
        pivot: the share that is 1 less the others at the corners; −1 for no corners.
    """

    low: Floats
    high: Floats
    copies: Any
    pivot: Ints

    def take(self, rows: Any) -> "Boxes":
        """Some of the boxes."""
        return Boxes._make(part[rows] for part in self)

    @property
    def pad(self) -> float:
        """The most that rounding changes 1 less a sum of shares."""
        return (self.low.shape[1] + 4) * ROUNDING

    def ranges(self) -> tuple[Floats, Floats]:
        """Encloses the miss share of each choice."""
        low, high = (ends @ lacking_sets(ends.shape[1]).T for ends in self[:2])
        least = np.maximum(low * (1 - self.pad), 1 - self.pad - high[:, ::-1]).clip(max=1)
        return least, np.minimum(high * (1 + self.pad), 1 + self.pad - low[:, ::-1]).clip(least, 1)

    def corners(self) -> tuple[Floats, Bools]:
        """Each corner's shares, with 0 for the pivot; and for each box, which is the pivot."""
        width = self.low.shape[1]
        pivot = np.arange(width) == self.pivot[:, None]
        column = (np.cumsum(~pivot, axis=1) - 1).clip(0)
        upper = lacking_sets(width)[: 2 ** (width - 1), column].swapaxes(0, 1) > 0
        return np.where(upper, self.high[:, None], self.low[:, None]) * ~pivot[:, None], pivot

    def least(self, values: Floats) -> Floats:
        """At most a concave function anywhere in each box, from its values at the corners.

        A split is a mixture of corners in which the pivot is within its range, and the least such
        mixture is of one corner or of two.
        """
        shares, pivot = self.corners()
        tame = np.abs(values).max(axis=1, keepdims=True) <= _WILD
        values = lowered(np.where(tame, values, -_WILD), 4) - UNDERFLOW
        over = 1 - 2 * self.pad - shares.sum(axis=2) - self.high[pivot][:, None]
        one, other, above, under = (
            values[..., None],
            values[:, None],
            over[..., None],
            -over[:, None],
        )
        mixed = np.where(above > 0, (one * under + other * above) / (above + under), other)
        return np.where(under >= 0, mixed, np.inf).min(axis=(1, 2))


def tightened(boxes: Boxes, classes: Ints, least: float) -> tuple[Boxes, Bools]:
    """The boxes without what cannot be a split, and which of them have anything left.

    Shares sum to 1, are 0 or at least ``least``, and fall within each class of caches.
    """
    low, high, pad, held = boxes.low, boxes.high, boxes.pad, np.ones(len(boxes.low), bool)
    places, chains = np.arange(len(classes)), [classes == label for label in classes]
    alone = [places == k for k in places]
    above = [chain & (places <= k) for k, chain in enumerate(chains)]
    below = [chain & (places >= k) for k, chain in enumerate(chains)]

    def shared(left: float, ends: Floats, groups: list[Bools]) -> Floats:
        """For each share, what the caches outside its group leave for each one in it."""
        return np.column_stack([(left - ends[:, ~own].sum(axis=1)) / own.sum() for own in groups])

    for _ in range(2):
        low, high = np.where(low > 0, np.maximum(low, least), 0), np.where(high < least, 0, high)
        low = np.column_stack([low[:, own].max(axis=1) for own in below])
        high = np.column_stack([high[:, own].min(axis=1) for own in above])
        # A share is at most the mean of any that are no smaller, and likewise the other way.
        for larger, smaller in ((above, below), (alone, alone)):
            high = np.minimum(high, shared(1 + pad, low, larger))
            low = np.maximum(low, shared(1 - pad, high, smaller))
        held &= (low <= high).all(axis=1)
    return boxes._replace(low=low, high=high), held


def covered(stated: Statement, caches: Ints, classes: Ints, with_limits: bool) -> None:
    """Refuse a tree unless some best policy uses only its caches, falling within each class."""
    count, problem = stated.cache_count, stated.problem
    if len(set(caches.tolist())) < len(caches) or caches.min() < 0 or caches.max() >= count:
        raise Malformed("its caches are not different ones of the problem")
    marks, room = cache_marks(stated) if with_limits else [], problem.caches.capacities
    room = room if with_limits and room is not None else np.zeros(count)
    _, first, which = np.unique(classes, return_index=True, return_inverse=True)
    leaders = caches[first[which]]
    if any((mark[..., caches] != mark[..., leaders]).any() for mark in (room, *marks)):
        raise Malformed("it takes caches to be alike that are not")
    if len(caches) < count:
        enough = (len(caches) + 1) * problem.caches.share_bounds[0] * (1 - TOLERANCE) > 1
        needed = with_limits and any(limit.least > 0 for limit in stated.ranges)
        if marks or needed or not enough or np.delete(room, caches).max() > room[caches].min():
            raise Malformed("it leaves out a cache that a best policy may use")


def cache_marks(stated: Statement) -> list[Any]:
    """What tells caches apart, besides capacity: arrays whose last axis goes over them."""
    terms = [*(row.term for row in stated.rows), *(term for _, term in stated.charges)]
    marks = [*(limit.caches for limit in stated.ranges), *(term.caches for term in terms)]
    return [mark for mark in marks if mark is not None]


def tangents(costs: Costs, touch: Any) -> tuple[Floats, Floats, Floats]:
    """A value, slope and error such that f(m) ≥ value + slope·(m − touch) − error·|m − touch|.

    They leave room for the roundings of that formula, and of adding a few terms to it.
    """
    least, most = (costs.decline(touch, 1 - touch, rounded) for rounded in (down, up))
    error = most - least + 32 * ROUNDING * (costs.fetch + most)
    return down(costs.at(exact(touch)), 8), costs.fetch - most, error
