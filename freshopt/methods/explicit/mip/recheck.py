"""Recheck what a user added to a Pyomo model, at the values that its variables really have."""

import math
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from freshopt.solvers.milp.from_pyomo import ROUNDING

#: A term whose value comes from a solver, not from the placement, counts to this fraction.
TOLERANCE = 1e-7


def value_of(expression: Any) -> float:
    """An expression's value; NaN outside its domain. An unused variable is given one."""
    for variable in identify_variables(expression):
        if variable.value is None:
            low, high = variable.bounds
            variable.set_value(low or min(high or 0, 0), skip_validation=True)
    try:
        return float(pyo.value(expression))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def holds(row: Any, rough: Callable[[Any], bool]) -> bool:
    """Whether a constraint is kept. ``rough`` tells the variables that are only a solver's."""
    low, body, high = row.to_bounded_expression(evaluate_bounds=True)
    if not math.isfinite(value := value_of(body)):
        return False
    broken = [low] if low is not None and value < low else []
    broken += [high] if high is not None and value > high else []
    if not broken:
        return True
    side = max(broken, key=lambda side: abs(value - side))  # bounds that cross are both broken
    terms = generate_standard_repn(body, quadratic=False)
    allowed = _rounding(side) + _rounding(terms.constant)
    for coefficient, variable in zip(terms.linear_coefs, terms.linear_vars, strict=True):
        term = coefficient * variable.value
        allowed += TOLERANCE * abs(term) if rough(variable) else _rounding(term)
    if not terms.is_linear():
        term = abs(value_of(terms.nonlinear_expr))
        exact = not any(map(rough, terms.nonlinear_vars))
        allowed += _rounding(term) if exact else TOLERANCE * max(term, abs(side), 0.1)
    return abs(value - side) <= allowed


def _rounding(term: float) -> float:
    """Whole numbers are exact, so a big M excuses nothing."""
    return ROUNDING * abs(term) if term % 1 else 0.0
