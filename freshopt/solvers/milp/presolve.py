"""Presolve that rounding cannot make wrong: no step loses a point that keeps the rows.

A solver's own presolve decides with tolerances, and our safe bounds cannot build on it. These are
the textbook steps, each with a bound on its own rounding charged against it:

- ``Propagator`` narrows each variable to the room that the rest of a row leaves it (bound
  propagation).
- ``without_fixed`` takes out the variables that have one value left.
- ``rounded_rows`` rounds the bound of a row whose sum moves in whole steps (Chvátal–Gomory
  rounding). Room for 83.3 items is room for 83, or the relaxation would fall short of every
  solver's claim by a third of an item's worth.
- ``with_small_coefficients`` cuts each big M down to what its row needs (coefficient tightening).
  With a big M of 1e13, a binary that a solver takes for 0 can switch its row off.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from freshopt.core.validate import Bools, Floats
from freshopt.solvers.milp.program import EPSILON, Box, Outcome, Program

#: Bounds can creep towards a limit for ever; what matters is found in the first few passes.
_PASSES = 8
#: A row's step is sought down to this part of its largest entry. A finer one gains next to nothing.
_FINEST = 1e-4
#: A remainder below this part of the largest entry is taken for none.
_NOISE = 1e-10
#: Larger counts of steps are left alone: rounding would blur them.
_MOST_STEPS = 1e12
#: A coefficient is a big M if it is this many times what its row needs. Less harms no solver.
_BIG = 8.0


class Propagator:
    """Bound propagation over a program's rows, and over its objective held under a cutoff.

    Each finite side of a row, and the objective, is kept as one inequality Σ entry·x ≤ limit. The
    arrays ``entry``, ``row`` and ``column`` list the terms of all those inequalities.
    """

    def __init__(self, program: Program) -> None:
        self.program, rows = program, program.rows
        has_upper, has_lower = np.isfinite(program.row_upper), np.isfinite(program.row_lower)
        upper, lower = program.row_upper + program.slack, program.row_lower - program.slack
        self.row_limits = np.concatenate([upper[has_upper], -lower[has_lower]])
        in_upper, in_lower = has_upper[program.entry_row], has_lower[program.entry_row]
        costed = np.flatnonzero(program.cost)
        self.entry = np.concatenate(
            [rows.data[in_upper], -rows.data[in_lower], program.cost[costed]]
        )
        self.column = np.concatenate([rows.indices[in_upper], rows.indices[in_lower], costed])
        length = np.diff(rows.indptr)
        length = np.concatenate([length[has_upper], length[has_lower], [len(costed)]])
        self.row = np.repeat(np.arange(len(length)), length)
        self.positive = self.entry > 0
        #: The relative error of each inequality's sum.
        self.rounding = (length + 4) * EPSILON

    def narrow(self, box: Box, cutoff: float = math.inf) -> Box | None:
        """A box around the points of ``box`` that cost at most ``cutoff``; None if none does."""
        if self.program.crossed:
            return None
        whole, constant = self.program.whole, self.program.constant
        limit = np.append(self.row_limits, cutoff - constant + EPSILON * abs(constant))
        lower = np.where(whole, np.ceil(box.lower), box.lower)
        upper = np.where(whole, np.floor(box.upper), box.upper)
        with np.errstate(all="ignore"):
            for _ in range(_PASSES):
                width = upper - lower
                infinite = np.isinf(lower).sum() + np.isinf(upper).sum()
                if (width < 0).any() or not self._pass(lower, upper, limit):
                    return None
                lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
                shrunk = upper - lower < np.where(whole, width, width / 2)
                if not shrunk.any() and infinite == np.isinf(lower).sum() + np.isinf(upper).sum():
                    break
        return None if (lower > upper).any() else Box(lower, upper)

    def _pass(self, lower: Floats, upper: Floats, limit: Floats) -> bool:
        """Narrow the bounds in place, once by every inequality. False if one cannot hold.

        With each variable at the end that makes its term least, an inequality has some room left.
        No variable can move from that end by more than the room divided by its entry.
        """
        row, column, count = self.row, self.column, len(limit)
        end = np.where(self.positive, lower[column], upper[column])
        least = self.entry * end
        endless = ~np.isfinite(least)
        least[endless] = end[endless] = 0.0
        endless_in_row = np.bincount(row[endless], minlength=count)
        size = np.bincount(row, np.abs(least), count) + np.abs(limit)
        room = limit - np.bincount(row, least, count) + self.rounding * size
        if ((room < 0) & (endless_in_row == 0)).any():
            return False
        step = room[row] / self.entry
        reach = end + step + np.copysign(2 * EPSILON * (np.abs(end) + np.abs(step)), self.entry)
        # A variable is bounded only if no other term of its inequality can fall without end.
        usable = (endless_in_row[row] - endless == 0) & np.isfinite(reach)
        caps, floors = usable & self.positive, usable & ~self.positive
        np.minimum.at(upper, column[caps], reach[caps])
        np.maximum.at(lower, column[floors], reach[floors])
        return True


def widened(box: Box, program: Program) -> Box:
    """A propagated box, as a solver should get it: wider for the continuous variables.

    Such a bound is a row's, eased by its slack, so a point that rested on it would break the row.
    The box stays within the program's own bounds.
    """
    with np.errstate(over="ignore"):
        lower = box.lower - np.where(program.whole, 0.0, np.abs(box.lower) / 16)
        upper = box.upper + np.where(program.whole, 0.0, np.abs(box.upper) / 16)
    return Box(np.maximum(lower, program.lower), np.minimum(upper, program.upper))


class Reduced(NamedTuple):
    """A program without its fixed variables and the rows that leaves empty, and the way back.

    Attributes:
        columns, rows: which of the whole program's are left.
        fixed: the value of each variable that was taken out, and 0 for the others.
        impossible: whether a row that was taken out is broken, or some bounds cross.
    """

    program: Program
    columns: Bools
    rows: Bools
    fixed: Floats
    impossible: bool

    def restore(self, point: Floats) -> Floats:
        """A point of the reduced program as a point of the whole."""
        restored = self.fixed.copy()
        restored[self.columns] = point
        return restored

    def restore_outcome(self, outcome: Outcome) -> Outcome:
        """A solver's outcome as one for the whole. A point that is not finite is dropped."""
        values = None
        if outcome.values is not None and np.isfinite(outcome.values).all():
            values = self.restore(outcome.values)
        duals, ray = self._for_every_row(outcome.duals), self._for_every_row(outcome.ray)
        return replace(outcome, values=values, duals=duals, ray=ray)

    def _for_every_row(self, multipliers: Floats | None) -> Floats | None:
        if multipliers is None:
            return None
        restored = np.zeros(len(self.rows))
        restored[self.rows] = multipliers
        return restored


