"""Pricing for few caches: every group tries every set.

The work is a table of groups by sets, made a block of groups at a time. What the copies of a set
pay is a matrix product. The costs do not depend on the prices, so they are worked out once and
kept, if there is room and the cost does not retune. The paper's linear cost needs not even that:
b·m + a·(1 − m)/m is numbers of the item times numbers of the set, and so joins the product.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from freshopt.core.cost import Cost, Sets
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.prices.relaxation import (
    BestChoices,
    Choices,
    Pricing,
    every_set,
    exact_at_one,
)

MOST_CACHES = 16
#: Groups times sets in a block, which is small so that it stays in the processor's cache.
_BLOCK_CELLS = 2**15
#: Blocks in a batch. Prices are gathered a batch at a time, to hide the cost of doing that.
_BLOCKS = 64
#: Groups times sets whose costs are kept: half a gigabyte.
_KEPT_CELLS = 2**26


class Listing(Pricing):
    """The sets are tried in order of size, so that a tie goes to the fewest copies."""

    knows_every_set = True

    def __init__(self, groups: Groups, shares: Floats) -> None:
        # A row with no room bars no copy here. Column generation then finds the price of its first
        # unit, which the solution reports.
        super().__init__(groups, shares, np.where(groups.room == 0, np.inf, groups.room))
        form, held = self.form, every_set(len(shares))
        self.held = held[np.argsort(held.sum(axis=1), kind="stable")]
        self._inside, self._outside = self.held.T.astype(float), (~self.held).T.astype(float)
        self._common_sets = self._sets_under(shares)
        self._never_missed = np.flatnonzero(self._common_sets.miss == 0).tolist()
        self._all_must_miss = bool(self._must_miss.all())
        self._ranged = (form.least_miss > 0) | (form.most_miss < 1)
        self._any_ranged = bool(self._ranged.any())
        self._step = max(1, _BLOCK_CELLS // len(self.held))

    def choose(
        self, group: Ints, prices: Floats, cost_weight: float, slack: float
    ) -> tuple[Bools, Floats, Floats]:
        choice, value = np.zeros(len(group), np.int32), np.zeros(len(group))
        line_starts = np.arange(self._step) * len(self.held)
        for at, table in self._tables(group, prices, cost_weight):
            choice[at] = column = table.argmin(axis=1)
            value[at] = table.ravel().take(line_starts[: len(column)] + column)
        return self.held.take(choice, axis=0), value, value

    def alternatives(self, prices: Floats, best: BestChoices, most: int) -> tuple[Choices, float]:
        count, bits = len(self.groups), 1 << np.arange(len(self.shares))
        column_of = np.argsort(self.held @ bits)  # by a set's number, as in ``every_set``
        best_column = np.zeros(count, int)
        best_column[best.choices.group] = column_of[best.choices.held @ bits]
        # Ties are broken at random, or they would all come from the first few groups.
        random, jitter = np.random.default_rng(0), 1e-12 * float(np.abs(best.value).mean())
        groups, columns, extras = [], [], []
        found, cutoff = 0, math.inf
        for at, table in self._tables(np.arange(count), prices, 1.0):
            table -= best.value[at, None]
            table[np.arange(len(table)), best_column[at]] = np.inf
            line, column = np.nonzero(table < cutoff)
            groups.append(at.start + line)
            columns.append(column)
            extras.append(table[line, column] + jitter * random.random(len(line)))
            found += len(line)
            # Keep only the cheapest: at the end, and on the way whenever there are far too many.
            if found > (most if at.stop == count else 4 * most):
                order = np.argpartition(extra := np.concatenate(extras), most)
                found, cutoff, kept = most, min(cutoff, extra[order[most]]), order[:most]
                groups, columns = [np.concatenate(groups)[kept]], [np.concatenate(columns)[kept]]
                extras = [extra[kept]]
        others = Choices(np.concatenate(groups), self.held[np.concatenate(columns)])
        return others, max(cutoff - jitter, 0.0)

    def _tables(
        self, group: Ints, prices: Floats, cost_weight: float
    ) -> Iterator[tuple[slice, Floats]]:
        """Blocks of some groups, with what one item pays for each set; infinity if it is barred."""
        linear = self.form.cost.linear and self.form.item_shares is None
        tables_of = self._linear_tables if linear else self._general_tables
        done = 0
        while done < len(group):
            for table in tables_of(group[done : done + _BLOCKS * self._step], prices, cost_weight):
                yield slice(done, done + len(table)), table
                done += len(table)

    def _general_tables(self, batch: Ints, prices: Floats, cost_weight: float) -> Iterator[Floats]:
        copy_prices = self.rows.copy_prices(prices, cost_weight, batch)
        fetch_prices = np.broadcast_to(self.rows.fetch_prices(prices, batch), len(batch))
        for at in self._blocks(len(batch)):
            block, table = batch[at], copy_prices[at] @ self._inside
            if self.origin is not None:
                yield table + self._costs(self.priced_cost(block, prices, cost_weight), block)
                continue
            if self.rows.counts_fetches:
                fetches = self.form.cost[block, None].fetches(self._sets_of(block))
                table += fetch_prices[at, None] * fetches
            kept = self._kept_costs
            costs = self._costs(self.form.cost[block], block) if kept is None else kept[block]
            if cost_weight:
                table += costs
            else:
                table[costs == np.inf] = np.inf
            yield table

    def _linear_tables(self, batch: Ints, prices: Floats, cost_weight: float) -> Iterator[Floats]:
        cost, (_, miss, hit) = self.form.paper_cost[batch], self._common_sets
        b = cost_weight * cost.b + self.rows.fetch_prices(prices, batch)
        by_item = np.column_stack(
            [self.rows.copy_prices(prices, cost_weight, batch), b, cost_weight * cost.a]
        )
        odds = np.divide(hit, miss, where=miss > 0, out=np.zeros(len(miss)))
        by_set = np.vstack([self._inside, miss, odds])
        for at in self._blocks(len(batch)):
            block, table = batch[at], by_item[at] @ by_set
            for column in self._never_missed:
                must_miss = slice(None) if self._all_must_miss else self._must_miss[block]
                table[must_miss, column] = np.inf
            self._bar(table, block, miss)
            yield table

    def _costs(self, cost: Cost, block: Ints) -> Floats:
        """What an item of each of some groups costs in each set; infinity if it is barred."""
        sets, costs = self._sets_of(block), np.empty((len(block), len(self.held)))
        costs[:] = cost[:, None].in_sets(sets)
        self._bar(costs, block, sets.miss)
        return costs

    @cached_property
    def _kept_costs(self) -> Floats | None:
        """:meth:`_costs` for all the groups, or None if that is too much to keep."""
        if len(self.groups) * len(self.held) > _KEPT_CELLS:
            return None
        costs, every = np.empty((len(self.groups), len(self.held))), np.arange(len(self.groups))
        for at in self._blocks(len(every)):
            costs[at] = self._costs(self.form.cost[at], every[at])
        return costs

    def _bar(self, table: Floats, block: Ints, miss: Floats) -> None:
        """Put infinity in a table wherever a set breaks a group's restrictions."""
        if self._any_ranged and self._ranged[block].any():
            table[~self.within_range(block[:, None], miss)] = np.inf
        if not self.restrictions.absent:
            table[self._disallowed[self.restrictions.class_of[block]]] = np.inf

    @cached_property
    def _disallowed(self) -> Bools:
        return ~self.restrictions.table(self.held)

    def _sets_of(self, block: Ints) -> Sets:
        """Every set. Where demand differs by cache, each group has its own miss shares."""
        own_shares = self.form.item_shares
        return self._common_sets if own_shares is None else self._sets_under(own_shares[block])

    def _sets_under(self, shares: Floats) -> Sets:
        hit = shares @ self._inside
        return Sets(self.held, exact_at_one(shares @ self._outside, hit), hit)

    def _blocks(self, count: int) -> Iterator[slice]:
        for start in range(0, count, self._step):
            self.check_time()
            yield slice(start, start + self._step)
