"""Any solver but HiGHS, through Pyomo. It gets the same scaled program that HiGHS would.

The program is written out as a Pyomo model of plain variables and rows. Pyomo has a current
interface for some solvers and an older one for the rest. They take options and report results in
different ways, so each has a function here that ends in the same ``_Report``.
"""

import io
import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from freshopt.core.errors import InputError
from freshopt.core.validate import Floats, shown
from freshopt.solvers import choice
from freshopt.solvers.milp.program import Outcome, Program, Request, Watch

_SOLVED = ("optimal", "convergenceCriteriaSatisfied", "globallyOptimal")
_FAILED = ("error", "solverFailure", "internalSolverError", "licensingProblems")
#: Solvers write a missing bound as a number beyond this one.
_INFINITE = 1e19
#: What CBC prints, and then goes on, when it is given a bad option.
_COMPLAINTS = (
    "No match for",
    "Multiple matches for",
    "was provided for",
    "is illegal",
    "<Possible",
)


class _Report(NamedTuple):
    """What Pyomo says of a run. If a point was ``found``, the model holds it."""

    reason: str
    bound: float | None
    found: bool


def run(
    program: Program, request: Request, start: Floats | None = None, watch: Watch | None = None
) -> Outcome:
    """One run of a fresh solver on a scaled program."""
    try:
        model = _model_of(program, start, request.deadline)
    except TimeoutError:
        return Outcome("stopped")
    variables = [model.v[j] for j in range(len(program.cost))]
    return run_model(model, variables, request, start is not None, watch)


def run_model(
    model: Any, variables: list[Any], request: Request, warm: bool, watch: Watch | None = None
) -> Outcome:
    """One run on a Pyomo model as it stands, from its values if ``warm``."""
    name = str(request.solver)
    try:
        report = _call(choice.for_pyomo(name), model, request, warm, sys.stderr)
    except InputError:
        raise
    except Exception as error:
        late = request.seconds == 0  # some interfaces make an error of a time-out with no point
        reason = f"{name}: {' '.join(str(error).split()[:30])}"
        return Outcome("stopped") if late else Outcome("failed", reason=reason)
    if report.reason in ("infeasible", "provenInfeasible"):
        return Outcome("infeasible", bound=math.inf)
    if report.reason in ("unbounded", "infeasibleOrUnbounded"):
        return Outcome("unbounded")
    values = np.array([v.value or 0.0 for v in variables], float) if report.found else None
    if report.reason in _FAILED and request.seconds > 0:
        return Outcome("failed", values, reason=f"{name} ended with status '{report.reason}'")
    bound = -math.inf
    if report.bound is not None and abs(report.bound) < _INFINITE:
        bound = report.bound
    late = report.reason == "maxTimeLimit"
    solved = report.reason in _SOLVED
    outcome = Outcome("optimal" if solved else "stopped", values, bound, timed_out=late)
    if report.reason in ("interrupted", "userInterrupt"):  # the solver took the Ctrl-C for itself
        if watch is not None:
            watch(outcome)
        raise KeyboardInterrupt
    return outcome


def check(request: Request) -> None:
    """Refuse a missing solver, or an option with which it cannot solve the smallest program."""
    name = str(request.solver)
    choice.for_pyomo(name)
    smallest = Program(
        cost=np.ones(2),
        matrix=[[2.0, 3.0]],
        row_lower=np.array([4.0]),
        row_upper=np.array([np.inf]),
        lower=np.zeros(2),
        upper=np.ones(2),
        integer=np.ones(2, bool),
    )
    for option, value in request.options.items():
        log, deadline = io.StringIO(), time.monotonic() + 10
        trial = replace(request, options={option: value}, deadline=deadline, verbose=True)
        try:
            report = _call(choice.for_pyomo(name), _model_of(smallest, None), trial, False, log)
            refused = report.reason in _FAILED or any(c in log.getvalue() for c in _COMPLAINTS)
        except Exception:
            refused = True
        if refused:
            raise InputError(
                f"{name} refuses the option {shown(option)} = {shown(value)}. Look up its name "
                "and its values in the solver's manual."
            )


