"""A solver keeps a limit only to its tolerance. These steps keep it exactly."""

from collections.abc import Iterator

import numpy as np

from freshopt.core.form import Form
from freshopt.core.validate import Floats
from freshopt.formulations.relaxation import ranges
from freshopt.formulations.staircase import staircase

#: A miss share at which an age term is large, yet leaves nine digits of any other.
_RARE = 1e-6


def within_limits(form: Form, miss: Floats) -> Floats:
    """Miss shares near these that keep their ranges and, if a small move can do it, the rows."""
    low, high = ranges(form)
    miss = np.clip(miss, low, high)
    for row in form.rows:
        weight, own, least, most = row.weight, miss[row.items], low[row.items], high[row.items]
        best = np.where(weight > 0, least, np.where(weight < 0, most, own))
        for movable in (own < 1, True):  # an item that is not cached stays so if it can
            way = np.where(movable, best - own, 0.0)
            excess, spare = (weight * own).sum() - row.allowed, -(weight * way).sum()
            if excess > (row.room[0] - row.allowed) / 2 and spare > 0:
                own = np.clip(own + way * min(excess / spare, 1.0), least, most)
        miss[row.items] = own
    return miss


def tidied(form: Form, miss: Floats) -> Iterator[tuple[float, Floats]]:
    """Versions of a solver's miss shares, each with the relative noise that it ignores.

    The first spare the caches with tiny shares that noise would make.
    """
    must_miss, miss = form.cost.must_miss, np.clip(miss, 0.0, 1.0)
    for noise in (1e-6, 1e-8, 1e-10, 0.0):
        plain = np.where(miss > 1 - noise, 1.0, np.where((miss < noise) & ~must_miss, 0.0, miss))
        yield noise, within_limits(form, staircase(plain, noise).miss_ratio)
    # An objective without our cost may want no misses at all of an item that needs some.
    for rare in (1e-2 * _RARE, _RARE):
        yield 0.0, within_limits(form, np.maximum(miss, rare * must_miss))
