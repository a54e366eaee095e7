"""Replay a tree over the splits of a few caches: spatial branch and bound.

The tree cuts the splits into *boxes*, in which each share has a range. The boxes are rebuilt from
the tree's shape, so they cover every split whatever the file says. The least of the leaves' bounds
is then a bound for the problem. A leaf has one of two bounds.

The **interval bound** notes that within a box, the miss share of each set of caches lies in a
range. Letting every item take its best m from any of those ranges can only cost less.

The **corner bound** is tighter, as it makes all the items agree on one split:

1. A cost is convex in m, so it lies above any of its tangents. Put a tangent in its place.
2. m is linear in the split, and so is what each set now pays, with any prices on the rows.
3. An item takes the least of those, which is concave in the split. So is the sum over the items.
4. A concave function on a box is least at a corner (see :mod:`boxes`, also for the *pivot*).

The tree has these fields:

    caches    the W caches that it covers, numbered from 1
    classes   a number for each. Caches of one class are alike, so their shares are taken to fall.
    nodes     the tree, level by level. k from 1 to W cuts the k-th share, lower part first.
              n·W + k branches on item n in the k-th cache, first without that copy.
              −k is a leaf whose pivot is the k-th share, and 0 a leaf with the interval bound.
    cuts      the value at which each share is cut, in the order of the nodes
    rows      the names of the problem's rows. Without this field, the tree leaves all limits out.
    prices    if there are rows, a list for each leaf
    pooled    prices of :mod:`pooled`, which shift the costs once for all the leaves. They stand
              in for the leaves' own prices. With no ``nodes``, they give the pooled bound.
    largest   with ``tail``, in place of ``caches`` and ``classes``. The leaves are then those of
              :mod:`counting`, which do have prices.

This file goes from the tree to its boxes, and then to the leaves with prices and those without.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from freshopt.checker.arithmetic import HUGE, ROUNDING, Interval, down, exact, lowered, raised
from freshopt.checker.boxes import UNDERFLOW, Boxes, lacking_caches
from freshopt.checker.clock import PIECE, pieces, tick
from freshopt.checker.costs import Costs, RefreshOnMiss
from freshopt.checker.counting import CountingLeaves
from freshopt.checker.pooled import pooled_bound, shifted_costs
from freshopt.checker.prices import price_list
from freshopt.checker.report import ALLOWANCE, Malformed, OutOfReach
from freshopt.checker.statement import Statement, Term, overlap
from freshopt.core.validate import Bools, Floats, Ints, shown

#: No search saves more nodes or caches than this, or goes a tenth as deep.
MOST_NODES, MOST_CACHES, MOST_LEVELS = 2**23, 12, 10_000
#: The most items whose copies a tree may branch on; each open node has a number for each.
MOST_BRANCHED = 1000
#: The budget with prices: leaves × items × sets × (corners + prices), which is about a minute; and
#: items × sets × prices, which are kept in 250 MB.
MOST_WORK, MOST_KEPT = 2**33, 2**25
#: Nodes that are divided at once.
_NODES_AT_ONCE = 4096

#: Any prices are valid, so they are cut off here, where no product with a weight overflows.
_DEAREST = 1e180
#: Without prices, an item with less c_a·λ is taken to cost nothing, as a steep tangent would
#: magnify its underflow.
_LEAST_AGE = 1e-280
#: An item counts as in a gap only if it is this far inside, relatively; further than rounding.
_MARGIN = 1e-12


@np.errstate(all="ignore")
def replay(stated: Statement, tree: Mapping[str, Any], claim: float) -> float:
    """The bound that the tree proves, or 0 as soon as a leaf falls short of ``claim``."""
    if stated.problem.kind != "few":
        raise Malformed("it is for a split that is chosen for a count of caches")
    if "rows" in tree and tree["rows"] != [row.name for row in stated.rows]:
        raise Malformed(f"its rows are {shown(tree['rows'])}, which are not the problem's")
    if "pooled" in tree and "nodes" not in tree:
        return pooled_bound(stated, tree["pooled"])
    costs, constant = stated.costs, 0.0
    if "pooled" in tree:
        costs, constant = shifted_costs(stated, tree["pooled"])

    leaves: CountingLeaves | _PricedLeaves | _PlainLeaves
    if "largest" in tree:
        space = _read_largest(stated, tree)
        shape = _read_shape(tree, len(space.classes), item_count=0)
        leaves = CountingLeaves(stated, costs, tree["largest"], has_tail=tree["tail"])
    else:
        with_limits = "rows" in tree and "pooled" not in tree
        caches, space = _read_caches(stated, tree, with_limits)
        shape = _read_shape(tree, len(caches), stated.item_count)
        leaves = _PricedLeaves(stated, caches, shape) if with_limits else _PlainLeaves(costs, shape)
    prices = _read_prices(tree, shape.leaf_count, leaves.price_count)

    proven, done, goal = math.inf, 0, claim * (1 - ALLOWANCE)
    for numbers, boxes in _leaf_boxes(space, shape):
        for start in range(0, len(numbers), leaves.at_once):
            tick(f"replaying leaf {done + start + 1:,} of {shape.leaf_count:,}")
            some = slice(start, start + leaves.at_once)
            bounds = leaves.bounds(boxes.take(some), prices[numbers[some]], goal - constant)
            bounds = np.where(np.isinf(bounds), bounds, lowered(bounds + constant, 1))
            proven = min(proven, float(np.fmax(bounds, 0).min()))  # a NaN proves only 0
            if goal * (1 - 100 * ALLOWANCE) <= proven < goal:
                raise OutOfReach("rounding hides what a leaf proves")
            if proven < goal:
                return 0.0
        done += len(numbers)
    return proven


# Which caches a proof must cover


class _Space(NamedTuple):
    """The splits that a tree covers.

    Attributes:
        classes: one for each share. Within a class, the shares fall.
        least: a share is 0, or at least this.
        most: the top of each share.
    """

    classes: Ints
    least: float
    most: Floats


def _read_largest(stated: Statement, tree: Mapping[str, Any]) -> _Space:
    """The largest shares in falling order, and then the total of any others."""
    largest, has_tail = tree["largest"], tree.get("tail")
    if type(largest) is not int or type(has_tail) is not bool or not 0 < largest < MOST_CACHES:
        raise Malformed(f"it needs 1 to {MOST_CACHES - 1} largest shares, with a tail or without")
    if largest < stated.cache_count and not has_tail:
        raise Malformed("it leaves out a cache that a best policy may use")
    is_tail = np.arange(largest + has_tail) == largest
    return _Space(is_tail.astype(int), 0.0, np.where(is_tail, 1.0, stated.share_bounds[1]))


def _read_caches(
    stated: Statement, tree: Mapping[str, Any], with_limits: bool
) -> tuple[Ints, _Space]:
    """The tree's caches and their splits, if some best policy uses just those, in that order."""
    caches, classes = _numbers(tree, "caches") - 1, _numbers(tree, "classes")
    if not 0 < len(caches) == len(classes) <= MOST_CACHES:
        raise Malformed(f"it needs 1 to {MOST_CACHES} caches, and a class for each")
    in_problem = caches.min() >= 0 and caches.max() < stated.cache_count
    if len(set(caches.tolist())) < len(caches) or not in_problem:
        raise Malformed("its caches are not different ones of the problem")
    if with_limits:
        _, first, class_of = np.unique(classes, return_index=True, return_inverse=True)
        first_of_class = caches[first[class_of]]
        for trait in (_capacities(stated), *_other_traits(stated)):
            if (trait[..., caches] != trait[..., first_of_class]).any():
                raise Malformed("it takes caches to be alike that are not")
    if not _are_enough(stated, caches, with_limits):
        raise Malformed("it leaves out a cache that a best policy may use")
    least, most = stated.share_bounds
    return caches, _Space(classes, least, np.full(len(caches), most))


