"""Prices on the rows, and what they make each item pay.

Add price × (use − room) to the cost, for each row. That never raises the cost of a policy which
keeps the limits, and it separates by item: each pays f, a price for its misses and a price for
each copy. The sum of their cheapest choices, less what the room is worth, is a lower bound.
"""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.clock import pieces, tick
from freshopt.checker.costs import Costs
from freshopt.checker.intervals import Interval, down, exact
from freshopt.checker.statement import TOLERANCE, CopyRange, Statement, Term, overlap
from freshopt.checker.trees import Malformed
from freshopt.core.validate import Floats, Ints, shown

#: The most items times caches for which each item gets its own row of prices: about a minute.
MOST_CELLS = 2**31
#: Handling one more group of items takes as long as this many such cells.
_CELLS_A_GROUP = 20_000


class Block(NamedTuple):
    """Items with the same ranges of copies. A copy costs at least scale[n]·table[n, k].

    ``table`` may have one row for all of them. It is infinite where a copy is barred. ``exact`` is
    false if prices were left out.
    """

    items: Ints
    ranges: list[CopyRange]
    scale: Floats
    table: Floats
    exact: bool = True


@dataclass(frozen=True, eq=False)
class Priced:
    """A problem under some prices.

    Attributes:
        terms: each a rate, or one for each cache, and the term that it is paid on.
        worth: the room of the rows, at their prices.
        tolerance_worth: about how much lower the bound is for the tolerance of the limits.
    """

    stated: Statement
    costs: Costs
    terms: list[tuple[Any, Term]]
    worth: Interval
    tolerance_worth: float

    def total(self, paid: Floats) -> float:
        """The bound, if each item pays at least so much. It is infinite if one has no choice."""
        return math.inf if np.isinf(paid).any() else float((exact(paid).sum() - self.worth).lo)

    @np.errstate(over="ignore")
    def copy_prices(self, items: Ints) -> Floats:
        """At most the price of each copy of some items; infinite if it is too large for a row."""
        prices = np.zeros((len(items), self.stated.cache_count))
        for rate, term in self.terms:
            tick()
            rows, coefficients = term.among(items)
            prices[rows] += coefficients * rate
        prices = down(prices, len(self.terms))
        for row in self.stated.rows:
            tick()
            if row.bars:
                rows, coefficients = row.term.among(items)
                prices[rows] = np.where(coefficients > row.room, np.inf, prices[rows])
        return prices

    def blocks(self, items: Ints) -> Iterator[Block]:
        """Some items in blocks, which share one row of prices where they can."""
        stated, count = self.stated, self.stated.cache_count
        size, barring = stated.problem.items.size, [row for row in stated.rows if row.bars]
        for group in _groups(items, [_mark(items, limit.items) for limit in stated.ranges]):
            tick()
            ranges = [limit for limit in stated.ranges if _mark(group[:1], limit.items)[0]]
            marks = [_mark(group, term.items) for _, term in self.terms]
            for row in barring:
                exceeded = np.searchsorted(np.unique(row.room), size[group])
                marks.append(exceeded * _mark(group, row.term.items))
            parts, cells = _groups(group, marks), len(group) * count
            if len(parts) * (count + _CELLS_A_GROUP) > min(cells + 4 * _CELLS_A_GROUP, MOST_CELLS):
                parts = [group]
            for part in parts:
                tick()
                block = self._shared(part, ranges)
                if block.exact or len(part) * count > MOST_CELLS:
                    yield block
                    continue
                for some in chunks(part, count):
                    yield Block(some, ranges, np.ones(len(some)), self.copy_prices(some))

    @np.errstate(over="ignore")
    def _shared(self, items: Ints, ranges: list[CopyRange]) -> Block:
        """One row of prices for a unit of size, with what holds for all of these items."""
        size, whole = self.stated.problem.items.size[items], True
        table, barred = np.zeros(self.stated.cache_count), np.zeros(self.stated.cache_count, bool)
        for rate, term in self.terms:
            own = _mark(items, term.items)
            if term.by_size and own.all():
                table += rate * (1.0 if term.caches is None else term.caches)
            else:
                whole &= not own.any()
        for row in self.stated.rows:
            if row.bars and (own := _mark(items, row.term.items)).any():
                caches = True if row.term.caches is None else row.term.caches
                if simple := row.term.by_size and own.all():
                    barred |= (size.min() > row.room) & caches
                whole &= simple and not ((size.max() > row.room) & caches & ~barred).any()
        table = np.where(barred, np.inf, down(table, len(self.terms)))
        return Block(items, ranges, size, table[None], bool(whole))


