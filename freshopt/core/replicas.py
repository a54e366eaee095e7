"""Lay out replica counts over equal caches."""

import numpy as np

from freshopt.core.policy import Policy
from freshopt.core.runs import Runs
from freshopt.core.validate import Floats, Ints


def spread(split: Floats, counts: Ints, slots: Ints | None = None) -> Policy:
    """A policy with ``counts[n]`` copies of item n, in at most two runs of caches for each.

    Without ``slots`` the copies go round the caches in turn, which fills them evenly. With
    ``slots``, the number of items that each cache can hold, the counts must pass the Gale–Ryser
    test; each item then goes to the caches with the most room, which always succeeds.
    """
    width = len(split)
    held = np.flatnonzero(counts)
    copies = counts[held]
    if slots is None or slots.min() * width >= copies.sum():
        start = (np.cumsum(copies) - copies) % width
        stop = np.minimum(start + copies, width)
        return Policy.from_runs(
            split, len(counts), *_two_runs(held, copies - (stop - start), start, stop)
        )
    roomiest = np.argsort(-slots, kind="stable")
    head, stop = _roomiest_first(copies, np.minimum(slots, len(held)))
    runs = _two_runs(held, head, stop - (copies - head), stop)
    return Policy.from_runs(split, len(counts), *runs, order=roomiest)


def _two_runs(held: Ints, head: Ints, start: Ints, stop: Ints) -> Runs:
    """Item ``held[i]`` in caches 0 to ``head[i] - 1`` and ``start[i]`` to ``stop[i] - 1``."""
    starts = np.column_stack([np.zeros_like(head), start]).ravel()
    stops = np.column_stack([head, stop]).ravel()
    return Runs(np.repeat(held, 2), starts, stops)


def _roomiest_first(copies: Ints, slots: Ints) -> tuple[Ints, Ints]:
    """The ends of each item's two runs, with the caches in falling order of room.

    Picture the free slots as rows, row j spanning the caches with more than j of them. An item
    takes all of the longest row that is too short for it and the end of the next longer one;
    what is left of the two is again one row.
    """
    shorter = np.cumsum(np.bincount(slots)[:0:-1]).tolist()
    longer: list[int] = []
    order = np.argsort(-copies, kind="stable")
    heads, stops = [], []
    for wanted in copies[order].tolist():
        while shorter and shorter[-1] >= wanted:
            longer.append(shorter.pop())
        stop = longer.pop()
        head = shorter.pop() if shorter else 0
        shorter.append(stop + head - wanted)
        heads.append(head)
        stops.append(stop)
    ends = np.empty((2, len(copies)), np.int64)
    ends[:, order] = heads, stops
    return ends[0], ends[1]
