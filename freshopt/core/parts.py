"""What a limit is lowered to: restrictions on each item, rows that items share, and charges.

Below, x[n,k] is 1 if cache k holds item n, and m[n] is the item's miss share.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from freshopt.core.cost import Serving
from freshopt.core.policy import Policy
from freshopt.core.validate import Bools, Floats, Ints

#: A limit is kept if it is exceeded by at most this fraction, so that 0.1 + 0.2 fits in 0.3.
LIMIT_TOLERANCE = 1e-12
#: Methods and ``evaluate`` add up shares in different orders, and may differ by this fraction.
_SUM_ROUNDING = 1e-14


class Reading(NamedTuple):
    """What a policy uses of one part of a limit, at each of its places.

    Attributes:
        unit: ``item`` or ``cache`` where there are several places.
        places: their indexes, unless they are all of them.
        floor: whether ``allowed`` is a least value, not a most.
    """

    name: str
    limit: str
    used: Floats
    allowed: Floats | float
    broken: Bools
    unit: str = ""
    places: Ints | slice = slice(None)
    floor: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """Base of the parts.

    Attributes:
        name: for its price and in reports; by default, that of its limit.
        limit: the name of the limit that it came from, which the general form fills in.
        items: the rising indexes of the items that it concerns; by default, all.
    """

    name: str = ""
    limit: str = ""
    items: Ints | slice = field(default_factory=lambda: slice(None))
    #: The fields that may have an entry for each of its items, and their dimensions if they do.
    by_item: ClassVar[dict[str, int]] = {}

    def take(self, items: Ints, position: Ints) -> Self:
        """The part for some items, numbered anew. ``position`` is each one's new index, or −1."""
        kept, new = items, self.items
        if not isinstance(self.items, slice):
            moved = position[self.items]
            kept = np.flatnonzero(moved >= 0)
            kept = kept[np.argsort(moved[kept], kind="stable")]
            new = moved[kept]
        arrays: dict[str, Any] = {key: _take(value, kept) for key, value in self.columns().items()}
        return replace(self, items=new, **arrays)

    def columns(self) -> dict[str, NDArray[Any]]:
        """Its arrays that have an entry for each of its items."""
        values = {key: getattr(self, key) for key in self.by_item}
        return {key: x for key, x in values.items() if np.ndim(x) == self.by_item[key]}

    def readings(self, policy: Policy, serving: Serving) -> list[Reading]:
        """How near a policy comes to what is allowed."""
        return []


