"""Solve any Pyomo model with any solver, and report what it claims in one form.

For HiGHS the model is compiled to a matrix, which lets every row be scaled, a user's included,
and lets Ctrl-C keep the best point. Other solvers get the model through Pyomo.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException, InvalidExpressionError
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.core.expr import is_fixed
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler

from freshopt.core.errors import InputError, SolverError
from freshopt.solvers import core_first, highs, installed
from freshopt.solvers.highs import OBJECTIVE_SIZE, Outcome

#: For solvers on Pyomo's older interface, the options for the relative gap and the time limit.
_OLDER_OPTIONS = {
    "cbc": ("ratioGap", "seconds"),
    "glpk": ("mipgap", "tmlim"),
    "cplex": ("mip_tolerances_mipgap", "timelimit"),
    "xpress": ("miprelstop", "timelimit"),
    "scip": ("limits/gap", "limits/time"),
}
#: Keep equations as equations. Pyomo 6.11 renamed the option.
_MIXED_FORM = (
    {"format": "MIXED_STANDARD_FORM"}
    if "format" in LinearStandardFormCompiler.CONFIG
    else {"mixed_form": True}
)
#: Stands in ``Outcome.values`` for a point that Pyomo has already put into the model.
_LOADED = np.zeros(0)


@dataclass(frozen=True)
class Request:
    """How to solve; see :func:`freshopt.solvers.highs.solve`. ``relax`` drops integrality."""

    solver: str | None
    unit: float
    seconds: float
    gap: float = 0.0
    good_enough: float = -math.inf
    presolve: bool = True
    relax: bool = False
    delicate: bool = False


def uses_highs(solver: str | None) -> bool:
    """Whether a ``--solver`` value means HiGHS."""
    return solver in (None, "highs", "appsi_highs")


def solve(
    model: Any, request: Request, watch: Callable[[Outcome], object] | None = None
) -> Outcome:
    """Solve a model. Whenever an outcome has ``values``, the model's variables hold that point."""
    try:
        if uses_highs(request.solver):
            return _by_highs(model, request, watch)
        return _by_other(model, request, watch)
    except InfeasibleConstraintException:
        return Outcome("infeasible", bound=math.inf)


def the_objective(model: Any) -> Any:
    """The model's one active objective, which must be minimised."""
    active = list(model.component_data_objects(pyo.Objective, active=True))
    if len(active) != 1 or active[0].sense != pyo.minimize:
        raise InputError(
            f"The model's active objectives are {[o.name for o in active]}, but it needs exactly "
            "one, to be minimised. Add your terms with: model.objective.expr += ..."
        )
    return active[0]


