"""Bounds from a linear program's duals that hold however wrong those are.

For any multipliers y, cost·x = y·(matrix·x) + (cost − matrixᵀ·y)·x, and each term on the right has
a least value between its bounds. Every rounding is charged against the sum (Neumaier and
Shcherbina, doi:10.1007/s10107-003-0433-3). With no cost, a positive sum proves that there is no
point at all, which is Farkas's lemma.
"""

import math

import numpy as np

from freshopt.core.validate import Floats
from freshopt.solvers.milp.presolve import Propagator
from freshopt.solvers.milp.program import EPSILON, Box, Program


class SafeBound:
    """The bound that some multipliers prove on the points of a program within a box."""

    def __init__(self, program: Program, box: Box, duals: Floats, *, costs: bool = True) -> None:
        rows, self.box, self.whole = program.rows, box, program.whole
        side = np.where(
            duals > 0, program.row_lower - program.slack, program.row_upper + program.slack
        )
        usable = np.isfinite(side) & np.isfinite(duals)
        duals, side = np.where(usable, duals, 0.0), np.where(usable, side, 0.0)
        count = len(program.cost)
        cost, constant = (program.cost, program.constant) if costs else (np.zeros(count), 0.0)
        with np.errstate(all="ignore"):
            parts = rows.data * duals[program.entry_row]
            reduced = cost - np.bincount(rows.indices, parts, count)
            size: Floats = np.abs(cost) + np.bincount(rows.indices, np.abs(parts), count)
            error = (np.bincount(rows.indices, parts != 0, count) + 2) * EPSILON * size
            #: Each reduced cost lies between these.
            self.low, self.high = reduced - error, reduced + error
            corners = [
                np.where(slope == 0, 0.0, slope * end)
                for slope in (self.low, self.high)
                for end in box
            ]
            terms = np.concatenate([duals * side, np.min(corners, 0), [constant]])
            total = float(np.abs(terms).sum())
        self.value = -math.inf
        if math.isfinite(total):
            self.value = math.fsum(terms[terms != 0].tolist()) - 2 * EPSILON * total

    def fix(self, cutoff: float) -> Box:
        """Reduced-cost fixing: narrow the integers to the values that may cost at most a cutoff."""
        lower, upper = self.box
        room = max(cutoff - self.value, 0.0) * (1 + 4 * EPSILON)
        if not math.isfinite(room):
            return self.box
        with np.errstate(all="ignore"):
            up = np.where(self.whole & (self.low > 0), lower + np.floor(room / self.low), upper)
            down = np.where(self.whole & (self.high < 0), upper + np.ceil(room / self.high), lower)
        return Box(np.fmax(lower, down), np.fmin(upper, up))


def linear_bound(program: Program, box: Box, duals: Floats | None, point: Floats | None) -> float:
    """The safe bound of a solved LP, even where some variables are unbounded.

    On such a variable, the least error in a reduced cost makes the bound −∞. But a bound need only
    hold for the points that cost less than some ceiling above it, and that ceiling bounds them.
    """
    duals = np.zeros(len(program.row_lower)) if duals is None else duals
    bound = SafeBound(program, box, duals).value
    if bound > -math.inf or point is None:
        return bound
    ceiling = program.value(point) + program.size(point)
    under = Propagator(program).narrow(box, ceiling)
    return ceiling if under is None else min(ceiling, SafeBound(program, under, duals).value)


def proves_infeasible(program: Program, box: Box, ray: Floats | None) -> bool:
    """Whether a solver's dual ray really shows that no point of the box keeps the rows."""
    return ray is not None and SafeBound(program, box, ray, costs=False).value > 0
