"""The gaps between the ranges of miss shares that a box's sets of caches can have."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.split_search.boxes import Boxes

#: Stands for a miss share of 0, so that it can be divided by.
TINY = 1e-250


class Gaps(NamedTuple):
    """The gaps that have items: each one's box, its edges, and the start and end of its run."""

    box: Ints
    below: Floats
    above: Floats
    first: Ints
    last: Ints

    def members(self, block: int) -> Iterator[tuple[Ints, Ints]]:
        """Each item in a gap, with its gap, a block at a time."""
        ends = np.cumsum(self.last - self.first)
        gap = np.repeat(np.arange(len(ends)), self.last - self.first)
        item = np.arange(len(gap)) + (self.last - ends)[gap]
        for start in range(0, len(gap), block):
            yield gap[start : start + block], item[start : start + block]


def find_gaps(boxes: Boxes, best: Floats) -> tuple[Ints, Ints, Gaps]:
    """Each box's sets in order; and the gaps that hold some of ``best``, with their places."""
    low, high = boxes.sums()
    order = np.argsort(low, axis=1)
    below = np.maximum.accumulate(np.take_along_axis(high, order, axis=1), axis=1)[:, :-1]
    above = np.take_along_axis(low, order, axis=1)[:, 1:]
    box, place = np.nonzero(below < above)
    below, above = np.maximum(below[box, place], TINY), above[box, place]
    first, last = np.searchsorted(best, [below, above])
    used = first < last
    return order, place[used], Gaps(*(x[used] for x in (box, below, above, first, last)))


def add_rows(totals: Floats, rows: Ints, values: Floats) -> None:
    """Add values to rows of the totals, which come in order."""
    if len(starts := np.flatnonzero(np.diff(rows, prepend=-1))):
        totals[rows[starts]] += np.add.reduceat(values, starts)
