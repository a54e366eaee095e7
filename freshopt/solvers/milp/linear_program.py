"""A linear program that is changed and solved again, each time from the last basis."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from freshopt.core.validate import Floats, Ints
from freshopt.solvers.milp import highs
from freshopt.solvers.milp.program import Outcome, Program
from freshopt.solvers.milp.scaling import LARGEST_COST, Scaling


class LinearProgram:
    """A program's linear relaxation, kept in HiGHS. Every number is in the caller's units.

    The scaling is that of the first program, and ``unit`` is roughly the size of its optimum. So
    begin with columns that are typical of those to come.
    """

    def __init__(self, program: Program, unit: float) -> None:
        self.scaling = Scaling(program, unit)
        self.solver = highs.Solver(
            self.scaling.program.relaxed(),
            {"presolve": "off", "primal_feasibility_tolerance": highs.FINE},
        )

    def add_columns(self, cost: Floats, matrix: Any, lower: Floats, upper: Floats) -> None:
        """Append variables of ordinary size; ``matrix`` has a column for each, over all rows."""
        scaling = self.scaling
        scaling.columns = np.append(scaling.columns, np.ones(len(cost)))
        new = sparse.csc_array(sparse.diags_array(scaling.rows) @ sparse.csc_array(matrix))
        cost = np.minimum(cost * scaling.objective, LARGEST_COST)
        entries = new.nnz, new.indptr[:-1], new.indices, new.data
        self._change("addCols", len(cost), cost, lower, upper, *entries)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        """Change the bounds of some variables."""
        scale = self.scaling.columns[columns]
        self._change("changeColsBounds", len(columns), columns, lower / scale, upper / scale)

    def solve(self, deadline: float) -> Outcome:
        """Solve by a ``time.monotonic()``. A failure gives the status ``failed``."""
        outcome = self._run(deadline)
        if outcome.status == "failed" and self.solver.usable:
            self.solver.highs.clearSolver()  # a basis that has gone bad is the usual cause
            again = self._run(deadline)
            outcome = replace(again, duals=outcome.duals) if again.duals is None else again
        return self.scaling.unscale(outcome)

    def _run(self, deadline: float) -> Outcome:
        if self.solver.usable:  # HiGHS counts its time over all runs
            left = min(max(deadline - time.monotonic(), 0.0), 1e9)
            self.solver.highs.setOptionValue("time_limit", self.solver.highs.getRunTime() + left)
        return self.solver.solve(deadline)

    def _change(self, method: str, *arguments: object) -> None:
        if self.solver.usable:
            self.solver.usable = getattr(self.solver.highs, method)(*arguments).name != "kError"
