"""Branch and bound for limits on copies, in a relaxation that only counts each item's copies.

``storage`` counts copies already. Capacities are relaxed to their sum, and a rule or a charge to
the least that a copy adds to it. All caches are then alike, so one order of the shares does for all
K!. Of the sets with the same number of caches, an item only ever wants the cheapest, so prices are
found on a table of K + 1 choices in place of 2^K.

With many caches, only the J largest shares are branched on. The others are the *tail*, and their
total T is one more share. None of them exceeds the least of the J, s, so j copies in the tail add a
hit ratio of at most j·s, and at most T. The item may take any amount up to that, as though the tail
were divided to suit it alone. So the work does not depend on K, and the bound holds for every K.

Either j·s or T alone gives a valid bound. Each box takes j·s for fewer than n copies, and T for n
or more, with a small n of its own. The rest is as in ``lagrangian``: tangents, prices and corners.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from freshopt.core.search import Search
from freshopt.core.validate import Floats, Ints
from freshopt.methods.fast.split_search import dual
from freshopt.methods.fast.split_search.aggregation import Aggregates
from freshopt.methods.fast.split_search.lagrangian import limit_prices, touch_point
from freshopt.methods.fast.split_search.local_search import alternate, typical_cost
from freshopt.methods.fast.split_search.pooled import PooledProblem, least_weights
from freshopt.methods.fast.split_search.ranking import rank_items
from freshopt.methods.fast.split_search.splits import (
    ROUNDING,
    Boxes,
    Layout,
    SplitSpace,
    lacking_caches,
    least_in_box,
    padded,
)
from freshopt.methods.fast.split_search.tree import NodeBounds, Nodes, SplitTree

#: The most shares of a box, the tail's included. The work on a box grows fourfold with each.
_MOST_SHARES = 6
#: Up to this many caches, a tree without a tail is so quick that none with a tail comes first.
_NO_TAIL = 4
#: A box's n is 2, and then 3, once T is more than these multiples of s throughout it. A higher n
#: would be tighter at a single split, but its tangents would reach below a miss share of 0.
_TAIL_RATIOS = np.array([1.1, 3.0])
#: The points of the aggregates' first grid for each factor of e, and the most aggregates.
_FIRST_DENSITY, _MOST_AGGREGATES = 6.0, 1500
#: Newton's steps for a box, which starts from its parent's prices, and for a split.
_BOX_STEPS, _SPLIT_STEPS = 1, 50
#: Entries of the table of sets, corners and aggregates that are worked on at once.
_BLOCK_CELLS = 2**20


def ever_finer(search: Search, pool: PooledProblem) -> Iterator["CountingTree"]:
    """Trees that branch on ever more shares, for as long as the gap is open."""
    form, count = search.problem.form, search.problem.caches.count or 0
    if search.finished or search.policy is None or not form.cost.linear:
        return  # aggregates give a true bound only under the linear cost
    if not (pool.rows_on_copies or form.charges):
        return
    counted = _Counted(search, pool)
    if not counted.items.size:
        return  # only rules, which it leaves out, call for any copy
    with_tail = range(2, min(count - 1, _MOST_SHARES)) if count > _NO_TAIL else ()
    for largest in (*with_tail, *([count] if count <= _MOST_SHARES else [])):
        if search.finished or counted.on_grid(_FIRST_DENSITY).size > _MOST_AGGREGATES:
            return
        yield CountingTree(search, counted, largest)


class _Counted:
    """The relaxed problem. Limits on misses keep the prices that they have at the best split.

    Attributes:
        items: those worth caching. Their weights are what a copy uses of each row, and its charge.
        room: that of each row.
        constant: the rest of the bound.
    """

    def __init__(self, search: Search, pool: PooledProblem) -> None:
        form, shifted = search.problem.form, pool.shifted(pool.on_misses(search.prices))
        worth = shifted.cost.worth_caching
        cost, uncached = shifted.cost[worth], shifted.cost.b[~worth]
        weights = [least_weights(row, len(form))[worth] for row, _ in pool.rows_on_copies]
        charges = (least_weights(term, len(form))[worth] for term in form.charges)
        charge = sum(charges, np.zeros(len(cost)))
        least, most = np.zeros(len(cost)), np.ones(len(cost))  # any miss share is allowed
        no_marks = np.zeros((0, len(cost)), bool)
        self.items = Aggregates(cost, np.array([*weights, charge]), least, most, no_marks)
        self.room = np.array([room for _, room in pool.rows_on_copies])
        self.constant = shifted.constant + uncached.sum() - ROUNDING * np.abs(uncached).sum()
        self.rounding = 4 * ROUNDING + len(cost) * 2.0**-50
        self.search, self.fields, self.ranking = search, shifted.fields, rank_items(search, cost)
        self._grids: dict[float, Aggregates] = {}

    def on_grid(self, density: float) -> Aggregates:
        """The items' aggregates on one grid."""
        if density not in self._grids:
            self._grids[density] = self.items.on_grid(density, self.search)
        return self._grids[density]