def _by_highs(model: Any, request: Request, watch: Callable[[Outcome], object] | None) -> Outcome:
    deadline = time.monotonic() + request.seconds  # compiling a large model takes seconds
    try:
        form = LinearStandardFormCompiler().write(model, **_MIXED_FORM)
    except (ValueError, InvalidExpressionError) as error:
        raise InputError(
            f"HiGHS takes linear models only, and Pyomo reports: {' '.join(str(error).split())} "
            "Make that part linear, or pass solver='scip'."
        ) from None
    side = np.array([row.bound_type for row in form.rows])
    limits = np.array([variable.bounds for variable in form.columns], float).reshape(-1, 2)
    integer = np.array([variable.is_integer() for variable in form.columns], bool)
    program = highs.Program(
        cost=form.c.toarray().ravel(),
        matrix=form.A,
        row_lower=np.where(side <= 0, form.rhs, -np.inf),
        row_upper=np.where(side >= 0, form.rhs, np.inf),
        lower=np.where(np.isnan(limits[:, 0]), -np.inf, limits[:, 0]),
        upper=np.where(np.isnan(limits[:, 1]), np.inf, limits[:, 1]),
        integer=None if request.relax else integer,
        constant=float(form.c_offset[0]),
    )
    loaded = None

    def load(outcome: Outcome) -> Outcome:
        nonlocal loaded
        if (point := outcome.values) is None or point is loaded:
            return replace(outcome, values=None)
        loaded = point
        point = point if request.relax else np.where(integer, point.round(), point)
        for variable, value in zip(form.columns, point.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        return outcome

    outcome = core_first.solve(
        program,
        unit=request.unit,
        seconds=max(deadline - time.monotonic(), 0.0),
        gap=request.gap,
        good_enough=request.good_enough,
        presolve=request.presolve,
        delicate=request.delicate,
        watch=None if watch is None else lambda so_far: watch(load(so_far)),
    )
    loaded = None
    return load(outcome)


def _by_other(model: Any, request: Request, watch: Callable[[Outcome], object] | None) -> Outcome:
    name = str(request.solver)
    solver, objective = installed.for_pyomo(name), the_objective(model)
    original, scale = objective.expr, OBJECTIVE_SIZE / (request.unit or OBJECTIVE_SIZE)
    rows = model.component_data_objects(pyo.Constraint, active=True)
    constant = [row for row in rows if is_fixed(row.body)]  # some interfaces refuse these
    if any(min(row.lslack(), row.uslack()) < -1e-9 for row in constant):
        return Outcome("infeasible", bound=math.inf)
    try:
        objective.expr = scale * original
        for row in constant:
            row.deactivate()
        call = _current if isinstance(solver, SolverBase) else _older
        reason, bound, found = call(solver, model, request, request.gap * scale)
    except InfeasibleConstraintException:
        raise
    except Exception as error:
        raise SolverError(f"Solver {name} failed: {error}. Try another --solver.") from error
    finally:
        objective.expr = original
        for row in constant:
            row.activate()
    for variable in model.component_data_objects(pyo.Var) if found else ():
        if variable.is_integer() and variable.value is not None:
            variable.set_value(round(variable.value), skip_validation=True)
    if reason in ("infeasible", "provenInfeasible"):
        return Outcome("infeasible", bound=math.inf)
    if reason in ("unbounded", "infeasibleOrUnbounded"):
        return Outcome("unbounded")
    if reason in ("error", "solverFailure", "internalSolverError", "licensingProblems"):
        raise SolverError(f"Solver {name} ended with status '{reason}'. Try another --solver.")
    known = bound is not None and abs(bound) < 1e19
    solved = reason in ("optimal", "convergenceCriteriaSatisfied")
    outcome = Outcome(
        "optimal" if solved else "stopped",
        _LOADED if found else None,
        bound / scale if known else -math.inf,
    )
    if reason in ("interrupted", "userInterrupt"):  # the solver took the Ctrl-C for itself
        if watch is not None:
            watch(outcome)
        raise KeyboardInterrupt
    return outcome


def _current(solver: Any, model: Any, request: Request, gap: float) -> tuple[str, Any, bool]:
    options: dict[str, Any] = {"time_limit": max(request.seconds, 1e-3)}
    if "rel_gap" in solver.config:
        options |= {"rel_gap": 0.0, "abs_gap": gap}
    if solver.name.startswith("scip"):
        options["solver_options"] = {"numerics/feastol": 1e-8}
        if not request.presolve:
            options["solver_options"]["presolving/maxrounds"] = 0
    results = solver.solve(
        model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **options
    )
    if found := results.solution_status.name in ("feasible", "optimal"):
        results.solution_loader.load_vars()
    return results.termination_condition.name, results.objective_bound, found


def _older(solver: Any, model: Any, request: Request, gap: float) -> tuple[str, Any, bool]:
    names = _OLDER_OPTIONS.get(str(request.solver).split("_")[0], ())
    relative, seconds = gap / OBJECTIVE_SIZE / 2, math.ceil(min(request.seconds, 1e6)) or 1
    options = dict(zip(names, (relative, seconds), strict=False))
    results = solver.solve(model, load_solutions=False, options=options)
    reason = results.solver.termination_condition.name
    if found := len(results.solution) > 0 and reason in ("optimal", "feasible", "maxTimeLimit"):
        results.solver.status = pyo.SolverStatus.ok  # or Pyomo logs a warning on loading
        model.solutions.load_from(results)
    bound = results.problem.lower_bound
    if found and reason == "optimal" and names:
        # These report few digits of their bound, or the incumbent in its place.
        value = pyo.value(the_objective(model))
        bound = value - max(relative, 1e-7) * abs(value)
    return reason, bound, found
