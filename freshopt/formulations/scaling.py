"""Scaling: the units of variables and rows. A solver's tolerances suit only those of order 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from freshopt.core.paper_cost import PaperCost
from freshopt.core.validate import Bools, Floats

#: Miss shares down to 2 to this power, about 1e-6, are above a solver's tolerances.
LEAST_POWER = -20
#: A steeper line, in an item's own units, is beyond what a solver's tolerances can honour.
STEEPEST = 4.0**-LEAST_POWER


class AgeUnits(NamedTuple):
    """For each item, the scale of its age term.

    Attributes:
        usual: a miss share at which its fetch and age terms are of one order.
        unit: about the age term there.
        steepest: the most that a line under the age term may fall, for a unit of miss share.
        floor: the least miss share at which a tangent is no steeper.
    """

    usual: Floats
    unit: Floats
    steepest: Floats
    floor: Floats


def least_miss_where(holds: Callable[[Floats], Bools], count: int) -> Floats:
    """For each item, the least power of two from which on a test of its miss share holds."""
    low, high = np.full(count, LEAST_POWER), np.zeros(count, int)
    while (low < high).any():
        middle = (low + high) // 2
        passed = holds(np.ldexp(1.0, middle))
        low, high = (
            np.where(passed, low, np.minimum(middle + 1, high)),
            np.where(passed, middle, high),
        )
    return np.ldexp(1.0, high)


def age_units(cost: PaperCost, smallest: Floats) -> AgeUnits:
    """Units for items whose miss shares are 0 or at least ``smallest``.

    Unscaled, a steep line's two coefficients differ by so much that a solver loses the smaller,
    and then proves a false bound.
    """
    curve, one = cost.plus(-cost.b), np.ones(())
    usual = least_miss_where(lambda miss: curve.age(miss, one) <= cost.b * miss, len(cost))
    usual = np.maximum(usual, smallest)
    unit = curve.age(usual, one)
    if cost.ageing.bounded:  # it may be next to nothing there, and still must reach its value at 0
        unit = np.maximum(unit, np.minimum(cost.b * usual, curve(0.0)))
    unit = np.where(unit > 0, unit, 1.0)
    steepest = STEEPEST * unit * usual

    def gentle(miss: Floats) -> Bools:
        return -curve.slope(miss) <= steepest

    floor = np.maximum(least_miss_where(gentle, len(cost)), smallest)
    return AgeUnits(usual, unit, steepest, np.where(gentle(smallest), smallest, floor))


def row_unit(coefficients: Floats, allowed: float) -> float:
    """What a row is divided by: its largest coefficient, or its right-hand side if that is less."""
    largest = float(np.abs(coefficients).max(initial=0)) or 1.0
    return min(largest, abs(allowed)) or largest
