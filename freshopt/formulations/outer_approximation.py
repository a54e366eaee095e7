"""Outer approximation: an item's convex age term g(miss), held up from below by straight lines.

    age[n] ≥ g(p) + slope·(miss[n] − p)         for each of the item's points p

The slope is the tangent's. Under an equal split miss is a multiple of 1/K, so the secant through
two neighbouring multiples is valid too, and tighter. Points are added where an answer falls below
the curve. Only the cost's value and slope are used.
"""

import bisect
import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException

from freshopt.core.errors import InputError
from freshopt.core.paper_cost import PaperCost
from freshopt.core.validate import Floats, Ints
from freshopt.formulations import scaling
from freshopt.formulations.terms import linear, values

if TYPE_CHECKING:
    from freshopt.formulations.base import Formulation

#: Points within this fraction of each other give the same line, as far as a solver can tell.
_SAME_POINT = 1e-7
#: The first model has about this many lines, and from 3 to 32 for an item.
_FIRST_LINES = 2000
#: In a nonlinear model, an unbounded cost is never evaluated nearer to its pole.
_POLE = 1e-12


class OuterApproximation:
    """Adds ``miss``, the age terms and the lines under them to a model.

    Arrays here have an entry for each of the model's items that age, whose indexes are ``item``.

    Args:
        smallest: the smallest miss share other than 0 that the model can give, to all or to each.
        steps: K, if every miss share is a multiple of 1/K.
    """

    #: Whether the lines give the cost of a miss share of 0, where that is finite.
    exact_at_0 = True

    def __init__(
        self, formulation: "Formulation", smallest: Floats | float = 0.0, steps: int = 0
    ) -> None:
        m, own, presolved = formulation.model, formulation.own, formulation.presolved
        self.model, self.own, self.steps = m, own, steps
        self.ages = presolved.form.paper_cost.a > 0
        cost, self.count = presolved.form.paper_cost[self.ages], presolved.count[self.ages]
        self.item = presolved.item[self.ages]
        smallest = np.broadcast_to(smallest, len(self.ages))[self.ages]
        self.curve = cost.plus(-cost.b)
        self.usual, self.unit, self.steepest, self.floor = scaling.age_units(cost, smallest)

        m.miss = pyo.Var(m.N, bounds=(0, 1), initialize=1)
        own.scaled_age = pyo.Var(self.item.tolist(), domain=pyo.NonNegativeReals, initialize=0)
        own.under_age = pyo.ConstraintList()
        self.points: list[list[float]] = [[] for _ in self.item]
        if cost.ageing.bounded:
            self.exact_at_0 = self._add_cliffs(smallest)
        else:  # a copy that is never refreshed costs infinitely much
            for n, low in zip(self.item.tolist(), smallest.tolist(), strict=True):
                m.miss[n].setlb(low or own.margin)
        for at, miss in _first_points(cost, self.floor, presolved.reduced):
            self.touch(at, miss, formulation.deadline)
            formulation.check_time()

    def _add_cliffs(self, smallest: Floats) -> bool:
        """Add lines from g(0) down to 0 at the next miss share. False if some are too steep."""
        wanted = self.curve(0.0)
        top = np.minimum(wanted, self.steepest * smallest)
        at = np.flatnonzero(smallest > 0)
        self._add(at, np.zeros(len(at)), top[at], -top[at] / smallest[at])
        return bool((top == wanted).all())

    def total(self) -> Any:
        """The sum of the age terms."""
        weights = (self.count * self.unit).tolist()
        return linear(zip(weights, self.own.scaled_age.values(), strict=True))

    def touch(self, at: Ints, miss: Floats, deadline: float = math.inf) -> bool:
        """Add lines that meet some items' curves at or around ``miss``. False if none is new."""
        curve, point = self.curve[at], np.clip(miss, self.floor[at], 1.0)
        if self.steps > 1:
            step = np.clip(np.floor(point * self.steps), 1, self.steps - 1)
            point = (step + 1) / self.steps
            slope = (curve(point) - curve(step / self.steps)) * self.steps
        else:
            slope = curve.slope(point)
        return self._add(at, point, curve(point), slope, deadline)

    def _add(
        self, at: Ints, point: Floats, age: Floats, slope: Floats, deadline: float = math.inf
    ) -> bool:
        size = self.unit[at] * self.usual[at]
        columns = point, 1 / self.usual[at], -slope / size, (age - slope * point) / size
        added, ages, misses = False, self.own.scaled_age, self.model.miss
        each = zip(at.tolist(), self.item[at].tolist(), np.array(columns).T.tolist(), strict=True)
        for i, n, (p, height, fall, level) in each:
            if time.monotonic() > deadline:
                break
            points = self.points[i]
            place = bisect.bisect_left(points, p * (1 - _SAME_POINT))
            if place == len(points) or points[place] > p * (1 + _SAME_POINT):
                points.insert(place, p)
                self.own.under_age.add(
                    (level, linear([(height, ages[n]), (fall, misses[n])]), None)
                )
                added = True
        return added

    def touch_around(self, miss_ratio: Floats) -> None:
        """Add the lines at a policy's miss shares; under an equal split, those on both sides."""
        at, half = np.arange(len(self.item)), 0.5 / self.steps if self.steps else 0.0
        for side in (-half, half):
            self.touch(at, miss_ratio[self.item] + side)

    def refine(self, tolerance: float, deadline: float = math.inf) -> bool:
        """Add lines until those left short cost ``tolerance`` in all. False if none is new."""
        miss = np.clip(values(self.model.miss)[self.ages], self.floor, 1.0)
        short = self.count * (self.curve(miss) - self.unit * values(self.own.scaled_age))
        at = np.flatnonzero(short * len(miss) > tolerance)
        miss, neighbours = miss[at], np.empty((2, len(at)))
        for j, (i, p) in enumerate(zip(at.tolist(), miss.tolist(), strict=True)):
            points = self.points[i]
            place = bisect.bisect(points, p)
            below = points[place - 1] if place else p / 4
            neighbours[:, j] = below, points[place] if place < len(points) else 1.0
        added = [self.touch(at, point, deadline) for point in (miss, *(miss + neighbours) / 2)]
        return any(added)

    def match(self, miss_ratio: Floats) -> None:
        """Put every item exactly on its curve."""
        for n, variable in self.model.miss.items():
            if not variable.fixed:
                variable.set_value(float(miss_ratio[n]), skip_validation=True)
        ages = (self.curve(miss_ratio[self.item]) / self.unit).tolist()
        for variable, age in zip(self.own.scaled_age.values(), ages, strict=True):
            if age < np.inf:
                variable.set_value(max(age, 0.0), skip_validation=True)

    def complete(self, most_lines: int) -> bool:
        """Add every secant, which makes the model exact, if they are few and none too steep."""
        if not len(self.item):
            return True
        if not 0 < self.steps * len(self.item) <= most_lines:
            return False
        if (self.floor > 1 / self.steps).any() or not self.exact_at_0:
            return False
        at, step = np.divmod(np.arange(self.steps * len(self.item)), self.steps)
        self.touch(at, (step + 0.5) / self.steps)
        return True

    def add_chords(self) -> None:
        """Under an equal split, cap each curve by its chord, which cuts off no policy.

        One more copy can save less than a solver's default tolerance. Without a row that a copy
        eases, presolve takes that saving for none and drops every copy of the item.
        """
        if not self.steps:
            return
        first = 0.0 if self.curve.ageing.bounded else 1 / self.steps
        own, tops = self.own, self.curve.age(first, np.ones(())) / self.unit
        own.over_age = pyo.Constraint(self.item.tolist())
        for n, top, usual in zip(own.scaled_age, tops.tolist(), self.usual.tolist(), strict=True):
            if top <= scaling.STEEPEST:
                own.over_age[n] = own.scaled_age[n] / usual <= top / usual * (
                    1 - self.model.miss[n]
                )

    def make_nonlinear(self) -> None:
        """Replace the lines by the curve itself."""
        own, curve = self.own, self.curve
        own.del_component(own.under_age)
        own.on_age = pyo.Constraint(self.item.tolist())
        columns = np.broadcast_arrays(curve.churn, curve.a / self.unit / self.usual, self.usual)
        for n, (churn, a, usual) in zip(own.scaled_age, np.array(columns).T.tolist(), strict=True):
            miss = self.model.miss[n]
            if not curve.ageing.bounded:
                miss.setlb(max(miss.lb, _POLE))
            try:
                value = curve.ageing.value(miss, churn)
            except (TypeError, PyomoException) as error:
                raise InputError(
                    f"An .nl file needs {type(curve.ageing).__name__}.value in plain arithmetic, "
                    "which takes Pyomo's expressions. Write it so, or export .lp or .mps."
                ) from error
            own.on_age[n] = own.scaled_age[n] / usual >= a * (1 - miss) * value


def _first_points(cost: PaperCost, floor: Floats, reduced: bool) -> Iterator[tuple[Ints, Floats]]:
    """Points from 1 down to where an item costs more than it would uncached, evenly in ratio."""
    low = scaling.least_miss_where(lambda miss: cost.age(miss) <= cost.b, len(cost)) / 2
    low = np.maximum(low, floor)
    most = max(3, min(32, _FIRST_LINES // max(len(cost), 1)))
    lines = np.minimum(most, 2 + (-8 * np.log(low)).astype(int))
    if len(cost) > _FIRST_LINES and not reduced:
        lines[~cost.worth_caching] = 1  # the tangent at 1 shows that they stay uncached
    for step in range(most):
        at = np.flatnonzero(step < lines)
        yield at, low[at] ** (step / np.maximum(lines[at] - 1, 1))
