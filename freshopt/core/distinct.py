"""Sort millions of items quickly, and find those that are alike."""

from typing import NamedTuple

import numpy as np

from freshopt.core.validate import Floats, Ints


class Distinct(NamedTuple):
    """For each distinct row, its first place and its count; for each row, which one it is."""

    first: Ints
    counts: Ints
    inverse: Ints


def distinct_rows(*columns: Floats) -> Distinct:
    """Merge equal rows, in order of first appearance.

    Rows are sorted by a hash, which is several times quicker than by every column. Neighbours are
    then compared in full, so a collision can only leave equal rows unmerged.
    """
    count = len(columns[0])
    varying = [column for column in columns if (column != column[:1]).any()]
    key = np.zeros(count, np.uint64)
    for column in varying:
        key = (key ^ np.ascontiguousarray(column).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    order = np.argsort(key)
    new = np.arange(count) == 0
    for column in varying:
        ordered = column[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    leader = np.empty(count, np.int64)
    leader[order] = np.minimum.reduceat(order, np.flatnonzero(new))[np.cumsum(new) - 1]
    leads = leader == np.arange(count)
    inverse = (np.cumsum(leads) - 1)[leader]
    return Distinct(np.flatnonzero(leads), np.bincount(inverse), inverse)


def row_labels(rows: np.ndarray) -> Floats:
    """A number for each row of a matrix, the same only for equal rows."""
    packed = np.ascontiguousarray(np.packbits(rows, axis=1) if rows.dtype == bool else rows)
    if not packed.size:
        return np.zeros(len(rows))
    whole = packed.view(np.dtype((np.void, packed[0].nbytes))).ravel()
    return np.unique(whole, return_inverse=True)[1].astype(float)


def in_order(values: Floats) -> tuple[Floats, Ints]:
    """Numbers that are not negative, sorted, and their order; twice as quick as ``argsort``.

    NumPy sorts integers far faster than it sorts indexes. So each value's leading bits are sorted
    with its index in place of the rest, which leaves only a few neighbours out of order.
    """
    mask = (1 << len(values).bit_length()) - 1
    order = values.view(np.int64) & ~mask
    order |= np.arange(len(values))
    order.sort()
    order &= mask
    rising = values.take(order, mode="clip")
    if (rising[1:] >= rising[:-1]).all():
        return rising, order
    mended = np.argsort(rising, kind="stable")
    return rising[mended], order[mended]