class CountingTree(SplitTree):
    """The tree over the ``largest`` shares. Its ceiling starts at the best policy's split.

    Most boxes are far from the cutoff, on one side or the other. So each is bounded on a coarse
    grid, and on a fine one only if what the coarse one loses might close it.
    """

    def __init__(self, search: Search, counted: _Counted, largest: int) -> None:
        assert search.policy is not None
        self._counted, self._layout = counted, Layout(search.problem)
        self._has_tail = has_tail = largest < self._layout.count
        is_tail = np.arange(largest + has_tail) == largest
        max_share = np.where(is_tail, 1.0, self._layout.share_bounds[1])
        space = SplitSpace(is_tail.astype(int), 0.0, max_share)
        super().__init__(search, space, {**counted.fields, "largest": largest, "tail": has_tail})
        self.rounding, self.price_count = 10 * counted.rounding, len(counted.room) + has_tail
        self.root_state = dual.first_state(len(counted.room) + 1)

        shares = padded(-np.sort(-search.policy.split), self._layout.count)
        split = np.append(shares[:largest], shares[largest:].sum())[None, : space.count]
        self._coarse = self._fine = _Bounder(counted, counted.on_grid(_FIRST_DENSITY), largest)
        (coarse,) = self._coarse.at_splits(split, self.root_state)
        self.ceiling = coarse
        while (density := 2 * self._fine.items.density) < np.inf:
            if counted.on_grid(density).size > _MOST_AGGREGATES:
                break
            self._fine, before = _Bounder(counted, counted.on_grid(density), largest), self.ceiling
            (self.ceiling,) = self._fine.at_splits(split, self.root_state)
            still_lost = abs(self.ceiling - before) / 3  # a doubling leaves a quarter of the loss
            if still_lost < max(search.target_gap * search.cost, search.cost - self.ceiling) / 8:
                break
        self._coarse_loss = 2 * abs(self.ceiling - coarse)  # it varies from split to split

    @property
    def batch(self) -> int:
        cells = 2 ** (2 * self.space.count - 1) * self._coarse.items.size
        return int(np.clip(_BLOCK_CELLS // (cells + 1), 2, 512))

    def bound(self, nodes: Nodes) -> NodeBounds:
        goal, state = self.cutoff, dual.for_children(nodes.state)
        found = self._coarse.of_boxes(nodes.boxes, state, goal)
        near = np.flatnonzero((goal - self._coarse_loss < found.value) & (found.value < goal))
        if len(near):
            finer = self._fine.of_boxes(nodes.boxes.take(near), found.state[near], goal)
            for old, new in zip(found, finer, strict=True):
                old[near] = new
        saved = found.prices
        if self._has_tail:  # the proof has each leaf's n after its prices
            saved = np.column_stack([saved, found.tail_copies])
        return NodeBounds(found.value, np.ones(len(saved), bool), saved, found.state)

    def choose(self, nodes: Nodes) -> Ints:
        return self.space.share_to_cut(nodes.boxes, self._counted.ranking.uncertainty(nodes.boxes))

    def improve(self, nodes: Nodes) -> None:
        search, nodes = self.search, nodes.take(np.argsort(nodes.bound)[:8])
        centres = nodes.boxes.centres()
        values = self._fine.at_splits(centres, nodes.state, self.ceiling)
        best, before = values.argmin(), self.ceiling
        self.ceiling = min(values[best], before)
        much_lower = before - self.ceiling > search.target_gap * search.cost / 8
        if much_lower and self.ceiling < self.wanted and not self._has_tail:
            alternate(search, self._layout.placed(centres[best][: len(self._layout)]), exactly=True)


class _CountedBounds(NamedTuple):
    """For each box: its bound, the prices and the n that gave it, and the state to go on from."""

    value: Floats
    prices: Floats
    tail_copies: Ints
    state: dual.State


class _Bounder:
    """The relaxation's Lagrangian bound, from the aggregates of one grid."""

    def __init__(self, counted: _Counted, items: Aggregates, largest: int) -> None:
        self._counted, self.items, self._largest = counted, items, largest
        self._weights, self._charge = items.weights[:-1], items.weights[-1]
        self._b_and_a = np.array([items.cost.b, items.cost.a])
        self._best_miss = items.cost.best_miss()
        # As in ``lagrangian``, the overshoot is one more row, which the items do not use.
        use = np.vstack([self._weights, np.zeros(items.size)])[:, None]
        row_unit = 10 * np.minimum(counted.room, self._weights.sum(axis=1) * largest)
        row_unit = np.append(np.where(row_unit > 0, row_unit, 1.0), 1.0)
        stake, search = self._b_and_a.sum(axis=0) + self._charge, counted.search
        self._dual = dual.SmoothedDual(search, use, row_unit, stake, typical_cost(search))

    def of_boxes(self, boxes: Boxes, state: dual.State, goal: float) -> _CountedBounds:
        """A true bound on each box. It is raised no further than the goal."""
        return self._bounds(boxes, boxes.corners(), state, goal, 5e-3, _BOX_STEPS)

    def at_splits(self, splits: Floats, state: dual.State, goal: float = np.inf) -> Floats:
        """The bound at each of some single splits."""
        search, state = self._counted.search, dual.for_elsewhere(state, len(splits))
        goal, tolerance = min(goal, 2 * search.cost), max(search.target_gap / 50, 1e-9)
        boxes = Boxes(splits, splits)
        return self._bounds(boxes, splits[:, None], state, goal, tolerance, _SPLIT_STEPS).value

    @np.errstate(all="ignore")
    def _bounds(
        self,
        boxes: Boxes,
        corners: Floats,
        state: dual.State,
        goal: float,
        tolerance: float,
        steps: int,
    ) -> _CountedBounds:
        counted, overshoot = self._counted, boxes.overshoot(corners)
        aim = (goal - counted.constant) * (1 + 2 * counted.rounding)
        prices = np.empty((len(state), len(counted.room)))
        found = _CountedBounds(np.empty(len(state)), prices, self._tail_copies(boxes), state.copy())
        for n in np.unique(found.tail_copies):
            some = np.flatnonzero(found.tail_copies == n)
            cost = self._costs(boxes.take(some), corners[some], n)
            copies = np.broadcast_to(np.arange(cost.shape[2])[:, None] * 1.0, (*cost.shape[:3], 1))
            room = np.broadcast_to(counted.room, (*cost.shape[:2], len(counted.room)))
            choices = dual.Choices(cost, copies, np.dstack([room, -overshoot[some]]))
            best = self._dual.maximise(choices, state[some], aim, tolerance, steps)
            prices[some], found.state[some] = limit_prices(best.prices), best.state

            cost += copies * (prices[some] @ self._weights)[:, None, None]
            paid, worth = cost.min(axis=2), (prices[some] @ counted.room)[:, None]
            error = counted.rounding * (np.abs(paid).sum(axis=2) + np.abs(worth))
            totals = paid.sum(axis=2) - worth - error
            totals[~np.isfinite(totals)] = -np.inf
            found.value[some] = least_in_box(totals, overshoot[some]) + counted.constant
        return found

    def _tail_copies(self, boxes: Boxes) -> Ints:
        """The n of each box, or 0 if there is no tail."""
        if boxes.low.shape[1] == self._largest:
            return np.zeros(len(boxes.low), int)
        smallest, tail = boxes.high[:, self._largest - 1], boxes.low[:, self._largest]
        return 1 + (tail[:, None] > smallest[:, None] * _TAIL_RATIOS).sum(axis=1)

    def _costs(self, boxes: Boxes, corners: Floats, n: int) -> Floats:
        """At most the least cost, by box, corner, number of copies from 0 to J + n, and item."""
        largest, lacking = self._largest, lacking_caches(corners.shape[2])
        # From here on the first axis goes over the sets, and then come the boxes and the corners.
        miss = np.moveaxis(corners @ lacking.T, 2, 0)
        error = ROUNDING * (np.abs(miss) + (lacking @ boxes.pivot.T)[..., None])
        low, high = (ends.T[..., None] for ends in boxes.miss_ranges())
        # The tail holds the item in the first half of the sets, and lacks it in the second.
        with_tail, without = slice(2**largest), slice(-(2**largest), None)
        held, last = largest - lacking_caches(largest).sum(axis=1), largest - 1

        cost = np.full((*corners.shape[:2], largest + n + 1, self.items.size), np.inf)
        for j in range(n + 1):
            # The least miss share that each set allows with j copies in the tail, and its range.
            sets = with_tail if 0 < j == n else without
            least, bottom, top = miss[sets] - error[sets], low[sets], high[sets]
            if 0 < j < n:
                least = least - j * corners[..., last]
                bottom = np.maximum(bottom - j * boxes.high[:, last, None], low[with_tail])
                top = np.maximum(top - j * boxes.low[:, last, None], bottom)
            touch = touch_point(bottom, top)
            lines = _tangent(touch, least, 2 * error[sets])
            if j:
                # The item may also miss more than that. Up to the top of the range, the tangent is
                # least at one end. Beyond it, the item's best does not depend on the split.
                most = np.maximum(high[without], top)
                beyond = self.items.cost(self._best_miss.clip(top, most)) * (1 - ROUNDING)
                at_top = _tangent(touch, top, 0.0)[:, :, 0] @ self._b_and_a
                missing_more = np.minimum(at_top, beyond)
            for count in range(largest + 1):
                own = lines[held == count]
                by_set = (own.reshape(-1, 2) @ self._b_and_a).reshape(*own.shape[:3], -1)
                cheapest = by_set.min(axis=0)
                if j:
                    otherwise = missing_more[held == count].min(axis=0)
                    np.minimum(cheapest, otherwise[:, None], out=cheapest)
                np.minimum(cost[:, :, count + j], cheapest, out=cost[:, :, count + j])
        if self._charge.any():
            cost += np.arange(largest + n + 1)[:, None] * self._charge
        return cost


def _tangent(touch: Floats, miss: Floats, error: Floats | float) -> Floats:
    """At most the factors of b and of a in the tangent to b·m + a/m − a, along a new last axis.

    It is taken at a miss share that is from ``miss`` to ``error`` more.
    """
    touch = np.maximum(touch, 1e-100)
    ratio = (miss + error) / touch
    age = (2 - ratio - ROUNDING * (3 + np.abs(ratio))) / touch - 1
    return np.stack([miss, age], axis=-1)
