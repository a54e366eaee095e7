"""Scale a program's rows, columns and objective, so that the user's units do not matter."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from freshopt.core.validate import Floats
from freshopt.solvers.milp.program import Outcome, Program

#: The size at which an objective reaches a solver. Solvers' tolerances are absolute, near 1e-7,
#: and add up over the variables; at this size their sum stays far below any gap we prove.
OBJECTIVE_SIZE = 1e5
#: No scaled cost is larger. HiGHS fails on costs not far above it, and reads 1e20 as infinite.
LARGEST_COST = 1e15
#: A scaled row's largest entry, at most. Beyond it a tolerance of 1e-9 is lost in rounding.
_LARGEST_ENTRY = 1e5
#: A variable that stays below this is left in its own units, which its author chose.
_ORDINARY = 1024.0
#: How many times its smallest entry a row's largest may be, for tolerances to honour both. In a
#: row of integers the tolerance can only admit more points, so more is allowed there.
_SPREAD, _INTEGER_SPREAD = 1e6, 1e8


class Scaling:
    """A program as a solver gets it, and the way back: x = ``columns`` · the solver's x."""

    def __init__(self, program: Program, unit: float) -> None:
        rows, self.constant = program.rows, program.constant
        self.columns = _column_scales(program)
        entries = rows.data * self.columns[rows.indices]
        small, large = _extremes(program, np.abs(entries))
        middle = np.maximum(np.sqrt(large) * np.sqrt(small), large / _LARGEST_ENTRY)
        self.rows = 1 / _power_of_two(middle)
        cost = program.cost * self.columns
        # A lower cost on a variable that is never negative only relaxes; no other may be clipped.
        unclipped = np.abs(cost[(cost < 0) | (program.lower < 0)]).max(initial=0.0)
        unit = max(unit, unclipped * OBJECTIVE_SIZE / LARGEST_COST)
        self.objective = OBJECTIVE_SIZE / max(unit, 1e-300) if unit > 0 else 1.0
        # Integers may use a row's slack. A continuous variable would sit on its very edge.
        slack = np.where(program.continuous_rows(), 0.0, program.slack)
        slack = np.where(program.row_lower == program.row_upper, 0.0, slack)
        entries *= self.rows[program.entry_row]
        with np.errstate(over="ignore"):
            self.program = Program(
                np.minimum(cost * self.objective, LARGEST_COST),
                sparse.csr_array((entries, rows.indices, rows.indptr), rows.shape),
                (program.row_lower - slack) * self.rows,
                (program.row_upper + slack) * self.rows,
                program.lower / self.columns,
                program.upper / self.columns,
                program.integer,
                implied=program.implied,
            )

    def unscale(self, outcome: Outcome) -> Outcome:
        """A solver's outcome in the caller's units."""
        return replace(
            outcome,
            values=None if outcome.values is None else outcome.values * self.columns,
            bound=outcome.bound / self.objective + self.constant,
            duals=None if outcome.duals is None else outcome.duals * self.rows / self.objective,
            ray=None if outcome.ray is None else outcome.ray * self.rows,
        )


def within_tolerances(program: Program) -> bool:
    """Whether a solver's tolerances can honour every entry of a program, as it stands."""
    small, large = _extremes(program, np.abs(program.rows.data))
    return bool(
        (large <= small * np.where(program.continuous_rows(), _SPREAD, _INTEGER_SPREAD)).all()
        and (_reach(program)[program.whole & np.isfinite(_reach(program))] <= _SPREAD).all()
    )


def _column_scales(program: Program) -> Floats:
    """Powers of two that bring the continuous variables to an ordinary size.

    A bound says how small a variable is. A large or missing one says little, so such a variable
    is taken to be as large as it must be to balance the other terms of its rows.
    """
    rows, reach = program.rows, _reach(program)
    size = reach.copy()
    if (wide := (reach > _ORDINARY) & ~program.whole).any():
        entry = np.abs(rows.data)
        known = np.where(wide, 0.0, np.where(np.isfinite(reach), reach, 1.0))
        others = program.row_maxima(entry * known[rows.indices])
        for side in (program.row_lower, program.row_upper):
            others = np.maximum(others, np.where(np.isfinite(side), np.abs(side), 0.0))
        balance = np.zeros(len(reach))
        with np.errstate(over="ignore"):
            np.maximum.at(balance, rows.indices, others[program.entry_row] / entry)
        least = np.maximum(program.lower, -program.upper)
        size = np.where(wide & (balance > 0), np.minimum(reach, np.maximum(balance, least)), reach)
    size = np.where(program.whole | ~np.isfinite(size), 1.0, size)
    return _power_of_two(np.where(size < 1, size, np.maximum(size / _ORDINARY, 1.0)))


def _reach(program: Program) -> Floats:
    return np.maximum(np.abs(program.lower), np.abs(program.upper))


def _extremes(program: Program, sizes: Floats) -> tuple[Floats, Floats]:
    """Each row's smallest and largest entry; 0 for an empty row."""
    large = program.row_maxima(sizes)
    small = large.copy()
    np.minimum.at(small, program.entry_row, sizes)
    return small, large


def _power_of_two(sizes: Floats) -> Floats:
    """The nearest, by which scaling is exact; 1 for 0."""
    return np.exp2(np.clip(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))), -500, 500))
