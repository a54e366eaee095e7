"""The splits that are searched: which caches take part, and boxes of their shares.

A *box* gives each share an interval, and stands for the splits within them that sum to 1. Caches
that no limit tells apart can trade places, so only the splits in which their shares fall need to be
searched. This symmetry breaking saves a factor of up to K!.

One share of a box, its *pivot*, is taken to be 1 less the others. The box then has 2^(K − 1)
*corners*, at which each other share is at an end of its interval. Every split in the box is a
mixture of corners, so a function that is concave in the split is nowhere below its least value at a
corner. That is how the search bounds a box.

At a corner, the pivot may be outside its own interval, or even negative. That only weakens the
bound, and as a rule by an amount that vanishes with the box. But where ``max_share`` binds, the
corners above it are cheaper than any allowed split, so the pivot's *overshoot* of the top of its
interval is taken into account (:func:`least_in_box`).
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from freshopt.core.parts import LIMIT_TOLERANCE, Term
from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.validate import Bools, Floats, Ints

#: What a bound allows for the relative error of a few products and a short sum. It is many times
#: that error, and more than the checker allows, yet well inside the tolerance of a limit.
ROUNDING = 1e-13
#: Far more than underflow can add to a bound, which no relative allowance covers.
UNDERFLOW = 1e-300
#: Stands for a miss share of 0, so that it can be divided by.
TINY = 1e-250

#: Allowed, for each share, for the rounding of a sum of shares; more than the checker allows.
_SHARE_ROUNDING = 2.0**-50
#: No interval is cut below this width, whose square is still a double, or this relative width.
_NARROWEST, _CLOSEST = 1e-150, 1e-13
#: A best share that is below this is often many decades below, so it is sought by its logarithm.
_SMALL_SHARE = 2.0**-8


class Layout:
    """The caches in the search's order, which starts with those that have the most room.

    With capacities of 20, 400 and 100, the search's order is the second cache, the third and the
    first. Its shares (0.6, 0.3, 0.1) are *placed* in a policy as (0.1, 0.6, 0.3).

    A cache is *idle* if its share is 0.

    Attributes:
        count: how many caches the problem has.
        caches: the index of each that is searched. If ``min_share`` leaves some idle and
            ``by_room`` is true, those with the least room are left out.
        classes: a number for each of those, the same for caches that can trade places.
        share_bounds: the least and the largest share of a cache in use, with the tolerance.
        idle_empty: whether no rule requires or rewards a copy, so that idle caches can be empty.
        by_room: whether idle caches can be empty, and caches differ in their room at most.
        movable: whether a policy lists its caches by falling share, without the idle ones. It does
            not if they differ, or if the user listed their capacities and so expects that order.
    """

    def __init__(self, problem: Problem) -> None:
        form, (low, high) = problem.form, problem.caches.share_bounds
        self.count = count = problem.caches.count or 0
        self.share_bounds = low * (1 - LIMIT_TOLERANCE), min(high * (1 + LIMIT_TOLERANCE), 1.0)

        rooms = [row.room for row in form.rows if row.counts == "each cache"]
        names_caches = any(getattr(part, "caches", None) is not None for part in form.parts)
        rewards_copies = any(term.signed for term in form.of_type(Term))
        needs_copies = any(
            not part.least <= 0 <= part.most or (part.caches is not None and part.caches.min() < 0)
            for part in form.copy_ranges
        )
        all_alike = not (names_caches or any(np.ptp(room) for room in rooms))
        self.idle_empty = not (rewards_copies or needs_copies)
        self.by_room = self.idle_empty and not names_caches and len(rooms) <= 1
        self.movable = self.by_room and all_alike and not isinstance(problem.caches.capacity, tuple)

        self.caches = np.argsort(-rooms[0], kind="stable") if rooms else np.arange(count)
        if self.by_room and low * count > 1:
            self.caches = self.caches[: math.floor(1 / self.share_bounds[0])]
        self.classes = np.zeros(len(self), int) if all_alike else form.cache_classes[self.caches]

    def __len__(self) -> int:
        return len(self.caches)

    @property
    def space(self) -> "SplitSpace":
        """The splits of these caches."""
        return SplitSpace(self.classes, *self.share_bounds)

    @property
    def fields(self) -> dict[str, Any]:
        """How a saved tree names them."""
        return {"caches": (self.caches + 1).tolist(), "classes": self.classes.tolist()}

    def placed(self, shares: Floats, values: NDArray[Any] | None = None) -> NDArray[Any]:
        """Shares for the search's first caches, in the places that a policy gives them.

        If there are ``values``, with a column for each share, those are placed instead.
        """
        values = shares if values is None else values
        if self.movable:
            return values[..., np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]]
        placed = np.zeros((*values.shape[:-1], self.count), values.dtype)
        placed[..., self.caches[: len(shares)]] = values
        return placed

    def searched(self, split: Floats) -> Floats:
        """A policy's shares in the search's order: the reverse of :meth:`placed`."""
        return padded(split, self.count)[self.caches]

    def adopted(self, policy: Policy) -> Policy:
        """A policy for fewer caches as one for this problem, with idle caches if it needs them."""
        if self.movable:
            return policy
        return Policy.from_runs(padded(policy.split, self.count), policy.item_count, *policy.runs)

    def policy(self, split: Floats, sets: Bools, row: Ints) -> Policy:
        """:meth:`Policy.from_matrix` without the copies and the caches that serve no purpose."""
        if self.idle_empty:
            sets = sets & (split > 0)
        if self.movable:
            split, sets = self.placed(split), self.placed(split, sets)
        return Policy.from_matrix(split, np.ascontiguousarray(sets), row)


def padded(values: Floats, count: int) -> Floats:
    """Values for the first caches, and zeros for the rest."""
    return np.pad(values, (0, count - len(values)))


def within_bounds(weights: Floats, low: float, high: float) -> Floats:
    """A split for each row of positive weights: in proportion, as far as the bounds allow."""
    splits = weights / weights.sum(axis=-1, keepdims=True)
    if splits.min() >= low and splits.max() <= high:
        return splits
    # Find the scale at which the shares, held within their bounds, sum to 1.
    shape = (*splits.shape[:-1], 1)
    small, large = np.full(shape, 1e-150), np.full(shape, 1e150)
    for _ in range(64):  # bisects the 300 decades to the precision of a double
        scale = np.sqrt(small * large)
        short = (scale * splits).clip(low, high).sum(axis=-1, keepdims=True) < 1
        small, large = np.where(short, scale, small), np.where(short, large, scale)
    splits = (large * splits).clip(low, high)
    return splits / splits.sum(axis=-1, keepdims=True)


@cache
def lacking_caches(count: int) -> Floats:
    """A row for each set of caches that can hold an item, with a 1 for each cache that lacks it.

    The first set is all the caches, and the last is none. Reversing the rows gives each set's
    complement. The product with a split is each set's miss share.
    """
    return ((np.arange(2**count)[:, None] >> np.arange(count)) & 1).astype(float)


class Boxes(NamedTuple):
    """The least and the largest value of each share, with a row for each box."""

    low: Floats
    high: Floats

    def take(self, rows: Ints | Bools | slice) -> "Boxes":
        """Some of the boxes."""
        return Boxes(self.low[rows], self.high[rows])

    @property
    def pivot(self) -> Bools:
        """Marks the share of each box that is 1 less the others: the one that can be largest."""
        return np.arange(self.high.shape[1]) == self.high.argmax(axis=1)[:, None]

    @property
    def wide(self) -> Bools:
        """Marks the shares that can still be cut. The pivot narrows as the others do."""
        return (self.high * (1 - _CLOSEST) - self.low > _NARROWEST) & ~self.pivot

    def centres(self) -> Floats:
        """A split in each box, on the diagonal from ``low`` to ``high``."""
        width = self.high - self.low
        along = (1 - self.low.sum(axis=1)) / np.maximum(width.sum(axis=1), 1e-300)
        splits = self.low + along.clip(0, 1)[:, None] * width
        return splits / splits.sum(axis=1, keepdims=True)

    def miss_ranges(self) -> tuple[Floats, Floats]:
        """The least and the largest miss share, by box and set of caches.

        A miss share is a sum of shares, and also 1 less the sum of the others; both limit it.
        """
        count = self.low.shape[1]
        low, high = self.low @ lacking_caches(count).T, self.high @ lacking_caches(count).T
        pad = count * _SHARE_ROUNDING  # or 0.7 + 0.2 + 0.1 would fall short of 1
        least = np.maximum(low * (1 - pad), 1 - pad - high[:, ::-1]).clip(max=1)
        return least, np.minimum(high * (1 + pad), 1 + pad - low[:, ::-1]).clip(least, 1)

    def corners(self) -> Floats:
        """The shares by box, corner and cache. They sum to 1, but the pivot may be out of range."""
        count, pivot = self.low.shape[1], self.pivot
        # Bit j of a corner's number says at which end the j-th of the other shares is.
        bit = (np.cumsum(~pivot, axis=1) - 1).clip(0)
        at_top = lacking_caches(count)[: 2 ** (count - 1), bit].transpose(1, 0, 2) > 0
        others = np.where(at_top, self.high[:, None], self.low[:, None]) * ~pivot[:, None]
        return others + pivot[:, None] * (1 - others.sum(axis=2, keepdims=True))

    def growth(self, corners: Floats) -> Floats:
        """How far each share is above its least at each corner, rounded up."""
        return corners - (self.low - self.pivot * self.low.shape[1] * _SHARE_ROUNDING)[:, None]

    def overshoot(self, corners: Floats) -> Floats:
        """How far the pivot is above its interval at each corner, rounded down."""
        above = ((corners - self.high[:, None]) * self.pivot[:, None]).sum(axis=2)
        return above - 2 * corners.shape[2] * _SHARE_ROUNDING


def least_in_box(values: Floats, overshoot: Floats) -> Floats:
    """At most a concave function anywhere in each box, from its values by box and corner.

    A split in the box is a mixture of corners whose mean overshoot is at most 0. That is a linear
    program with one constraint, so the least mixture is one corner that does not overshoot, or the
    point between two corners at which the overshoot is just 0.
    """
    least = np.where(overshoot <= 0, values, np.inf).min(axis=1)
    rows = np.flatnonzero(least > values.min(axis=1))  # elsewhere no pair can do better
    one, over = values[rows, :, None], overshoot[rows, :, None]
    other, under = values[rows, None], -overshoot[rows, None]
    straddle = (over > 0) & (under >= 0)
    between = (one * under + other * over) / np.where(straddle, over + under, 1)
    least[rows] = np.minimum(least[rows], np.where(straddle, between, np.inf).min(axis=(1, 2)))
    return least


class SplitSpace:
    """All the splits that need to be searched, and how a box of them is cut in two.

    Args:
        classes: a number for each share. Those with the same number are taken to fall.
        max_share: one for all, or one for each.
    """

    def __init__(self, classes: Ints, min_share: float, max_share: float | Floats) -> None:
        self.count, self._min_share, self._max_share = len(classes), min_share, max_share
        #: Entry (i, j) says that share i is at least share j.
        self._at_least = np.triu(classes[:, None] == classes)

    def root(self) -> Boxes:
        """The box that holds them all."""
        shape = 1, self.count
        return self._tightened(Boxes(np.zeros(shape), np.full(shape, self._max_share)))[0]

    def undecided(self, boxes: Boxes) -> Bools:
        """Marks the shares that may still be either 0, or ``min_share`` and more."""
        return (boxes.low < self._min_share) & (boxes.high > 0)

    def share_to_cut(self, boxes: Boxes, worth: Floats) -> Ints:
        """For each box, the index of an undecided share, or of the wide one of most ``worth``."""
        worth = np.where(boxes.wide, np.fmax(worth, 0), -1)
        return np.where(self.undecided(boxes), np.inf, worth).argmax(axis=1)

    def cut(self, boxes: Boxes, cache: Ints) -> tuple[Boxes, Floats, Bools]:
        """Cut each box along the share of one cache.

        Returns:
            Each box's lower and upper part in turn, the values at which the shares were cut, and
            which of the parts hold a split.
        """
        rows = np.arange(len(cache))
        cuts = _middle(boxes.low[rows, cache], boxes.high[rows, cache])
        cuts[self.undecided(boxes)[rows, cache]] = self._min_share / 2
        low, high = boxes.take(np.repeat(rows, 2))
        high[2 * rows, cache] = low[2 * rows + 1, cache] = cuts
        parts, occupied = self._tightened(Boxes(low, high))
        return parts, cuts, occupied

    def _tightened(self, boxes: Boxes) -> tuple[Boxes, Bools]:
        """Bound propagation: the boxes without what cannot be a split, and which hold one."""
        at_least, others = self._at_least, 1 - np.eye(self.count)
        (low, high), pad = boxes, self.count * _SHARE_ROUNDING
        for _ in range(2):
            if self._min_share:
                low = np.where(low > 0, np.maximum(low, self._min_share), 0.0)
                high = np.where(high < self._min_share, 0.0, high)
            # Among caches that are alike, the shares fall.
            low = np.where(at_least, low[:, None], 0).max(axis=2)
            high = np.where(at_least.T, high[:, None], 1).min(axis=2)
            # So a share is at most the mean of itself and the larger ones, whose total is at most 1
            # less the least that all other caches take. Likewise for it and the smaller ones.
            most_with_larger = 1 + pad - low @ ~at_least
            high = np.minimum(high, most_with_larger / at_least.sum(axis=0))
            least_with_smaller = 1 - pad - high @ ~at_least.T
            low = np.maximum(low, least_with_smaller / at_least.sum(axis=1))
            # Each share is 1 less the others.
            high = np.minimum(high, 1 + pad - low @ others)
            low = np.maximum(low, 1 - pad - high @ others)
            occupied = (low <= high).all(axis=1)
            low[~occupied] = 2  # above any share, so that the next pass finds it empty too
        return Boxes(low, high), occupied


def _middle(low: Floats, high: Floats) -> Floats:
    """Where to cut each interval. Small shares are sought on a logarithmic scale."""
    small = (high < _SMALL_SHARE) & (low < high / 8)
    middle = np.where(small, np.sqrt(high) * np.maximum(np.sqrt(low), high), (low + high) / 2)
    # Few digits keep the saved proof short.
    scale = 10.0 ** (1 - np.floor(np.log10(np.maximum(middle - low, _NARROWEST / 4))))
    return np.round(middle * scale) / scale
