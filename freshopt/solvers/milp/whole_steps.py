"""Round the bounds of rows whose sums can only move in whole steps (Chvátal–Gomory rounding).

Room for 83.3 items is room for 83. A solver's presolve sees that; without it, the safe bound of
the relaxation would fall short of every claim by a third of an item's worth.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from freshopt.core.validate import Bools, Floats
from freshopt.solvers.milp.program import EPSILON, Program

#: A row's step is sought down to this part of its largest entry. A finer one gains next to nothing.
_FINEST = 1e-4
#: A remainder below this part of the largest entry is taken for none.
_NOISE = 1e-10
#: Larger counts of steps are left alone: rounding would blur them.
_MOST_STEPS = 1e12


def rounded_rows(program: Program) -> Program:
    """The program with such rows in units of their steps. It loses no point that keeps them."""
    rows, row = program.rows, program.entry_row
    reach = np.maximum(np.abs(program.lower), np.abs(program.upper))[rows.indices]
    open_sided = program.row_lower != program.row_upper
    step = _steps(program, open_sided & ~program.continuous_rows())
    if not step.any():
        return program
    with np.errstate(all="ignore"):
        steps = rows.data / step[row]
        whole = steps.round()
        exact = (steps == whole) & ((step[row] == 1) | (np.abs(whole) == 1))
        off = np.where(exact, 0.0, (np.abs(steps - whole) + EPSILON * np.abs(steps)) * reach)
        spare = 2 * program.row_sums(off) + program.slack / step
        low, high = program.row_lower / step, program.row_upper / step
        lower = np.ceil(low - spare - 4 * EPSILON * (np.abs(low) + spare))
        upper = np.floor(high + spare + 4 * EPSILON * (np.abs(high) + spare))
        gains = (lower > low) & (np.abs(low) < _MOST_STEPS)
        gains |= (upper < high) & (np.abs(high) < _MOST_STEPS)
        uneven = program.row_sums(np.abs(steps - whole) > 8 * EPSILON * np.abs(steps)) > 0
        changed = gains & (step > 0) & ~uneven & (spare < _FINEST) & (lower <= upper)
    if not changed.any():
        return program
    entries = np.where(changed[row], whole, rows.data)
    return replace(
        program,
        matrix=sparse.csr_array((entries, rows.indices, rows.indptr), rows.shape),
        row_lower=np.where(changed, lower, program.row_lower),
        row_upper=np.where(changed, upper, program.row_upper),
        slack=np.where(changed, 0.0, program.slack),
    )


def _steps(program: Program, wanted: Bools) -> Floats:
    """For some rows, about the greatest common divisor of the entries, by Euclid; else 0."""
    at = wanted[program.entry_row]
    row, size = program.entry_row[at], np.abs(program.rows.data[at])
    largest, step = np.zeros(len(wanted)), np.zeros(len(wanted))
    np.maximum.at(largest, row, size)
    left = size
    while len(row):
        least = np.full(len(wanted), np.inf)
        np.minimum.at(least, row, np.where(left > _NOISE * largest[row], left, np.inf))
        going = np.isfinite(least)
        step = np.where(going, np.where(least >= _FINEST * largest, least, 0.0), step)
        at = (going & (step > 0))[row]
        row, size = row[at], size[at]
        left = np.abs(size - (size / step[row]).round() * step[row])
    with np.errstate(all="ignore"):  # a remainder has lost digits that a quotient has not
        return np.where(step > 0, largest / (largest / step).round(), 0.0)
