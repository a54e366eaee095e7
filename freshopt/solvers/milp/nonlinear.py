"""A nonlinear Pyomo model, which goes to its solver as it is but for the objective's scale.

It has no linear relaxation to give a safe bound. So of the steps in ``solve`` only two are left:
the solver's first run, and a second without presolve that has to agree with it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import is_fixed

from freshopt.core.errors import InputError
from freshopt.solvers import choice
from freshopt.solvers.milp import other_solvers
from freshopt.solvers.milp.from_pyomo import Compiled, the_objective
from freshopt.solvers.milp.presolve import without_fixed
from freshopt.solvers.milp.program import TIMED_OUT, Accept, Outcome, Request
from freshopt.solvers.milp.scaling import OBJECTIVE_SIZE, within_tolerances

#: The part of the objective's size by which a nonlinear solver's tolerances may raise its bound.
_ALLOWANCE = 1e-8
#: A coefficient beyond this, or below its inverse, is lost in the absolute tolerances.
_ORDINARY = 1e7


class NonlinearSolve:
    """``MilpSolve``'s two halves, and its attributes, for a nonlinear model."""

    def __init__(
        self, compiled: Compiled, request: Request, accept: Accept, watch: Callable[[float], object]
    ) -> None:
        if request.uses_highs or choice.family(str(request.solver)) in ("cbc", "glpk"):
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
        self.claim = self._ask_solver(self.request)

    def confirm(self, cutoff: float = math.inf) -> None:
        """Take the bound on which a second run, without presolve, agrees with the first."""
        if doubt := self._why_no_second_run(cutoff) or self._second_run():
            self.notes.append(f"{doubt}, so only what was proven without it counts.")
        elif self.claim.timed_out and self.request.seconds > 0:
            self.notes.append(TIMED_OUT)

    def _why_no_second_run(self, cutoff: float) -> str:
        claim, request = self.claim, self.request
        if claim.status == "failed":
            return f"The solver failed ({claim.reason})"
        if claim.bound > cutoff + max(request.gap, _ALLOWANCE) * request.unit:
            return "The solver claimed a bound that a policy contradicts"
        if claim.bound == -math.inf and claim.timed_out:
            return "The solver ran out of time before it had a bound"
        if claim.bound == -math.inf:
            return "The solver gave no bound"
        if not self._suits_tolerances():
            return "The model's numbers are too far apart for a solver's tolerances"
        if not choice.dialect(str(request.solver)).no_presolve:
            return "This solver's claim cannot be checked by a run without presolve"
        if request.seconds == 0:
            return "No time was left for a second run to confirm the solver's claim"
        return ""

    def _second_run(self) -> str:
        """Returns why the claim is in doubt, if it is."""
        first, request = self.claim, self.request
        second = self._ask_solver(replace(request, presolve=False))
        self.bound = min(first.bound, second.bound) - _ALLOWANCE * request.unit
        self.watch(self.bound)
        if second.bound >= first.bound - request.gap * request.unit:
            return ""
        if second.timed_out:
            return "A second run ran out of time before it confirmed the solver's claim"
        return "A second run did not confirm the solver's claim"

    def _suits_tolerances(self) -> bool:
        """Whether the linear part's numbers are ordinary as they stand, since none is scaled."""
        program = without_fixed(self.program).program
        largest = program.row_maxima(np.abs(program.rows.data))
        costs = np.abs(program.cost[~program.whole & np.isinf(program.upper - program.lower)])
        sizes = np.concatenate([largest, costs / (self.request.unit or 1.0)])
        ordinary = (sizes == 0) | ((sizes > 1 / _ORDINARY) & (sizes < _ORDINARY))
        return bool(ordinary.all()) and within_tolerances(program)

    def _ask_solver(self, request: Request) -> Outcome:
        """Run the solver. If rounding breaks its point, fix the integers and solve for the rest."""
        outcome = self._run(request)
        if outcome.values is not None and not self._try_rounded(outcome):
            self.compiled.load(self.program.rounded(outcome.values))
            integers = [variable for variable in self.compiled.variables if variable.is_integer()]
            try:
                for variable in integers:
                    variable.fix()
                completed = self._run(request)
            finally:
                for variable in integers:
                    variable.unfix()
            self._try_rounded(completed)
        return outcome

    def _try_rounded(self, outcome: Outcome) -> bool:
        return outcome.values is not None and self.accept(self.program.rounded(outcome.values))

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
            for outcome in interrupted:  # only now is the objective the user's again
                self._try_rounded(outcome)
        return replace(found, bound=found.bound / scale)

    @contextmanager
    def _prepared(self, scale: float) -> Iterator[bool]:
        """Scale the objective, and hide constant rows, which some interfaces refuse.

        Yields whether those rows hold.
        """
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
