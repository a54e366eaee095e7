"""The method ``knapsack``: the paper's Proposition 1, repaired.

With a given split and no shared limit, each item is a problem of its own. Its cost is convex in the
miss share, and least at its *ideal* one. So its best set of caches gives either the nearest miss
share above the ideal or the nearest below it, and each of those is a knapsack problem. The
proposition solves only the first; this method takes the cheaper of the two.

A pair of knapsacks also proves that no set has a miss share between their answers. That settles
every item whose ideal lies there, so K caches need at most 2^K pairs for any number of items:

1. Begin with each item uncached, and with its cost at the ideal as its bound.
2. Take the ideal of the item whose cost is furthest above its bound as the target, and solve both
   knapsacks for it.
3. Give each of the two sets to every item that it suits better, and raise the bounds of the items
   whose ideals lie between. Go back to 2 until the gap is closed.

The knapsacks have the ideal in their definition, so this model, unlike the others, gets it as data.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from freshopt.core.policy import Policy
from freshopt.core.problem import Problem
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats
from freshopt.formulations import knapsack
from freshopt.formulations.base import values
from freshopt.solvers.milp.from_pyomo import Compiled
from freshopt.solvers.milp.program import Request
from freshopt.solvers.milp.solve import check_solver, solve_milp

#: How far a sum of shares may move, relatively, from being measured in units of the target.
_ROUNDING = 1e-14
#: The sides of a target, as the signs that they give to a knapsack's objective.
_ABOVE, _BELOW = 1, -1


class _Nearest(NamedTuple):
    """A knapsack's answer.

    Attributes:
        held, miss: the best set of caches that was found, and its miss share.
        proven: no set has a miss share between the target and this.
    """

    held: Bools
    miss: float
    proven: float


def solve(search: Search) -> None:
    """Place every item."""
    check_solver(search, integers=True)
    items, gap = _Items(search.problem), 0.1 * search.target_gap
    try:
        while search.remaining > 0 and (item := items.least_settled(gap)) is not None:
            target = float(items.ideal[item])
            # This near the target, a set costs within the gap of the ideal. The cost is level
            # there, unless a limit is what sets the ideal.
            near = gap if items.limited[item] else math.sqrt(gap)
            items.try_set(above := _nearest(search, target, _ABOVE, near))
            items.try_set(below := _nearest(search, target, _BELOW, near))
            items.raise_bounds(below.proven, target, above.proven)
            search.prove(items.total_bound, "solver")
    finally:
        search.offer(items.policy())
        search.prove(items.total_bound, "solver")


class _Items:
    """The best set and a bound for each item. Arrays cover the items whose ideal is below 1."""

    def __init__(self, problem: Problem) -> None:
        form, self.shares = problem.form, problem.caches.shares
        unlimited = form.convex_cost.best_miss()
        ideal = np.clip(unlimited, form.least_miss, form.most_miss)
        self.index = index = np.flatnonzero(ideal < 1)
        self.others_cost = float(np.delete(form.cost.uncached, index).sum())
        self.curve = form.convex_cost[index]
        self.least, self.most = form.least_miss[index], form.most_miss[index]
        self.ideal, self.limited = ideal[index], (ideal != unlimited)[index]

        # An item whose ideal is 0 needs no knapsack: it goes in every cache that has a share.
        everywhere = self.ideal == 0
        self.sets = [self.shares > 0]
        #: For each of the problem's items, its place in ``sets``; −1 if it is not cached.
        self.chosen = np.full(len(form), -1)
        self.chosen[index[everywhere]] = 0
        self.cost = np.where(everywhere, self.cost_at(0.0), self.cost_at(1.0))
        self.bound = self.cost_at(self.ideal)
        #: The items whose ideal has been a target.
        self.tried = everywhere

    @property
    def total_bound(self) -> float:
        return self.others_cost + float(self.bound.sum())

    def cost_at(self, miss: Floats | float) -> Floats:
        """Each item's cost at a miss share; infinity where its limits bar that."""
        allowed = (self.least <= miss) & (miss <= self.most)
        return np.where(allowed, self.curve(np.minimum(miss, 1.0)), np.inf)

    def least_settled(self, gap: float) -> int | None:
        """The item to solve for next; None if the gap is closed, or nothing is left to try."""
        if not np.isfinite(self.bound).all():
            return None
        excess = self.cost - self.bound
        if excess.sum() <= max(gap, 1e-13) * self.total_bound:
            return None
        excess[self.tried] = 0
        return int(excess.argmax()) if excess.any() else None

    def try_set(self, found: _Nearest) -> None:
        """Give a set to each item that costs less in it."""
        cost = self.cost_at(found.miss)
        self.chosen[self.index[cost < self.cost]] = len(self.sets)
        self.sets.append(found.held)
        self.cost = np.minimum(self.cost, cost)

    def raise_bounds(self, below: float, target: float, above: float) -> None:
        """No set's miss share lies between two ends, so an ideal there is no better than those."""
        at_ends = np.minimum(
            np.where(self.most <= target, np.inf, self.cost_at(above)),
            np.where(self.least >= target, np.inf, self.cost_at(below)),
        )
        if above == target and below == target:  # a set may have just the target's miss share
            at_ends = np.minimum(at_ends, self.cost_at(target))
        between = (below <= self.ideal) & (self.ideal <= above)
        self.bound = np.where(between, np.maximum(self.bound, at_ends), self.bound)
        self.tried |= self.ideal == target

    def policy(self) -> Policy:
        return Policy.from_matrix(self.shares, np.array(self.sets), self.chosen)


def _nearest(search: Search, target: float, side: int, near: float) -> _Nearest:
    """Solve the knapsack for one side of a target, or stop within the fraction ``near`` of it.

    Its objective is side·miss/target, which can be no less than ``side``.
    """
    held = search.problem.caches.shares > 0
    shares = search.problem.caches.shares[held]
    if side == _ABOVE:
        model, unit = knapsack.packing(shares, target), max(1.0, float(shares.min()) / target)
    else:
        model, unit = knapsack.covering(shares, target), 1.0
    request = replace(Request.of(search, unit, search.target_gap / 10), good_enough=side + near)
    compiled = Compiled(model)
    program = compiled.program()

    def absent_at(point: Floats) -> Bools:
        compiled.load(point)
        return values(model.absent) > 0.5

    def on_its_side(point: Floats) -> bool:
        return side * (float(shares @ absent_at(point)) - target) >= 0

    found = solve_milp(program, request, on_its_side)
    search.notes += found.notes
    absent = absent_at(program.upper if found.values is None else found.values)
    held[np.flatnonzero(held)[absent]] = False
    least_objective = max(found.bound * (1 - side * _ROUNDING), side)
    miss, proven = float(shares @ absent), target * abs(least_objective)
    return _Nearest(held, min(miss, 1.0), min(proven, 1.0))