@dataclass(frozen=True, eq=False, kw_only=True)
class MissRange(Part):
    """least ≤ m[n] ≤ most for each item. A ``least`` of exactly 1 allows no hit at all.

    It is a part for a :class:`Limit` to yield. m[n] is the share of item n's requests that reach
    no copy. ``items``, as rising indexes, confines it to some items.
    """

    least: Floats | float = 0.0
    most: Floats | float = 1.0
    by_item: ClassVar[dict[str, int]] = {"least": 1, "most": 1}

    def readings(self, policy: Policy, serving: Serving) -> list[Reading]:
        hit, miss = policy.hit_ratio[self.items], policy.miss_ratio[self.items]
        slack, found = LIMIT_TOLERANCE + _SUM_ROUNDING, []
        if np.ndim(self.least) or self.least:
            broken = np.where(np.equal(self.least, 1), hit > 0, miss < self.least * (1 - slack))
            found.append((1 - self.least, broken, False))
        if np.ndim(self.most) or self.most < 1:
            found.append((1 - self.most, miss > self.most * (1 + slack), True))
        return [
            Reading(self.name, self.limit, hit, allowed, broken, "item", self.items, floor)
            for allowed, broken, floor in found
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class CopyRange(Part):
    """least ≤ Σ_k caches[k]·x[n,k] ≤ most for each item; by default every cache counts 1.

    It is a part for a :class:`Limit` to yield. x[n,k] is 1 if cache k holds item n. ``items``, as
    rising indexes, confines it to some items.
    """

    caches: NDArray[Any] | None = None
    least: float = -np.inf
    most: float = np.inf

    def readings(self, policy: Policy, serving: Serving) -> list[Reading]:
        held = policy.copies_in(self.caches, self.items)
        sides = (self.least, held < self.least, True), (self.most, held > self.most, False)
        return [
            Reading(self.name, self.limit, held, allowed, broken, "item", self.items, floor)
            for allowed, broken, floor in sides
            if np.isfinite(allowed)
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class Term(Part):
    """The sum Σ_n Σ_k weight[n]·caches[k]·x[n,k].

    Attributes:
        weight: one for each of its items. It may be negative.
        caches: a factor for each cache, or for each of its items and each cache; by default, 1.
    """

    weight: Floats
    caches: NDArray[Any] | None = None
    by_item: ClassVar[dict[str, int]] = {"weight": 1, "caches": 2}

    def each(self, policy: Policy) -> Floats:
        """What each of its items adds to the sum under a policy."""
        if self.caches is None or self.caches.ndim == 1:
            return self.weight * policy.copies_in(self.caches, self.items)
        held = policy.matrix()[self.items]
        return self.weight * self.caches[:, : held.shape[1]].sum(axis=1, where=held)

    def total(self, policy: Policy) -> float:
        """The sum under a policy."""
        return float(self.each(policy).sum())

    def weights(self, item_count: int) -> Floats:
        """``weight`` for every item, with 0 for those that it does not concern."""
        if isinstance(self.items, slice):
            return self.weight
        every = np.zeros(item_count)
        every[self.items] = self.weight
        return every

    def matrix(self, item_count: int, cache_count: int) -> Floats:
        """The coefficient of each x[n,k]."""
        every = np.zeros((item_count, cache_count))
        every[self.items] = self.weight[:, None] * (1.0 if self.caches is None else self.caches)
        return every

    @property
    def signed(self) -> bool:
        """Whether some coefficient may be negative."""
        factors = self.caches is not None and self.caches.min(initial=0) < 0
        return bool(factors or self.weight.min(initial=0) < 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Charge(Term):
    """Adds Σ_n Σ_k weight[n]·caches[k]·x[n,k] to the cost, over its ``items``.

    It is a part for a :class:`Limit` to yield. x[n,k] is 1 if cache k holds item n.
    """


@dataclass(frozen=True, eq=False, kw_only=True)
class SetCharge(Part):
    """``table[n, S]`` is added to the cost if item n is in just the set S; infinity bars the set.

    Bit k of S is cache k. The general form's cost includes the table, so methods need not read it.
    """

    table: Floats
    by_item: ClassVar[dict[str, int]] = {"table": 2}

    def each(self, policy: Policy) -> Floats:
        """What each of its items is charged under a policy."""
        number = policy.copies_in(2.0 ** np.arange(len(policy.split)), self.items)
        return self.table[np.arange(len(self.table)), number.astype(int)]

    def total(self, policy: Policy) -> float:
        """The sum under a policy."""
        return float(self.each(policy).sum())

    def readings(self, policy: Policy, serving: Serving) -> list[Reading]:
        """The items that are in a barred set, if any are."""
        barred = self.each(policy) == np.inf
        if not barred.any():
            return []
        return [Reading(self.name, self.limit, barred * 1.0, 0.0, barred, "item", self.items)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Row(Term):
    """Σ_n Σ_k weight[n]·caches[k]·x[n,k] ≤ allowed, over its ``items``.

    It is a part for a :class:`Limit` to yield. x[n,k] is 1 if cache k holds item n.

    Attributes:
        counts: ``copies`` for that sum. ``each cache`` for K rows, Σ_n weight[n]·x[n,k] ≤
            allowed[k]. ``misses`` for Σ_n weight[n]·fetched[n], where fetched[n] is the share of
            the item's requests that fetch; in the paper's model that is m[n]. The last two take no
            ``caches``.
    """

    allowed: Floats | float
    counts: Literal["copies", "each cache", "misses"] = "copies"

    @property
    def room(self) -> Floats:
        """The most that each of its rows may reach: ``allowed``, with the tolerance."""
        return np.atleast_1d(self.allowed + LIMIT_TOLERANCE * np.abs(self.allowed))

    def readings(self, policy: Policy, serving: Serving) -> list[Reading]:
        if self.counts == "each cache":
            used = policy.stored(self.weights(policy.item_count))
        elif self.counts == "misses":
            used = (self.weight * serving.fetched[self.items]).sum(keepdims=True)
        else:
            used = np.array([self.total(policy)])
        allowed, room = np.atleast_1d(self.allowed)[: len(used)], self.room[: len(used)]
        unit = "cache" if self.counts == "each cache" else ""
        return [Reading(self.name, self.limit, used, allowed, used > room, unit)]


def _take(values: NDArray[Any], kept: Ints) -> NDArray[Any]:
    """Some entries. One number that stands for every item still takes no memory."""
    if values.strides == (0,) and len(values):
        return np.broadcast_to(values[0], len(kept))
    return values[kept]
