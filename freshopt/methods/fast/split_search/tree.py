"""Best-first branch and bound over boxes of splits, many boxes at a time."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.split_search.boxes import Boxes, Splits
from freshopt.methods.fast.split_search.coefficients import UNDERFLOW
from freshopt.methods.fast.split_search.deadline import OutOfTime
from freshopt.methods.fast.split_search.record import Record

#: Beyond this many bytes of open nodes, those with the highest bounds are closed at those bounds.
_MOST_BYTES = 100_000_000
#: The part of the gap by which the bound is understated, as the checker rounds its boxes
#: differently. Nodes are closed with twice as much to spare.
_SPARE = 5e-4
#: Batches that are divided between two looks at all the open nodes, which take time of their own.
_MOST_BATCHES = 64


class Nodes(NamedTuple):
    """Boxes, each with its bound.

    Attributes:
        state: where the search for its prices stands.
        copies: by item and cache: held (1), not held (−1) or undecided (0).
        place: its index in the record.
    """

    low: Floats
    high: Floats
    bound: Floats
    state: NDArray[np.void]
    copies: NDArray[np.int8]
    place: Ints

    @classmethod
    def joined(cls, *parts: "Nodes") -> "Nodes":
        """The nodes of several sets."""
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

    @property
    def boxes(self) -> Boxes:
        """The boxes alone."""
        return Boxes(self.low, self.high)

    def take(self, rows: Ints | Bools | slice) -> "Nodes":
        """Some of the nodes."""
        return Nodes._make(part[rows] for part in self)


class Bounds(NamedTuple):
    """Some nodes' own bounds, whether corners gave them, the prices that did, and the new state."""

    value: Floats
    cornered: Bools
    prices: Floats
    state: NDArray[np.void]


class Tree(ABC):
    """A search of all splits. A subclass says how to bound a node, and where to divide it.

    Attributes:
        batch: how many nodes to work on at once.
        rounding: the relative error that its bounds allow for.
        price_count: how many prices a bound has.
        state: the root's.
        items: those whose copies can be decided.
        header: what the saved tree says besides its nodes; None if it cannot be replayed.
    """

    batch: int
    rounding: float
    price_count = 0

    def __init__(self, search: Search, splits: Splits) -> None:
        self.search, self.splits = search, splits
        self.state: NDArray[np.void] = np.zeros(1, [("prices", float, (0,))])
        self.items: Ints = np.zeros(0, int)
        caches, classes = (splits.layout.caches + 1).tolist(), splits.layout.classes.tolist()
        self.header: dict[str, Any] | None = {"kind": "split", "caches": caches, "classes": classes}
        self._least = -math.inf

    @abstractmethod
    def bound(self, nodes: Nodes) -> Bounds:
        """The bounds of nodes that come with their parents' bounds and states."""

    @abstractmethod
    def choose(self, nodes: Nodes) -> Ints:
        """The share to cut in each node, or the number of shares plus the copy to decide."""

    @abstractmethod
    def improve(self, nodes: Nodes) -> None:
        """Look for better policies in some open nodes, and offer them."""

    @property
    def wanted(self) -> float:
        """The bound that proves the gap asked for, or the least gap that rounding allows."""
        cost, gap = self.search.cost, max((1 - 2 * _SPARE) * self.search.target_gap, self.rounding)
        return cost * (1 - math.copysign(min(gap, 0.5), cost))

    @property
    def cutoff(self) -> float:
        """The bound at which a node is closed."""
        return self.wanted

    def explore(self, most: float = math.inf) -> None:
        """Raise the bound until every node is closed, time is up or ``most`` are divided."""
        self._record = Record(self.price_count)
        undecided = np.zeros((1, len(self.items) * self.splits.count), np.int8)
        unknown, place = np.full(1, -np.inf), np.zeros(1, int)
        try:
            self._explore(Nodes(*self.splits.root(), unknown, self.state, undecided, place), most)
        finally:
            highest = self._claim == self.search.bound > -math.inf
            if highest and self.header is not None and self._record.complete:
                tree = self.header | self._record.tree(self._least)
                self.search.prove(self._claim, "search-tree", tree=tree)

    @property
    def _claim(self) -> float:
        return self._least * (1 - math.copysign(_SPARE * self.search.target_gap, self._least))

    def _explore(self, root: Nodes, most: float) -> None:
        search, closed = self.search, math.inf
        fresh, waiting = self._bounded(root), root.take(slice(0))
        while True:
            promising = (fresh.bound < self.cutoff) & ~self.splits.undecided(fresh.boxes).any(1)
            if search.remaining and promising.any():
                self.improve(fresh.take(promising))
            nodes = Nodes.joined(waiting, fresh)
            self._least = float(nodes.bound.min(initial=closed))
            search.prove(self._claim, "search-tree")
            done = nodes.bound >= self.cutoff
            done[len(waiting.bound) :] |= ~fresh.boxes.wide.any(axis=1) & fresh.copies.all(axis=1)
            if sum(part.nbytes for part in nodes) > _MOST_BYTES:
                done[np.argsort(nodes.bound)[-len(done) // 4 :]] = True
            closed = nodes.bound[done].min(initial=closed)
            if search.finished or done.all() or most <= 0:
                return
            rows, step = np.flatnonzero(~done), max(self.batch // 2, 1)
            size = min(len(rows), max(step, min(len(rows) // 4, _MOST_BATCHES * step)))
            rows = rows[np.argpartition(nodes.bound[rows], size - 1)]
            batches = np.split(rows[:size], range(step, size, step))
            fresh = Nodes.joined(*(self._children(nodes.take(batch)) for batch in batches))
            waiting, most = nodes.take(rows[size:]), most - size

    def _children(self, nodes: Nodes) -> Nodes:
        """Nodes that together hold every policy of these."""
        if self.search.remaining:
            with suppress(OutOfTime):
                return self._divided(nodes)
        return nodes

    def _divided(self, nodes: Nodes) -> Nodes:
        count, choice = self.splits.count, self.choose(nodes)
        both = nodes.take(np.repeat(np.arange(len(choice)), 2))
        cuts, kept = np.full(len(choice), np.nan), np.ones(len(both.bound), bool)
        by_share, branch = choice < count, choice + 1
        cut = np.repeat(by_share, 2)
        parts = self.splits.cut(nodes.boxes.take(by_share), choice[by_share])
        (both.low[cut], both.high[cut]), cuts[by_share], kept[cut] = parts
        if len(copy := choice[~by_share] - count):
            both.copies[np.flatnonzero(~cut), np.repeat(copy, 2)] = np.tile([-1, 1], len(copy))
            branch[~by_share] = (self.items[copy // count] + 1) * count + copy % count + 1
        place = self._record.divided(nodes.place, branch, cuts)
        return self._bounded(both._replace(place=place).take(kept))

    def _bounded(self, nodes: Nodes) -> Nodes:
        self.search.report()
        if not len(nodes.bound):
            return nodes
        own = self.bound(nodes)
        value = np.fmax(own.value - UNDERFLOW, -np.inf)  # a bound that overflowed says nothing
        leaf = np.where(own.cornered, -1 - nodes.high.argmax(axis=1), 0)
        self._record.bounded(nodes.place, value, leaf, own.prices)
        return nodes._replace(bound=np.maximum(nodes.bound, value), state=own.state)
