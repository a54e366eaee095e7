"""Hand a conic program, scaled, to Clarabel or to any solver that CVXPY drives.

What comes back is a claim. ``conic.bound`` proves what can be proven from it.
"""

import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from freshopt.core.errors import InputError
from freshopt.core.search import OptionValue, Search
from freshopt.core.validate import Floats, Ints
from freshopt.solvers import choice
from freshopt.solvers.choice import unknown_option
from freshopt.solvers.conic.cones import NonNegative
from freshopt.solvers.conic.program import Program
from freshopt.solvers.conic.scaling import scaled

Claim = Literal[
    "optimal", "inaccurate", "timed out", "stopped", "infeasible", "unbounded", "failed"
]
#: The ways in which a run ends early, in words for a note.
ENDINGS = {
    "timed out": "ran out of time",
    "stopped": "reached a limit that its options set",
    "failed": "failed",
}

#: The finest tolerance that solvers of integer programs accept.
_FINEST = 1e-9
#: SCIP meets cones by cutting planes, and may never close the last of a finer gap.
_SCIP_GAP = 1e-8
#: The keyword under which CVXPY wants a solver's own parameters, where there is one.
_GROUP = {"SCIP": "scip_params", "CPLEX": "cplex_params", "MOSEK": "mosek_params"}
_CLAIMS: dict[str, Claim] = {
    **dict.fromkeys(("Solved", cp.OPTIMAL), "optimal"),
    **dict.fromkeys(("AlmostSolved", cp.OPTIMAL_INACCURATE), "inaccurate"),
    "MaxTime": "timed out",
    **dict.fromkeys(("MaxIterations", cp.USER_LIMIT), "stopped"),
    **dict.fromkeys(("PrimalInfeasible", "AlmostPrimalInfeasible", cp.INFEASIBLE), "infeasible"),
    **dict.fromkeys(("DualInfeasible", "AlmostDualInfeasible", cp.UNBOUNDED), "unbounded"),
}


@dataclass(frozen=True)
class Request:
    """How to solve.

    Attributes:
        solver: CVXPY's name for it.
        options: the user's, which override ours.
        step: Clarabel's, as a part of the way to the boundary. Short steps keep to the central
            path, which makes the variables ten times as precise.
    """

    solver: str
    deadline: float
    options: Mapping[str, OptionValue] = field(default_factory=dict)
    verbose: bool = False
    tolerance: float = 1e-10
    step: float = 0.8

    @classmethod
    def of(cls, search: Search) -> "Request":
        """What a search asks for. Its options are tried on a trifle, so that faults show early."""
        name = choice.for_cvxpy(search.solver or "clarabel")
        request = cls(name, search.deadline, search.solver_options, search.verbose)
        if request.options:
            one = np.ones(1)
            trifle = Program(-one, 0.0, sparse.eye_array(1), one, (NonNegative(1),))
            if error := solve(trifle, one, replace(request, verbose=False)).error:
                raise InputError(
                    f"Solver {name} refused the options {dict(request.options)}: {error} Check "
                    "their names and values in its manual."
                )
        if note := choice.untried_note(search.solver):
            search.notes.append(note)
        return request

    def for_duals(self) -> "Request":
        """The request for Clarabel, from whose duals bounds are proven."""
        return self if self.solver == "CLARABEL" else replace(self, solver="CLARABEL", options={})

    @property
    def seconds(self) -> float:
        """The time left."""
        return max(self.deadline - time.monotonic(), 0.0)


class Answer(NamedTuple):
    """What a solver says, in the program's own units. Only Clarabel gives ``duals``."""

    claim: Claim
    x: Floats | None = None
    duals: Floats | None = None
    error: str = ""


def solve(
    program: Program,
    size: Floats,
    request: Request,
    integers: Ints | None = None,
    start: Floats | None = None,
) -> Answer:
    """Solve a program whose variables have about these sizes. A solver's failure is an answer."""
    whole = np.isin(np.arange(len(size)), [] if integers is None else integers)
    units = scaled(program, np.where(whole, 1.0, size))
    try:
        talks = request.verbose or request.solver != "CLARABEL"  # as with a licence's banner
        with _log_on_stderr() if talks else nullcontext():
            if request.solver == "CLARABEL":
                answer = _clarabel(units.program, request)
            else:
                start = None if start is None else start / units.column
                answer = _through_cvxpy(units.program, request, whole, start)
    except (KeyboardInterrupt, SystemExit, InputError):
        raise
    except BaseException as error:  # a panic in Clarabel is no Exception
        answer = Answer("failed", error=" ".join(str(error).split()).rstrip(".") + ".")
    if answer.claim in ("failed", "inaccurate", "stopped") and not request.seconds:
        answer = answer._replace(claim="timed out", error="")
    with np.errstate(all="ignore"):
        x = None if answer.x is None else answer.x * units.column
        duals = None if answer.duals is None else answer.duals * units.objective / units.row
    if x is None or answer.claim in ("infeasible", "unbounded") or not np.isfinite(x).all():
        x = None
    return answer._replace(x=x, duals=duals)


