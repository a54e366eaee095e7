"""Solve a conic program, with Clarabel or with any solver that CVXPY drives.

A solver's tolerances suit only numbers of order 1, and a miss share may be 1e-10. So each variable
is measured in a unit of about its *size*, and the rows and the objective follow. The units that a
user chose then make no difference.

1. :func:`guess_sizes` fills in the sizes that the caller does not know.
2. :func:`run_solver` scales the program and runs a solver once. What comes back is only a claim.
3. :func:`proven_runs` runs Clarabel, proves what it can from the duals, takes the answer for the
   new sizes, and goes on for as long as its caller wants a better bound.
"""

import math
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
from freshopt.core.validate import Bools, Floats, Ints
from freshopt.solvers import choice
from freshopt.solvers.conic.program import MOST_LAYERS, Cones, ConicProgram, NonNegative, Zero
from freshopt.solvers.conic.safe_bound import lower_bound, proves_infeasible

Claim = Literal[
    "optimal", "inaccurate", "timed out", "stopped", "infeasible", "unbounded", "failed"
]
#: The ways in which a run ends early, in words for a note.
ENDINGS = {
    "timed out": "ran out of time",
    "stopped": "reached a limit that its options set",
    "failed": "failed",
}
#: A floor for guessed sizes. Blown up to order 1, a negligible x³⁰ only makes the program stiff.
SIZE_FLOOR = 1e-3

#: A value under this part of its unit may be a solver's noise, so no unit shrinks more at once.
_MOST_SHRINKING = 1e-4
#: Terms that cancel to this part of their size do so by chance, and say nothing of a size.
_COINCIDENCE = 1e-9
#: Clarabel's step and tolerance in each run. One that stalls seldom does so with another step.
_RUNS = ((0.8, 1e-10), (0.8, 1e-11), (0.7, 1e-12), (0.9, 1e-13), (0.6, 1e-13))
#: The finest tolerance that solvers of integer programs accept.
_FINEST = 1e-9
#: SCIP meets cones by cutting planes, and may never close the last of a finer gap.
_SCIP_GAP = 1e-8
#: The keyword under which CVXPY wants a solver's own parameters, where there is one.
_GROUP = {"SCIP": "scip_params", "CPLEX": "cplex_params", "MOSEK": "mosek_params"}
#: What each status of Clarabel, or of CVXPY, claims.
_CLAIMS: dict[str, Claim] = {
    **dict.fromkeys(("Solved", cp.OPTIMAL), "optimal"),
    **dict.fromkeys(("AlmostSolved", cp.OPTIMAL_INACCURATE), "inaccurate"),
    "MaxTime": "timed out",
    **dict.fromkeys(("MaxIterations", cp.USER_LIMIT), "stopped"),
    **dict.fromkeys(("PrimalInfeasible", "AlmostPrimalInfeasible", cp.INFEASIBLE), "infeasible"),
    **dict.fromkeys(("DualInfeasible", "AlmostDualInfeasible", cp.UNBOUNDED), "unbounded"),
}


@dataclass(frozen=True)
class ConicRequest:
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
    def of(cls, search: Search) -> "ConicRequest":
        """What a search asks for. A solver that is missing, or a bad option, is refused here."""
        name = choice.for_cvxpy(search.solver or "clarabel")
        request = cls(name, search.deadline, search.solver_options, search.verbose)
        if request.options:
            _try_options(request)
        if note := choice.untried_note(search.solver):
            search.notes.append(note)
        return request

    @property
    def uses_clarabel(self) -> bool:
        """Whether the solver is Clarabel, the only one whose duals are read."""
        return self.solver == "CLARABEL"

    def for_clarabel(self) -> "ConicRequest":
        """The same request, without options that were meant for another solver."""
        return self if self.uses_clarabel else replace(self, solver="CLARABEL", options={})

    @property
    def seconds(self) -> float:
        """The time left."""
        return max(self.deadline - time.monotonic(), 0.0)


class ConicOutcome(NamedTuple):
    """What one run of a solver gave, in the program's own units.

    Attributes:
        duals: only Clarabel gives them.
        error: the solver's message, if it raised one.
        bound: what :func:`proven_runs` proved from the duals; infinity if no point is feasible.
        size: the variables' sizes that the program was scaled for.
    """

    claim: Claim
    x: Floats | None = None
    duals: Floats | None = None
    error: str = ""
    bound: float = -math.inf
    size: Floats = np.zeros(0)


