"""The cost of an item, as an interface: each way of refreshing copies is one subclass.

A cost answers two questions about an item that some set of caches holds: what it costs per unit
time, and how often it fetches from the origin. That is enough to price a policy, to list an
item's sets, and so to solve any problem with a few caches.

Faster methods need to know more, and say so in the registry of methods:

    Cost            the two questions
    ConvexCost      the cost depends on the set only through its miss share m, and is convex in m
    PaperCost       the paper's algebra, in ``paper_cost.py``

The other costs are in ``timers.py`` and ``set_charges.py``.

The *miss share* is the part of an item's requests that arrive at caches which do not hold it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from freshopt.core.validate import Bools, Floats

if TYPE_CHECKING:
    from freshopt.core.items import Items
    from freshopt.core.policy import Policy


class Sets(NamedTuple):
    """Sets of caches, in arrays that broadcast against a cost's items.

    With one set for each of N items, ``held`` is N × K. To try S sets on every item, ``held`` is
    S × K and the cost is indexed as ``cost[:, None]``.

    Attributes:
        held: whether each cache, along the last axis, is in the set.
        miss: the item's miss share under the set.
        hit: the rest of its requests. It is not left to 1 − miss, which would lose a tiny one.
    """

    held: Bools
    miss: Floats
    hit: Floats


class Serving(NamedTuple):
    """How a policy serves each item.

    Attributes:
        fetched: the share of its requests that fetch from the origin.
        served: the share that a copy answers with no fetch.
        age_cost: what those pay per unit time for stale copies.
    """

    fetched: Floats
    served: Floats
    age_cost: Floats


@dataclass(frozen=True, eq=False)
class Cost(ABC):
    """The cost of some items. Indexing takes some of them, or adds an axis, as for an array.

    Attributes:
        b: c_f·r, what an item pays per unit time if every request for it fetches.
    """

    b: Floats

    def __len__(self) -> int:
        return len(self.b)

    @abstractmethod
    def __getitem__(self, index: Any) -> Self: ...

    @abstractmethod
    def in_sets(self, sets: Sets) -> Floats:
        """What each item costs per unit time in its set; infinity if it cannot be there."""

    @abstractmethod
    def fetches(self, sets: Sets) -> Floats:
        """The share of each item's requests that then fetch from the origin."""

    @abstractmethod
    def under(self, policy: "Policy") -> Serving:
        """The same two answers for a whole policy, which may have too many caches to list."""

    @abstractmethod
    def mean_age(self, policy: "Policy", items: "Items") -> Floats:
        """For reports: by how many versions the copies that are served are behind, on average."""

    @abstractmethod
    def plus(self, fetch: Floats | float) -> Self:
        """The cost with ``fetch`` added to b, as a price on fetches adds it."""

    @abstractmethod
    def times(self, weight: Floats | float) -> Self:
        """The cost multiplied by a weight, such as the number of items that one stands for."""

    @abstractmethod
    def columns(self) -> list[Floats]:
        """Arrays with a number for each item. Items that agree in all of them cost the same."""

    def timed(self, policy: "Policy", origin_rate: float | None = None) -> "Policy":
        """The placement with its best TTLs under a limit on fetches; or none, without timers."""
        return policy.timed(None)

    @property
    def tunable(self) -> bool:
        """Whether it has timers, so that an item fetches less in the same set as b rises."""
        return False

    @property
    def signed(self) -> bool:
        """Whether an item may cost less than 0."""
        return False

    @property
    def convex(self) -> bool:
        """Whether it is a :class:`ConvexCost`."""
        return isinstance(self, ConvexCost)

    @property
    def linear(self) -> bool:
        """Whether it is the paper's cost with its linear ageing, b·m + a·(1 − m)/m."""
        return False

    @property
    def uncached(self) -> Floats:
        """What each item costs in no cache."""
        return self.b

    @property
    def threshold(self) -> Floats:
        """The least that hits cost: a hit ratio y saves an item at most (b − threshold)·y."""
        return np.zeros(np.shape(self.b))

    @property
    def worth_caching(self) -> Bools:
        """Which items may cost less in some set than in none."""
        return self.threshold < self.b

    @property
    def must_miss(self) -> Bools:
        """Which items cost infinitely much unless some requests miss."""
        return np.zeros(np.shape(self.b), bool)


@dataclass(frozen=True, eq=False)
class ConvexCost(Cost):
    """A cost f(m) that is convex in the miss share, so that its tangents bound it from below."""

    @abstractmethod
    def __call__(self, miss: Floats | float, hit: Floats | None = None) -> Floats:
        """f(m). Give ``hit`` too where it is known, as 1 − m loses the digits of a tiny one."""

    @abstractmethod
    def slope(self, miss: Floats | float) -> Floats:
        """f′(m)."""

    @abstractmethod
    def best_miss(self) -> Floats:
        """The m from 0 to 1 at which f is least. It is for the fast methods, not the models."""

    def in_sets(self, sets: Sets) -> Floats:
        return self(sets.miss, sets.hit)


def ratio(top: ArrayLike, bottom: ArrayLike) -> Floats:
    """``top / bottom`` for non-negative numbers, where 0/0 is 0 and x/0 is infinite."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(np.equal(top, 0), 0.0, np.divide(top, bottom))


@np.errstate(all="ignore")
def product(weight: Floats | float, value: Floats | float) -> Floats:
    """``weight * value``, where 0·∞ is 0."""
    return np.where(np.equal(weight, 0), 0.0, weight * value)