def without_fixed(program: Program) -> Reduced:
    """Move the fixed variables into the rows' bounds, and their rounding into the slack."""
    free = program.lower != program.upper
    fixed = np.where(free, 0.0, program.lower)
    terms = program.terms(fixed)
    used = program.row_sums(terms)
    lower, upper = program.row_lower - used, program.row_upper - used
    side = np.maximum(_finite_size(lower), _finite_size(upper))
    size = program.row_sums(np.abs(terms)) + side
    slack = program.slack + 2 * program.row_sums(terms != 0) * EPSILON * size
    empty = program.row_sums(free[program.rows.indices]) == 0
    kept = ~empty & (np.isfinite(lower) | np.isfinite(upper))
    costs = (program.cost * fixed)[fixed != 0]
    constant = math.fsum([program.constant, *costs.tolist()])
    reduced = Program(
        cost=program.cost[free],
        matrix=program.rows if free.all() and kept.all() else program.rows[kept][:, free],
        row_lower=lower[kept],
        row_upper=upper[kept],
        lower=program.lower[free],
        upper=program.upper[free],
        integer=program.whole[free],
        constant=constant - EPSILON * float(np.abs(costs).sum()),
        slack=slack[kept],
        implied=(program.whole & ~program.declared)[free],
    )
    broken = empty & ((lower > slack) | (upper < -slack))
    return Reduced(reduced, free, kept, fixed, program.crossed or bool(broken.any()))


def _finite_size(sides: Floats) -> Floats:
    return np.where(np.isfinite(sides), np.abs(sides), 0.0)


def tightened(program: Program) -> Program:
    """A program with the same points, and a tighter relaxation."""
    return with_small_coefficients(rounded_rows(program))


