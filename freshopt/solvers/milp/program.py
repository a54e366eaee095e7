"""What every solver is given, a program and a request, and the outcome that it gives back."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from freshopt.core.search import OptionValue, Search
from freshopt.core.validate import Bools, Floats, Ints

#: Twice the relative error of one floating-point operation.
EPSILON = float(np.finfo(float).eps)
#: An LP's value this near a whole number is worth trying as that number.
NEARLY_WHOLE = 1e-6


class Box(NamedTuple):
    """Bounds on the variables."""

    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Program:
    """Minimise cost·x + constant, with row_lower ≤ matrix·x ≤ row_upper and lower ≤ x ≤ upper.

    Attributes:
        matrix: anything that SciPy can make sparse.
        integer: which variables must be whole; None if none must.
        slack: how far each row may be exceeded and still count as kept. Proofs allow for it.
        implied: the integers that are whole whenever the others are. A solver is not told of them.
    """

    cost: Floats
    matrix: Any
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools | None = None
    constant: float = 0.0
    slack: Floats | float = 0.0
    implied: Bools | None = None

    @cached_property
    def rows(self) -> sparse.csr_array:
        """The matrix by rows, sorted and with no stored zero.

        SciPy sorts in place when it needs to, which would scramble a matrix that shares indices.
        """
        rows = self.matrix
        if not (isinstance(rows, sparse.csr_array) and rows.dtype == float):
            rows = sparse.csr_array(rows, dtype=float)
        if not (rows.data.all() and rows.has_canonical_format):
            rows = rows.copy()
            rows.sum_duplicates()
            rows.eliminate_zeros()
        return rows

    @cached_property
    def entry_row(self) -> Ints:
        """The row of each entry of :attr:`rows`."""
        return np.repeat(np.arange(self.rows.shape[0]), np.diff(self.rows.indptr))

    @cached_property
    def whole(self) -> Bools:
        """Which variables are integers."""
        return np.zeros(len(self.cost), bool) if self.integer is None else self.integer

    @cached_property
    def declared(self) -> Bools:
        """The integers that a solver is told of."""
        return self.whole if self.implied is None else self.whole & ~self.implied

    @property
    def box(self) -> Box:
        """The variables' bounds."""
        return Box(self.lower, self.upper)

    @cached_property
    def reach(self) -> Floats:
        """How far from 0 each variable can be."""
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    @cached_property
    def crossed_columns(self) -> Bools:
        """The variables whose lower bound is above their upper one."""
        return self.lower > self.upper

    @cached_property
    def crossed_rows(self) -> Bools:
        """The rows whose lower bound is above their upper one, even with the slack."""
        return self.row_lower - self.slack > self.row_upper + self.slack

    @property
    def crossed(self) -> bool:
        """Whether some bounds cross. Then there is no point, though clipping would give one."""
        return bool(self.crossed_columns.any() or self.crossed_rows.any())

    def relaxed(self) -> "Program":
        """The linear relaxation."""
        return replace(self, integer=None, implied=None)

    def within(self, box: Box) -> "Program":
        """The same program with other bounds on its variables."""
        return replace(self, matrix=self.rows, lower=box.lower, upper=box.upper)

    def fixing(self, columns: Bools | Ints, point: Floats) -> "Program":
        """The same program with some variables fixed at their values in a point."""
        lower, upper = self.lower.astype(float), self.upper.astype(float)
        lower[columns] = upper[columns] = point[columns]
        return self.within(Box(lower, upper))

    def matrix_with(self, entries: Floats) -> sparse.csr_array:
        """The matrix with other numbers as its entries."""
        return sparse.csr_array((entries, self.rows.indices, self.rows.indptr), self.rows.shape)

    def open_integers(self, box: Box) -> Bools:
        """The integers to which a box leaves more than one value."""
        return self.whole & (box.lower < box.upper)

    def nearly_whole(self, point: Floats) -> bool:
        """Whether a relaxation's point is worth trying as a point of the program."""
        return bool(np.abs(point - point.round())[self.whole].max(initial=0.0) < NEARLY_WHOLE)

    def rounded(self, point: Floats) -> Floats:
        """A solver's point, with its integers whole and its variables within their bounds."""
        return np.clip(np.where(self.whole, point.round(), point), self.lower, self.upper)

    def excess(self, point: Floats) -> Floats:
        """How far a point is beyond each row and its slack, as a fraction of the row's terms."""
        terms = self.terms(point)
        used, size = self.row_sums(terms), self.row_sums(np.abs(terms))
        beyond = np.maximum(used - self.row_upper, self.row_lower - used) - self.slack
        return beyond.clip(0) / np.maximum(size, beyond).clip(1e-300)

    def keeps_integer_rows(self, point: Floats) -> bool:
        """Whether a rounded point keeps the rows that hold only integers."""
        rounding = np.diff(self.rows.indptr) * EPSILON
        return bool(((self.excess(point) <= rounding) | self.continuous_rows()).all())

    def value(self, point: Floats) -> float:
        """The objective at a point."""
        return float(self.cost @ point) + self.constant

    def size(self, point: Floats) -> float:
        """The size of the objective's terms at a point, whatever their signs."""
        return float(np.abs(self.cost) @ np.abs(point)) + abs(self.constant)

    def terms(self, point: Floats) -> Floats:
        """Each entry of the matrix, times its variable's value at a point."""
        return self.rows.data * point[self.rows.indices]

    def row_sums(self, entries: np.ndarray) -> Floats:
        """For each row, the sum of a number that is given for each entry."""
        return np.bincount(self.entry_row, entries, self.rows.shape[0]).astype(float, copy=False)

    def row_maxima(self, entries: Floats) -> Floats:
        """For each row, the largest of a number that is given for each entry; at least 0."""
        largest = np.zeros(self.rows.shape[0])
        np.maximum.at(largest, self.entry_row, entries)
        return largest

    def continuous_rows(self) -> Bools:
        """The rows that hold a continuous variable."""
        return self.row_sums(~self.whole[self.rows.indices]) > 0


