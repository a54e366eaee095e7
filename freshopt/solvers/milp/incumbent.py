"""The best point of a program so far, and the way from a solver's rough point to an exact one."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from freshopt.core.validate import Bools, Floats
from freshopt.solvers.milp import raw
from freshopt.solvers.milp.presolve import Box, Propagator, without_fixed
from freshopt.solvers.milp.program import Program, Request

#: Rechecks a point exactly, and keeps it if it is of use. False means that it breaks a row.
Accept = Callable[[Floats], bool]

#: Seconds past the deadline in which a point may still be completed, rather than be lost.
_OVERTIME = 1.0
#: A point that keeps every row to this fraction would gain nothing from being solved again.
_EXACT = 1e-11
#: A gap below this is the rounding of a safe bound.
_LEAST_GAP = 5e-14


class Incumbent:
    """The cheapest point that ``accept`` has passed. Only points under ``cutoff`` are sought."""

    def __init__(
        self, program: Program, request: Request, accept: Accept, cutoff: float = math.inf
    ) -> None:
        self.program, self.request, self.accept, self.cutoff = program, request, accept, cutoff
        self.point: Floats | None = None
        self.value = math.inf
        #: The size of the objective, as far as it is known.
        self.unit = request.unit

    @property
    def goal(self) -> float:
        """The bound that would close the gap."""
        if self.cutoff == math.inf:
            return math.inf
        if self.value <= self.request.good_enough:
            return -math.inf
        return self.cutoff - max(self.request.gap, _LEAST_GAP) * abs(self.cutoff)

    def offer(self, point: Floats) -> bool:
        """Take a point whose integers are whole. False if it is not allowed."""
        program = self.program
        point = np.clip(point, program.lower, program.upper)
        if program.crossed or not (program.keeps_integer_rows(point) and self.accept(point)):
            return False
        if (value := program.value(point)) < self.value:
            self.point, self.value, self.cutoff = point, value, min(self.cutoff, value)
            self.unit = program.size(point) or self.unit
        return True

    def offer_rounded(self, point: Floats) -> bool:
        """Take a solver's point. Unless it is exact, fix its integers and solve for the rest."""
        program, rounded = self.program, self.program.rounded(point)
        if program.whole.all():
            return self.offer(rounded)
        if (program.excess(rounded) <= _EXACT).all():
            return self.offer(rounded) or self.complete(rounded, program.whole)
        return self.complete(rounded, program.whole) or self.offer(rounded)

    def complete(self, point: Floats, known: Bools) -> bool:
        """Fix some variables at their values, and solve for the others."""
        program = self.program
        if ((point < program.lower) | (point > program.upper))[known].any():
            return False
        reduced = without_fixed(
            program.within(*(np.where(known, point, end) for end in (program.lower, program.upper)))
        )
        rest = reduced.program
        box = None if reduced.impossible else Propagator(rest)(Box(rest.lower, rest.upper))
        if box is None:
            return False
        deadline = time.monotonic() + self.request.seconds / 4 + _OVERTIME
        request = replace(self.request.auxiliary(), unit=self.unit, deadline=deadline)
        if (values := raw.solve(for_solver(rest, box), request).values) is None:
            return False
        return self.offer(reduced.restore(rest.rounded(values)))


def for_solver(program: Program, box: Box) -> Program:
    """A program within a box that propagation found, widened for the continuous variables.

    Such a bound is a row's, eased by its slack, so a point that rested on it would break the row.
    """
    with np.errstate(over="ignore"):
        lower, upper = (np.where(program.whole, 0.0, np.abs(end) / 16) for end in box)
        return program.within(
            np.maximum(box.lower - lower, program.lower),
            np.minimum(box.upper + upper, program.upper),
        )
