"""Boxes of splits: a range for each share, within which the shares sum to 1.

A concave function of the split is least at a corner of a box. As the shares sum to 1, the corners
range over all of them but one, the *pivot*, which takes the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.arithmetic import ROUNDING, Interval, lowered
from freshopt.core.validate import Bools, Floats, Ints

#: More than underflow can add to a leaf's bound. Each product loses 2⁻¹⁰⁷⁵ at most, and none is
#: then multiplied by anything large; :meth:`Boxes.least` divides it by no less than 2⁻¹⁰⁶.
UNDERFLOW = 1e-280
#: A leaf proves nothing if a corner's value is beyond this, where it may have overflowed.
_OVERFLOW = 1e300


def lacking_caches(width: int) -> Floats:
    """For each set, a 1 for each cache that lacks the item. Complements are in reverse order."""
    return (np.arange(2**width)[:, None] >> np.arange(width) & 1).astype(float)


class Boxes(NamedTuple):
    """Boxes of splits. Each array has a row for each box.

    Attributes:
        low, high: the range of each share.
        copies: for each item that is branched on and each cache: held (1), not (−1) or open (0).
        pivot: the index of the share that takes the rest at the corners; −1 for no corners.
    """

    low: Floats
    high: Floats
    copies: Any
    pivot: Ints

    @property
    def width(self) -> int:
        """The number of caches."""
        return self.low.shape[1]

    @property
    def error(self) -> float:
        """The most that rounding changes 1 less a sum of shares."""
        return (self.width + 4) * ROUNDING

    def take(self, rows: Any) -> "Boxes":
        """Some of the boxes."""
        return Boxes._make(field[rows] for field in self)

    def tightened(self, classes: Ints, least_share: float) -> tuple["Boxes", Bools]:
        """The boxes without what cannot be a split, and which of them have anything left.

        Shares sum to 1, are 0 or at least ``least_share``, and fall within each class of caches.
        """
        low, high, has_split = self.low, self.high, np.ones(len(self.low), bool)
        places = np.arange(len(classes))
        # For each cache, those of its class whose shares are no smaller, and no larger.
        no_smaller = [(classes == classes[k]) & (places <= k) for k in places]
        no_larger = [(classes == classes[k]) & (places >= k) for k in places]
        itself = [places == k for k in places]

        def mean_left(total: float, others: Floats, groups: list[Bools]) -> Floats:
            """For each group, what the caches outside it leave for each one in it."""
            left = [(total - others[:, ~group].sum(axis=1)) / group.sum() for group in groups]
            return np.column_stack(left)

        for _ in range(2):
            low = np.where(low > 0, np.maximum(low, least_share), 0)
            high = np.where(high < least_share, 0, high)
            low = np.column_stack([low[:, group].max(axis=1) for group in no_larger])
            high = np.column_stack([high[:, group].min(axis=1) for group in no_smaller])
            # A share is at most the mean of any that are no smaller, and likewise the other way.
            for larger, smaller in ((no_smaller, no_larger), (itself, itself)):
                high = np.minimum(high, mean_left(1 + self.error, low, larger))
                low = np.maximum(low, mean_left(1 - self.error, high, smaller))
            has_split &= (low <= high).all(axis=1)
        return self._replace(low=low, high=high), has_split

    def misses(self) -> Interval:
        """By box and set, encloses m: the sum of some shares, and 1 less the sum of the others."""
        lacking, error = lacking_caches(self.width).T, self.error
        low, high = self.low @ lacking, self.high @ lacking
        least = np.maximum(low * (1 - error), 1 - error - high[:, ::-1]).clip(max=1)
        most = np.minimum(high * (1 + error), 1 + error - low[:, ::-1])
        return Interval(least, most.clip(least, 1))

    def is_pivot(self) -> Bools:
        """By box and cache, whether that share is the pivot."""
        return np.arange(self.width) == self.pivot[:, None]

    def corners(self) -> Floats:
        """The shares by box, corner and cache, with 0 in place of the pivot."""
        is_pivot = self.is_pivot()
        bit = (np.cumsum(~is_pivot, axis=1) - 1).clip(0)  # of a corner's number, for each share
        at_high = lacking_caches(self.width)[: 2 ** (self.width - 1), bit].swapaxes(0, 1) > 0
        return np.where(at_high, self.high[:, None], self.low[:, None]) * ~is_pivot[:, None]

    def least(self, values: Floats) -> Floats:
        """At most a concave function anywhere in each box, from its values at the corners.

        At some corners the pivot is over the top of its range. A split is a mixture of corners in
        which it is not. With that one constraint, the least mixture has two corners at most: one
        that is within the range, alone or with as much as fits of one that is over it.
        """
        sound = np.abs(values).max(axis=1, keepdims=True) <= _OVERFLOW
        values = lowered(np.where(sound, values, -_OVERFLOW), 4) - UNDERFLOW
        pivot = 1 - 2 * self.error - self.corners().sum(axis=2)
        excess = pivot - self.high[self.is_pivot()][:, None]
        # By box, by a corner that may be over, and by one that may be within.
        first, over = values[..., None], excess[..., None]
        second, spare = values[:, None], -excess[:, None]
        mixed = np.where(over > 0, (first * spare + second * over) / (over + spare), second)
        return np.where(spare >= 0, mixed, np.inf).min(axis=(1, 2))