def rounded_rows(program: Program) -> Program:
    """Restate each inequality of integers in units of its step, and round its bounds inwards."""
    row = program.entry_row
    inequality = program.row_lower != program.row_upper
    step = _common_steps(program, inequality & ~program.continuous_rows())
    if not step.any():
        return program
    with np.errstate(all="ignore"):
        steps = program.rows.data / step[row]
        counts = steps.round()
        # An entry is a multiple of the step only to rounding, unless the division is known to be
        # exact. What that can add to a row's sum, and the slack, is spared before rounding.
        exact = (steps == counts) & ((step[row] == 1) | (np.abs(counts) == 1))
        error = np.abs(steps - counts) + EPSILON * np.abs(steps)
        error = np.where(exact, 0.0, error * program.reach[program.rows.indices])
        spare = 2 * program.row_sums(error) + program.slack / step
        low, high = program.row_lower / step, program.row_upper / step
        lower = np.ceil(low - spare - 4 * EPSILON * (np.abs(low) + spare))
        upper = np.floor(high + spare + 4 * EPSILON * (np.abs(high) + spare))

        tighter = (lower > low) & (np.abs(low) < _MOST_STEPS)
        tighter |= (upper < high) & (np.abs(high) < _MOST_STEPS)
        uneven = program.row_sums(np.abs(steps - counts) > 8 * EPSILON * np.abs(steps)) > 0
        changed = tighter & (step > 0) & ~uneven & (spare < _FINEST) & (lower <= upper)
    if not changed.any():
        return program
    return replace(
        program,
        matrix=program.matrix_with(np.where(changed[row], counts, program.rows.data)),
        row_lower=np.where(changed, lower, program.row_lower),
        row_upper=np.where(changed, upper, program.row_upper),
        slack=np.where(changed, 0.0, program.slack),
    )


def _common_steps(program: Program, wanted: Bools) -> Floats:
    """About the greatest common divisor of each wanted row's entries; 0 where there is none.

    This is Euclid's algorithm on all the rows at once: the least remainder is the next step.
    """
    in_wanted = wanted[program.entry_row]
    row, size = program.entry_row[in_wanted], np.abs(program.rows.data[in_wanted])
    largest, step = np.zeros(len(wanted)), np.zeros(len(wanted))
    np.maximum.at(largest, row, size)
    remainder = size
    while len(row):
        least = np.full(len(wanted), np.inf)
        np.minimum.at(least, row, np.where(remainder > _NOISE * largest[row], remainder, np.inf))
        has_remainder = np.isfinite(least)
        step = np.where(has_remainder, np.where(least >= _FINEST * largest, least, 0.0), step)
        goes_on = (has_remainder & (step > 0))[row]
        row, size = row[goes_on], size[goes_on]
        remainder = np.abs(size - (size / step[row]).round() * step[row])
    with np.errstate(all="ignore"):  # a remainder has lost digits that a quotient has not
        return np.where(step > 0, largest / (largest / step).round(), 0.0)


def with_small_coefficients(program: Program) -> Program:
    """Cut each big M down to what its row needs, and drop rows of integers that cannot break.

    Take a one-sided row at the corner of the box where it is most broken, by some excess. An
    integer that mends it in one step from there needs a coefficient no larger than that excess.
    So x₁ + x₂ ≤ 1e13·z, in binaries, becomes x₁ + x₂ ≤ 2·z.
    """
    rows, row, slack = program.rows, program.entry_row, program.slack
    has_upper, has_lower = np.isfinite(program.row_upper), np.isfinite(program.row_lower)
    # Each row is read as Σ entry·x ≤ limit.
    sign = np.where(has_upper, 1.0, -1.0)
    entry, limit = rows.data * sign[row], np.where(has_upper, program.row_upper, -program.row_lower)
    corner = np.where(entry > 0, program.upper[rows.indices], program.lower[rows.indices])
    rounding = (np.diff(rows.indptr) + 4) * EPSILON
    with np.errstate(all="ignore"):
        error = rounding * (program.row_sums(np.abs(entry * corner)) + np.abs(limit))
        excess = program.row_sums(entry * corner) - limit
        usable = (has_upper != has_lower) & np.isfinite(excess)
        redundant = usable & (excess + error <= slack) & ~program.continuous_rows()
        # Where rounding is a real part of the excess, the smaller row would only be vaguer.
        usable &= excess > 2 * (slack + error)
        big = usable[row] & program.whole[rows.indices] & (np.abs(entry) > _BIG * excess[row])
        if not (big.any() or redundant.any()):
            return program
        changed = program.row_sums(big) > 0
        entry = np.where(big, np.copysign(excess[row], entry), entry)
        limit = np.where(changed, program.row_sums(entry * corner) - excess, limit)
    limit[redundant] = np.inf
    return replace(
        program,
        matrix=program.matrix_with(entry * sign[row]),
        row_lower=np.where(has_upper, program.row_lower, -limit),
        row_upper=np.where(has_upper, limit, program.row_upper),
        slack=slack + np.where(changed, 2 * error, 0.0),
    )
