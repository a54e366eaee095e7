"""Bounds under limits: on a box of splits, at one split, and for any number of caches."""

import dataclasses
import math

import numpy as np

from freshopt.algorithms.few_caches.boxes import Boxes, subsets
from freshopt.algorithms.few_caches.dual import SETTINGS, Dual, Result, Table
from freshopt.algorithms.few_caches.kinds import Kinds
from freshopt.algorithms.groups import Groups
from freshopt.algorithms.limits import Rows
from freshopt.core.caches import Caches
from freshopt.core.problem import LIMIT_TOLERANCE, Problem
from freshopt.core.validate import Floats, Ints
from freshopt.theory.theorem1 import best_miss

#: Entries of the table of choices that are worked on at once.
CELLS = 2**17


class Budget:
    """A problem's items and limits, with no limit looser than it could ever need to be.

    Attributes:
        kinds: the items that might be cached; ``other_cost`` is that of the rest.
        capacity: of each cache, falling. ``storage`` and ``origin`` are the other limits.
        unit: roughly the least cost.
    """

    def __init__(self, problem: Problem, unit: float) -> None:
        groups, caches = Groups.of(problem), problem.caches
        equal = Caches("equal", caches.count, caches.capacity)
        rows = Rows(dataclasses.replace(problem, caches=equal), groups)
        self.problem, self.kinds, self.other_cost = problem, Kinds.exact(groups), groups.other_cost
        slack, everything = 1 + LIMIT_TOLERANCE, self.kinds.size.sum()
        self.capacity = np.minimum(-np.sort(-rows.capacity), everything) * slack
        self.storage = min(rows.storage * slack, self.capacity.sum())
        limit = math.inf if problem.limits.origin_rate is None else problem.limits.origin_rate
        self.origin = min(limit * slack - groups.other_rate, 2 * self.kinds.rate.sum())
        self.unit = unit or float(self.kinds.b.sum()) or 1.0
        self.rounding = 1e-13 + len(groups) * 2.0**-50
        self._sized = caches.capacity is not None or problem.limits.storage is not None

    def rough(self) -> tuple[float, Kinds]:
        """Few enough kinds to start a search with, and the steps of their grid."""
        steps, kinds = 8.0, self.coarse(8.0)
        while len(kinds.a) > 200 and steps > 0.1:
            steps, kinds = steps / 2, self.coarse(steps / 2)
        return steps, kinds

    def coarse(self, steps: float) -> Kinds:
        """Fewer kinds, on a grid with this many steps for each factor of e."""
        return self.kinds.coarse(steps, self.capacity if self._sized else None)


class Scaled:
    """Some kinds in the units of :mod:`dual`."""

    def __init__(self, budget: Budget, kinds: Kinds) -> None:
        self.budget, self.kinds = budget, kinds
        self.size_unit = 10 * budget.storage or float(kinds.size.sum()) or 1.0
        self.rate_unit = max(budget.origin, 1e-12 * kinds.rate.sum())
        self.a, self.b = kinds.a / budget.unit, kinds.b / budget.unit
        self.rate, self.size = kinds.rate / self.rate_unit, kinds.size / self.size_unit
        self.dual = Dual(self.b, self.rate, self.size, budget.rounding)

    def cost(self, values: Floats) -> Floats:
        """Values of the dual as costs of the whole problem."""
        return values * self.budget.unit + self.budget.other_cost * (1 - self.budget.rounding)


