"""Spatial branch and bound over boxes of splits, and the proof that it saves.

The root is the box of all splits. A node is *closed* once its lower bound is within the gap of the
best policy. Of the open nodes, those with the least bounds are divided in two, many at a time so
that NumPy does the work. The least bound of any node that has not been divided, open or closed,
is a bound on the whole problem.

A subclass says how to bound a node, where to divide it, and how to find policies in it. A node is
divided by cutting a share's interval or, for a small catalogue, by deciding whether one cache holds
one item.

Every division is recorded, so that the checker can rebuild the boxes and bound them with code of
its own. The saved tree has a whole number for each node, with caches and items counted from 1:

    k            a branch that cuts the share of cache k, of K
    n·K + k      a branch on whether cache k holds item n
    −k           a leaf that is bounded at its corners, with cache k as the pivot
    0            a leaf that has the interval bound, or holds no split

``docs/few-caches.md`` has the rest of the format.
"""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.split_search.splits import UNDERFLOW, Boxes, SplitSpace

#: A record of more nodes than this is given up: it would be some hundred megabytes, and the
#: checker refuses it.
MOST_NODES = 2**23
#: Beyond this many bytes of open nodes, those with the highest bounds are closed at those bounds.
_MOST_BYTES = 100_000_000
#: The part of the gap by which the bound is understated, as the checker rounds its boxes
#: differently. Nodes are closed with twice as much to spare.
_SPARE = 5e-4
#: Batches that are divided between two looks at all the open nodes, which take time of their own.
_MOST_BATCHES = 64

#: By node, and then by item and cache: the copy is held (1), not held (−1) or undecided (0).
Copies = NDArray[np.int8]


class Nodes(NamedTuple):
    """Some nodes, with a row for each.

    Attributes:
        low, high: its box.
        copies: what has been decided; there are no columns in a tree that only cuts shares.
        bound: the highest of its own bound and its ancestors'.
        state: whatever the subclass hands on from a node to its children, such as prices.
        number: its index in the record.
    """

    low: Floats
    high: Floats
    copies: Copies
    bound: Floats
    state: NDArray[Any]
    number: Ints

    @classmethod
    def joined(cls, *parts: "Nodes") -> "Nodes":
        """The nodes of several sets."""
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

    @property
    def boxes(self) -> Boxes:
        """The boxes alone."""
        return Boxes(self.low, self.high)

    @property
    def all_decided(self) -> Bools:
        """Which nodes have no copy left to decide; all of them, in a tree that only cuts shares."""
        return np.count_nonzero(self.copies, axis=1) == self.copies.shape[1]

    def take(self, rows: Ints | Bools | slice) -> "Nodes":
        """Some of the nodes."""
        return Nodes._make(part[rows] for part in self)


class NodeBounds(NamedTuple):
    """Some nodes' own bounds, with what the checker needs to repeat them.

    Attributes:
        by_corners: whether the bound was taken at the corners of the box.
        prices: those of the limits, with a row for each node.
        state: the nodes' new state.
    """

    value: Floats
    by_corners: Bools
    prices: Floats
    state: NDArray[Any]


