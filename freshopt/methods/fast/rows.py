"""The rows and charges of the general form as arrays, for every method that puts prices on them.

They answer two questions: what an item pays at some prices, and what some choices of caches use.
A coefficient for every item, cache and row would not fit in memory, so each sum is kept as weights
by item times factors by cache.

A row on each cache has a price for every cache, and counts as that many rows here. A row's *place*
is its index in a vector of prices.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from freshopt.core.distinct import row_labels
from freshopt.core.form import Form
from freshopt.core.parts import Row, Term
from freshopt.core.validate import Bools, Floats, Ints

#: Finite stand-ins for a price over a vanishing share, so that a weight of 0 still gives 0.
_HUGE_FACTOR, _HUGE_RATE = 1e100, 1e200


class Use(NamedTuple):
    """What each of some choices takes: ``rows`` by choice and place, and ``cost`` by choice."""

    rows: Floats
    cost: Floats

    def take(self, which: Ints | Bools | int) -> "Use":
        """That of some of the choices, or of one."""
        return Use(self.rows[which], self.cost[which])

    def priced(self, prices: Floats, cost_weight: float = 1.0) -> Floats:
        """What each pays: the prices of what it uses, and ``cost_weight`` times its cost."""
        return self.rows @ prices + cost_weight * self.cost


class Factored(NamedTuple):
    """Sums over copies. Pattern p gives item n's copy in cache k the coefficient

        weights[n, p] · patterns[p, k]

    in the sum at ``place[p]``. Most sums have one pattern. One whose factors by cache differ from
    item to item has a pattern for each distinct list of factors.
    """

    weights: Any
    patterns: Floats
    place: Ints

    @classmethod
    def of(cls, form: Form, terms: Sequence[tuple[Term, int]]) -> "Factored":
        """The sums of some terms, each given with its place."""
        width = form.cache_count or 0
        patterns, entries = [np.zeros((0, width))], []
        places: list[int] = []
        every = np.arange(len(form) if terms else 0)
        for term, place in terms:
            factors = np.ones(width) if term.caches is None else term.caches
            pattern = np.zeros(len(term.weight), int)
            if factors.ndim == 2:
                pattern = row_labels(factors).astype(int)
                factors = factors[np.unique(pattern, return_index=True)[1]]
            patterns.append(np.atleast_2d(factors))
            entries.append((term.weight, every[term.items], len(places) + pattern))
            places += [place] * len(patterns[-1])
        weights = _matrix(entries, (len(form), len(places)))
        return cls(weights, np.vstack(patterns), np.array(places, int))

    def copy_prices(self, prices: Floats, items: Ints, caches: slice) -> Floats:
        """What some items pay for a copy in each of some caches, with a price on each sum."""
        weights = self.weights[items]
        weights.data *= prices[self.place[weights.indices]]
        return weights @ self.patterns[:, caches]

    def totals(self, items: Ints, held: Bools, count: int) -> Any:
        """What some items add to each of ``count`` sums in the caches ``held``; it is sparse."""
        weights = self.weights[items]
        item = np.repeat(np.arange(len(items)), np.diff(weights.indptr))
        copies = np.einsum("ij,ij->i", self.patterns[weights.indices], held[item])
        entries = weights.data * copies, self.place[weights.indices], weights.indptr
        return sparse.csr_array(entries, (len(items), count))


class Rows:
    """The rows and charges of a general form.

    A ``cost_weight`` multiplies the charges, as it does the rest of the cost.

    Attributes:
        count: the length of a vector of prices.
        each_cache: for each row on each cache, its places and every item's weight.
        on_copies: the rows that sum copies over several caches.
        charges: all the charges, as one sum at place 0.
        on_misses: the weights in the rows that count fetches, sparse, by item and place.
    """

    def __init__(self, form: Form) -> None:
        self.count = sum(np.size(row.allowed) for row in form.rows)
        self.each_cache = [(at, row.weights(len(form))) for row, at in _rows(form, "each cache")]
        self.on_copies = Factored.of(form, [(row, at.start) for row, at in _rows(form, "copies")])
        self.charges = Factored.of(form, [(charge, 0) for charge in form.charges])
        entries = [
            (row.weight, np.arange(len(form))[row.items], np.full(len(row.weight), at.start))
            for row, at in _rows(form, "misses")
        ]
        self.on_misses = _matrix(entries, (len(form), self.count))
        self.counts_fetches: bool = self.on_misses.nnz > 0

    def fetch_prices(self, prices: Floats, items: Ints | slice) -> Floats | float:
        """What some items pay to the rows if all their requests fetch."""
        if not self.counts_fetches:
            return 0.0
        every = isinstance(items, slice) and items == slice(None)  # indexing would make a copy
        return (self.on_misses if every else self.on_misses[items]) @ prices

    def copy_prices(
        self, prices: Floats, cost_weight: float, items: Ints, caches: slice = slice(None)
    ) -> Floats:
        """What some items pay for a copy in each of some caches."""
        parts = [
            np.multiply.outer(weights[items], prices[at][caches]) for at, weights in self.each_cache
        ]
        for sums, own_prices in self._priced_sums(prices, cost_weight):
            parts.append(sums.copy_prices(own_prices, items, caches))
        if not parts:
            return np.zeros((len(items), self.charges.patterns[:, caches].shape[1]))
        return sum(parts[1:], parts[0])

    def least_rates(self, prices: Floats, cost_weight: float, shares: Floats) -> Floats | float:
        """For each item with no negative coefficient, the least that a unit of hit ratio costs."""
        used = shares > 0
        rate: Floats | float = 0.0
        with np.errstate(over="ignore"):
            for sums, own_prices in self._priced_sums(prices, cost_weight):
                least = (sums.patterns[:, used] / shares[used]).min(axis=1).clip(max=_HUGE_FACTOR)
                rate = rate + sums.weights @ (own_prices[sums.place] * least)
            for at, weights in self.each_cache:
                rate = rate + weights * min((prices[at][used] / shares[used]).min(), _HUGE_RATE)
        return rate

    def use(self, bundles: Any, items: Ints, held: Bools, fetched: Floats) -> Use:
        """What bundles of items use of the rows, and their charges as the cost.

        Args:
            bundles: from :func:`bundled`, with a column for each of ``items``.
            held: each item's caches.
            fetched: the share of each item's requests that fetch, if a row counts fetches.
        """
        rows, charges = np.zeros((bundles.shape[0], self.count)), np.zeros(bundles.shape[0])
        for at, weights in self.each_cache:
            rows[:, at] = _scaled_columns(bundles, weights[items]) @ held
        if len(self.on_copies.place):
            rows += (bundles @ self.on_copies.totals(items, held, self.count)).toarray()
        if self.counts_fetches:
            rows += (_scaled_columns(bundles, fetched) @ self.on_misses[items]).toarray()
        if len(self.charges.place):
            charges += (bundles @ self.charges.totals(items, held, 1)).toarray()[:, 0]
        return Use(rows, charges)

    def uncached_use(self, amounts: Floats, edges: Ints) -> Floats:
        """What amounts of the items from each edge to the next use of the rows, if not cached."""
        if not self.counts_fetches:
            return np.zeros((len(edges) - 1, self.count))
        bundles = bundled(amounts, edges - edges[0])
        return (bundles @ self.on_misses[edges[0] : edges[-1]]).toarray()

    def _priced_sums(self, prices: Floats, cost_weight: float) -> list[tuple[Factored, Floats]]:
        """The sums over copies that there are, each with its prices."""
        both = (self.on_copies, prices), (self.charges, np.array([cost_weight]))
        return [(sums, own_prices) for sums, own_prices in both if len(sums.place)]


def bundled(amounts: Floats, edges: Ints) -> Any:
    """The sparse matrix that adds up some amounts of the items from each edge to the next."""
    shape = len(edges) - 1, len(amounts)
    return sparse.csr_array((amounts, np.arange(len(amounts)), edges), shape)


def _rows(form: Form, counts: str) -> list[tuple[Row, slice]]:
    return [(row, at) for row, at in form.row_slices() if row.counts == counts]


def _matrix(entries: Sequence[tuple[Floats, Ints, Ints]], shape: tuple[int, int]) -> Any:
    """A sparse matrix, from batches of values with their rows and columns."""
    if not entries:
        return sparse.csr_array(shape)
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape)


def _scaled_columns(matrix: Any, factors: Floats) -> Any:
    parts = matrix.data * factors[matrix.indices], matrix.indices, matrix.indptr
    return sparse.csr_array(parts, matrix.shape)
