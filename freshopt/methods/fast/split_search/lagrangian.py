"""The Lagrangian bound on a box of splits, under limits.

A *row* is a limit on a sum over the items. Add price × (use − allowed) to the cost, for each row.
If a policy keeps the rows, that term is at most 0, so the least of the new cost is a lower bound.
And each item can now choose its set of caches alone. Replace its cost in each set by a tangent,
which lies below it. Every choice is then linear in the split, so the sum of the items' cheapest
choices is concave, and the corners of the box bound it. Any prices give a bound; ``dual`` finds
good ones.

To keep the table of choices small, a choice is described by a few *features*, in which every row
and charge is linear:

    COPIES   a 1 for each cache that holds the item
    MISS     its miss share
    GROWTH   how far the shares of those caches are above their least in the box, in total

The last serves one more row for each limit on every cache, such as ``capacity``. Let low[k] be the
least share of cache k in the box. Every policy there that keeps the limit has

    Σ_k (share[k] − low[k]) · (used[k] − allowed[k]) ≤ 0

This McCormick product lets a cache's room be worth more as its share grows, which a fixed price for
each cache cannot.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import Row
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.methods.fast.presolve import Groups
from freshopt.methods.fast.rows import Factored, Rows
from freshopt.methods.fast.split_search import dual
from freshopt.methods.fast.split_search.aggregation import Aggregates
from freshopt.methods.fast.split_search.dual import Choices, Maximum, SmoothedDual, State
from freshopt.methods.fast.split_search.local_search import Derivatives
from freshopt.methods.fast.split_search.splits import (
    ROUNDING,
    TINY,
    UNDERFLOW,
    Boxes,
    lacking_caches,
    least_in_box,
)
from freshopt.methods.fast.split_search.tree import Copies, NodeBounds

#: The places of the features.
COPIES, MISS, GROWTH = slice(-2), -2, -1
#: The places of the prices that ``dual`` finds. It treats "the pivot's overshoot is at most 0" as
#: one more row, or it would tune the prices to corners that no split is near. That row's price is
#: not used in the bound, as ``least_in_box`` allows for the overshoot exactly.
_LIMITS, _OVERSHOOT = slice(-1), -1

#: Entries of the table of choices that are worked on at once; more would leave the cache.
BLOCK_CELLS = 2**18
#: A split whose bound is this many times a typical cost is taken to have no policy.
_HOPELESS = 1e20
#: The checker takes no price to be higher than this, lest it overflow.
_HIGHEST_PRICE = 1e180
#: A line that is steeper or higher than this could overflow, so a flat one takes its place.
_HUGE = 1e290
#: Newton's steps for a box, which starts from its parent's prices, and for a split.
_BOX_STEPS, _SPLIT_STEPS = 10, 50
#: A box that cannot be closed gets its bound only this closely, as it is about to be cut.
_BOX_TOLERANCE = 5e-3


def limit_prices(prices: Floats) -> Floats:
    """Of the prices that were found for some boxes, those of the limits."""
    return prices[:, _LIMITS]


# The rows, by feature


class _Limit(NamedTuple):
    """The rows of one limit. Item n uses Σ_v factors[i, f, v]·weights[v, n] of row i for feature f.

    Attributes:
        room, room_by_share, typical: as in :class:`FeatureRows`, for these rows.
    """

    weights: Floats
    factors: Floats
    room: Floats
    room_by_share: Floats
    typical: float


class FeatureRows:
    """The rows, charges and restrictions of some groups, where only some caches hold copies.

    Each coefficient is kept as a few vectors of weights by item, times factors by feature.
    Aggregation adds up the weights and leaves the factors, so the methods take any aggregates.

    Attributes:
        items: an exact aggregate for each group.
        other_cost: that of the items that are in no group.
        holding: by set and cache, a 1 if the set has the cache.
        room: what each row allows, in the order of a saved leaf's prices.
        room_by_share: by cache and row, what a share adds to that as it grows.
        row_unit: a typical amount of each row.
    """

    def __init__(self, groups: Groups, caches: Ints) -> None:
        form, shared = groups.form, Rows(groups.form)
        self.count, self._caches, self.other_cost = len(caches), caches, groups.other_cost
        self.holding = 1 - lacking_caches(self.count)
        limits = [self._limit(shared, row, at, groups.room[at]) for row, at in form.row_slices()]
        self.room = np.concatenate([[], *(limit.room for limit in limits)])
        self.room_by_share = np.hstack(
            [np.zeros((self.count, 0)), *(limit.room_by_share for limit in limits)]
        )

        # The vectors of weights are those of each limit in turn, and then those of the charges.
        charge_weights, charge_factors = self._vectors(shared.charges, place=0)
        weights = [vector for limit in limits for vector in limit.weights]
        self._charge_factors = np.pad(charge_factors[COPIES], ((0, 0), (len(weights), 0)))
        weights += list(charge_weights)
        self._factors = np.zeros((len(self.room), self.count + 2, len(weights)))
        row, vector = 0, 0
        for limit in limits:
            rows, _, vectors = limit.factors.shape
            self._factors[row : row + rows, :, vector : vector + vectors] = limit.factors
            row, vector = row + rows, vector + vectors

        restrictions = list(self._restrictions(groups, limits))
        self.items = Aggregates.of(groups, weights, [marked for marked, _ in restrictions])
        self._barred = np.reshape([sets for _, sets in restrictions], (-1, len(self.holding))) * 1.0

        typical = np.array([limit.typical for limit in limits for _ in limit.room])
        most = np.abs(self._factors).sum(axis=1) @ np.abs(self.items.weights).sum(axis=1)
        typical = np.minimum(np.abs(typical), 10 * most)
        self.row_unit = np.where(typical > 0, typical, np.where(most > 0, most, 1.0))

    def cells(self, items: Aggregates) -> int:
        """The entries in one box's table of choices: corners, times sets, times items."""
        return 2 ** (self.count - 1) * 2**self.count * items.size

    def use(self, items: Aggregates) -> Floats:
        """What a unit of each feature uses, by row, feature and item."""
        return self._factors @ items.weights

    def paid(self, items: Aggregates, prices: Floats) -> Floats:
        """At most what a unit of each feature pays, by row of prices, feature and item."""
        rates = np.tensordot(prices, self._factors, 1)
        sizes = np.tensordot(prices, np.abs(self._factors), 1)
        return rates @ items.weights - ROUNDING * sizes @ np.abs(items.weights)

    def charges(self, items: Aggregates) -> Floats:
        """At most the charges, by set and item; infinite where the set is barred."""
        factors, weights = self._charge_factors, items.weights
        by_cache = factors @ weights - ROUNDING * np.abs(factors) @ np.abs(weights)
        return np.where(self._barred.T @ items.marks > 0, np.inf, self.holding @ by_cache)

    def _limit(self, shared: Rows, row: Row, at: slice, room: Floats) -> _Limit:
        """A limit's rows.

        The unit of one on copies is ten times its room, which the prices' first steps are tuned to.
        """
        count, feature = self.count, np.eye(self.count + 2)[..., None]
        fixed = np.zeros((count, 1))
        if row.counts == "misses":
            weights = shared.on_misses[:, at].toarray().T
            left = room + ROUNDING * np.abs(row.room)  # other items' misses were taken off
            return _Limit(weights, feature[[MISS]], left, fixed, room[0])
        if row.counts == "copies":
            weights, factors = self._vectors(shared.on_copies, at.start)
            return _Limit(weights, factors[None], room, fixed, 10 * room[0])
        # A row for each cache, and then the McCormick product.
        (weights,) = (weights[None] for places, weights in shared.each_cache if places == at)
        room, factors = room[self._caches], feature[[*range(count), GROWTH]]
        by_share = np.column_stack([np.zeros((count, count)), room])
        return _Limit(weights, factors, np.append(room, 0.0), by_share, 10 * np.abs(room).sum())

    def _vectors(self, sums: Factored, place: int) -> tuple[Floats, Floats]:
        """One sum over copies, as weights by vector and item, and factors by feature and vector."""
        own = np.flatnonzero(sums.place == place)
        weights, patterns = sums.weights[:, own], sums.patterns[own][:, self._caches]
        if len(own) <= self.count:
            weights, factors = weights.toarray().T, patterns.T
        else:  # a vector for each cache is then fewer
            weights, factors = (weights @ patterns).T, np.eye(self.count)
        return weights, np.pad(factors, ((0, 2), (0, 0)))

    def _restrictions(self, groups: Groups, limits: list[_Limit]) -> Iterator[tuple[Bools, Bools]]:
        """Pairs of some items and some sets: those items may not have those sets."""
        form = groups.form
        for row, limit in zip(form.rows, limits, strict=True):
            if row.counts != "misses" and not row.signed:
                for cache in range(self.count):  # a copy that is too large by itself
                    own = cache if row.counts == "each cache" else 0
                    too_large = limit.factors[own, cache] @ limit.weights > limit.room[own]
                    if too_large.any():
                        yield too_large, self.holding[:, cache] > 0
        for part in form.copy_ranges:
            marked = np.zeros(len(form), bool)
            marked[part.items] = True
            counted = np.ones(self.count) if part.caches is None else part.caches[self._caches]
            held = self.holding @ counted
            yield marked, (held < part.least) | (held > part.most)


