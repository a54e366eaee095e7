"""Lemma 1, on arrays of items.

An item with a = c_a·λ, b = c_f·r and hit ratio y costs b·(1 − y) in fetches and a·y/(1 − y) in
age. These functions take the miss share 1 − y, which stays precise as y nears 1.
"""

import numpy as np
from numpy.typing import ArrayLike

from freshopt.core.validate import Floats


def ratio(top: ArrayLike, bottom: ArrayLike) -> Floats:
    """``top / bottom`` for non-negative numbers, where 0/0 is 0 and x/0 is infinite."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(np.equal(top, 0), 0.0, np.divide(top, bottom))


def item_cost(a: ArrayLike, b: ArrayLike, miss: ArrayLike) -> Floats:
    """The cost of each item per unit time. It is infinite if stale copies are never refreshed."""
    return np.multiply(b, miss) + ratio(np.multiply(a, np.subtract(1, miss)), miss)


def mean_age(request_rate: ArrayLike, update_rate: ArrayLike, miss: ArrayLike) -> Floats:
    """Equation (2): the mean age of a copy, in versions."""
    return ratio(update_rate, np.multiply(request_rate, miss))
