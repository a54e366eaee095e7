"""The method ``convex``: the relaxation by Lagrangian decomposition. It uses no closed form.

With any number of caches, only each item's miss share m is chosen. Only the rows tie the items
together. Put a price on each row, and it becomes an addition to each item's cost of a fetch; every
item then finds its best m alone. The sum of those least costs, less the prices times what the rows
allow, is a lower bound. As a function of the prices it is called the dual, and as the problem is
convex, the top of the dual is the optimum.

1. Items whose cost only falls or only rises take an end of their range.
2. A conic solver finds m for the others. It gives about half of a double's digits, so a few Newton
   steps polish its answer. They also follow the answer when the prices move a little.
3. Newton's method climbs the dual, going back to step 1 at each set of prices.
4. The bound rests on none of that: a convex cost lies above its tangents.
"""

import math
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
from freshopt.formulations.relaxation import Relaxation, miss_range, total_cost, usual_miss
from freshopt.formulations.staircase import staircase
from freshopt.methods.explicit.convex import whole_model
from freshopt.methods.explicit.convex.answers import within_limits
from freshopt.solvers.conic.from_cvxpy import CompiledProblem
from freshopt.solvers.conic.solve import ENDINGS, SIZE_FLOOR, ConicRequest, guess_sizes, run_solver

#: The most items for which the whole model is tried, where prices leave a gap.
_MOST_COUPLED = 30_000
#: Miss shares this close, relatively, differ only by rounding, and so share their caches.
_TIE = 2e-14

#: Cones in one program. Clarabel slows beyond this; CVXPY builds SCIP's in quadratic time.
_BLOCK = {"CLARABEL": 5000, "SCS": 5000}
_SMALL_BLOCK = 100
#: Up to this many powers in the ageing cost, even the highest is best measured in its own unit.
_FEW_POWERS = 4
#: Newton's method doubles the digits at each step, so this many suffice from a single one.
_NEWTON_STEPS = 6
#: A step this small, relatively, leaves an error of its square.
_SETTLED = 1e-7

#: A row this near to its limit, relatively, meets it: a tenth of the limits' tolerance.
_MET = 1e-13
#: Each price may have to fall back to 0 once, and Newton's method then needs about ten steps.
_SPARE_STEPS = 40
#: Trials along one direction: enough to cross the range of doubles, and then to halve 50 times.
_MOST_TRIALS = 80
#: Keeps the Hessian regular where two rows have the same items.
_RIDGE = 1e-12


def solve(search: Search) -> None:
    """Solve each item alone, at the prices under which they keep the rows together."""
    form, items = search.problem.form, _Subproblems(search)
    search.offer(staircase(items.high, 0.0))
    if (weights := items.proof_of_infeasibility()) is not None:
        search.prove(math.inf, "certificate", form.named(weights))
        return

    response = items.respond(np.zeros(len(form.rows)))
    try:
        for _ in range(_SPARE_STEPS + 2 * len(form.rows)):
            if not search.remaining or _is_top(response):
                break
            before = response.prices
            response = _line_search(items, response, _newton_direction(items, response))
            search.report()
            if np.allclose(response.prices, before, rtol=1e-15, atol=0):
                break
    finally:
        search.prove(_bound(search, items, response), "certificate", form.named(response.prices))
        miss = within_limits(form, response.miss)
        if not search.offer(staircase(miss, _TIE)):
            search.offer(staircase(miss, 0.0))

    # A negative weight can make an item that never changes cost the same at every miss share.
    # Prices then cannot tell it which to take.
    if not search.finished and any(row.signed for row in form.rows) and len(form) <= _MOST_COUPLED:
        whole_model.solve(search, Relaxation.of(search.problem))