class Priced(Scaled):
    """Lagrangian bounds for splits over the first ``count`` caches."""

    def __init__(self, budget: Budget, kinds: Kinds, count: int) -> None:
        super().__init__(budget, kinds)
        self.count, self.holding = count, 1 - subsets(count)
        self.capacity = budget.capacity[:count]
        smallest = np.where(self.holding > 0, self.capacity, np.inf).min(axis=1)
        self._fits = kinds.bulk <= smallest[:, None]
        #: Where the next search for prices at a single split starts.
        self.start = np.append(np.zeros(count + 4), SETTINGS)

    def box_bounds(self, boxes: Boxes, state: Floats, goal: float) -> tuple[Floats, Floats]:
        """A bound on each box, infinite if no policy in it keeps the limits, and its prices."""
        corners, state = boxes.corners(), state.copy()
        state[:, -3:] = np.minimum(state[:, -3:] * [1.5, 1.5, 1], SETTINGS * [1, 1, 100])
        table = self._table(boxes, corners, boxes.overshoot(corners), state[:, -4])
        ceiling = np.full(len(state), np.inf)
        if self.budget.problem.limits.origin_rate is not None:
            # No policy in the box is charged more than this, so a higher bound shows there is none.
            ceiling = 1 + 2 * np.where(table.cost < np.inf, table.cost, 0).max(axis=(1, 2)).sum(1)
        goals = np.minimum(
            ceiling, (goal - self.cost(np.zeros(1))) / self.budget.unit * (1 + 1e-14)
        )
        result = self.dual.maximise(table, state, goals, 5e-3, ROUNDS)
        return np.where(result.bound >= ceiling, np.inf, self.cost(result.bound)), result.state

    def at(self, splits: Floats, state: Floats, tolerance: float) -> Result:
        """The Lagrangian bound at each split, which is near the cost of its best policy."""
        size, parts = max(1, CELLS // self._fits.size), []
        state = np.broadcast_to(state, (len(splits), len(self.start))).copy()
        state[:, -3:] = np.clip(state[:, -3:], SETTINGS / 5, SETTINGS)
        for first in range(0, len(splits), size):
            table = self._point_table(splits[first : first + size])
            hopeless = np.full(len(table.cost), 1e6)
            parts.append(self.dual.maximise(table, state[first:][:size], hopeless, tolerance, 50))
        bound, reach, state = map(np.concatenate, zip(*parts, strict=True))
        return Result(self.cost(bound), self.cost(reach), state)

    def costs(self, splits: Floats) -> Floats:
        """An estimate of the cost of each split, for local search."""
        return self.at(splits, self.start, 1e-5).bound

    def loads(self, splits: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """For each split: its sets, their miss shares, and Σa and Σb on each, with b priced."""
        state = self.at(splits, self.start, 1e-5).state
        odds = self.dual.choices(self._point_table(splits), state)[0][:, 0]
        miss = np.maximum(splits @ subsets(self.count).T, 1e-150)
        a = np.where(miss > 1e-150, odds @ self.kinds.a, 0)
        b = (odds @ self.b + state[:, -4, None] * (odds @ self.rate)) * self.budget.unit
        return np.broadcast_to(np.arange(2**self.count), miss.shape), miss, a, b

    def _point_table(self, splits: Floats) -> Table:
        nothing = np.zeros((len(splits), 1))
        return self._table(Boxes(splits, splits), splits[:, None], nothing, nothing[:, 0])

    def _table(self, boxes: Boxes, corners: Floats, overshoot: Floats, origin: Floats) -> Table:
        miss = corners @ subsets(self.count).T
        use = np.zeros((*miss.shape, self.count + 4))
        allowed = np.zeros((*overshoot.shape, self.count + 4))
        use[..., :-4], allowed[..., :-4] = self.holding, self.capacity
        use[..., -4], allowed[..., -4] = self.holding.sum(axis=1), self.budget.storage
        # The capacities again, weighted by the shares: a cache's room is worth more as it grows.
        grown = corners - boxes.low[:, None]
        use[..., -3], allowed[..., -3] = grown @ self.holding.T, grown @ self.capacity
        allowed /= self.size_unit
        allowed[..., -2] = -overshoot
        use[..., -1], allowed[..., -1] = miss, self.budget.origin / self.rate_unit
        return Table(self._tangents(boxes, miss, origin), use, allowed)

    def _tangents(self, boxes: Boxes, miss: Floats, origin_price: Floats) -> Floats:
        """A tangent to each kind's cost in each set of caches, at each corner."""
        low, high = (x[..., None] for x in boxes.sums())
        least = self.kinds.least_miss
        possible = self._fits & (high >= least) & ((high > 0) | (self.a == 0))
        low, high = np.maximum(low, least), np.maximum(high, 1e-100)
        best = best_miss(self.a, self.b + origin_price[:, None] * self.rate)[:, None]
        # The middle is best for a narrow range; for a wide one, its tangent falls too low.
        touch = np.clip(best, (low + high) / 2, (low * low + high * high) / (low + high))
        slope = self.b - self.a / touch / touch
        level = np.where(possible, self.a * (2 / touch - 1), np.inf)
        return level[:, None] + slope[:, None] * miss[..., None]


ROUNDS = 10
