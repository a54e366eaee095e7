"""Fill a Pyomo model's ``dual`` suffix."""

import pyomo.environ as pyo

from freshopt.methods.explicit.mip.cut_loop import CutLoop
from freshopt.solvers.milp.solve import run_solver

#: A dual is the slope of the lines at the answer, and a slope is only as exact as the square root
#: of the lines' error in cost. So they are refined to this fraction of the cost, far past the gap.
_FINE = 1e-14
#: Each round at least halves the distance between the lines around the answer.
_ROUNDS = 30


def fill_duals(loop: CutLoop) -> None:
    """If the model asks for duals, give how its optimum changes with each constraint's bound."""
    suffix, search, compiled = loop.model.component("dual"), loop.search, loop.compiled
    if not (isinstance(suffix, pyo.Suffix) and suffix.import_enabled()):
        return
    suffix.clear()
    if compiled.nonlinear or compiled.program().declared.any():
        search.notes.append("model.dual stays empty: only continuous linear models have duals.")
        return
    duals, outer = None, loop.formulation.outer
    for _ in range(_ROUNDS if search.gap <= search.target_gap else 0):
        outcome = run_solver(compiled.program().relaxed(), loop.request().auxiliary())
        if outcome.status != "optimal" or outcome.values is None or outcome.duals is None:
            break
        duals = list(zip(compiled.rows, (outcome.duals + 0.0).tolist(), strict=True))
        compiled.load(outcome.values)
        if outer is None or not outer.refine(_FINE * loop.unit, search.deadline):
            break
    if duals is None:
        search.notes.append("model.dual stays empty: no optimum was proven in time.")
    suffix.update(duals or ())
