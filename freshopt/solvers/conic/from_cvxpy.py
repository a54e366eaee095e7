"""From a CVXPY problem to its conic program, and from a point of that back to the problem.

CVXPY has no public way to compile a model that has both integers and every kind of cone, or to say
where a variable lies in the result. So this module, alone in freshopt, reaches below its top
namespace, and ``pyproject.toml`` admits only the versions on which that has been tried.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from scipy import sparse

from freshopt.core.validate import Floats, Ints
from freshopt.solvers.conic.program import (
    Cones,
    ConicProgram,
    Exponential,
    NonNegative,
    Power,
    Rotated,
    Semidefinite,
    Zero,
)

#: A quotient such as 0.3/0.1 may fall this far short of the whole number that it stands for.
_NEARLY_WHOLE = 1e-9


class CompiledProblem:
    """A CVXPY problem and its conic program.

    Attributes:
        integers: the columns that must be whole, which the program itself lets be anything.
        low, high: their ranges.
    """

    def __init__(self, problem: cp.Problem) -> None:
        with warnings.catch_warnings(action="ignore"):
            data, self._chain, self._inverse = problem.get_problem_data(
                _ClarabelWithIntegers(), ignore_dpp=True, solver_opts={}
            )
        self._problem, self._layout = problem, data[cp.settings.PARAM_PROB]
        given = ConicProgram(
            cost=data["c"],
            constant=float(self._inverse[-1][cp.settings.OFFSET]),
            matrix=sparse.csr_array(data["A"]),
            rhs=data["b"],
            cones=_cones(data["dims"]),
        )
        matrix, rhs = given.rotation @ given.matrix, given.rotation @ given.rhs
        self.program = replace(given, matrix=matrix, rhs=rhs).without_idle_rows()

        binary = np.ravel(self._layout.x.boolean_idx).astype(int)
        self.integers: Ints = np.union1d(binary, np.ravel(self._layout.x.integer_idx).astype(int))
        low, high = (end[self.integers] for end in self.program.bounds)
        is_binary = np.isin(self.integers, binary)
        self.low = np.maximum(np.ceil(low - _NEARLY_WHOLE), np.where(is_binary, 0, -np.inf))
        self.high = np.minimum(np.floor(high + _NEARLY_WHOLE), np.where(is_binary, 1, np.inf))

    def within(self, low: Floats, high: Floats) -> ConicProgram:
        """The program with these ranges for the integers."""
        return self.program.within(self.integers, low, high)

    def columns(self, variable: cp.Variable) -> slice | None:
        """Where a variable lies in the program, unless CVXPY changed its shape on the way."""
        key = variable.id
        for reduction in self._chain.reductions:
            key = getattr(reduction, "var_id_map", {}).get(key, [key])[0]
        start = self._layout.var_id_to_col.get(key)
        same = start is not None and self._layout.id_to_var[key].size == variable.size
        return slice(start, start + variable.size) if same and variable.is_real() else None

    def point(self, values: Mapping[cp.Variable, Floats]) -> Floats:
        """Some variables' values as a point of the program, with NaN for the rest."""
        x = np.full(len(self.program.cost), np.nan)
        for variable, value in values.items():
            if (columns := self.columns(variable)) is not None:
                x[columns] = np.ravel(value, order="F")
        return x

    def load(self, x: Floats, duals: Floats | None = None) -> None:
        """Give the problem's variables their values at ``x``, and its constraints the duals."""
        z = np.zeros(len(self.program.rhs)) if duals is None else self.program.rotation @ duals
        as_clarabels = SimpleNamespace(
            status="Solved", x=x, z=z, obj_val=0, solve_time=0, iterations=0
        )
        with warnings.catch_warnings(action="ignore"):
            solution = self._chain.invert(as_clarabels, self._inverse)
            if duals is None:
                solution.dual_vars = {}
            self._problem.unpack(solution)


def assign(variable: cp.Variable, value: Floats | None) -> None:
    """Give a variable a value that a solver found, which CVXPY would refuse if a hair off."""
    variable.save_value(value)


def forget_duals(constraint: cp.Constraint) -> None:
    """Clear the dual values that an earlier solve left."""
    for dual in constraint.dual_variables:
        assign(dual, None)


class _ClarabelWithIntegers(CLARABEL):
    """Has CVXPY compile as for Clarabel, but let integers through and keep the objective linear."""

    MIP_CAPABLE = True
    SUPPORTED_CONSTRAINTS = MI_SUPPORTED_CONSTRAINTS = tuple(
        kind for kind in CLARABEL.SUPPORTED_CONSTRAINTS if kind is not cp.PowConeND
    )

    def name(self) -> str:
        return "FRESHOPT"

    def supports_quad_obj(self) -> bool:
        return False


def _cones(dims: Any) -> tuple[Cones, ...]:
    """The cones that CVXPY's dimensions describe, in Clarabel's order."""
    every: list[Cones] = [Zero(dims.zero), NonNegative(dims.nonneg)]
    for width, alike in groupby(dims.soc):
        kind = Rotated if width > 1 else NonNegative
        every.append(kind(len(list(alike)), width))
    every += [Semidefinite(1, order * (order + 1) // 2, order) for order in dims.psd]
    every.append(Exponential(dims.exp, 3))
    every += [Power(len(list(alike)), 3, float(alpha)) for alpha, alike in groupby(dims.p3d)]
    return tuple(cones for cones in every if cones.count)
