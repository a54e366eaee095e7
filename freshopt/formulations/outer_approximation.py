"""Outer approximation: an item's convex age term g(miss), held up from below by straight lines.

This is Kelley's cutting-plane method. The model has a variable for the age term, and the rows

    age[n] ≥ g(p) + slope·(miss[n] − p)         for each of the item's points p

so its optimum is a lower bound. After each solve, points are added where the answer lies below the
curve. The slope is the tangent's. Under an equal split miss is a multiple of 1/K, so the secant
through two neighbouring multiples is valid too, and tighter.

With timers, "the age term" is all that an item costs beyond its misses, expiries included.

In the paper's model g grows without end as miss nears 0, so the lines there are steep. Unscaled, a
steep line's two coefficients differ by so much that a solver loses the smaller, and then proves a
false bound. So each age term has a unit of its own, and a *floor* below which no line is drawn.
"""

import bisect
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.common.gc_manager import PauseGC

from freshopt.core.cost import ConvexCost, ratio
from freshopt.core.errors import InputError
from freshopt.core.paper_cost import PaperCost
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.formulations.base import Formulation, linear, values

#: Miss shares down to 2 to this power, about 1e-6, are above a solver's tolerances.
_LEAST_POWER = -20
#: A steeper line, in an item's own units, is beyond what a solver's tolerances can honour.
_STEEPEST = 4.0**-_LEAST_POWER
#: Points within this fraction of each other give the same line, as far as a solver can tell.
_SAME_POINT = 1e-7
#: The first model has about this many lines, and from 3 to 32 for an item.
_FIRST_LINES = 2000
#: In a nonlinear model, an unbounded cost is never evaluated nearer to its pole.
_POLE = 1e-12


class _AgeTerm:
    """g(m) = f(m) − b·m for some items. The paper's is worked out by itself, to keep its digits."""

    def __init__(self, cost: ConvexCost) -> None:
        self.cost = cost.plus(-cost.b) if isinstance(cost, PaperCost) else cost

    def __getitem__(self, at: Ints) -> "_AgeTerm":
        return _AgeTerm(self.cost[at])

    def __call__(self, miss: Floats | float) -> Floats:
        return self.cost(miss) - self.cost.b * miss

    def slope(self, miss: Floats) -> Floats:
        return self.cost.slope(miss) - self.cost.b

    def of_a_hit(self, miss: Floats | float) -> Floats:
        """g(m)/(1 − m), or its limit at m = 1."""
        if isinstance(self.cost, PaperCost):
            return self.cost.age(miss, np.ones(()))
        return np.where(np.less(miss, 1), ratio(self(miss), 1 - miss), -self.slope(np.ones(1)))


def _has_age_term(cost: ConvexCost) -> Bools:
    return cost.a > 0 if isinstance(cost, PaperCost) else cost(0.0) > 0


