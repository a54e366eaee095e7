"""A policy: a split of the requests, and the caches that hold each item."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from freshopt.core import runs, validate
from freshopt.core.display import plural
from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.runs import CopyList, Runs
from freshopt.core.validate import Bools, Floats, Ints


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Policy:
    """Which share of the requests each cache takes, and which caches hold each item.

    Args:
        split: the shares, summing to 1 or to 100.
        placement: for each item, the indexes of the caches that hold it, such as
            ``[[0, 1], [1], []]``; or a boolean matrix of items by caches.
        ttl: for a problem with timers: one TTL for all, one for each item, or a matrix of items by
            caches. ``inf`` never expires. Entries for what is not held are ignored.
    """

    split: Floats
    item_count: int
    _runs: Runs
    _order: Ints | slice
    #: The catalogue that it was made for, if that names its items or gives them shares.
    items: Items | None = None
    #: If it has timers, the TTL of each of its ``cells``; and whether each cache has its own.
    copy_ttl: Floats | None = None
    ttl_by_cache: bool = False

    def __init__(
        self,
        split: ArrayLike,
        placement: Iterable[Iterable[int]] | Bools,
        ttl: ArrayLike | None = None,
    ) -> None:
        shares = validate.shares("The policy's split", split)
        if isinstance(placement, list) and _is_boolean_matrix(placement, len(shares)):
            placement = np.array(placement)
        if isinstance(placement, np.ndarray) and placement.dtype == bool:
            vars(self).update(vars(Policy.from_matrix(shares, placement)))
        else:
            count, listed = runs.of_lists(placement, len(shares))
            vars(self).update(vars(Policy.from_runs(shares, count, *listed)))
        if ttl is not None:
            vars(self).update(vars(self.with_ttl(ttl)))

    @classmethod
    def from_runs(
        cls,
        split: ArrayLike,
        item_count: int,
        item: Ints,
        start: Ints,
        stop: Ints,
        order: Ints | None = None,
    ) -> "Policy":
        """A policy from :class:`Runs`, which may count the caches in another ``order``.

        A few runs in order of capacity can be millions in the caches' own order, so those are
        worked out only if they are asked for.
        """
        shares = validate.shares("The policy's split", split)
        policy = object.__new__(cls)
        vars(policy).update(
            split=shares,
            item_count=item_count,
            _runs=runs.checked(Runs(item, start, stop), item_count, len(shares)),
            _order=slice(None) if order is None or (np.diff(order) > 0).all() else order,
        )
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
        return cls.from_runs(split, len(sets if row is None else row), *runs.of_matrix(sets, row))

    @classmethod
    def empty(cls, split: ArrayLike, item_count: int) -> "Policy":
        """The policy that caches nothing."""
        none = np.zeros(0, np.int32)
        return cls.from_runs(split, item_count, none, none, none)

    def made_for(self, items: Items) -> "Policy":
        """This placement, item by item, as a policy that knows the names and rates of ``items``."""
        by_cache = items.cache_rates is not None
        if items is self.items or not (items.named or by_cache or self.items):
            return self
        policy = copy.copy(self)
        vars(policy)["items"] = items if items.named or by_cache else None
        if by_cache or self._shares is not None:
            vars(policy).pop("_ratios", None)
        if by_cache:
            vars(policy)["split"] = items.overall_shares
        return policy

    def with_ttl(self, ttl: ArrayLike) -> "Policy":
        """This placement with other TTLs, given as for :class:`Policy`."""
        count, width = self.item_count, len(self.split)
        remedy = f"Give one TTL, one for each of the {count:,} items, or rows of {width:,}."
        try:
            table = np.asarray(ttl, float)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"The policy's ttl is {validate.shown(ttl)}. {remedy}") from None
        if table.shape not in ((), (count,), (count, width)):
            raise InputError(f"The policy's ttl has the shape {table.shape}. {remedy}")
        item, cache = self.cells
        each = table[item, cache] if table.ndim == 2 else np.broadcast_to(table, count)[item]
        if len(bad := np.flatnonzero(~(each >= 0))):
            raise InputError(
                f"The policy's ttl is {each[bad[0]]} for the item at index {item[bad[0]]}, which "
                f"the cache at index {cache[bad[0]]} holds. Give a time from 0 up, or inf."
            )
        return self.timed(each, by_cache=table.ndim == 2)

    def timed(self, copy_ttl: Floats | None, by_cache: bool = False) -> "Policy":
        """This placement with a TTL for each of its ``cells``, or with no timers."""
        if copy_ttl is None and self.copy_ttl is None:
            return self
        policy = copy.copy(self)
        vars(policy).pop("ttl", None)
        copy_ttl = None if copy_ttl is None else validate.read_only(copy_ttl)
        vars(policy).update(copy_ttl=copy_ttl, ttl_by_cache=by_cache)
        return policy

    @cached_property
    def ttl(self) -> Floats | None:
        """Each item's TTL, or without multicast a matrix of items by caches; None without timers.

        It is NaN for what is not held, and infinite for a copy that never expires.
        """
        if self.copy_ttl is None:
            return None
        shape = (self.item_count, len(self.split)) if self.ttl_by_cache else (self.item_count,)
        table = np.full(shape, np.nan)
        table[self.cells if self.ttl_by_cache else self.cells.item] = self.copy_ttl
        return validate.read_only(table)

    @cached_property
    def cells(self) -> CopyList:
        """The placement, copy by copy."""
        return runs.cells_of(self.runs)

    @cached_property
    def runs(self) -> Runs:
        """The placement, as runs of neighbouring caches."""
        if isinstance(self._order, slice):
            return self._runs
        return runs.renumbered(self._runs, self.item_count, self._order)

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
        item, start, stop = self._runs
        return np.bincount(item, stop - start, self.item_count).astype(np.int64)

    def copies_in(self, caches: NDArray[Any] | None, items: Ints | slice = slice(None)) -> Floats:
        """For some items, the sum of a factor for each cache that holds it; by default, of 1s."""
        item, start, stop = self._runs if caches is None else self.runs
        count = self.item_count
        if not isinstance(items, slice) and len(items) < count // 16:
            # Look only at these items' runs, as there may be thousands of such rules.
            own = items.astype(item.dtype)
            first, last = np.searchsorted(item, own), np.searchsorted(item, own, "right")
            item = np.repeat(np.arange(len(own)), last - first)
            run = first[item] + np.arange(len(item)) - np.searchsorted(item, item)
            start, stop, count, items = start[run], stop[run], len(own), slice(None)
        held = stop - start
        if caches is not None:
            before = np.append(0.0, np.cumsum(caches, dtype=float))
            held = before[stop] - before[start]
        return np.bincount(item, held, count).astype(float, copy=False)[items]

    def matrix(self) -> Bools:
        """The placement as a boolean matrix of items by caches."""
        item, start, stop = self.runs
        edges = np.zeros((self.item_count, len(self.split) + 1), np.int8)
        edges[item, start], edges[item, stop] = 1, -1
        return np.cumsum(edges[:, :-1], axis=1, dtype=np.int8).view(bool)

    @property
    def occupancy(self) -> int:
        """How many copies are stored in all."""
        return int((self._runs.stop - self._runs.start).sum(dtype=np.int64))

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
        item, start, stop = self._runs
        total, slots = np.zeros(len(self.split)), len(self.split) + 1
        for layer in _exact_layers(np.broadcast_to(size, self.item_count)[item].astype(float)):
            total += np.cumsum(np.bincount(start, layer, slots) - np.bincount(stop, layer, slots))[
                :-1
            ]
        total[self._order] = total.copy()
        return total

    def without_idle_caches(self) -> "Policy":
        """The same policy less the caches whose share is zero."""
        used = self.split > 0
        index = np.append(0, np.cumsum(used))
        item, start, stop = self.runs
        busy = Policy.from_runs(self.split[used], self.item_count, item, index[start], index[stop])
        if self.copy_ttl is None:
            return busy
        return busy.timed(self.copy_ttl[used[self.cells.cache]], self.ttl_by_cache)

    @property
    def _shares(self) -> Floats | None:
        return None if self.items is None else self.items.shares

    @cached_property
    def _ratios(self) -> tuple[Floats, Floats]:
        if (shares := self._shares) is not None:
            held = self.matrix()
            hit, miss = shares.sum(axis=1, where=held), shares.sum(axis=1, where=~held)
            return validate.read_only(hit / (hit + miss)), validate.read_only(miss / (hit + miss))
        item, start, stop = self._runs
        hit, miss = np.zeros(self.item_count), np.zeros(self.item_count)
        total = 0.0
        for layer in _exact_layers(self.split[self._order]):
            before = np.zeros(len(layer) + 1)
            np.cumsum(layer, out=before[1:])
            part = before[stop]
            part -= before.take(start, mode="clip")  # quicker than indexing, in random order
            part = np.bincount(item, part, self.item_count).astype(float, copy=False)
            hit += part
            miss += np.subtract(before[-1], part, out=part)
            total += before[-1]
        hit /= total
        miss /= total
        return validate.read_only(hit), validate.read_only(miss)

    def __repr__(self) -> str:
        width, cached = len(self.split), int(np.count_nonzero(self.copies))
        caches = plural(width, "cache holds", "caches hold")
        copies = plural(self.occupancy, "copy", "copies")
        return f"<Policy: {caches} {copies} of {plural(cached, 'item')}>"


def _is_boolean_matrix(rows: list[Any], width: int) -> bool:
    return all(
        isinstance(row, list) and len(row) == width and set(map(type, row)) <= {bool, np.bool_}
        for row in rows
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
