"""A policy: a split of the requests, and the caches that hold each item."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from freshopt.core import validate
from freshopt.core.errors import InputError
from freshopt.core.validate import Bools, Floats, Ints


class Runs(NamedTuple):
    """Item ``item[i]`` is in caches ``start[i]`` to ``stop[i] - 1``; sorted, with no overlaps.

    Theorem 1 stores Q(Q+1)/2 copies in only Q runs, which is why no matrix is ever kept.
    """

    item: Ints
    start: Ints
    stop: Ints


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Policy:
    """Which share of the requests each cache takes, and which caches hold each item.

    Args:
        split: the shares, summing to 1 or to 100.
        placement: for each item, the indexes of the caches that hold it, such as
            ``[[0, 1], [1], []]``; or a boolean matrix of items by caches.
    """

    split: Floats
    item_count: int
    runs: Runs

    def __init__(self, split: ArrayLike, placement: Iterable[Iterable[int]] | Bools) -> None:
        shares = validate.shares("The policy's split", split)
        if isinstance(placement, np.ndarray) and placement.dtype == bool:
            vars(self).update(vars(Policy.from_matrix(shares, placement)))
        else:
            count, runs = _listed_runs(placement, len(shares))
            vars(self).update(vars(Policy.from_runs(shares, count, *runs)))

    @classmethod
    def from_runs(
        cls, split: ArrayLike, item_count: int, item: Ints, start: Ints, stop: Ints
    ) -> "Policy":
        """A policy from :class:`Runs`. Empty runs are dropped and touching ones joined."""
        shares = validate.shares("The policy's split", split)
        if not (keep := start != stop).all():
            item, start, stop = item[keep], start[keep], stop[keep]
        same = item[1:] == item[:-1]
        if len(item) and not (
            0 <= item[0] <= item[-1] < item_count
            and start.min() >= 0
            and stop.max() <= len(shares)
            and (start < stop).all()
            and np.where(same, start[1:] >= stop[:-1], item[1:] > item[:-1]).all()
        ):
            raise InputError(
                f"The placement is out of order, repeats a copy, or goes beyond {item_count:,} "
                f"items and {len(shares):,} caches. List each copy once, by item and then by cache."
            )
        if (joined := same & (start[1:] == stop[:-1])).any():
            first, last = np.append(True, ~joined), np.append(~joined, True)
            item, start, stop = item[first], start[first], stop[last]
        runs = Runs(*(validate.read_only(part.astype(np.int32)) for part in (item, start, stop)))
        policy = object.__new__(cls)
        vars(policy).update(split=shares, item_count=item_count, runs=runs)
        return policy

    @classmethod
    def from_matrix(cls, split: ArrayLike, sets: Bools, row: Ints | None = None) -> "Policy":
        """A policy from a boolean matrix with a column for each cache.

        Item n is in the caches ``sets[row[n]]``, or in none if ``row[n]`` is −1.
        Without ``row``, the matrix has a row for each item.
        """
        width = np.size(split)
        if sets.ndim != 2 or sets.shape[1] != width:
            raise InputError(
                f"The placement has shape {sets.shape}. Give it a column for each of the "
                f"{width} caches."
            )
        edges = np.flatnonzero(np.diff(sets, axis=1, prepend=False, append=False))
        owner, start = np.divmod(edges[::2], width + 1)
        stop = start + (edges[1::2] - edges[::2])
        if row is None:
            return cls.from_runs(split, len(sets), owner, start, stop)
        per_set = np.bincount(owner, minlength=len(sets) + 1)  # the extra 0 serves row −1
        per_item = per_set[row]
        shift = np.cumsum(per_set)[row] - np.cumsum(per_item)
        item = np.repeat(np.arange(len(row)), per_item)
        source = np.arange(len(item)) + shift[item]
        return cls.from_runs(split, len(row), item, start[source], stop[source])

    @classmethod
    def empty(cls, split: ArrayLike, item_count: int) -> "Policy":
        """The policy that caches nothing."""
        none = np.zeros(0, np.int32)
        return cls.from_runs(split, item_count, none, none, none)

    @property
    def hit_ratio(self) -> Floats:
        """y for each item: the sum of the shares of the caches that hold it."""
        return self._ratios[0]

    @property
    def miss_ratio(self) -> Floats:
        """1 − y for each item, at full precision however near y is to 1."""
        return self._ratios[1]

    @property
    def copies(self) -> Ints:
        """How many caches hold each item."""
        item, start, stop = self.runs
        return np.bincount(item, stop - start, self.item_count).astype(np.int64)

    @property
    def occupancy(self) -> int:
        """How many copies are stored in all."""
        return int((self.runs.stop - self.runs.start).sum(dtype=np.int64))

    def caches_of(self, item: int) -> list[int]:
        """The indexes of the caches that hold an item."""
        item = validate.whole("The item's index", item, self.item_count - 1, least=0)
        first, last = np.searchsorted(self.runs.item, np.array([item, item + 1], np.int32))
        return [k for i in range(first, last) for k in range(self.runs.start[i], self.runs.stop[i])]

    def items_in(self, cache: int) -> Ints:
        """The indexes of the items that a cache holds."""
        cache = validate.whole("The cache's index", cache, len(self.split) - 1, least=0)
        return self.runs.item[(self.runs.start <= cache) & (cache < self.runs.stop)]

    def stored(self, size: ArrayLike = 1.0) -> Floats:
        """The total size that each cache holds; by default, its number of items."""
        item, start, stop = self.runs
        total, slots = np.zeros(len(self.split)), len(self.split) + 1
        for layer in _exact_layers(np.broadcast_to(size, self.item_count)[item].astype(float)):
            total += np.cumsum(np.bincount(start, layer, slots) - np.bincount(stop, layer, slots))[
                :-1
            ]
        return total

    def without_idle_caches(self) -> "Policy":
        """The same policy less the caches whose share is zero."""
        used = self.split > 0
        index = np.append(0, np.cumsum(used))
        item, start, stop = self.runs
        return Policy.from_runs(self.split[used], self.item_count, item, index[start], index[stop])

    @cached_property
    def _ratios(self) -> tuple[Floats, Floats]:
        item, start, stop = self.runs
        hit, miss = np.zeros(self.item_count), np.zeros(self.item_count)
        total = 0.0
        for layer in _exact_layers(self.split):
            before = np.zeros(len(layer) + 1)
            np.cumsum(layer, out=before[1:])
            part = before[stop]
            part -= before[start]
            part = np.bincount(item, part, self.item_count).astype(float, copy=False)
            hit += part
            miss += np.subtract(before[-1], part, out=part)
            total += before[-1]
        hit /= total
        miss /= total
        return validate.read_only(hit), validate.read_only(miss)

    def __repr__(self) -> str:
        return (
            f"<Policy: {len(self.split):,} caches hold {self.occupancy:,} copies "
            f"of {np.count_nonzero(self.copies):,} items>"
        )


def _exact_layers(values: Floats) -> Iterator[Floats]:
    """Non-negative arrays that add up to ``values``, in each of which every sum is exact.

    Differences of running sums would otherwise lose a share of 1e-12 beside one of 1.
    """
    rest = values.copy()
    while (total := rest.sum()) > 0:
        step = 2 * np.spacing(total) if total > 1e-300 else np.spacing(0.0)
        layer = rest / step
        np.floor(layer, out=layer)
        layer *= step
        rest -= layer
        yield layer


def _listed_runs(placement: Any, width: int) -> tuple[int, Runs]:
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