# The table of choices


@np.errstate(all="ignore")
def _choices(
    rows: FeatureRows, items: Aggregates, where: Boxes | Floats, copies: Copies | None
) -> Choices:
    """The table for some boxes, or for some single splits."""
    boxes = where if isinstance(where, Boxes) else Boxes(where, where)
    corners = where.corners() if isinstance(where, Boxes) else where[:, None]
    holding, lacking = rows.holding, lacking_caches(rows.count)
    miss, growth = corners @ lacking.T, boxes.growth(corners)
    features = np.empty((*miss.shape, rows.count + 2))
    features[..., COPIES] = holding
    features[..., MISS], features[..., GROWTH] = miss, growth @ holding.T
    allowed = rows.room + growth @ rows.room_by_share
    allowed = np.append(allowed, -boxes.overshoot(corners)[..., None], axis=2)

    low, high = boxes.miss_ranges()
    touch = touch_point(low, high)
    # Below, end − start is just miss − touch. But for a set that lacks the pivot, miss is 1 less a
    # hit ratio whose digits would be lost if it were tiny, so 1 is taken off both terms first.
    lacks_pivot = (boxes.pivot @ lacking.T > 0)[:, None]
    end = np.where(lacks_pivot, -(corners @ holding.T), miss)
    start = np.where(lacks_pivot, touch[:, None] - 1, touch[:, None])
    distance = np.abs(end).max(axis=1) + np.abs(start[:, 0])

    level, slope = _lines(items, *(by_set[..., None] for by_set in (touch, low, high, distance)))
    level += rows.charges(items)
    if copies is not None and copies.size:
        # With +1 for held and −1 for not, a set that agrees with all d decided copies scores d.
        decided = copies.reshape(len(copies), -1, rows.count).swapaxes(1, 2)
        agreements = (2 * holding - 1) @ decided
        level[agreements < np.abs(decided).sum(axis=1)[:, None]] = np.inf
        level[_cannot_fit(rows, items, level < np.inf, low, high)] = np.inf
    return Choices(level[:, None] + slope[:, None] * (end - start)[..., None], features, allowed)


