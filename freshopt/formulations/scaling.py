"""The units of the models' variables. A solver's tolerances suit only those of order 1."""

import numpy as np

from freshopt.core.validate import Floats


def magnitude(a: Floats, b: Floats) -> Floats:
    """A miss share, a power of two, at which an item's fetch and age terms are of one order."""
    exponent = (np.frexp(a)[1] - np.frexp(b)[1]) // 2
    return np.where((a > 0) & (a < b), np.ldexp(1.0, np.minimum(exponent, 0)), 1.0)
