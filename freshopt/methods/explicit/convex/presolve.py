"""What the cost's value and slope say of each item before any solver runs."""

import numpy as np

from freshopt.core.paper_cost import PaperCost
from freshopt.core.validate import Floats, Ints

#: Halvings that narrow an exponent from −512..0 to within 1.
_HALVINGS = 9
#: A miss share that leaves both hits and misses of order 1.
MIDDLING = 0.5**0.5


def presolve(cost: PaperCost, low: Floats, high: Floats, burden: Floats) -> tuple[Floats, Ints]:
    """Miss shares for the items whose cost only falls or only rises, and the indexes of the rest.

    An item whose cost is flat takes its most misses, unless they are a ``burden`` on the rows.
    """
    miss, slope = np.array(high), cost.slope(high)
    rising = np.flatnonzero((slope > 0) | ((slope == 0) & (cost.a == 0) & (burden > 0)))
    always = cost[rising].slope(low[rising]) >= 0
    miss[rising[always]] = low[rising[always]]
    return miss, rising[~always]


def magnitude(cost: PaperCost) -> Floats:
    """A miss share at which an item's fetch and age terms are of one order."""
    exponent = np.zeros(len(cost), int)
    for step in 2 ** np.arange(_HALVINGS)[::-1]:
        lower = np.ldexp(1.0, exponent - step)
        exponent -= step * (cost.b * lower >= cost.age(lower))
    return MIDDLING * np.where(cost.age(0.5) > 0, np.ldexp(1.0, exponent), 1.0)
