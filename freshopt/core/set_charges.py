"""A user's own cost for each item in each set of caches, on top of any other cost.

A set is known by its *number*, in which bit k says whether cache k is in it. With three caches,
column 5 of a table is for the set of caches 0 and 2, and column 0 for an item that is not cached.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from freshopt.core import validate
from freshopt.core.ceilings import MAX_CELLS, MAX_CHARGED_CACHES, MAX_MAGNITUDE
from freshopt.core.cost import Cost, Serving, Sets
from freshopt.core.distinct import row_labels
from freshopt.core.errors import InputError
from freshopt.core.items import Items
from freshopt.core.parts import SetCharge
from freshopt.core.policy import Policy
from freshopt.core.validate import Bools, Floats, Ints, shown


def checked_table(place: str, values: Any) -> Floats:
    """A private, read-only table with a column for each set. Its entries are numbers or ``inf``."""
    remedy = "Give a row for each item, with a number for each of the 2^K sets of K caches."
    if hasattr(values, "to_numpy"):
        values = values.to_numpy()
    if not (validate.is_list(values) and len(values) and validate.is_list(values[0])):
        raise InputError(f"{place} is {shown(values)}. {remedy}", key=place)
    rows, width = len(values), len(values[0])
    if width > 2**MAX_CHARGED_CACHES or rows * width > MAX_CELLS:
        raise InputError(
            f"{place} has {rows:,} rows of {width:,} sets, and the ceilings are "
            f"{MAX_CHARGED_CACHES} caches ({2**MAX_CHARGED_CACHES:,} sets) and {MAX_CELLS:,} "
            "entries. Use fewer caches, or a rule for fewer items.",
            key=place,
        )
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(
            f"{place} has masked entries. Fill them, with inf to bar a set.", key=place
        )
    try:
        if np.iscomplexobj(values):
            raise TypeError
        table = np.array(values, np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{place} has rows of unequal length, or an entry that is not a number. {remedy}",
            key=place,
        ) from None
    if table.ndim != 2 or width < 2 or width & (width - 1):
        raise InputError(f"{place} has the shape {table.shape}. {remedy}", key=place)
    if len(bad := np.argwhere(~((np.abs(table) <= MAX_MAGNITUDE) | (table == np.inf)))):
        row, column = bad[0].tolist()
        raise InputError(
            f"{place} is {table[row, column]} in row {row + 1} (index {row}), for the set "
            f"{column}. Give a number of at most {MAX_MAGNITUDE:g} in size, or inf to bar the set.",
            key=place,
        )
    return validate.read_only(table)


@dataclass(frozen=True, eq=False, kw_only=True)
class SetCharged(Cost):
    """Another cost, and ``weight`` times ``table[row[n], S]`` for item n in the set number S."""

    other: Cost
    table: Floats
    row: Ints
    weight: Floats

    @classmethod
    def of(cls, other: Cost, charges: Sequence[SetCharge]) -> Self:
        """A cost with the sum of some tables. The items that are in none share a row of zeros."""
        charged = np.zeros(len(other), bool)
        for charge in charges:
            charged[charge.items] = True
        row = np.where(charged, np.cumsum(charged), 0)
        table = np.zeros((row.max() + 1, charges[0].table.shape[1]))
        for charge in charges:
            table[row[charge.items]] += charge.table
        ones = np.broadcast_to(1.0, len(other))
        return cls(b=other.b, other=other, table=table, row=row, weight=ones)

    def __getitem__(self, index: Any) -> Self:
        other = self.other[index]
        return replace(self, b=other.b, other=other, row=self.row[index], weight=self.weight[index])

    def in_sets(self, sets: Sets) -> Floats:
        number = sets.held @ (1 << np.arange(sets.held.shape[-1]))
        return self.other.in_sets(sets) + self._weighted(self.table[self.row, number])

    def fetches(self, sets: Sets) -> Floats:
        return self.other.fetches(sets)

    def under(self, policy: Policy) -> Serving:
        return self.other.under(policy)  # reports count the table among the charges

    def mean_age(self, policy: Policy, items: Items) -> Floats:
        return self.other.mean_age(policy, items)

    def timed(self, policy: Policy, origin_rate: float | None = None) -> Policy:
        return self.other.timed(policy, origin_rate)

    def plus(self, fetch: Floats | float) -> Self:
        other = self.other.plus(fetch)
        return replace(self, b=other.b, other=other)

    def times(self, weight: Floats | float) -> Self:
        other = self.other.times(weight)
        return replace(self, b=other.b, other=other, weight=weight * self.weight)

    def columns(self) -> list[Floats]:
        return [*self.other.columns(), self.weight, row_labels(self.table)[self.row]]

    @property
    def tunable(self) -> bool:
        return self.other.tunable

    @property
    def signed(self) -> bool:
        return bool(self.table.min() < 0)

    @property
    def uncached(self) -> Floats:
        return self.other.uncached + self._weighted(self.table[self.row, 0])

    @property
    def threshold(self) -> Floats:
        return np.where(self._pays_to_cache, -np.inf, self.other.threshold)

    @property
    def must_miss(self) -> Bools:
        return self.other.must_miss

    @property
    def _pays_to_cache(self) -> Bools:
        return (self.table.min(axis=1) < self.table[:, 0])[self.row]

    @np.errstate(invalid="ignore")
    def _weighted(self, charges: Floats) -> Floats:
        """A barred set stays barred, even under a weight of 0."""
        return np.where(charges == np.inf, np.inf, self.weight * charges)
