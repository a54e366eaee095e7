"""One run of any solver on a program. Its points are worth trying; its claims are only claims."""

import math
from dataclasses import replace

import numpy as np

from freshopt.core.errors import InputError
from freshopt.core.search import Search
from freshopt.core.validate import Floats
from freshopt.solvers import installed
from freshopt.solvers.milp import highs
from freshopt.solvers.milp.presolve import without_fixed
from freshopt.solvers.milp.program import Outcome, Program, Request, Watch
from freshopt.solvers.milp.scaling import Scaling


def solve(
    program: Program, request: Request, start: Floats | None = None, watch: Watch | None = None
) -> Outcome:
    """Scale a program and solve it, from the point ``start`` if one is given.

    A solver that fails gives the status ``failed``, never an exception.
    """
    reduced = without_fixed(program)
    if reduced.impossible:
        return Outcome("infeasible", bound=math.inf)
    scaling = Scaling(reduced.program, request.unit)

    def by_row(values: Floats | None) -> Floats | None:
        if values is None:
            return None
        every = np.zeros(len(reduced.rows))
        every[reduced.rows] = values
        return every

    def restore(outcome: Outcome) -> Outcome:
        outcome = scaling.unscale(outcome)
        known = outcome.values is not None and np.isfinite(outcome.values).all()
        values = reduced.restore(outcome.values) if outcome.values is not None and known else None
        return replace(outcome, values=values, duals=by_row(outcome.duals), ray=by_row(outcome.ray))

    if not reduced.columns.any():
        return restore(Outcome("optimal", np.zeros(0), 0.0, np.zeros(0)))
    scaled = replace(
        request,
        unit=request.unit * scaling.objective,
        good_enough=(request.good_enough - scaling.constant) * scaling.objective,
    )
    if request.uses_highs:
        run = highs.run
    else:
        from freshopt.solvers.milp.other_solvers import run
    start = None if start is None else start[reduced.columns] / scaling.columns
    relay = None if watch is None else lambda so_far: watch(restore(so_far))
    outcome = run(scaling.program, scaled, start, relay)
    # Presolve is behind most failures and false verdicts, and hides the ray of a true one.
    if outcome.status not in ("optimal", "stopped") and request.presolve and request.uses_highs:
        again = run(scaling.program, replace(scaled, presolve=False, interior=False), start, relay)
        outcome = again if again.status != "failed" or again.values is not None else outcome
    return restore(outcome)


def prepare(search: Search, *, integers: bool | np.bool_) -> None:
    """Refuse a solver that is missing or of the wrong kind, and options that it does not have."""
    request = Request.of(search, 1.0, 0.0)
    if request.uses_highs:
        highs.check_options(request.options)
        return
    from freshopt.solvers.milp import other_solvers

    if integers and installed.family(str(request.solver)) in installed.CONTINUOUS:
        raise InputError(
            f"--solver is '{request.solver}', which is of the wrong kind: it takes no integers, "
            "and this model has some. Use highs, scip, cbc or glpk."
        )
    other_solvers.check(request)
    if note := installed.untried_note(request.solver):
        search.notes.append(note)
