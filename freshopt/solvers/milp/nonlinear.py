"""A nonlinear Pyomo model, which goes to its solver as it is but for the objective's scale.

No dual bound is at hand, so the only support for a claim is a second run that agrees with it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import is_fixed

from freshopt.core.errors import InputError
from freshopt.core.validate import Floats
from freshopt.solvers import installed
from freshopt.solvers.milp import other_solvers
from freshopt.solvers.milp.compiled import Compiled, the_objective
from freshopt.solvers.milp.incumbent import Accept
from freshopt.solvers.milp.presolve import without_fixed
from freshopt.solvers.milp.program import TIMED_OUT, Outcome, Request
from freshopt.solvers.milp.scaling import OBJECTIVE_SIZE, within_tolerances

#: The part of the objective's size by which a nonlinear solver's tolerances may raise its bound.
_ALLOWANCE = 1e-8
#: A coefficient beyond this, or below its inverse, is lost in the absolute tolerances.
_ORDINARY = 1e7


class NonlinearRun:
    """The steps of :class:`freshopt.solvers.milp.supported.Run`, for a nonlinear model."""

    def __init__(
        self, compiled: Compiled, request: Request, accept: Accept, watch: Callable[[float], object]
    ) -> None:
        if request.uses_highs or installed.family(str(request.solver)) in ("cbc", "glpk"):
            raise InputError(
                f"model.{compiled.nonlinear[0].name} is not linear, and "
                f"{request.solver or 'HiGHS'} takes linear models only. Make that part linear, or "
                "pass solver='scip'."
            )
        self.compiled, self.request, self.accept, self.watch = compiled, request, accept, watch
        self.program = compiled.program()
        self.bound, self.claim = -math.inf, Outcome("stopped")
        self.notes: list[str] = []

    def search(self) -> None:
        """Run the solver."""
        self.claim = self._ask(self.request)

    def support(self, cutoff: float = math.inf) -> None:
        """Take the bound on which a second run, without presolve, agrees with the first."""
        doubt = "A second run did not confirm the solver's claim"
        if self.claim.status == "failed":
            doubt = f"The solver failed ({self.claim.reason})"
        elif self.claim.bound > cutoff + max(self.request.gap, _ALLOWANCE) * self.request.unit:
            doubt = "The solver claimed a bound that a policy contradicts"
        elif self.claim.bound == -math.inf and self.claim.timed_out:
            doubt = "The solver ran out of time before it had a bound"
        elif self.claim.bound == -math.inf:
            doubt = "The solver gave no bound"
        elif not self._suits_tolerances():
            doubt = "The model's numbers are too far apart for a solver's tolerances"
        elif not installed.dialect(str(self.request.solver)).no_presolve:
            doubt = "This solver's claim cannot be checked by a run without presolve"
        elif self.request.seconds == 0:
            doubt = "No time was left for a second run to confirm the solver's claim"
        else:
            again = self._ask(replace(self.request, presolve=False))
            self.bound = min(self.claim.bound, again.bound) - _ALLOWANCE * self.request.unit
            self.watch(self.bound)
            if again.bound >= self.claim.bound - self.request.gap * self.request.unit:
                if self.claim.timed_out and self.request.seconds:
                    self.notes.append(TIMED_OUT)
                return
            if again.timed_out:
                doubt = "A second run ran out of time before it confirmed the solver's claim"
        self.notes.append(f"{doubt}, so only what was proven without it counts.")

    def _suits_tolerances(self) -> bool:
        program = without_fixed(self.program).program
        largest = program.row_maxima(np.abs(program.rows.data))
        costs = np.abs(program.cost[~program.whole & np.isinf(program.upper - program.lower)])
        sizes = np.concatenate([largest, costs / (self.request.unit or 1.0)])
        ordinary = (sizes == 0) | ((sizes > 1 / _ORDINARY) & (sizes < _ORDINARY))
        return bool(ordinary.all()) and within_tolerances(program)

    def _ask(self, request: Request) -> Outcome:
        """Run the solver. If rounding breaks its point, fix the integers and solve for the rest."""
        outcome = self._run(request)
        if outcome.values is not None and not self._offer(outcome.values):
            self.compiled.load(self.program.rounded(outcome.values))
            integers = [v for v in self.compiled.variables if v.is_integer()]
            try:
                for variable in integers:
                    variable.fix()
                rest = self._run(request).values
            finally:
                for variable in integers:
                    variable.unfix()
            if rest is not None:
                self._offer(rest)
        return outcome

    def _offer(self, point: Floats) -> bool:
        return self.accept(self.program.rounded(point))

    def _run(self, request: Request) -> Outcome:
        scale = OBJECTIVE_SIZE / (request.unit or OBJECTIVE_SIZE)
        scaled = replace(request, unit=OBJECTIVE_SIZE, gap=0.8 * request.gap)
        model, variables = self.compiled.model, self.compiled.variables
        interrupted: list[Outcome] = []
        try:
            with self._prepared(scale) as possible:
                if not possible:
                    return Outcome("infeasible", bound=math.inf)
                found = other_solvers.run_model(model, variables, scaled, False, interrupted.append)
        finally:
            if interrupted and interrupted[0].values is not None:
                self._offer(interrupted[0].values)
        return replace(found, bound=found.bound / scale)

    @contextmanager
    def _prepared(self, scale: float) -> Iterator[bool]:
        """Scale the objective, and hide constant rows, which some interfaces refuse."""
        model = self.compiled.model
        objective = the_objective(model)
        rows = model.component_data_objects(pyo.Constraint, active=True)
        original, constant = objective.expr, [row for row in rows if is_fixed(row.body)]
        try:
            objective.expr = scale * original
            for row in constant:
                row.deactivate()
            yield all(min(row.lslack(), row.uslack()) >= -1e-9 for row in constant)
        finally:
            objective.expr = original
            for row in constant:
                row.activate()
