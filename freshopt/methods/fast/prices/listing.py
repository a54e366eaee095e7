"""Pricing for few caches: every group tries every set."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.prices.pricing import Choices, Priced, Pricing, tidy

MOST_CACHES = 16
#: Groups times sets that are priced at once, so that the table stays in the processor's cache.
_BLOCK_CELLS = 2**15
#: Blocks whose prices are gathered at once, to hide the cost of doing that.
_BLOCKS = 64
#: Groups times sets whose age terms are kept: half a gigabyte.
_KEPT_CELLS = 2**26


class Listing(Pricing):
    """Sets are in order of size, so that a tie goes to the fewest copies."""

    def __init__(self, groups: Groups, shares: Floats) -> None:
        # A row with no room bars nothing here, or it would get no price.
        super().__init__(groups, shares, np.where(groups.room == 0, np.inf, groups.room))
        sets = np.arange(2 ** len(shares))[:, None] >> np.arange(len(shares)) & 1 == 1
        self.sets = sets[np.argsort(sets.sum(axis=1), kind="stable")]
        self._in, self._out = self.sets.T.astype(float), (~self.sets).T.astype(float)
        self._hit = shares @ self._in
        self._miss = tidy(shares @ self._out, self._hit)
        self._allowed = None if self.restrictions.absent else self.restrictions.table(self.sets)
        self._step = max(1, _BLOCK_CELLS // len(self.sets))
        self._ranged = (self.form.least_miss > 0) | (self.form.most_miss < 1)

    def choose(
        self, group: Ints, prices: Floats, weight: float, slack: float
    ) -> tuple[Bools, Floats, Floats]:
        choice, value = np.zeros(len(group), np.int32), np.zeros(len(group))
        starts = np.arange(self._step) * len(self.sets)
        for at, values in self.tables(group, prices, weight):
            choice[at] = column = values.argmin(axis=1)
            value[at] = values.ravel().take(starts[: len(column)] + column)
        return self.sets.take(choice, axis=0), value, value

    def alternatives(self, prices: Floats, best: Priced, most: int) -> tuple[Choices, float]:
        random, every = np.random.default_rng(0), np.arange(len(self.groups))
        # Ties are broken at random, or they would all come from the first few groups.
        jitter = 1e-12 * float(np.abs(best.value).mean())
        kept, cutoff = [np.zeros((3, 0))], math.inf
        bits, own = 1 << np.arange(len(self.shares)), np.zeros(len(every), int)
        own[best.choices.group] = np.argsort(self.sets @ bits)[best.choices.held @ bits]
        for at, values in self.tables(every, prices, 1.0):
            values -= best.value[at, None]
            values[np.arange(len(values)), own[at]] = np.inf
            row, column = np.nonzero(values < cutoff)
            rank = values[row, column] + jitter * random.random(len(row))
            kept.append(np.stack([row + at.start, column, rank]))
            if sum(part.shape[1] for part in kept) > (most if at.stop >= len(every) else 4 * most):
                moves = np.concatenate(kept, axis=1)
                order = np.argpartition(moves[2], most)
                kept, cutoff = [moves[:, order[:most]]], min(cutoff, moves[2, order[most]])
        group, column = np.concatenate(kept, axis=1)[:2].astype(int)
        return Choices(group, self.sets[column]), max(cutoff - jitter, 0.0)

    def tables(self, group: Ints, prices: Floats, weight: float) -> Iterator[tuple[slice, Floats]]:
        """Blocks of some groups, with what one item pays for each set; infinite if it is barred."""
        cost, never = self.form.paper_cost, self._miss == 0
        never_missing = np.flatnonzero(never).tolist()
        # With one demand, the fetches and the linear age are products, and so part of one matrix's.
        linear = cost.linear and self.form.item_shares is None
        ageing = np.divide(self._hit, self._miss, where=linear & ~never, out=np.zeros(len(never)))
        factors = np.vstack([self._in, self._miss * (self.form.item_shares is None), ageing])
        for first in range(0, len(group), _BLOCKS * self._step):
            some = group[first : first + _BLOCKS * self._step]
            own = self.priced_cost(some, prices, weight)
            paid = np.column_stack([self.terms.copy_prices(prices, weight, some), own.b, own.a])
            ranged, changes = self._ranged[some].any(), cost.a[some] > 0
            all_change = changes.all()
            for start in range(0, len(some), self._step):
                self.check_time()
                at = slice(start, start + self._step)
                block, values = some[at], paid[at] @ factors
                miss, hit = self._ratios(block)
                if miss.ndim > 1:
                    values += own.b[at, None] * miss
                if weight and not linear:
                    values += (
                        cost[block, None].age(miss, hit)
                        if self._ages is None
                        else self._ages[block]
                    )
                if miss.ndim > 1 or (ranged and self._ranged[block].any()):
                    values[~self.within_range(block[:, None], miss)] = np.inf
                elif not cost.ageing.bounded:
                    for column in never_missing:
                        values[slice(None) if all_change else changes[at], column] = np.inf
                if self._allowed is not None:
                    values[~self._allowed[self.restrictions.label[block]]] = np.inf
                yield slice(first + start, first + start + len(block)), values

    def _ratios(self, block: Ints | slice) -> tuple[Floats, Floats]:
        """Each set's miss share and hit ratio; by group too, if demand differs by cache."""
        if (shares := self.form.item_shares) is None:
            return self._miss, self._hit
        hit = shares[block] @ self._in
        return tidy(shares[block] @ self._out, hit), hit

    @cached_property
    def _ages(self) -> Floats | None:
        """The age term by group and set, which no price changes; None if it is too much to keep."""
        if len(self.groups) * len(self.sets) > _KEPT_CELLS:
            return None
        ages = np.empty((len(self.groups), len(self.sets)))
        for first in range(0, len(ages), self._step):
            self.check_time()
            block = slice(first, first + self._step)
            ages[block] = self.form.paper_cost[block, None].age(*self._ratios(block))
        return ages
