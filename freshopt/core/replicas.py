"""Lay out replica counts over equal caches."""

import numpy as np

from freshopt.core.policy import Policy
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
        return _two_runs(split, len(counts), held, copies - (stop - start), start, stop)
    roomiest = np.argsort(-slots, kind="stable")
    head, stop = _roomiest_first(copies, np.minimum(slots, len(held)))
    policy = _two_runs(split, len(counts), held, head, stop - (copies - head), stop)
    return _renumbered(policy, roomiest)


def _two_runs(split: Floats, count: int, held: Ints, head: Ints, start: Ints, stop: Ints) -> Policy:
    """Item ``held[i]`` in caches 0 to ``head[i] - 1`` and ``start[i]`` to ``stop[i] - 1``."""
    starts = np.column_stack([np.zeros_like(head), start]).ravel()
    stops = np.column_stack([head, stop]).ravel()
    return Policy.from_runs(split, count, np.repeat(held, 2), starts, stops)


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


def _renumbered(policy: Policy, cache: Ints) -> Policy:
    """The policy with the contents of its k-th cache moved to ``cache[k]``."""
    if (np.diff(cache) > 0).all():
        return policy
    item, start, stop = policy.runs
    width = len(cache)
    place = np.argsort(cache).astype(np.int32)
    ends = np.stack([start, stop])
    held, first = np.unique(item, return_index=True)
    last = np.append(first[1:], len(item)) - 1
    # Items with the same two runs are renumbered once.
    keys = np.concatenate([ends[:, first], ends[:, last]]).astype(np.int64)
    pairs = [np.unique(keys[i] * (width + 1) + keys[i + 1], return_inverse=True)[1] for i in (0, 2)]
    _, sample, inverse = np.unique(
        pairs[0] * len(held) + pairs[1], return_index=True, return_inverse=True
    )
    a, b, c, d = keys[:, sample, None].astype(np.int32)
    row = np.full(policy.item_count, -1)
    row[held] = inverse
    sets = ((a <= place) & (place < b)) | ((c <= place) & (place < d))
    return Policy.from_matrix(policy.split, sets, row)
