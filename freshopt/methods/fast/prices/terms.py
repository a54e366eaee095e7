"""The rows and charges as matrices: what a copy pays at some prices, and what a choice uses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from freshopt.core.form import Form, row_labels
from freshopt.core.parts import Row
from freshopt.core.validate import Bools, Floats, Ints


class Terms:
    """Each row or charge as weights by item times patterns by cache, so nothing is N × K.

    The charges together count as one more row, after the last, whose price is the cost's weight.
    """

    def __init__(self, form: Form) -> None:
        self.width, self.count = form.cache_count or 0, sum(np.size(r.allowed) for r in form.rows)
        #: The rows for each cache: their places among the prices, and every item's weight.
        self._each = [(at, r.weights(len(form))) for r, at in _rows(form, "each cache")]
        sums = [(row, at.start) for row, at in _rows(form, "copies")]
        patterns, entries = [np.zeros((0, self.width))], []
        rows: list[int] = []
        for term, place in (*sums, *((charge, self.count) for charge in form.charges)):
            caches = np.ones(self.width) if term.caches is None else term.caches
            items, column = np.arange(len(form))[term.items], np.zeros(len(term.weight), int)
            if caches.ndim == 2:
                column = row_labels(caches).astype(int)
                caches = caches[np.unique(column, return_index=True)[1]]
            patterns.append(np.atleast_2d(caches))
            entries.append((term.weight, items, column + len(rows)))
            rows += [place] * len(patterns[-1])
        self._patterns, self._row = np.vstack(patterns), np.array(rows, int)
        self._weights = _matrix(entries, (len(form), len(rows)))
        on_misses = [
            (row.weight, np.arange(len(form))[row.items], np.full(len(row.weight), at.start))
            for row, at in _rows(form, "misses")
        ]
        self._rates = _matrix(on_misses, (len(form), self.count + 1))
        self.on_misses = self._rates.nnz > 0

    def fetch_prices(self, prices: Floats, items: Ints | slice) -> Floats | float:
        """What some items pay for a miss share of 1, beside their own cost."""
        if not self.on_misses:
            return 0.0
        rates = self._rates if isinstance(items, slice) else self._rates[items]
        return rates @ np.append(prices, 0.0)

    def copy_prices(
        self, prices: Floats, weight: float, items: Ints, caches: slice = slice(None)
    ) -> Floats:
        """What some items pay for a copy in each of some caches."""
        patterns = self._patterns[:, caches]
        parts = [np.multiply.outer(w[items], prices[at][caches]) for at, w in self._each]
        if len(self._row):
            own = self._weights[items]
            own.data *= np.append(prices, weight)[self._row[own.indices]]
            parts.append(own @ patterns)
        return sum(parts[1:], parts[0]) if parts else np.zeros((len(items), patterns.shape[1]))

    def least_rates(self, prices: Floats, weight: float, shares: Floats) -> Floats | float:
        """For each item, at most what it pays for a unit of hit ratio, if nothing is negative."""
        used = shares > 0
        rate: Floats | float = 0.0
        with np.errstate(over="ignore"):
            if len(self._row):
                least = (self._patterns[:, used] / shares[used]).min(axis=1).clip(max=1e100)
                rate = self._weights @ (np.append(prices, weight)[self._row] * least)
            for at, weights in self._each:
                rate = rate + weights * min((prices[at][used] / shares[used]).min(), 1e200)
        return rate

    def use(self, bundles: Any, items: Ints, held: Bools, miss: Floats) -> Floats:
        """What bundles of some items use of each row, in these sets and at these miss shares.

        ``bundles`` is a sparse matrix of amounts, with a column for each of ``items``.
        """
        use = np.zeros((bundles.shape[0], self.count + 1))
        for at, weights in self._each:
            use[:, at] = _weighted(bundles, weights[items]) @ held
        if len(self._row):
            own = self._weights[items]
            item = np.repeat(np.arange(len(items)), np.diff(own.indptr))
            counted = np.einsum("ij,ij->i", self._patterns[own.indices], held[item])
            entries = own.data * counted, self._row[own.indices], own.indptr
            use += (bundles @ sparse.csr_array(entries, (len(items), self.count + 1))).toarray()
        if self.on_misses:
            use += (_weighted(bundles, miss) @ self._rates[items]).toarray()
        return use

    def uncached_use(self, amounts: Floats, edges: Ints) -> Floats:
        """What amounts of the items from each edge to the next use of each row, if not cached."""
        if not self.on_misses:
            return np.zeros((len(edges) - 1, self.count + 1))
        return (bundled(amounts, edges - edges[0]) @ self._rates[edges[0] : edges[-1]]).toarray()


def bundled(amounts: Floats, edges: Ints) -> Any:
    """The matrix that adds up some amounts of neighbouring items, from each edge to the next."""
    shape = len(edges) - 1, len(amounts)
    return sparse.csr_array((amounts, np.arange(len(amounts)), edges), shape)


def _rows(form: Form, counts: str) -> list[tuple[Row, slice]]:
    return [(row, at) for row, at in form.row_slices() if row.counts == counts]


def _matrix(entries: Sequence[tuple[Floats, Ints, Ints]], shape: tuple[int, int]) -> Any:
    if not entries:
        return sparse.csr_array(shape)
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape)


def _weighted(matrix: Any, weights: Floats) -> Any:
    parts = matrix.data * weights[matrix.indices], matrix.indices, matrix.indptr
    return sparse.csr_array(parts, matrix.shape)
