"""The general form, which is all that methods and models know of a problem.

Each item n picks a set S of caches, and ``cost.py`` says what it then costs.

    minimise    Σ_n cost_n(S) + the charges
    such that   each item keeps its restrictions: ranges of its miss share and of its copies
                each row, a sum over the items, is at most what it allows

The restrictions, rows and charges are the *parts* of the form, in ``parts.py``. Every limit and
rule that a user states is *lowered* to some of them.

Putting a price on each row leaves every item to choose alone, and any prices prove a bound.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from freshopt.core.cost import ConvexCost, Cost
from freshopt.core.distinct import Distinct, distinct_rows, row_labels
from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import LIMIT_TOLERANCE, Charge, CopyRange, MissRange, Part, Row, SetCharge
from freshopt.core.policy import Policy
from freshopt.core.validate import Bools, Floats, Ints

AnyPart = TypeVar("AnyPart", bound=Part)


@dataclass(frozen=True, eq=False)
class Form:
    """A problem's cost, and the parts that its limits were lowered to.

    Attributes:
        cache_count: None for any number of caches; no part then concerns copies.
        item_shares: each item's own shares, by item and cache, if demand differs by cache.
    """

    cost: Cost
    parts: tuple[Part, ...]
    cache_count: int | None
    item_shares: Floats | None = None

    def __len__(self) -> int:
        return len(self.cost)

    @property
    def convex_cost(self) -> ConvexCost:
        """The cost, for a method that the registry runs only if it is convex in the miss share."""
        assert isinstance(self.cost, ConvexCost)
        return self.cost

    @property
    def paper_cost(self) -> PaperCost:
        """The cost, for a method that the registry runs only if it is the paper's."""
        assert isinstance(self.cost, PaperCost)
        return self.cost

    def of_type(self, kind: type[AnyPart]) -> tuple[AnyPart, ...]:
        """The parts of one class."""
        return tuple(part for part in self.parts if isinstance(part, kind))

    @cached_property
    def rows(self) -> tuple[Row, ...]:
        """The parts that tie items together. A vector of prices follows their order."""
        return self.of_type(Row)

    @property
    def origin_row(self) -> Row | None:
        """The row of ``limits.origin_rate``, which is the only row on misses that timers take."""
        return next((row for row in self.rows if row.limit == "origin_rate"), None)

    @property
    def timer_row(self) -> Row | None:
        """That row if there are timers. It then ties all of them together."""
        return self.origin_row if self.cost.tunable else None

    def timed(self, policy: Policy) -> Policy:
        """A placement with the best timers that keep the limit on origin rate, if any can."""
        row = self.timer_row
        return self.cost.timed(policy, None if row is None else float(row.allowed))

    @property
    def signed(self) -> bool:
        """Whether a policy may cost less than 0."""
        return self.cost.signed or any(charge.signed for charge in self.charges)

    @cached_property
    def charges(self) -> tuple[Charge, ...]:
        """The parts that add to the cost."""
        return self.of_type(Charge)

    @cached_property
    def copy_ranges(self) -> tuple[CopyRange, ...]:
        """The restrictions on which caches hold an item."""
        return self.of_type(CopyRange)

    @cached_property
    def miss_range(self) -> tuple[Floats, Floats]:
        """Each item's least and most miss share as stated, for methods that can meet them."""
        least, most = (np.broadcast_to(end, len(self)) for end in (0.0, 1.0))
        if ranges := self.of_type(MissRange):
            least, most = least.copy(), most.copy()
        for part in ranges:
            least[part.items] = np.maximum(least[part.items], part.least)
            most[part.items] = np.minimum(most[part.items], part.most)
        return least, most

    @cached_property
    def least_miss(self) -> Floats:
        """The least miss share that is allowed, with the tolerance; 1 if no hit is allowed."""
        least = self.miss_range[0]
        return np.where(least < 1, least * (1 - LIMIT_TOLERANCE), 1.0) if least.any() else least

    @cached_property
    def most_miss(self) -> Floats:
        """The largest miss share that is allowed, with the tolerance."""
        most = self.miss_range[1]
        return np.minimum(most * (1 + LIMIT_TOLERANCE), 1.0) if (most < 1).any() else most

    @property
    def required(self) -> Bools:
        """The items that their restrictions do not allow to go uncached."""
        required = (self.most_miss < 1) | (self.cost.uncached == np.inf)
        for part in self.copy_ranges:
            required[part.items] |= not part.least <= 0 <= part.most
        return required

    @cached_property
    def cache_classes(self) -> Ints:
        """A number for each cache. Those with the same one can trade places, shares aside."""
        marks = [np.zeros(self.cache_count or 0)]
        for part in self.parts:
            if isinstance(part, Row) and part.counts == "each cache":
                marks.append(np.asarray(part.allowed, float))
            if (factors := getattr(part, "caches", None)) is not None:
                marks.append(factors.astype(float) if factors.ndim == 1 else row_labels(factors.T))
        if self.of_type(SetCharge):
            marks.append(np.arange(self.cache_count or 0.0))
        if self.item_shares is not None:
            marks.append(row_labels(self.item_shares.T))
        return distinct_rows(*marks).inverse

    def take(self, items: Ints) -> "Form":
        """The form of some items, in that order. Rows still allow what they allowed all items."""
        position = np.zeros(0, int)
        if any(not isinstance(part.items, slice) for part in self.parts):
            position = np.full(len(self), -1)
            position[items] = np.arange(len(items))
        parts = tuple(part.take(items, position) for part in self.parts)
        shares = None if self.item_shares is None else self.item_shares[items]
        return Form(self.cost[items], parts, self.cache_count, shares)

    def distinct(self) -> Distinct:
        """Merge the items that nothing tells apart."""
        label, used = np.zeros(len(self)), 1
        columns = self.cost.columns()
        columns += [] if self.item_shares is None else list(self.item_shares.T)
        for part in self.parts:
            own = [x if x.ndim == 1 else row_labels(x) for x in part.columns().values()]
            if isinstance(part.items, slice):
                columns += own
            else:  # a column for each of a hundred quotas would be mostly zeros
                alike = distinct_rows(label[part.items], *own)
                label[part.items] = used + alike.inverse
                used += len(alike.first)
        return distinct_rows(*columns, label)

    def row_slices(self) -> Iterator[tuple[Row, slice]]:
        """Each row, and its place in a vector of prices."""
        start = 0
        for row in self.rows:
            yield row, slice(start, start := start + np.size(row.allowed))

    def named(self, prices: Floats) -> dict[str, Any]:
        """A vector of prices as a solution reports them."""
        return {
            row.name: prices[at].tolist() if row.counts == "each cache" else float(prices[at][0])
            for row, at in self.row_slices()
        }

    def vector(self, prices: Mapping[str, Any]) -> Floats:
        """The inverse of :meth:`named`. A missing price is 0."""
        each = (np.zeros(np.size(row.allowed)) + prices.get(row.name, 0.0) for row in self.rows)
        return np.concatenate([np.zeros(0), *each])