@np.errstate(all="ignore")
def guess_sizes(program: ConicProgram, known: Floats, floor: float = 0.0) -> Floats:
    """Fill in the sizes that are NaN: a variable is about what the rest of its rows come to.

    Each pass reaches one more layer of CVXPY's own variables. No guess is below ``floor``.
    """
    low, high = program.bounds
    size = np.minimum(np.maximum(known, low), np.where(high > 0, high, np.inf))
    matrix = abs(program.matrix)
    entries, pattern = matrix.tocoo(), matrix.astype(bool).astype(float)
    for _ in range(MOST_LAYERS):
        if not (unknown := np.isnan(size)).any():
            break
        # What the known part of each row comes to, or what the other rows of its cone imply.
        terms = matrix @ np.nan_to_num(size) + np.abs(program.rhs)
        net = np.abs(program.rhs - program.matrix @ np.nan_to_num(size))
        rest = np.where(net > _COINCIDENCE * terms, net, np.where(terms > 0, terms, np.nan))
        unknowns_in_row = pattern @ unknown
        implied = program.by_cone(np.where(unknowns_in_row, np.nan, rest), _row_units)

        # Each entry of the matrix then makes a guess. Rows with a single unknown are best.
        log_guess = np.log(np.fmax(rest, implied)[entries.row] / entries.data)
        usable = unknown[entries.col] & np.isfinite(log_guess)
        if (alone := usable & (unknowns_in_row[entries.row] == 1)).any():
            usable = alone
        if not usable.any():
            break
        column = entries.col[usable]
        total = np.bincount(column, log_guess[usable], len(size))
        size = np.where(unknown, np.exp(total / np.bincount(column, None, len(size))), size)
    least = np.maximum(np.where(np.isnan(known), floor, 0.0), 1e-150)
    return np.nan_to_num(size, nan=1.0).clip(least, 1e150)


def sizes_at(x: Floats, before: Floats) -> Floats:
    """The sizes to take after an answer."""
    return np.maximum(np.abs(x), _MOST_SHRINKING * before)


def proven_runs(
    program: ConicProgram, guesses: list[Floats], request: ConicRequest
) -> Iterator[ConicOutcome]:
    """Run Clarabel from each guess at the sizes, and then again at those of each answer."""
    if program.has_crossed_bounds:
        yield ConicOutcome("infeasible", bound=math.inf)
        return
    for size in guesses:
        for step, tolerance in _RUNS:
            if not request.seconds:
                return
            outcome = run_solver(program, size, replace(request, step=step, tolerance=tolerance))
            ray = None if outcome.claim == "optimal" else outcome.duals
            if ray is not None and proves_infeasible(program, ray, size, request.deadline):
                yield ConicOutcome(outcome.claim, bound=math.inf)
                return
            if outcome.duals is not None and outcome.x is not None:
                bound, duals = lower_bound(program, outcome.duals, outcome.x, request.deadline)
                outcome = outcome._replace(bound=bound, duals=duals)
            yield outcome
            if outcome.x is None:
                break
            size = sizes_at(outcome.x, size)


def run_solver(
    program: ConicProgram,
    size: Floats,
    request: ConicRequest,
    integers: Ints | None = None,
    start: Floats | None = None,
) -> ConicOutcome:
    """Solve a program whose variables have about these sizes. A solver's failure is an outcome.

    ``integers`` and ``start`` are for the solvers that take them, which Clarabel does not.
    """
    whole = np.isin(np.arange(len(size)), [] if integers is None else integers)
    columns = np.where(whole, 1.0, size)
    scaled, rows, objective = _scaled(program, columns)
    may_print = request.verbose or not request.uses_clarabel  # such as a licence's banner
    try:
        with _log_on_stderr() if may_print else nullcontext():
            if request.uses_clarabel:
                outcome = _run_clarabel(scaled, request)
            else:
                start = None if start is None else start / columns
                outcome = _run_through_cvxpy(scaled, request, whole, start)
    except (KeyboardInterrupt, SystemExit, InputError):
        raise
    except BaseException as error:  # a panic in Clarabel is no Exception
        outcome = ConicOutcome("failed", error=" ".join(str(error).split()).rstrip(".") + ".")
    if outcome.claim in ("failed", "inaccurate", "stopped") and not request.seconds:
        outcome = outcome._replace(claim="timed out", error="")
    with np.errstate(all="ignore"):
        x = None if outcome.x is None else outcome.x * columns
        duals = None if outcome.duals is None else outcome.duals * objective / rows
    if x is None or outcome.claim in ("infeasible", "unbounded") or not np.isfinite(x).all():
        x = None
    return outcome._replace(x=x, duals=duals, size=size)


