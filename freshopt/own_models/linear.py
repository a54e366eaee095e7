"""Read a user's Pyomo expression as a linear sum of copies, miss shares and the cost."""

import math
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from pyomo.repn import generate_standard_repn

from freshopt.formulations.base import Formulation


class Linear(NamedTuple):
    """Σ copies[n, k]·x[n,k] + Σ misses[n]·miss[n] + cost·(the problem's cost) + constant.

    Attributes:
        whole: false if the expression has other terms too.
    """

    copies: dict[tuple[int, int], float]
    misses: dict[int, float]
    cost: float = 0.0
    constant: float = 0.0
    whole: bool = True


class Reader:
    """Pyomo would expand ``miss`` and ``cost`` into internal variables, so each gets a stand-in."""

    def __init__(self, formulation: Formulation) -> None:
        model = formulation.model
        self.x, self.miss = model.component("x"), model.miss
        self.stand_ins = pyo.ConcreteModel()
        self.stand_ins.cost = pyo.Var()
        swaps = {id(formulation.own.cost): self.stand_ins.cost}
        if model.miss.ctype is pyo.Expression:
            self.miss = self.stand_ins.miss = pyo.Var(list(model.N))
            swaps.update(zip(map(id, model.miss.values()), self.miss.values(), strict=True))
        self.swap = ExpressionReplacementVisitor(swaps)

    def __call__(self, expression: Any) -> Linear:
        try:
            swapped = self.swap.walk_expression(expression)
            terms = generate_standard_repn(swapped, quadratic=False)
            coefficients, constant = list(map(float, terms.linear_coefs)), float(terms.constant)
        except (ValueError, TypeError, ArithmeticError, PyomoException):
            coefficients, constant = [], math.nan
        if not math.isfinite(sum(map(abs, coefficients)) + constant):
            return Linear({}, {}, whole=False)  # the explicit route says what is wrong with it
        copies, misses, cost, whole = {}, {}, 0.0, terms.is_linear()
        for coefficient, variable in zip(coefficients, terms.linear_vars, strict=True):
            component = variable.parent_component()
            if not coefficient:
                continue
            if component is self.x:
                copies[variable.index()] = coefficient
            elif component is self.miss:
                misses[variable.index()] = coefficient
            elif component is self.stand_ins.cost:
                cost = coefficient
            else:
                whole = False
        return Linear(copies, misses, cost, constant, whole)

    def variable(self, variable: Any) -> Linear:
        """One variable, even if it is fixed; in an expression that counts as a constant."""
        component, term = variable.parent_component(), {variable.index(): 1.0}
        if component is self.x:
            return Linear(term, {})
        return Linear({}, term) if component is self.miss else Linear({}, {}, whole=False)
