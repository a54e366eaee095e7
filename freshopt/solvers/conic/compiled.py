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
from freshopt.solvers.conic import cones
from freshopt.solvers.conic.program import Program


class _Target(CLARABEL):
    """Clarabel's layout, with integers let through and no quadratic objective."""

    MIP_CAPABLE = True
    SUPPORTED_CONSTRAINTS = MI_SUPPORTED_CONSTRAINTS = tuple(
        kind for kind in CLARABEL.SUPPORTED_CONSTRAINTS if kind is not cp.PowConeND
    )

    def name(self) -> str:
        return "FRESHOPT"

    def supports_quad_obj(self) -> bool:
        return False


class Compiled:
    """A CVXPY problem and its conic program.

    Attributes:
        integers: the columns that must be whole, which the program itself lets be anything.
        low, high: their ranges.
    """

    def __init__(self, problem: cp.Problem) -> None:
        with warnings.catch_warnings(action="ignore"):
            data, self._chain, self._inverse = problem.get_problem_data(
                _Target(), ignore_dpp=True, solver_opts={}
            )
        self._problem, self._layout = problem, data[cp.settings.PARAM_PROB]
        constant = float(self._inverse[-1][cp.settings.OFFSET])
        matrix, runs = sparse.csr_array(data["A"]), _cones(data["dims"])
        plain = Program(data["c"], constant, matrix, data["b"], runs)
        turn = plain.rotation
        self.program = replace(plain, matrix=turn @ matrix, rhs=turn @ plain.rhs).tidied()
        binary, whole = (
            np.ravel(index).astype(int)
            for index in (self._layout.x.boolean_idx, self._layout.x.integer_idx)
        )
        self.integers: Ints = np.union1d(binary, whole)
        low, high = (end[self.integers] for end in self.program.box)
        is_binary = np.isin(self.integers, binary)
        # A quotient such as 0.3/0.1 may fall a hair short of the whole number that it stands for.
        self.low = np.maximum(np.ceil(low - 1e-9), np.where(is_binary, 0, -np.inf))
        self.high = np.minimum(np.floor(high + 1e-9), np.where(is_binary, 1, np.inf))

    def columns(self, variable: cp.Variable) -> slice | None:
        """Where a variable lies in the program, unless CVXPY changed its shape on the way."""
        key = variable.id
        for reduction in self._chain.reductions:
            key = getattr(reduction, "var_id_map", {}).get(key, [key])[0]
        start = self._layout.var_id_to_col.get(key)
        same = start is not None and self._layout.id_to_var[key].size == variable.size
        return slice(start, start + variable.size) if same and variable.is_real() else None

    def spread(self, values: Mapping[cp.Variable, Floats]) -> Floats:
        """Some variables' values as a point of the program, with NaN for the rest."""
        x = np.full(len(self.program.cost), np.nan)
        for variable, value in values.items():
            if (columns := self.columns(variable)) is not None:
                x[columns] = np.ravel(value, order="F")
        return x

    @staticmethod
    def assign(variable: cp.Variable, value: Floats | None) -> None:
        """Give a variable a value that was found for it, which CVXPY would refuse if a hair off."""
        variable.save_value(value)

    def load(self, x: Floats, duals: Floats | None = None) -> None:
        """Give the problem's variables their values at ``x``, and its constraints the duals."""
        z = np.zeros(len(self.program.rhs)) if duals is None else self.program.rotation @ duals
        answer = SimpleNamespace(status="Solved", x=x, z=z, obj_val=0, solve_time=0, iterations=0)
        with warnings.catch_warnings(action="ignore"):
            solution = self._chain.invert(answer, self._inverse)
            if duals is None:
                solution.dual_vars = {}
            self._problem.unpack(solution)


def _cones(dims: Any) -> tuple[cones.Cones, ...]:
    runs: list[cones.Cones] = [cones.Zero(dims.zero), cones.NonNegative(dims.nonneg)]
    for width, run in groupby(dims.soc):
        runs.append((cones.Rotated if width > 1 else cones.NonNegative)(len(list(run)), width))
    runs += [cones.Semidefinite(1, n * (n + 1) // 2, n) for n in dims.psd]
    runs.append(cones.Exponential(dims.exp, 3))
    runs += [cones.Power(len(list(run)), 3, float(alpha)) for alpha, run in groupby(dims.p3d)]
    return tuple(run for run in runs if run.count)