def seconds_until(deadline: float) -> float:
    """The time left, as a finite number that any solver takes."""
    return min(max(deadline - time.monotonic(), 0.0), 1e9)


@dataclass(frozen=True)
class Request:
    """How to solve a program.

    Attributes:
        unit: roughly the size of the optimal objective.
        deadline: a ``time.monotonic()``.
        gap: the gap at which to stop, as a fraction of ``unit``.
        good_enough: an objective value at which to stop.
        solver, options, verbose: the user's choices; None is HiGHS.
        presolve: whether the solver may use its own.
        interior: solve an LP by the interior-point method, which suits large ones.
        delicate: hold a MILP to the tolerance of an LP. Its presolve can otherwise take a
            continuous variable near 1e-6 for 0.
    """

    unit: float
    deadline: float
    gap: float = 0.0
    good_enough: float = -math.inf
    solver: str | None = None
    options: Mapping[str, OptionValue] = field(default_factory=dict)
    verbose: bool = False
    presolve: bool = True
    interior: bool = False
    delicate: bool = False

    @classmethod
    def of(cls, search: Search, unit: float, gap: float, *, delicate: bool = False) -> "Request":
        """With a search's deadline, and its user's choice of solver, options and log."""
        return cls(
            unit,
            search.deadline,
            gap,
            solver=search.solver,
            options=search.solver_options,
            verbose=search.verbose,
            delicate=delicate,
        )

    @property
    def seconds(self) -> float:
        """The time left."""
        return seconds_until(self.deadline)

    @property
    def uses_highs(self) -> bool:
        """Whether the solver is HiGHS."""
        return self.solver in (None, "highs", "appsi_highs")

    def auxiliary(self) -> "Request":
        """For a solve of our own, which the user's choices do not concern."""
        return Request(self.unit, self.deadline, self.gap, delicate=self.delicate)


@dataclass(frozen=True)
class Outcome:
    """What a solver claims, in the caller's units. None of it is checked.

    Attributes:
        values: its best point.
        duals: for a solved LP, how the objective changes with each row's bound.
        ray: for an infeasible LP, the multipliers of the rows that should show it.
        reason: why it failed.
        timed_out: whether it stopped at a time limit, ours or the user's.
    """

    status: Literal["optimal", "stopped", "infeasible", "unbounded", "failed"]
    values: Floats | None = None
    bound: float = -math.inf
    duals: Floats | None = None
    ray: Floats | None = None
    reason: str = ""
    timed_out: bool = False


#: The note for a solver that a time limit among the user's options stopped.
TIMED_OUT = "The solver stopped at the time limit in its options. Raise that to go on."

#: Called with a solver's best point and bound, now and then and on Ctrl-C. True stops the solver.
Watch = Callable[[Outcome], object]

#: Rechecks a point exactly, and keeps it if it is of use. False means that it is not allowed. Where
#: all variables are integers, that also takes the point out of what the bound has to cover.
Accept = Callable[[Floats], bool]
