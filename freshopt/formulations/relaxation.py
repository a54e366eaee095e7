"""Relaxation (14) in CVXPY: let each item have any hit ratio y, and so any miss share m = 1 − y.

    minimise    Σ_n  b_n·m_n + a_n·(1/m_n − 1)         or another ageing cost's second term
    such that   least_n ≤ m_n ≤ most_n
                Σ_n weight_n·m_n ≤ allowed             for each row

These are the equations and nothing else. Presolve is in ``methods/convex/presolve.py``, and
scaling in ``solvers/conic/scaling.py``.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from freshopt.core.form import Form
from freshopt.core.paper_cost import PaperCost
from freshopt.core.problem import Problem
from freshopt.core.validate import Floats


def relaxation(problem: Problem) -> "ConvexModel":
    """The model of a problem with any number of caches."""
    form = problem.form
    least, most = ranges(form)

    miss = cp.Variable(len(form), name="miss")
    cost = total_cost(form.paper_cost, miss)
    ends = [miss >= least, miss <= most]
    rows = {row.name: row.weights(len(form)) @ miss <= row.allowed for row in form.rows}

    y, constraints = 1 - miss, [*ends, *rows.values()]
    built = Built(y, miss, cost, ends, dict(rows))
    return ConvexModel(problem, y, miss, cost, cost, constraints, rows, built)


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


def ranges(form: Form) -> tuple[Floats, Floats]:
    """Each item's least and most miss share. Ends that cross only by the tolerance are joined."""
    least, most = form.miss_range
    joined = (least > most) & (form.least_miss <= form.most_miss)
    if not joined.any():
        return least, most
    point = np.maximum(most, form.least_miss)
    return np.where(joined, point, least), np.where(joined, point, most)


@dataclass(frozen=True, eq=False)
class Built:
    """A model's parts as they were built, by which a user's changes are told."""

    y: cp.Expression
    miss: cp.Variable
    cost: cp.Expression
    ranges: list[cp.Constraint]
    rows: dict[str, cp.Constraint]

    @property
    def constraints(self) -> list[cp.Constraint]:
        """All of ours."""
        return [*self.ranges, *self.rows.values()]


@dataclass(eq=False, repr=False)
class ConvexModel:
    """The relaxation as plain CVXPY objects. Append to ``constraints``; add to ``objective``.

    Attributes:
        y, miss: each item's hit ratio, and the variable that is one less it.
        cost: Lemma 1's cost.
        objective: the expression to minimise, at first ``cost``.
        rows: the constraints that state the problem's quotas, by name.
    """

    problem: Problem
    y: cp.Expression
    miss: cp.Variable
    cost: cp.Expression
    objective: cp.Expression | cp.Minimize
    constraints: list[cp.Constraint]
    rows: dict[str, cp.Constraint]
    built: Built

    def restated(self, problem: Problem) -> "ConvexModel":
        """The same variables and additions for ``problem``, which lacks some of the limits."""
        if problem is self.problem:
            return self
        least, most = ranges(problem.form)
        ends = [self.built.miss >= least, self.built.miss <= most]
        for side, now in enumerate((least, most)):
            if np.array_equal(now, ranges(self.problem.form)[side]):
                ends[side] = self.built.ranges[side]  # whose dual the user may ask for
        rows = {row.name: self.built.rows[row.name] for row in problem.form.rows}
        model = copy.copy(self)
        model.problem, model.built = problem, replace(self.built, ranges=ends, rows=rows)
        return model

    def __getattr__(self, name: str) -> cp.Constraint | None:
        """A row by its name, as in the Pyomo model; None for a limit that is not set."""
        if "rows" in vars(self) and (name in self.rows or name in vars(self.problem.limits)):
            return self.rows.get(name)
        raise AttributeError(f"The convex model has no {name!r}.")

    def __getstate__(self) -> tuple[dict[str, Any], int]:
        return vars(self), cp.Variable().id

    def __setstate__(self, state: tuple[dict[str, Any], int]) -> None:
        """CVXPY tells variables apart by a number. Use up those that the model's may have."""
        attributes, last_number = state
        vars(self).update(attributes)
        while cp.Variable().id < last_number:
            pass

    def __repr__(self) -> str:
        return f"<The convex model of {str(self.problem).strip('<>')}>"
