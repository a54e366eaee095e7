"""Relaxation (14) in CVXPY: let each item have any hit ratio y, and so any miss share m = 1 − y.

    minimise    Σ_n  b_n·m_n + a_n·(1/m_n − 1)         or another ageing cost's second term
    such that   least_n ≤ m_n ≤ most_n
                Σ_n weight_n·m_n ≤ allowed             for each row

With any number of caches that loses nothing, as ``staircase`` gives any hit ratios exactly. The
model is just these equations, in the user's units. It is scaled when it is solved.
"""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from freshopt.core.form import Form
from freshopt.core.paper_cost import PaperCost
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats

#: A miss share that leaves both hits and misses of order 1.
MIDDLING = 0.5**0.5
#: Halvings that narrow an exponent from −512..0 to within 1.
_HALVINGS = 9


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The model of a problem with any number of caches.

    Attributes:
        at_least, at_most: the constraints that give every item's range of miss shares.
        rows: the constraint of each row, by its name.
    """

    problem: Problem
    miss: cp.Variable
    cost: cp.Expression
    at_least: cp.Constraint
    at_most: cp.Constraint
    rows: dict[str, cp.Constraint]

    @classmethod
    def of(cls, problem: Problem) -> "Relaxation":
        form = problem.form
        least, most = miss_range(form)
        miss = cp.Variable(len(form), name="miss")
        rows = {row.name: row.weights(len(form)) @ miss <= row.allowed for row in form.rows}
        cost = total_cost(form.paper_cost, miss)
        return cls(problem, miss, cost, miss >= least, miss <= most, rows)

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [self.at_least, self.at_most, *self.rows.values()]

    def restated(self, problem: Problem) -> "Relaxation":
        """The model of the same problem with fewer limits.

        A constraint that is unchanged stays the same object, as a user may ask it for its dual.
        """
        old_least, old_most = miss_range(self.problem.form)
        least, most = miss_range(problem.form)
        return replace(
            self,
            problem=problem,
            at_least=self.at_least if np.array_equal(least, old_least) else self.miss >= least,
            at_most=self.at_most if np.array_equal(most, old_most) else self.miss <= most,
            rows={row.name: self.rows[row.name] for row in problem.form.rows},
        )


def total_cost(cost: PaperCost, miss: cp.Expression, weight: Floats | float = 1.0) -> cp.Expression:
    """Σ_n weight_n·f_n(m_n), in a form that CVXPY can see to be convex.

    Each ageing cost is a sum of powers of t = (1 − m)/(m + shift), with no negative coefficient.
    The paper's is t itself, with no shift.
    """
    total = (weight * cost.b) @ miss
    if len(ages := np.flatnonzero(cost.a)):
        series = cost.ageing.power_series(cost[ages].churn)
        assert series is not None, "the registry refuses such a cost"
        coefficients, shift, unit = series
        t = cp.multiply(unit, cp.multiply(1 + shift, cp.inv_pos(miss[ages] + shift)) - 1)
        base = cp.pos(t)
        for power, coefficient in enumerate(coefficients, 1):
            total += ((weight * cost.a)[ages] * coefficient) @ (t if power == 1 else base**power)
    return total


def miss_range(form: Form) -> tuple[Floats, Floats]:
    """Each item's least and most miss share. Ends that cross only by the tolerance are joined."""
    least, most = form.miss_range
    joined = (least > most) & (form.least_miss <= form.most_miss)
    if not joined.any():
        return least, most
    point = np.maximum(most, form.least_miss)
    return np.where(joined, point, least), np.where(joined, point, most)


def usual_miss(cost: PaperCost) -> Floats:
    """For scaling: a miss share at which an item's fetch and age terms are of one order.

    It is found by bisection on the exponent, so that the model owes nothing to a closed form.
    """
    exponent = np.zeros(len(cost), int)
    for step in 2 ** np.arange(_HALVINGS)[::-1]:
        lower = np.ldexp(1.0, exponent - step)
        exponent -= step * (cost.b * lower >= cost.age(lower))
    return MIDDLING * np.where(cost.age(0.5) > 0, np.ldexp(1.0, exponent), 1.0)