def touch_point(low: Floats, high: Floats) -> Floats:
    """Where a tangent touches: the mean of a range's ends, with each weighted by itself.

    That is the middle of a narrow range, which errs least. It is near the top of a range that
    starts near 0, where a tangent at the middle would be too steep.
    """
    ratio = np.where(high > 0, low / high, 1)
    return np.minimum(high * (1 + ratio * ratio) / (1 + ratio), 1)


def _lines(
    items: Aggregates, touch: Floats, low: Floats, high: Floats, distance: Floats
) -> tuple[Floats, Floats]:
    """The level at ``touch``, and the slope, of a line below each item's cost on each set's range.

    It stays below, rounding and all, as far as ``distance`` from there. Its level is infinite if
    the item may have no miss share in that range.
    """
    cost = items.cost
    slope, error = _slope(cost, touch)
    level = cost(touch) * (1 - ROUNDING) - error * distance
    if (overflows := ~(np.abs(level) + error / ROUNDING < _HUGE)).any():
        # The age cost never rises with the miss share, so that at the top of the range will do.
        level[overflows] = np.minimum(cost.age(high) / 2, _HUGE)[overflows]
        slope[overflows] = 0
    # If the item's own range ends within the set's, and its cost rises from that end inwards, then
    # its cost at that end is the bound.
    for end, inwards, beyond in ((items.least, 1, low), (items.most, -1, high)):
        if (cut_short := inwards * beyond < inwards * end).any():
            slope_at_end, error = _slope(cost, end)
            flat = cut_short & (inwards * slope_at_end > error)
            level = np.where(flat, np.minimum(cost(end) * (1 - ROUNDING), _HUGE), level)
            slope[flat] = 0
    low, high = np.maximum(low, items.least), np.minimum(high, items.most)
    level[(low > high) | ((high == 0) & cost.must_miss)] = np.inf
    return level, slope