def priced(stated: Statement, prices: Mapping[str, Floats], with_costs: bool = True) -> Priced:
    """The problem under prices that are not negative. A missing one is 0.

    Without the costs, a bound above 0 shows that no policy keeps the limits.
    """
    costs, terms, worth, beyond = stated.costs, list(stated.charges), exact(0.0), 0.0
    if not with_costs:
        costs, terms = replace(costs, fetch=0 * costs.fetch, weight=0 * costs.weight), []
    on_misses = any(row.counts == "misses" and row.name in prices for row in stated.rows)
    fetch = costs.fetch.copy() if on_misses else costs.fetch
    for row in stated.rows:
        tick()
        if not np.any(price := prices.get(row.name, 0.0)):
            continue
        worth += (exact(price) * exact(row.room)).sum()
        with np.errstate(over="ignore"):
            beyond += float(np.sum(price * (row.room - row.allowed).clip(0)))
        if row.counts == "misses":
            own = row.term.items
            fetch[own] = down(fetch[own] + price * row.term.weight, 2)
        else:
            terms.append((price, row.term))  # type: ignore[arg-type]
    for span in stated.miss_ranges:
        if 0 < span.most < 1 and stated.problem.kind in ("free", "few"):
            saved = costs[span.items].decline(span.most, 1 - span.most, down) - fetch[span.items]
            beyond += float(saved.clip(0).sum()) * span.most * 1.001 * TOLERANCE
    return Priced(stated, replace(costs, fetch=fetch) if on_misses else costs, terms, worth, beyond)


def vector(stated: Statement, names: Any, numbers: Any) -> dict[str, Floats]:
    """A tree's list of prices, for the rows that it names in that order. An empty one is 0s."""
    sizes = {row.name: len(row.allowed) for row in stated.rows}
    known = isinstance(names, list | tuple) and len(names) <= len(sizes)
    if not (known and all(isinstance(name, str) and name in sizes for name in names)):
        raise Malformed(f"its rows are {shown(names)}, and the problem's {shown(list(sizes))}")
    if len(set(names)) < len(names):
        raise Malformed(f"its rows are {shown(names)}, with one twice")
    ends = np.cumsum([0, *(sizes[name] for name in names)])
    values = checked(numbers, int(ends[-1]))
    return {name: values[ends[i] : ends[i + 1]] for i, name in enumerate(names)}


def checked(numbers: Any, count: int) -> Floats:
    """``count`` prices, from a list of so many or from an empty one."""
    listed = isinstance(numbers, list | tuple) and len(numbers) in (0, count)
    if not (listed and all(is_number(value) and value >= 0 for value in numbers)):
        raise Malformed(f"{shown(numbers)} is not {count} finite prices, none negative")
    return np.array(numbers, float) if len(numbers) else np.zeros(count)


def is_number(value: Any) -> bool:
    """Whether a value from a file is a finite number."""
    real = isinstance(value, int | float | np.floating) and not isinstance(value, bool)
    return real and abs(value) <= sys.float_info.max


def chunks(items: Ints, width: int) -> Iterator[Ints]:
    """Some items in pieces, for arrays with ``width`` numbers an item."""
    return (items[some] for some in pieces(len(items), width))


def _mark(items: Ints, own: Ints | slice) -> Any:
    mark = np.zeros(len(items), bool)
    mark[overlap(items, own)[0]] = True
    return mark


def _groups(items: Ints, marks: Sequence[Any]) -> list[Ints]:
    """The items that have the same value of every mark."""
    label = np.zeros(len(items), np.int64)
    for mark in marks:
        tick()
        if (mark != mark[:1]).any():
            label = np.unique(label * (int(mark.max()) + 1) + mark, return_inverse=True)[1]
    order = np.argsort(label, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(label[order])) + 1) if len(items) else []
