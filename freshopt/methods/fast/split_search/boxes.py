"""Boxes of splits: each share lies in an interval, and the shares sum to 1."""

from functools import cache
from typing import NamedTuple

import numpy as np

from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.split_search.layout import Layout

#: Allowed, for each share, for the rounding of a sum of shares; more than the checker allows.
_ROUNDING = 2.0**-50
#: No interval is cut below this width, whose square is still a double, or this relative width.
_NARROWEST, _CLOSEST = 1e-150, 1e-13
#: Ordinary catalogues have no use for a share below this, so one that does may be far below.
_TINY_SHARE = 2.0**-8


@cache
def subsets(count: int) -> Floats:
    """Every set of ``count`` caches as a row of 0s and 1s; the i-th last is row i's complement."""
    return ((np.arange(2**count)[:, None] >> np.arange(count)) & 1).astype(float)


class Boxes(NamedTuple):
    """The least and the largest value of each share, with a row for each box."""

    low: Floats
    high: Floats

    def take(self, rows: Ints | Bools | slice) -> "Boxes":
        """Some of the boxes."""
        return Boxes(self.low[rows], self.high[rows])

    def centres(self) -> Floats:
        """A split in each box."""
        width = self.high - self.low
        along = (1 - self.low.sum(axis=1)) / np.maximum(width.sum(axis=1), 1e-300)
        splits = self.low + along.clip(0, 1)[:, None] * width
        return splits / splits.sum(axis=1, keepdims=True)

    def sums(self) -> tuple[Floats, Floats]:
        """The range of the total share of each of :func:`subsets`."""
        count = self.low.shape[1]
        low, high = self.low @ subsets(count).T, self.high @ subsets(count).T
        pad = count * _ROUNDING  # or 0.7 + 0.2 + 0.1 would fall short of 1
        least = np.maximum(low * (1 - pad), 1 - pad - high[:, ::-1]).clip(max=1)
        return least, np.minimum(high * (1 + pad), 1 + pad - low[:, ::-1]).clip(least, 1)

    @property
    def wide(self) -> Bools:
        """The shares that can still be cut."""
        return (self.high * (1 - _CLOSEST) - self.low > _NARROWEST) & ~self.largest

    @property
    def largest(self) -> Bools:
        """The one share of each box that is not branched on: it is 1 less the others."""
        return np.arange(self.high.shape[1]) == self.high.argmax(axis=1)[:, None]

    def corners(self) -> Floats:
        """Points whose convex hull holds each box, by box, corner and cache.

        They sum to 1, but the :attr:`largest` share may be out of its range.
        """
        count, largest = self.low.shape[1], self.largest
        column = (np.cumsum(~largest, axis=1) - 1).clip(0)
        upper = subsets(count)[: 2 ** (count - 1), column].transpose(1, 0, 2) > 0
        others = np.where(upper, self.high[:, None], self.low[:, None]) * ~largest[:, None]
        return others + largest[:, None] * (1 - others.sum(axis=2, keepdims=True))

    def grown(self, corners: Floats) -> Floats:
        """How far each share is above its least at each corner; no less, for all the rounding."""
        return corners - (self.low - self.largest * self.low.shape[1] * _ROUNDING)[:, None]

    def overshoot(self, corners: Floats) -> Floats:
        """How far the :attr:`largest` share is above its range at each corner."""
        above = ((corners - self.high[:, None]) * self.largest[:, None]).sum(axis=2)
        return above - 2 * corners.shape[2] * _ROUNDING


