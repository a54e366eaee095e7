"""Best-first branch and bound over boxes of splits, many boxes at a time."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from freshopt.algorithms.few_caches.boxes import Boxes, Splits
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints

#: Beyond this many open boxes, those with the highest bounds are closed at those bounds.
_MOST_OPEN = 1_000_000


class Nodes(NamedTuple):
    """Boxes, each with its bound and the prices that gave it."""

    low: Floats
    high: Floats
    bound: Floats
    prices: Floats

    @property
    def boxes(self) -> Boxes:
        """The boxes alone."""
        return Boxes(self.low, self.high)

    def take(self, rows: Ints | Bools | slice) -> "Nodes":
        """Some of the nodes."""
        return Nodes(*(part[rows] for part in self))


class Relaxation(Protocol):
    """What the tree needs to know of a problem."""

    @property
    def batch(self) -> int:
        """How many boxes to bound at once."""

    @property
    def start(self) -> Floats:
        """The prices that the first boxes start from."""

    @property
    def cutoff(self) -> float:
        """The bound at which a box is closed."""

    def bound(self, nodes: Nodes) -> Nodes:
        """The nodes, which come with their parents' bounds and prices, with their own."""

    def worth(self, boxes: Boxes) -> Floats:
        """How much there is to gain by halving each share."""

    def improve(self, nodes: Nodes) -> None:
        """Look for better policies in some open nodes, and offer them."""


def cutoff(search: Search, rounding: float) -> float:
    """The bound that proves the gap asked for, or the least gap that rounding allows."""
    return search.cost * (1 - max(0.999 * search.target_gap, 4 * rounding))


def explore(search: Search, splits: Splits, relaxation: Relaxation) -> None:
    """Raise the search's bound until every box is closed or time is up."""
    roots = splits.roots()
    size = len(roots.low)
    fresh = Nodes(*roots, np.full(size, search.bound), np.tile(relaxation.start, (size, 1)))
    waiting, closed = fresh.take(slice(0)), math.inf
    while True:
        fresh = _bounded(search, relaxation, fresh)
        if search.remaining and (promising := fresh.bound < relaxation.cutoff).any():
            relaxation.improve(fresh.take(promising))
        nodes = _joined([waiting, fresh])
        search.prove(min(closed, nodes.bound.min(initial=math.inf)), "search-tree")
        search.report()
        done = (nodes.bound >= relaxation.cutoff) | _points(nodes)
        if len(done) > _MOST_OPEN:
            done |= nodes.bound > np.quantile(nodes.bound, 0.75)
            done[_MOST_OPEN * 2 :] = True
        closed = min(closed, nodes.bound[done].min(initial=math.inf))
        if search.finished or done.all():
            return
        rows = np.flatnonzero(~done)
        size = min(
            len(rows), max(relaxation.batch // 2, min(len(rows) // 4, 32 * relaxation.batch))
        )
        rows = rows[np.argpartition(nodes.bound[rows], size - 1)]
        chosen, waiting = nodes.take(rows[:size]), nodes.take(rows[size:])
        halves, parent = splits.halve(chosen.boxes, relaxation.worth(chosen.boxes))
        fresh = Nodes(*halves, chosen.bound[parent], chosen.prices[parent])


def _bounded(search: Search, relaxation: Relaxation, nodes: Nodes) -> Nodes:
    """The nodes with their own bounds; those left when time is up keep their parents'."""
    parts, first = [], 0
    while first < len(nodes.bound) and search.remaining:
        part = nodes.take(slice(first, first + relaxation.batch))
        bounded = relaxation.bound(part)
        parts.append(bounded._replace(bound=np.fmax(part.bound, bounded.bound)))
        first += len(part.bound)
    return _joined([*parts, nodes.take(slice(first, None))])


def _points(nodes: Nodes) -> Bools:
    """Which boxes are too narrow to be worth halving."""
    return (nodes.high - nodes.low <= 1e-11 * nodes.high + 1e-150).all(axis=1)


def _joined(parts: list[Nodes]) -> Nodes:
    return Nodes(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
