"""A placement as runs of neighbouring caches.

Theorem 1 stores Q(Q+1)/2 copies in only Q runs, which is why no matrix of items by caches is kept.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from freshopt.core import validate
from freshopt.core.distinct import distinct_rows
from freshopt.core.errors import InputError
from freshopt.core.validate import Bools, Ints


class Runs(NamedTuple):
    """Item ``item[i]`` is in caches ``start[i]`` to ``stop[i] - 1``; sorted, with no overlaps."""

    item: Ints
    start: Ints
    stop: Ints


class CopyList(NamedTuple):
    """Every copy: item ``item[i]`` is in cache ``cache[i]``. They go by item, and then by cache."""

    item: Ints
    cache: Ints


def cells_of(runs: Runs) -> CopyList:
    """The copies in some runs, one by one."""
    length = runs.stop - runs.start
    before = np.cumsum(length) - length
    cache = np.arange(length.sum()) + np.repeat(runs.start - before, length)
    return CopyList(np.repeat(runs.item, length), cache)


def checked(runs: Runs, item_count: int, width: int) -> Runs:
    """Read-only runs, with the empty ones dropped and touching ones joined."""
    item, start, stop = runs
    if not (keep := start != stop).all():
        item, start, stop = item[keep], start[keep], stop[keep]
    same = item[1:] == item[:-1]
    if len(item) and not (
        0 <= item[0] <= item[-1] < item_count
        and start.min() >= 0
        and stop.max() <= width
        and (start < stop).all()
        and np.where(same, start[1:] >= stop[:-1], item[1:] > item[:-1]).all()
    ):
        raise InputError(
            f"The placement is out of order, repeats a copy, or goes beyond {item_count:,} "
            f"items and {width:,} caches. List each copy once, by item and then by cache."
        )
    if (joined := same & (start[1:] == stop[:-1])).any():
        first, last = np.append(True, ~joined), np.append(~joined, True)
        item, start, stop = item[first], start[first], stop[last]
    return Runs(*(validate.read_only(part.astype(np.int32)) for part in (item, start, stop)))


def of_matrix(sets: Bools, row: Ints | None) -> Runs:
    """The runs of items that are in the caches ``sets[row[n]]``, or in none if that row is −1."""
    edges = np.flatnonzero(np.diff(sets, axis=1, prepend=False, append=False))
    owner, start = np.divmod(edges[::2], sets.shape[1] + 1)
    stop = start + (edges[1::2] - edges[::2])
    if row is None:
        return Runs(owner, start, stop)
    per_set = np.bincount(owner, minlength=len(sets) + 1)  # the extra 0 serves row −1
    per_item = per_set[row]
    shift = np.cumsum(per_set)[row] - np.cumsum(per_item)
    item = np.repeat(np.arange(len(row), dtype=np.int32), per_item)
    source = np.arange(len(item)) + shift[item]
    return Runs(item, start.astype(np.int32)[source], stop.astype(np.int32)[source])


def of_lists(placement: Any, width: int) -> tuple[int, Runs]:
    """The number of items and their runs, from a user's list of cache indexes for each item."""
    remedy = "Give a list of cache indexes for each item, such as [[0, 1], [1], []]."
    if isinstance(placement, str | dict) or not isinstance(placement, Iterable):
        raise InputError(f"The placement is {validate.shown(placement)}. {remedy}")
    item: list[int] = []
    cache: list[int] = []
    count = 0
    for count, caches in enumerate(placement, start=1):
        place = f"placement[{count - 1}]"
        if not isinstance(caches, Iterable):
            raise InputError(f"{place} is {validate.shown(caches)}. {remedy}")
        held = sorted(validate.whole(f"A cache in {place}", k, width - 1, least=0) for k in caches)
        if len(set(held)) < len(held):
            raise InputError(f"{place} names a cache twice: {validate.shown(held)}. {remedy}")
        item += [count - 1] * len(held)
        cache += held
    start = np.array(cache, np.int64)
    return count, Runs(np.array(item, np.int64), start, start + 1)


def renumbered(runs: Runs, item_count: int, order: Ints) -> Runs:
    """Runs over caches taken in some ``order``, as runs over the caches in their own order."""
    item, start, stop = runs
    held, first, number = np.unique(item, return_index=True, return_counts=True)
    last = first + number - 1
    each = [np.minimum(first + i, last) for i in range(number.max(initial=1))]
    # Items with the same runs are renumbered once.
    alike = distinct_rows(*(end[run].astype(float) for run in each for end in (start, stop)))
    place = np.argsort(order).astype(np.int32)
    sets = np.zeros((len(alike.first), len(order)), bool)
    for run in each:
        sample = run[alike.first, None]
        sets |= (start[sample] <= place) & (place < stop[sample])
    row = np.full(item_count, -1)
    row[held] = alike.inverse
    return checked(of_matrix(sets, row), item_count, len(order))
