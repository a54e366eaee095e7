"""``solve``: check the options, choose a method, and keep its best policy whatever stops it."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

from freshopt.core import validate
from freshopt.core.errors import InputError, suggestion
from freshopt.core.problem import Problem
from freshopt.core.search import OptionValue, Progress, Search
from freshopt.core.solution import Solution
from freshopt.methods import auto
from freshopt.methods.registry import METHODS, Method, applicable
from freshopt.own_models import formulate
from freshopt.solvers.choice import checked_options
from freshopt.solving.confirm import confirmed
from freshopt.solving.explain import explain

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

    from freshopt.own_models.cvxpy_model import ConvexModel

DEFAULT_SOLVERS = ("highs", "clarabel")


def solve(
    problem: "Problem | ConcreteModel | ConvexModel",
    *,
    method: str = "auto",
    solver: str | None = None,
    gap: float | None = None,
    time_limit: float = 60.0,
    progress: Callable[[Progress], None] | None = None,
    solver_options: Mapping[str, OptionValue] | None = None,
    verbose: bool = False,
    check: bool = True,
) -> Solution:
    """The best policy for a problem, with its recomputed cost and a proven lower bound.

    Before the answer is called optimal or infeasible, the checker confirms it with code of its own,
    and the solution's ``checked`` says how that went. A claim that fails is withdrawn.

    A time limit or Ctrl-C ends the search with the best policy so far; after Ctrl-C the solution's
    ``interrupted`` is true.

    Args:
        problem: a :class:`Problem`, or a model from :func:`formulate`.
        method: ``auto``, ``closed-form``, ``convex``, ``knapsack``, ``mip``, ``proposition-1``, or
            one of the specialised methods that ``auto`` picks.
        solver: any installed solver that Pyomo or CVXPY drives; by default HiGHS or Clarabel.
            Naming another makes ``auto`` take the explicit model.
        gap: the relative gap to prove: 1e-6, or 1e-4 where a few caches' split is chosen.
        time_limit: in seconds.
        progress: called with the cost, the bound and the gap as they improve.
        solver_options: the solver's own options, by its own names. Giving any makes ``auto`` take
            the explicit model.
        verbose: show the log of an explicit model's solver on standard error.
        check: False skips the check, which may take as long as the solve, or two seconds.
    """
    solver, options = _checked_solver(solver), checked_options(solver_options)
    verbose, check = validate.flag("verbose", verbose), validate.flag("check", check)
    if not (progress is None or callable(progress)):
        raise InputError(f"progress is {validate.shown(progress)}. Give a function, such as print.")
    custom = not isinstance(problem, Problem)
    run: Callable[[Search], None]
    if isinstance(problem, Problem):
        chosen = choose_method(problem, method, solver, bool(options))
        name, run = chosen.name, partial(_solve_problem, method=chosen, hand_over=method == "auto")
    else:
        fast = method == "auto" and not (solver or options or verbose)
        problem, name, run = formulate.recognise(problem, fast)
        if method not in ("auto", name):
            raise InputError(
                f"method is {method!r}, but this model is solved by '{name}'. Drop it."
            )
    search = Search(
        problem,
        method=name,
        gap=checked_gap(gap, problem),
        time_limit=validate.time_limit(time_limit),
        solver=solver,
        progress=progress,
        solver_options=options,
        verbose=verbose,
    )
    _note_unused_options(search)
    if custom:
        search.custom, search.bound = True, -math.inf  # a user's terms may be negative
    try:
        run(search)
    except KeyboardInterrupt:
        search.interrupted = True
    if not search.interrupted and search.gap > search.target_gap and not search.infeasible:
        _say_why_open(search)
    return confirmed(search.solution()) if check else search.solution()


def _solve_problem(search: Search, method: Method, hand_over: bool) -> None:
    auto.run(search, method, hand_over=hand_over)
    explain(search)


def choose_method(
    problem: Problem, name: str, solver: str | None = None, has_options: bool = False
) -> Method:
    """The method that a name stands for, if it applies to the problem."""
    key = str(name).strip().lower()
    if key == "auto":
        ours = (solver is None or solver in DEFAULT_SOLVERS) and not has_options
        usable = (m for m in METHODS.values() if (ours or m.explicit) and not m.refusal(problem))
        if (fastest := next(usable, None)) is None:
            raise InputError(f"No method takes {problem}. Set caches.count.")
        return fastest
    if key not in METHODS:
        raise InputError(
            f"--method is {validate.shown(name)}. {suggestion(key, ['auto', *METHODS])}"
        )
    if reason := METHODS[key].refusal(problem):
        others = ", ".join(["auto", *(method.name for method in applicable(problem))])
        raise InputError(f"--method {key} does not apply: {reason}. These do: {others}.")
    if not (METHODS[key].explicit or solver is None or solver in DEFAULT_SOLVERS):
        raise InputError(f"--solver is '{solver}', but --method {key} takes no solver. Drop one.")
    if has_options and not METHODS[key].explicit:
        raise InputError(f"--method {key} takes no solver, and so no --solver-option. Drop one.")
    return METHODS[key]


def checked_gap(gap: float | None, problem: Problem) -> float:
    """The gap to prove for a problem."""
    if gap is None:
        return 1e-4 if problem.kind == "few" else 1e-6
    if validate.number("--gap", gap) >= 1:
        raise InputError(f"--gap is {gap:g}. Give a fraction below 1, such as 1e-6.")
    return float(gap)


def _checked_solver(solver: str | None) -> str | None:
    if solver is not None and not (isinstance(solver, str) and solver.strip()):
        raise InputError(f"--solver is {validate.shown(solver)}. Give a name such as 'scip'.")
    return solver and solver.strip().lower()


def _note_unused_options(search: Search) -> None:
    name = search.method
    if METHODS[name].explicit:
        return
    if search.verbose:
        search.notes.append(
            f"Method {name} has no solver's log to show. The methods mip and convex have."
        )
    if search.solver:
        search.notes.append(
            f"Method {name} takes no choice of solver. The methods mip and convex do."
        )


def _say_why_open(search: Search) -> None:
    missing = "a policy was found" if search.policy is None else "the gap was proven"
    if search.remaining == 0:
        search.notes.append(f"Time ran out before {missing}. Raise --time-limit to go on.")
    elif search.method != "proposition-1":
        search.notes.append(f"Method {search.method} could go no further before {missing}.")