class OuterApproximation:
    """Adds ``miss``, the age terms and the lines under them to a model.

    Args:
        smallest: the smallest miss share other than 0 that the model can give, to all or to each.
        steps: K, if every miss share is a multiple of 1/K.

    Attributes:
        ages: which of the model's items age. The other arrays have an entry for each that does.
        item: its index in the problem.
        curve: g.
        usual: a miss share at which its fetch and age terms are of one order.
        unit: about the age term there. The variable ``scaled_age`` counts in this.
        floor: the least miss share at which a tangent is not too steep.
        points: the rising miss shares at which it has lines.
    """

    def __init__(
        self, formulation: Formulation, smallest: Floats | float = 0.0, steps: int = 0
    ) -> None:
        m, internal, presolved = formulation.model, formulation.internal, formulation.presolved
        self.model, self.internal, self.steps = m, internal, steps
        self.ages = _has_age_term(presolved.form.convex_cost)
        self.item, self.count = presolved.item[self.ages], presolved.count[self.ages]
        cost = presolved.form.convex_cost[self.ages]
        smallest = np.broadcast_to(smallest, len(self.ages))[self.ages]
        self.curve, self._bounded = _AgeTerm(cost), not cost.must_miss.any()
        self._choose_units(cost, smallest)
        self.points: list[list[float]] = [[] for _ in self.item]

        m.miss = pyo.Var(m.N, bounds=(0, 1), initialize=1)
        internal.scaled_age = pyo.Var(self.item.tolist(), domain=pyo.NonNegativeReals, initialize=0)
        internal.under_age = pyo.ConstraintList()
        self._exact_at_0 = True
        if self._bounded:
            self._add_lines_from_0(smallest)
        else:  # a copy that is never refreshed costs infinitely much
            for n, low in zip(self.item.tolist(), smallest.tolist(), strict=True):
                m.miss[n].setlb(low or internal.margin)
        if steps > 1 and presolved.reduced and not presolved.form.parts:
            first_points = _points_beside_best_step(cost, steps)
        else:
            first_points = _first_points(cost, self.floor, presolved.reduced)
        for at, miss in first_points:
            self._touch(at, miss, formulation.deadline)
            formulation.check_time()

    def _choose_units(self, cost: ConvexCost, smallest: Floats) -> None:
        curve, count = self.curve, len(cost)
        usual = _least_miss_where(lambda miss: curve.of_a_hit(miss) <= cost.b * miss, count)
        self.usual = np.maximum(usual, smallest)
        unit = curve.of_a_hit(self.usual)
        if self._bounded:  # it may be next to nothing there, and must still reach g(0)
            unit = np.maximum(unit, np.minimum(cost.b * self.usual, curve(0.0)))
        self.unit = np.where(unit > 0, unit, 1.0)
        self._steepest = _STEEPEST * self.unit * self.usual

        def gentle(miss: Floats) -> Bools:
            return -curve.slope(miss) <= self._steepest

        floor = np.maximum(_least_miss_where(gentle, count), smallest)
        self.floor = np.where(gentle(smallest), smallest, floor)

    def _add_lines_from_0(self, smallest: Floats) -> None:
        """Where g(0) is finite, add a line from it down to 0 at the next miss share."""
        wanted = self.curve(0.0)
        top = np.minimum(wanted, self._steepest * smallest)
        at = np.flatnonzero(smallest > 0)
        self._add_lines(at, np.zeros(len(at)), top[at], -top[at] / smallest[at], math.inf)
        self._exact_at_0 = bool((top == wanted).all())

    def total(self) -> Any:
        """The sum of the age terms."""
        weights = (self.count * self.unit).tolist()
        return linear(zip(weights, self.internal.scaled_age.values(), strict=True))

    def refine(self, tolerance: float, deadline: float = math.inf) -> bool:
        """Add lines for each item whose age term is short by over its part of ``tolerance``.

        They go at its miss share, and halfway to its points on either side, which saves rounds.
        False if none is new.
        """
        miss = np.clip(values(self.model.miss)[self.ages], self.floor, 1.0)
        short = self.count * (self.curve(miss) - self.unit * values(self.internal.scaled_age))
        at = np.flatnonzero(short * len(miss) > tolerance)
        miss, below, above = miss[at], np.empty(len(at)), np.empty(len(at))
        for j, (i, point) in enumerate(zip(at.tolist(), miss.tolist(), strict=True)):
            points = self.points[i]
            place = bisect.bisect(points, point)
            below[j] = points[place - 1] if place else point / 4
            above[j] = points[place] if place < len(points) else 1.0
        wanted = miss, (miss + below) / 2, (miss + above) / 2
        with PauseGC():  # each of its passes would go over the whole model
            added = [self._touch(at, each, deadline) for each in wanted]
        return any(added)

    def touch_around(self, miss_ratio: Floats) -> None:
        """Add the lines at a policy's miss shares; under an equal split, those on both sides."""
        at, half_step = np.arange(len(self.item)), 0.5 / self.steps if self.steps else 0.0
        for side in (-half_step, half_step):
            self._touch(at, miss_ratio[self.item] + side, math.inf)

    def match(self, miss_ratio: Floats) -> None:
        """Put every item exactly on its curve."""
        for n, variable in self.model.miss.items():
            if not variable.fixed:
                variable.set_value(float(miss_ratio[n]), skip_validation=True)
        ages = (self.curve(miss_ratio[self.item]) / self.unit).tolist()
        for variable, age in zip(self.internal.scaled_age.values(), ages, strict=True):
            if age < np.inf:
                variable.set_value(max(age, 0.0), skip_validation=True)

    def _touch(self, at: Ints, miss: Floats, deadline: float) -> bool:
        """Add lines that meet some items' curves at or around ``miss``. False if none is new."""
        curve, point = self.curve[at], np.clip(miss, self.floor[at], 1.0)
        if self.steps > 1:
            step = np.clip(np.floor(point * self.steps), 1, self.steps - 1)
            point = (step + 1) / self.steps
            slope = (curve(point) - curve(step / self.steps)) * self.steps
        else:
            slope = curve.slope(point)
        return self._add_lines(at, point, curve(point), slope, deadline)

    def _add_lines(
        self, at: Ints, point: Floats, age: Floats, slope: Floats, deadline: float
    ) -> bool:
        """Add the line through (``point``, ``age``) for each item that has none at that point."""
        size = self.unit[at] * self.usual[at]
        lines = np.array([point, 1 / self.usual[at], -slope / size, (age - slope * point) / size])
        added, ages, misses = False, self.internal.scaled_age, self.model.miss
        for i, n, line in zip(at.tolist(), self.item[at].tolist(), lines.T.tolist(), strict=True):
            if time.monotonic() > deadline:
                break
            miss, of_age, of_miss, least = line
            points = self.points[i]
            place = bisect.bisect_left(points, miss * (1 - _SAME_POINT))
            if place == len(points) or points[place] > miss * (1 + _SAME_POINT):
                points.insert(place, miss)
                body = linear([(of_age, ages[n]), (of_miss, misses[n])])
                self.internal.under_age.add((least, body, None))
                added = True
        return added

    # For a model file, which no one will refine.

    def complete(self, most_lines: int) -> bool:
        """Add every secant, which makes the model exact, if they are few and none too steep."""
        if not len(self.item):
            return True
        if not 0 < self.steps * len(self.item) <= most_lines:
            return False
        if (self.floor > 1 / self.steps).any() or not self._exact_at_0:
            return False
        at, step = np.divmod(np.arange(self.steps * len(self.item)), self.steps)
        self._touch(at, (step + 0.5) / self.steps, math.inf)
        return True

    def add_chords(self) -> None:
        """Under an equal split, cap each curve by its chord, which cuts off no policy.

        One more copy can save less than a solver's default tolerance. Without a row that a copy
        eases, presolve takes that saving for none and drops every copy of the item.
        """
        if not self.steps:
            return
        least_miss = 0.0 if self._bounded else 1 / self.steps
        internal, tops = self.internal, self.curve.of_a_hit(least_miss) / self.unit
        internal.over_age = pyo.Constraint(self.item.tolist())
        for n, top, usual in zip(
            internal.scaled_age, tops.tolist(), self.usual.tolist(), strict=True
        ):
            if top <= _STEEPEST:
                chord = top / usual * (1 - self.model.miss[n])
                internal.over_age[n] = internal.scaled_age[n] / usual <= chord

    def make_nonlinear(self) -> None:
        """Replace the lines by the paper's curve itself."""
        internal, curve = self.internal, self.curve.cost
        assert isinstance(curve, PaperCost)
        internal.del_component(internal.under_age)
        internal.on_age = pyo.Constraint(self.item.tolist())
        columns = np.broadcast_arrays(curve.churn, curve.a / self.unit / self.usual, self.usual)
        for n, (churn, a, usual) in zip(
            internal.scaled_age, np.array(columns).T.tolist(), strict=True
        ):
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
            internal.on_age[n] = internal.scaled_age[n] / usual >= a * (1 - miss) * value