class SplitTree(ABC):
    """A search of all splits. A subclass sets whichever of these attributes it needs.

    The saved proof has the ``fields`` as well as the nodes.

    Attributes:
        rounding: the relative error that its bounds allow for. No smaller gap can be proven.
        price_count: how many prices a bound has.
        root_state: the state that the root starts with.
        copy_items: the items whose copies can be decided.
        ceiling: an estimate of the most that it can prove, which is the least value of its bound
            that has been seen at a single split.
        replayable: whether the checker can repeat the bounds; if not, no proof is saved.
    """

    rounding: float

    def __init__(self, search: Search, space: SplitSpace, fields: dict[str, Any]) -> None:
        self.search, self.space, self.header = search, space, {"kind": "split", **fields}
        self.price_count = 0
        self.root_state: NDArray[Any] = np.zeros((1, 0))
        self.copy_items: Ints = np.zeros(0, int)
        self.ceiling = math.inf
        self.replayable = True
        self._least_bound = -math.inf

    @property
    @abstractmethod
    def batch(self) -> int:
        """How many nodes to bound at once."""

    @abstractmethod
    def bound(self, nodes: Nodes) -> NodeBounds:
        """The bounds of new nodes, which come with their parents' bounds and states."""

    @abstractmethod
    def choose(self, nodes: Nodes) -> Ints:
        """Where to divide each node: k cuts share k, and K + j decides column j of ``copies``."""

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
        """The bound at which a node is closed: a little under the ceiling, if that is too low."""
        if self.ceiling >= self.wanted or self.search.policy is None:
            return self.wanted
        return self.ceiling - (self.search.cost - self.ceiling) / 10

    def explore(self, most_divided: float = math.inf) -> None:
        """Raise the bound until every node is closed, time is up, or so many have been divided."""
        self._record = _Record(self.price_count)
        try:
            self._branch_and_bound(most_divided)
        finally:  # what was proven before a deadline or Ctrl-C is saved too
            is_best_bound = self._claim == self.search.bound > -math.inf
            if is_best_bound and self.replayable and self._record.complete:
                tree = self.header | self._record.tree(self._least_bound)
                self.search.prove(self._claim, "search-tree", tree=tree)

    def _branch_and_bound(self, most_divided: float) -> None:
        search, least_closed = self.search, math.inf
        new = self._bounded(self._root())
        waiting = new.take(slice(0))
        while True:
            # The centre of a box with an undecided share is not a split that is allowed.
            promising = (new.bound < self.cutoff) & ~self.space.undecided(new.boxes).any(axis=1)
            if search.remaining and promising.any():
                self.improve(new.take(promising))

            nodes = Nodes.joined(waiting, new)
            self._least_bound = float(nodes.bound.min(initial=least_closed))
            search.prove(self._claim, "search-tree")

            closed = nodes.bound >= self.cutoff
            indivisible = ~new.boxes.wide.any(axis=1) & new.all_decided
            closed[len(waiting.bound) :] |= indivisible
            if sum(part.nbytes for part in nodes) > _MOST_BYTES:
                closed[np.argsort(nodes.bound)[-len(closed) // 4 :]] = True
            least_closed = nodes.bound[closed].min(initial=least_closed)
            if search.finished or closed.all() or most_divided <= 0:
                return

            batches, rest = self._next_batches(nodes.bound, np.flatnonzero(~closed))
            new = Nodes.joined(*(self._children(nodes.take(batch)) for batch in batches))
            waiting = nodes.take(rest)
            most_divided -= sum(map(len, batches))

    @property
    def _claim(self) -> float:
        """The bound that is reported."""
        spare = math.copysign(_SPARE * self.search.target_gap, self._least_bound)
        return self._least_bound * (1 - spare)

    def _root(self) -> Nodes:
        low, high = self.space.root()
        copies = np.zeros((1, len(self.copy_items) * self.space.count), np.int8)
        return Nodes(low, high, copies, np.full(1, -np.inf), self.root_state, np.zeros(1, int))

    def _next_batches(self, bounds: Floats, rows: Ints) -> tuple[list[Ints], Ints]:
        """Of the open rows, about the quarter with the least bounds, in batches; and the rest."""
        step = max(self.batch // 2, 1)  # each has two children
        size = min(len(rows), max(step, min(len(rows) // 4, _MOST_BATCHES * step)))
        rows = rows[np.argpartition(bounds[rows], size - 1)]
        return np.split(rows[:size], range(step, size, step)), rows[size:]

    def _children(self, nodes: Nodes) -> Nodes:
        """The nodes' children, with their bounds; or the nodes themselves, if time is up."""
        with suppress(TimeoutError):
            self.search.check_time()
            return self._bounded(self._divided(nodes, self.choose(nodes)))
        return nodes

    def _divided(self, nodes: Nodes, choice: Ints) -> Nodes:
        """Two nodes that together hold every policy of each, without those that hold no split."""
        count = self.space.count
        children = nodes.take(np.repeat(np.arange(len(choice)), 2))
        occupied = np.ones(len(children.bound), bool)
        as_branch, cuts = choice + 1, np.full(len(choice), np.nan)

        by_share = choice < count
        are_parts = np.repeat(by_share, 2)
        parts, cuts[by_share], occupied[are_parts] = self.space.cut(
            nodes.boxes.take(by_share), choice[by_share]
        )
        children.low[are_parts], children.high[are_parts] = parts

        if len(column := choice[~by_share] - count):
            without_and_with = np.tile([-1, 1], len(column))
            children.copies[np.flatnonzero(~are_parts), np.repeat(column, 2)] = without_and_with
            item, cache = np.divmod(column, count)
            as_branch[~by_share] = (self.copy_items[item] + 1) * count + cache + 1

        numbers = self._record.note_division(nodes.number, as_branch, cuts)
        return children._replace(number=numbers).take(occupied)

    def _bounded(self, nodes: Nodes) -> Nodes:
        """New nodes with their own bounds, where those beat their parents'."""
        self.search.report()
        if not len(nodes.bound):
            return nodes
        own = self.bound(nodes)
        value = np.fmax(own.value - UNDERFLOW, -np.inf)  # a bound that overflowed says nothing
        as_leaf = np.where(own.by_corners, -1 - nodes.boxes.pivot.argmax(axis=1), 0)
        self._record.note_bounds(nodes.number, value, as_leaf, own.prices)
        return nodes._replace(bound=np.maximum(nodes.bound, value), state=own.state)


class _Record:
    """Every node by its number. The root is 0, and a node's two children are next to each other.

    Which nodes are the proof's leaves is known only at the end, so each keeps two entries for the
    saved tree: one ``as_leaf``, and one ``as_branch``.
    """

    def __init__(self, price_count: int) -> None:
        as_leaf = [("as_leaf", np.int32), ("bound", float), ("prices", float, (price_count,))]
        as_branch = [("as_branch", np.int64), ("cut", float), ("child", np.int32)]
        self._nodes = np.zeros(1024, [*as_leaf, *as_branch])
        self._size = 1

    @property
    def complete(self) -> bool:
        """Whether it still has every node."""
        return self._size <= MOST_NODES

    def note_bounds(self, numbers: Ints, bound: Floats, as_leaf: Ints, prices: Floats) -> None:
        """Note some nodes' own bounds, and what gave them."""
        if self.complete:
            nodes = self._nodes
            nodes["bound"][numbers], nodes["as_leaf"][numbers] = bound, as_leaf
            nodes["prices"][numbers] = prices

    def note_division(self, numbers: Ints, as_branch: Ints, cut: Floats) -> Ints:
        """Note how some nodes were divided, with NaN for no cut. Returns the children's numbers."""
        children = np.arange(self._size, self._size + 2 * len(numbers))
        self._size += len(children)
        if self.complete:
            if self._size > len(self._nodes):
                self._nodes = np.append(self._nodes, np.zeros(self._size, self._nodes.dtype))
            nodes = self._nodes
            nodes["as_branch"][numbers], nodes["cut"][numbers] = as_branch, cut
            nodes["child"][numbers] = children[::2]
            nodes["bound"][children] = np.inf  # which a child keeps if it holds no split
        return children

    def tree(self, bound: float) -> dict[str, Any]:
        """The smallest tree whose leaves all reach ``bound``, level by level."""
        levels, numbers = [], np.zeros(1, int)
        while len(numbers):
            levels.append(level := self._nodes[numbers])
            numbers = (level["child"][level["bound"] < bound, None] + np.arange(2)).ravel()
        nodes = np.concatenate(levels)
        is_leaf = nodes["bound"] >= bound
        cuts, prices = nodes["cut"][~is_leaf], nodes["prices"][is_leaf]
        tree = {
            "nodes": np.where(is_leaf, nodes["as_leaf"], nodes["as_branch"]).tolist(),
            "cuts": cuts[~np.isnan(cuts)].tolist(),
        }
        if prices.size:
            tree["prices"] = [each if any(each) else [] for each in prices.tolist()]
        return tree
