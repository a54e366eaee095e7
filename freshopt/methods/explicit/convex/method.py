"""The method ``convex``: relaxation (14) in CVXPY, turned into a policy. It uses no closed form."""

import math

import numpy as np

from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.formulations.relaxation import relaxation
from freshopt.formulations.staircase import staircase
from freshopt.methods.explicit.convex import custom, prices
from freshopt.methods.explicit.convex.items import Point, PricedItems
from freshopt.methods.explicit.convex.rounding import within_limits

#: Miss shares this close, relatively, differ only by rounding, and so share their caches.
_TIE = 2e-14
#: The most items for which the whole model, rows and all, is tried where prices leave a gap.
_MOST_COUPLED = 30_000


def solve(search: Search) -> None:
    """Solve each item alone, at the prices under which they keep the rows together."""
    form, items = search.problem.form, PricedItems(search)
    low, high = items.low, items.high
    search.offer(staircase(high, 0.0))
    if (low > high).any() or (form.cost.must_miss & (high == 0)).any():
        search.prove(math.inf, "certificate", form.named(np.zeros(len(form.rows))))
        return
    allowed = np.array([row.allowed for row in form.rows], float)
    lowest = items.weights.maximum(0) @ low + items.weights.minimum(0) @ high
    if (impossible := _out_of_reach(items, lowest, allowed)).any():
        proof = np.arange(len(allowed)) == impossible.argmax()
        search.prove(math.inf, "certificate", form.named(1.0 * proof))
        return
    allowed = np.maximum(allowed, lowest)  # they differ by the tolerance at most
    point = items.at(np.zeros(len(allowed)))
    try:
        for point in prices.ascend(items, point, allowed):  # noqa: B007, B020
            search.report()
    finally:
        _record(items, point)
    if not search.finished and any(row.signed for row in form.rows) and len(form) <= _MOST_COUPLED:
        custom.solve(search, relaxation(search.problem))  # a price may leave a static item torn


def _out_of_reach(items: PricedItems, lowest: Floats, allowed: Floats) -> Floats:
    """The rows that even their least use breaks, or meets only at an infinite cost."""
    form = items.search.problem.form
    unattained = items.weights.maximum(0) @ (form.cost.must_miss & (items.low == 0)) > 0
    room = np.array([row.room[0] for row in form.rows])
    return (lowest > room) | (unattained & (lowest >= allowed))


def _record(items: PricedItems, point: Point) -> None:
    """Prove the bound of a point's prices, and offer its miss shares as a policy.

    The bound also covers the policies that exceed a row by no more than the limits' tolerance.
    """
    search, form = items.search, items.search.problem.form
    bound = items.least_cost(point)
    if point.prices.any():
        room = np.array([row.room[0] for row in form.rows])
        rounding = 2e-15 * (abs(bound) + point.prices @ np.abs(room))
        bound -= float(point.prices @ room + rounding)
    search.prove(bound, "certificate", form.named(point.prices))
    miss = within_limits(form, point.miss)
    if not search.offer(staircase(miss, _TIE)):
        search.offer(staircase(miss, 0.0))
