"""The general form as arrays, for the sets of a few caches.

A choice of caches has *features*: a 0 or 1 for each cache, its miss share, and how far the shares
of the caches that hold it are above their least in the box. Rows and charges are linear in these.
The last serves one more row for each row on every cache, the McCormick product

    Σ_k (s[k] − low[k])·(used[k] − allowed[k]) ≤ 0,

which lets a cache's room be worth more as its share grows.
"""

from typing import Any

import numpy as np

from freshopt.core.parts import Row, Term
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.split_search.aggregation import Aggregates
from freshopt.methods.fast.split_search.boxes import subsets

#: The relative error of a few products and a short sum, many times over, yet well inside the
#: tolerance of a limit. The checker allows for less.
ROUNDING = 1e-13
#: Far more than underflow can add to a bound, which no relative allowance covers.
UNDERFLOW = 1e-300
#: The features after those of the caches.
MISS, GROWN = -2, -1


def room_left(row: Row, room: Floats) -> float:
    """At least what a row on misses leaves for the groups, once the others' are taken off."""
    return float(room[0] + ROUNDING * abs(row.room[0]))


class Coefficients:
    """The rows, charges and restrictions of some groups, when only some caches hold copies.

    Attributes:
        items: an aggregate for each group.
        holding: the caches of each choice; the others are those of :func:`subsets`.
        room: what each row allows, in the order of a saved leaf's prices.
        room_by_share: by cache and row: what a share adds to that as it grows.
        unit: a typical amount of each row.
    """

    def __init__(self, groups: Groups, caches: Ints) -> None:
        self.groups, self.count, self._caches = groups, len(caches), caches
        self.holding, form = 1 - subsets(len(caches)), groups.form
        self._weights: list[Floats] = []
        self._marks: list[tuple[Bools, Bools]] = []
        rows = [new for row, at in form.row_slices() for new in self._rows(row, groups.room[at])]
        charges = [entry for charge in form.charges for entry in self._entries(charge)]
        for part in form.copy_ranges:
            bound = np.zeros(len(form), bool)
            bound[part.items] = True
            held = self.holding @ self._factors(part.caches)
            self._marks.append((bound, (held < part.least) | (held > part.most)))

        # By row, with the charges last; by feature; and by vector of weights.
        self._spread = np.zeros((len(rows) + 1, self.count + 2, len(self._weights)))
        for spread, entries in zip(self._spread, [*(r[0] for r in rows), charges], strict=True):
            for weight, features in entries:
                spread[:, weight] += features
        self.room = np.array([row[1] for row in rows])
        self.room_by_share = np.reshape([row[2] for row in rows], (len(rows), self.count)).T
        self.items = Aggregates.of(groups, self._weights, [bound for bound, _ in self._marks])
        self._bars = np.reshape([bars for _, bars in self._marks], (-1, len(self.holding))) * 1.0
        most = np.abs(self._spread[:-1]).sum(axis=1) @ np.abs(self.items.weights).sum(axis=1)
        typical = np.minimum(np.abs([row[3] for row in rows]), 10 * most)
        self.unit = np.where(typical > 0, typical, np.where(most > 0, most, 1.0))

    def use(self, items: Aggregates) -> Floats:
        """What a unit of each feature uses, by row, feature and item."""
        return self._spread[:-1] @ items.weights

    def priced(self, items: Aggregates, prices: Floats) -> Floats:
        """At most what a unit of each feature pays, by row of prices, feature and item."""
        spread, weights = self._spread[:-1], items.weights
        paid, sizes = (np.tensordot(prices, x, 1) for x in (spread, np.abs(spread)))
        return paid @ weights - ROUNDING * sizes @ np.abs(weights)

    def charges(self, items: Aggregates) -> Floats:
        """At most each choice's charges, by choice and item; infinite where it is barred."""
        spread, weights = self._spread[-1, :MISS], items.weights
        each = spread @ weights - ROUNDING * np.abs(spread) @ np.abs(weights)
        return np.where(self._bars.T @ items.marks > 0, np.inf, self.holding @ each)

    def _rows(self, row: Row, room: Floats) -> list[tuple[Any, float, Floats, float]]:
        """The entries, the room, the room by share and the typical amount of a row's rows.

        Copies are counted in tenths of their room, which the prices' first steps were tuned to.
        """
        feature, none = np.eye(self.count + 2), np.zeros(self.count)
        if row.counts == "misses":
            return [([(self._add(row), feature[MISS])], room_left(row, room), none, room[0])]
        entries = self._entries(row)
        room = np.broadcast_to(room[self._caches] if len(room) > 1 else room, self.count)
        if not row.signed:  # a copy that is too large by itself
            each = sum(features[:MISS, None] * self._weights[i] for i, features in entries)
            for large, bars in zip(each > room[:, None], self.holding.T > 0, strict=True):
                self._marks += [(large, bars)] * bool(large.any())
        if row.counts == "copies":
            return [(entries, room[0], none, 10 * room[0])]
        ((weight, _),), typical = entries, 10 * np.abs(room).sum()
        own = [([(weight, feature[k])], room[k], none, typical) for k in range(self.count)]
        return [*own, ([(weight, feature[GROWN])], 0.0, room, typical)]

    def _entries(self, term: Term) -> list[tuple[int, Floats]]:
        """A sum over copies, as some vectors of weights and each one's factor on each feature."""
        if term.caches is None or term.caches.ndim == 1:
            return [(self._add(term), np.append(self._factors(term.caches), [0, 0]))]
        feature = np.eye(self.count + 2)
        return [
            (self._add(term, term.caches[:, k]), feature[i]) for i, k in enumerate(self._caches)
        ]

    def _add(self, term: Term, factors: Floats | float = 1.0) -> int:
        self._weights.append(weights := np.zeros(len(self.groups)))
        weights[term.items] = term.weight * factors
        return len(self._weights) - 1

    def _factors(self, caches: Floats | None) -> Floats:
        return np.ones(self.count) if caches is None else caches[self._caches] * 1.0
