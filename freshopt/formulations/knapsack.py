"""The two knapsacks that place one item under a given split.

    (6)        maximise y = Σ_k s_k·x[k]   subject to  y ≤ y*
    covering   minimise y                  subject to  y ≥ y*

The item's cost is convex with its least value at y*, so the cheaper of the two is its optimum.
Proposition 1 solves only the first. Both are written in ``absent[k]`` = 1 − x[k] and in units of
1 − y*, so that they stay precise when y* is near 1.
"""

from typing import Any

import pyomo.environ as pyo

from freshopt.core.validate import Floats


def packing(shares: Floats, best_miss: float) -> Any:
    """Equation (6): the largest hit ratio that is at most y* = 1 − ``best_miss``."""
    m = _subsets(shares, best_miss)
    m.fits = pyo.Constraint(expr=m.miss >= 1)
    m.objective = pyo.Objective(expr=m.miss)
    return m


def covering(shares: Floats, best_miss: float) -> Any:
    """The smallest hit ratio that is at least y*."""
    m = _subsets(shares, best_miss)
    for k in m.K:
        if shares[k] > best_miss:
            m.absent[k].fix(0)
    m.covers = pyo.Constraint(expr=m.miss <= 1)
    m.objective = pyo.Objective(expr=-m.miss)
    return m


def _subsets(shares: Floats, best_miss: float) -> Any:
    m = pyo.ConcreteModel("knapsack")
    m.K = pyo.Set(initialize=range(len(shares)), doc="caches")
    m.absent = pyo.Var(m.K, domain=pyo.Binary, initialize=1)
    # A share above the target is never worth combining with another, so only the least stays.
    above = sorted((k for k in m.K if shares[k] > best_miss), key=shares.__getitem__)
    for k in above[1:]:
        m.absent[k].fix(0)
    m.miss = pyo.Expression(expr=sum(float(shares[k] / best_miss) * m.absent[k] for k in m.K))
    return m