def _are_enough(stated: Statement, caches: Ints, with_limits: bool) -> bool:
    """Whether some best policy uses no cache but these.

    That is so if ``min_share`` allows no more caches than these to have a share, a cache with no
    share is of no use, and these caches are as good as any.
    """
    if len(caches) == stated.cache_count:
        return True
    if (len(caches) + 1) * stated.share_bounds[0] <= 1:
        return False
    if not with_limits:
        return True
    if _other_traits(stated) or any(limit.least > 0 for limit in stated.copy_ranges):
        return False
    capacities = _capacities(stated)
    return bool(np.delete(capacities, caches).max() <= capacities[caches].min())


def _capacities(stated: Statement) -> Floats:
    capacities = stated.problem.caches.capacities
    return np.zeros(stated.cache_count) if capacities is None else capacities


def _other_traits(stated: Statement) -> list[Any]:
    """What may tell caches apart, besides capacity: arrays whose last axis goes over them."""
    traits = [limit.caches for limit in stated.copy_ranges]
    traits += [row.term.caches for row in stated.rows]
    traits += [charge.term.caches for charge in stated.charges]
    return [trait for trait in traits if trait is not None]


def with_only_split(stated: Statement) -> Statement | None:
    """The problem with its split given, if its bounds on shares leave only one to choose.

    Two caches with a ``max_share`` of 0.5 are an example. The proof is then one for a fixed split.
    """
    caches = stated.problem.caches
    if caches.kind != "few" or len(caches.usable_counts) > 1:
        return None
    (low, high), (used,) = caches.share_bounds, caches.usable_counts
    if high * used > 1 and low * used < 1:
        return None
    capacities = _capacities(stated)
    roomiest = np.argsort(-capacities, kind="stable")[:used]
    differ = any((trait != trait[..., :1]).any() for trait in (capacities, *_other_traits(stated)))
    if differ and not _are_enough(stated, roomiest, with_limits=True):
        return None
    split = np.zeros(stated.cache_count)
    split[roomiest] = 1 / used
    given = replace(caches, split=split, min_share=None, max_share=None)
    return Statement(replace(stated.problem, caches=given))