def _slope(cost: PaperCost, miss: Floats) -> tuple[Floats, Floats]:
    """f′, and the most that it can be off by. Its two terms have opposite signs, and may cancel."""
    of_age = replace(cost, b=np.zeros(())).slope(miss)
    return cost.b + of_age, ROUNDING * (cost.b - of_age)


def _cannot_fit(
    rows: FeatureRows, items: Aggregates, possible: Bools, low: Floats, high: Floats
) -> Bools:
    """The choices that break a row even if every other item uses the least of it that it can."""
    found = np.zeros(possible.shape, bool)
    plain = np.flatnonzero(~rows.room_by_share.any(axis=0))  # not the McCormick products
    for use, room in zip(rows.use(items)[plain], rows.room[plain], strict=True):
        used = np.minimum(low[..., None] * use[MISS], high[..., None] * use[MISS])
        used += rows.holding @ (use[COPIES] - ROUNDING * np.abs(use[COPIES]))
        least = np.where(possible, used, np.inf).min(axis=1, keepdims=True)
        excess = used - least + least.sum(axis=2, keepdims=True) - room
        size = np.abs(used) + np.abs(least).sum(axis=2, keepdims=True) + abs(room)
        found |= excess > ROUNDING * size
    return found


# The bound


class BoxLagrangian:
    """Bounds on boxes, and estimates at single splits, with prices found for some aggregates.

    Attributes:
        unit: a typical cost.
        use: what a unit of each feature uses, by row, feature and aggregate.
        first_state: that from which prices are first sought.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, search: Search, rows: FeatureRows, aggregates: Aggregates, unit: float
    ) -> None:
        self._search, self.rows, self.aggregates, self.unit = search, rows, aggregates, unit
        self.count, self.use = rows.count, rows.use(aggregates)
        self.first_state = self._latest_state = dual.first_state(len(rows.room) + 1)
        cost, charges = aggregates.cost, np.nan_to_num(rows.charges(aggregates), posinf=0)
        stake = cost.b + np.minimum(cost.a, cost.b) + np.abs(charges).max(axis=0)
        use = np.append(self.use, np.zeros((1, *self.use.shape[1:])), axis=0)  # of the overshoot
        self._dual = SmoothedDual(search, use, np.append(rows.row_unit, 1), stake, unit)

    @np.errstate(all="ignore")
    def box_bounds(
        self, boxes: Boxes, state: State, goal: float, copies: Copies | None, by_items: bool = False
    ) -> NodeBounds:
        """A true bound on each box, which is infinite if the box holds no policy.

        Args:
            state: that of each box's parent.
            goal: a bound that is high enough. It is infinite for as long as no policy is known.
            by_items: let the aggregates only find the prices, and the items give the bound.
        """
        choices, prices = self.choices(boxes, copies), state["prices"]
        if len(self.rows.room):
            aim = self._aim(goal + 10 * ROUNDING * abs(goal))  # with the allowance to spare
            state = dual.for_children(state)
            found = self._dual.maximise(choices, state, aim, _BOX_TOLERANCE, _BOX_STEPS)
            prices, state = found.prices, found.state
        prices = limit_prices(prices).clip(max=_HIGHEST_PRICE)

        # At each corner, what the items pay; and what they would pay to the rows alone.
        box_count, corners, sets, _ = choices.cost.shape
        features = choices.features.reshape(box_count, corners * sets, -1)
        paid, paid_to_rows = np.zeros((2, box_count, corners))
        empty = np.zeros(box_count, bool)
        for items, cost in self._costs(choices, boxes, copies, by_items):
            to_rows = (features @ self.rows.paid(items, prices)).reshape(cost.shape)
            paid += self._total_of_cheapest(to_rows + cost)
            empty |= (cost[:, 0] == np.inf).all(axis=1).any(axis=1)  # an item has no set left
            if goal == math.inf:
                paid_to_rows += self._total_of_cheapest(np.where(cost < np.inf, to_rows, np.inf))

        worth, overshoot = self._worth(choices, boxes, prices), -choices.allowed[..., _OVERSHOOT]

        def least(totals: Floats) -> Floats:
            values = totals - worth
            return least_in_box(np.where(np.isfinite(values), values, -np.inf), overshoot)

        if goal == math.inf:  # without the costs, a positive bound shows that nothing fits
            empty |= least(paid_to_rows) > UNDERFLOW
        bounds = np.where(empty, np.inf, least(paid) + self.rows.other_cost * (1 - ROUNDING))
        return NodeBounds(bounds, np.ones(box_count, bool), prices, state)

    def at_splits(
        self,
        splits: Floats,
        state: State,
        tolerance: float,
        goal: float = math.inf,
        copies: Copies | None = None,
        steps: int = _SPLIT_STEPS,
    ) -> Maximum:
        """An estimate of the Lagrangian bound at each split, which is near its least cost.

        The ``reach`` of a split whose bound came to the goal is infinite, as it was not sought.
        """
        state, aim = dual.for_elsewhere(state, len(splits)), self._aim(goal)
        size, parts = max(BLOCK_CELLS // (2**self.count * self.aggregates.size + 1), 1), []
        for first in range(0, len(splits), size):
            self._search.check_time()
            some = slice(first, first + size)
            choices = self.choices(splits[some], None if copies is None else copies[some])
            parts.append(self._dual.maximise(choices, state[some], aim, tolerance, steps))
        bound, prices, reach, state = map(np.concatenate, zip(*parts, strict=True))
        reach = np.where(bound < aim, reach, np.inf)
        return Maximum(bound + self.rows.other_cost, prices, reach + self.rows.other_cost, state)

    def choices(self, where: Boxes | Floats, copies: Copies | None = None) -> Choices:
        """The aggregates' choices at the corners of some boxes, or at some splits."""
        return _choices(self.rows, self.aggregates, where, copies)

    def odds(self, where: Boxes | Floats, state: State, copies: Copies | None = None) -> Floats:
        """How likely each aggregate is to choose each set, by box or split, set and aggregate."""
        return self._dual.odds(self.choices(where, copies), state)

    def prices_on_misses(self, state: State) -> Floats:
        """What each aggregate pays to the rows for a miss share of 1, at each state's prices."""
        return limit_prices(state["prices"]) @ self.use[:, MISS]

    def costs(self, splits: Floats) -> Floats:
        """For local search: an estimate of the cost of each split, from the latest prices."""
        found = self.at_splits(splits, self._latest_state, 1e-5)
        if found.reach.min() < np.inf:
            self._latest_state = found.state[[found.reach.argmin()]]
        return found.bound

    @np.errstate(all="ignore")
    def derivatives(self, splits: Floats) -> Derivatives:
        """For local search: those of the costs with the prices added, weighted by the odds."""
        state = self.at_splits(splits, self._latest_state, 1e-5).state
        odds, miss = self.odds(splits, state), (splits @ lacking_caches(self.count).T).clip(TINY)
        cost, own = (
            self.aggregates.cost.plus(self.prices_on_misses(state)[:, None]),
            miss[..., None],
        )

        def by_set(terms: Floats) -> Floats:
            return np.where(odds > 1e-20, odds * terms, 0).sum(axis=2)

        sets = np.broadcast_to(np.arange(2**self.count), miss.shape)
        slope, curvature = own * cost.slope(own), own * own * cost.curvature(own)
        return Derivatives(sets, miss, by_set(slope), by_set(curvature))

    def _aim(self, goal: float) -> float:
        """The aggregates' part of a goal for the whole cost."""
        return min(goal - self.rows.other_cost, _HOPELESS * self.unit)

    def _costs(
        self, choices: Choices, boxes: Boxes, copies: Copies | None, by_items: bool
    ) -> Iterator[tuple[Aggregates, Floats]]:
        """Whatever gives the bound, with its choices' costs; the items come a block at a time."""
        items = self.rows.items
        if not by_items or self.aggregates is items:
            yield self.aggregates, choices.cost
            return
        size = max(4 * BLOCK_CELLS // math.prod(choices.cost.shape[:3]), 1)
        for first in range(0, items.size, size):
            self._search.check_time()
            some = items.take(slice(first, first + size))
            yield some, _choices(self.rows, some, boxes, copies).cost

    def _total_of_cheapest(self, paid: Floats) -> Floats:
        """At most the total of each item's cheapest choice, by box and corner."""
        least, rounding = paid.min(axis=2), ROUNDING + self.rows.items.size * 2.0**-50
        return least.sum(axis=2) - rounding * np.abs(least).sum(axis=2)

    def _worth(self, choices: Choices, boxes: Boxes, prices: Floats) -> Floats:
        """At least what the rows allow at their prices, by box and corner."""
        allowed, widths = choices.allowed[..., _LIMITS], (boxes.high - boxes.low).sum(axis=1)
        size = np.abs(self.rows.room_by_share).sum(axis=0) * widths[:, None, None] + np.abs(allowed)
        return ((allowed + ROUNDING * size) @ prices[..., None])[..., 0]
