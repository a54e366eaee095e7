"""The miss share at which an item's cost is least, for an ageing cost with no closed form.

The cost is b·m plus a times an age term that falls as m rises, ever more slowly. So it is least
where the age term falls at the rate b/a, which is called the *odds* below. That rate is close to a
power of m, and so Newton's method on a log-log scale finds the point in a few steps. It starts from
the linear cost's answer, and bisects whenever a step would leave the interval that holds the root.
"""

import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from freshopt.core.validate import Floats

if TYPE_CHECKING:
    from freshopt.core.ageing import Ageing

#: Items that the root search takes at once, so that its arrays stay in the processor's cache.
_BLOCK = 8192
#: Halving alone would need about 70 steps across the range of doubles; Newton's needs four.
_MOST_STEPS = 100


def blocks(count: int, deadline: float = math.inf) -> Iterator[slice]:
    """``count`` items, a few at a time. Past the deadline, no block follows the first."""
    for start in range(0, count, _BLOCK):
        yield slice(start, min(start + _BLOCK, count))
        if time.monotonic() > deadline:
            return


def least_point(ageing: "Ageing", a: Floats, b: Floats, churn: Floats) -> Floats:
    """See :meth:`Ageing.minimiser`."""
    a, b, churn = np.broadcast_arrays(a, b, churn)
    shape, (a, b, churn) = a.shape, (x.ravel() for x in (a, b, churn))
    best = np.empty(len(a))
    with np.errstate(all="ignore"):
        for part in blocks(len(a)):
            best[part] = _root(ageing, b[part] / a[part], churn[part])
    return best.reshape(shape)


def _root(ageing: "Ageing", odds: Floats, churn: Floats) -> Floats:
    """Where the age term falls at the rate ``odds``, or else the better end of [0, 1]."""
    worth_caching = odds > ageing.value(np.ones(1), churn)
    never_miss = odds == np.inf
    if ageing.bounded:
        never_miss |= odds >= ageing.value(np.zeros(1), churn) - ageing.slope(np.zeros(1), churn)
    best = np.where(worth_caching & never_miss, 0.0, 1.0)
    live = np.flatnonzero(worth_caching & ~never_miss)
    odds, churn = odds[live], churn[live]
    low, high, miss = np.full(len(live), 1e-300), np.ones(len(live)), np.minimum(odds**-0.5, 1)
    for _ in range(_MOST_STEPS):
        slope, hit = ageing.slope(miss, churn), 1 - miss
        fall = ageing.value(miss, churn) - hit * slope
        bend = hit * ageing.curvature(miss, churn) - 2 * slope
        low, high = np.where(fall > odds, miss, low), np.where(fall <= odds, miss, high)
        scale = miss + churn if ageing.bounded else miss  # what the rate is nearly a power of
        step = scale * np.expm1(np.log(fall / odds) * fall / (bend * scale))
        # The next step would be about the square of this, and would change f by the square of that.
        done = (np.abs(step) <= 1e-4 * miss) | (high - low <= 1e-12 * high)
        miss = miss + step
        if (wild := ~((low <= miss) & (miss <= high))).any():
            near = np.fmin(np.fmax(miss, low), high)
            miss = np.where(wild, np.where(done, near, np.sqrt(low) * np.sqrt(high)), miss)
        best[live] = miss
        if done.all():
            break
        if 2 * done.sum() > len(done):  # dropping the finished items now pays for the copying
            live, odds, churn, low, high, miss = (
                x[~done] for x in (live, odds, churn, low, high, miss)
            )
    return best