# Reading the tree


class _Shape(NamedTuple):
    """A whole tree. The first three arrays have a value for each node.

    Attributes:
        entry: as in the field ``nodes``.
        first_child: of a branch. The second comes next.
        number: a cut's place among the cuts, or a leaf's among the leaves.
        width: W, the number of caches.
        branched: the rising indexes of the items on whose copies it branches.
    """

    entry: Ints
    first_child: Ints
    number: Ints
    cuts: Floats
    width: int
    branched: Ints
    leaf_count: int


def _read_shape(tree: Mapping[str, Any], width: int, item_count: int) -> _Shape:
    entry, cuts = _numbers(tree, "nodes"), _numbers(tree, "cuts", whole=False).astype(float)
    is_branch, is_cut = entry > 0, (entry > 0) & (entry <= width)
    awaited = 1 + np.cumsum(np.where(is_branch, 1, -1))
    if not len(entry) or awaited[-1] != 0 or not awaited[:-1].all():
        raise Malformed("its nodes are not one whole tree, in which each branch has two sides")
    if entry.min() < -width or entry.max() > (item_count + 1) * width:
        raise Malformed("a node names an item or a cache that there is not")
    if len(cuts) != is_cut.sum():
        raise Malformed(f"it has {len(cuts):,} cuts for {is_cut.sum():,} nodes that cut a share")

    first_child, end_of_level = 2 * np.cumsum(is_branch) - 1, 0
    for _ in range(MOST_LEVELS):
        end_of_level = first_child[end_of_level] + 1
        if end_of_level == len(entry) - 1:
            break
    else:
        raise OutOfReach(f"it is over {MOST_LEVELS:,} levels deep")
    branched = np.unique((entry[entry > width] - 1) // width - 1)
    if len(branched) > MOST_BRANCHED:
        raise OutOfReach(f"it branches on over {MOST_BRANCHED:,} items")
    number = np.where(is_branch, np.cumsum(is_cut), np.cumsum(~is_branch)) - 1
    return _Shape(entry, first_child, number, cuts, width, branched, int((~is_branch).sum()))


def _numbers(tree: Mapping[str, Any], key: str, *, whole: bool = True) -> Any:
    values = tree.get(key)
    if isinstance(values, list) and len(values) > MOST_NODES:
        raise OutOfReach(f"it has over {MOST_NODES:,} {key}")
    if isinstance(values, list) and set(map(type, values)) <= {int, float}:
        array = np.array(values) if values else np.zeros(0, int)
        if array.dtype.kind in ("i" if whole else "if") and np.isfinite(array).all():
            return array
    raise Malformed(f"its {key} are {shown(values)}, not a list of numbers of the right kind")


def _read_prices(tree: Mapping[str, Any], leaf_count: int, count: int) -> Floats:
    if not count:
        return np.zeros((leaf_count, 0))
    listed = tree.get("prices")
    if not (isinstance(listed, list) and len(listed) == leaf_count):
        raise Malformed(f"it does not have prices for each of its {leaf_count:,} leaves")
    prices = np.empty((leaf_count, count))
    for leaf, numbers in enumerate(listed):
        tick()
        prices[leaf] = price_list(numbers, count)
    return prices.clip(max=_DEAREST)


# The boxes of the leaves


def _leaf_boxes(space: _Space, shape: _Shape) -> Iterator[tuple[Ints, Boxes]]:
    """The numbers and the boxes of the leaves that hold a split, some at a time."""
    root = Boxes(
        low=np.zeros((1, shape.width)),
        high=space.most[None],
        copies=np.zeros((1, len(shape.branched), shape.width), np.int8),
        pivot=np.zeros(1, int),
    )
    stack = [(np.zeros(1, int), root)]
    while stack:
        tick()
        nodes, boxes = stack.pop()
        boxes, has_split = boxes.tightened(space.classes, space.least)
        entry = shape.entry[nodes]
        is_leaf = has_split & (entry <= 0)
        if is_leaf.any():
            yield shape.number[nodes[is_leaf]], boxes._replace(pivot=-1 - entry).take(is_leaf)
        branches = np.flatnonzero(has_split & (entry > 0))
        for start in range(0, len(branches), _NODES_AT_ONCE):
            some = branches[start : start + _NODES_AT_ONCE]
            children = (shape.first_child[nodes[some], None] + np.arange(2)).ravel()
            stack.append((children, _halves(shape, nodes[some], boxes.take(np.repeat(some, 2)))))


def _halves(shape: _Shape, branches: Ints, twice: Boxes) -> Boxes:
    """Turn two copies of each branch's box, side by side, into the boxes of its children."""
    item_number, cache = np.divmod(shape.entry[branches] - 1, shape.width)
    on_share, first_child = item_number == 0, 2 * np.arange(len(branches))

    row, share = first_child[on_share], cache[on_share]
    cut = shape.cuts[shape.number[branches[on_share]]]
    twice.high[row, share] = np.minimum(twice.high[row, share], cut)
    twice.low[row + 1, share] = np.maximum(twice.low[row + 1, share], cut)

    row, item = first_child[~on_share], shape.branched.searchsorted(item_number[~on_share] - 1)
    twice.copies[row, item, cache[~on_share]] = -1
    twice.copies[row + 1, item, cache[~on_share]] = 1
    return twice


# Leaves with prices: every item in every set of caches, at every corner


class _Product(NamedTuple):
    """A part of what is paid: a factor by box, corner and set, times one by box, set and item."""

    by_corner: Floats
    by_item: Floats


class _PricedLeaves:
    """The corner bound, with prices on the rows.

    A leaf has one price for each row, or for capacity one for each cache and then one more. That
    last is for a row which lets a cache's room be worth more as its share grows within the box:

        Σ_k growth_k·(used_k − capacity_k) ≤ 0,      growth_k = share_k − low_k.

    Attributes:
        items: those that a best policy might cache. The others cost ``others_cost`` at least.
        allowed: by set and item, whether it keeps the ranges of copies and fits the rows.
        stored: by price, set and item, what the copies use of that price's row.
        fetched: by price and item, what a unit of miss share uses of it.
        room: by price.
    """

    def __init__(self, stated: Statement, caches: Ints, shape: _Shape) -> None:
        costs, self.caches = stated.costs.as_convex(), caches
        # A copy that saves next to nothing, and that nothing calls for, only takes up room.
        may_hit, wanted = stated.least_miss < 1, costs.gain > 1e-12 * costs.fetch
        for row in stated.rows:
            wanted[row.term.items] |= (row.counts == "fetches") & (row.term.weight > 0)
        included = (wanted & may_hit) | stated.required
        included[shape.branched] = True
        self.items = np.flatnonzero(included)
        self.branched = self.items.searchsorted(shape.branched)
        self.others_cost = (exact(costs.fetch) - exact(costs.gain * may_hit))[~included].sum().lo

        self.lacking = lacking_caches(shape.width)
        self.holding = 1 - self.lacking
        capacity_rows = sum(row.counts == "each cache" for row in stated.rows)
        self.price_count = len(stated.rows) + shape.width * capacity_rows
        cells = len(self.lacking) * max(len(self.items), 1)
        work = shape.leaf_count * cells * (len(self.lacking) // 2 + self.price_count)
        if work > MOST_WORK or (cells + shape.leaf_count) * (self.price_count + 4) > MOST_KEPT:
            raise OutOfReach("its leaves, items, sets of caches and rows are over the budget")
        self.at_once = max(PIECE // cells, 1)

        self.costs = costs[self.items]
        self.least_miss = stated.least_miss[self.items]
        self.most_miss = stated.most_miss[self.items]
        charges = sum(rate * (self.holding @ self._by_cache(term)) for rate, term in stated.charges)
        self.charges = down(charges, shape.width + len(stated.charges) + 8)
        self._read_rows(stated, included)
        self.allowed = np.ones((len(self.holding), len(self.items)), bool)
        self.allowed &= (self.stored <= self.room[:, None, None]).all(axis=0)
        for limit in stated.copy_ranges:
            copies = self.holding.sum(axis=1, where=limit.mask(stated.cache_count)[caches])
            kept = (limit.least <= copies) & (copies <= limit.most)
            self.allowed[:, overlap(self.items, limit.items)[0]] &= kept[:, None]

    def _read_rows(self, stated: Statement, included: Bools) -> None:
        width = len(self.caches)
        self.stored = np.zeros((self.price_count, len(self.holding), len(self.items)))
        self.fetched = np.zeros((self.price_count, len(self.items)))
        self.room = np.zeros(self.price_count)
        #: For each row on growth: the place of its price, the items' sizes, and the capacities.
        self.growth_rows: list[tuple[int, Floats, Floats]] = []
        place = 0
        for row in stated.rows:
            tick()
            weights = self._by_cache(row.term)
            if row.counts == "fetches":  # the items left out have no hits, or else no weight
                others = exact(row.term.weight[~included[row.term.items]]).sum().lo
                self.fetched[place] = weights[0]
                self.room[place] = np.nextafter(row.room[0] - others, np.inf)
            elif row.counts == "copies":
                self.stored[place] = down(self.holding @ weights, width)
                self.room[place] = row.room[0]
            else:
                self.stored[place : place + width] = self.holding.T[..., None] * weights[0]
                self.room[place : place + width] = row.room[self.caches]
                place += width
                self.growth_rows.append((place, weights[0], row.room[self.caches]))
            place += 1

    def _by_cache(self, term: Term) -> Floats:
        """A term's coefficients, by cache and item."""
        table = np.zeros((len(self.items), len(self.caches)))
        own, coefficients = term.among(self.items)
        table[own] = coefficients if term.caches is None else coefficients[:, self.caches]
        return table.T

    def bounds(self, boxes: Boxes, prices: Floats, goal: float) -> Floats:
        """What each leaf proves; infinite if it holds no policy."""
        boxes = boxes._replace(pivot=boxes.pivot.clip(0))  # here every leaf has corners
        misses = boxes.misses()[..., None]
        allowed = self._allowed_in(boxes, misses)
        bounds = self._corner_bound(boxes, prices, misses, allowed, with_costs=True)
        if (bounds < goal).any():  # perhaps no policy fits, by Farkas's lemma
            excess = self._corner_bound(boxes, prices, misses, allowed, with_costs=False)
            bounds[excess > 0] = np.inf
        return np.where(np.all(allowed.any(axis=1), axis=1), bounds, np.inf)

    def _allowed_in(self, boxes: Boxes, misses: Interval) -> Bools:
        """By box, set and item, whether some policy in the box might make that choice."""
        allowed = np.maximum(misses.lo, self.least_miss) <= np.minimum(misses.hi, self.most_miss)
        allowed &= self.allowed
        decided = boxes.copies.swapaxes(1, 2)
        agreements = (self.holding - self.lacking) @ decided
        allowed[..., self.branched] &= agreements == abs(decided).sum(axis=1)[:, None]

        # A choice is also out if it breaks a row when every other item uses the least that it can.
        fits = allowed.copy()
        for stored, fetched, room in zip(self.stored, self.fetched, self.room, strict=True):
            tick()
            used = down(fetched * misses.lo, 1) if fetched.any() else stored
            least = np.where(allowed, used, HUGE).min(axis=1, keepdims=True)
            total = least.sum(axis=2, keepdims=True) * (1 - (len(self.items) + 4) * ROUNDING)
            fits &= used <= raised(room, 4) - (total - least).clip(0)
        return fits

    def _corner_bound(
        self, boxes: Boxes, prices: Floats, misses: Interval, allowed: Bools, *, with_costs: bool
    ) -> Floats:
        """At a corner, a choice pays ``level``, which is the same at all, and some ``products``."""
        shares, is_pivot, steps = boxes.corners(), boxes.is_pivot(), self.price_count + 8
        # By box, corner and set, m is base + offset. If the pivot lacks the item, that is 1 less
        # the shares that hold it. Keeping the two apart keeps the digits of a tiny hit ratio.
        base = (is_pivot @ self.lacking.T)[:, None] > 0
        offset = np.where(base, -(shares @ self.holding.T), shares @ self.lacking.T)

        level = np.where(allowed, down(np.tensordot(prices, self.stored, 1), steps), np.inf)
        room_worth = np.zeros(shares.shape[:2])  # by box and corner
        room_worth += (prices @ raised(self.room, steps))[:, None]
        products = []
        if self.fetched.any():
            miss = offset + base - 2 * boxes.error * (np.abs(offset) + base)
            products.append(_Product(lowered(miss, steps), (prices @ self.fetched)[:, None]))

        # The pivot's growth is taken too high, so that rounding never makes it negative in the box.
        pivot = 1 + 2 * boxes.error - shares.sum(axis=2, keepdims=True)
        growth = np.where(is_pivot[:, None], pivot, shares) - boxes.low[:, None]
        for place, sizes, capacities in self.growth_rows:
            price = prices[:, place, None]
            growth_of_set = lowered(growth, 32) @ self.holding.T
            products.append(_Product(growth_of_set, (price * sizes)[:, None]))
            room_worth += (raised(growth, 32) * (price * capacities)[:, None]).sum(axis=2)

        if with_costs:
            value, rise = self._lines_below_costs(misses, base, offset)
            level = level + value + self.charges
            products.append(rise)
            room_worth -= lowered(self.others_cost, 4)

        totals = np.empty(room_worth.shape)
        for corner in range(shares.shape[1]):
            tick()
            paid = level.copy()
            for product in products:
                paid += product.by_corner[:, corner, :, None] * product.by_item
            totals[:, corner] = lowered(paid.min(axis=1), len(self.items) + 2).sum(axis=1)
        return boxes.least(totals - room_worth)

    def _lines_below_costs(
        self, misses: Interval, base: Bools, offset: Floats
    ) -> tuple[Floats, _Product]:
        """A line below each choice's cost: its value at one m, and its rise to each corner."""
        # Any m will do to touch at. This one is in the range, and towards its top if it is wide.
        ratio = np.where(misses.hi > 0, misses.lo / misses.hi, 1)
        touch = np.minimum(misses.hi * (1 + ratio * ratio) / (1 + ratio), 1)
        touch_offset = touch.swapaxes(1, 2) - base
        furthest = np.abs(offset).max(axis=1) + np.abs(touch_offset[:, 0])
        value, slope, error = self.costs.tangent(touch)
        value = value - error * furthest[..., None]

        too_steep = ~(error < HUGE)
        if too_steep.any():  # the cost of the hits falls with m, so its value at the top will do
            of_hits = self.costs.less(self.costs.fetch).at(exact(misses.hi))
            value = np.where(too_steep, down(of_hits, 8), value)
            slope = np.where(too_steep, 0, slope)

        # An item's own range of m may cut a set's short. If the cost rises from that end into what
        # is left, its value there is a level line below it.
        for end, inwards, cuts_short in (
            (self.least_miss, 1, misses.lo < self.least_miss),
            (self.most_miss, -1, misses.hi > self.most_miss),
        ):
            if cuts_short.any():
                at_end = self.costs.tangent(end)
                level = cuts_short & (inwards * at_end.slope > at_end.error)
                value, slope = np.where(level, at_end.value, value), np.where(level, 0, slope)
        return value, _Product(offset - touch_offset, slope)


# Leaves that leave the limits out, for any number of items


class _Gaps(NamedTuple):
    """Stretches of m that no set of caches reaches within a box, and the items whose best is there.

    Attributes:
        box: the box that each gap is of.
        place: how many of the box's sets lie below it, less one.
        first, stop: the run of items, in order of their best m.
        edges: its lower and its upper end, each as a column.
    """

    box: Ints
    place: Ints
    first: Ints
    stop: Ints
    edges: tuple[Floats, Floats]


class _PlainLeaves:
    """Both bounds, with no limits and so no prices.

    Every item pays at least its cost at its best m, and the total of that is the same in each box.
    Only an item whose best m lies in a gap between the sets' ranges pays more. Under the interval
    bound it pays its cost at the cheaper edge of the gap. Under the corner bound, every set on one
    side of the gap gets the tangent at that edge, on which the set nearest to the gap is cheapest.

    With the items in order of their best m, each gap holds a run of them. Under the linear ageing
    cost, running sums then price a whole run at once.
    """

    price_count = 0

    def __init__(self, costs: Costs, shape: _Shape) -> None:
        if not isinstance(costs, RefreshOnMiss):
            raise OutOfReach("it is for copies that are refreshed only by a miss")
        never_cached = exact(costs.fetch[~costs.may_gain]).sum()
        costs = costs[costs.may_gain]
        costs = costs[costs.weight * costs.churn > _LEAST_AGE]
        if not costs.linear:  # then each item is priced in each box
            costs = costs.merged()
        best = costs.best_miss()
        order = np.argsort(best.lo)
        self.costs, best = costs[order], best[order]
        #: Two rising arrays between which each item's best m lies, with a margin.
        self.best = Interval(
            best.lo * (1 - _MARGIN), np.maximum.accumulate(best.hi) * (1 + _MARGIN)
        )
        least = self.costs.least(best, 0.0, 1.0)
        self.total_at_best = (never_cached + exact(least).sum()).lo
        self.least_before = _sums_before(least)
        # The linear cost is b·m + a·(1/m − 1). Along the order, a tends to rise and b to fall, so
        # each is summed from its small end.
        self.a_before = _sums_before(down(self.costs.weight * self.costs.churn, 1))
        self.b_from = _sums_before(self.costs.fetch[::-1])[::-1]
        self.at_once = max(8 * PIECE // (4**shape.width + (0 if costs.linear else len(order))), 1)

    def bounds(self, boxes: Boxes, prices: Floats, goal: float) -> Floats:
        """What each leaf proves."""
        bounds, has_corners = np.empty(len(boxes.pivot)), boxes.pivot >= 0
        if not has_corners.all():
            totals = self._totals(boxes.take(~has_corners), at_corners=False)
            bounds[~has_corners] = totals[:, 0] - UNDERFLOW
        if has_corners.any():
            cornered = boxes.take(has_corners)
            bounds[has_corners] = cornered.least(self._totals(cornered, at_corners=True))
        return bounds

    def _totals(self, boxes: Boxes, *, at_corners: bool) -> Floats:
        """At most what all the items pay, by box and corner; or by box, in one column."""
        misses, width = boxes.misses(), boxes.width
        order = np.argsort(misses.lo, axis=1)
        gaps = self._gaps(misses, order)
        nearest = _nearest_at_corners(boxes, order, gaps) if at_corners else gaps.edges
        if self.costs.linear:
            paid = self._paid_by_sums(gaps, nearest)
        else:
            paid = self._paid_by_item(gaps, nearest, at_corners=at_corners)
        # Only the additions within a run are rounded differently in the two running sums.
        error = (gaps.stop - gaps.first + 4) * ROUNDING
        at_best = self.least_before[gaps.stop] * (1 + error) - self.least_before[gaps.first]
        extra = lowered(paid, 2 * width) - at_best[:, None] * (1 + 2 * width * ROUNDING)
        totals = np.full((len(order), extra.shape[1]), lowered(self.total_at_best, width))
        np.add.at(totals, gaps.box, extra)
        return totals

    def _gaps(self, misses: Interval, order: Ints) -> _Gaps:
        """The gaps that hold an item. ``order`` sorts each box's sets by their least m."""
        lower = np.maximum.accumulate(np.take_along_axis(misses.hi, order, axis=1), axis=1)[:, :-1]
        upper = np.take_along_axis(misses.lo, order, axis=1)[:, 1:]
        box, place = np.nonzero(lower < upper)
        first = self.best.lo.searchsorted(lower[box, place], "right")
        stop = self.best.hi.searchsorted(upper[box, place])
        box, place, first, stop = (field[first < stop] for field in (box, place, first, stop))
        return _Gaps(box, place, first, stop, (lower[box, place, None], upper[box, place, None]))

    def _paid_by_sums(self, gaps: _Gaps, nearest: tuple[Floats, Floats]) -> Floats:
        """What each gap's items pay under the linear cost.

        The tangent at an edge e is b·m + a·age, where age = 2/e − m/e² − 1. Which side is cheaper
        depends only on an item's best m, √(a/b). So the run divides in two where the sides tie.
        """
        ages = []
        for edge, miss in zip(gaps.edges, nearest, strict=True):
            touch = np.maximum(edge, 1e-250)
            ages.append(lowered(2 / touch, 4) + lowered(-miss / touch / touch, 4) + lowered(-1, 4))
        age_difference = np.abs(ages[0] - ages[1])
        tie = np.sqrt(np.abs(nearest[1] - nearest[0])) / np.sqrt(age_difference)
        first, stop = gaps.first[:, None], gaps.stop[:, None]
        tied_first = self.best.hi.searchsorted(tie).clip(first, stop)
        tied_stop = self.best.lo.searchsorted(tie, "right").clip(tied_first, stop)

        # Items too near to the tie to tell all take one side, which costs them almost nothing more.
        sum_error = len(self.a_before) * ROUNDING
        tied_a = self.a_before[tied_stop] - self.a_before[tied_first] * (1 - sum_error)
        total = np.where(tied_first < tied_stop, -tied_a * 8 * _MARGIN * age_difference, 0)
        for start, end in ((first, tied_first), (tied_first, tied_stop), (tied_stop, stop)):
            error = np.where(start < end, (end - start + 8) * ROUNDING, 0)
            a, a_error = self.a_before[end] - self.a_before[start], error * self.a_before[end]
            b, b_error = self.b_from[start] - self.b_from[end], error * self.b_from[start]
            sides = (
                _least_product(b, b_error, miss) + _least_product(a, a_error, age)
                for miss, age in zip(nearest, ages, strict=True)
            )
            total += lowered(np.minimum(*sides), 4)
        return total

    def _paid_by_item(
        self, gaps: _Gaps, nearest: tuple[Floats, Floats], *, at_corners: bool
    ) -> Floats:
        """What each gap's items pay under any other cost."""
        totals, lengths = np.zeros(nearest[0].shape), gaps.stop - gaps.first
        gap_of = np.repeat(np.arange(len(lengths)), lengths)
        item_of = np.arange(len(gap_of)) + (gaps.stop - np.cumsum(lengths))[gap_of]
        for some in pieces(len(gap_of), np.size(totals, 1) // 2):
            gap, item = gap_of[some], item_of[some]
            costs, sides = self.costs[item, None], []
            for edge, miss in zip(gaps.edges, nearest, strict=True):
                if at_corners:
                    touch = np.maximum(edge[gap], 1e-20 * self.best.lo[item, None])  # or overflow
                    line, step = costs.tangent(touch), miss[gap] - touch
                    sides.append(line.value + line.slope * step - line.error * np.abs(step))
                else:
                    sides.append(costs.at(exact(edge[gap])))
            paid = lowered(np.minimum(*sides), lengths[gap, None])
            starts = np.flatnonzero(np.diff(gap, prepend=-1))
            totals[gap[starts]] += np.add.reduceat(paid, starts)
        return totals


def _nearest_at_corners(boxes: Boxes, order: Ints, gaps: _Gaps) -> tuple[Floats, Floats]:
    """By gap and corner: the largest m of the sets below the gap, and the least of those above."""
    lacking = lacking_caches(boxes.width)[order]
    pivot_lacks = lacking @ boxes.is_pivot()[..., None] > 0
    summed = np.where(pivot_lacks, 1 - lacking, lacking) @ boxes.corners().swapaxes(1, 2)
    miss, error = np.where(pivot_lacks, 1 - summed, summed), boxes.error * (summed + pivot_lacks)
    largest_so_far = np.maximum.accumulate(miss + error, axis=1)
    least_from = np.minimum.accumulate((miss - error)[:, ::-1], axis=1)[:, ::-1]
    return largest_so_far[gaps.box, gaps.place], least_from[gaps.box, gaps.place + 1]


def _sums_before(values: Floats) -> Floats:
    return np.append(0.0, np.cumsum(values))


def _least_product(total: Floats, error: Floats, factor: Floats) -> Floats:
    """At most the product, for a total that is not negative and is known to within ``error``."""
    return np.where(factor > 0, (total - error).clip(0), total + error) * factor
