"""A conic program:  minimise cost·x + constant,  such that  rhs − matrix·x  lies in the cones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from freshopt.core.validate import Floats, Ints
from freshopt.solvers.conic.cones import Cones, NonNegative, Rotated, Zero

#: What is left of a sum, as a fraction of its terms, when it is 0 but for rounding.
ROUNDING = 1e-13
#: CVXPY states an expression by layers of its own variables; a high power has about this many.
MOST_LAYERS = 20
#: What a sum that shows infeasibility must exceed, beside its terms: ten times limits' tolerance.
CLEARLY = 1e-11


@dataclass(frozen=True, eq=False)
class Program:
    """The program's data. ``cones`` take the rows in order."""

    cost: Floats
    constant: float
    matrix: Any
    rhs: Floats
    cones: tuple[Cones, ...]

    def spans(self) -> Iterator[tuple[Cones, slice]]:
        """Each run of cones, and its rows."""
        start = 0
        for cones in self.cones:
            yield cones, slice(start, start := start + cones.count * cones.width)

    def by_cone(self, values: Floats, function: Callable[[Cones, Floats], Floats]) -> Floats:
        """Apply a function to the part of a vector that belongs to each run of cones."""
        parts = (function(c, values[rows].reshape(c.count, c.width)) for c, rows in self.spans())
        return np.concatenate([part.ravel() for part in parts])

    def rows_of(self, kind: type[Cones]) -> Ints:
        """The first row of every cone of one kind."""
        each = (np.arange(at.start, at.stop, c.width) for c, at in self.spans() if type(c) is kind)
        return np.concatenate([np.zeros(0, int), *each])

    def value(self, x: Floats) -> float:
        """The objective at a point."""
        return float(self.cost @ x + self.constant)

    @cached_property
    def rotation(self) -> Any:
        """The matrix that turns (u, v) into (u + v, u − v) atop each second-order cone."""
        top, diagonal = self.rows_of(Rotated), np.ones(len(self.rhs))
        diagonal[top + 1] = -1
        places = np.append(top, top + 1), np.append(top + 1, top)
        across = sparse.csr_array((np.ones(2 * len(top)), places), shape=(len(diagonal),) * 2)
        return across + sparse.diags_array(diagonal)

    @cached_property
    def rotation_back(self) -> Any:
        """The inverse of :attr:`rotation`: to the form in which solvers take those cones."""
        return sparse.diags_array(1 / abs(self.rotation).sum(axis=1)) @ self.rotation

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """Each variable's least and largest value, by the rows in which it stands alone."""
        low, high = np.full(len(self.cost), -np.inf), np.full(len(self.cost), np.inf)
        top = self.rows_of(Rotated)
        signed = np.concatenate([self.rows_of(NonNegative), top, top + 1])
        for rows, both in ((self.rows_of(Zero), True), (signed, False)):
            rows = rows[np.diff(self.matrix.indptr)[rows] == 1]
            entry = self.matrix.indptr[rows]
            column, factor = self.matrix.indices[entry], self.matrix.data[entry]
            end = self.rhs[rows] / factor
            np.maximum.at(low, column, np.where((factor < 0) | both, end, -np.inf))
            np.minimum.at(high, column, np.where((factor > 0) | both, end, np.inf))
        return low, high

    @property
    def has_crossed_bounds(self) -> bool:
        """Whether some variable's least value is clearly above its largest."""
        low, high = self.box
        return bool((low - high > CLEARLY * np.minimum(np.abs(low), np.abs(high))).any())

    def tidied(self) -> "Program":
        """The same, with 0 ≤ 1 for each inequality that always holds: solvers need some slack."""
        rows = self.rows_of(NonNegative)
        empty = abs(self.matrix).sum(axis=1)[rows] == 0
        idle = np.zeros(len(self.rhs), bool)
        idle[rows] = (self.rhs[rows] == np.inf) | (empty & (self.rhs[rows] >= 0))
        matrix = sparse.csr_array(sparse.diags_array(1.0 - idle) @ self.matrix)
        matrix.eliminate_zeros()
        return replace(self, matrix=matrix, rhs=np.where(idle, 1.0, self.rhs))

    def within(self, columns: Ints, low: Floats, high: Floats) -> "Program":
        """The program with ranges for some variables. One that is fixed leaves its column empty.

        Taking its value out of the rows is what keeps a big M from drowning them.
        """
        if not len(columns):
            return self
        fixed, free = np.zeros(len(self.cost)), np.ones(len(self.cost))
        fixed[columns], free[columns] = np.where(low == high, low, 0.0), low < high
        rhs = self.rhs - self.matrix @ fixed
        rhs[np.abs(rhs) <= ROUNDING * (abs(self.matrix) @ np.abs(fixed))] = 0
        pick = sparse.eye_array(len(free), format="csr")[columns]
        matrix = sparse.vstack([self.matrix, pick, -pick]) @ sparse.diags_array(free)
        ends = np.where(np.tile(low < high, 2), np.append(high, -low), np.inf)
        cones = (*self.cones, NonNegative(len(ends)))
        return Program(
            self.cost * free, self.value(fixed), matrix, np.append(rhs, ends), cones
        ).tidied()