def _model_of(program: Program, start: Floats | None, deadline: float = math.inf) -> Any:
    """The program in Pyomo, with the start as its values. Raises ``TimeoutError`` if it is late."""
    model, count = pyo.ConcreteModel("freshopt"), len(program.cost)
    # One more variable, held at 0, so that no row is empty and no model is without a row.
    model.v, model.row = pyo.Var(range(count + 1), bounds=(0, 0)), pyo.ConstraintList()
    v = list(model.v.values())
    for j, ends in enumerate(zip(program.lower.tolist(), program.upper.tolist(), strict=True)):
        v[j].domain = pyo.Integers if program.declared[j] else pyo.Reals
        v[j].bounds = ends
        first = np.clip(0.0 if start is None else start[j], *ends)
        v[j].set_value(float(first), skip_validation=True)
    v[count].set_value(0)

    def linear(entries: list[float], columns: list[int]) -> Any:
        pairs = zip(entries, columns, strict=True)
        return LinearExpression([MonomialTermExpression((a, v[j])) for a, j in pairs])

    rows = program.rows
    entries, columns, ends = rows.data.tolist(), rows.indices.tolist(), rows.indptr.tolist()
    sides = zip(program.row_lower.tolist(), program.row_upper.tolist(), strict=True)
    for i, (low, high) in enumerate(sides):
        if time.monotonic() > deadline:
            raise TimeoutError
        body = linear(entries[ends[i] : ends[i + 1]], columns[ends[i] : ends[i + 1]])
        model.row.add(body == low if low == high else (low, body, high))
    model.row.add(v[count] <= 0)
    model.objective = pyo.Objective(expr=linear([*program.cost.tolist(), 1.0], [*range(count + 1)]))
    return model


def _call(solver: Any, model: Any, request: Request, warm: bool, log: Any) -> _Report:
    dialect = choice.dialect(str(request.solver))
    options = {**dialect.always, **request.options}
    if not request.presolve:
        options |= dialect.no_presolve
    with _quiet_pyomo():
        if isinstance(solver, SolverBase):
            return _call_current(solver, model, request, options, warm, log)
        with redirect_stdout(log if request.verbose else io.StringIO()):
            return _call_older(solver, model, request, options, warm)


def _call_current(
    solver: Any, model: Any, request: Request, options: dict[str, Any], warm: bool, log: Any
) -> _Report:
    settings: dict[str, Any] = {"time_limit": max(request.seconds, 1e-3), "solver_options": options}
    if "rel_gap" in solver.config:
        settings |= {"rel_gap": 0.0, "abs_gap": request.gap * request.unit}
    if warm and "warmstart_discrete_vars" in solver.config:
        settings["warmstart_discrete_vars"] = True
    results = solver.solve(
        model,
        tee=[log] if request.verbose else [],
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        **settings,
    )
    found = results.solution_status.name in ("feasible", "optimal")
    if found:
        results.solution_loader.load_vars()
    return _Report(results.termination_condition.name, results.objective_bound, found)


def _call_older(
    solver: Any, model: Any, request: Request, options: dict[str, Any], warm: bool
) -> _Report:
    dialect, settings = choice.dialect(str(request.solver)), {}
    seconds = max(math.ceil(min(request.seconds, 1e6)), 1)  # some take only whole seconds
    if dialect.gap:
        options = {dialect.gap: request.gap / 2} | options
    if dialect.seconds:
        options = {dialect.seconds: seconds} | options
    else:
        settings["timelimit"] = seconds
    if warm and hasattr(solver, "warm_start_capable") and solver.warm_start_capable():
        settings["warmstart"] = True
    results = solver.solve(
        model, load_solutions=False, options=options, tee=request.verbose, **settings
    )
    reason = results.solver.termination_condition.name
    found = len(results.solution) > 0 and reason not in ("infeasible", "unbounded", *_FAILED)
    if found:
        results.solver.status = pyo.SolverStatus.ok  # or Pyomo refuses to load a stopped run's
        model.solutions.load_from(results)
    if not (found and reason == "optimal" and dialect.gap):
        return _Report(reason, results.problem.lower_bound if dialect.gap else None, found)
    # These report few digits of their bound, or the best point's cost in its place. So the claim
    # is what was asked for, less the eight digits to which some write their points.
    value = pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))
    return _Report(reason, value - (float(options[dialect.gap]) + 1e-8) * abs(value), found)


@contextmanager
def _quiet_pyomo() -> Iterator[None]:
    """Pyomo logs a solver's failure to standard output, which is kept for the answer."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
