"""Lagrangian bounds under limits, on a box of splits or at one split.

Within a box, each item's cost in each set of caches is at least a tangent, which is linear in the
split. With the rows priced, the total of the items' cheapest choices is then concave in the split,
so its least value over the box is at a corner.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.methods.fast.split_search import dual
from freshopt.methods.fast.split_search.aggregation import Aggregates
from freshopt.methods.fast.split_search.boxes import Boxes, least_mixture, subsets
from freshopt.methods.fast.split_search.choices import choices
from freshopt.methods.fast.split_search.coefficients import MISS, ROUNDING, UNDERFLOW, Coefficients
from freshopt.methods.fast.split_search.deadline import check_time
from freshopt.methods.fast.split_search.dual import Dual, Result, State, Table
from freshopt.methods.fast.split_search.gaps import TINY
from freshopt.methods.fast.split_search.ranking import Moments

#: Entries of the table of choices that are worked on at once; more would leave the cache.
CELLS = 2**18
#: A split whose bound is this many times a typical cost is taken to have no policy.
_HOPELESS = 1e20
#: The checker takes no price to be higher than this, lest it overflow.
_HIGHEST_PRICE = 1e180
#: Newton's steps for a box, which starts from its parent's prices, and for a split.
_BOX_ROUNDS, _SPLIT_ROUNDS = 10, 50
#: A box that cannot be closed gets its bound only this closely, as it is about to be cut.
_BOX_TOLERANCE = 5e-3

Copies = NDArray[np.int8]


class Priced:
    """Bounds for some aggregates. ``copies`` are as in a node, or have no columns.

    Attributes:
        unit: a typical cost.
        start: the state from which prices are first sought. The last price is that of the
            overshoot of a box's corners.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, search: Search, coefficients: Coefficients, items: Aggregates, unit: float
    ) -> None:
        self._search = search
        self.coefficients, self.items, self.unit = coefficients, items, unit
        self.count, self._other = coefficients.count, coefficients.groups.other_cost
        self.start = self._latest = dual.start(len(coefficients.room) + 1)
        self.use = coefficients.use(items)
        charges = np.nan_to_num(coefficients.charges(items), posinf=0)
        stake = items.cost.b + np.minimum(items.cost.a, items.cost.b) + np.abs(charges).max(axis=0)
        use = np.append(self.use, np.zeros((1, *self.use.shape[1:])), axis=0)
        self._dual = Dual(search, use, np.append(coefficients.unit, 1), stake, unit)

    @np.errstate(all="ignore")
    def box_bounds(
        self, boxes: Boxes, state: State, goal: float, copies: Copies, exact: bool = False
    ) -> tuple[Floats, Floats, State]:
        """A bound on each box, infinite if it holds no policy; its prices; and the new state.

        With ``exact``, the aggregates only find the prices, and the items give the bound.
        """
        table, prices = self.table(boxes, copies), state["prices"]
        if len(self.coefficients.room):
            state = state.copy()
            state["heat"] = np.minimum(1.5 * state["heat"], dual.WARM)
            state["damping"] = state["damping"].clip(max=100 * dual.DAMPING)
            aim = self._goal(goal + 10 * ROUNDING * abs(goal))
            _, prices, _, state = self._dual.maximise(
                table, state, aim, _BOX_TOLERANCE, _BOX_ROUNDS
            )
        prices, items = prices[:, :-1].clip(max=_HIGHEST_PRICE), self.coefficients.items
        paid, bare = np.zeros((2, *table.allowed.shape[:2]))
        size = max(4 * CELLS // math.prod(table.cost.shape[:3]), 1)
        blocks = (items.take(slice(at, at + size)) for at in range(0, items.size, size))
        barred, itemwise = np.zeros(len(prices), bool), exact and items is not self.items
        for some in blocks if itemwise else [self.items]:
            check_time(self._search)
            cost = choices(self.coefficients, some, boxes, copies).cost if itemwise else table.cost
            count, corners, sets, _ = cost.shape
            features = table.features.reshape(count, corners * sets, -1)
            each = (features @ self.coefficients.priced(some, prices)).reshape(cost.shape)
            paid += self._sum(each + cost)
            barred |= (cost[:, 0] == np.inf).all(axis=1).any(axis=1)
            if goal == math.inf:  # without the costs, a positive bound shows that nothing fits
                bare += self._sum(np.where(cost < np.inf, each, np.inf))
        allowed, overshoot = table.allowed[..., :-1], -table.allowed[..., -1]
        widths = (boxes.high - boxes.low).sum(axis=1)[:, None, None]
        spare = np.abs(self.coefficients.room_by_share).sum(axis=0) * widths + np.abs(allowed)
        worth = ((allowed + ROUNDING * spare) @ prices[..., None])[..., 0]
        totals = (np.where(np.isfinite(x - worth), x - worth, -np.inf) for x in (paid, bare))
        bounds, excess = (least_mixture(total, overshoot) for total in totals)
        bounds += self._other * (1 - ROUNDING)
        empty = barred | ((excess > UNDERFLOW) & (goal == math.inf))
        return np.where(empty, np.inf, bounds), prices, state

    def at(
        self,
        splits: Floats,
        state: State,
        tolerance: float,
        goal: float = math.inf,
        copies: Copies | None = None,
        rounds: int = _SPLIT_ROUNDS,
    ) -> Result:
        """An estimate of the Lagrangian bound at each split, which is near its least cost."""
        state, goal = np.broadcast_to(state, len(splits)).copy(), self._goal(goal)
        state["heat"] = state["heat"].clip(dual.WARM / 5, dual.WARM)
        state["damping"] = state["damping"].clip(dual.DAMPING / 5, dual.DAMPING)
        size, parts = max(CELLS // (2**self.count * self.items.size + 1), 1), []
        for rows in (slice(first, first + size) for first in range(0, len(splits), size)):
            check_time(self._search)
            table = self.table(splits[rows], None if copies is None else copies[rows])
            parts.append(self._dual.maximise(table, state[rows], goal, tolerance, rounds))
        bound, prices, reach, state = map(np.concatenate, zip(*parts, strict=True))
        reach = np.where(bound < goal, reach, np.inf)
        return Result(bound + self._other, prices, reach + self._other, state)

    def table(self, where: Boxes | Floats, copies: Copies | None = None) -> Table:
        """The choices at the corners of some boxes, or at some splits."""
        return choices(self.coefficients, self.items, where, copies)

    def odds(self, where: Boxes | Floats, state: State, copies: Copies | None = None) -> Floats:
        """How likely each item is to choose each set, by box or split, set and item."""
        return self._dual.odds(self.table(where, copies), state)

    def costs(self, splits: Floats) -> Floats:
        """An estimate of the cost of each split, for local search; from the last prices."""
        found = self.at(splits, self._latest, 1e-5)
        if found.reach.min() < np.inf:
            self._latest = found.state[[found.reach.argmin()]]
        return found.bound

    @np.errstate(all="ignore")
    def moments(self, splits: Floats) -> Moments:
        """The slope and the curvature of the priced cost on each set, for local search."""
        state = self.at(splits, self._latest, 1e-5).state
        odds, miss = self.odds(splits, state), (splits @ subsets(self.count).T).clip(TINY)
        cost, own = self.items.cost, miss[..., None]
        fetch = state["prices"][:, :-1] @ self.use[:, MISS]
        cost = replace(cost, b=cost.b + fetch[:, None])
        terms = own * cost.slope(own), own * own * cost.curvature(own)
        sums = (np.where(odds > 1e-20, odds * x, 0).sum(axis=2) for x in terms)
        return Moments(np.broadcast_to(np.arange(2**self.count), miss.shape), miss, *sums)

    def _goal(self, cost: float) -> float:
        return min(cost - self._other, _HOPELESS * self.unit)

    def _sum(self, paid: Floats) -> Floats:
        """At most the total of each item's cheapest choice."""
        least, rounding = paid.min(axis=2), ROUNDING + self.coefficients.items.size * 2.0**-50
        return least.sum(axis=2) - rounding * np.abs(least).sum(axis=2)