class Splits:
    """The splits that need to be searched: among caches that are alike, the shares fall."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.count = layout, len(layout)
        self._least, self._most = layout.share_bounds
        self._before = np.triu(layout.classes[:, None] == layout.classes)

    def root(self) -> Boxes:
        """The box that holds them all."""
        shape = 1, self.count
        return self._tightened(Boxes(np.zeros(shape), np.full(shape, self._most)))[0]

    def undecided(self, boxes: Boxes) -> Bools:
        """The shares that may be 0 or above the least share, though not between."""
        return (boxes.low < self._least) & (boxes.high > 0)

    def share_to_cut(self, boxes: Boxes, worth: Floats) -> Ints:
        """Each box's share of most ``worth``, once it is decided which caches are used."""
        worth = np.where(boxes.wide, np.fmax(worth, 0), -1)
        return np.where(self.undecided(boxes), np.inf, worth).argmax(axis=1)

    def cut(self, boxes: Boxes, share: Ints) -> tuple[Boxes, Floats, Bools]:
        """Each box's lower and upper part in turn; the cuts; and which parts hold a split."""
        rows = np.arange(len(share))
        cuts = _middle(boxes.low[rows, share], boxes.high[rows, share])
        cuts[self.undecided(boxes)[rows, share]] = self._least / 2
        low, high = boxes.take(np.repeat(rows, 2))
        high[2 * rows, share] = low[2 * rows + 1, share] = cuts
        parts, kept = self._tightened(Boxes(low, high))
        return parts, cuts, kept

    def _tightened(self, boxes: Boxes) -> tuple[Boxes, Bools]:
        """The boxes, shrunk by the order, the sum and the least share; and which hold a split."""
        before, pad, others = self._before, self.count * _ROUNDING, 1 - np.eye(self.count)
        low, high = boxes
        for _ in range(2):
            if self._least:
                low = np.where(low > 0, np.maximum(low, self._least), 0.0)
                high = np.where(high < self._least, 0.0, high)
            low = np.where(before, low[:, None], 0).max(axis=2)
            high = np.where(before.T, high[:, None], 1).min(axis=2)
            high = np.minimum(high, (1 + pad - low @ ~before) / before.sum(axis=0))
            low = np.maximum(low, (1 - pad - high @ ~before.T) / before.sum(axis=1))
            high = np.minimum(high, 1 + pad - low @ others)
            low = np.maximum(low, 1 - pad - high @ others)
            kept = (low <= high).all(axis=1)
            low[~kept] = 2  # so that it stays empty
        return Boxes(low, high), kept


def _middle(low: Floats, high: Floats) -> Floats:
    """Where to cut each interval, in few digits. Tiny shares are sought on a logarithmic scale."""
    tiny = (high < _TINY_SHARE) & (low < high / 8)
    middle = np.where(tiny, np.sqrt(high) * np.maximum(np.sqrt(low), high), (low + high) / 2)
    scale = 10.0 ** (1 - np.floor(np.log10(np.maximum(middle - low, _NARROWEST / 4))))
    return np.round(middle * scale) / scale


def least_mixture(values: Floats, overshoot: Floats) -> Floats:
    """The least mean of each row of ``values``, over weights whose mean overshoot is at most 0."""
    inside = np.where(overshoot <= 0, values, np.inf).min(axis=1)
    rows = np.flatnonzero(inside > values.min(axis=1))
    value, over = values[rows, :, None], overshoot[rows, :, None]
    other, under = values[rows, None], -overshoot[rows, None]
    crosses = (over > 0) & (under >= 0)
    mixed = (value * under + other * over) / np.where(crosses, over + under, 1)
    inside[rows] = np.minimum(inside[rows], np.where(crosses, mixed, np.inf).min(axis=(1, 2)))
    return inside


def within_bounds(weights: Floats, low: float, high: float) -> Floats:
    """A split for each row of positive weights: in proportion, as far as the bounds allow."""
    splits = weights / weights.sum(axis=-1, keepdims=True)
    if splits.min() >= low and splits.max() <= high:
        return splits
    small, large = np.full((2, *splits.shape[:-1], 1), 1e-150)
    large[:] = 1e150
    for _ in range(64):  # bisects the 300 decades to the precision of a double
        scale = np.sqrt(small * large)
        short = (scale * splits).clip(low, high).sum(axis=-1, keepdims=True) < 1
        small, large = np.where(short, scale, small), np.where(short, large, scale)
    splits = (large * splits).clip(low, high)
    return splits / splits.sum(axis=-1, keepdims=True)
