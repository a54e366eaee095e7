"""The rows' prices: Newton's method on the Lagrangian dual, which is concave.

Its gradient is by how much each row is exceeded, and its curvature follows from the items'.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from freshopt.core.validate import Floats
from freshopt.methods.explicit.convex.items import Point, PricedItems

#: A row this near to its limit, relatively, meets it: a tenth of the limits' tolerance.
_MET = 1e-13
#: Each price may have to fall back to 0 once, and Newton's method then needs about ten steps.
_SPARE_STEPS = 40
#: Trials along one direction: enough to cross the range of doubles, and then to halve 50 times.
_MOST_TRIALS = 80
#: Keeps the Hessian regular where two rows have the same items.
_RIDGE = 1e-12


def ascend(items: PricedItems, point: Point, allowed: Floats) -> Iterator[Point]:
    """Points with ever better prices, until every row is kept and only full ones have a price."""
    for _ in range(_SPARE_STEPS + 2 * len(allowed)):
        excess = _excess(point, allowed)
        if not (items.search.remaining and np.where(point.prices > 0, excess, excess > 0).any()):
            return
        before, point = point, _along(items, point, _direction(items, point, excess), allowed)
        yield point
        if np.allclose(point.prices, before.prices, rtol=1e-15, atol=0):
            return


def _excess(point: Point, allowed: Floats) -> Floats:
    excess = point.used - allowed
    return np.where(np.abs(excess) <= _MET * np.abs(allowed), 0.0, excess)


@np.errstate(all="ignore")
def _direction(items: PricedItems, point: Point, excess: Floats) -> Floats:
    """Newton's direction for the prices that are free to move."""
    inside, weights = point.inside, items.weights[:, point.inside]
    give = np.nan_to_num(1 / point.cost[inside].curvature(point.miss[inside]), posinf=0)
    hessian = (weights @ sparse.diags_array(give) @ weights.T).toarray()
    # No item of a flat row responds just here, so its step is a guess that the line search mends.
    flat, scale = hessian.diagonal() == 0, np.sqrt(hessian.diagonal())
    usual = abs(items.weights).sign() @ (items.cost.a + items.cost.b) / abs(items.weights).sum(1)
    guess = np.sign(excess) * np.where(
        point.prices > 0, point.prices, np.where(usual > 0, usual, 1)
    )
    free = (point.prices > 0) | (excess > 0)
    while True:
        direction, curved = np.where(free & flat, guess, 0.0), free & ~flat
        unit = scale[curved]
        system = hessian[np.ix_(curved, curved)] / unit / unit[:, None] + _RIDGE * np.eye(len(unit))
        direction[curved] = np.linalg.solve(system, excess[curved] / unit) / unit
        blocked = (point.prices == 0) & (direction < 0)
        if not (blocked.any() and items.search.remaining):
            return np.where(blocked, 0.0, direction)
        free &= ~blocked


@np.errstate(all="ignore")
def _along(items: PricedItems, start: Point, direction: Floats, allowed: Floats) -> Point:
    """A point near the top of the dual along a direction, or where a price reaches 0."""
    reach = np.where(direction < 0, start.prices / -direction, np.inf)
    first = direction @ _excess(start, allowed)
    low, high, length, stride = 0.0, math.inf, min(1.0, reach.min()), 2.0
    point = best = start
    for _ in range(_MOST_TRIALS):
        prices = np.where(reach <= length, 0.0, start.prices + length * direction)
        if not (items.search.remaining and (prices < 1e250).all()):
            break
        point = items.at(prices, point)
        rise = direction @ _excess(point, allowed)
        if abs(rise) <= first / 2 or (rise > 0 and length == reach.min()):
            return point
        if rise > 0:
            low, best = length, point
        else:
            high = length
        if high == math.inf:
            length = min(length * stride, reach.min())
        else:
            length = math.sqrt(low) * math.sqrt(high) if low else high / stride
        stride = min(stride * stride, 1e12)
        if high - low <= 1e-15 * low:
            break
    return best
