"""Scale a program's columns, rows and objective, so that the user's units do not matter.

A solver's tolerances are absolute. It drops tiny entries, voids a row with a huge one, and takes a
small cost for none. So, in this order:

1. Each continuous variable is brought to an ordinary size. Integers keep their units.
2. Each row is divided by the geometric mean of its smallest and largest entries.
3. The objective is brought to a fixed size, and its constant is kept from the solver.

Columns and rows are scaled by powers of two, which is exact.
"""

from dataclasses import replace

import numpy as np

from freshopt.core.validate import Floats
from freshopt.solvers.milp.program import Outcome, Program, Request

#: The size at which an objective reaches a solver. Solvers' tolerances are absolute, near 1e-7,
#: and add up over the variables; at this size their sum stays far below any gap we prove.
OBJECTIVE_SIZE = 1e5
#: No scaled cost is larger. HiGHS fails on costs not far above it, and reads 1e20 as infinite.
LARGEST_COST = 1e15
#: A variable whose size is from 1 up to this is left in its own units, which its author chose.
ORDINARY = 1024.0
#: A scaled row's largest entry, at most. Beyond it a tolerance of 1e-9 is lost in rounding.
_LARGEST_ENTRY = 1e5
#: How many times its smallest entry a row's largest may be, for tolerances to honour both. In a
#: row of integers the tolerance can only admit more points, so more is allowed there.
_SPREAD, _INTEGER_SPREAD = 1e6, 1e8


class Scaling:
    """A program as a solver gets it, and the way back.

    Attributes:
        columns: our x is this times the solver's.
        rows, objective: the solver's are these times ours.
    """

    def __init__(self, program: Program, unit: float) -> None:
        self.constant = program.constant
        self.columns = _column_scales(program)
        entries = program.terms(self.columns)

        smallest, largest = _extremes(program, np.abs(entries))
        middle = np.maximum(np.sqrt(largest) * np.sqrt(smallest), largest / _LARGEST_ENTRY)
        self.rows = 1 / _power_of_two(middle)
        entries *= self.rows[program.entry_row]

        # A huge cost on a variable that is never negative is clipped, which only relaxes the
        # program. Every other cost has to fit, even if that leaves the objective too small.
        cost = program.cost * self.columns
        must_fit = np.abs(cost[(cost < 0) | (program.lower < 0)]).max(initial=0.0)
        unit = max(unit, must_fit * OBJECTIVE_SIZE / LARGEST_COST)
        self.objective = OBJECTIVE_SIZE / max(unit, 1e-300) if unit > 0 else 1.0

        # Integers may use a row's slack. A continuous variable would sit on its very edge.
        equality = program.row_lower == program.row_upper
        slack = np.where(program.continuous_rows() | equality, 0.0, program.slack)
        with np.errstate(over="ignore"):
            self.program = Program(
                cost=np.minimum(cost * self.objective, LARGEST_COST),
                matrix=program.matrix_with(entries),
                row_lower=(program.row_lower - slack) * self.rows,
                row_upper=(program.row_upper + slack) * self.rows,
                lower=program.lower / self.columns,
                upper=program.upper / self.columns,
                integer=program.integer,
                implied=program.implied,
            )

    def scale_request(self, request: Request) -> Request:
        """A request in the solver's units."""
        good_enough = (request.good_enough - self.constant) * self.objective
        return replace(request, unit=request.unit * self.objective, good_enough=good_enough)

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
    smallest, largest = _extremes(program, np.abs(program.rows.data))
    spread = np.where(program.continuous_rows(), _SPREAD, _INTEGER_SPREAD)
    integer_sizes = program.reach[program.whole & np.isfinite(program.reach)]
    return bool((largest <= smallest * spread).all() and (integer_sizes <= _SPREAD).all())


def _column_scales(program: Program) -> Floats:
    """Powers of two that bring the continuous variables to an ordinary size."""
    size = program.reach
    if (wide := (size > ORDINARY) & ~program.whole).any():
        # A bound says how small a variable is, but a large or missing one says little.
        balance = _balancing_sizes(program, wide)
        least = np.maximum(program.lower, -program.upper)
        size = np.where(wide & (balance > 0), np.minimum(size, np.maximum(balance, least)), size)
    size = np.where(program.whole | ~np.isfinite(size), 1.0, size)
    return _power_of_two(np.where(size < 1, size, np.maximum(size / ORDINARY, 1.0)))


def _balancing_sizes(program: Program, wide: np.ndarray) -> Floats:
    """How large each variable must be to balance its rows' bounds, and terms that are not wide."""
    rows, entry = program.rows, np.abs(program.rows.data)
    known = np.where(wide, 0.0, np.where(np.isfinite(program.reach), program.reach, 1.0))
    largest = program.row_maxima(entry * known[rows.indices])
    for side in (program.row_lower, program.row_upper):
        largest = np.maximum(largest, np.where(np.isfinite(side), np.abs(side), 0.0))
    balance = np.zeros(len(wide))
    with np.errstate(over="ignore"):
        np.maximum.at(balance, rows.indices, largest[program.entry_row] / entry)
    return balance


def _extremes(program: Program, sizes: Floats) -> tuple[Floats, Floats]:
    """Each row's smallest and largest entry; 0 for an empty row."""
    largest = program.row_maxima(sizes)
    smallest = largest.copy()
    np.minimum.at(smallest, program.entry_row, sizes)
    return smallest, largest


def _power_of_two(sizes: Floats) -> Floats:
    """The nearest to each size; 1 for 0."""
    return np.exp2(np.clip(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))), -500, 500))