def _first_points(cost: ConvexCost, floor: Floats, reduced: bool) -> Iterator[tuple[Ints, Floats]]:
    """Points from 1 down to where an item costs more than it would uncached, evenly in ratio."""
    curve = _AgeTerm(cost)
    low = _least_miss_where(lambda miss: curve(miss) <= cost.b, len(cost)) / 2
    low = np.maximum(low, floor)
    most = max(3, min(32, _FIRST_LINES // max(len(cost), 1)))
    lines = np.minimum(most, 2 + (-8 * np.log(low)).astype(int))
    if len(cost) > _FIRST_LINES and not reduced:
        lines[~cost.worth_caching] = 1  # the tangent at 1 shows that they stay uncached
    for step in range(most):
        at = np.flatnonzero(step < lines)
        yield at, low[at] ** (step / np.maximum(lines[at] - 1, 1))


def _points_beside_best_step(cost: ConvexCost, steps: int) -> Iterator[tuple[Ints, Floats]]:
    """Points on both sides of the step at which each item costs least, found by bisection.

    Where no limit or charge moves the items, the two secants there are all that a solver needs to
    prove that step the best. Were it the wrong one, the solver would find that out.
    """
    low, high = np.ones(len(cost), int), np.full(len(cost), steps)
    while (low < high).any():
        middle = (low + high) // 2
        falls = (low < high) & (cost((middle + 1) / steps) < cost(middle / steps))
        low, high = np.where(falls, middle + 1, low), np.where(falls, high, middle)
    for side in (-0.5, 0.5):
        yield np.arange(len(cost)), (low + side) / steps


def _least_miss_where(holds: Callable[[Floats], Bools], count: int) -> Floats:
    """For each item, the least power of two from which on a test of its miss share holds."""
    low, high = np.full(count, _LEAST_POWER), np.zeros(count, int)
    while (low < high).any():
        middle = (low + high) // 2
        passed = holds(np.ldexp(1.0, middle))
        low = np.where(passed, low, np.minimum(middle + 1, high))
        high = np.where(passed, middle, high)
    return np.ldexp(1.0, high)