def _options(request: Request) -> dict[str, Any]:
    """Our time limit and tolerances under the solver's own names, and then the user's options."""
    seconds, fine = max(request.seconds, 1e-3), max(request.tolerance, _FINEST)
    ours: dict[str, dict[str, Any]] = {
        "CLARABEL": {"time_limit": seconds, "max_threads": 1, "max_step_fraction": request.step}
        | dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), request.tolerance),
        "SCS": {"time_limit_secs": seconds, "eps_abs": fine, "eps_rel": fine},
        "ECOS": dict.fromkeys(("abstol", "reltol", "feastol"), fine),
        "HIGHS": {"time_limit": seconds, "mip_rel_gap": fine, "mip_abs_gap": fine},
        "SCIP": {"limits/time": seconds, "numerics/feastol": fine, "limits/gap": _SCIP_GAP},
        "GUROBI": {"TimeLimit": seconds}
        | dict.fromkeys(("MIPGap", "FeasibilityTol", "OptimalityTol", "BarQCPConvTol"), fine),
        "CPLEX": {"timelimit": seconds}
        | dict.fromkeys(("mip.tolerances.mipgap", "barrier.qcpconvergetol"), fine),
        "MOSEK": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}
        | dict.fromkeys(("MSK_DPAR_MIO_TOL_REL_GAP", "MSK_DPAR_INTPNT_CO_TOL_REL_GAP"), fine),
        "XPRESS": {"timelimit": seconds, "miprelstop": fine},
        "COPT": {"TimeLimit": seconds, "RelGap": fine},
    }
    options = ours.get(request.solver, {}) | dict(request.options)
    return {_GROUP[request.solver]: options} if request.solver in _GROUP else options


def _clarabel(program: Program, request: Request) -> Answer:
    settings, turn = clarabel.DefaultSettings(), program.rotation_back
    for name, value in ({"verbose": request.verbose} | _options(request)).items():
        if not hasattr(settings, name):
            raise unknown_option("Clarabel", name, dir(settings))
        setattr(settings, name, value)
    no_squares = sparse.csc_matrix((len(program.cost),) * 2)
    matrix = sparse.csc_matrix(turn @ program.matrix)
    matrix.sort_indices()
    cones = [cone for run in program.cones for cone in run.for_clarabel()]
    found = clarabel.DefaultSolver(
        no_squares, program.cost, matrix, turn @ program.rhs, cones, settings
    ).solve()
    claim = _CLAIMS.get(str(found.status), "failed")
    return Answer(claim, np.array(found.x), turn.T @ np.array(found.z))


def _through_cvxpy(program: Program, request: Request, whole: Any, start: Floats | None) -> Answer:
    x, variables = cp.Constant(0), []
    for integer in np.unique(whole).tolist():
        variables.append(cp.Variable(np.count_nonzero(whole == integer), integer=integer))
        x += sparse.eye_array(len(whole), format="csc")[:, whole == integer] @ variables[-1]
        if start is not None:
            variables[-1].value = start[whole == integer]
    matrix, rhs = (program.rotation_back @ part for part in (program.matrix, program.rhs))
    constraints = [
        run.for_cvxpy(cp.reshape(rhs[rows] - matrix[rows] @ x, (run.count, run.width), order="C"))
        for run, rows in program.spans()
    ]
    model = cp.Problem(cp.Minimize(program.cost @ x), constraints)
    with warnings.catch_warnings(action="ignore"):  # the status says the same
        try:
            data, chain, inverse = model.get_problem_data(request.solver, solver_opts={})
        except cp.SolverError:
            kinds = {type(run).__name__ for run in program.cones} - {"Zero", "NonNegative"}
            needs = " and ".join(["cones"] * bool(kinds) + ["integers"] * bool(whole.any()))
            raise InputError(
                f"--solver is '{request.solver.lower()}', which cannot solve this model: it has "
                f"{needs or 'linear constraints'}. Leave the option out to use clarabel."
            ) from None
        warm = start is not None
        found = chain.solve_via_data(model, data, warm, request.verbose, _options(request))
        claim = _scip_claim(found["scip_status"]) if request.solver == "SCIP" else None
        if claim is not None and "primal" not in found:
            return Answer(claim)
        try:
            model.unpack_results(found, chain, inverse)
        except cp.SolverError:
            return Answer(claim or "failed")
    return Answer(claim or _CLAIMS.get(model.status, "failed"), x.value)


def _scip_claim(status: str) -> Claim | None:
    """Why SCIP stopped early, if it did. CVXPY calls each of these inaccurate, or a failure."""
    if status == "userinterrupt":
        raise KeyboardInterrupt
    if status == "gaplimit":
        return "optimal"
    if status == "timelimit":
        return "timed out"
    return "stopped" if status.endswith("limit") else None


@contextmanager
def _log_on_stderr() -> Iterator[None]:
    """Send what a solver prints, from Python or from C, to standard error."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
