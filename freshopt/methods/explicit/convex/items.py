"""The relaxation with a price on each row, which leaves every item to be solved alone.

CVXPY finds each item's miss share. A conic solver gives about half of a double's digits, so a few
Newton steps polish its answer, and follow the price where that moves a little. The bound rests on
neither: a convex cost lies above its tangents.
"""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from freshopt.core.distinct import distinct_rows
from freshopt.core.paper_cost import PaperCost
from freshopt.core.parts import Row
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.formulations.relaxation import ranges, total_cost
from freshopt.methods.explicit.convex import presolve
from freshopt.solvers.conic import cvxpy_adapter
from freshopt.solvers.conic.compiled import Compiled
from freshopt.solvers.conic.cvxpy_adapter import Request
from freshopt.solvers.conic.scaling import SMALLEST_POWER, guessed_sizes

#: Cones in one program. Clarabel slows beyond this; CVXPY builds SCIP's in quadratic time.
_BLOCK = {"CLARABEL": 5000, "SCS": 5000}
_SMALL_BLOCK = 100
#: Up to this many powers, even the highest is best measured in a unit of its own size.
_FEW_POWERS = 4
#: Newton's method doubles the digits at each step, so this many suffice from a single one.
_NEWTON_STEPS = 6
#: A step this small, relatively, leaves an error of its square.
_SETTLED = 1e-7


class Point(NamedTuple):
    """The items' best miss shares at some prices.

    Attributes:
        cost: the items' cost with those prices added.
        used: each row's sum.
        inside: the items that are not at an end of their range.
    """

    prices: Floats
    cost: PaperCost
    miss: Floats
    used: Floats
    inside: Ints


class PricedItems:
    """A problem's items, ready to be solved at any prices."""

    def __init__(self, search: Search) -> None:
        form = search.problem.form
        self.search, self.cost, (self.low, self.high) = search, form.paper_cost, ranges(form)
        self.request = replace(Request.of(search), tolerance=1e-8)
        each = [_as_matrix(row, len(form)) for row in form.rows]
        #: The weight of each item in each row.
        self.weights = sparse.vstack([sparse.csr_array((0, len(form))), *each], format="csr")
        self._burden = self.weights.sum(axis=0)
        series = form.paper_cost.ageing.power_series(np.ones(1))
        self._powers = len(series.coefficients) if series else 1

    def at(self, prices: Floats, near: Point | None = None) -> Point:
        """Solve at these prices, given the answer at others if there is one."""
        cost = self.cost.plus(prices @ self.weights) if prices.any() else self.cost
        miss, inside = presolve.presolve(cost, self.low, self.high, self._burden)
        unsolved = inside
        if near is not None:
            miss[inside], settled = self._polished(cost, inside, near.miss[inside])
            unsolved = inside[~settled]
        for floor in (SMALLEST_POWER, 0.0)[self._powers <= _FEW_POWERS :]:
            if len(unsolved) and not self.search.remaining:
                guess = presolve.magnitude(cost[unsolved])
                miss[unsolved] = np.clip(guess, self.low[unsolved], self.high[unsolved])
            elif len(unsolved):
                found = self._solved(cost[unsolved], floor)
                miss[unsolved], settled = self._polished(cost, unsolved, found)
                unsolved = unsolved[~settled]
        return Point(prices, cost, miss, self.weights @ miss, inside)

    def least_cost(self, point: Point) -> float:
        """A lower bound on the sum of the priced costs, from the tangents near each answer."""
        form, each = self.search.problem.form, point.cost(point.miss)
        # An item at an end of its range may still pass that end by the limits' tolerance.
        movable = (point.miss == self.low) & (form.least_miss < self.low)
        movable |= (point.miss == self.high) & (form.most_miss > self.high)
        movable[point.inside] = True
        inside = np.flatnonzero(movable)
        cost, miss = point.cost[inside], point.miss[inside]
        low, high = form.least_miss[inside], form.most_miss[inside]
        slope = cost.slope(miss)
        reach = np.where(slope > 0, low, high)  # the least cost lies between the answer and this
        for width in (1e-1, 1e-3, 1e-6, 1e-9):
            nearer = np.clip(miss * (1 - np.sign(slope) * width), low, high)
            reach = np.where(np.sign(cost.slope(nearer)) != np.sign(slope), nearer, reach)
        least_fetch = np.minimum(cost.b * low, cost.b * high)  # a price may make b negative
        with np.errstate(invalid="ignore"):
            each[inside] = np.fmax(each[inside] + slope * (reach - miss), least_fetch)
        return float(each.sum())

    def _solved(self, cost: PaperCost, floor: float) -> Floats:
        """The solver's miss shares, or their magnitudes where it gives none."""
        first, _, inverse = distinct_rows(cost.a, cost.b, np.broadcast_to(cost.churn, len(cost)))
        cost, search = cost[first], self.search
        miss = presolve.magnitude(cost)
        count = max(_BLOCK.get(self.request.solver, _SMALL_BLOCK) // self._powers, 1)
        for block in (slice(at, at + count) for at in range(0, len(cost), count)):
            if search.remaining:
                miss[block] = self._solved_block(cost[block], miss[block], floor)
                search.report()
        return miss[inverse]

    def _solved_block(self, cost: PaperCost, size: Floats, floor: float) -> Floats:
        # Nothing ties these items together, so each one's cost may be weighted to be about 1.
        miss = cp.Variable(len(cost))
        compiled = Compiled(cp.Problem(cp.Minimize(total_cost(cost, miss, 1 / cost(size)))))
        program, known = compiled.program, compiled.spread({miss: size})
        answer = cvxpy_adapter.solve(program, guessed_sizes(program, known, floor), self.request)
        if self.search.remaining and (answer.x is None or answer.claim == "timed out"):
            what = cvxpy_adapter.ENDINGS.get(answer.claim, "gave no answer")
            failure = f"Solver {self.request.solver} {what} on some items. {answer.error}"
            self.search.notes.append(failure.strip())
        return size if answer.x is None else answer.x[compiled.columns(miss)]

    @np.errstate(all="ignore")
    def _polished(self, cost: PaperCost, items: Ints, miss: Floats) -> tuple[Floats, Bools]:
        """Newton steps on the slope from ``miss``, and for which items they came to rest."""
        cost, low, high = cost[items], self.low[items], self.high[items]
        miss = np.clip(miss, np.maximum(low, 1e-100 * cost.must_miss), high)
        settled = np.zeros(len(miss), bool)
        for _ in range(_NEWTON_STEPS):
            slope = cost.slope(miss)
            step = np.nan_to_num(slope / cost.curvature(miss))
            settled = (np.abs(step) <= _SETTLED * miss) | (np.abs(slope) <= 1e-15 * cost.b)
            miss = np.clip(miss - step, np.maximum(low, cost.must_miss * miss / 4), high)
            if settled.all():
                break
        return miss, settled


def _as_matrix(row: Row, item_count: int) -> sparse.csr_array:
    """A row's weights as a matrix of one line, in time that depends only on its own items."""
    items = np.arange(item_count) if isinstance(row.items, slice) else row.items
    matrix = sparse.csr_array((row.weight, items, [0, len(items)]), (1, item_count), float, True)
    matrix.eliminate_zeros()
    return matrix
