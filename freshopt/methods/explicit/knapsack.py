"""The method ``knapsack``: Proposition 1, repaired. Each item takes the better of two knapsacks."""

import math
from dataclasses import replace

import numpy as np

from freshopt.core.policy import Policy
from freshopt.core.search import Search
from freshopt.core.validate import Bools, Floats
from freshopt.formulations import knapsack
from freshopt.formulations.terms import values
from freshopt.solvers.milp.from_pyomo import Compiled
from freshopt.solvers.milp.program import Request
from freshopt.solvers.milp.solve import check_solver, solve_milp

#: How far a sum of shares may move, relatively, from being measured in units of the target.
_ROUNDING = 1e-14


def solve(search: Search) -> None:
    """Place every item. The knapsacks have y* in their definition, and so get it as data.

    One pair of knapsacks shows that no hit ratio lies between their answers, which settles every
    item whose y* is in that range. So K caches need at most 2^K pairs for any number of items.
    """
    check_solver(search, integers=True)
    form, shares = search.problem.form, search.problem.caches.shares
    used = np.flatnonzero(shares > 0)
    free_ideal = form.paper_cost.best_miss()
    ideal = np.clip(free_ideal, form.least_miss, form.most_miss)
    live = np.flatnonzero(ideal < 1)
    costs, least, most = form.paper_cost[live], form.least_miss[live], form.most_miss[live]
    ideal, held = ideal[live], (ideal != free_ideal)[live]

    def cost_at(miss: Floats | float) -> Floats:
        return np.where((least <= miss) & (miss <= most), costs(np.minimum(miss, 1.0)), np.inf)

    sets, row = [shares > 0], np.full(len(form), -1)
    row[live[ideal == 0]] = 0
    cost, bound = np.where(ideal == 0, cost_at(0.0), cost_at(1.0)), cost_at(ideal)
    other, tried = float(np.delete(form.paper_cost.b, live).sum()), ideal == 0
    try:
        while search.remaining > 0 and np.isfinite(bound).all():
            excess = cost - bound
            wanted = max(0.1 * search.target_gap, 1e-13) * (other + bound.sum())
            if excess.sum() <= wanted or not (excess := np.where(tried, 0, excess)).any():
                break
            target = float(ideal[worst := int(excess.argmax())])
            tried |= ideal == target
            # This near the target, an answer costs within the gap of the ideal: the cost is level
            # there, unless a limit is what holds the item.
            near = 0.1 * search.target_gap if held[worst] else math.sqrt(0.1 * search.target_gap)
            proven = []
            for side in (1, -1):
                absent, reach = _solve(search, shares[used], target, side, near)
                proven.append(reach)
                sets.append(np.isin(np.arange(len(shares)), used[~absent]))
                trial = cost_at(min(float(shares[used] @ absent), 1.0))
                row[live[trial < cost]], cost = len(sets) - 1, np.minimum(cost, trial)
            above, below = proven
            ends = np.minimum(
                np.where(most <= target, np.inf, cost_at(above)),
                np.where(least >= target, np.inf, cost_at(below)),
            )
            # The target itself may be a miss share, which either knapsack then finds.
            ends = np.minimum(ends, cost_at(target)) if above == target == below else ends
            bound = np.where((below <= ideal) & (ideal <= above), np.maximum(bound, ends), bound)
            search.prove(other + float(bound.sum()), "solver")
    finally:
        search.offer(Policy.from_matrix(shares, np.array(sets), row))
        search.prove(other + float(bound.sum()), "solver")


def _solve(
    search: Search, shares: Floats, target: float, side: int, near: float
) -> tuple[Bools, float]:
    """The caches without the item, and how far from the target no miss share is proven to lie."""
    model = (knapsack.packing if side > 0 else knapsack.covering)(shares, target)
    unit = max(1.0, float(shares.min()) / target) if side > 0 else 1.0
    request = replace(Request.of(search, unit, search.target_gap / 10), good_enough=side + near)
    compiled = Compiled(model)

    def absent_at(point: Floats) -> Bools:
        compiled.load(point)
        return values(model.absent) > 0.5

    def on_its_side(point: Floats) -> bool:
        return side * (float(shares @ absent_at(point)) - target) >= 0

    program = compiled.program()
    found = solve_milp(program, request, on_its_side)
    search.notes += found.notes
    absent = absent_at(program.upper if found.values is None else found.values)
    proven = max(found.bound * (1 - side * _ROUNDING), side)
    return absent, min(target * abs(proven), 1.0)
