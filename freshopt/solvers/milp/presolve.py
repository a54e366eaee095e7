"""Presolve that rounding cannot make wrong: no step loses a point that keeps the rows."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from freshopt.core.validate import Bools, Floats
from freshopt.solvers.milp.program import EPSILON, Program

#: Bounds can creep towards a limit for ever; what matters is found in the first few passes.
_PASSES = 8
#: A coefficient is a big M if it is this many times what its row needs. Less harms no solver.
_BIG = 8.0


class Box(NamedTuple):
    """Bounds on the variables."""

    lower: Floats
    upper: Floats


class Propagator:
    """Bound propagation over a program's rows, and over its objective held under a cutoff."""

    def __init__(self, program: Program) -> None:
        above, below = np.isfinite(program.row_upper), np.isfinite(program.row_lower)
        upper, lower = program.row_upper + program.slack, program.row_lower - program.slack
        self.program, self.limit = program, np.concatenate([upper[above], -lower[below], [0.0]])
        rows, costed = program.rows, np.flatnonzero(program.cost)
        up, down, length = above[program.entry_row], below[program.entry_row], np.diff(rows.indptr)
        self.entry = np.concatenate([rows.data[up], -rows.data[down], program.cost[costed]])
        self.column = np.concatenate([rows.indices[up], rows.indices[down], costed])
        length = np.concatenate([length[above], length[below], [len(costed)]])
        self.row, self.rising = np.repeat(np.arange(len(length)), length), self.entry > 0
        self.rounding = (length + 4) * EPSILON

    def __call__(self, box: Box, cutoff: float = math.inf) -> Box | None:
        """A box around the points of ``box`` that cost at most ``cutoff``; None if none does."""
        if self.program.crossed:
            return None
        whole, constant = self.program.whole, self.program.constant
        self.limit[-1] = cutoff - constant + EPSILON * abs(constant)
        lower = np.where(whole, np.ceil(box.lower), box.lower)
        upper = np.where(whole, np.floor(box.upper), box.upper)
        with np.errstate(all="ignore"):
            for _ in range(_PASSES):
                width = upper - lower
                unbounded = np.isinf(lower).sum() + np.isinf(upper).sum()
                if (width < 0).any() or not self._narrow(lower, upper):
                    return None
                lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
                shrunk = upper - lower < np.where(whole, width, width / 2)
                if not shrunk.any() and unbounded == np.isinf(lower).sum() + np.isinf(upper).sum():
                    break
        return None if (lower > upper).any() else Box(lower, upper)

    def _narrow(self, lower: Floats, upper: Floats) -> bool:
        """Each variable may use only the room that the rest of its row leaves."""
        row, column, count = self.row, self.column, len(self.limit)
        end = np.where(self.rising, lower[column], upper[column])
        least = self.entry * end
        endless = ~np.isfinite(least)
        least[endless] = end[endless] = 0.0
        unknown = np.bincount(row[endless], minlength=count)
        size = np.bincount(row, np.abs(least), count) + np.abs(self.limit)
        room = self.limit - np.bincount(row, least, count) + self.rounding * size
        if ((room < 0) & (unknown == 0)).any():
            return False
        step = room[row] / self.entry
        reach = end + step + np.copysign(2 * EPSILON * (np.abs(end) + np.abs(step)), self.entry)
        usable = (unknown[row] == endless) & np.isfinite(reach)
        np.minimum.at(upper, column[usable & self.rising], reach[usable & self.rising])
        np.maximum.at(lower, column[usable & ~self.rising], reach[usable & ~self.rising])
        return True


class Reduced(NamedTuple):
    """A program without its fixed variables and the rows that leaves empty.

    ``impossible`` says that such a row is broken, or that some bounds cross.
    """

    program: Program
    columns: Bools
    rows: Bools
    fixed: Floats
    impossible: bool

    def restore(self, point: Floats) -> Floats:
        """A point of the reduced program as a point of the whole."""
        whole = self.fixed.copy()
        whole[self.columns] = point
        return whole


def without_fixed(program: Program) -> Reduced:
    """Move the fixed variables into the rows' bounds, and their rounding into the slack."""
    free = program.lower != program.upper
    fixed = np.where(free, 0.0, program.lower)
    terms = program.rows.data * fixed[program.rows.indices]
    used = program.row_sums(terms)
    lower, upper = program.row_lower - used, program.row_upper - used
    size = program.row_sums(np.abs(terms)) + _finite_size(lower, upper)
    slack = program.slack + 2 * program.row_sums(terms != 0) * EPSILON * size
    empty = program.row_sums(free[program.rows.indices]) == 0
    rows = ~empty & (np.isfinite(lower) | np.isfinite(upper))
    costs = (program.cost * fixed)[fixed != 0]
    constant = math.fsum([program.constant, *costs.tolist()])
    reduced = Program(
        program.cost[free],
        program.rows if free.all() and rows.all() else program.rows[rows][:, free],
        lower[rows],
        upper[rows],
        program.lower[free],
        program.upper[free],
        program.whole[free],
        constant - EPSILON * float(np.abs(costs).sum()),
        slack[rows],
        (program.whole & ~program.declared)[free],
    )
    impossible = program.crossed or bool((empty & ((lower > slack) | (upper < -slack))).any())
    return Reduced(reduced, free, rows, fixed, impossible)


def with_small_coefficients(program: Program) -> Program:
    """Cut each big M down to what its row needs, and drop rows of integers that cannot break.

    Measured from the corner at which a row is most broken, it asks that the variables make up its
    excess. An integer that does so in one step needs a coefficient no larger than that excess.
    """
    rows, row, slack = program.rows, program.entry_row, program.slack
    above, below = np.isfinite(program.row_upper), np.isfinite(program.row_lower)
    sign = np.where(above, 1.0, -1.0)
    entry, limit = rows.data * sign[row], np.where(above, program.row_upper, -program.row_lower)
    corner = np.where(entry > 0, program.upper[rows.indices], program.lower[rows.indices])
    rounding = (np.diff(rows.indptr) + 4) * EPSILON
    with np.errstate(all="ignore"):
        error = rounding * (program.row_sums(np.abs(entry * corner)) + np.abs(limit))
        excess = program.row_sums(entry * corner) - limit
        usable = (above != below) & np.isfinite(excess)
        idle = usable & (excess + error <= slack) & ~program.continuous_rows()
        # Where rounding is a real part of the excess, the smaller row would only be vaguer.
        usable &= excess > 2 * (slack + error)
        big = usable[row] & program.whole[rows.indices] & (np.abs(entry) > _BIG * excess[row])
        if not (big.any() or idle.any()):
            return program
        changed = program.row_sums(big) > 0
        entry = np.where(big, np.copysign(excess[row], entry), entry)
        limit = np.where(changed, program.row_sums(entry * corner) - excess, limit)
    limit[idle] = np.inf
    return replace(
        program,
        matrix=sparse.csr_array((entry * sign[row], rows.indices, rows.indptr), rows.shape),
        row_lower=np.where(above, program.row_lower, -limit),
        row_upper=np.where(above, limit, program.row_upper),
        slack=slack + np.where(changed, 2 * error, 0.0),
    )


def _finite_size(lower: Floats, upper: Floats) -> Floats:
    return np.maximum(*(np.abs(np.nan_to_num(side, posinf=0, neginf=0)) for side in (lower, upper)))