class _Response(NamedTuple):
    """What the items choose at some prices.

    Attributes:
        cost: the items' cost with those prices added.
        miss: each item's best miss share.
        inside: the items for which that is not an end of their range.
        excess: by how much each row is then exceeded, which is the gradient of the dual.
    """

    prices: Floats
    cost: PaperCost
    miss: Floats
    inside: Ints
    excess: Floats


class _Subproblems:
    """Steps 1 and 2: the problem of each item by itself, ready to be solved at any prices.

    Attributes:
        low, high: each item's range of miss shares.
        weights: the weight of each item in each row, as a sparse matrix.
    """

    def __init__(self, search: Search) -> None:
        form = search.problem.form
        self.search, self.form, self.cost = search, form, form.paper_cost
        self.low, self.high = miss_range(form)
        self.request = replace(ConicRequest.of(search), tolerance=1e-8)
        lines = [_as_matrix(row, len(form)) for row in form.rows]
        self.weights = sparse.vstack([sparse.csr_array((0, len(form))), *lines], format="csr")
        self._misses_use_rows = self.weights.sum(axis=0) > 0
        self._allowed = np.array([row.allowed for row in form.rows], float)
        self._least_use = self.weights.maximum(0) @ self.low + self.weights.minimum(0) @ self.high
        series = self.cost.ageing.power_series(np.ones(1))
        self._powers = len(series.coefficients) if series else 1

    def proof_of_infeasibility(self) -> Floats | None:
        """Weights for the rows, if one item or one row cannot keep its limits even by itself."""
        weights = np.zeros(len(self.form.rows))
        if (self.low > self.high).any() or (self.cost.must_miss & (self.high == 0)).any():
            return weights
        broken = self._least_use > np.array([row.room[0] for row in self.form.rows])
        least_costs_infinity = self.weights.maximum(0) @ (self.cost.must_miss & (self.low == 0)) > 0
        impossible = broken | (least_costs_infinity & (self._least_use >= self._allowed))
        if not impossible.any():
            return None
        weights[impossible.argmax()] = 1.0
        return weights

    def respond(self, prices: Floats, near: _Response | None = None) -> _Response:
        """Solve every item at these prices, given the response to others if there is one."""
        cost = self.cost.plus(prices @ self.weights) if prices.any() else self.cost
        miss, inside = self._at_ends(cost)
        unsolved = inside
        if near is not None:
            miss[inside], settled = self._polished(cost, inside, near.miss[inside])
            unsolved = inside[~settled]
        for size_floor in (0.0,) if self._powers <= _FEW_POWERS else (SIZE_FLOOR, 0.0):
            if not len(unsolved):
                break
            if not self.search.remaining:
                guess = usual_miss(cost[unsolved])
                miss[unsolved] = np.clip(guess, self.low[unsolved], self.high[unsolved])
                break
            found = self._by_solver(cost[unsolved], size_floor)
            miss[unsolved], settled = self._polished(cost, unsolved, found)
            unsolved = unsolved[~settled]

        # A row's least use may be above what it allows, though only within the tolerance.
        target = np.maximum(self._allowed, self._least_use)
        excess = self.weights @ miss - target
        excess[np.abs(excess) <= _MET * np.abs(target)] = 0.0
        return _Response(prices, cost, miss, inside, excess)

    def _at_ends(self, cost: PaperCost) -> tuple[Floats, Ints]:
        """Miss shares for the items whose cost only falls or only rises; and the other items.

        An item whose cost is flat takes its most misses, unless the rows would suffer from them.
        """
        miss, slope = np.array(self.high), cost.slope(self.high)
        flat = (slope == 0) & (cost.a == 0)
        wants_fewer = np.flatnonzero((slope > 0) | (flat & self._misses_use_rows))
        wants_fewest = cost[wants_fewer].slope(self.low[wants_fewer]) >= 0
        at_low = wants_fewer[wants_fewest]
        miss[at_low] = self.low[at_low]
        return miss, wants_fewer[~wants_fewest]

    def _by_solver(self, cost: PaperCost, size_floor: float) -> Floats:
        """The solver's miss shares, a block of items at a time; a guess where time runs out."""
        distinct = distinct_rows(*cost.columns())
        cost = cost[distinct.first]
        miss = usual_miss(cost)
        count = max(_BLOCK.get(self.request.solver, _SMALL_BLOCK) // self._powers, 1)
        for start in range(0, len(cost), count):
            if not self.search.remaining:
                break
            block = slice(start, start + count)
            miss[block] = self._solve_block(cost[block], miss[block], size_floor)
            self.search.report()
        return miss[distinct.inverse]

    def _solve_block(self, cost: PaperCost, guess: Floats, size_floor: float) -> Floats:
        # Nothing ties these items together, so each one's cost may be weighted to be about 1.
        miss = cp.Variable(len(cost))
        compiled = CompiledProblem(cp.Problem(cp.Minimize(total_cost(cost, miss, 1 / cost(guess)))))
        size = guess_sizes(compiled.program, compiled.point({miss: guess}), size_floor)
        outcome = run_solver(compiled.program, size, self.request)
        if self.search.remaining and (outcome.x is None or outcome.claim == "timed out"):
            what = ENDINGS.get(outcome.claim, "gave no answer")
            note = f"Solver {self.request.solver} {what} on some items. {outcome.error}"
            self.search.notes.append(note.strip())
        return guess if outcome.x is None else outcome.x[compiled.columns(miss)]

    @np.errstate(all="ignore")
    def _polished(self, cost: PaperCost, items: Ints, miss: Floats) -> tuple[Floats, Bools]:
        """Newton steps towards a slope of 0, and for which items they came to rest."""
        cost, low, high = cost[items], self.low[items], self.high[items]
        miss = np.clip(miss, np.maximum(low, 1e-100 * cost.must_miss), high)
        settled = np.zeros(len(miss), bool)
        for _ in range(_NEWTON_STEPS):
            slope = cost.slope(miss)
            step = np.nan_to_num(slope / cost.curvature(miss))
            settled = (np.abs(step) <= _SETTLED * miss) | (np.abs(slope) <= 1e-15 * cost.b)
            clear_of_0 = np.where(cost.must_miss, miss / 4, 0.0)
            miss = np.clip(miss - step, np.maximum(low, clear_of_0), high)
            if settled.all():
                break
        return miss, settled


def _as_matrix(row: Row, item_count: int) -> sparse.csr_array:
    """A row's weights as a matrix of one line, in time that depends only on its own items."""
    items = np.arange(item_count) if isinstance(row.items, slice) else row.items
    entries = row.weight, items, [0, len(items)]
    matrix = sparse.csr_array(entries, shape=(1, item_count), dtype=float, copy=True)
    matrix.eliminate_zeros()
    return matrix


def _is_top(response: _Response) -> bool:
    """Whether every row is kept, and every row that has a price is full."""
    return not ((response.excess > 0) | ((response.prices > 0) & (response.excess < 0))).any()


@np.errstate(all="ignore")
def _newton_direction(items: _Subproblems, response: _Response) -> Floats:
    """Step 3: Newton's direction for the prices. None of them may fall below 0.

    A unit of price moves an item's miss share by its weight over the curvature of its cost, and
    that gives the Hessian of the dual.
    """
    prices, excess, inside = response.prices, response.excess, response.inside
    movement = np.nan_to_num(1 / response.cost[inside].curvature(response.miss[inside]), posinf=0)
    weights = items.weights[:, inside]
    hessian = (weights @ sparse.diags_array(movement) @ weights.T).toarray()

    # A row is flat if none of its items responds just here. Its step is a guess at the size of a
    # price, which the line search mends.
    flat, magnitudes = hessian.diagonal() == 0, abs(items.weights)
    usual_price = magnitudes.sign() @ (items.cost.a + items.cost.b) / magnitudes.sum(axis=1)
    usual_price = np.where(usual_price > 0, usual_price, 1)
    guess = np.sign(excess) * np.where(prices > 0, prices, usual_price)

    free = (prices > 0) | (excess > 0)
    while True:
        direction, curved = np.where(free & flat, guess, 0.0), free & ~flat
        unit = np.sqrt(hessian.diagonal())[curved]
        system = hessian[np.ix_(curved, curved)] / unit / unit[:, None] + _RIDGE * np.eye(len(unit))
        direction[curved] = np.linalg.solve(system, excess[curved] / unit) / unit
        blocked = (prices == 0) & (direction < 0)
        if not (blocked.any() and items.search.remaining):
            return np.where(blocked, 0.0, direction)
        free &= ~blocked


@np.errstate(all="ignore")
def _line_search(items: _Subproblems, start: _Response, direction: Floats) -> _Response:
    """Go along a direction until the dual's slope has halved, or a price reaches 0.

    The right length may be many orders of magnitude from 1. So it is bracketed by factors that
    square each time, and the bracket is then halved in ratio.
    """
    length_to_0 = np.where(direction < 0, start.prices / -direction, np.inf)
    longest, first_slope = length_to_0.min(), direction @ start.excess
    too_short, too_long = 0.0, math.inf
    length, factor = min(1.0, longest), 2.0
    response = best = start
    for _ in range(_MOST_TRIALS):
        prices = np.where(length_to_0 <= length, 0.0, start.prices + length * direction)
        if not (items.search.remaining and (prices < 1e250).all()):
            break
        response = items.respond(prices, near=response)
        slope = direction @ response.excess
        if abs(slope) <= first_slope / 2 or (slope > 0 and length == longest):
            return response
        if slope > 0:
            too_short, best = length, response
        else:
            too_long = length
        if too_long == math.inf:
            length = min(length * factor, longest)
        elif too_short == 0:
            length = too_long / factor
        else:
            length = math.sqrt(too_short) * math.sqrt(too_long)
        factor = min(factor * factor, 1e12)
        if too_long - too_short <= 1e-15 * too_short:
            break
    return best


def _bound(search: Search, items: _Subproblems, response: _Response) -> float:
    """Step 4: the dual at some prices, with each item's least cost bounded by a tangent.

    A policy may pass a limit by the limits' tolerance, so the bound is for limits that much wider.
    """
    form, least_costs = search.problem.form, response.cost(response.miss)
    may_move = (response.miss == items.low) & (form.least_miss < items.low)
    may_move |= (response.miss == items.high) & (form.most_miss > items.high)
    may_move[response.inside] = True
    at = np.flatnonzero(may_move)
    least_costs[at] = _under_tangent(
        response.cost[at], response.miss[at], form.least_miss[at], form.most_miss[at]
    )
    bound = float(least_costs.sum())
    if response.prices.any():
        room = np.array([row.room[0] for row in form.rows])
        rounding = 2e-15 * (abs(bound) + response.prices @ np.abs(room))
        bound -= float(response.prices @ room + rounding)
    return bound


def _under_tangent(cost: PaperCost, miss: Floats, low: Floats, high: Floats) -> Floats:
    """At most each item's least cost from ``low`` to ``high``, by its tangent at ``miss``.

    The least cost lies downhill of ``miss``, and no further than where the slope has turned.
    """
    slope = cost.slope(miss)
    furthest = np.where(slope > 0, low, high)
    for distance in (1e-1, 1e-3, 1e-6, 1e-9):
        downhill = np.clip(miss * (1 - np.sign(slope) * distance), low, high)
        furthest = np.where(np.sign(cost.slope(downhill)) != np.sign(slope), downhill, furthest)
    least_fetch_term = np.minimum(cost.b * low, cost.b * high)  # a price may make b negative
    with np.errstate(invalid="ignore"):
        return np.fmax(cost(miss) + slope * (furthest - miss), least_fetch_term)
