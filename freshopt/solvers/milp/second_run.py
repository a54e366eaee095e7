"""The last resort in supporting a claim: another run, without presolve, that agrees with it."""

from dataclasses import replace

import numpy as np

from freshopt.solvers import installed
from freshopt.solvers.milp import highs
from freshopt.solvers.milp.presolve import without_fixed
from freshopt.solvers.milp.program import Program, Request
from freshopt.solvers.milp.scaling import Scaling, within_tolerances

#: Solvers prune a node whose bound comes within about this of their best point, as scaled.
_PRUNING = 1e-5
#: The objective is enlarged at most so many times. Beyond that, its rounding nears the tolerances.
_MOST_MAGNIFIED = 1000.0


def request(first: Request, allowance: float) -> Request:
    """The second run: by the same solver if its presolve can be turned off, and else by HiGHS.

    Tolerances are absolute, so the objective is enlarged until their allowance fits in the gap.
    """
    same = first.uses_highs or installed.dialect(str(first.solver)).no_presolve
    room = max(first.gap * first.unit / 10, allowance / _MOST_MAGNIFIED)
    times = max(allowance / room, 1.0)
    second = first if same else first.auxiliary()
    return replace(second, presolve=False, unit=first.unit / times, gap=first.gap * times)


def allowance(program: Program, unit: float) -> float | None:
    """How much a solver's tolerances may have added to its bound; None if there is no telling.

    Each reduced cost may have the wrong sign by the dual tolerance, over its variable's range.
    """
    scaling = Scaling(without_fixed(program).program, unit)
    scaled = scaling.program
    if not within_tolerances(scaled):
        return None
    # Scaling has brought a variable with a wider range, or none, to about this size.
    ranges = np.minimum(scaled.upper - scaled.lower, np.where(scaled.whole, 1e6, 1024.0))
    return (highs.USUAL * float(ranges.sum()) + _PRUNING) / scaling.objective
