"""Solve a CVXPY problem, and accept nothing short of a clean status."""

import time
import warnings
from typing import Any, Literal

import cvxpy as cp

from freshopt.core.errors import InputError, SolverError
from freshopt.solvers import installed

Status = Literal["optimal", "inaccurate", "stopped", "infeasible", "unbounded"]

#: Clarabel's steps, as parts of the way to the boundary. Short ones keep to the central path, which
#: makes the variables ten times as precise. A run that stalls seldom does so with another step.
_STEPS = (0.8, 0.7, 0.6)


def solve(model: Any, solver: str | None, seconds: float, tolerance: float) -> Status:
    """Solve a problem to a tolerance. After ``inaccurate`` the values are only a guess."""
    name, deadline = installed.for_cvxpy(solver or "clarabel"), time.monotonic() + seconds
    for step in _STEPS:
        started = time.monotonic()
        status = _solve_once(model, name, deadline - started, tolerance, step)
        no_time = deadline - time.monotonic() < 2 * (time.monotonic() - started)
        if status != "inaccurate" or name != "CLARABEL" or no_time:
            break
    return status


def _solve_once(model: Any, name: str, seconds: float, tolerance: float, step: float) -> Status:
    seconds = min(max(seconds, 1e-3), 1e9)
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    options = {
        "CLARABEL": {"time_limit": seconds, "max_threads": 1, "max_step_fraction": step}
        | tolerances,
        "SCS": {"time_limit_secs": seconds, "eps": max(tolerance, 1e-10)},
        "ECOS": {"abstol": tolerance, "reltol": tolerance, "feastol": tolerance},
        "SCIP": {"scip_params": {"limits/time": seconds, "numerics/feastol": 1e-9}},
    }.get(name, {})
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status says the same
            data, chain, inverse = model.get_problem_data(name, solver_opts=options)
            try:
                model.unpack_results(
                    chain.solve_via_data(model, data, solver_opts=options), chain, inverse
                )
            except cp.SolverError as error:
                raise SolverError(f"Solver {name} failed. Try another --solver.") from error
    except cp.error.DCPError as error:
        raise InputError(
            f"The model is not convex by CVXPY's rules: {' '.join(str(error).split()[:60])}"
        ) from None
    except cp.SolverError:
        raise InputError(
            f"--solver is '{name.lower()}', which cannot solve this model: it needs second-order "
            "cones, and integers if you added any. Use clarabel, or scip for integers."
        ) from None
    statuses: dict[str, Status] = {
        cp.OPTIMAL: "optimal",
        cp.OPTIMAL_INACCURATE: "inaccurate",
        cp.INFEASIBLE: "infeasible",
        cp.UNBOUNDED: "unbounded",
    }
    return statuses.get(model.status, "stopped")