@np.errstate(all="ignore")
def _scaled(program: ConicProgram, columns: Floats) -> tuple[ConicProgram, Floats, float]:
    """The program with its variables in these units; and the units of its rows and objective."""
    terms = abs(program.matrix) @ columns + np.abs(program.rhs)
    rows = program.by_cone(np.where(terms > 0, terms, np.nan), _row_units)
    rows = program.by_cone(np.where(np.isnan(rows), 1.0, rows), _row_units)
    cost = program.cost * columns
    objective = float(np.abs(cost).sum() / max(np.count_nonzero(cost), 1)) or 1.0
    matrix = sparse.diags_array(1 / rows) @ program.matrix @ sparse.diags_array(columns)
    scaled = ConicProgram(cost / objective, 0.0, matrix, program.rhs / rows, program.cones)
    return scaled, rows, objective


def _row_units(cones: Cones, size: Floats) -> Floats:
    return cones.units(size)


def _run_clarabel(program: ConicProgram, request: ConicRequest) -> ConicOutcome:
    settings = clarabel.DefaultSettings()
    for name, value in ({"verbose": request.verbose} | _options(request)).items():
        if not hasattr(settings, name):
            raise choice.unknown_option("Clarabel", name, dir(settings))
        setattr(settings, name, value)
    rotation = program.rotation_back
    no_squares = sparse.csc_matrix((len(program.cost),) * 2)
    matrix = sparse.csc_matrix(rotation @ program.matrix)
    matrix.sort_indices()
    cones = [cone for alike in program.cones for cone in alike.for_clarabel()]
    found = clarabel.DefaultSolver(
        no_squares, program.cost, matrix, rotation @ program.rhs, cones, settings
    ).solve()
    claim = _CLAIMS.get(str(found.status), "failed")
    return ConicOutcome(claim, np.array(found.x), rotation.T @ np.array(found.z))


def _run_through_cvxpy(
    program: ConicProgram, request: ConicRequest, whole: Bools, start: Floats | None
) -> ConicOutcome:
    model, x = _as_cvxpy(program, whole, start)
    with warnings.catch_warnings(action="ignore"):  # the status says the same
        try:
            data, chain, inverse = model.get_problem_data(request.solver, solver_opts={})
        except cp.SolverError:
            raise _wrong_kind(request.solver, program, whole) from None
        warm = start is not None
        found = chain.solve_via_data(model, data, warm, request.verbose, _options(request))
        claim = _scip_claim(found["scip_status"]) if request.solver == "SCIP" else None
        if claim is not None and "primal" not in found:
            return ConicOutcome(claim)
        try:
            model.unpack_results(found, chain, inverse)
        except cp.SolverError:
            return ConicOutcome(claim or "failed")
    return ConicOutcome(claim or _CLAIMS.get(model.status, "failed"), x.value)


def _as_cvxpy(
    program: ConicProgram, whole: Bools, start: Floats | None
) -> tuple[cp.Problem, cp.Expression]:
    """The program as a CVXPY problem, and x: one variable for the integers and one for the rest."""
    x, identity = cp.Constant(0), sparse.eye_array(len(whole), format="csc")
    for integer in np.unique(whole).tolist():
        columns = whole == integer
        variable = cp.Variable(np.count_nonzero(columns), integer=integer)
        if start is not None:
            variable.value = start[columns]
        x += identity[:, columns] @ variable
    matrix, rhs = program.rotation_back @ program.matrix, program.rotation_back @ program.rhs
    constraints = []
    for cones, rows in program.spans():
        slack = cp.reshape(rhs[rows] - matrix[rows] @ x, (cones.count, cones.width), order="C")
        constraints.append(cones.for_cvxpy(slack))
    return cp.Problem(cp.Minimize(program.cost @ x), constraints), x


def _wrong_kind(solver: str, program: ConicProgram, whole: Bools) -> InputError:
    needs = []
    if any(type(cones) not in (Zero, NonNegative) for cones in program.cones):
        needs.append("cones")
    if whole.any():
        needs.append("integers")
    return InputError(
        f"--solver is '{solver.lower()}', which cannot solve this model: it has "
        f"{' and '.join(needs) or 'linear constraints'}. Leave the option out to use clarabel."
    )


def _scip_claim(status: str) -> Claim | None:
    """Why SCIP stopped early, if it did. CVXPY calls each of these inaccurate, or a failure."""
    if status == "userinterrupt":
        raise KeyboardInterrupt
    if status == "gaplimit":
        return "optimal"
    if status == "timelimit":
        return "timed out"
    return "stopped" if status.endswith("limit") else None


def _options(request: ConicRequest) -> dict[str, Any]:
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


def _try_options(request: ConicRequest) -> None:
    """Solve a program of one variable, so that a bad option shows before any real work is done."""
    one = np.ones(1)
    tiny = ConicProgram(-one, 0.0, sparse.eye_array(1), one, (NonNegative(1),))
    if error := run_solver(tiny, one, replace(request, verbose=False)).error:
        raise InputError(
            f"Solver {request.solver} refused the options {dict(request.options)}: {error} Check "
            "their names and values in its manual."
        )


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
