"""Replay the search tree of a split that is chosen for a count of caches.

``nodes`` lists the tree level by level. With W ``caches``, a node k from 1 to W cuts the k-th share
at the next of ``cuts``, lower part first; n·W + k branches on item n in the k-th cache, first
without that copy. Any other is a leaf, with the next of ``prices`` if the tree has ``rows``. The
boxes are rebuilt from that shape, so they cover every policy whatever the file says.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker import split_many
from freshopt.checker.clock import tick
from freshopt.checker.prices import checked
from freshopt.checker.report import ALLOWANCE
from freshopt.checker.split_boxes import Boxes, covered, tightened
from freshopt.checker.split_priced import PricedLeaves
from freshopt.checker.split_ranked import RankedLeaves
from freshopt.checker.statement import TOLERANCE, Statement
from freshopt.checker.trees import Malformed, OutOfReach
from freshopt.core.validate import Floats, Ints, shown

#: No search saves more nodes or caches than this, or goes a tenth as deep.
MOST_NODES, MOST_CACHES, MOST_LEVELS = 2**23, 12, 10_000
#: The most items whose copies a tree may decide; each open node has a number for each.
MOST_DECIDED = 1000
#: Nodes that are divided at once.
_BATCH = 4096


class _Shape(NamedTuple):
    """For each node: its entry, its first child, and its place among the cuts or the leaves."""

    entry: Ints
    child: Ints
    place: Ints
    cuts: Floats


@np.errstate(all="ignore")
def replay(stated: Statement, tree: Mapping[str, Any], claim: float) -> float:
    """The bound that the tree proves, or 0 as soon as a leaf falls short of ``claim``."""
    if stated.problem.kind != "few":
        raise Malformed("it is for a split that is chosen for a count of caches")
    if "rows" in tree and tree["rows"] != [row.name for row in stated.rows]:
        raise Malformed(f"its rows are {shown(tree['rows'])}, which are not the problem's")
    if "pooled" in tree:
        return split_many.pooled(stated, tree["pooled"])
    caches, classes = _numbers(tree, "caches", "i") - 1, _numbers(tree, "classes", "i")
    if not 0 < len(caches) == len(classes) <= MOST_CACHES:
        raise Malformed(f"it needs 1 to {MOST_CACHES} caches, and a class for each")
    covered(stated, caches, classes, with_limits="rows" in tree)
    shape, width = _shape(tree, len(caches), len(stated.costs)), len(caches)
    decided = np.unique((shape.entry[shape.entry > width] - 1) // width - 1)
    total = int((shape.entry <= 0).sum())
    if len(decided) > MOST_DECIDED:
        raise OutOfReach(f"it branches on over {MOST_DECIDED:,} items")
    leaves: PricedLeaves | RankedLeaves
    if "rows" in tree:
        leaves = PricedLeaves(stated, caches, decided, total)
    else:
        leaves = RankedLeaves(stated, width)
    prices = _prices(tree, total, leaves.price_count)

    proven, done, goal = math.inf, 0, claim * (1 - ALLOWANCE)
    for index, boxes in _leaves(stated, shape, classes, decided):
        for start in range(0, len(index), leaves.batch):
            some = slice(start, start + leaves.batch)
            tick(f"replaying leaf {done + start + 1:,} of {total:,}")
            values = leaves.bounds(boxes.take(some), prices[shape.place[index[some]]], goal)
            proven = min(proven, float(np.fmax(values, 0).min()))
            if goal * (1 - 100 * ALLOWANCE) <= proven < goal:
                raise OutOfReach("rounding hides what a leaf proves")
            if proven < goal:
                return 0.0
        done += len(index)
    return proven


def _leaves(
    stated: Statement, shape: _Shape, classes: Ints, decided: Ints
) -> Iterator[tuple[Ints, Boxes]]:
    """The leaves that hold a split, some at a time, with their boxes."""
    width, (least, most) = len(classes), stated.problem.caches.share_bounds
    low, high = np.zeros((1, width)), np.full((1, width), min(most * (1 + TOLERANCE), 1.0))
    root = Boxes(low, high, np.zeros((1, len(decided), width), np.int8), np.zeros(1, int))
    stack = [(np.zeros(1, int), root)]
    while stack:
        tick()
        index, boxes = stack.pop()
        boxes, held = tightened(boxes, classes, least * (1 - TOLERANCE))
        entry = shape.entry[index]
        if (leaf := held & (entry <= 0)).any():
            yield index[leaf], boxes._replace(pivot=-1 - entry).take(leaf)
        parents = np.flatnonzero(held & (entry > 0))
        for start in range(0, len(parents), _BATCH):
            some = parents[start : start + _BATCH]
            item, cache = np.divmod(entry[some] - 1, width)
            both, first = boxes.take(np.repeat(some, 2)), 2 * np.arange(len(some))
            row, share = first[item == 0], cache[item == 0]
            cuts = shape.cuts[shape.place[index[some[item == 0]]]]
            both.high[row, share] = np.minimum(both.high[row, share], cuts)
            both.low[row + 1, share] = np.maximum(both.low[row + 1, share], cuts)
            row, copy = first[item > 0], (decided.searchsorted(item[item > 0] - 1), cache[item > 0])
            both.copies[row, *copy], both.copies[row + 1, *copy] = -1, 1
            stack.append(((shape.child[index[some], None] + np.arange(2)).ravel(), both))


def _shape(tree: Mapping[str, Any], width: int, item_count: int) -> _Shape:
    """The nodes, if they are exactly one whole tree."""
    entry, cuts = _numbers(tree, "nodes", "i"), _numbers(tree, "cuts", "if")
    branch, cut = entry > 0, (entry > 0) & (entry <= width)
    unfinished = 1 + np.cumsum(2 * branch - 1)
    if not len(entry) or unfinished[-1] != 0 or not unfinished[:-1].all():
        raise Malformed("its nodes are not one whole tree, in which each branch has two sides")
    if entry.min() < -width or entry.max() > (item_count + 1) * width:
        raise Malformed("a node names an item or a cache that there is not")
    if len(cuts) != cut.sum():
        raise Malformed(f"it has {len(cuts):,} cuts for {cut.sum():,} nodes that cut a share")
    child, last = 2 * np.cumsum(branch) - 1, 0
    for _ in range(MOST_LEVELS):
        if (last := child[last] + 1) == len(entry) - 1:
            place = np.where(branch, np.cumsum(cut), np.cumsum(~branch)) - 1
            return _Shape(entry, child, place, cuts.astype(float))
    raise OutOfReach(f"it is over {MOST_LEVELS:,} levels deep")


def _numbers(tree: Mapping[str, Any], key: str, kinds: str) -> Any:
    """A list of whole numbers (``kinds`` is i), or of any finite ones (if)."""
    values = tree.get(key)
    if isinstance(values, list) and len(values) > MOST_NODES:
        raise OutOfReach(f"it has over {MOST_NODES:,} {key}")
    if isinstance(values, list) and set(map(type, values)) <= {int, float}:
        array = np.array(values, None if values else int)
        if array.dtype.kind in kinds and np.isfinite(array).all():
            return array
    raise Malformed(f"its {key} are {shown(values)}, not a list of numbers of the right kind")


def _prices(tree: Mapping[str, Any], leaves: int, count: int) -> Floats:
    if not count:
        return np.zeros((leaves, 0))
    if not (isinstance(prices := tree.get("prices"), list) and len(prices) == leaves):
        raise Malformed(f"it does not have prices for each of its {leaves:,} leaves")
    # Any prices are valid, and no product with these overflows.
    found = np.empty((leaves, count))
    for leaf, each in enumerate(prices):
        tick()
        found[leaf] = checked(each, count)
    return found.clip(max=1e180)
